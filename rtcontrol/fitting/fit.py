"""Fitting a rig's model to measured motion, in stages, by the errors of a Kalman filter's predictions.

Unlike the error of a long simulation, these stay smooth in the parameters even when the motion is chaotic.
The stages are: the small motion, with no contact; the exciter; the sensor's sign and the contact; small forces.
An exciter or a small force is kept only if it also helps on data that was not fitted.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtcontrol.fitting import problem as p
from rtcontrol.fitting.dataset import GRAVITY, Dataset
from rtcontrol.fitting.preparation import Prepared, prepare
from rtcontrol.fitting.problem import DELAY, FREQUENCY, GAIN, LAG, OFFSET, SENSOR_SIGN, Problem, Tuning, Values, own
from rtcontrol.fitting.resampling import SLOWEST_POSITION, SLOWEST_VELOCITY, integral
from rtcontrol.fitting.uncertainty import find_redundant, find_uncertainties, unsupported
from rtcontrol.models.contact import contact_boundary, contact_parameters, wall_parameters
from rtcontrol.models.jit import Array
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig

FREE_PERIODS = 5  # forcing periods in each free simulation
DISTURBANCES = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
LOOSEST = 0.2  # a parameter counts as fixed if its uncertainty is under this share of it
POOR = 0.3  # a free simulation with this relative error does not describe the data
BETTER = 0.9  # an exciter must bring the held-out error down to this share
FASTEST = 10.0  # natural frequencies: an exciter that is faster acts only as a delay
FAST = 4.5  # and one that is faster than this is doubted
SMALL = 0.55  # of the gap: motion that surely makes no contact
AHEAD = 0.7  # natural periods over which the fit predicts
ROUGH_SAMPLES, FINE_SAMPLES = 5000, 12_000


@dataclass(frozen=True, eq=False)
class Fit:
    values: Values  # all of them, in the terms of `problem.py`
    uncertainties: dict[str, float]  # one standard deviation, of those that the data fixes
    unfixed: dict[str, str]  # name: why
    exciter: str | None
    tuning: Tuning
    error: float  # rms of the free simulation on held-out data, as a share of the motion's
    problem: Problem
    simulated: Array  # what is compared, in SI, through all the datasets. NaN outside the held-out stretches.
    notes: list[str]
    flaws: list[str]  # of the data, each a likely cause of a poor fit


class _Stages:
    def __init__(self, rig: Rig, prepared: Prepared, placed: Values) -> None:
        self.rig, self.notes, self.noise = rig, prepared.notes, max(prepared.noise, 1e-4)
        self.whole = Problem(rig, prepared.datasets, None)
        first, keys = prepared.datasets[0], rig.keys
        self.recorded, self.contact = first.turns is None, contact_parameters(rig.oscillator, rig.parameters)
        self.guess = {k: v for k, v in rig.parameters.items() if k not in ("omega", rig.model.forcing)}
        self.linear = [FREQUENCY, GAIN, OFFSET, DELAY, *(name for name in self.guess if name not in self.contact)]
        self.guess |= {
            FREQUENCY: rig.scale.natural_frequency_hz,
            GAIN: 0.0 if self.recorded else rig.shaker_gain * (keys.exciter.sign if keys.exciter else 1),
            OFFSET: keys.sensor.offset_mm,
            DELAY: 0.0 if self.recorded else keys.sensor.delay_samples,
            SENSOR_SIGN: 1.0,
        }
        self.guess |= placed
        self.is_placed = bool(placed)
        self.offsets: list[str] = []
        if self.recorded and first.inputs.any():
            mean = float(first.inputs.mean()) / first.input_size
            self.guess[p.INPUT_OFFSET], self.offsets = mean if abs(mean) > 0.05 else 0.0, [p.INPUT_OFFSET]
        self.lags: list[str] = []  # and the delays of actuators
        for dataset in prepared.datasets:
            if not self.recorded and dataset.inputs.any() and own(dataset.channel, LAG) not in self.lags:
                self.guess[own(dataset.channel, LAG)] = max(keys.actuator.lag_ms, 500 * dataset.step)
                self.guess[own(dataset.channel, DELAY)] = self.guess[DELAY]
                names = (own(dataset.channel, name) for name in (LAG, DELAY))
                self.lags += [name for name in names if name != DELAY]
        # A loose filter finds its way from afar, but noise biases it. Errors further ahead stand above the noise.
        self.rough, self.fine = Tuning(self.noise, 0.1, 0.25), Tuning(self.noise, 0.005, AHEAD)
        self.held: list[str] = []  # parameters that others stand in for

    def free(self, problem: Problem, values: Values, contact: bool = True) -> list[str]:
        channels = {dataset.channel for dataset in problem.datasets}
        lags = [name for name in self.lags if any(name in (own(c, LAG), own(c, DELAY)) for c in channels)]
        names = [*self.linear, *self.contact * contact, *lags, *(name for name in p.EXCITER if name in values)]
        names += self.offsets * (not self.contact)  # with a wall, it would only shift that and the sensor's zero
        names += [name for name in values if name.startswith("forces.")]
        return [name for name in names if name not in self.held]

    def small_motion(self) -> Problem | None:
        """The start of the data, up to the first motion that might reach the contact."""
        dataset, wall = self.whole.datasets[0], contact_boundary(self.rig.oscillator, self.rig.parameters)
        if not wall:
            return None
        stretch = self.whole.stretches[0]
        x = np.abs(stretch.positions - np.nanmedian(stretch.positions))
        end = int(np.argmax(np.append(x, np.inf) > SMALL * abs(wall)))
        start = max(end - ROUGH_SAMPLES, 0)
        enough = end - start > 15 * stretch.per_period and np.nanstd(x[start:end]) > 10 * self.noise
        return self.whole.using([dataset.part(slice(start, end))]) if enough else None

    def large_motion(self, problem: Problem, count: int = ROUGH_SAMPLES) -> Problem:
        dataset = self.whole.datasets[0]
        power = np.cumsum(np.nan_to_num(dataset.readings - np.nanmedian(dataset.readings)) ** 2)
        start = int(np.argmax(power[count:] - power[:-count])) if len(power) > count else 0
        return problem.using([dataset.part(slice(start, start + count))])

    def telling(self, exciter: str | None) -> Problem:
        """All the data, less those steps of a long experiment that lie between its small and its largest motion."""
        (first, *others), small = self.whole.datasets, self.small_motion()
        parts = [first]
        if small and len(first.readings) > 2 * FINE_SAMPLES:
            parts = [*small.datasets, *self.large_motion(self.whole, FINE_SAMPLES).datasets]
        return self.whole.using([*parts, *(other.part(slice(0, FINE_SAMPLES)) for other in others)], exciter)

    def starts(self, values: Values, problem: Problem, contact: bool) -> list[Values]:
        """With the zero placed by the data, and the contact too, on either side, or else out of the way."""
        rig, x = self.rig, problem.stretches[0].positions
        if self.is_placed:
            return [values]
        if values is self.guess:
            values = values | {OFFSET: float(np.nanmean(problem.stretches[0].signals.readings)) * rig.scale.length_mm}
        if not (wall := contact_boundary(rig.oscillator, rig.parameters)):
            signs = (1, -1) if rig.oscillator.switching else (1,)
            return [values | {SENSOR_SIGN: sign, GAIN: sign * values[GAIN]} for sign in signs]
        found, of_wall = [], wall_parameters(rig.oscillator, rig.parameters)
        zero = (not problem.by_velocity) * values[OFFSET] / rig.scale.length_mm
        for sign in (1, -1) if contact else (1,):
            reach = np.nanmax((x - zero) * sign * math.copysign(1, wall))
            for share in (0.55, 0.7, 0.88)[not problem.datasets[0].order :] if contact else (100,):
                moved = {name: rig.parameters[name] * share * reach / abs(wall) for name in of_wall}
                found.append(values | moved | {SENSOR_SIGN: sign, GAIN: sign * values[GAIN]})
        return found

    def begin(self, problem: Problem, contact: bool) -> Values:
        """From the rig file's values. The gain starts at 0, so that it finds its own sign and size."""
        starts = self.starts(self.guess, problem, contact)
        self.held = []
        self.held = find_redundant(problem, starts[0] | {GAIN: 0.3}, self.free(problem, starts[0], False), self.rough)
        names = [name for name in self.free(problem, starts[0], contact) if name not in self.lags]
        if self.recorded:  # a parameter that is held keeps its size, but the rig file may have its sign wrong
            signed = [name for name in self.held if name in self.rig.parameters]
            starts += [start | {name: -start[name]} for name in signed for start in starts]
        quarter = problem.stretches[0].per_period / 4
        delays = (0,) if self.recorded and contact else (0, quarter / 2, quarter)
        starts = [start | {GAIN: 0.0, DELAY: start[DELAY] + late} for start in starts for late in delays]
        tried = [problem.improve(start, [name for name in names if name != DELAY], self.rough, 6) for start in starts]
        values = min(tried, key=lambda values: problem.cost(values, self.rough))
        return problem.improve(values, names, self.rough)

    def add_exciter(self, problem: Problem, values: Values, contact: bool) -> tuple[Problem, Values]:
        """The best of no dynamics, a base and a force, judged on held-out data."""
        dataset = problem.datasets[0]
        past_the_exciter = dataset.input_unit in ("m", "m/s^2", "g", "N")
        if not problem.model.drive or past_the_exciter:
            return problem, values
        tuning = self.fine
        values = problem.improve(values, self.free(problem, values, contact), tuning, 5)
        best, least = (problem, values), BETTER * problem.cost(values, tuning, held_out=True)
        for kind in {"m/s^2": ["base"], "N": ["force"]}.get(dataset.excitation_unit or "", ["base", "force"]):
            other, hertz = problem.using(exciter=kind), 2.5 * values[FREQUENCY]
            late = math.atan2(2 * 0.34, 1 - 0.34**2) / (2 * math.pi * 0.34 * hertz * dataset.step)
            start = values | {p.EXCITER_HZ: hertz, p.EXCITER_DAMPING: 1.0, p.REACTION: 0.0, DELAY: values[DELAY] - late}
            start |= {LAG: self.guess[LAG]} if LAG in values else {}
            names = [name for name in self.free(other, start, contact) if contact or name != p.REACTION]
            found = other.improve(other.improve(start, names, tuning), names, tuning)
            cost = other.cost(found, tuning, held_out=True)
            if cost < least and found[p.EXCITER_HZ] < FASTEST * found[FREQUENCY]:
                best, least = (other, found), cost
        return best

    def place_contact(self, problem: Problem, values: Values) -> Values:
        names = [name for name in self.contact if name not in self.held]
        tried = [problem.improve(start, names, self.rough, 6) for start in self.starts(values, problem, True)]
        return min(tried, key=lambda values: problem.cost(values, self.rough))

    def tune(self, problem: Problem, values: Values) -> Tuning:
        """The filter whose estimates predict best a period ahead, with the noise that its errors show."""
        disturbance = min(DISTURBANCES, key=lambda level: problem.cost(values, Tuning(self.noise, level, 1.0)))
        errors = problem.errors(values, problem.gains(values, Tuning(self.noise, disturbance)))[0]
        return Tuning(max(self.noise, 1.48 * float(np.nanmedian(np.abs(errors)))), disturbance, AHEAD)

    def offer_forces(self, problem: Problem, values: Values, tuning: Tuning) -> Values:
        if problem.model.drive and not any(name.startswith("forces.") for name in values):
            forces = p.FORCES if self.rig.oscillator.switching else p.FORCES[1:]
            values = {f"forces.{name}": 0.0 for name in forces} | values
            if f"forces.{p.CUBIC}" in find_redundant(problem, values, self.free(problem, values), tuning):
                self.held.append(f"forces.{p.CUBIC}")
        return values

    def without_needless_exciter(self, problem: Problem, values: Values, tuning: Tuning) -> tuple[Problem, Values]:
        """It was chosen before the small forces, and a fast one may only have stood in for those."""
        if not problem.exciter or values[p.EXCITER_HZ] < FAST * values[FREQUENCY]:
            return problem, values
        plain, late = problem.using(exciter=None), values[p.EXCITER_DAMPING] / (math.pi * values[p.EXCITER_HZ])
        start = {name: value for name, value in values.items() if name not in p.EXCITER}
        start[DELAY] += late / problem.datasets[0].step
        starts = start, start | {GAIN: -start[GAIN]}
        tried = [plain.improve(start, self.free(plain, start), tuning, 6) for start in starts]
        best = min(tried, key=lambda values: plain.cost(values, tuning))
        is_needed = problem.cost(values, tuning, held_out=True) < BETTER * plain.cost(best, tuning, held_out=True)
        return (problem, values) if is_needed else (plain, best)

    def add_forces(self, problem: Problem, values: Values, tuning: Tuning) -> Values:
        values = self.offer_forces(problem, values, tuning)
        values = problem.improve(values, self.free(problem, values), tuning, 6)
        optional = [name for name in self.free(problem, values) if name.startswith("forces.") or name == p.REACTION]
        dropped = unsupported(problem, values, self.free(problem, values), optional, tuning)
        dropped += [name for name in optional if name == f"forces.{p.FRICTION}" and values[name] < 0]
        self.held += dropped
        return values | dict.fromkeys(dropped, 0.0)


