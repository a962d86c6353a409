"""Fitting a rig's model to measured motion, by the errors of a Kalman filter's one-step predictions.

Unlike the error of a long simulation, these stay smooth in the parameters even when the motion is chaotic.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.optimize import least_squares

from rtcontrol.errors import InputError
from rtcontrol.measure.dataset import Dataset
from rtcontrol.measure.noise import noise_of
from rtcontrol.measure.prediction import DELAY, FREQUENCY, GAIN, LAG, OFFSET, Predictor
from rtcontrol.models.flow import contact_boundary
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig

MAX_SAMPLES = 60_000
LEAST_PERIODS = 8  # of the natural frequency
FREE_PERIODS = 5  # forcing periods in each free simulation
HELD_OUT = (0.5, 0.7)  # of the data. The ends are kept for the fit, because ramps and a ring-down say the most.
DISTURBANCES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
LOOSEST = 0.2  # a parameter counts as fixed if its uncertainty is under this share of it
POOR = 0.3  # a free simulation with this relative error does not describe the data
BLOCKS = 24  # for uncertainties that allow for errors that are not white


@dataclass(frozen=True, eq=False)
class Fit:
    values: dict[str, float]  # only those that the data fixes
    uncertainties: dict[str, float]  # one standard deviation
    unfixed: dict[str, str]  # name: why
    noise_um: float
    disturbance: float
    error: float  # rms of the free simulation on held-out data, as a share of the motion's
    dataset: Dataset
    simulated: Array  # metres; NaN outside the held-out stretch
    notes: list[str]


class _Problem:
    def __init__(self, rig: Rig, dataset: Dataset) -> None:
        self.rig, self.dataset = rig, dataset
        self.readings = dataset.readings / rig.scale.si("m")
        self.noise = noise_of(self.readings[np.isfinite(self.readings)])
        self.predict = Predictor(rig, dataset, max(self.noise, 1e-4))
        self.held = slice(*(round(share * len(self.readings)) for share in HELD_OUT))
        self.fitted = self.readings.copy()
        self.fitted[self.held] = np.nan
        keys, recorded = rig.keys, dataset.turns is None
        self.guess = {k: v for k, v in rig.parameters.items() if k not in ("omega", rig.model.forcing)}
        self.guess |= {
            OFFSET: keys.sensor.offset_mm,
            GAIN: 0.0 if recorded else keys.actuator.forcing_gain,
            FREQUENCY: rig.scale.natural_frequency_hz,
            DELAY: 0.0 if recorded else keys.sensor.delay_samples,
            LAG: 0.0 if recorded else keys.actuator.lag_ms,
        }
        self.sizes = {name: abs(value) or 0.1 for name, value in self.guess.items()}
        self.sizes |= {OFFSET: rig.scale.length_mm, DELAY: 3.0, LAG: max(4e3 * dataset.step, keys.actuator.lag_ms)}
        self.free = [name for name in self.guess if name != LAG or (not recorded and dataset.inputs.any())]

    def errors(self, values: Mapping[str, float], disturbance: float, ahead: float = 0) -> Array:
        """Of predictions one sample ahead, or up to `ahead` natural periods."""
        free = math.ceil(ahead / (self.guess[FREQUENCY] * self.dataset.step))
        with np.errstate(all="ignore"):
            errors = self.fitted - self.predict(values, self.fitted, disturbance, free)
        if np.isfinite(errors).sum() < 0.7 * np.isfinite(self.fitted).sum():  # the filter blew up
            return np.full(len(errors), 1e3)
        return np.asarray(np.nan_to_num(errors).clip(-1e3, 1e3))

    def cost(self, values: Mapping[str, float], disturbance: float, ahead: float = 0) -> float:
        return float(np.abs(self.errors(values, disturbance, ahead)).mean())

    def improve(
        self, values: dict[str, float], names: list[str], disturbance: float, ahead: float = 0
    ) -> dict[str, float]:
        sizes = np.array([self.sizes[name] for name in names])
        start = np.array([values[name] for name in names]) / sizes

        def at(point: Array) -> dict[str, float]:
            moved = values | dict(zip(names, ((start + point - 1) * sizes).tolist(), strict=True))
            least = {FREQUENCY: self.guess[FREQUENCY] / 10, LAG: 1e-9 * (LAG in names)}
            return moved | {name: max(abs(moved[name]), low) for name, low in least.items()}

        # Beyond a few times the typical error, as after a knock, an error counts only linearly.
        typical = 4 * self.cost(values, disturbance, ahead) + 1e-9

        def residuals(point: Array) -> Array:
            return self.errors(at(point), disturbance, ahead) / typical

        ones = np.ones(len(names))
        return at(least_squares(residuals, ones, loss="soft_l1", diff_step=1e-6 * ones, ftol=1e-6, max_nfev=20).x)

    def starts(self) -> list[dict[str, float]]:
        """The rig file's values, and the same with the zero and the contact placed by the data."""
        rig, middle = self.rig, float(np.nanmean(self.readings))
        placed = self.guess | {OFFSET: middle * rig.scale.length_mm}
        if wall := contact_boundary(rig.model, rig.parameters):
            reach = np.nanmax((self.readings - middle) * math.copysign(1, wall))
            for name in _contact_parameters(rig):
                if contact_boundary(rig.model, rig.parameters | {name: 2 * rig.parameters[name]}) != wall:
                    placed[name] *= 0.8 * reach / abs(wall)
        return [self.guess, placed]

    def uncertainties(self, values: dict[str, float], names: list[str], disturbance: float) -> dict[str, float]:
        """Infinite for a parameter that has no effect, or only one that those before it can imitate."""
        errors, kept, columns = self.errors(values, disturbance), list[str](), list[Array]()
        for name in names:
            nudge = 1e-4 * self.sizes[name]
            up, down = (self.errors(values | {name: values[name] + s * nudge}, disturbance) for s in (1, -1))
            column = (up - down) / 2e-4
            own = abs(np.linalg.qr(np.transpose([*columns, column])).R[-1, -1])
            if own > 1e-3 * np.linalg.norm(column) + 1e-5:
                kept.append(name)
                columns.append(column)
        result = dict.fromkeys(names, math.inf)
        if kept:
            inverse = np.linalg.pinv(np.transpose(columns))
            plain = (inverse**2).sum(axis=1) * np.mean(errors[errors != 0] ** 2)
            blocked = sum(part.sum(axis=1) ** 2 for part in np.array_split(inverse * errors, BLOCKS, axis=1))
            for name, variance in zip(kept, np.maximum(plain, blocked), strict=True):
                result[name] = math.sqrt(variance) * self.sizes[name]
        return result


