"""The balance of forces in a learned model, evaluated along measured motion, and the least squares of what it leaves.

No simulation is needed, so there is nothing to diverge, and most numbers enter linearly. `models/learned.py` has the
same equations for the integrator.
"""

import functools
import math
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import fft, linalg, sparse
from scipy.interpolate import BSpline

from rtcontrol.fitting.learning.stretches import Stretches, bsplines
from rtcontrol.models.jit import Array, kernel

# The numbers by name. A part that the model lacks is left out, and "range" is never varied.
Numbers = dict[str, Array]
SIDES = {"above": 1.0, "below": -1.0}
JOINT_RATE = 4.0  # times the motion's frequency. A quicker joint would need shorter steps of the integrator.
LINEAR = ("force", "damping", "stop_above", "stop_below", "joint", "push", "hum")
ROBUST = 4.0  # times the typical error, beyond which one counts only linearly
RIDGE = 1e-10  # of each number's own effect


def rate(values: Array, h: float) -> Array:
    return np.convolve(values, np.array([-1, 8, 0, -8, 1]) / (12 * h), "same")


def _second_rate(values: Array, h: float) -> Array:
    return np.convolve(values, np.array([-1, 16, -30, 16, -1]) / (12 * h * h), "same")


@kernel
def _joint(v: Array, h: float, slip: float, fastest: float) -> Array:
    """Its force, as a share of that at which it slips."""
    state = np.zeros(len(v))
    for k in range(1, len(v)):
        speed = (v[k - 1] + v[k]) / 2
        share = 1 - math.exp(-h * abs(speed) / (slip + abs(speed) / fastest))
        state[k] = state[k - 1] + share * (math.copysign(1, speed) - state[k - 1])
    return state


def stop_terms(q: Array, v: Array, edge: float, side: float) -> Array:
    depth = np.maximum(side * (q - edge), 0)
    touching = np.clip(0.5 + side * (q - edge) / (np.abs(np.gradient(q)) + 1e-100), 0, 1)  # a share of the sample
    return np.array([side * depth, side * depth**1.5, v * touching, v * depth])


def spline(numbers: Numbers) -> BSpline:
    (low, high), pieces = numbers["range"], len(numbers["force"]) - 3
    return BSpline(low + (high - low) / pieces * np.arange(-3, pieces + 4), numbers["force"], 3)


class Balance:
    """For one set of numbers."""

    def __init__(self, data: Stretches, numbers: Numbers, like: "Balance | None" = None) -> None:
        """`like` may lend what it has already worked out."""
        self.data, self.numbers = data, numbers
        same = like and all(like.numbers[name] is numbers[name] for name in ("poles", "delay"))
        self.exciter: Array = like.exciter if like and same else self._exciter()
        self.x = data.x + data.drift @ numbers["drift"] + numbers.get("coupling", 0.0) * data.integral
        self.q = self.x - numbers["shift"] @ self.exciter[1:] if "shift" in numbers else self.x
        self.v = rate(self.q, data.h)

    def _exciter(self) -> Array:
        """As rows: the delayed drive signal, and the three states."""
        data, (corner, frequency, damping) = self.data, np.exp(self.numbers["poles"])
        s = data.s
        drive = data.spectrum * np.exp(-s * (self.numbers["delay"][0] + data.held))
        slow = drive * corner / (s + corner)
        position = (drive - slow) * frequency**2 / (s * (s + 2 * damping * frequency) + frequency**2)
        return np.asarray(fft.irfft([drive, slow, position, position * s / frequency], data.length)[:, : len(data.x)])

    def terms(self, name: str) -> Array | sparse.csc_array:
        """The force for a unit of each of these linear numbers, as rows."""
        numbers, q, v = self.numbers, self.q, self.v
        if name == "force":
            low, high = numbers["range"]
            return bsplines(q, low, high, len(numbers["force"]) - 3).T
        if name == "damping":
            return np.array([v, v * np.abs(v), v * v * v][: len(numbers[name])])
        if name == "joint":
            return _joint(v, self.data.h, math.exp(numbers["slip"][0]), JOINT_RATE * self.data.omega)[None]
        if name == "hum":
            return self.data.hum.T
        if name == "push":
            return -self.exciter
        side = name.removeprefix("stop_")
        return stop_terms(q, v, numbers[f"edge_{side}"][0], SIDES[side])

    @functools.cached_property
    def unbalanced(self) -> Array:
        """The acceleration that the model does not explain."""
        others = (self.numbers[name] @ self.terms(name) for name in LINEAR[1:] if name in self.numbers)
        return np.asarray(_second_rate(self.x, self.data.h) + spline(self.numbers)(self.q) + sum(others))

    @functools.cached_property
    def errors(self) -> Array:
        return np.asarray(self.data.summing @ self.unbalanced)

    def effects(self, name: str) -> Array:
        """[row, number]: on the errors."""
        data, numbers = self.data, self.numbers
        if name in LINEAR:
            summed = data.summing @ self.terms(name).T
            return np.asarray(summed.toarray() if sparse.issparse(summed) else summed)
        if name == "drift":  # it is too slow to meet the damping
            moved = Balance(data, numbers | {name: numbers[name] + 1e-6}, self)
            stiffness = sparse.diags_array((moved.unbalanced - self.unbalanced) / 1e-6)
            return np.asarray((data.summing @ (stiffness @ data.drift)).toarray() + data.drift_effects)
        nudged = (numbers | {name: numbers[name] + 1e-6 * step} for step in np.eye(len(numbers[name])))
        changes = np.array([Balance(data, each, self).unbalanced - self.unbalanced for each in nudged])
        return np.asarray(data.summing @ changes.T / 1e-6)

    def cost(self, held_out: bool = False) -> float:
        """The typical size of the errors, which a few large ones hardly change."""
        return float(np.sqrt(np.abs(self.errors[self.data.held_out == held_out])).mean() ** 2)