def identify(
    rig: Rig, datasets: Sequence[Dataset], progress: Progress, start: Fit | None = None, placed: Values | None = None
) -> Fit:
    """With `start`, an earlier fit is only refined. `placed` is a better guess than the rig file's, with the zero."""
    prepared = prepare(rig, datasets)
    stages = _Stages(rig, prepared, placed or {})
    if start:
        problem, values = stages.telling(start.exciter), stages.guess | start.values
        stages.held = [name for name in start.values if name not in start.uncertainties]
    else:
        problem, values = _rough_fit(stages, progress)
        tuning = stages.tune(problem, values)
        progress(0.5)
        problem = stages.telling(problem.exciter)
        problem, values = stages.without_needless_exciter(problem, stages.add_forces(problem, values, tuning), tuning)
    progress(0.7)
    tuning = stages.tune(stages.large_motion(problem), values)
    values = problem.improve(values, stages.free(problem, values), tuning, 5)
    progress(0.9)
    sigmas = find_uncertainties(problem, values, stages.free(problem, values), tuning)
    unfixed = _unfixed(stages, problem, values, sigmas)

    ahead = FREE_PERIODS / rig.parameters["omega"]
    errors = np.where(problem.held_out, problem.errors(values, problem.gains(values, tuning), ahead)[0], np.nan)
    readings = np.concatenate([stretch.signals.readings for stretch in problem.stretches])
    scored = np.isfinite(errors)
    error = min(float(np.std(errors[scored]) / np.std(readings[scored])), 1e3) if scored.any() else 1e3
    simulated = (readings - values[SENSOR_SIGN] * errors) * rig.scale.si(problem.datasets[0].compared_unit)
    sigmas = {name: sigma for name, sigma in sigmas.items() if name not in unfixed}
    notes = stages.notes + [
        f"{name} is held at {values[name]:g}, because the other parameters can stand in for it."
        for name in stages.held
        if name in rig.parameters and name not in unfixed
    ]
    if values.get(p.INPUT_OFFSET) and p.INPUT_OFFSET not in sigmas:
        notes.append("The input's offset cannot be told from the sensor's, so it is held at the input's mean.")
    return Fit(values, sigmas, unfixed, problem.exciter, tuning, error, problem, simulated, notes, prepared.flaws)