def _contact_parameters(rig: Rig) -> list[str]:
    """Those that have no say while out of contact."""
    model, y = rig.model, np.linspace(0.3, 0.7, len(rig.model.states))
    if model.switching is None:
        return []
    u, side = SimpleNamespace(**dict.fromkeys(model.channels, 0.0)), (False,) * (model.rhs.__code__.co_argcount - 4)

    def slope(**changes: float) -> tuple[float, ...]:
        return tuple(model.rhs(0.4, 0.1 * y, u, SimpleNamespace(**rig.parameters | changes), *side))

    return [name for name, value in rig.parameters.items() if slope(**{name: 1.1 * value + 0.01}) == slope()]


def identify(rig: Rig, dataset: Dataset) -> Fit:
    dataset, notes = _prepare(rig, dataset)
    problems = [_Problem(rig, dataset)]
    if dataset.input_unit == "m":  # it may be the motion of the base, which acts through its acceleration
        accelerations = -np.pad(np.diff(dataset.inputs, 2), 1, "edge") / dataset.step**2
        problems.append(_Problem(rig, dataclasses.replace(dataset, inputs=accelerations, input_unit="m/s^2")))
    # One-step errors are biased while the filter is out of tune, so the first rounds predict further ahead.
    rough = [
        (problem, problem.improve(start, [n for n in problem.free if n not in (DELAY, LAG)], 0.1, 0.25))
        for problem in problems
        for start in problem.starts()
    ]
    problem, values = min(rough, key=lambda pair: pair[0].cost(pair[1], 0.1, 0.25))
    if problem is not problems[0]:
        notes.append("The input fits best as the displacement of the base, so its acceleration drives the model.")
    if LAG in problem.free:
        values[LAG] = values[LAG] or 1e3 * dataset.step
    values = problem.improve(values, problem.free, 0.03, 1.0)
    for _ in range(2):
        disturbance = min(DISTURBANCES, key=lambda level: problem.cost(values, level))
        values = problem.improve(values, problem.free, disturbance)

    unfixed = _unfixed(problem, values, problem.uncertainties(values, problem.free, disturbance))
    names = [name for name in problem.free if name not in unfixed]
    if unfixed and names:
        kept = values | {name: problem.guess[name] for name in unfixed}
        kept = problem.improve(kept, names, disturbance)
        # The rig file's own value may be one that the data rules out, such as a contact that it never meets.
        values = kept if problem.cost(kept, disturbance) < 1.05 * problem.cost(values, disturbance) else values
    sigmas = problem.uncertainties(values, names, disturbance)

    unseen = np.full(len(problem.readings), np.nan)
    unseen[problem.held] = problem.readings[problem.held]
    simulated = problem.predict(
        values, unseen, disturbance, round(FREE_PERIODS * rig.period * rig.scale.si("s") / dataset.step)
    )
    scored = np.isfinite(simulated)
    error = float(np.std(simulated[scored] - unseen[scored]) / np.nanstd(unseen)) if scored.any() else math.inf
    if dataset.turns is None and GAIN in names:  # in SI, as acceleration per unit of the input
        for table in (values, sigmas):
            table[GAIN] *= (
                rig.scale.si("m/s^2") * (values[FREQUENCY] / problem.guess[FREQUENCY]) ** 2 / problem.predict.input_size
            )
    metre = rig.scale.si("m")
    return Fit(
        {name: values[name] for name in names},
        sigmas,
        unfixed,
        problem.noise * metre * 1e6,
        disturbance,
        min(error, 1e3),
        problem.dataset,
        simulated * metre,
        notes,
    )


