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
from rtcontrol.models.angles import wrap
from rtcontrol.models.flow import FINE, copy, evaluate, make_flow, proportions, separation, suited_to
from rtcontrol.models.jit import Array, Record, kernel
from rtcontrol.orbits.aperiodic import Clouds, stays
from rtcontrol.orbits.attractors import with_further_starts
from rtcontrol.orbits.augmented import augmented_state, augmented_table
from rtcontrol.orbits.motions import Attractors
from rtcontrol.orbits.search import cloud_of
from rtcontrol.orbits.shooting import ESCAPED, next_period
from rtcontrol.orbits.table import natural_size
from rtcontrol.rig.rig import Rig

UNSETTLED, UNBOUNDED, BLOCKED, UNSURE = -1, -2, -3, -4  # BLOCKED is beyond a rigid wall
ACCURACY = 0.15
MAX_SIZE = 4000
MOST_QUICKER = 300  # than the model's usual motion, in a corner of the map. The time for a map grows as much.
KICK_PHASES = 8  # in each forcing period
RING = 32  # trials around each point
AGREEING = 2  # nodes on each side that must agree
CHUNK = 2000  # starts
STAY = 30  # forcing periods in an aperiodic attractor's cells, after which a start is on it
SCOUTS, FOLLOWED = 20, 12  # starts along each side of a first look, and how many unsettled ones are followed further

Labels = NDArray[np.int16]
Box = tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Basins:
    x: Array
    v: Array
    labels: Labels  # [v, x]: a place among the periodic and then the aperiodic attractors, or one of those above
    attractors: Attractors  # with any that the map has added
    kicks: list[float]  # the change of v that each periodic one survives at any moment; infinite if none was too large

    def share(self, label: int) -> float:
        return float((self.labels == label).sum() / max((self.labels != BLOCKED).sum(), 1))


@kernel
def _classify(
    flow: Record, starts: Array, tau: float, traps: Array, known: Labels, grid: Array, periods: int,
    cells: Array, visited: NDArray[np.bool_], first_cloud: int,
) -> Labels:  # fmt: skip
    """A trap is a state, a radius and a label. `grid` is the origin and the spacing of `known`."""
    n, y, labels = flow.n, np.empty(flow.n), np.full(len(starts), UNSETTLED, np.int16)
    streaks, rates = np.zeros(len(cells)), np.empty(n)
    for k in range(len(starts)):
        copy(starts[k], y, n)
        streaks[:] = 0
        if flow.rigid and evaluate(flow, tau, y, 0.0, -1, rates) > 1e-9 * flow.units[0]:
            labels[k] = BLOCKED
            continue
        for period in range(periods):
            label = UNSURE if next_period(flow, y, tau if period == 0 else 0.0) else UNBOUNDED
            cloud = stays(y, cells, visited, streaks, STAY) if label == UNSURE else -1
            if cloud >= 0:
                label = first_cloud + cloud
            for trap in traps:
                if separation(flow, y, trap) < trap[n]:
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
    def __init__(self, rig: Rig, attractors: Attractors, box: Box) -> None:
        self._flow = make_flow(rig.model, rig.parameters, accuracy=ACCURACY)
        self._periods = rig.keys.search.settle_periods
        self._tables, self.n = [augmented_table(self._flow, a.table) for a in attractors], len(rig.model.states)
        self.rest = augmented_state(self._flow, np.zeros(self.n))  # a start with the oscillator at rest
        corners = np.tile(self.rest, (4, 1))
        corners[:, :2] = list(itertools.product(*box))
        usual, self._flow = self._flow, suited_to(self._flow, corners, self.n, 3 * ACCURACY)
        if (quicker := usual.free_step / self._flow.free_step) > MOST_QUICKER:
            problem = f"At the corners of that range the model moves {quicker:.0f} times as fast as it usually does"
            raise InputError(f"{problem}, and the limit is {MOST_QUICKER}. Narrow --x-range and --v-range.")
        self._clouds, fine = (
            Clouds(proportions(self._flow)[: self.n]),
            make_flow(rig.model, rig.parameters, accuracy=FINE),
        )
        for cloud in attractors.aperiodic:
            self._clouds.add(cloud_of(fine, cloud.start))
        self._sizes = [natural_size(self._flow, table) for table in self._tables]
        rows = [[*point, 2e-3 * self._sizes[k], k] for k, table in enumerate(self._tables) for point in table.points]
        whole = len(self.rest)
        self._traps = np.array(rows).reshape(-1, whole + 2)
        self.known, self.grid = np.zeros((0, 0), np.int16), np.ones(4)
        directions = np.random.default_rng(0).normal(size=(RING * (self.n - 1), self.n))
        if self.n == 2:
            directions = np.exp(2j * np.pi * np.arange(RING) / RING).view(float).reshape(-1, 2)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions = np.pad(directions, ((0, 0), (0, whole - self.n))) * proportions(self._flow)
        for trap in self._traps:
            radius, widest = 2 * trap[whole], 500 * rows[0][whole]
            while radius < widest and np.isin(self(trap[:whole] + radius * directions), (trap[-1], BLOCKED)).all():
                trap[whole], radius = max(trap[whole], 0.7 * radius), 1.3 * radius

    def __call__(self, starts: Array, tau: float = 0.0) -> Labels:
        clouds = self._clouds.cells, self._clouds.visited, len(self._tables)
        return _classify(self._flow, starts, tau, self._traps, self.known, self.grid, self._periods, *clouds)

    def starts(self, x: Array, v: Array) -> Array:
        starts = np.tile(self.rest, (len(x), 1))
        starts[:, 0], starts[:, 1] = x, v
        return starts

    def kick(self, label: int) -> float:
        table = self._tables[label]
        states = [np.array([table.at(c, k / KICK_PHASES) for c in range(table.period)]) for k in range(KICK_PHASES)]

        def survives(change: float) -> bool:
            kick, times = change * np.eye(len(self.rest))[1], np.arange(KICK_PHASES) / KICK_PHASES * self._flow.period
            ends = (self(states[k] + sign * kick, times[k]) for k in range(KICK_PHASES) for sign in (-1, 1))
            return all((labels == label).all() for labels in ends)

        safe, scale = 0.0, self._sizes[label] * proportions(self._flow)[1]
        for change in scale * 1.2 ** np.arange(-30, 10):
            if not survives(change):
                return float(max(itertools.takewhile(survives, np.linspace(safe, change, 9)[1:-1]), default=safe))
            safe = change
        return math.inf


