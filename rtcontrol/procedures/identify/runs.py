"""The runs that `identify` makes on one device: measuring it, and trying a forcing. Each has a log of its own."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from rtcontrol.errors import NearLimit
from rtcontrol.files import check_output, dated_name, free_name
from rtcontrol.fitting import revision
from rtcontrol.fitting.dataset import Dataset, from_log
from rtcontrol.link import spec
from rtcontrol.link.messages import LONGEST_RAMP
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.orbits.measured import Periodic, as_keys, can_be_measured, counterpart, difference, table_of
from rtcontrol.orbits.table import Table
from rtcontrol.plants.linked import open_client
from rtcontrol.procedures.data import record_log
from rtcontrol.procedures.identify import exploration
from rtcontrol.procedures.identify.exploration import FIRST_SHARE, OF_BOUND, OF_FORCING
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Needs, Setup, device_address, starts_a_device
from rtcontrol.runtime.steering.plans import EITHER_WELL, PLANNING_TIME
from rtcontrol.runtime.targets import Target

T = TypeVar("T")
OF_MAX_FORCING = 0.85  # that a proposal may use, which leaves the rest for steering
VISIT_PERIODS, PLANS = 70, 2  # forcing periods and fresh plans, after which an attractor counts as missing
MAX_PERIODS = 1400  # of the rig's time, after which no further trial is begun


Held = dict[str, Periodic | None]  # the motions that the rig stayed on, each as it was measured, if it could be


def visit(experiment: Experiment, targets: list[Target]) -> Held:
    """The one that the rig starts on comes last, so that each is reached by steering."""

    def is_of(target: Target, orbit: Periodic) -> bool:
        """The rig may have left for another motion since it was watched."""
        tables = [each.table for each in targets if each.table]
        return counterpart(table_of(experiment.rig, "", orbit), tables) == targets.index(target)

    held = Held()
    with contextlib.suppress(NearLimit):  # the rest then count as missing
        here = experiment.recognise([target.name for target in targets]) or []
        for target in sorted(targets, key=lambda target: target.name in here):
            if not experiment.approach(target):
                continue
            if not can_be_measured(experiment.rig):
                held[target.name] = None
            elif (orbit := experiment.measure_orbit(target.period)) and experiment.compute(is_of, target, orbit):
                held[target.name] = orbit
    return held


def keeping_motions(rig: Rig, tables: Sequence[Table], held: Held, unless_within: float = 0.0) -> Rig:
    """With those that were measured as its [motions], unless they differ from the tables by less than that share."""
    motions = {
        table.name: as_keys(rig, orbit)
        for table in tables
        if (orbit := held.get(table.name)) and difference(table_of(rig, "", orbit), table)[0] >= unless_within
    }
    return load_rig(rig, {"motions": motions}) if motions else rig


class Runs:
    def __init__(self, stack: contextlib.ExitStack, rig: Rig, setup: Setup) -> None:
        self._rig, self._log = rig, Path(setup.log) if setup.log else dated_name(".rtlog")
        check_output(self._log)
        self.is_simulated, port = starts_a_device(rig, setup), device_address(stack, rig, setup)
        self.subject = "the simulated device" if self.is_simulated else "the rig"
        self._setup = dataclasses.replace(setup, port=port, lockstep=False, is_simulated=self.is_simulated)
        self.logs: list[Path] = []  # of the runs so far
        with contextlib.closing(open_client(rig, str(self._setup.port))) as client:
            self.info = client.info
        self.seconds = 0.0  # of the rig's time so far
        self.doubts: list[str] = []  # about the latest run

    def record(
        self, rig: Rig, procedure: Callable[[Experiment], T], suffix: str, tables: Sequence[Table] = ()
    ) -> tuple[T, Dataset]:
        path = free_name(self._log.with_stem(self._log.stem + suffix))
        self.logs.append(path)
        needs = Needs(tables, follows=not rig.model.known)
        found, log = record_log(rig, procedure, dataclasses.replace(self._setup, log=path), needs)
        self.seconds += log.samples / rig.link.rate_hz
        self.doubts = [EITHER_WELL] * any(event.get("text") == EITHER_WELL for event in log.events)
        return found, from_log(log, rig, -math.inf, math.inf)

    def has_time(self) -> bool:
        return self.seconds * spec.forcing_hz(self._rig) < MAX_PERIODS

    def measure(self) -> tuple[list[Dataset], list[str]]:
        """The datasets, or none and why. The shaker is probed, and then the gap and the channel that will steer."""
        rig, info, tell = self._rig, self.info, self._setup.tell
        offered = [name for name, *_ in info.channels if name in rig.keys.channels]
        shaking = [name for name in (rig.channel, *SHAKER_CHANNELS) if name in SHAKER_CHANNELS and name in offered]
        through = shaking[0] if shaking else rig.channel
        others = [name for name in dict.fromkeys((rig.channel, "gap")) if name not in (through, *SHAKER_CHANNELS)]
        others = [name for name in others if name in offered]
        usable = [name for name in others if not spec.mismatches(load_rig(rig, {"control.channel": name}), info)]
        rig.refuse(spec.mismatches(rig, info))
        rig = revision.within_device(load_rig(rig, {"control.channel": through}), info)
        most = info.max_forcing / spec.forcing_amplitude(rig) / (1 + OF_FORCING / 2)
        most = min(most, exploration.MAX_SHARE, 1e3 * LONGEST_RAMP / rig.safety.ramp_up_ms)
        reach_mm = exploration.aimed_reach(rig) * rig.scale.length_mm
        tell(
            f"The forcing starts at {FIRST_SHARE:.1%} of the rig file's. It is raised in steps, to at most "
            f"{most:.2g} times that, until the rig moves by {reach_mm:.2g} mm. "
            f"A random input is added on {' and then on '.join((through, *usable))}: up to {OF_FORCING:.0%} of the "
            f"forcing, and {OF_BOUND:.0%} of the bound of any actuator but the shaker. "
            "The fit is then tried by switching."
        )
        (share, trouble), first = self.record(rig, lambda experiment: exploration.explore(experiment, most), "")
        if trouble:
            return [], [f"{trouble} No rig file is written."]
        probe = functools.partial(exploration.probe_and_ring_down, share=share)
        more = [self.record(load_rig(rig, {"control.channel": name}), probe, f"-{name}")[1] for name in usable]
        return [first, *more], []

    def most_forcing(self, rig: Rig) -> Callable[[float], float]:
        """The greatest amplitude that the device and the shaker give this rig, at each omega."""
        most = OF_MAX_FORCING * spec.max_forcing(rig, self.info) / rig.scale.si(rig.forcing_unit())
        return lambda omega: most * rig.shaker_gain_at(omega)

    def try_out(self, rig: Rig, tables: list[Table], names: list[str]) -> tuple[Held, Dataset]:
        """Steer to those of the tables that have these names."""
        self._setup.tell(f"Trying that forcing on {self.subject}.")
        targets = [Target.of(table) for table in tables if table.name in names]
        longest = VISIT_PERIODS * rig.period + PLANS * PLANNING_TIME / rig.scale.si("s")
        brief = load_rig(rig, {"control.timeout": min(rig.keys.control.timeout, longest)})
        return self.record(brief, lambda experiment: visit(experiment, targets), "-trial", tables)
