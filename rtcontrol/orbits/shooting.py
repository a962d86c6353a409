"""Periodic orbits as fixed points of the period map."""

import functools

import numpy as np

from rtcontrol.models.angles import wrap, wrapped
from rtcontrol.models.flow import advance, copy, separation
from rtcontrol.models.jit import Array, Record, inner, kernel
from rtcontrol.orbits.newton import newton

ESCAPED = 1e6  # natural sizes


@inner
def _turn_back(flow: Record, start: Array, y: Array) -> None:
    for i in range(flow.n):
        if flow.angles >> i & 1:
            y[i] = start[i] + wrapped(y[i] - start[i], 1, 0)


@inner
def next_period(flow: Record, y: Array, tau: float = 0.0) -> bool:
    """Move `y` on to forcing phase 0, and wrap its angles. False if it has escaped."""
    advance(flow, tau, flow.period - tau, y, 0.0)
    size = 0.0
    for i in range(flow.n):
        y[i] = wrapped(y[i], flow.angles, i)
        size += abs(y[i]) / flow.units[i]
    return size < ESCAPED


@kernel
def period_map(flow: Record, start: Array, periods: int) -> Array:
    """An angle comes back within half a turn of where it started."""
    y = start.copy()
    for _ in range(periods):
        advance(flow, 0.0, flow.period, y, 0.0)
    _turn_back(flow, start, y)
    return y


@kernel
def linearise(flow: Record, start: Array, periods: int, varied: Array, omega: int) -> tuple[Array, Array]:
    """Where the period map leads, and its derivatives by the state and then by some parameters.

    Each row of `varied` is the place of one, and its natural size.
    The map itself is differenced, with its contacts located, so the jump that a contact makes in the
    sensitivity is included and the model needs no derivatives. One forcing period at a time keeps each
    difference small even where the orbit is unstable.
    """
    n, width, period = flow.n, flow.n + len(varied), flow.period
    y, z, total = start.copy(), np.empty(n), np.zeros((n, width))
    for i in range(n):
        total[i, i] = 1.0
    for _ in range(periods):
        step, before = np.zeros((n, width)), total.copy()
        for j in range(width):
            place = int(varied[j - n, 0]) if j >= n else 0
            value = flow.p[place]
            nudge = 1e-7 * (max(flow.units[j], abs(y[j])) if j < n else max(varied[j - n, 1], abs(value)))
            for sign in (1.0, -1.0):
                copy(y, z, n)
                if j < n:
                    z[j] += sign * nudge
                else:
                    flow.p[place] = value + sign * nudge
                advance(flow, 0.0, 2 * np.pi / flow.p[omega] if j >= n and place == omega else period, z, 0.0)
                for i in range(n):
                    step[i, j] += sign * z[i] / (2 * nudge)
            flow.p[place] = value
        for i in range(n):
            for j in range(width):
                total[i, j] = step[i, j] if j >= n else 0.0
                for k in range(n):
                    total[i, j] += step[i, k] * before[k, j]
        advance(flow, 0.0, period, y, 0.0)
    _turn_back(flow, start, y)
    return y, total


def monodromy(flow: Record, start: Array, periods: int) -> Array:
    return linearise(flow, start, periods, np.zeros((0, 2)), 0)[1]


def _returning(flow: Record, periods: int, z: Array) -> tuple[Array, Array]:
    """`z` is the state in natural sizes."""
    units = flow.units[: flow.n]
    end, jacobian = linearise(flow, z * units, periods, np.zeros((0, 2)), 0)
    return end / units - z, jacobian * units / units[:, None] - np.eye(len(z))


def shoot(flow: Record, guess: Array, periods: int) -> Array | None:
    """A point that returns to itself, from a rough guess, or None."""
    units = flow.units[: flow.n]

    def damping(z: Array, step: Array, miss: Array) -> float:
        for share in (1, 0.3, 0.1):
            moved = z + share * step
            if np.linalg.norm(period_map(flow, moved * units, periods) / units - moved) < np.linalg.norm(miss):
                return share
        return 0

    precision = 1e-8 * max(1.0, float(np.abs(guess / units).max()))
    found = newton(functools.partial(_returning, flow, periods), guess / units, precision, 30, damping=damping)
    return wrap(found[0] * units, flow.angles) if found else None


def nearby_orbit(flow: Record, guess: Array, periods: int) -> tuple[Array, float]:
    """Quickly, from a good guess. Returns a point of the orbit and its greatest |multiplier|, or infinity."""
    units = flow.units[: flow.n]
    if found := newton(functools.partial(_returning, flow, periods), guess / units, 1e-4, 8, growth=2):
        return found[0] * units, float(np.abs(np.linalg.eigvals(found[1]) + 1).max())
    return guess, np.inf


@kernel
def settle(flow: Record, y: Array, periods: int, max_period: int, closeness: float) -> int:
    """Let `y` move freely until it repeats. Returns its period, 0 if it has none yet, -1 if it escaped."""
    history = np.full((max_period + 1, flow.n), np.inf)
    streaks = np.zeros(max_period + 1, np.int64)
    for k in range(periods):
        if not next_period(flow, y):
            return -1
        copy(y, history[k % len(history)], flow.n)
        for period in range(1, max_period + 1):
            repeats = separation(flow, y, history[(k - period) % len(history)]) < closeness
            streaks[period] = streaks[period] + 1 if repeats else 0
            if streaks[period] > 2 * period + 4:
                return period
    return 0
