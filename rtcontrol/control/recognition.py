"""Telling which attractor a plant is on, from its displacements at a few phases of each forcing period.

A model is never exact, so nearness to a table cannot decide alone. Motion is on an attractor if it is very near it, or
fairly near and repeats with that attractor's own period.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rtcontrol.control.core import SECTIONS, Core
from rtcontrol.models.angles import on_circles
from rtcontrol.models.jit import Array, inner, tick_kernel
from rtcontrol.models.model import MAX_STATES
from rtcontrol.orbits.table import Table, is_copy

LEAST_PERIODS = 4  # a motion is recognised after one more than this, or than its own period
# Distances are rms over a forcing period. These are shares of the orbit's size.
VERY_NEAR, FAIRLY_NEAR, REPEATS = 0.1, 0.3, 0.012
NOISE_REPEATS, NOISE_NEAR = 3.0, 8.0  # the least of two of those, in units of the sensor's rms noise
CLOUD_PERIODS = 12  # after which an aperiodic attractor is named
DISTINCT = 3.0  # a shorter period must fit this many times worse


class Orbit(NamedTuple):
    """A table at the sections, with the distances that decide."""

    shape: Array  # [forcing period, value]
    very_near: float
    fairly_near: float
    repeats: float


def _positions(states: Array, angles: int) -> Array:
    """Every other state, with angles as points on a circle."""
    return on_circles(states[..., ::2], sum((angles >> 2 * k & 1) << k for k in range(states.shape[-1])))


def _shape(table: Table) -> Array:
    rows = len(table.states) * np.arange(table.period * SECTIONS) / (table.period * SECTIONS)
    positions = _positions(table.states, table.angles).T
    columns = [np.interp(rows, np.arange(len(column)), column, period=len(column)) for column in positions]
    return np.ascontiguousarray(np.transpose(columns)).reshape(table.period, -1)


def describe_orbits(tables: list[Table], noise: float, floor: float = 0.0) -> list[Orbit]:
    """Very near stays within half the way to any other orbit, so that no two overlap. `floor` includes hum."""
    shapes, orbits = [_shape(table) for table in tables], []
    for table, shape in zip(tables, shapes, strict=True):
        size = max(math.sqrt(_positions(table.states, table.angles).var(axis=0).mean()), 1e-3)
        others = [other for t, other in zip(tables, shapes, strict=True) if not is_copy(table, t) and t is not table]
        apart = min((np.sqrt(((shape[:, None] - o) ** 2).mean(axis=2)).min() for o in others), default=math.inf)
        very_near = min(max(min(VERY_NEAR * size, 0.4 * apart), NOISE_NEAR * noise), 0.5 * apart)
        repeats = max(REPEATS * size, NOISE_REPEATS * noise, min(2 * floor, very_near))
        orbits.append(Orbit(shape, very_near, FAIRLY_NEAR * size, repeats))
    return orbits


@inner
def _apart(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += (a[i] - b[i]) ** 2
    return math.sqrt(total / len(a)) if total == total else math.inf


@tick_kernel
def furthest(history: Array, last: int, count: int, shape: Array, offset: int) -> float:
    most = 0.0
    for cycle in range(last - count + 1, last + 1):
        most = max(most, _apart(history[cycle % len(history)], shape[(cycle + offset) % len(shape)]))
    return most


@tick_kernel
def best_offset(history: Array, last: int, count: int, shape: Array) -> int:
    best, least = 0, math.inf
    for offset in range(len(shape)):
        total = 0.0
        for cycle in range(last - count + 1, last + 1):
            total += _apart(history[cycle % len(history)], shape[(cycle + offset) % len(shape)]) ** 2
        if total < least:
            best, least = offset, total
    return best


@tick_kernel
def _nearest(shape: Array, row: Array) -> float:
    least = math.inf
    for k in range(len(shape)):
        least = min(least, _apart(shape[k], row))
    return least


@tick_kernel
def repeat_error(history: Array, last: int, count: int, period: int) -> float:
    total = 0.0
    for cycle in range(last - count + 1, last + 1):
        total += _apart(history[cycle % len(history)], history[(cycle - period) % len(history)]) ** 2
    return math.sqrt(total / count)


class Recogniser:
    """It counts only whole forcing periods of free motion: at full forcing and with no input."""

    def __init__(self, tables: list[Table], core: Core, aperiodic: Mapping[str, Array] | None = None) -> None:
        """`aperiodic` has a stretch of each such attractor's motion, as [forcing period, section, state]."""
        self._tables, self._angles, self._states = tables, int(core.angles), np.zeros((SECTIONS, core.n))
        width = _positions(self._states, self._angles).size
        self._history = np.zeros((64 + 6 * max((t.period for t in tables), default=0), width))
        self._clouds: dict[str, tuple[Array, float]] = {}  # the shape, and the distance that is near it
        for name, states in (aperiodic or {}).items():
            shape = _positions(states, self._angles).reshape(-1, width)
            self._clouds[name] = shape, VERY_NEAR * math.sqrt(shape.var(axis=0).mean())
        self._on_cloud = dict.fromkeys(self._clouds, 0)  # forcing periods in a row, or nearly so
        self.orbits = describe_orbits(tables, 0.0)
        self.cycle = -1  # the newest whole one
        self.free = 0  # how many have been free, up to that one
        self.offsets: dict[int, int] = {}  # table: cycle offset, for each table that the motion is on
        self.likely: tuple[int, int] | None = None  # the table and offset that it is on, or seems to be nearing

    def update(self, core: Core) -> None:
        """Call at the first sample of each forcing period."""
        cycle, follows = int(core.cycle) - 1, core.cycle - 2 == self.cycle
        sections = core.sections.reshape(2, SECTIONS, MAX_STATES)[cycle % 2]
        self._states[:, ::2] = sections[:, : (core.n + 1) // 2]
        newest = self._history[cycle % len(self._history)]
        newest[:] = _positions(self._states, self._angles).ravel()
        self.cycle, self.free = cycle, 0 if core.disturbed >= cycle else self.free * follows + 1
        for name, (shape, near) in self._clouds.items():
            count = self._on_cloud[name] + (1 if _nearest(shape, newest) < near else -3)
            self._on_cloud[name] = min(max(count, 0), self.free, 2 * CLOUD_PERIODS)
        found = [match for number in range(len(self.orbits)) if (match := self._match(number))]
        self.likely = min(found)[1:3] if found else None
        least = {len(self.orbits[number].shape): distance for distance, number, *_ in sorted(found, reverse=True)}
        self.offsets = {
            number: offset
            for distance, number, offset, sure in sorted(found)
            if sure and distance <= max(self.orbits[number].very_near, least[len(self.orbits[number].shape)])
        }

    def _match(self, number: int) -> tuple[float, int, int, bool] | None:
        """The distance, the table, the offset, and whether the motion is surely on it."""
        orbit = self.orbits[number]
        period = len(orbit.shape)
        needed = max(period, LEAST_PERIODS) + 1
        if (count := min(self.free, needed)) < 2:
            return None
        offset = best_offset(self._history, self.cycle, count, orbit.shape)
        if (distance := self.distance(orbit.shape, offset, count)) > orbit.fairly_near:
            return None
        sure = count == needed and (distance <= orbit.very_near or self.repeats(number, needed - period))
        return distance, number, offset, sure

    def distance(self, shape: Array, offset: int, count: int = 1) -> float:
        """The furthest that any of the last `count` forcing periods was from this shape."""
        return furthest(self._history, self.cycle, count, shape, offset)

    def repeat_error(self, period: int, count: int, ago: int = 0) -> float:
        """How far `count` forcing periods, up to `ago` before the newest, were from those `period` earlier."""
        return repeat_error(self._history, self.cycle - ago, count, period)

    def has_period(self, period: int, count: int) -> bool:
        """Whether no shorter period fits nearly as well."""
        error = self.repeat_error(period, count)
        return all(self.repeat_error(p, count) > DISTINCT * error for p in range(1, period) if period % p == 0)

    def repeats(self, number: int, count: int) -> bool:
        orbit = self.orbits[number]
        return self.repeat_error(len(orbit.shape), count) <= orbit.repeats and self.has_period(len(orbit.shape), count)

    def latest(self, period: int, offset: int) -> Array:
        """The last `period` forcing periods, as a shape."""
        cycles = sorted(range(self.cycle - period + 1, self.cycle + 1), key=lambda cycle: (cycle + offset) % period)
        return self._history.take(cycles, axis=0, mode="wrap")

    @property
    def name(self) -> str | None:
        names = [self._tables[number].name for number in self.offsets]
        for name in (name for name, count in self._on_cloud.items() if count >= CLOUD_PERIODS):
            if self.repeat_error(1, 1) + self.repeat_error(1, 1, 1) > 0.1 * self._clouds[name][1]:
                names.append(name)
        return next(iter(names), None)
