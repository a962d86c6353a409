"""A model with its parameter values, as a record that compiled code can integrate."""

import math
from collections.abc import Mapping

import numpy as np

from rtcontrol.models.angles import wrap
from rtcontrol.models.jit import Array, Record, call, copy_record, inner, kernel, new_record
from rtcontrol.models.model import MAX_PARAMETERS, Model

# Radians of the fastest motion per Runge-Kutta step. The error per radian is about the fourth power / 120.
COARSE, NORMAL, FINE = 0.2, 0.06, 0.015
EXCITER_EASE = 5.0
MAX_STEPS_PER_PERIOD = 1e6

FLOW = np.dtype(
    [
        ("advance", "i8"),  # addresses of the model's compiled functions
        ("evaluate", "i8"),
        ("n", "i8"),
        ("angles", "i8"),  # a bit for each state that wraps. The integrator leaves them unwrapped.
        ("rigid", "i8"),  # whether its contacts are impacts
        ("channel", "i8"),
        ("period", "f8"),  # of the forcing
        ("free_step", "f8"),
        ("contact_step", "f8"),
        ("p", "f8", (MAX_PARAMETERS,)),
    ]
)


@inner
def advance(flow: Record, tau: float, span: float, y: Array, u: float) -> float:
    """Move `y` on by `span` with `u` held. Returns the time spent in contact."""
    return call(flow.advance, (tau, span, y, flow.channel, u, flow.p, flow.free_step, flow.contact_step))


@inner
def evaluate(flow: Record, tau: float, y: Array, u: float, side: int, out: Array) -> float:
    """F(tau, y, u) into `out`: in contact if `side` is 1, free if 0, as `y` really is if -1.

    Returns the switching function, which is positive in contact.
    """
    return call(flow.evaluate, (tau, y, flow.channel, u, flow.p, side, out))


@inner
def clock(cycle: int, phase: float, steps: int, turns_per_step: float) -> tuple[int, float]:
    """The forcing's cycle and phase some steps on. One product, so no error accumulates."""
    turns = phase + steps * turns_per_step
    whole = math.floor(turns)
    return cycle + whole, turns - whole


@inner
def copy(source: Array, target: Array, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@kernel
def trace(flow: Record, start: Array, periods: int, per_period: int) -> tuple[Array, Array, float]:
    """Free motion from forcing phase 0: the states, the switching function, and the time in contact."""
    count, span = periods * per_period, flow.period / per_period
    states, depths = np.empty((count, flow.n)), np.empty(count)
    y, slope, contact_time = start.copy(), np.empty(flow.n), 0.0
    for k in range(count):
        tau = k % per_period * span
        copy(y, states[k], flow.n)
        depths[k] = evaluate(flow, tau, y, 0.0, -1, slope)
        touched = advance(flow, tau, span, y, 0.0)
        contact_time += touched
        if flow.rigid:  # an impact has no depth, so it is given one
            depths[k] = 1.0 if touched else min(depths[k], 0.0)
    return states, depths, contact_time


@kernel
def _jacobians(flow: Record, states: Array, side: int) -> Array:
    result, base, moved = np.empty((len(states), flow.n, flow.n)), np.empty(flow.n), np.empty(flow.n)
    behind = np.empty(flow.n)
    for k in range(len(states)):
        evaluate(flow, 0.3 * k, states[k], 0.0, side, base)
        for j in range(flow.n):
            y = states[k].copy()
            y[j] += 1e-6
            evaluate(flow, 0.3 * k, y, 0.0, side, moved)
            y[j] -= 2e-6
            evaluate(flow, 0.3 * k, y, 0.0, side, behind)
            for i in range(flow.n):
                slope = (moved[i] - base[i]) / 1e-6
                jumps = abs(slope) > 1e3 * (1 + abs(base[i] - behind[i]) / 1e-6)  # as friction does
                result[k, i, j] = 0.0 if jumps else slope
    return result


def make_flow(model: Model, values: Mapping[str, float], channel: str = "", accuracy: float = NORMAL) -> Record:
    """Steps are sized, on each side of the contact, by the fastest motion met when starting near rest."""
    flow = new_record(
        FLOW,
        advance=model.compiled.advance.address,
        evaluate=model.compiled.evaluate.address,
        n=model.size,
        angles=model.angles,
        rigid=model.reset is not None,
        channel=list(model.channels).index(channel) if channel else -1,
        period=2 * math.pi / values["omega"],
    )
    values = {**model.constants, **values}
    flow.p[: len(model.all_parameters)] = [values[name] for name in model.all_parameters]
    own = len(model.states)
    _size_steps(flow, np.full((1, flow.n), 0.1), own, NORMAL)
    _size_steps(flow, _from_rest(flow, 10)[::5], own, accuracy)
    return flow


def fastest_motion(flow: Record, states: Array) -> float:
    """The greatest angular frequency or rate of decay at these states, each on its own side of any contact."""
    jacobians = np.nan_to_num(_jacobians(flow, np.ascontiguousarray(states), -1), posinf=0, neginf=0)
    return float(np.abs(np.linalg.eigvals(jacobians)).max())


@kernel
def is_odd(flow: Record) -> bool:
    """Whether the mirror image of any motion, under the opposite input, is a motion too."""
    y, one, other = np.empty(flow.n), np.empty(flow.n), np.empty(flow.n)
    for k in range(1, 6):
        for sign, rates in ((1.0, one), (-1.0, other)):
            for i in range(flow.n):
                y[i] = sign * k * k * 0.2 * math.cos(k + i)
            evaluate(flow, 0.7 * k, y, sign * 0.1, -1, rates)
        for i in range(flow.n):
            if not abs(one[i] + other[i]) <= 1e-12 * abs(one[i]):
                return False
    return not flow.rigid


def suited_to(flow: Record, states: Array, own: int, accuracy: float) -> Record:
    """A copy whose steps are also short enough for these states, which may be far from rest."""
    other = copy_record(flow)
    _size_steps(other, states, own, accuracy)
    return copy_record(flow, **{name: min(flow[name], other[name]) for name in ("free_step", "contact_step")})


def rescaled(flow: Record, factor: float) -> Record:
    """A copy whose steps are `factor` times as long."""
    return copy_record(flow, free_step=flow.free_step * factor, contact_step=flow.contact_step * factor)


def extent(flow: Record) -> Array:
    """How far each state swings when the motion starts near rest: the natural size of a search."""
    return np.asarray(np.abs(_from_rest(flow, 40)).max(axis=0))


def _from_rest(flow: Record, periods: int) -> Array:
    states = trace(flow, np.full(flow.n, 0.01), periods, 16)[0]
    states = wrap(states, flow.angles)
    return np.asarray(states[np.abs(states).max(axis=1) < 1e3])


def _size_steps(flow: Record, states: Array, own: int, accuracy: float) -> None:
    """The exciter's states come after the first `own`. Its free motion dies at once, so it needs less accuracy."""
    for side, name in enumerate(("free_step", "contact_step")):
        jacobians = np.nan_to_num(_jacobians(flow, np.ascontiguousarray(states), side), posinf=0, neginf=0)
        fastest = max(np.abs(np.linalg.eigvals(jacobians[:, :own, :own])).max(), 2 * math.pi / flow.period)
        if own < flow.n:
            fastest = max(fastest, np.abs(np.linalg.eigvals(jacobians[:, own:, own:])).max() / EXCITER_EASE)
        # Two digits, so that the last bits of an eigenvalue cannot make two machines differ.
        flow[name] = float(f"{max(accuracy / fastest, flow.period / MAX_STEPS_PER_PERIOD):.1e}")