def _unfixed(problem: _Problem, values: dict[str, float], sigmas: dict[str, float]) -> dict[str, str]:
    rig, unfixed = problem.rig, {}
    for name, sigma in sigmas.items():
        if not sigma < LOOSEST * (problem.sizes[name] if name in (OFFSET, DELAY, LAG) else abs(values[name])):
            unfixed[name] = "it has too little effect on this motion. Record a transient, such as a ring-down."
    for name in (GAIN, DELAY):
        if name in unfixed and not problem.dataset.inputs.any() and problem.dataset.turns is None:
            unfixed[name] = "the recording has no input."
    contact = [name for name in _contact_parameters(rig) if name in sigmas]
    touched = True
    if (wall := contact_boundary(rig.model, rig.parameters | values)) is not None:
        depths = (problem.fitted - values[OFFSET] / rig.scale.length_mm - wall) * math.copysign(1, wall)
        touched = (depths > max(8 * problem.noise, 0.01 * abs(wall))).sum() >= 10
    if not touched or any(name in unfixed for name in contact):
        unfixed |= dict.fromkeys(contact, "the motion makes no clear contact. Record with stronger forcing.")
    return unfixed


def _prepare(rig: Rig, dataset: Dataset) -> tuple[Dataset, list[str]]:
    """Check the dataset, and bring it to a rate and length that suit the filter."""
    notes, source, h = [], dataset.source, dataset.step / rig.scale.si("s")
    if not rig.model.forcing or dataset.channel not in rig.model.channels:
        raise rig.error(
            "model", f"needs a FORCING parameter and the channel '{dataset.channel}' to be fitted. Add them"
        )
    periods = len(dataset.readings) * h / (2 * math.pi)
    if periods < LEAST_PERIODS or h > 2 * math.pi / 12:
        raise InputError(
            f"{source}: it covers {periods:.3g} natural periods of {rig.name}, with {2 * math.pi / h:.3g} samples in "
            f"each. A fit needs {LEAST_PERIODS} periods and 12 samples. "
            "Check the time unit and scale.natural_frequency_hz."
        )
    motion = np.nanstd(dataset.readings) / rig.scale.si("m")
    if not 5 * noise_of(dataset.readings[np.isfinite(dataset.readings)] / rig.scale.si("m")) < motion < 1e3:
        raise InputError(
            f"{source}: its displacement is only noise, or far out of scale. Check the column and its unit."
        )
    if dataset.turns is None and (group := int(0.04 / h)) > 1:
        whole = len(dataset.readings) // group * group
        readings, inputs = (a[:whole].reshape(-1, group).mean(axis=1) for a in (dataset.readings, dataset.inputs))
        dataset = dataclasses.replace(dataset, step=dataset.step * group, readings=readings, inputs=inputs)
        notes.append(f"Samples are averaged in groups of {group}.")
    if len(dataset.readings) > MAX_SAMPLES:
        dataset = dataset.part(slice(0, MAX_SAMPLES))
        notes.append(f"Only the first {MAX_SAMPLES * dataset.step:.3g} s are used. Choose others with --start.")
    return dataset, notes