def free_run_error(rig: Rig, fit: Fit, dataset: Dataset) -> tuple[float, float]:
    """Run the model through other data, from one estimate. Returns the rms of its error and of the motion, in SI."""
    fitted, whole = fit.problem.datasets[0], prepare(rig, [dataset]).datasets[0]
    whole = next((other for note, other in _candidates(rig, whole).items() if note in fit.notes), whole)
    problem = fit.problem.using([dataclasses.replace(whole, input_size=fitted.input_size)])
    errors = problem.errors(fit.values, problem.gains(fit.values, fit.tuning), len(whole.readings))[0]
    readings, si = problem.stretches[0].signals.readings, rig.scale.si(problem.datasets[0].compared_unit)
    scored = errors[np.isfinite(readings)][-int(0.9 * np.isfinite(readings).sum()) :]
    error = math.sqrt(np.nanmean(errors**2)) if np.isfinite(scored).all() else math.inf
    return error * si, float(np.nanstd(readings)) * si


def _candidates(rig: Rig, dataset: Dataset) -> dict[str, Dataset]:
    """The ways in which a recording may be meant, each under the note that would say so."""
    candidates = {"": dataset}
    if dataset.input_unit == "m":  # it may be the motion of the base, which acts through its acceleration
        accelerations = -np.pad(np.diff(dataset.inputs, 2), 1, "edge") / dataset.step**2
        changed = dataclasses.replace(dataset, inputs=accelerations, input_unit="m/s^2", input_size=accelerations.std())
        note = "The input fits best as the displacement of the base, so its acceleration drives the model."
        candidates[note] = changed
    if dataset.velocities is not None and dataset.input_unit in ("m/s^2", "g"):
        hertz, factor = rig.scale.natural_frequency_hz, GRAVITY if dataset.input_unit == "g" else 1.0
        base = integral(factor * dataset.inputs, dataset.step, hertz, SLOWEST_VELOCITY)
        readings = dataset.readings - integral(base, dataset.step, hertz, SLOWEST_POSITION)
        note = "The response fits best as absolute motion, so that of the base is taken from it."
        candidates[note] = dataclasses.replace(dataset, velocities=dataset.velocities - base, readings=readings)
    return candidates


