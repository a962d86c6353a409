"""Fitting a rig's written model to measured motion, and saying which of its numbers the data fixes."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtcontrol.fitting import problem as p
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.physical import linear_terms
from rtcontrol.fitting.polishing import polish
from rtcontrol.fitting.preparation import check_dataset, prepare
from rtcontrol.fitting.problem import DELAY, FREQUENCY, GAIN, INPUT_OFFSET, OFFSET, SENSOR_SIGN, Problem, Tuning, Values
from rtcontrol.fitting.stages import Stages
from rtcontrol.fitting.uncertainty import find_uncertainties
from rtcontrol.models.contact import contact_boundary
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig

# A parameter is fixed if its standard deviation is under this share of it.
LOOSEST = 0.2
# A fit to a log is tried on the rig. One to a recording is not, so its frequency and damping must be surer.
LOOSEST_FREQUENCY, LOOSEST_DAMPING = 0.0015, 0.035
SURE = 3.0  # standard deviations
MOST_LEAD = 0.05  # natural periods
LEADS = (
    "In this fit the response comes before its input, which no rig does, so its exciter stands in for something else. "
    "If the input is an accelerometer on the base, save it in g or m/s^2."
)
TOO_LITTLE = "the effect on this motion is too small. Record a longer transient, or a sweep through the resonance."
TOO_STEADY = "one steady sine shows only one size and one phase. Record a ring-down, a sweep or a random input."


@dataclass(frozen=True, eq=False)
class Fit:
    values: Values  # all of them, in the terms of `problem.py`
    uncertainties: dict[str, float]  # one standard deviation, of those that the data fixes
    unfixed: dict[str, str]  # name: why
    kept: list[str]  # those of the unfixed that stay as the rig file has them. The data rules that out for the others.
    tuning: Tuning
    problem: Problem
    moves_base: bool  # these two are as for `as_meant`
    absolute: bool
    notes: list[str]
    flaws: list[str]  # of the data, each a likely cause of a poor fit

    @property
    def exciter(self) -> str | None:
        return self.problem.exciter


def identify(
    rig: Rig, datasets: Sequence[Dataset], progress: Progress, start: Fit | None = None, placed: Values | None = None
) -> Fit:
    """With `start`, an earlier fit is only refined. `placed` is a better guess than the rig file's, with the zero."""
    for dataset in datasets:
        check_dataset(rig, dataset)
    fit = _fit(rig, datasets, progress, start, placed or {}, [])
    moved = [name for name in fit.kept if name in (FREQUENCY, *rig.parameters)]
    if not (moved and fit.problem.stretches[0].recorded):
        return fit
    again = _fit(rig, datasets, progress, None, placed or {}, moved)  # so that the others suit what is saved
    sigmas = {name: sigma for name, sigma in again.uncertainties.items() if name not in fit.unfixed}
    sigmas = {name: max(sigma, fit.uncertainties.get(name, 0.0)) for name, sigma in sigmas.items()}
    return dataclasses.replace(
        again, uncertainties=sigmas, unfixed=again.unfixed | fit.unfixed, kept=fit.kept + again.kept
    )


def _fit(
    rig: Rig, datasets: Sequence[Dataset], progress: Progress, start: Fit | None, placed: Values, kept: list[str]
) -> Fit:
    prepared = prepare(rig, datasets)
    stages = Stages(rig, prepared, placed, kept)
    if start:
        problem, values = stages.telling(start.exciter), stages.guess | start.values
        stages.held = [name for name in start.values if name not in start.uncertainties]
    else:
        problem, values = stages.fit_roughly(progress)
        tuning = stages.tune(problem, values)
        progress(0.5)
        problem = stages.telling(problem.exciter)
        problem, values = stages.without_needless_exciter(problem, stages.add_forces(problem, values, tuning), tuning)
    progress(0.7)
    tuning = stages.tune(stages.large_motion(problem), values)
    values = problem.improve(values, stages.free(problem, values), tuning, 5)
    progress(0.8)
    if stages.recorded:
        problem = problem.using(stages.whole.datasets)
        values, sigmas = _polished(stages, problem, values, tuning)
    else:
        sigmas = find_uncertainties(problem, values, stages.free(problem, values), tuning)
    unfixed = _unfixed(stages, problem, values, sigmas)
    kept = [name for name in unfixed if not (stages.recorded and _rules_out(stages, name, values, sigmas, unfixed))]
    notes = prepared.notes + [
        f"{name} is held at {values[name]:g}, because the other parameters can stand in for it."
        for name in stages.held
        if name in rig.parameters and name not in unfixed
    ]
    if values.get(INPUT_OFFSET) and INPUT_OFFSET not in sigmas:
        notes.append("The input's offset cannot be told from the sensor's, so it is held at the input's mean.")
    leads = -values[DELAY] / problem.stretches[0].per_period
    if stages.recorded and problem.exciter and DELAY not in unfixed and leads > MOST_LEAD:
        prepared.flaws.append(LEADS)
    sigmas = {name: sigma for name, sigma in sigmas.items() if name not in unfixed}
    meaning = stages.moves_base, stages.absolute
    return Fit(values, sigmas, unfixed, kept, tuning, problem, *meaning, notes, prepared.flaws)


