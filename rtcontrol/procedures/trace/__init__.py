"""`trace`: a branch of periodic motion, measured on a rig through its folds."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from rtcontrol.errors import InputError
from rtcontrol.figures import Figure
from rtcontrol.files import AnyPath
from rtcontrol.orbits.sweeps import check_steps
from rtcontrol.procedures.diagrams import Course, Diagram, of_run
from rtcontrol.procedures.run import check_outputs
from rtcontrol.procedures.trace.gains import warm_up_gains
from rtcontrol.procedures.trace.route import CHANNELS, Route, follow_branch
from rtcontrol.progress import Progress
from rtcontrol.rig.lab import HZ
from rtcontrol.rig.loading import AnyRig
from rtcontrol.runtime.launch import Connection, Needs, Setup, conduct, set_up

STEPS, MAX_STEPS = 15, 500  # across the range
STEEP, NEAR_FOLD = 20.0, 0.01  # the slope of the size over the frequency, in logarithms; a share of a fold's frequency


@dataclass(frozen=True, eq=False, repr=False)
class Trace(Diagram):
    points: list[dict[str, Any]]  # docs/sweeps.md lists their keys
    bifurcations: list[dict[str, Any]]  # kind, value, peak_to_peak
    rig_time_s: float

    def __repr__(self) -> str:
        found = ", ".join(f"{item['kind']} at {item['value']:.5g}" for item in self.bifurcations)
        return f"<Trace of {self.parameter} in {len(self.points)} points, with bifurcations: {found or 'none'}>"

    def plot(self, path: AnyPath | None = None) -> Figure:
        """The measured branch beside the model's, and the input that was left."""
        from rtcontrol.figures.diagrams import draw_trace

        return draw_trace(
            path, self.rig, self.course.axis, self.points, self.bifurcations, self._branches(), self.simulated
        )

    def _rows(self) -> list[dict[str, Any]]:
        return self.points


def attempt(course: Course, steps: int | None, gains: Sequence[float] | None, setup: Setup) -> Trace:
    """As `trace`, but it writes no file, and a fault or an interrupt is only part of the result."""
    rig = course.rig
    check_steps(steps := STEPS if steps is None else steps, MAX_STEPS)
    if not rig.keys.link:
        raise InputError(f"{rig.name} has no [link], so there is no rig to trace. For its model, use `continue`.")
    needs = Needs(follows=True, changes=course.changes(), command="trace")
    if rig.channel not in CHANNELS:
        raise InputError(f"A trace needs an input that adds to the forcing. Give --channel {' or '.join(CHANNELS)}.")
    if gains is not None and not (len(gains) == 2 and all(map(math.isfinite, gains))):
        raise InputError(f"--gains is {list(gains)}. Give two finite numbers, kp and kd.")
    route = Route(course, steps, None if gains is None else (gains[0], gains[1]))
    warm_up_gains()
    outcome, _ = conduct(rig, lambda experiment: follow_branch(experiment, route), setup, needs)
    points, found = route.points(), route.bifurcations()
    run = of_run(outcome)
    run["notes"] += _steep_parts(points, found) if course.axis.parameter == "omega" else []
    return Trace(points, found, outcome.steps / rig.link.rate_hz, complete=route.complete, course=course, **run)


def _steep_parts(points: list[dict[str, Any]], bifurcations: list[dict[str, Any]]) -> list[str]:
    """Where the branch almost folds, a size is as sensitive as it is at a fold."""
    steep = []
    for one, other in itertools.pairwise(points):
        larger, faster = (abs(math.log(other[key] / one[key])) for key in ("peak_to_peak", HZ))
        at_fold = any(abs(item[HZ] / each[HZ] - 1) < NEAR_FOLD for item in bifurcations for each in (one, other))
        if larger > STEEP * faster and one["leg"] == other["leg"] and not at_fold:
            steep += [one[HZ], other[HZ]]
    doubt = f"a change of 0.1% in the rig's frequency moves a size by over {STEEP / 10:g}%"
    return [f"From {min(steep):.5g} to {max(steep):.5g} Hz the branch is so steep that {doubt}."] if steep else []


def trace(
    rig: AnyRig,
    parameter: str | None = None,
    range: tuple[float, float] | None = None,
    *,
    steps: int | None = None,
    gains: Sequence[float] | None = None,
    channel: str | None = None,
    monitor: bool = False,
    out: AnyPath | None = None,
    plot: AnyPath | None = None,
    progress: Progress | None = None,
    **connection: Unpack[Connection],
) -> Trace:
    """Follow the rig's periodic response from the range's lower end, by control-based continuation.

    **This moves the rig.** A `RigFault` or `KeyboardInterrupt` is raised after the ramp-down, and after the points so
    far are written to `out`.
    """
    rig, setup = set_up(rig, connection, channel, monitor=monitor, progress=progress)
    check_outputs(setup.log, plot, out)
    return attempt(Course.of(rig, parameter, range), steps, gains, setup)._finish(out, plot)
