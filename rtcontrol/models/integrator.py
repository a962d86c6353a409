"""Classical Runge-Kutta with located contact events, compiled afresh for each model.

This module is not imported. `model.py` executes one copy of it per model, with `MODEL` already set, so
the model's equations are inlined and its dimension is a constant.

Each side of the switching surface is integrated as a smooth system of its own, and a step that would
cross the surface is cut at the crossing. That keeps fourth order through contacts.
`contact` has a bit for each surface.

With a `reset`, a crossing is a rigid impact. Impacts that come ever faster end with the mass stuck to the surface.
"""

import inspect
from typing import Any

import numba
import numpy as np
from numba import carray, types

from rtcontrol.models.driven import make_slope
from rtcontrol.models.jit import Array, Record, cached_c_function, scratch
from rtcontrol.models.learned import LAYOUT, make_equations

MODEL = globals()["MODEL"]
N, OWN = MODEL.size, len(MODEL.states)
CHANNEL_COUNT = len(MODEL.channels)
PARAMETERS = LAYOUT if MODEL.learned else np.dtype([(name, "f8") for name in MODEL.all_parameters])
INPUTS = np.dtype([(name, "f8") for name in MODEL.channels])
MAX_EVENTS = 8  # in a row, without a whole step between them: beyond that the motion is sliding
SURFACES, RIGID = 2 if MODEL.learned else max(MODEL.surfaces, 1), MODEL.reset is not None
LOCATED = SURFACES if MODEL.switching or MODEL.learned else 0
MAX_IMPACTS, SHORTEST_FLIGHT = 64, 1e-3  # in a row, and as a share of a step: beyond either the mass sticks
IMPACT_TIME = 1e-12  # that an impact counts as contact

_compile: Any = numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_depths = _compile(MODEL.switching or (lambda tau, y, u, p: -1.0))
if MODEL.learned:
    _learned_slope, _depths = map(_compile, make_equations(_compile, MODEL.drive.modes))
elif N > OWN:
    _own_depths = _depths
    _depths = _compile(lambda tau, y, u, p: _own_depths(tau, y[:OWN], u, p))
if MODEL.surfaces or MODEL.learned:
    _switching = _compile(lambda k, tau, y, u, p: _depths(tau, y, u, p)[k])
else:
    _switching = _compile(lambda k, tau, y, u, p: _depths(tau, y, u, p))
_reset = _compile(MODEL.reset or (lambda tau, y, u, p: y))
_given = _compile(MODEL.rhs)


def _with_each_contact(tau: float, y: Array, u: Record, p: Record, contact: int) -> Any:
    each = scratch(SURFACES)
    for k in range(SURFACES):
        each[k] = contact >> k & 1
    return _given(tau, y, u, p, each)


if len(inspect.signature(MODEL.rhs).parameters) == 4:
    _rhs = _compile(lambda tau, y, u, p, contact: _given(tau, y, u, p))
elif MODEL.surfaces:
    _rhs = _compile(_with_each_contact)
else:
    _rhs = _compile(lambda tau, y, u, p, contact: _given(tau, y, u, p, contact > 0))


def _contacts(tau: float, y: Array, u: Record, p: Record) -> int:
    contact = 0
    for k in range(SURFACES):
        contact |= (_switching(k, tau, y, u, p) > 0) << k
    return contact


def _slope(tau: float, y: Array, u: Record, p: Record, contact: int, out: Array) -> None:
    slope = _rhs(tau, y, u, p, contact)
    for i in range(N):
        out[i] = slope[i]


def _step(tau: float, h: float, y: Array, u: Record, p: Record, contact: int, end: Array, cubic: Array) -> None:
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


def _between(k: int, s: float, tau: float, h: float, y: Array, u: Record, p: Record, cubic: Array) -> Any:
    """The switching function at the fraction `s` of a step."""
    z = scratch(N)
    for i in range(N):
        z[i] = y[i] + s * (cubic[i] + s * (cubic[N + i] + s * cubic[2 * N + i]))
    return _switching(k, tau + s * h, z, u, p)


def _crossing(k: int, tau: float, h: float, y: Array, u: Record, p: Record, contact: int, cubic: Array) -> float:
    """The fraction of the step at which the motion changes side of surface `k`, or -1."""
    sign = -1.0 if contact >> k & 1 else 1.0  # so that positive means the other side
    first = sign * _switching(k, tau, y, u, p)
    last = sign * between(k, 1.0, tau, h, y, u, p, cubic)
    # A graze can go in and out within one step, so look at the top of the parabola through three points.
    middle = sign * between(k, 0.5, tau, h, y, u, p, cubic)
    low, high = 0.0, 1.0
    if not last > 0:
        bend, rise = 2 * (first - 2 * middle + last), 4 * middle - 3 * first - last
        if not 0 < rise < -2 * bend:
            return -1.0
        high = -rise / (2 * bend)
        last = sign * between(k, high, tau, h, y, u, p, cubic)
        if not last > 0:
            return -1.0
    while first >= 0:  # the step starts on the surface: find a point that is truly on this side
        low = 0.5 * (low or high)
        if low < 1e-6:
            return 0.0
        first = sign * between(k, low, tau, h, y, u, p, cubic)
    s, kept = high, 0
    for _ in range(60):  # regula falsi, Illinois variant
        previous, s = s, (low * last - high * first) / (last - first)
        if abs(s - previous) < 1e-12:
            break
        value = sign * between(k, s, tau, h, y, u, p, cubic)
        if value > 0:
            high, last, first, kept = s, value, first * (0.5 if kept > 0 else 1.0), 1
        else:
            low, first, last, kept = s, value, last * (0.5 if kept < 0 else 1.0), -1
    return s


