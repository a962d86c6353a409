"""Planning a short input that lands on the target.

The set of states that the bounds can reach is grown one knot at a time, as a cloud of bang-bang inputs
thinned to one per grid cell. This needs no gradient, so it sees past the contact's kink and across
stretches where the input has no say. At each duration, the inputs that end nearest to a phase of the
target are handed to `land`, and the first to land is the plan.
"""

import math

import numpy as np

from rtcontrol.control.core import FILTERED, Core
from rtcontrol.control.guard.state import room
from rtcontrol.control.landing import PROBLEM, cross, land
from rtcontrol.control.pumping import Pump
from rtcontrol.control.requests import PredictedState
from rtcontrol.control.tracking import add_feedback
from rtcontrol.models.angles import apart, wrapped
from rtcontrol.models.flow import COARSE, NORMAL, clock, copy, is_odd, rescaled
from rtcontrol.models.jit import Array, Record, copy_record, inner, kernel, new_record
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.orbits.table import Table, look_up, size
from rtcontrol.rig.rig import Rig

KNOTS_PER_PERIOD = 30
MAX_PERIODS = 12  # the longest plan, in forcing periods
CLOUD = 1000  # inputs kept at each knot
TRIES = 3  # landings tried at each duration
EXCITER_PRECISION, REFIT_PRECISION = 0.1, 0.25  # of a landing, as shares of the tolerance
SPARE_PERIODS = 3  # that a plan goes on along the target, if the state is only estimated
LANDING_PERIODS = (2, 4, 8, 16, 32)  # that are tried after pumping
MAX_ROWS = 500_000  # of a plan
BEFORE_LANDING = 0.96  # of the room, within which a rough plan stays, since its landing will bend it
NEAR = 0.3  # a landing is tried from within this share of the target's size
# A target counts as no smaller than its distance over the first, or else noise would fill the bounds. The rig may then
# stray from the plan by the second times that distance.
FAR, SLACK = 4.0, 0.4


