"""Classical Runge-Kutta with located contact events, compiled afresh for each model.

This module is not imported. `model.py` executes one copy of it per model, with `MODEL` already set, so
the model's equations are inlined and its dimension is a constant.

Each side of the switching surface is integrated as a smooth system of its own, and a step that would
cross the surface is cut at the crossing. That keeps fourth order through contacts.
"""

import inspect
from typing import Any

import numba
import numpy as np
from numba import carray, types

from rtcontrol.models.driven import make_slope
from rtcontrol.models.jit import Array, Record, cached_under, scratch

MODEL = globals()["MODEL"]
N, OWN = MODEL.size, len(MODEL.states)
CHANNEL_COUNT = len(MODEL.channels)
PARAMETERS = np.dtype([(name, "f8") for name in MODEL.all_parameters])
INPUTS = np.dtype([(name, "f8") for name in MODEL.channels])
SMOOTH = MODEL.switching is None
MAX_EVENTS = 8  # in a row, without a whole step between them: beyond that the motion is sliding

_compile: Any = numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_switching = _compile(MODEL.switching or (lambda tau, y, u, p: -1.0))
if N > OWN:
    _own_switching = _switching
    _switching = _compile(lambda tau, y, u, p: _own_switching(tau, y[:OWN], u, p))
_rhs = _compile(MODEL.rhs)
if len(inspect.signature(MODEL.rhs).parameters) == 4:
    _plain = _rhs
    _rhs = _compile(lambda tau, y, u, p, contact: _plain(tau, y, u, p))


def _slope(tau: float, y: Array, u: Record, p: Record, contact: bool, out: Array) -> None:
    slope = _rhs(tau, y, u, p, contact)
    for i in range(N):
        out[i] = slope[i]


def _step(tau: float, h: float, y: Array, u: Record, p: Record, contact: bool, end: Array, cubic: Array) -> None:
    """One step into `end`. `cubic` gets the coefficients of the state in between, for `_between`."""
    k1, k2, k3, k4, z = scratch(N), scratch(N), scratch(N), scratch(N), scratch(N)
    slope(tau, y, u, p, contact, k1)
    for i in range(N):
        z[i] = y[i] + 0.5 * h * k1[i]
    slope(tau + 0.5 * h, z, u, p, contact, k2)
    for i in range(N):
        z[i] = y[i] + 0.5 * h * k2[i]
    slope(tau + 0.5 * h, z, u, p, contact, k3)
    for i in range(N):
        z[i] = y[i] + h * k3[i]
    slope(tau + h, z, u, p, contact, k4)
    for i in range(N):
        middle = k2[i] + k3[i]
        end[i] = y[i] + h * (1 / 6) * (k1[i] + 2 * middle + k4[i])
        cubic[i] = h * k1[i]
        cubic[N + i] = h * (middle - 1.5 * k1[i] - 0.5 * k4[i])
        cubic[2 * N + i] = h * (2 / 3) * (k1[i] - middle + k4[i])


def _between(s: float, tau: float, h: float, y: Array, u: Record, p: Record, cubic: Array) -> Any:
    """The switching function at the fraction `s` of a step."""
    z = scratch(N)
    for i in range(N):
        z[i] = y[i] + s * (cubic[i] + s * (cubic[N + i] + s * cubic[2 * N + i]))
    return _switching(tau + s * h, z, u, p)


def _crossing(tau: float, h: float, y: Array, u: Record, p: Record, contact: bool, cubic: Array) -> float:
    """The fraction of the step at which the motion changes side, or -1."""
    sign = -1.0 if contact else 1.0  # so that positive means the other side
    first = sign * _switching(tau, y, u, p)
    last = sign * between(1.0, tau, h, y, u, p, cubic)
    # A graze can go in and out within one step, so look at the top of the parabola through three points.
    middle = sign * between(0.5, tau, h, y, u, p, cubic)
    low, high = 0.0, 1.0
    if not last > 0:
        bend, rise = 2 * (first - 2 * middle + last), 4 * middle - 3 * first - last
        if not 0 < rise < -2 * bend:
            return -1.0
        high = -rise / (2 * bend)
        last = sign * between(high, tau, h, y, u, p, cubic)
        if not last > 0:
            return -1.0
    while first >= 0:  # the step starts on the surface: find a point that is truly on this side
        low = 0.5 * (low or high)
        if low < 1e-6:
            return 0.0
        first = sign * between(low, tau, h, y, u, p, cubic)
    s, kept = high, 0
    for _ in range(60):  # regula falsi, Illinois variant
        previous, s = s, (low * last - high * first) / (last - first)
        if abs(s - previous) < 1e-12:
            break
        value = sign * between(s, tau, h, y, u, p, cubic)
        if value > 0:
            high, last, first, kept = s, value, first * (0.5 if kept > 0 else 1.0), 1
        else:
            low, first, last, kept = s, value, last * (0.5 if kept < 0 else 1.0), -1
    return s


slope = _compile(make_slope(_rhs, MODEL.drive, MODEL.forcing, _compile) if MODEL.drive else _slope)
step, between, crossing = map(_compile, (_step, _between, _crossing))


def _advance(
    tau: float, span: float, state: Any, channel: int, value: float, numbers: Any, free: float, touching: float
) -> float:
    """Move `state` on by `span` with the input held. Returns the time spent in contact."""
    y, end, cubic, inputs = scratch(N), scratch(N), scratch(CUBIC), scratch(CHANNEL_COUNT)
    for i in range(N):
        y[i] = state[i]
    for i in range(CHANNEL_COUNT):
        inputs[i] = value if i == channel else 0.0
    u, p = inputs.view(INPUTS)[0], carray(numbers, 1, PARAMETERS)[0]
    contact = _switching(tau, y, u, p) > 0
    left, contact_time, events = span, 0.0, 0
    while left > 0:
        h = min(left, touching if contact else free)
        step(tau, h, y, u, p, contact, end, cubic)
        s = -1.0 if SMOOTH or events >= MAX_EVENTS else crossing(tau, h, y, u, p, contact, cubic)
        if s >= 0:
            h *= s
            step(tau, h, y, u, p, contact, end, cubic)
        for i in range(N):
            y[i] = end[i]
        tau, left = tau + h, left - h
        contact_time += h if contact else 0.0
        if s >= 0:
            contact, events = not contact, events + 1
        else:
            contact, events = _switching(tau, y, u, p) > 0, 0
    for i in range(N):
        state[i] = y[i]
    return contact_time


def _evaluate(tau: float, state: Any, channel: int, value: float, numbers: Any, side: int, out: Any) -> Any:
    """Write F(tau, Y, u) on the given side (negative: the true one). Returns the switching function."""
    y, inputs = carray(state, N), scratch(CHANNEL_COUNT)
    for i in range(CHANNEL_COUNT):
        inputs[i] = value if i == channel else 0.0
    u, p = inputs.view(INPUTS)[0], carray(numbers, 1, PARAMETERS)[0]
    depth = _switching(tau, y, u, p)
    slope(tau, y, u, p, depth > 0 if side < 0 else side > 0, carray(out, N))
    return depth


CUBIC = 3 * N
_real, _whole, _reals = types.float64, types.int64, types.CPointer(types.float64)
with cached_under(__name__):
    advance = numba.cfunc(
        _real(_real, _real, _reals, _whole, _real, types.voidptr, _real, _real), cache=True, error_model="numpy"
    )(_advance)
    evaluate = numba.cfunc(
        _real(_real, _reals, _whole, _real, types.voidptr, _whole, _reals), cache=True, error_model="numpy"
    )(_evaluate)