def _closing_speed(k: int, tau: float, y: Array, u: Record, p: Record) -> float:
    """How fast the switching function rises."""
    rates, ahead, behind = scratch(N), scratch(N), scratch(N)
    slope(tau, y, u, p, 0, rates)
    for i in range(N):
        ahead[i], behind[i] = y[i] + 1e-5 * rates[i], y[i] - 1e-5 * rates[i]
    return float(_switching(k, tau + 1e-5, ahead, u, p) - _switching(k, tau - 1e-5, behind, u, p)) / 2e-5


def _hit(k: int, tau: float, y: Array, u: Record, p: Record, sticking: bool) -> None:
    """Put `y` back on surface `k` and, if it is closing, reset it: wholly, or just until it stops closing."""
    normal, other, length = scratch(N), scratch(N), 1e-300
    depth = _switching(k, tau, y, u, p)
    for i in range(N):
        other[i] = y[i]
    for i in range(N):
        other[i] = y[i] + 1e-6
        normal[i] = (_switching(k, tau, other, u, p) - depth) / 1e-6
        other[i] = y[i]
        length += normal[i] ** 2
    for i in range(N):
        y[i] = other[i] = y[i] - depth * normal[i] / length
    before = closing_speed(k, tau, y, u, p)
    if before > 0:
        after = _reset(tau, y[:OWN], u, p)
        for i in range(OWN):
            other[i] = after[i]
        share = before / max(before - closing_speed(k, tau, other, u, p), before) if sticking else 1.0
        for i in range(OWN):
            y[i] += share * (other[i] - y[i])


if MODEL.learned:
    slope = _learned_slope
else:
    slope = _compile(make_slope(_rhs, MODEL.drive, MODEL.forcing, _compile) if MODEL.drive else _slope)
step, between, crossing, contacts = map(_compile, (_step, _between, _crossing, _contacts))
closing_speed = numba.njit(error_model="numpy")(_closing_speed)
hit = numba.njit(error_model="numpy")(_hit) if RIGID else _compile(lambda k, tau, y, u, p, sticking: None)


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
    contact, left, contact_time, events = contacts(tau, y, u, p), span, 0.0, 0
    while left > 0:
        for k in range(SURFACES * RIGID):
            if contact >> k & 1:  # an estimate may lie beyond the surface
                hit(k, tau, y, u, p, False)
                contact ^= 1 << k
        h = min(left, touching if contact else free)
        step(tau, h, y, u, p, contact, end, cubic)
        s, surface = -1.0, 0
        for k in range(LOCATED * (RIGID | (events < MAX_EVENTS))):
            own = crossing(k, tau, h, y, u, p, contact, cubic)
            if own >= 0 and not 0 <= s <= own:
                s, surface = own, k
        is_chatter = events >= MAX_IMPACTS or (events > 0 and s * h < SHORTEST_FLIGHT * free)
        sticking = RIGID & (s >= 0) & is_chatter
        if s >= 0 and not sticking:
            h *= s
            step(tau, h, y, u, p, contact, end, cubic)
        for i in range(N):
            y[i] = end[i]
        tau, left = tau + h, left - h
        contact_time += h if contact or sticking else 0.0
        if s < 0:
            contact, events = contacts(tau, y, u, p), 0
        elif RIGID:
            hit(surface, tau, y, u, p, sticking)
            contact_time, events = contact_time + IMPACT_TIME, 1 if sticking else events + 1
        else:
            contact, events = contact ^ 1 << surface, events + 1
    for i in range(N):
        state[i] = y[i]
    return contact_time


def _evaluate(tau: float, state: Any, channel: int, value: float, numbers: Any, side: int, out: Any) -> Any:
    """Write F(tau, Y, u) on the given side (negative: the true one). Returns the greatest switching function."""
    y, inputs = carray(state, N), scratch(CHANNEL_COUNT)
    for i in range(CHANNEL_COUNT):
        inputs[i] = value if i == channel else 0.0
    u, p = inputs.view(INPUTS)[0], carray(numbers, 1, PARAMETERS)[0]
    depth, nearest = _switching(0, tau, y, u, p), 0
    for k in range(1, SURFACES):
        own = _switching(k, tau, y, u, p)
        if own > depth:
            depth, nearest = own, k
    contact = (contacts(tau, y, u, p) | (side > 0) << nearest) * (side != 0) * (1 - RIGID)
    slope(tau, y, u, p, contact, carray(out, N))
    return depth


CUBIC = 3 * N
_real, _whole, _reals = types.float64, types.int64, types.CPointer(types.float64)
advance = cached_c_function(_advance, __name__, _real, _real, _reals, _whole, _real, types.voidptr, _real, _real)
evaluate = cached_c_function(_evaluate, __name__, _real, _reals, _whole, _real, types.voidptr, _whole, _reals)
