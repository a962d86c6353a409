"""The stages by which a written model is brought near measured motion, by the errors of a Kalman filter's predictions.

Unlike the error of a long simulation, these stay smooth in the parameters even when the motion is chaotic.
The stages are: the small motion, with no contact; the exciter; the sensor's sign and the contact; small forces.
An exciter or a small force is kept only if it also helps on data that was not fitted.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import welch

from rtcontrol.fitting import problem as p
from rtcontrol.fitting.choosing import is_steady
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.influence import find_redundant, notable_changes
from rtcontrol.fitting.physical import linear_terms
from rtcontrol.fitting.preparation import LEAST_NOISE, Prepared, as_meant
from rtcontrol.fitting.problem import DELAY, FREQUENCY, GAIN, LAG, OFFSET, SENSOR_SIGN, Problem, Tuning, Values, own
from rtcontrol.fitting.uncertainty import unsupported
from rtcontrol.models.contact import contact_boundary, contact_parameters, wall_parameters
from rtcontrol.models.driven import SLIP
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig

DISTURBANCES = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
BETTER = 0.9  # an exciter must bring the held-out error down to this share
OTHER_SIGN = 0.5  # and a parameter's other sign must bring the error down to this
FASTEST = 10.0  # natural frequencies: an exciter that is faster acts only as a delay
FAST = 4.5  # and one that is faster than this is doubted
SMALL = 0.55  # of the gap: motion that surely makes no contact
AHEAD = 0.7  # natural periods over which the fit predicts
ROUGH_SAMPLES, FINE_SAMPLES = 5000, 12_000


class Stages:
    def __init__(self, rig: Rig, prepared: Prepared, placed: Values, kept: Sequence[str] = ()) -> None:
        """`placed` is a better guess than the rig file's. What is `kept` stays as the rig file has it."""
        self.rig, self.kept, self.whole = rig, kept, Problem(rig, prepared.datasets, None)
        motion = self.whole.motion
        self.noise = max(prepared.noise, LEAST_NOISE[prepared.datasets[0].order] * motion)
        self.moves_base = self.absolute = False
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
        self.guess |= placed | ({OFFSET: 0.0} if first.order else {})
        # Contacts make harmonics, from which even a steady motion shows the oscillator.
        self.is_steady = self.recorded and not self.contact and all(map(is_steady, prepared.datasets))
        self.is_placed = bool(placed)
        self.offsets: list[str] = []
        if self.recorded and first.is_driven:
            mean = float(first.inputs.mean()) / first.input_size
            self.guess[p.INPUT_OFFSET], self.offsets = mean if abs(mean) > 0.05 else 0.0, [p.INPUT_OFFSET]
        self.lags: list[str] = []  # and the delays of actuators
        for dataset in prepared.datasets:
            if placed and dataset.channel == "drive":  # swung by u alone, it could pass the exciter's lag off as u's
                self.guess[LAG] = keys.actuator.lag_ms
            elif not self.recorded and dataset.inputs.any() and own(dataset.channel, LAG) not in self.lags:
                self.guess[own(dataset.channel, LAG)] = max(keys.actuator.lag_ms, 500 * dataset.step)
                self.guess.setdefault(own(dataset.channel, DELAY), keys.sensor.delay_samples)
                names = (own(dataset.channel, name) for name in (LAG, DELAY))
                self.lags += [name for name in names if name != DELAY]
        loose = max(self.noise, 0.05 * motion * self.whole.by_velocity)  # or it would only integrate the velocity
        # A loose filter finds its way from afar, but noise biases it. Errors further ahead stand above the noise.
        self.rough, self.fine = Tuning(loose, 0.1 * motion, 0.25), Tuning(self.noise, 0.005 * motion, AHEAD)
        self.held: list[str] = []  # parameters that others stand in for
        self.held = find_redundant(self.whole, self.guess, self.every(self.whole, self.guess, contact=False))
        if self.is_placed and not self.contact:  # the learned force has the shaker's part in it, but for a blow's
            self.held.append(p.REACTION)
        if self.recorded:
            notable = notable_changes(self.whole, self.guess)
            self.whole.notable = {name: change for name, change in notable.items() if name not in self.contact}

    def every(self, problem: Problem, values: Values, contact: bool = True) -> list[str]:
        """The names of the values that no others stand in for."""
        channels = {dataset.channel for dataset in problem.datasets}
        lags = [name for name in self.lags if any(name in (own(c, LAG), own(c, DELAY)) for c in channels)]
        names = [*self.linear, *self.contact * contact, *lags, *(name for name in p.EXCITER if name in values)]
        names += self.offsets * (not self.contact)  # with a wall, it would only shift that and the sensor's zero
        names += [name for name in values if name.startswith("forces.")]
        return [name for name in names if name not in self.held]

    def free(self, problem: Problem, values: Values, contact: bool = True) -> list[str]:
        """Those that are varied."""
        idle = () if any(dataset.is_driven for dataset in problem.datasets) else (GAIN, DELAY)
        return [name for name in self.every(problem, values, contact) if name not in (*self.kept, *idle)]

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
        if values is self.guess:
            values = values | {OFFSET: float(np.nanmean(problem.stretches[0].signals.readings)) * rig.scale.length_mm}
        if not (wall := contact_boundary(rig.oscillator, rig.parameters)):
            signs = (1, -1) if rig.oscillator.switching else (1,)
            return [values | {SENSOR_SIGN: sign, GAIN: sign * values[GAIN]} for sign in signs]
        found, of_wall = [], set(wall_parameters(rig.oscillator, rig.parameters)) - set(self.kept)
        zero = (not problem.by_velocity) * values[OFFSET] / rig.scale.length_mm
        for sign in (1, -1) if contact else (1,):
            reach = np.nanmax((x - zero) * sign * math.copysign(1, wall))
            for share in (0.55, 0.7, 0.88)[not problem.datasets[0].order :] if contact else (100,):
                moved = {name: rig.parameters[name] * share * reach / abs(wall) for name in of_wall}
                found.append(values | moved | {SENSOR_SIGN: sign, GAIN: sign * values[GAIN]})
        return found

    def begin(self, problem: Problem, contact: bool) -> Values:
        """From the rig file's values. The gain starts at 0, so that it finds its own sign and size."""
        if self.is_placed:
            return self.guess
        starts = self.starts(self.guess, problem, contact)
        names = [name for name in self.free(problem, starts[0], contact) if name not in (*self.lags, DELAY)]
        is_driven, quarter = problem.datasets[0].is_driven, problem.stretches[0].per_period / 4
        delays = (0,) if self.recorded and contact else (0, quarter / 2, quarter)[: 1 + 2 * is_driven]

        def cost(values: Values) -> float:
            return problem.cost(values, self.rough)

        def best(starts: list[Values]) -> Values:
            starts = [start | {GAIN: 0.0, DELAY: start[DELAY] + late} for start in starts for late in delays]
            values = min((problem.improve(start, names, self.rough, 6) for start in starts), key=cost)
            return problem.improve(values, names + [DELAY] * is_driven, self.rough)

        if not self.recorded:
            return best(starts)
        values = best(starts + [start | linear for linear in self._as_linear(problem) for start in starts])
        for name in (name for name in self.held if name in self.rig.parameters):
            other = best([start | {name: -start[name]} for start in starts])  # the rig file may have its sign wrong
            values = other if cost(other) < OTHER_SIGN * cost(values) else values
        return values

    def _as_linear(self, problem: Problem) -> list[Values]:
        """A start for a rig file that is far off: at the recording's own resonance, and with no strong nonlinearity."""
        terms, names = (
            linear_terms(self.rig),
            [name for name in problem.notable if name not in (*self.kept, *self.held)],
        )
        if terms[0] <= 0:
            return []
        start = {name: 0.0 for name in names if np.allclose(linear_terms(self.rig, {name: 0.0}), terms, 1e-3, 0)}
        if FREQUENCY not in self.kept:
            ratio = math.sqrt(terms[0])
            start[FREQUENCY] = _resonance_hz(problem.datasets[0], self.guess[FREQUENCY] * ratio) / ratio
        return [start]

    def add_exciter(self, problem: Problem, values: Values, contact: bool) -> tuple[Problem, Values]:
        """The best of no dynamics, a base and a force, judged on held-out data."""
        dataset = problem.datasets[0]
        past_the_exciter = dataset.input_unit in ("m", "m/s^2", "g", "N")
        if not (problem.model.drive and dataset.is_driven) or past_the_exciter or self.is_steady:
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
        names = [name for name in self.contact if name not in (*self.held, *self.kept)]
        tried = [problem.improve(start, names, self.rough, 6) for start in self.starts(values, problem, True)]
        return min(tried, key=lambda values: problem.cost(values, self.rough))

    def tune(self, problem: Problem, values: Values) -> Tuning:
        """The filter whose estimates predict best a period ahead, with the noise that its errors show."""
        disturbance = min(
            (level * problem.motion for level in DISTURBANCES),
            key=lambda level: problem.cost(values, Tuning(self.noise, level, 1.0)),
        )
        errors = problem.errors(values, problem.gains(values, Tuning(self.noise, disturbance)))[0]
        typical = float(np.nanmedian(np.abs(errors))) if np.isfinite(errors).any() else 0.0
        return Tuning(max(self.noise, 1.48 * typical), disturbance, AHEAD)

    def offer_forces(self, problem: Problem, values: Values) -> Values:
        if problem.model.drive and not self.is_steady and not any(name.startswith("forces.") for name in values):
            forces: Sequence[str] = p.FORCES if self.rig.oscillator.switching else p.FORCES[1:]
            if problem.motion < 10 * SLIP:  # the model's friction would only act as a damper
                forces = tuple(name for name in forces if name != p.FRICTION)
            values = {f"forces.{name}": 0.0 for name in forces} | values
            if f"forces.{p.CUBIC}" in find_redundant(problem, values, self.every(problem, values)):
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
        values = self.offer_forces(problem, values)
        values = problem.improve(values, self.free(problem, values), tuning, 6)
        optional = [name for name in self.free(problem, values) if name.startswith("forces.") or name == p.REACTION]
        dropped = unsupported(problem, values, self.free(problem, values), optional, tuning)
        dropped += [name for name in optional if name == f"forces.{p.FRICTION}" and values[name] < 0]
        self.held += dropped
        return values | dict.fromkeys(dropped, 0.0)

    def choose_meaning(self) -> None:
        """A recorded input may be the displacement of the base, and a response may include the motion of the base."""
        first, given, offsets = self.whole.datasets[0], self.whole.datasets, {n: self.guess[n] for n in self.offsets}
        meanings = [(False, False), *[(True, False)] * (first.input_unit == "m")]
        meanings += [(False, True)] * bool(first.order and first.input_unit in ("m/s^2", "g"))

        def take(meaning: tuple[bool, bool]) -> None:
            self.moves_base, self.absolute = meaning
            self.whole = self.whole.using([as_meant(self.rig, dataset, *meaning) for dataset in given])
            self.guess |= dict.fromkeys(offsets, 0.0) if self.moves_base else offsets

        def cost(meaning: tuple[bool, bool]) -> float:
            take(meaning)
            problem = self.large_motion(self.whole)
            return problem.cost(self.begin(problem, contact=True), self.rough)

        if len(meanings) > 1:
            take(min(meanings, key=cost))

    def fit_roughly(self, progress: Progress) -> tuple[Problem, Values]:
        self.choose_meaning()
        small = self.small_motion()
        problem = small or self.large_motion(self.whole)
        values = self.begin(problem, contact=small is None)
        progress(0.1)
        if small:
            problem, values = self.add_exciter(small, values, contact=False)
            progress(0.3)
            problem = self.large_motion(problem)
            values = values if self.is_placed else self.place_contact(problem, values)
        if not problem.exciter:
            values = problem.improve(values, self.free(problem, values), self.rough, 6)
            problem, values = self.add_exciter(problem, values, contact=True)
        return problem, problem.improve(values, self.free(problem, values), self.fine, 8)


def _resonance_hz(dataset: Dataset, near: float) -> float:
    """Where the velocity is greatest for its input, within a factor of 3 of `near`."""
    x, size = np.nan_to_num(dataset.compared - np.nanmean(dataset.compared)), round(30 / (near * dataset.step))
    padded = (np.pad(values, size // 2) for values in (x, dataset.inputs - np.median(dataset.inputs)))
    (hertz, response), (_, drive) = (welch(values, 1 / dataset.step, nperseg=size) for values in padded)
    ratio = response * hertz ** (2 * (not dataset.order)) / (drive + 0.03 * drive.max() + (not drive.any()))
    return float(hertz[np.argmax(np.where((near / 3 < hertz) & (hertz < 3 * near), ratio, 0))])