class Planner:
    """Plans from one start to one target."""

    def __init__(self, core: Core, rig: Rig, start: PredictedState, target: Table) -> None:
        """After its first period, a plan stays where the model is known."""
        authority, (low, high) = rig.keys.planned.authority, rig.known_range
        self._known = low, high
        distance = math.dist(start.state[: core.n], target.at(start.cycle, start.phase))
        is_small = FAR * size(target) < distance and not target.angles
        self._size, self.slack = (distance / FAR, SLACK) if is_small else (size(target), 0.0)
        self._room = room(rig, with_model=True) - abs(rig.offset) - abs(core.bias)
        self._travel = min(BEFORE_LANDING * self._room, max(-low, high))
        self._core, self._start, self._target, flow = core, start, target, core.flow
        self.spare = round(SPARE_PERIODS / core.turns) if core.estimation == FILTERED else 0  # rows
        # Weak inputs need long plans, so their knots are further apart.
        spacing = flow.period / KNOTS_PER_PERIOD * max(1.0, min(3.0, 0.3 / authority))
        stride, bound = max(1, round(spacing / core.h)), authority * core.max_input
        self._exact = new_record(
            PROBLEM,
            flow=flow,
            lag=core.lag,
            tau=start.phase * flow.period,
            h=core.h,
            stride=stride,
            pieces=stride,
            tail=math.ceil(2 * core.lag / (stride * core.h)),
            bound=bound,
            slew=min(authority * core.max_change * stride / bound, 2.5),
        )
        self._exact.start[: len(start.state)] = start.state
        self._rough = copy_record(self._exact, flow=rescaled(flow, COARSE / NORMAL), pieces=min(stride, 2))
        self._precision = min(1e-3 * core.rules.tolerance, 1e-6)
        if core.order > core.n:  # an actuator that bypasses the exciter has little say in its states
            self._precision = EXCITER_PRECISION * core.rules.tolerance

    def _goals(self, knots: int, offsets: list[int]) -> Array:
        target, start = augmented_table(self._core.flow, self._target), self._start
        turns = self._exact.stride * self._core.turns
        table = target.states, target.period, target.angles
        return goals_along(*table, start.cycle, start.phase, turns, knots, np.array(offsets, float))

    def _inputs(self, knots: Array) -> Array:
        exact = self._exact
        places = np.arange(1, (len(knots) - 1) * exact.stride + 1) / exact.stride
        return np.asarray(exact.bound * np.interp(places, np.arange(len(knots)), knots))

    def _with_feedback(self, inputs: Array) -> Array | None:
        whole, start = np.pad(inputs, (0, self.spare)), np.array(self._exact.start)
        plan = add_feedback(self._core, self._start.phase, start, whole, len(inputs), self._size)
        x, (low, high) = plan[:, 1], self._known
        is_known = ((low <= x) & (x <= high))[round(1 / self._core.turns) :].all()
        return plan if is_known and np.abs(x).max() < self._room else None

    def _mirror(self, goal: Array) -> float:
        """Of two switches that are each other's mirror image, the one with -1 is planned as the other."""
        state = np.concatenate([goal, self._start.state[: len(goal)]])
        return math.copysign(1, state[np.argmax(np.abs(state) > 1e-6)]) if is_odd(self._core.flow) else 1.0

    def search(self, offsets: list[int]) -> tuple[int, Array] | None:
        """The target's cycle offset and a short plan that leads there, or None."""
        goals, travel = self._goals(MAX_PERIODS * KNOTS_PER_PERIOD, offsets), self._travel
        sign = self._mirror(goals[0, 0])
        rough, exact = (copy_record(problem, start=sign * problem.start) for problem in (self._rough, self._exact))
        choice, knots = grow_cloud(rough, exact, sign * goals, self._core.n, self._size, travel, self._precision)
        plan = None if choice < 0 else self._with_feedback(self._inputs(sign * knots))
        return None if plan is None else (offsets[choice], plan)

    def pump(self, offsets: list[int], samples: int) -> tuple[int, Array] | None:
        """The same for a weak input: pump the motion into the target's basin, and land from there."""
        core, exact, start = self._core, self._exact, self._start
        target, per_knot = augmented_table(core.flow, self._target), exact.stride * core.turns
        precision = max(self._precision, EXCITER_PRECISION * core.rules.tolerance)
        pump = Pump(exact, start, target, offsets, self._travel, self._mirror(target.at(0, start.phase)))
        for inputs, state, offset in pump.entries(min(samples, MAX_ROWS)):
            then = {"start": state, "tau": exact.tau + len(inputs) * core.h}
            problems = copy_record(self._rough, **then), copy_record(exact, **then)
            for periods in LANDING_PERIODS:
                knots = np.zeros(round(periods / per_knot) + 1)
                if (rows := len(inputs) + (len(knots) - 1) * exact.stride) > min(samples, MAX_ROWS):
                    break
                cycles, phase = divmod(start.phase + rows * core.turns, 1)
                goal = target.at(start.cycle + int(cycles) + offset, phase)
                if land(problems[0], knots, goal, 10 * precision) and land(problems[1], knots, goal, precision):
                    if (plan := self._with_feedback(np.append(inputs, self._inputs(knots)))) is not None:
                        return offset, plan
                    break
        return None

    def refit(self, inputs: Array, offset: int) -> Array | None:
        """An earlier plan's inputs, bent so that they land from this start, or near enough for the feedback."""
        exact = self._exact
        if len(inputs) > MAX_PERIODS * KNOTS_PER_PERIOD * exact.stride:  # it pumps, and only its feedback can bend it
            return None
        knots = np.append(0.0, inputs[exact.stride - 1 :: exact.stride]) / exact.bound
        largest, steepest = np.abs(knots).max(initial=1e-9), np.abs(np.diff(knots)).max(initial=1e-9)
        knots *= min(1.0, 0.97 / largest, 0.97 * exact.slew / steepest)
        goal = self._goals(len(knots), [offset])[-1, 0]
        near_enough = max(self._precision, REFIT_PRECISION * self._core.rules.tolerance)
        if not land(self._rough, knots, goal, near_enough):
            return None
        refined = knots.copy()
        return self._with_feedback(self._inputs(refined if land(exact, refined, goal, near_enough) else knots))


