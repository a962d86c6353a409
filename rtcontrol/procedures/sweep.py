"""`sweep`: a parameter stepped up and back down, on a model or on a rig."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from rtcontrol.analysis.motion import Motion
from rtcontrol.errors import CutShort, InputError, NearLimit, SensorChecked
from rtcontrol.figures import Figure
from rtcontrol.files import AnyPath
from rtcontrol.link.spec import device_forcing
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.orbits.augmented import augmented_state, augmented_table
from rtcontrol.orbits.sweeps import Step, check_steps, find_jumps, step_model
from rtcontrol.procedures.diagrams import Course, Diagram, describe, of_run
from rtcontrol.procedures.run import check_outputs
from rtcontrol.procedures.trace.gains import warm_up_gains
from rtcontrol.procedures.trace.route import CHANNELS, take_hold
from rtcontrol.progress import Progress
from rtcontrol.rig.lab import sizes
from rtcontrol.rig.loading import AnyRig, as_rig
from rtcontrol.runtime.experiment import FIRST_LOOK, MAX_SAMPLES, Experiment
from rtcontrol.runtime.launch import Connection, Needs, Setup, conduct, set_up
from rtcontrol.runtime.targets import AnyOrbit, Target, find_table, gather_targets

MODEL_STEPS, RIG_STEPS, MAX_STEPS = 200, 40, 10_000  # across the range
FIRST_COLUMNS = ("direction", "value", "period", "peak_to_peak", "point")
HIDDEN = "because a clipped sensor cannot guard the travel"
DOUBTS = 3  # of the guard, in one step, that may come to nothing
WAY_BACK = 40  # forcing periods, from the end of one leg to the start of the next

Legs = dict[str, Array]  # the values of "up", and then of "down"
Listed = tuple[Step, dict[str, Any]]  # with its JSON keys
Swept = tuple[list[Listed], dict[str, Any]]  # with the fields of a `Sweep` that say how it went


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Diagram):
    steps: list[dict[str, Any]]  # docs/sweeps.md lists their keys
    jumps: list[dict[str, Any]]  # direction, value

    def __repr__(self) -> str:
        jumps = ", ".join(f"{jump['direction']} at {jump['value']:.5g}" for jump in self.jumps)
        return f"<Sweep of {self.parameter} in {len(self.steps)} steps, with jumps: {jumps or 'none'}>"

    def plot(self, path: AnyPath | None = None) -> Figure:
        """The bifurcation diagram. A linked rig's also has its model's branches."""
        from rtcontrol.figures.diagrams import draw_sweep

        branches = self._branches() if self.log else []
        return draw_sweep(path, self.rig, self.course.axis, self.steps, self.jumps, branches, self.simulated)

    def _rows(self) -> list[dict[str, Any]]:
        """One for each Poincaré point."""
        rows, length = [], self.rig.scale.length_mm if self.steps and "mean_mm" in self.steps[0] else None
        for step in self.steps:
            others = {key: value for key, value in step.items() if key != "points"}
            for x in step["points"]:
                rows.append(
                    dict.fromkeys(FIRST_COLUMNS) | others | {"point": x} | ({"point_mm": x * length} if length else {})
                )
        return rows


def _listed(course: Course, step: Step, measured: dict[str, Any]) -> Listed:
    keys = {"direction": step.direction, "value": course.axis.as_given(step.value), "period": step.period}
    keys |= sizes(course.rig, step.peak_to_peak, step.mean) | {"settled": step.period is not None}
    return step, keys | course.in_lab_units(step.value) | measured | {"points": step.points.tolist()}


def _jumps(course: Course, steps: list[Step]) -> list[dict[str, Any]]:
    return [
        {"direction": direction, "value": course.axis.as_given(value)} | course.in_lab_units(value)
        for direction, value in find_jumps(steps)
    ]


def stepped_sine(
    experiment: Experiment, course: Course, legs: Legs, source: Target | None, dwell_s: float | None
) -> Iterator[Listed]:
    """With a `source`, each leg starts on that attractor, at the rig file's forcing. Otherwise no model is needed."""
    total, made, turned_at = sum(map(len, legs.values())), 0, 0
    so_far = list[Step]()
    course.check(experiment)
    if course.forcing is None:
        if not _find_amplitude(experiment, course):
            return
    elif experiment.rig.channel in SHAKER_CHANNELS:
        _probe(experiment, course)
    for direction, values in legs.items():
        if source and not _go_to(experiment, source):
            continue
        if not source and direction == "down":
            if not (made and experiment.armed):
                break
            values, turned_at = values[-made:], made
        experiment.note(
            f"Sweeping {direction}, from {course.shown.spell(values[0])} to {course.shown.spell(values[-1])}."
        )
        for number, value in enumerate(values.tolist()):
            ended = f"The sweep {direction} ended at {course.shown.spell(value)}"
            try:
                way = [*(legs["up"][:turned_at] if direction == "down" and not source else ()), *values[:number]]
                motion = _make_step(experiment, course, value, dwell_s, source, way)
            except (NearLimit, CutShort) as error:
                experiment.note(f"{ended}, {_why(error)}.", keep=True)
                break
            judged, made = not (motion.settling or motion.clipped), made + 1
            size, waves = motion.peak_to_peak, motion.waves
            step = Step(direction, value, motion.period, size, waves[:, 0], waves, motion.mean, judged)
            listed = _listed(course, step, describe(course.rig, motion, size) | {"clipped": motion.clipped})
            yield listed
            so_far.append(step)
            jumps = experiment.compute(_jumps, course, so_far)
            experiment.add_point("step", done=made / total, **course.event(listed[1], jumps=jumps))
            if motion.clipped:
                experiment.note(f"{ended}, {HIDDEN}.", keep=True)
                made -= direction == "up"  # the way down starts from the step before
                break
    with contextlib.suppress(NearLimit):
        experiment.close_with_a_probe()


