"""Every procedure that moves a rig, ready to be run on a bench."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtcontrol import Experiment
from rtcontrol.errors import NearLimit
from rtcontrol.procedures.capture import let_settle
from rtcontrol.procedures.diagrams import Course
from rtcontrol.procedures.identify.runs import visit
from rtcontrol.procedures.run import make_job, switch
from rtcontrol.procedures.sweep import stepped_sine
from rtcontrol.procedures.trace.route import Route, follow_branch
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import Needs, Procedure
from rtcontrol.runtime.targets import Target, gather_targets

RECKLESS = {
    "safety.ramp_down_ms": 1000,
    "safety.ramp_up_ms": 1,
}  # the device must not let a trip or an arming use these
Prepared = tuple[Procedure, Needs]


@dataclass(frozen=True)
class Scene:
    rig: str | Rig
    prepare: Callable[[Rig], Prepared]
    settings: dict[str, Any] = field(default_factory=dict)
    ticks: float = 12_000  # after which the user presses Ctrl-C
    watched: bool = False  # the device boots tripped, and a user at a monitor clears it and asks for the switch
    has_reference: bool = True  # a model or an earlier probe, by which to know the sensor's gain from the start


def _switching(target: str, **options: bool) -> Callable[[Rig], Prepared]:
    def prepare(rig: Rig) -> Prepared:
        job = make_job(rig, None, target, **options)
        return lambda experiment: switch(experiment, job), Needs(job.tables, holds=job.hold, accepts=["switch"])

    return prepare


def _sweeping(parameter: str, low: float, high: float) -> Callable[[Rig], Prepared]:
    legs = {"up": np.linspace(low, high, 4), "down": np.linspace(high, low, 4)}
    needs = Needs(changes=("amplitude", "frequency") if parameter == "omega" else ("amplitude",))
    return lambda rig: (
        lambda experiment: list(stepped_sine(experiment, Course.of(rig, parameter, (low, high)), legs, None, None)),
        needs,
    )


def _tracing(rig: Rig) -> Prepared:
    route = Route(Course.of(rig, "gamma", (0.05, 1.5)), 8, None)
    return lambda experiment: follow_branch(experiment, route), Needs(follows=True, changes=("amplitude",))


def _visiting(rig: Rig) -> Prepared:
    tables = gather_targets(rig, [])[0]
    return lambda experiment: visit(experiment, [Target.of(table) for table in tables]), Needs(tables)


def _script(experiment: Experiment) -> None:
    """A user's own, which asks for too much."""
    hz, amplitude = experiment.forcing
    experiment.set_forcing(0.8 * hz)
    experiment.arm()
    with contextlib.suppress(NearLimit):
        for share in range(2, 14):
            experiment.set_forcing(amplitude=share * amplitude, periods=0)
            experiment.record(10)
    experiment.disarm()
    experiment.set_forcing(hz, amplitude)
    experiment.arm()
    experiment.settle()


GUARDING = _switching("period-5", guard=True)
SCENES = {
    "switch by amplitude": Scene("shaker-serial", GUARDING, RECKLESS, watched=True),
    "switch by gap": Scene("shaker-serial", GUARDING, RECKLESS | {"control.channel": "gap"}, watched=True),
    "the paper's law": Scene("shaker-serial", GUARDING, RECKLESS | {"control.law": "paper"}, watched=True),
    "hold": Scene("shaker-serial", _switching("unstable-period-1", hold=True), {"control.channel": "force"}),
    "delayed feedback": Scene(
        "shaker-serial", _switching("period-1", hold=True), {"control.channel": "force", "control.law": "delayed"}
    ),
    "sweep of amplitude": Scene("shaker-serial", _sweeping("a", 0.05, 0.8)),
    "sweep of frequency": Scene("shaker-beam", _sweeping("omega", 0.9, 1.3)),
    "trace": Scene("shaker-beam", _tracing, ticks=40_000),
    "identify, trying": Scene("shaker-serial", _visiting),
    "capture": Scene("shaker-serial", lambda rig: (let_settle, Needs()), ticks=4000),
    "a user's script": Scene("shaker-beam", lambda rig: (_script, Needs(changes=("amplitude", "frequency")))),
}
