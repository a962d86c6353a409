"""Choosing a forcing frequency and amplitude at which chosen attractors coexist, as far as can be from losing one.

Random starts on a coarse grid find orbits. Each is then carried from cell to cell by Newton's method, so that a
window far narrower than that grid is still mapped once it is touched.
"""

import collections
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from rtcontrol.errors import InputError
from rtcontrol.models.flow import distances, extent, lengths, make_flow, rescaled, trace
from rtcontrol.models.jit import Array, Record, copy_record
from rtcontrol.models.model import Model
from rtcontrol.orbits.shooting import nearby_orbit, settle

# The grid, as factors on the present values, and the strides in it that are tried.
OMEGA_STEP, AMPLITUDE_STEP = 0.005, 0.0025
OMEGAS, AMPLITUDES = 1 + OMEGA_STEP * np.arange(-16, 17), 1 + AMPLITUDE_STEP * np.arange(-80, 101)
STRIDES, SEED_STRIDE = ((4, 8), (1, 1)), (4, 4)
AMPLE = 0.04  # a margin that needs no finer grid
STARTS, MAX_SEEDS, LONGEST = 8, 40, 8

Cell = tuple[int, int]
Limit = Callable[[float], float]  # the greatest amplitude at each omega


class Seed(NamedTuple):
    """An orbit that is already known."""

    omega: float
    amplitude: float
    period: int
    point: Array


@dataclass(frozen=True, eq=False)
class Window:
    periods: tuple[int, ...]  # of the attractors that coexist
    omegas: Array
    amplitudes: Array
    margins: Array  # [omega, amplitude]: the share by which the forcing can change before one is lost, or 0

    @property
    def coexist(self) -> NDArray[np.bool_]:
        return self.margins > 0

    def proposal(self, avoid: Sequence[tuple[float, float]] = ()) -> tuple[float, float] | None:
        """The omega and amplitude with the widest margin, nearest the middle, and away from those to `avoid`."""
        omegas, amplitudes = np.meshgrid(self.omegas, self.amplitudes, indexing="ij")
        worth = self.margins * (1 - np.abs(omegas / np.median(self.omegas) - 1))
        for omega, amplitude in avoid:
            worth *= np.minimum(np.hypot((omegas / omega - 1) / 0.015, (amplitudes / amplitude - 1) / 0.005), 1)
        best = np.unravel_index(worth.argmax(), worth.shape)
        return (float(omegas[best]), float(amplitudes[best])) if worth[best] > 0 else None

    def spans(self, omega: float, amplitude: float) -> tuple[tuple[float, float], tuple[float, float]]:
        """How far the amplitude can go at this omega, and omega at this amplitude."""
        i, j = int(np.abs(self.omegas - omega).argmin()), int(np.abs(self.amplitudes - amplitude).argmin())
        return _around(self.coexist[i], j, self.amplitudes), _around(self.coexist[:, j], i, self.omegas)