@kernel
def goals_along(
    states: Array, period: int, angles: int, cycle: int, phase: float, turns: float, count: int, offsets: Array
) -> Array:
    """The target's state as [knot, offset, state]."""
    goals = np.empty((count, len(offsets), states.shape[1]))
    for k in range(count):
        then, fraction = clock(cycle, phase, k, turns)
        for j in range(len(offsets)):
            look_up(states, period, angles, then + int(offsets[j]), fraction, goals[k, j])
    return goals


@inner
def _cell(z: Array, n: int, angles: int, level: int, cell: float) -> int:
    key = level
    for i in range(n):
        key = (key * 1_000_003 + math.floor(wrapped(z[i], angles, i) / cell)) * 0x2545F491 % 0x7FFF_FFFF
    return key


@kernel
def grow_cloud(
    rough: Record, exact: Record, goals: Array, own: int, extent: float, travel: float, precision: float
) -> tuple[int, Array]:
    """The cloud is thinned by the oscillator's `own` states. An exciter's mostly follow from the latest inputs."""
    n, angles, most = rough.flow.n, rough.flow.angles, 3 * CLOUD
    steps = math.ceil(1 / rough.slew)  # levels of input on each side of 0, each within reach of the next
    levels, parents = np.zeros((len(goals), most), np.int32), np.zeros((len(goals), most), np.int32)
    old, new, end = np.zeros((most + 1, n + 1)), np.zeros((most + 1, n + 1)), np.zeros(n + 1)
    taken, nearest = np.zeros(32 * CLOUD + 3, np.int32), np.zeros(goals.shape[1], np.int64)
    misses = np.zeros(goals.shape[1])
    copy(rough.start, old[0], n + 1)
    count, cell, escape = 1, 1e-3 * extent, 20 * extent + apart(rough.start, goals[0, 0], n, angles)

    for k in range(1, len(goals) - rough.tail):
        kept = 0
        for j in range(len(misses)):
            misses[j] = NEAR * extent
        for choice in (1, -1, 0):  # the extremes first, so that they keep the cloud's edge
            for parent in range(count):
                before = levels[k - 1, parent]
                level = choice if rough.slew >= 2 else before + choice
                if abs(level) > steps:
                    continue
                z = new[kept]
                copy(old[parent], z, n + 1)
                cross(rough, k - 1, z, 0.98 * before / steps, 0.98 * level / steps)
                if abs(z[0]) > travel or not apart(z, goals[k, 0], n, angles) < escape:
                    continue
                if level == 0 and k > n:
                    copy(z, end, n + 1)
                    for rest in range(rough.tail):
                        cross(rough, k + rest, end, 0.0, 0.0)
                    for j in range(len(misses)):
                        miss = apart(end, goals[k + rough.tail, j], n, angles)
                        if miss < misses[j]:
                            misses[j], nearest[j] = miss, parent
                slot = _cell(z, own, angles, level, cell) % len(taken)
                if taken[slot] != k and kept < most:
                    taken[slot], levels[k, kept], parents[k, kept] = k, level, parent
                    kept += 1
        old, new, count = new, old, kept
        cell *= min(max(kept / CLOUD, 0.7), 3.0) ** (1.2 / own)

        for _ in range(TRIES):
            j = int(np.argmin(misses))
            if misses[j] >= NEAR * extent:
                break
            misses[j] = np.inf
            knots, member = np.zeros(k + 1 + rough.tail), nearest[j]
            for back in range(k - 1, 0, -1):
                knots[back] = 0.98 * levels[back, member] / steps
                member = parents[back, member]
            goal = goals[k + rough.tail, j]
            if land(rough, knots, goal, max(1e-4 * extent, precision)) and land(exact, knots, goal, precision):
                return int(j), knots
    return -1, np.zeros(0)