def _rough_fit(stages: _Stages, progress: Progress) -> tuple[Problem, Values]:
    dataset = stages.whole.datasets[0]
    others, offset = stages.whole.datasets[1:], {name: stages.guess[name] for name in stages.offsets}
    candidates = _candidates(stages.rig, dataset)

    def take(note: str) -> None:
        stages.whole = stages.whole.using([candidates[note], *others])
        stages.guess |= offset if candidates[note].inputs is dataset.inputs else dict.fromkeys(offset, 0.0)

    def cost(note: str) -> float:
        take(note)
        problem = stages.large_motion(stages.whole)
        return problem.cost(stages.begin(problem, contact=True), stages.rough)

    if len(candidates) > 1:
        take(note := min(candidates, key=cost))
        stages.notes += [note] if note else []
    small = stages.small_motion()
    problem = small or stages.large_motion(stages.whole)
    values = stages.begin(problem, contact=small is None)
    progress(0.1)
    if small:
        problem, values = stages.add_exciter(small, values, contact=False)
        progress(0.3)
        problem = stages.large_motion(problem)
        values = stages.place_contact(problem, values)
    if not problem.exciter:
        values = problem.improve(values, stages.free(problem, values), stages.rough, 6)
        problem, values = stages.add_exciter(problem, values, contact=True)
    return problem, problem.improve(values, stages.free(problem, values), stages.fine, 8)


