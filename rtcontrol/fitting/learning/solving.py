"""The least squares of what a balance of forces leaves."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from scipy import linalg

from rtcontrol.fitting.learning.balance import Balance
from rtcontrol.models.jit import Array

ROBUST = 4.0  # times the typical error, beyond which one counts only linearly
RIDGE = 1e-10  # of each number's own effect


def robust_weights(balance: Balance) -> Array:
    """Rows that are held out count just enough to fix an integral's drift under them."""
    typical = ROBUST * balance.cost() + 1e-300
    of_held_out = 0.1 if balance.data.order else 0.0
    return np.asarray((1 + (balance.errors / typical) ** 2) ** -0.25 * np.where(balance.data.held_out, of_held_out, 1))


def solve(normal: Array, right: Array, damping: Array | float = 0.0) -> Array:
    """The normal equations, with Marquardt's damping."""
    sizes = np.sqrt(np.diag(normal)) + 1e-150
    scaled = normal / np.outer(sizes, sizes) + np.diag(np.broadcast_to(RIDGE + damping, len(sizes)))
    return np.asarray(linalg.cho_solve(linalg.cho_factor(scaled, check_finite=False), right / sizes) / sizes)


def improve(balance: Balance, steps: int, names: Collection[str] | None = None, enough: float = 0.005) -> Balance:
    """Levenberg-Marquardt on the linear numbers and on those that are named, or else on all.

    After each step the linear numbers are solved for anew, so that they follow the others.
    """
    data, damping, linear = balance.data, 1e-6, balance.linear
    names = [name for name in balance.numbers if names is None or name in (*names, *linear)]
    names = [name for name in names if len(balance.numbers[name]) and name != "range"]
    for _ in range(steps):
        weights, numbers = robust_weights(balance), balance.numbers
        effects = np.hstack([balance.effects(name) for name in names]) * weights[:, None]
        normal, right = effects.T @ effects, -effects.T @ (weights * balance.errors)
        owners = np.array([name for name in names for _ in numbers[name]])
        is_linear = np.isin(owners, linear)
        if len(drifts := np.flatnonzero(owners == "drift")):
            typical = np.median(normal[drifts, drifts])
            normal[np.ix_(drifts, drifts)] += typical * data.roughness
            right[drifts] -= typical * data.roughness @ numbers["drift"]
            normal[np.ix_(drifts, drifts)] += typical  # moving all of x would only move the spring with it
            normal[drifts, drifts] += 1e-5 * typical  # those at the ends are barely fixed
        for _ in range(1 if is_linear.all() else 5):
            trial = balance.changed(**balance.stepped(names, solve(normal, right, np.where(is_linear, 0.0, damping))))
            if not is_linear.all():
                trial = _with_linear_numbers(trial, weights)
            if trial.cost() < balance.cost():
                break
            damping *= 30
        else:
            break
        gained, balance, damping = 1 - trial.cost() / balance.cost(), trial, damping / 10
        if gained < enough:
            break
    return balance


def _with_linear_numbers(balance: Balance, weights: Array) -> Balance:
    weighted = np.hstack([balance.effects(name) for name in balance.linear]) * weights[:, None]
    step = solve(weighted.T @ weighted, -weighted.T @ (weights * balance.errors))
    return balance.changed(**balance.stepped(balance.linear, step))


def screen(
    balance: Balance, free: Iterable[str], effects: Array, choices: Sequence[Sequence[int]], errors: Array | None = None
) -> Array:
    """The sum of squares that each choice of candidates would leave, if they were fitted with the `free` numbers.

    `effects` are those of the candidates, as [candidate, row, number].
    """
    weights, numbers = robust_weights(balance)[:, None], effects.shape[2]
    of_free = np.hstack([balance.effects(name) for name in free if len(balance.numbers.get(name, ()))])
    basis = linalg.qr(of_free * weights, mode="economic", check_finite=False)[0]
    columns = np.column_stack([*effects, balance.errors if errors is None else errors]) * weights
    columns -= basis @ (basis.T @ columns)
    products = columns.T @ columns
    squares = []
    for choice in choices:
        own = (numbers * np.array(choice)[:, None] + np.arange(numbers)).ravel()
        right = products[own, -1]
        squares.append(products[-1, -1] - right @ solve(products[np.ix_(own, own)], right, 1e-8))
    return np.array(squares)