class _Map:
    def __init__(self, model: Model, values: Mapping[str, float], travel: float, most: Limit) -> None:
        self._flow = make_flow(model, values, accuracy=0.1)
        self._travel, self._random = travel, np.random.default_rng(0)
        self._places = [model.parameters.index(name) for name in ("omega", str(model.forcing))]
        self._box = 1.5 * extent(self._flow) * (np.arange(self._flow.n) < len(model.states))
        self._close = 4e-3 * float(lengths(self._flow, self._box))
        self.omegas, self.amplitudes = values["omega"] * OMEGAS, values[str(model.forcing)] * AMPLITUDES
        limits, grid = [most(omega) for omega in self.omegas], np.ndindex(len(OMEGAS), len(AMPLITUDES))
        self.cells = {(i, j) for i, j in grid if abs(self.amplitudes[j]) <= limits[i]}
        self.seeds = {cell: self._settled(cell) for cell in sorted(_lattice(self.cells, SEED_STRIDE))}

    def add(self, seed: Seed) -> None:
        """In the nearest cell, and in those around it, since its window may be narrower than a cell."""
        i, j = int(np.abs(self.omegas - seed.omega).argmin()), int(np.abs(self.amplitudes - seed.amplitude).argmin())
        if 0 < i < len(OMEGAS) - 1 and 0 < j < len(AMPLITUDES) - 1:
            for cell in itertools.product((i - 1, i, i + 1), (j - 2, j, j + 2)):
                self.seeds.setdefault(cell, []).append((seed.period, seed.point[None]))

    def _flow_at(self, cell: Cell) -> Record:
        flow = copy_record(self._flow, period=2 * np.pi / self.omegas[cell[0]])
        flow.p[self._places] = self.omegas[cell[0]], self.amplitudes[cell[1]]
        return flow

    def _settled(self, cell: Cell) -> list[tuple[int, Array]]:
        """The period and the points of each different motion that random starts come to."""
        flow, found = rescaled(self._flow_at(cell), 3.0), list[tuple[int, Array]]()
        for y in self._box * self._random.uniform(-1, 1, (STARTS, len(self._box))):
            period = settle(flow, y, 150, LONGEST, self._close)
            if period > 0 and not self._among(y, [points for _, points in found], 8):
                found.append((period, trace(flow, y, period, 1)[0]))
        return found

    def _among(self, y: Array, orbits: Sequence[Array], closeness: float) -> bool:
        return any(distances(self._flow, points, y).min() < closeness * self._close for points in orbits)

    def _orbit(self, cell: Cell, guess: Array, period: int) -> Array | None:
        """The points of a stable orbit with just that period, inside the travel."""
        flow = self._flow_at(cell)
        y, multiplier = nearby_orbit(flow, guess, period)
        if not multiplier < 1:
            return None
        states = trace(flow, y, period, 24)[0]
        points = states[::24]
        repeats_sooner = period > 1 and self._among(y, [points[1:]], 0.01)
        return None if repeats_sooner or np.abs(states[:, 0]).max() > self._travel else points

    def _spread(self, period: int, allowed: set[Cell], stride: Cell, reseed: bool) -> dict[Cell, list[Array]]:
        """Every orbit of that period in each allowed cell, each being the guess for its neighbours."""
        seeds = {cell: found for cell, found in self.seeds.items() if cell in allowed}
        if reseed:
            seeds |= {cell: self._settled(cell) for cell in sorted(allowed)[:: len(allowed) // MAX_SEEDS + 1]}
        orbits: dict[Cell, list[Array]] = collections.defaultdict(list)
        failed: dict[Cell, list[Array]] = collections.defaultdict(list)
        queue = [(cell, points[0]) for cell, found in seeds.items() for p, points in found if p in (period, 2 * period)]
        while queue:
            cell, guess = queue.pop()
            if cell not in allowed or self._among(guess, orbits[cell], 6) or self._among(guess, failed[cell], 0.5):
                continue
            points = self._orbit(cell, guess, period)
            if points is None or self._among(points[0], orbits[cell], 0.01):
                failed[cell].append(guess[None])
                continue
            orbits[cell].append(points)
            for di, dj in ((stride[0], 0), (-stride[0], 0), (0, stride[1]), (0, -stride[1])):
                queue.append(((cell[0] + di, cell[1] + dj), points[0]))
        return orbits

    def window(self, periods: Sequence[int]) -> Window:
        for stride in STRIDES:
            allowed = _lattice(self.cells, stride)
            wanted = sorted(collections.Counter(periods).items(), reverse=True)  # long periods have the narrow windows
            for rank, (period, count) in enumerate(wanted):
                orbits = self._spread(period, allowed, stride, reseed=rank > 0)
                allowed = {cell for cell, found in orbits.items() if len(found) >= count}
            coexist = np.zeros((len(OMEGAS), len(AMPLITUDES)), bool)
            for cell in allowed:
                coexist[cell] = True
            coexist, steps = coexist[:: stride[0], :: stride[1]], (OMEGA_STEP * stride[0], AMPLITUDE_STEP * stride[1])
            margins = np.asarray(distance_transform_edt(np.pad(coexist, 1), steps))[1:-1, 1:-1]
            if margins.max() >= AMPLE:
                break
        return Window(tuple(sorted(periods)), self.omegas[:: stride[0]], self.amplitudes[:: stride[1]], margins)

    def pairs(self) -> Iterator[tuple[int, ...]]:
        """The periods of the motions that were most often seen side by side."""
        periods = (sorted(period for period, _ in found) for found in self.seeds.values())
        seen = collections.Counter(pair for some in periods for pair in set(itertools.combinations(some, 2)))
        return (pair for pair, _ in seen.most_common() if pair[1] != 2 * pair[0])  # those are mostly one slow transient


def find_window(
    model: Model,
    values: Mapping[str, float],
    periods: Sequence[int],
    travel: float,
    most: Limit,
    seeds: Sequence[Seed] = (),
) -> Window | None:
    """Near `values`, and within `travel`. With no `periods`, for whichever two attractors coexist best."""
    grid = _Map(model, values, travel, most)
    for seed in seeds:
        grid.add(seed)
    windows = [grid.window(choice) for choice in ([periods] if periods else itertools.islice(grid.pairs(), 3))]
    return max((window for window in windows if window.coexist.any()), key=lambda w: w.margins.max(), default=None)


def _lattice(cells: set[Cell], stride: Cell) -> set[Cell]:
    return {(i, j) for i, j in cells if i % stride[0] == j % stride[1] == 0}


def _around(inside: NDArray[np.bool_], place: int, values: Array) -> tuple[float, float]:
    outside = np.flatnonzero(~np.pad(inside, 1)) - 1
    return float(values[outside[outside < place].max() + 1]), float(values[outside[outside > place].min() - 1])


def periods_of(names: Sequence[str]) -> list[int]:
    """A name such as period-1-large needs two attractors of that period, and period-1-3 three."""
    counts: dict[int, int] = {}
    for name in names:
        if not (parts := re.fullmatch(r"period-([1-9]\d{0,2})(?:-(large|small|[1-9]))?", name)):
            raise InputError(f"--want {name}: name an attractor by its period, as period-5 or period-1-large.")
        needed = max(int(parts[2]), 2) if (parts[2] or "").isdigit() else 2 if parts[2] else 1
        counts[int(parts[1])] = max(counts.get(int(parts[1]), 0), needed)
    return [period for period, count in counts.items() for _ in range(count)]
