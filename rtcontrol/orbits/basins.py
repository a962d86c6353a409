"""Basins of attraction on a grid, and the kick that each attractor survives.

A start is decided when it enters a ball about an attractor's point that trials have shown to be safe.
For two states there is a second shortcut: a coarser grid is done first, and a start that lands where
all the nodes around agree takes their answer.
"""

import concurrent.futures
import itertools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtcontrol.errors import InputError
from rtcontrol.models.flow import advance, copy, distance, make_flow
from rtcontrol.models.jit import Array, Record, kernel
from rtcontrol.orbits.attractors import Attractors
from rtcontrol.orbits.shooting import ESCAPED
from rtcontrol.orbits.table import size
from rtcontrol.orbits.whole import whole_state, whole_table
from rtcontrol.rig.rig import Rig

APERIODIC, UNBOUNDED, UNSURE = -1, -2, -3
ACCURACY = 0.15
MAX_SIZE = 4000
KICK_PHASES = 8  # in each forcing period
RING = 32  # trials around each point
AGREEING = 2  # nodes on each side that must agree
CHUNK = 2000  # starts

Labels = NDArray[np.int16]
Box = tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Basins:
    x: Array
    v: Array
    labels: Labels  # [v, x]: the attractor's place in the list, APERIODIC or UNBOUNDED
    kicks: list[float]  # the change of v that each attractor survives at any moment; infinite if none was too large

    def share(self, label: int) -> float:
        return float((self.labels == label).mean())


@kernel
def _classify(
    flow: Record, starts: Array, tau: float, traps: Array, known: Labels, grid: Array, periods: int
) -> Labels:
    """A trap is a state, a radius and a label. `grid` is the origin and the spacing of `known`."""
    n, y, labels = flow.n, np.empty(flow.n), np.full(len(starts), APERIODIC, np.int16)
    for k in range(len(starts)):
        copy(starts[k], y, n)
        for period in range(periods):
            begin = tau if period == 0 else 0.0
            advance(flow, begin, flow.period - begin, y, 0.0)
            label = UNSURE if abs(y[0]) < ESCAPED else UNBOUNDED
            for trap in traps:
                if distance(y, trap, n) < trap[n]:
                    label = int(trap[n + 1])
            if label == UNSURE:
                i, j = (y[1] - grid[1]) / grid[3], (y[0] - grid[0]) / grid[2]
                if 0 <= i < known.shape[0] and 0 <= j < known.shape[1]:
                    label = known[int(i), int(j)]
            if label != UNSURE:
                labels[k] = label
                break
    return labels


class _Judge:
    def __init__(self, rig: Rig, attractors: Attractors) -> None:
        self._flow, self._periods = (
            make_flow(rig.model, rig.parameters, accuracy=ACCURACY),
            rig.keys.search.settle_periods,
        )
        self._tables, self.n = [whole_table(self._flow, a.table) for a in attractors], len(rig.model.states)
        self.rest = whole_state(self._flow, np.zeros(self.n))  # a start with the oscillator at rest
        rows = [[*point, 2e-3 * (size(t) or 1), label] for label, t in enumerate(self._tables) for point in t.points]
        whole = len(self.rest)
        self._traps = np.array(rows).reshape(-1, whole + 2)
        self.known, self.grid = np.zeros((0, 0), np.int16), np.ones(4)
        directions = np.random.default_rng(0).normal(size=(RING * (self.n - 1), self.n))
        if self.n == 2:
            directions = np.exp(2j * np.pi * np.arange(RING) / RING).view(float).reshape(-1, 2)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions = np.pad(directions, ((0, 0), (0, whole - self.n)))
        for trap in self._traps:
            radius = 2 * trap[whole]
            while radius < 500 * rows[0][whole] and (self(trap[:whole] + radius * directions) == trap[-1]).all():
                trap[whole], radius = max(trap[whole], 0.7 * radius), 1.3 * radius

    def __call__(self, starts: Array, tau: float = 0.0) -> Labels:
        return _classify(self._flow, starts, tau, self._traps, self.known, self.grid, self._periods)

    def kick(self, label: int) -> float:
        table = self._tables[label]
        states = [np.array([table.at(c, k / KICK_PHASES) for c in range(table.period)]) for k in range(KICK_PHASES)]

        def survives(change: float) -> bool:
            return all(
                (
                    self(points + sign * change * np.eye(len(self.rest))[1], k / KICK_PHASES * self._flow.period)
                    == label
                ).all()
                for k, points in enumerate(states)
                for sign in (-1, 1)
            )

        safe, scale = 0.0, size(table) or 1.0
        for change in scale * 1.2 ** np.arange(-30, 10):
            if not survives(change):
                return float(max(itertools.takewhile(survives, np.linspace(safe, change, 9)[1:-1]), default=safe))
            safe = change
        return math.inf


def default_box(attractors: Attractors) -> Box:
    reach = np.max([np.abs(a.table.states[:, :2]).max(axis=0) for a in attractors] or [[2.0, 2.0]], axis=0)
    x, v = (float(f"{max(1.3 * value, 0.1):.2g}") for value in reach)
    return (-x, x), (-v, v)


def map_basins(rig: Rig, attractors: Attractors, box: Box, cells: int, progress: Callable[[float], None]) -> Basins:
    """Starts are at forcing phase 0, with any state after the first two at 0."""
    if len(rig.model.states) < 2:
        raise rig.error("model", "has one state, and a basin picture needs two")
    if not 2 <= cells <= MAX_SIZE or not all(-ESCAPED < low < high < ESCAPED for low, high in box):
        raise InputError(f"--size must be 2 to {MAX_SIZE}, and each range must give its lower end first.")
    judge = _Judge(rig, attractors)
    kicks = [judge.kick(label) for label in range(len(attractors))]
    x, v = (np.linspace(*ends, cells) for ends in box)
    labels = np.full((cells, cells), UNSURE, np.int16)
    strides = [stride for stride in (8, 4, 2) if judge.n == 2 and cells // stride >= 50]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        for stride in (*strides, 1):
            nodes = labels[::stride, ::stride]
            i, j = np.nonzero(nodes == UNSURE)
            starts = np.tile(judge.rest, (len(i), 1))
            starts[:, 0], starts[:, 1] = x[j * stride], v[i * stride]
            done, firsts = cells**2 * (stride < max(strides, default=1)) // (2 * stride) ** 2, range(0, len(i), CHUNK)
            for first, found in zip(firsts, pool.map(judge, (starts[k : k + CHUNK] for k in firsts)), strict=True):
                nodes[i[first : first + CHUNK], j[first : first + CHUNK]] = found
                progress(min((done + first) / cells**2, 1.0))
            if stride > 1:
                spacing = stride * np.array([x[1] - x[0], v[1] - v[0]])
                judge.known = _agreed(nodes)
                judge.grid = np.array([*([x[0], v[0]] + (AGREEING - 1) * spacing), *spacing])
    return Basins(x, v, labels, kicks)


def _agreed(nodes: Labels) -> Labels:
    """For each square between nodes, their label if all those around it agree."""
    around = np.lib.stride_tricks.sliding_window_view(nodes, (2 * AGREEING, 2 * AGREEING))
    least = around.min(axis=(2, 3))
    return np.where(least == around.max(axis=(2, 3)), least, UNSURE).astype(np.int16)
