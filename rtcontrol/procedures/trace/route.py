"""The course of a trace: finding its amplitude, and the one or two legs that cover its range."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

from rtcontrol.errors import CutShort, NearLimit
from rtcontrol.procedures.diagrams import Course, ended_at
from rtcontrol.procedures.trace.amplitude import find_amplitude
from rtcontrol.procedures.trace.balance import FORCING, OMEGA, PHASE
from rtcontrol.procedures.trace.continuation import Continuation, Span
from rtcontrol.procedures.trace.folds import TracedPoint, find_bifurcations
from rtcontrol.rig.lab import shown_axis, sizes
from rtcontrol.runtime.experiment import Experiment

CHANNELS = ("drive", "force")  # that can hold a rig on a reference


@dataclass
class Route:
    course: Course
    steps: int
    gains: tuple[float, float] | None  # the user's kp and kd
    # These are filled in as it goes.
    legs: list[list[TracedPoint]] = field(default_factory=list)
    complete: bool = False

    def points(self) -> list[dict[str, Any]]:
        return [point.summary(self.course) | {"leg": k} for k, leg in enumerate(self.legs, 1) for point in leg]

    def bifurcations(self) -> list[dict[str, Any]]:
        course = self.course
        return [
            {"kind": kind, "value": course.axis.as_given(value)}
            | sizes(course.rig, size, motion.mean)
            | course.in_lab_units(value)
            | {"time_s": ended_at(motion)}
            for leg in self.legs
            for kind, value, size, motion in find_bifurcations(leg, course.span[1] - course.span[0])
        ]


def take_hold(experiment: Experiment, course: Course, gains: tuple[float, float] | None = None) -> Continuation:
    """Probe the rig. If the course has no amplitude yet, find one."""
    rig = experiment.rig
    low, high = course.omegas
    walker = Continuation(experiment, gains, low, max(high, 1.0))
    if course.forcing is None:
        natural = walker.response.natural
        found = f"resonates at {shown_axis(rig, 'omega').spell(natural)}"
        if not low <= natural <= high:
            raise CutShort(f"the rig {found}, which is outside the range. Widen that, or set forcing_amplitude")
        experiment.note(f"The rig {found}. Holding it there, to find an amplitude that suits it.")
        course.forcing = find_amplitude(walker, rig, low, high)
        amplitude = shown_axis(rig, str(rig.model.forcing)).spell(course.forcing)
        experiment.note(f"The forcing's amplitude is {amplitude}. To choose another, set forcing_amplitude.", keep=True)
    return walker


def follow_branch(experiment: Experiment, route: Route) -> None:
    course = route.course
    course.check(experiment)
    try:
        walker = take_hold(experiment, course, route.gains)
        _follow_leg(experiment, route, walker, upwards=True)
        turned_back = walker.point[OMEGA if course.axis.parameter == "omega" else FORCING] < sum(course.span) / 2
        if course.axis.parameter != "omega":
            if turned_back:
                experiment.note("The branch leaves the range at its lower end. Lower that to see where it goes.", True)
        elif turned_back or (walker.point[PHASE] > -math.pi / 2 and walker.response.natural < course.span[1]):
            experiment.note("The resonance bends out of the range, so its two sides are traced apart.", keep=True)
            _follow_leg(experiment, route, walker, upwards=False)
        route.complete = True
    except (CutShort, NearLimit) as error:
        points = [point for leg in route.legs for point in leg]
        after = f"after {course.shown.spell(points[-1].value)}" if points else "with no point"
        experiment.note(f"The trace ended {after}: {str(error).removesuffix('.')}.", keep=True)
    if any(route.legs):
        with contextlib.suppress(NearLimit):
            experiment.close_with_a_probe()


def _follow_leg(experiment: Experiment, route: Route, walker: Continuation, upwards: bool) -> None:
    course, (low, high) = route.course, route.course.span
    assert course.forcing is not None
    if course.axis.parameter == "omega":
        span = Span(OMEGA, low, high, FORCING)
        walker.start(low if upwards else high, course.forcing)
    else:
        span = Span(FORCING, low, high, OMEGA)
        walker.start(course.omegas[0], low or high / 100, growth=high / (low or high / 100))
    walker.refine(span)
    experiment.note(f"Tracing from {course.shown.spell(walker.point[span.place])}.")
    route.legs.append(leg := list[TracedPoint]())

    def add_point(left: float) -> None:
        if not walker.sound:
            value = course.shown.spell(walker.point[span.place])
            why = "noise, hum, or a resonance of a higher harmonic, spoils it"
            experiment.note(f"The point at {value} is left out: {why}.", keep=True)
            return
        leg.append(point := walker.measure(span.place))
        made = sum(map(len, route.legs))
        found = experiment.compute(route.bifurcations)
        event = course.event(point.summary(course) | {"leg": len(route.legs)}, bifurcations=found)
        experiment.add_point("point", done=float(made / (made + left)), **event)

    add_point(route.steps)
    for left in walker.walk(span, route.steps, upwards):
        add_point(left)