def default_box(attractors: Attractors) -> Box:
    angles = attractors.rig.model.angles
    motions = [*(wrap(a.table.states, angles) for a in attractors), *(a.points for a in attractors.aperiodic)]
    units = make_flow(attractors.rig.model, attractors.rig.parameters).units[:2]
    reach = np.max([np.abs(states[:, :2]).max(axis=0) for states in motions] or [2 * units], axis=0)
    reach = np.where(reach > 1e-9 * units, 1.3 * reach, 0.1 * units)
    x, v = (np.pi if angles >> k & 1 else float(f"{r:.2g}") for k, r in enumerate(reach))
    return (-x, x), (-v, v)


def map_basins(rig: Rig, attractors: Attractors, box: Box, cells: int, progress: Callable[[float], None]) -> Basins:
    """Starts are at forcing phase 0, with any further states at 0. An attractor that the list lacks is added."""
    furthest = ESCAPED * make_flow(rig.model, rig.parameters).units
    if not 2 <= cells <= MAX_SIZE or not all(
        -most < low < high < most for (low, high), most in zip(box, furthest, strict=False)
    ):
        raise InputError(f"--size must be 2 to {MAX_SIZE}, and each range must give its lower end first.")
    side, followed = min(cells, SCOUTS), list[Array]()
    while True:
        judge = _Judge(rig, attractors, box)
        x, v = (np.linspace(*ends, side) for ends in box)
        labels = _map(judge, x, v, progress if side == cells else lambda done: None)
        i, j = np.nonzero(labels == UNSETTLED)
        some = np.random.default_rng(0).permutation(len(i))[:FOLLOWED]
        further = [*followed, *judge.starts(x[j[some]], v[i[some]])]
        more = with_further_starts(rig, np.array(further)) if len(some) else attractors
        if len(more.motions) > len(attractors.motions):
            attractors, followed = more, further
        elif side < cells:
            side = cells
        else:
            judge.known = np.zeros((0, 0), np.int16)
            return Basins(x, v, labels, attractors, [judge.kick(label) for label in range(len(attractors))])


def _map(judge: _Judge, x: Array, v: Array, progress: Callable[[float], None]) -> Labels:
    cells = len(x)
    labels = np.full((cells, cells), UNSURE, np.int16)
    strides = [stride for stride in (8, 4, 2) if judge.n == 2 and cells // stride >= 50]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        for stride in (*strides, 1):
            nodes = labels[::stride, ::stride]
            i, j = np.nonzero(nodes == UNSURE)
            starts = judge.starts(x[j * stride], v[i * stride])
            done, firsts = cells**2 * (stride < max(strides, default=1)) // (2 * stride) ** 2, range(0, len(i), CHUNK)
            for first, found in zip(firsts, pool.map(judge, (starts[k : k + CHUNK] for k in firsts)), strict=True):
                nodes[i[first : first + CHUNK], j[first : first + CHUNK]] = found
                progress(min((done + first) / cells**2, 1.0))
            if stride > 1:
                spacing = stride * np.array([x[1] - x[0], v[1] - v[0]])
                judge.known = _agreed(nodes)
                judge.grid = np.array([*([x[0], v[0]] + (AGREEING - 1) * spacing), *spacing])
    return labels


def _agreed(nodes: Labels) -> Labels:
    """For each square between nodes, their label if all those around it agree."""
    around = np.lib.stride_tricks.sliding_window_view(nodes, (2 * AGREEING, 2 * AGREEING))
    least = around.min(axis=(2, 3))
    return np.where((least == around.max(axis=(2, 3))) & (least != BLOCKED), least, UNSURE).astype(np.int16)
