"""Following a plan with time-varying LQR feedback.

A plan has one row per sample: the input, then the reference for (state, actuator, previous input), then
the gains on the deviation from that reference. The feedback acts on the change of input, so that it
weighs both bounds.
"""

import math

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.control.sampled import move
from rtcontrol.models.angles import wrapped
from rtcontrol.models.flow import clock, copy
from rtcontrol.models.jit import Array, inner, kernel

# Deviations that cost alike: of the state as a share of the orbit's size, of the input as one of its bounds.
ON_THE_WAY, ON_ARRIVAL, ON_TARGET, OF_BOUNDS = 0.06, 0.008, 0.02, 0.4
EXCITER_WEIGHT = 0.5  # of its states on arrival: what is left in them passes to the oscillator
_NUDGE = 2.0**-22


def plan_width(n: int) -> int:
    return 1 + 2 * (n + 2)


@inner
def off_plan(row: Array, core: Core) -> float:
    """An impact that comes a little early or late makes the velocities differ widely, so then they do not count."""
    total = 0.0
    for i in range(0, core.n, 2 if core.flow.rigid else 1):
        total += wrapped(row[1 + i] - core.now.z[i], core.angles, i) ** 2
    return math.sqrt(total)


@inner
def follow(row: Array, z: Array, u: float, n: int, angles: int) -> float:
    """The planned input, corrected for how far the state and the previous input `u` are from the plan's."""
    planned, reference, gains = row[0], row[1:], row[n + 3 :]
    input_error = u - reference[n + 1]
    input_gain = gains[n + 1]
    wanted = planned + (1 - input_gain) * input_error
    for i in range(n + 1):
        wanted -= gains[i] * wrapped(z[i] - reference[i], angles, i)
    return float(wanted)


def add_feedback(core: Core, phase: float, start: Array, inputs: Array, landing: int, size: float) -> Array:
    """The plan that applies `inputs` from the state `start`, and is on its target from the row `landing` on."""
    plan, jacobians = linearise_along(core, phase, start[None], inputs)
    add_gains(core, plan, jacobians, landing, size)
    return np.asarray(plan)


@kernel
def linearise_along(core: Core, phase: float, states: Array, inputs: Array) -> tuple[Array, Array]:
    """A plan with no gains, and each sample's Jacobian. Past the last of `states`, the model gives the next."""
    n, h = core.flow.n, core.h
    d = n + 2
    plan, a = np.zeros((len(inputs), 1 + 2 * d)), np.zeros((len(inputs), d, d))
    z, nudged = np.zeros(d), np.zeros(d)
    for k in range(len(inputs)):
        tau = clock(0, phase, k, core.turns)[1] * core.flow.period
        if k < len(states):
            copy(states[k], z, n + 1)
        plan[k, 0] = inputs[k]
        copy(z, plan[k, 1:], d)
        move(core.flow, core.lag, tau, h, z, inputs[k])
        z[n + 1] = inputs[k]
        for j in range(d):
            copy(plan[k, 1:], nudged, d)
            nudged[n + 1] = inputs[k]
            nudged[j] += _NUDGE
            move(core.flow, core.lag, tau, h, nudged, nudged[n + 1])
            for i in range(d):
                a[k, i, j] = (nudged[i] - z[i]) / _NUDGE
    return plan, a


@kernel
def add_gains(core: Core, plan: Array, a: Array, landing: int, size: float) -> None:
    """The Riccati recursion. A change of input acts as the previous input does: B is A's last column."""
    n, h = core.flow.n, core.h
    d = n + 2
    cost, product = np.zeros((d, d)), np.zeros((d, d))
    per_change = h / (OF_BOUNDS * core.max_change) ** 2
    for k in range(len(plan) - 1, -1, -1):
        if k + 1 == len(plan) or k + 1 == landing:
            for i in range(n + 1):
                weight = 1.0 if i < core.n else EXCITER_WEIGHT if i < n else core.lag
                cost[i, i] += (weight / (ON_ARRIVAL * size)) ** 2
            cost[n + 1, n + 1] += 1 / (0.05 * core.max_input) ** 2
        for i in range(core.n):
            cost[i, i] += h / ((ON_THE_WAY if k < landing else ON_TARGET) * size) ** 2
        cost[n + 1, n + 1] += h / (OF_BOUNDS * core.max_input) ** 2
        _multiply(cost, a[k], product)
        _multiply(a[k], product, cost)
        gains, pivot = plan[k, 1 + d :], per_change + cost[n + 1, n + 1]
        for j in range(d):
            gains[j] = cost[n + 1, j] / pivot
        for i in range(d):
            for j in range(i + 1):
                cost[i, j] = cost[j, i] = cost[i, j] - gains[i] * gains[j] * pivot


@inner
def _multiply(left: Array, right: Array, out: Array) -> None:
    """out = leftᵀ right."""
    for i in range(len(out)):
        for j in range(len(out)):
            total = 0.0
            for k in range(len(out)):
                total += left[k, i] * right[k, j]
            out[i, j] = total