def _make_step(
    experiment: Experiment, course: Course, value: float, dwell_s: float | None, source: Target | None, way: list[float]
) -> Motion:
    """If the guard brings the rig to rest to check the sensor, it comes back by the same `way`, to the same branch."""
    hz, amplitude = course.device_forcing(value)
    for doubts in range(DOUBTS):
        with contextlib.suppress(SensorChecked):
            if doubts and source and not _go_to(experiment, source):
                break
            for earlier in way if doubts else ():
                experiment.set_forcing(*course.device_forcing(earlier), WAY_BACK)
            experiment.set_forcing(hz, amplitude)
            experiment.arm()
            return experiment.record(dwell_s * hz) if dwell_s else experiment.settle()
    raise CutShort("where the input left it in doubt whether the rig was near the travel limit")


def _why(error: NearLimit | CutShort) -> str:
    if isinstance(error, CutShort):
        return str(error)
    return "near the travel limit" if error.name == "near-limit" else HIDDEN


def _probe(experiment: Experiment, course: Course) -> None:
    """So that the guard can hold the reading against the input."""
    low, high = course.omegas
    try:
        experiment.probe((min(low, 1.0), max(high, 1.0)), low)
    except CutShort:
        experiment.note("A probe showed no clear response, so a change in the sensor's gain may go unnoticed.", True)


def _find_amplitude(experiment: Experiment, course: Course) -> bool:
    """Under feedback, which then brings the rig to its first step."""
    try:
        walker = take_hold(experiment, course)
        assert course.forcing is not None
        walker.start(course.span[0], course.forcing)
    except (CutShort, NearLimit) as error:
        experiment.note(
            f"No amplitude was found for the sweep: {error}. Set forcing_amplitude.".replace("..", "."), keep=True
        )
        return False
    experiment.release()
    return True


def _go_to(experiment: Experiment, source: Target) -> bool:
    """If the rig seems to be there already, it is still watched: that may be a transient."""
    try:
        experiment.set_forcing(*device_forcing(experiment.rig, {}), WAY_BACK)
    except NearLimit:
        arrived = False
    else:
        experiment.recognise([source.name])
        arrived = experiment.approach(source)
    if not arrived:
        experiment.note(f"The rig could not be steered to {source.name}.", True)
    return arrived


def attempt(course: Course, count: int | None, source: AnyOrbit | None, dwell_s: float | None, setup: Setup) -> Sweep:
    """As `sweep`, but it writes no file, and a fault or an interrupt is only part of the result."""
    rig = course.rig
    check_steps(count := (RIG_STEPS if rig.keys.link else MODEL_STEPS) if count is None else count, MAX_STEPS)
    legs = legs_of(course, count, source is not None)
    if rig.keys.link:
        listed, run = _on_rig(course, legs, source, dwell_s, setup)
    elif rig.keys.plant or setup.port or setup.log or setup.monitor or setup.lockstep or dwell_s is not None:
        refused = "That takes no plant, port, log, monitor or dwell"
        raise rig.error("link", f"is missing, so only the model can be swept. {refused}")
    else:
        listed, run = _on_model(course, legs, source, setup.progress or (lambda done: None))
    steps, jumps = [keys for _, keys in listed], _jumps(course, [step for step, _ in listed])
    complete = len(steps) == sum(map(len, legs.values())) and not any(step.get("clipped") for step in steps)
    return Sweep(steps, jumps, complete=complete, course=course, **run)


