"""Pumping a motion into its target's basin over many forcing periods, with an input too weak to steer it there.

A beam of motions grows one forcing period at a time, each under one of a few simple rules. It runs on the exact
model, since a chaotic stretch would magnify any difference from that.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtcontrol.control.landing import PROBLEM
from rtcontrol.control.requests import PredictedState
from rtcontrol.control.sampled import move
from rtcontrol.models.angles import apart, wrapped
from rtcontrol.models.flow import COARSE, NORMAL, advance, evaluate, rescaled
from rtcontrol.models.jit import Array, Record, compile_for, inner, kernel, new_record, scratch
from rtcontrol.models.model import MAX_STATES
from rtcontrol.orbits.table import Table, size

COAST, ENERGY, SINE, COSINE, TRACK = range(5)  # the rules. Each but the first has a sign; TRACK has an offset.
BEAM = 16
MAX_PERIODS = 60
COASTING = 40  # forcing periods, in which a motion must come near the target by itself
NEAR = 0.1  # of the target's size
MAX_ENTRIES = 12
SHARPNESS = 10.0  # a rule is at its bound beyond a speed of the target's size over this


class Member(NamedTuple):
    z: Array  # the state, the actuator, then the input
    activity: float  # the rms speed in its last period
    parent: "Member | None"
    inputs: Array  # since its parent
    rule: int  # its place among the rules, if it has always had the same one, or else -1


class Pump:
    def __init__(
        self, problem: Record, start: PredictedState, target: Table, offsets: list[int], travel: float, sign: float
    ) -> None:
        self._problem, self._start, self._target, self._offsets, self._travel = problem, start, target, offsets, travel
        self._coarse, self._size = rescaled(problem.flow, COARSE / NORMAL), size(target)
        self._turns = problem.h / problem.flow.period
        self._rows = max(round(1 / self._turns), 1)
        self._rules = [(COAST, 0.0, 0), *((ENERGY, s, 0) for s in (1.0, -1.0))]
        self._rules += [(kind, s, 0) for kind in (SINE, COSINE) for s in (sign, -sign)]
        self._rules += [(TRACK, 1.0, offset) for offset in offsets[:3]]
        self._activity = math.sqrt((target.states[:, 1::2] ** 2).sum(axis=1).mean())

    def _clock(self, periods: int) -> float:
        return float(self._start.cycle + self._start.phase + periods * self._rows * self._turns)

    def _grown(self, member: Member, periods: int, number: int) -> Member | None:
        (kind, sign, offset), z, inputs = self._rules[number], member.z.copy(), np.zeros(self._rows)
        turn, target = self._clock(periods) + offset, self._target
        activity = _apply(
            self._problem, kind, sign, turn, target.states, target.period, self._size, self._travel, z, inputs
        )
        pure = number if member.rule == number or member.parent is None else -1
        return Member(z, activity, member, inputs, pure) if activity < 30 * (self._activity + self._size) else None

    def _goals(self, periods: int) -> Array:
        cycle, phase = divmod(self._clock(periods), 1)
        return np.array([self._target.at(int(cycle) + offset, phase) for offset in self._offsets])

    def entries(self, samples: int) -> Iterator[tuple[Array, Array, int]]:
        """Inputs that end at 0 in the basin, each with the state there and the offset that the motion comes to."""
        problem, n, count = self._problem, self._problem.flow.n, 0
        beam = [Member(np.append(problem.start[: n + 1], 0.0), 0.0, None, np.zeros(0), -1)]
        for periods in range(min(MAX_PERIODS, samples // self._rows)):
            grown = [self._grown(member, periods, number) for member in beam for number in range(len(self._rules))]
            goals, turn = self._goals(periods + 1), self._clock(periods + 1)
            found = []
            for member in grown[:: len(self._rules)]:  # those that have coasted
                if member and member.z[-1] == 0:
                    wait, choice = _arrival(
                        self._coarse, member.z, turn, self._points(), NEAR * self._size, self._travel
                    )
                    offset = (choice - math.floor(turn)) % self._target.period
                    found += [(wait, offset, member)] if wait >= 0 and offset in self._offsets else []
            for _, offset, member in sorted(found, key=lambda entry: entry[0])[:2]:
                yield _history(member), np.pad(member.z[:-1], (0, len(problem.start) - n - 1)), offset
                if (count := count + 1) >= MAX_ENTRIES:
                    return
            if not (beam := self._best([member for member in grown if member], goals)):
                return

    def _points(self) -> Array:
        return np.ascontiguousarray(self._target.points)

    def _best(self, members: list[Member], goals: Array) -> list[Member]:
        """Those that keep to one rule, then by turns the nearest to the target and the nearest to its activity."""
        flow, kept = self._problem.flow, [member for member in members if member.rule > 0]
        nearest = sorted(members, key=lambda member: _miss(member.z, goals, flow.angles))
        alike = sorted(members, key=lambda member: abs(member.activity - self._activity))
        for member in (member for pair in zip(nearest, alike, strict=True) for member in pair):
            if len(kept) >= BEAM + len(self._rules):
                break
            others = np.array([other.z[: flow.n] for other in kept])
            if not kept or _miss(member.z, others, flow.angles) > 0.02 * self._size:
                kept.append(member)
        return kept


def compile_pumping() -> None:
    """Most switches do not need it, so a rehearsal would not compile it."""
    problem, vector, matrix = new_record(PROBLEM), np.zeros(1), np.zeros((1, 1))
    compile_for(_apply, problem, 0, 0.0, 0.0, matrix, 0, 0.0, 0.0, vector, vector)
    compile_for(_arrival, problem.flow, vector, 0.0, matrix, 0.0, 0.0)
    compile_for(_miss, vector, matrix, 0)


def _history(member: Member) -> Array:
    return np.append(_history(member.parent), member.inputs) if member.parent else member.inputs


@kernel
def _miss(z: Array, goals: Array, angles: int) -> float:
    least = math.inf
    for k in range(len(goals)):
        least = min(least, apart(z, goals[k], goals.shape[1], angles))
    return least


@inner
def _power(flow: Record, tau: float, z: Array, bound: float, desired: Array, tracking: bool) -> float:
    """Along the push of a positive input: the velocity, or how far the state is short of the desired one."""
    idle, pushed = scratch(MAX_STATES), scratch(MAX_STATES)
    evaluate(flow, tau, z, 0.0, -1, idle)
    evaluate(flow, tau, z, bound, -1, pushed)
    power = length = 0.0
    for i in range(flow.n):
        push = pushed[i] - idle[i]
        power += push * (wrapped(desired[i] - z[i], flow.angles, i) if tracking else z[i])
        length += push * push
    return power / math.sqrt(length) if length else 0.0


@kernel
def _apply(
    problem: Record, kind: int, sign: float, turn: float, target: Array, period: int, size: float, travel: float,
    z: Array, inputs: Array,
) -> float:  # fmt: skip
    """Move `z` on under one rule, which is asked once in each stride. Returns the rms speed, or infinity."""
    flow, h, total, wanted = problem.flow, problem.h, 0.0, 0.0
    u, change = z[flow.n + 1], problem.slew * problem.bound / problem.stride
    for k in range(len(inputs)):
        now = turn + k * h / flow.period
        tau = now % 1 * flow.period
        if k % problem.stride == 0 and kind != COAST:
            wanted = math.sin(2 * math.pi * now) if kind == SINE else math.cos(2 * math.pi * now)
            if kind in (ENERGY, TRACK):
                desired = target[int(now % period / period * len(target)) % len(target)]
                wanted = _power(flow, tau, z, problem.bound, desired, kind == TRACK) / size
            wanted = sign * problem.bound * min(max(SHARPNESS * wanted, -1.0), 1.0)
        u = inputs[k] = min(max(wanted, u - change), u + change)
        move(flow, problem.lag, tau, h, z, u)
        if not abs(z[0]) < travel:
            return math.inf
        for i in range(1, flow.n, 2):
            total += z[i] ** 2
    z[flow.n + 1] = u
    return math.sqrt(total / len(inputs))


@kernel
def _arrival(flow: Record, z: Array, turn: float, points: Array, near: float, travel: float) -> tuple[int, int]:
    """The periods until the free motion stays near the target, or -1, and the target's phase in the first."""
    y, tau, streak, last = z.copy(), turn % 1 * flow.period, 0, -1
    for k in range(1, COASTING + 1):
        advance(flow, tau, flow.period - tau, y, 0.0)
        tau, choice = 0.0, -1
        if not abs(y[0]) < travel:
            break
        for j in range(len(points)):
            if apart(y, points[j], flow.n, flow.angles) < near and (choice < 0 or (j - k) % len(points) == last):
                choice = (j - k) % len(points)
        streak, last = streak + 1 if choice >= 0 and choice == last else 0, choice
        if streak > len(points) + 2:
            return k, choice
    return -1, 0