def robust_weights(balance: Balance) -> Array:
    """Rows that are held out count just enough to fix an integral's drift under them."""
    typical = ROBUST * balance.cost() + 1e-300
    return np.asarray(
        (1 + (balance.errors / typical) ** 2) ** -0.25
        * np.where(balance.data.held_out, 0.1 * bool(balance.data.order), 1)
    )


def solve(normal: Array, right: Array, caution: Array | float = 0.0) -> Array:
    sizes = np.sqrt(np.diag(normal)) + 1e-150
    scaled = normal / np.outer(sizes, sizes) + np.diag(np.broadcast_to(RIDGE + caution, len(sizes)))
    return np.asarray(linalg.cho_solve(linalg.cho_factor(scaled, check_finite=False), right / sizes) / sizes)


def _bounded(data: Stretches, numbers: Numbers) -> Numbers:
    """The exciter's own motion must die soon, and be slow enough for the integrator's steps."""
    omega, span = data.omega, float(np.ptp(numbers["range"]))
    ranges: dict[str, Any] = {
        "poles": np.log([[0.15 * omega, 0.3 * omega, 0.08], [1.5 * omega, 4 * omega, 1.2]]),
        "slip": np.log([0.003 * span, 0.1 * span]),
        "delay": (0.0 if data.held else -math.inf, math.inf),
        "coupling": data.couplings,
    }
    kept = {name: np.clip(numbers[name], *ends) for name, ends in ranges.items() if name in numbers}
    kept["poles"][2] = max(kept["poles"][2], math.log(0.12 * omega) - kept["poles"][1])
    return numbers | kept


def improve(balance: Balance, steps: int, names: Collection[str] | None = None, enough: float = 0.005) -> Balance:
    """Levenberg-Marquardt. After each step the linear numbers are solved for anew, so that they follow the others."""
    data, caution = balance.data, 1e-6
    names = [name for name in balance.numbers if name != "range" and (names is None or name in (*names, *LINEAR))]
    names = [name for name in names if len(balance.numbers[name])]
    for _ in range(steps):
        weights, numbers = robust_weights(balance), balance.numbers
        effects = np.hstack([balance.effects(name) for name in names]) * weights[:, None]
        normal, right = effects.T @ effects, -effects.T @ (weights * balance.errors)
        is_linear = np.concatenate([[name in LINEAR] * len(numbers[name]) for name in names])
        if len(drifts := np.flatnonzero([name == "drift" for name in names for _ in numbers[name]])):
            typical = np.median(normal[drifts, drifts])
            normal[np.ix_(drifts, drifts)] += typical * data.roughness
            right[drifts] -= typical * data.roughness @ numbers["drift"]
            normal[drifts, drifts] += 1e-5 * typical  # those at the ends are barely fixed
        for _ in range(1 if is_linear.all() else 5):
            step = solve(normal, right, caution * ~is_linear)
            changes = np.split(step, np.cumsum([len(numbers[name]) for name in names]))
            moved = numbers | {name: numbers[name] + change for name, change in zip(names, changes, strict=False)}
            if is_linear.all():
                trial = Balance(data, moved, balance)
            else:
                trial = _with_linear_numbers(Balance(data, _bounded(data, moved)), weights)
            if trial.cost() < balance.cost():
                break
            caution *= 30
        else:
            break
        gained, balance, caution = 1 - trial.cost() / balance.cost(), trial, caution / 10
        if gained < enough:
            break
    return balance


def _with_linear_numbers(balance: Balance, weights: Array) -> Balance:
    names = [name for name in LINEAR if name in balance.numbers]
    effects = np.hstack([balance.effects(name) for name in names])
    weighted = effects * weights[:, None]
    step = solve(weighted.T @ weighted, -weighted.T @ (weights * balance.errors))
    changes = np.split(step, np.cumsum([len(balance.numbers[name]) for name in names]))
    moved = {name: balance.numbers[name] + change for name, change in zip(names, changes, strict=False)}
    return Balance(balance.data, balance.numbers | moved, balance)
