"""What the data can and cannot tell of each parameter, from the fit linearised about its values."""

import math
from collections.abc import Sequence

import numpy as np

from rtcontrol.fitting.problem import Problem, Tuning, Values
from rtcontrol.models.jit import Array

BLOCKS = 24  # for uncertainties that allow for errors that are not white
SUPPORTED = 0.995  # an optional term must bring the held-out sum of squares down to this share


def _linearise(problem: Problem, values: Values, names: Sequence[str], tuning: Tuning) -> tuple[Array, Array]:
    """The residuals in displacement, with the largest weighed down as in the fit, and their Jacobian."""
    gains = problem.gains(values, tuning)
    residuals = problem.residuals(values, gains, tuning.ahead)
    jacobian = problem.jacobian(values, names, gains, tuning.ahead, residuals)[: residuals.shape[1]]
    weights = (1 + (residuals[0] / (4 * np.abs(residuals[0]).mean() + 1e-12)) ** 2) ** -0.25
    return residuals[0] * weights, jacobian * weights[:, None]


def independent(jacobian: Array, least: float) -> list[int]:
    """The columns that have an effect which those before them cannot imitate."""
    triangle, kept = np.linalg.qr(jacobian).R, list[int]()
    for k, column in enumerate(triangle.T):
        own = abs(np.linalg.qr(triangle[:, [*kept, k]]).R[-1, -1])
        if own > least * np.linalg.norm(column) + 1e-7:
            kept.append(k)
    return kept


def find_uncertainties(problem: Problem, values: Values, names: Sequence[str], tuning: Tuning) -> dict[str, float]:
    """One standard deviation. It is infinite for a parameter that has no effect of its own."""
    errors, jacobian = (a[~problem.held_out] for a in _linearise(problem, values, names, tuning))
    result = dict.fromkeys(names, math.inf)
    if kept := independent(jacobian, 1e-4):
        for k, variance in zip(kept, _variances(errors, np.linalg.pinv(jacobian[:, kept])), strict=True):
            result[names[k]] = math.sqrt(variance) * problem.size(names[k], values)
    return result


def deviations(errors: Array, effects: Array) -> Array:
    """Of the numbers that have these effects on the errors. Any that others can stand in for get a vast one."""
    sizes = np.linalg.norm(effects, axis=0) + 1e-150
    ways, strengths, mixes = np.linalg.svd(effects / sizes, full_matrices=False)
    inverse = (mixes.T / np.maximum(strengths, 1e-9)) @ ways.T
    return np.asarray(np.sqrt(_variances(errors, inverse)) / sizes)


def _variances(errors: Array, inverse: Array) -> Array:
    """For white errors, or else from blocks of them, whichever is greater."""
    plain = (inverse**2).sum(axis=1) * np.sum(errors**2) / max(np.count_nonzero(errors), 1)
    blocked = sum(part.sum(axis=1) ** 2 for part in np.array_split(inverse * errors, BLOCKS, axis=1))
    return np.asarray(np.maximum(plain, blocked))


def unsupported(
    problem: Problem, values: Values, names: Sequence[str], optional: Sequence[str], tuning: Tuning
) -> list[str]:
    """The optional terms without which the others, fitted again, predict the held-out data as well."""
    errors, jacobian = _linearise(problem, values, names, tuning)
    held_out, dropped = problem.held_out, list[str]()

    def held_out_squares(without: Sequence[str]) -> float:
        shifts = [-values[name] / problem.size(name, values) if name in without else 0.0 for name in names]
        moved, others = errors + jacobian @ shifts, jacobian[:, [name not in without for name in names]]
        step = np.linalg.lstsq(others[~held_out], -moved[~held_out], rcond=1e-7)[0]
        return float(np.sum((moved + others @ step)[held_out] ** 2))

    while left := {name: held_out_squares([*dropped, name]) for name in optional if name not in dropped}:
        weakest = min(left, key=left.__getitem__)
        if held_out_squares(dropped) < SUPPORTED * left[weakest]:
            break
        dropped.append(weakest)
    return dropped
