"""States that wrap at 2π. `angles` has a bit for each, the lowest being the first state's."""

import math

import numpy as np

from rtcontrol.models.jit import Array, inner


@inner
def wrapped(value: float, angles: int, state: int) -> float:
    """Within ±π, if that state is an angle."""
    return value - 2 * math.pi * np.rint(value / (2 * math.pi)) if angles >> state & 1 else value


@inner
def apart(a: Array, b: Array, n: int, angles: int) -> float:
    total = 0.0
    for i in range(n):
        total += wrapped(a[i] - b[i], angles, i) ** 2
    return math.sqrt(total)


def is_angle(angles: int, n: int) -> "np.typing.NDArray[np.bool_]":
    return np.array([bool(angles >> state & 1) for state in range(n)])


def wrap(states: Array, angles: int) -> Array:
    """The last axis is the state."""
    if not angles:
        return states
    return np.asarray(states - 2 * np.pi * np.rint(states / (2 * np.pi)) * is_angle(angles, states.shape[-1]))


def on_circles(states: Array, angles: int) -> Array:
    """With each angle as its cosine and its sine, so that plain distances and means hold."""
    if not angles:
        return states
    chosen = is_angle(angles, states.shape[-1])
    return np.concatenate([np.where(chosen, np.cos(states), states), np.sin(states[..., chosen])], axis=-1)


def broken_at_wraps(values: Array) -> Array:
    """An angle for drawing: wrapped, with no line across the picture where it jumps."""
    values = wrap(values[:, None], 1)[:, 0]
    return np.where(np.abs(np.diff(values, prepend=values[:1])) > np.pi, np.nan, values)