def _unfixed(stages: _Stages, problem: Problem, values: Values, sigmas: dict[str, float]) -> dict[str, str]:
    rig, unfixed = problem.rig, {}
    for name in (*stages.linear, *stages.contact):
        sizes = {OFFSET: 1, DELAY: 3}
        scale = sizes[name] * problem.size(name, values) if name in sizes else abs(values[name])
        if name in sigmas and not sigmas[name] < LOOSEST * scale:
            unfixed[name] = "it has too little effect on this motion. Record a transient, such as a ring-down."
    if stages.recorded and not problem.datasets[0].inputs.any():
        unfixed |= dict.fromkeys((GAIN, DELAY), "the recording has no input.")
    touched = True
    if (wall := contact_boundary(rig.oscillator, rig.parameters | values)) is not None:
        x = np.concatenate([stretch.positions for stretch in problem.stretches])
        zero = (not problem.by_velocity) * values[OFFSET] / rig.scale.length_mm
        depths = ((x - zero) * values[SENSOR_SIGN] - wall) * math.copysign(1, wall)
        touched = (depths > max(8 * stages.noise, 0.01 * abs(wall))).sum() >= 10
    if not touched or any(name in unfixed for name in stages.contact):
        unfixed |= dict.fromkeys(stages.contact, "the motion makes no clear contact. Record motion that reaches it.")
    return unfixed
