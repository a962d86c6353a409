"""A model with its parameter values, as a record that compiled code can integrate."""

import math
from collections.abc import Mapping

import numpy as np

from rtcontrol.models.angles import is_angle, wrap, wrapped
from rtcontrol.models.jit import Array, Record, call, copy_record, inner, kernel, new_record
from rtcontrol.models.model import MAX_PARAMETERS, MAX_STATES, Model

# Radians of the fastest motion per Runge-Kutta step. The error per radian is about the fourth power / 120.
COARSE, NORMAL, FINE = 0.2, 0.06, 0.015
EXCITER_EASE = 5.0
MAX_STEPS_PER_PERIOD = 1e6
NEAR_ONE = 16.0  # a model whose natural sizes are all within this factor of 1 is left in its own units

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
        (
            "units",
            "f8",
            (MAX_STATES,),
        ),  # a natural size for each state. All are 1 unless the model's are far from that.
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


@inner
def separation(flow: Record, a: Array, b: Array) -> float:
    """As `lengths`, for the difference of two states."""
    total = 0.0
    for i in range(flow.n):
        total += (wrapped(a[i] - b[i], flow.angles, i) / flow.units[i]) ** 2
    return float(math.sqrt(total) * flow.units[0])


def proportions(flow: Record) -> Array:
    """Of each state's natural size to the first's."""
    return np.asarray(flow.units[: flow.n] / flow.units[0])


def lengths(flow: Record, differences: Array) -> Array:
    """In the first state's unit, with each state weighed by its natural size. The last axis is the state."""
    return np.asarray(np.linalg.norm(differences / proportions(flow)[: differences.shape[-1]], axis=-1))


def distances(flow: Record, states: Array, y: Array) -> Array:
    return lengths(flow, wrap(states - y, flow.angles))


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
    behind, rate = np.empty(flow.n), flow.units[min(1, flow.n - 1)] / flow.units[0]
    for k in range(len(states)):
        evaluate(flow, 0.3 * k, states[k], 0.0, side, base)
        for j in range(flow.n):
            y, nudge = states[k].copy(), 1e-6 * flow.units[j]
            y[j] += nudge
            evaluate(flow, 0.3 * k, y, 0.0, side, moved)
            y[j] -= 2 * nudge
            evaluate(flow, 0.3 * k, y, 0.0, side, behind)
            for i in range(flow.n):
                unit = 1e-6 * flow.units[i]
                ahead, back = (moved[i] - base[i]) / unit, (base[i] - behind[i]) / unit
                jumps = abs(ahead) > 1e3 * (rate + abs(back))  # as friction does
                result[k, i, j] = 0.0 if jumps else ahead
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
        units=1.0,
    )
    values = {**model.constants, **values}
    flow.p[: len(model.all_parameters)] = [values[name] for name in model.all_parameters]
    if not model.drive:  # a rig with an exciter has a scale already
        flow.units[: flow.n] = _natural_sizes(flow)
    own = model.resonant
    _size_steps(flow, 0.1 * flow.units[None, : flow.n], own, NORMAL)
    _size_steps(flow, _from_rest(flow, 10)[::5], own, accuracy)
    return flow


def _natural_sizes(flow: Record) -> Array:
    """The first state's is where its force stops being linear or, failing that, how far the forcing moves it.

    The others' are in proportion to their part in that motion. Each is a power of 2, so that it rounds nothing.
    """
    swings = _first_swings(flow, np.zeros(flow.n))
    forced, bend = swings[0], _bend(flow, swings[0])
    first = (
        1.0 if flow.angles & 1 else bend if bend < 1e5 * forced or (not forced and bend < math.inf) else forced or 1.0
    )
    if not forced:
        swings = _first_swings(flow, 0.01 * first * np.eye(flow.n)[0])
    if not swings[0]:
        return np.ones(flow.n)
    sizes = np.where(is_angle(flow.angles, flow.n), 1.0, first * np.where(swings > 0, swings / swings[0], 1.0))
    is_usual = np.abs(np.log(sizes)).max() <= math.log(NEAR_ONE)
    return np.ones(flow.n) if is_usual else np.asarray(2.0 ** np.round(np.log2(sizes)))


def _first_swings(flow: Record, start: Array) -> Array:
    """Of each state over two forcing periods, with ever shorter steps until those agree. 0 if they never do."""
    before = np.full(flow.n, np.nan)
    for steps in 4.0 ** np.arange(3, 9):
        trial = copy_record(flow, free_step=flow.period / steps, contact_step=flow.period / steps)
        swings = np.abs(trace(trial, start, 2, 16)[0]).max(axis=0)
        if np.isfinite(swings).all() and np.allclose(swings, before, 0.2, 0):
            return np.asarray(swings)
        before = swings
    return np.zeros(flow.n)


@kernel
def _bend(flow: Record, least: float) -> float:
    """The least size of the first state, from `least` on, at which it meets a contact or its force bends."""
    y, rates, forces = np.zeros(flow.n), np.empty(flow.n), np.empty(3)
    stiffness, row = (2 * math.pi / flow.period) ** (1 + (flow.n > 1)), min(1, flow.n - 1)
    size = least if least else 1e-15
    for _ in range(200):
        for sign in (1.0, -1.0):
            contacts = 0
            for k in range(3):
                y[0] = sign * size * k / 2
                contacts += evaluate(flow, 0.0, y, 0.0, -1, rates) > 0
                forces[k] = rates[row]
            curvature, slope = abs(forces[2] - 2 * forces[1] + forces[0]), abs(forces[2] - forces[0])
            if contacts % 3 or not curvature <= 0.2 * (slope + stiffness * size):
                return size if size > 1e-15 else math.inf
        size *= 1.4
    return math.inf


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
    states = trace(flow, 0.01 * flow.units[: flow.n], periods, 16)[0]
    states = wrap(states, flow.angles)
    return np.asarray(states[np.abs(states / flow.units[: flow.n]).max(axis=1) < 1e3])


def _size_steps(flow: Record, states: Array, own: int, accuracy: float) -> None:
    """The exciter's states come after the first `own`. Its free motion dies at once, so it needs less accuracy."""
    for side, name in enumerate(("free_step", "contact_step")):
        jacobians = np.nan_to_num(_jacobians(flow, np.ascontiguousarray(states), side), posinf=0, neginf=0)
        fastest = max(np.abs(np.linalg.eigvals(jacobians[:, :own, :own])).max(), 2 * math.pi / flow.period)
        if own < flow.n:
            fastest = max(fastest, np.abs(np.linalg.eigvals(jacobians[:, own:, own:])).max() / EXCITER_EASE)
        # Two digits, so that the last bits of an eigenvalue cannot make two machines differ.
        flow[name] = float(f"{max(accuracy / fastest, flow.period / MAX_STEPS_PER_PERIOD):.1e}")