def _polished(stages: Stages, problem: Problem, values: Values, tuning: Tuning) -> tuple[Values, dict[str, float]]:
    """A further term that the free runs do not bear out is dropped."""
    while True:
        names = [name for name in stages.free(problem, values) if not (name == OFFSET and problem.by_velocity)]
        values, sigmas = polish(problem, values, names, tuning)
        plain = {
            name: stages.guess.get(name, 0.0) for name in names if name.startswith("forces.") or name == INPUT_OFFSET
        }
        needless = {name: value for name, value in plain.items() if abs(values[name] - value) < SURE * sigmas[name]}
        needless |= {name: 0.0 for name in plain if name == f"forces.{p.FRICTION}" and values[name] < 0}
        if not needless:
            return values, sigmas
        stages.held += needless
        values = problem.improve(values | needless, stages.free(problem, values), tuning, 3)


def _unfixed(stages: Stages, problem: Problem, values: Values, sigmas: dict[str, float]) -> dict[str, str]:
    rig, names = problem.rig, [name for name in (*stages.linear, *stages.contact) if name in sigmas]
    unfixed = {name: TOO_LITTLE for name in names if not sigmas[name] < _allowed(stages, problem, name, values)}
    if stages.is_steady:
        unfixed = {name: TOO_STEADY for name in names if name != OFFSET}
    if not any(dataset.is_driven for dataset in problem.datasets):
        unfixed |= dict.fromkeys((GAIN, DELAY), "the recording has no input.")
    touched = True
    if (wall := contact_boundary(rig.oscillator, rig.parameters | values)) is not None:
        x = np.concatenate([stretch.positions for stretch in problem.stretches])
        zero = (not problem.by_velocity) * values[OFFSET] / rig.scale.length_mm
        depths = ((x - zero) * values[SENSOR_SIGN] - wall) * math.copysign(1, wall)
        touched = (depths > max(8 * stages.noise * (not problem.by_velocity), 0.01 * abs(wall))).sum() >= 10
    if not touched or any(name in unfixed for name in stages.contact):
        unfixed |= dict.fromkeys(stages.contact, "the motion makes no clear contact. Record motion that reaches it.")
    return unfixed


def _allowed(stages: Stages, problem: Problem, name: str, values: Values) -> float:
    """The standard deviation within which a parameter counts as fixed."""
    rig, value = stages.rig, abs(values[name])
    if name in (OFFSET, DELAY):
        return LOOSEST * (3 if name == DELAY else 1) * problem.size(name, values)
    if stages.recorded and name == FREQUENCY:
        return LOOSEST_FREQUENCY * value
    if name not in rig.parameters:
        return LOOSEST * value
    if is_damping(rig, name):
        return (LOOSEST_DAMPING if stages.recorded else LOOSEST) * value
    return LOOSEST * max(value, 3 * problem.notable.get(name, 0.0))  # it may be fixed at 0


def is_damping(rig: Rig, name: str) -> bool:
    return not math.isclose(
        linear_terms(rig, {name: 1.5 * rig.parameters[name] or 0.1})[1], linear_terms(rig)[1], rel_tol=1e-3
    )


def _rules_out(stages: Stages, name: str, values: Values, sigmas: dict[str, float], unfixed: dict[str, str]) -> bool:
    """Whether the data excludes the rig file's value, although it does not fix another."""
    return unfixed[name] == TOO_LITTLE and abs(values[name] - stages.guess[name]) > SURE * sigmas[name]
