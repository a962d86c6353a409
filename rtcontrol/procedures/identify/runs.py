"""The runs that `identify` makes on one device: measuring it, and trying a forcing. Each has a log of its own."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from rtcontrol.errors import NearLimit
from rtcontrol.files import check_output, dated_name, free_name
from rtcontrol.fitting.dataset import Dataset, from_log
from rtcontrol.link import spec
from rtcontrol.orbits.measured import Periodic, as_keys, can_be_measured, counterpart, difference, table_of
from rtcontrol.orbits.table import Table
from rtcontrol.plants.linked import open_client
from rtcontrol.procedures.data import record_log
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Needs, Setup, device_address, serving_monitors, starts_a_device
from rtcontrol.runtime.steering.look_aheads import UNSURE
from rtcontrol.runtime.steering.plans import EITHER_WELL, PLANNING_TIME
from rtcontrol.runtime.targets import Target

T = TypeVar("T")
OF_MAX_FORCING = 0.85  # that a proposal may use, which leaves the rest for steering
VISIT_PERIODS, PLANS = 70, 2  # forcing periods and fresh plans, after which an attractor counts as missing
MEASUREMENTS, UNCHANGED = 5, 0.02  # of a motion: the most, and the share by which the last two may differ


Held = dict[str, Periodic | None]  # the motions that the rig stayed on, each as it was measured, if it could be


def visit(experiment: Experiment, targets: list[Target]) -> Held:
    """The one that the rig starts on comes last, so that each is reached by steering."""

    def is_of(target: Target, orbit: Periodic) -> bool:
        """The rig may have left for another motion since it was watched."""
        tables = [each.table for each in targets if each.table]
        return counterpart(table_of(experiment.rig, "", orbit), tables) == targets.index(target)

    held = Held()
    for target in targets:
        experiment.rehearse(target)
    with contextlib.suppress(NearLimit):  # the rest then count as missing
        here = experiment.recognise([target.name for target in targets]) or []
        for target in sorted(targets, key=lambda target: target.name in here):
            if not experiment.steer(target):
                continue
            if not can_be_measured(experiment.rig):
                held[target.name] = None
            elif (orbit := _lasting_orbit(experiment, target)) and experiment.compute(is_of, target, orbit):
                held[target.name] = orbit
    return held


def _lasting_orbit(experiment: Experiment, target: Target) -> Periodic | None:
    """Just past a fold, a rig creeps through a motion that is no longer there.

    So one that is not as the model has it is measured again, until it has stopped changing. So is one that a
    further mode still rings on.
    """
    before = target.table
    for _ in range(MEASUREMENTS):
        if not (orbit := experiment.measure_orbit(target.period)):
            continue
        measured = experiment.compute(table_of, experiment.rig, "", orbit)
        if before and experiment.compute(difference, measured, before)[0] < UNCHANGED:
            return orbit
        before = measured
    return None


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
        self._rig, self._log = rig, Path(setup.log) if setup.log else dated_name("-identify.rtlog")
        check_output(self._log)
        self.is_started, port = starts_a_device(rig, setup), device_address(stack, rig, setup)
        self._setup = dataclasses.replace(setup, port=port, lockstep=False, is_simulated=self.is_started)
        self._stack = stack
        self.logs: list[Path] = []  # of the runs so far
        with contextlib.closing(open_client(rig, str(self._setup.port))) as client:
            self.info = client.info
        self.is_simulated = spec.is_simulated(self.info.name)
        self.subject = "the simulated device" if self.is_simulated else "the rig"
        self.seconds = 0.0  # of the rig's time so far
        self.doubts: list[str] = []  # about the latest run

    def record(
        self, rig: Rig, procedure: Callable[[Experiment], T], suffix: str, tables: Sequence[Table] = ()
    ) -> tuple[T, Dataset]:
        if not self._setup.telemetry:  # one window follows all the runs
            telemetry = self._stack.enter_context(serving_monitors(self._rig, self._setup, self._setup.tell))
            self._setup = dataclasses.replace(self._setup, telemetry=telemetry)
        path = free_name(self._log.with_stem(self._log.stem + suffix))
        self.logs.append(path)
        needs = Needs(tables, follows=not rig.model.known, command="identify")
        found, log = record_log(rig, procedure, dataclasses.replace(self._setup, log=path), needs)
        self.seconds += log.samples / rig.link.rate_hz
        said = dict.fromkeys(event.get("text", "") for event in log.events)
        self.doubts = [text for text in said if text.startswith((EITHER_WELL, UNSURE))]
        return found, from_log(log, rig, -math.inf, math.inf)

    def most_forcing(self, rig: Rig) -> Callable[[float], float]:
        """The greatest amplitude that the device and the shaker give this rig, at each omega."""
        most = OF_MAX_FORCING * spec.max_forcing(rig, self.info) / rig.scale.si(rig.forcing_unit())
        return lambda omega: most * rig.shaker_gain_at(omega)

    def try_out(self, rig: Rig, tables: list[Table], names: list[str]) -> tuple[Held, Dataset]:
        """Steer to those of the tables that have these names."""
        targets = [Target.of(table) for table in tables if table.name in names]
        longest = VISIT_PERIODS * rig.period + PLANS * PLANNING_TIME / rig.scale.si("s")
        brief = load_rig(rig, {"control.timeout": min(rig.keys.control.timeout, longest)})
        return self.record(brief, lambda experiment: visit(experiment, targets), "-trial", tables)
