"""Periodic orbits as fixed points of the period map."""

import numpy as np

from rtcontrol.models.flow import advance, copy, distance
from rtcontrol.models.jit import Array, Record, kernel

ESCAPED = 1e6


@kernel
def period_map(flow: Record, start: Array, periods: int) -> Array:
    y = start.copy()
    for _ in range(periods):
        advance(flow, 0.0, flow.period, y, 0.0)
    return y


def monodromy(flow: Record, start: Array, periods: int) -> Array:
    """The period map's Jacobian.

    The map itself is differenced, with its contacts located, so the jump that a contact makes in the
    sensitivity is included and the model needs no derivatives. One forcing period at a time keeps each
    difference small even where the orbit is unstable.
    """
    result, y = np.eye(len(start)), start
    for _ in range(periods):
        nudges = 2e-7 * max(1.0, np.abs(y).max()) * np.eye(len(y))
        columns = [period_map(flow, y + nudge, 1) - period_map(flow, y - nudge, 1) for nudge in nudges]
        result = np.transpose(columns) / (2 * nudges[0, 0]) @ result
        y = period_map(flow, y, 1)
    return result


def shoot(flow: Record, guess: Array, periods: int) -> Array | None:
    """Damped Newton iteration for a point that returns to itself, or None."""
    y = guess
    miss = period_map(flow, y, periods) - y
    for _ in range(30):
        if not np.isfinite(miss).all():
            return None
        if np.abs(miss).max() < 1e-11 * max(1.0, np.abs(y).max()):
            return y
        try:
            step = np.linalg.solve(np.eye(len(y)) - monodromy(flow, y, periods), miss)
        except np.linalg.LinAlgError:
            return None
        for fraction in (1, 0.3, 0.1):
            trial = y + fraction * step
            trial_miss = period_map(flow, trial, periods) - trial
            if np.linalg.norm(trial_miss) < np.linalg.norm(miss):
                y, miss = trial, trial_miss
                break
        else:
            return y if np.abs(miss).max() < 1e-8 else None
    return None


@kernel
def settle(flow: Record, y: Array, periods: int, max_period: int, closeness: float) -> int:
    """Let `y` move freely until it repeats. Returns its period, 0 if it has none yet, -1 if it escaped."""
    history = np.full((max_period + 1, flow.n), np.inf)
    streaks = np.zeros(max_period + 1, np.int64)
    for k in range(periods):
        advance(flow, 0.0, flow.period, y, 0.0)
        if not abs(y[0]) < ESCAPED:
            return -1
        copy(y, history[k % len(history)], flow.n)
        for period in range(1, max_period + 1):
            repeats = distance(y, history[(k - period) % len(history)], flow.n) < closeness
            streaks[period] = streaks[period] + 1 if repeats else 0
            if streaks[period] > 2 * period + 4:
                return period
    return 0