def legs_of(course: Course, count: int, outwards: bool) -> Legs:
    if not outwards:
        return {"up": np.linspace(*course.span, count), "down": np.linspace(*course.span, count)[::-1]}
    own, (low, high) = course.rig.parameters[course.axis.parameter], course.span
    if not low <= own <= high:
        raise InputError(f"--from starts at {course.axis.spell(own)}, outside the range. Widen that, or use --set.")
    return {
        direction: np.linspace(own, end, round((count - 1) * abs(end - own) / (high - low)) + 1)
        for direction, end in (("up", high), ("down", low))
    }


def _on_model(course: Course, legs: Legs, source: AnyOrbit | None, progress: Progress) -> Swept:
    steps, notes = list[Listed](), list[str]()
    try:
        for step in _model_steps(course, legs, source, notes):
            steps.append(_listed(course, step, {}))
            progress(len(steps) / sum(map(len, legs.values())))
    except KeyboardInterrupt:
        return steps, {"notes": [*notes, "It was interrupted."], "interrupted": True}
    return steps, {"notes": notes}


def _model_steps(course: Course, legs: Legs, source: AnyOrbit | None, notes: list[str]) -> Iterator[Step]:
    rig = course.rig
    flow = make_flow(rig.model, rig.parameters)
    y = augmented_state(flow, np.zeros(len(rig.model.states)))
    for direction, values in legs.items():
        if source is not None:
            y = augmented_table(flow, find_table(rig, source)).points[0].copy()
        made = 0
        for step in step_model(rig, course.axis.parameter, direction, values, y):
            made += 1
            yield step
        if made < len(values):
            notes.append(
                f"The sweep {direction} ended at {course.shown.spell(values[made])}: the motion was unbounded."
            )
            if source is None:
                break


def _on_rig(course: Course, legs: Legs, source: AnyOrbit | None, dwell_s: float | None, setup: Setup) -> Swept:
    rig, changes, steps = course.rig, course.changes(), list[Listed]()
    if dwell_s is not None:
        least = math.ceil(100 * FIRST_LOOK / (course.omegas[0] * rig.scale.natural_frequency_hz)) / 100
        most = 0.9 * MAX_SAMPLES / rig.link.rate_hz
        if not (isinstance(dwell_s, numbers.Real) and least <= dwell_s <= most):
            raise InputError(f"--dwell is {dwell_s!r:.30}. Give {least:g} to {most:.0f} seconds.")
    if course.axis.parameter == "omega" and source is None:  # a device arms at the rig file's
        rig = as_rig(rig, {"omega": course.span[0]})
    if source is not None:
        rig.check_trusted()
    tables, (start,) = ([], [None]) if source is None else gather_targets(rig, [source])
    if course.forcing is None and rig.channel not in CHANNELS:
        raise rig.error("forcing_amplitude", "is not set, and finding one needs the channel drive. Give it with --set")
    if course.forcing is None:
        warm_up_gains()
    needs = Needs(tables, changes=changes, follows=course.forcing is None, command="sweep")
    outcome, _ = conduct(rig, lambda on: steps.extend(stepped_sine(on, course, legs, start, dwell_s)), setup, needs)
    run = of_run(outcome)
    if unsettled := sum(not (step.judged or keys["clipped"]) for step, keys in steps):
        remedy = "Give a longer --dwell" if dwell_s else "Look for drift, noise or hum"
        run["notes"].append(f"{unsettled} of the steps were still settling, so their sizes may be off. {remedy}.")
    return steps, run


def sweep(
    rig: AnyRig,
    parameter: str | None = None,
    range: tuple[float, float] | None = None,
    *,
    steps: int | None = None,
    source: AnyOrbit | None = None,
    dwell_s: float | None = None,
    channel: str | None = None,
    monitor: bool = False,
    out: AnyPath | None = None,
    plot: AnyPath | None = None,
    progress: Progress | None = None,
    **connection: Unpack[Connection],
) -> Sweep:
    """Step a parameter up and back down or, with a `source`, each way from that attractor.

    **This moves a linked rig.** A `RigFault` or `KeyboardInterrupt` is raised after the ramp-down, and after the
    steps so far are written to `out`.
    """
    rig, setup = set_up(rig, connection, channel, monitor=monitor, progress=progress)
    check_outputs(setup.log, plot, out)
    return attempt(Course.of(rig, parameter, range), steps, source, dwell_s, setup)._finish(out, plot)
