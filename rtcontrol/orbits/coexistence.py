"""A map of where motions that repeat with the forcing coexist, over a whole band and all amplitudes.

Free oscillations give the frequencies at which the model resonates, and first guesses at its large motions. Newton's
method carries each orbit from cell to cell. Subharmonics have windows far narrower than this grid: see `window.py`.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtcontrol.models.flow import make_flow, trace
from rtcontrol.models.jit import Array, Record, copy_record
from rtcontrol.orbits.shooting import nearby_orbit, shoot
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MAINS_HZ

OMEGA_STEP, LEAST_OMEGA_STEP, AMPLITUDE_STEP = 0.035, 0.002, 0.3  # of the grid, in logarithms
AMPLE = 0.03, 0.45  # changes of omega and of the amplitude that no drift or error of the model should reach
NARROW, FINE_AMPLITUDE_STEP = 0.4, 0.05  # a margin that calls for a finer grid
LEVELS = 14  # free oscillations
POINTS = 32  # of an orbit
CLEAR = 0.08  # of the range: a motion of this size stands well out of a sensor's noise
SMOOTH = 0.25  # of the largest one's size, within which a motion changes from one cell to the next
DISTINCT = 0.5  # of the larger one's size, by which two motions should differ

Cell = tuple[int, int]


class Orbit(NamedTuple):
    start: Array
    x: Array  # at evenly spaced phases

    @property
    def size(self) -> float:
        return float(np.ptp(self.x))


@dataclass(frozen=True, eq=False)
class Coexistence:
    omegas: Array
    amplitudes: Array
    orbits: dict[Cell, list[Orbit]]  # the stable ones that stay within the range, the largest first
    margins: Array  # [omega, amplitude]: how far the forcing can move before a motion is lost, where 1 is ample
    worth: Array  # of each cell, for switching

    @property
    def counts(self) -> Array:
        return np.array([len(self.orbits.get(cell, ())) for cell in np.ndindex(self.margins.shape)], float).reshape(
            self.margins.shape
        )

    def cell_at(self, omega: float, amplitude: float) -> Cell:
        return int(np.abs(self.omegas - omega).argmin()), int(np.abs(self.amplitudes - amplitude).argmin())

    def proposal(self, avoid: Sequence[Cell] = ()) -> Cell | None:
        """The best cell, away from those to `avoid`."""
        worth = self.worth.copy()
        for cell in avoid:
            worth *= np.minimum(_distances(self.omegas, self.amplitudes, cell) / 1.5, 1)
        i, j = np.unravel_index(worth.argmax(), worth.shape)
        return (int(i), int(j)) if worth[i, j] > 0 else None

    def spans(self, cell: Cell) -> tuple[list[float], list[float]]:
        """The omegas and the amplitudes, through that cell, between which all of its motions go on."""

        def furthest(step: Cell) -> Cell:
            last, motions = cell, self.orbits[cell]
            while motions := _continued(motions, self.orbits.get(following := (last[0] + step[0], last[1] + step[1]))):
                last = following
            return last

        omegas = [float(self.omegas[furthest((way, 0))[0]]) for way in (-1, 1)]
        return omegas, [float(self.amplitudes[furthest((0, way))[1]]) for way in (-1, 1)]


def _continued(motions: list[Orbit], beside: list[Orbit] | None) -> list[Orbit]:
    """The same motions in a neighbouring cell, or none if one of them is lost there."""
    if not beside:
        return []
    changes = np.array([[abs(a.size - b.size) + abs(a.x.mean() - b.x.mean()) for b in beside] for a in motions])
    nearest = changes.argmin(axis=1).tolist()
    is_continued = len(set(nearest)) == len(motions) and changes.min(axis=1).max() < SMOOTH * motions[0].size
    return [beside[k] for k in nearest] if is_continued else []


def _distances(omegas: Array, amplitudes: Array, cell: Cell) -> Array:
    """Of every cell from this one."""
    across = np.log(omegas / omegas[cell[0]]) / AMPLE[0], np.log(amplitudes / amplitudes[cell[1]]) / AMPLE[1]
    return np.asarray(np.hypot(across[0][:, None], across[1]))


class _Mapper:
    def __init__(self, rig: Rig, ends: tuple[float, float]) -> None:
        self._flow, self._ends = make_flow(rig.model, rig.parameters, accuracy=0.15), ends
        self._places = [rig.model.parameters.index(name) for name in ("omega", str(rig.model.forcing))]
        self._span = ends[1] - ends[0]

    def flow_at(self, omega: float, amplitude: float) -> Record:
        flow = copy_record(self._flow, period=2 * math.pi / omega)
        flow.p[self._places] = omega, amplitude
        return flow

    def free_cycles(self, wells: Sequence[float], slowest: float) -> list[tuple[float, Array]]:
        """The omega and four states of the first swing from each of several displacements."""
        low, high = self._ends
        places = [*np.linspace(wells[-1], high, LEVELS + 1)[1:], *np.linspace(wells[0], low, LEVELS // 2 + 1)[1:]]
        flow, cycles = self.flow_at(slowest / 2, 0.0), []
        for place in places:
            states = trace(flow, place * np.eye(flow.n)[0], 1, 800)[0]
            speeds = states[:, 1] * np.sign(states[1, 1])
            if len(turns := np.flatnonzero((speeds[1:-1] < 0) & (speeds[2:] >= 0))):
                k = turns[0] + 1
                rows = k + speeds[k] / (speeds[k] - speeds[k + 1])
                cycles.append((slowest / 2 * 800 / rows, states[np.arange(4) * k // 4]))
        return cycles

    def orbit(self, flow: Record, guess: Array, known: list[Orbit], has_wells: bool) -> Orbit | None:
        """A new one that is stable, and within the range. Across two wells, Newton's method must often be damped."""
        y, multiplier = nearby_orbit(flow, guess, 1)
        if has_wells and multiplier == math.inf and (nearer := shoot(flow, guess, 1)) is not None:
            y, multiplier = nearby_orbit(flow, nearer, 1)
        if not multiplier < 1 or self.is_among(y, known, 0.005):
            return None
        x = trace(flow, y, 1, POINTS)[0][:, 0]
        return Orbit(y, x) if self._ends[0] < x.min() and x.max() < self._ends[1] else None

    def fill(
        self,
        omegas: Array,
        levels: Array,
        wells: Sequence[float],
        cycles: list[tuple[float, Array]],
        progress: Progress,
    ) -> dict[Cell, list[Orbit]]:
        columns = range(len(levels))
        queue = [((i, 0), well * np.eye(self._flow.n)[0]) for i in range(len(omegas)) for well in wells]
        for omega, states in cycles:
            i = int(np.abs(np.log(omegas / omega)).argmin())
            queue += [((i, j), state) for j in columns[::-3] for state in states]
        orbits: dict[Cell, list[Orbit]] = collections.defaultdict(list)
        while queue:
            (i, j), guess = queue.pop()
            if not (0 <= i < len(omegas) and j in columns) or self.is_among(guess, orbits[i, j], 0.05):
                continue
            if orbit := self.orbit(self.flow_at(omegas[i], levels[j]), guess, orbits[i, j], len(wells) > 1):
                orbits[i, j].append(orbit)
                queue += [(cell, orbit.start) for cell in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1))]
                progress(len(orbits) / (len(omegas) * len(levels)))
        return {cell: sorted(some, key=lambda orbit: -orbit.size) for cell, some in orbits.items()}

    def is_among(self, y: Array, known: list[Orbit], closeness: float) -> bool:
        return any(math.dist(y[:2], orbit.start[:2]) < closeness * self._span for orbit in known)


def map_coexistence(
    rig: Rig, ends: tuple[float, float], wells: Sequence[float], amplitudes: tuple[float, float], progress: Progress
) -> Coexistence:
    """Across the rig's band, between two amplitudes, and for motions whose x stays between the two `ends`."""
    mapper, (low, high), span = _Mapper(rig, ends), rig.band, ends[1] - ends[0]
    cycles = [cycle for cycle in mapper.free_cycles(wells, low) if low <= cycle[0] <= high]
    omegas, levels = _frequencies([omega for omega, _ in cycles], low, high), _levels(*amplitudes, AMPLITUDE_STEP)
    orbits = mapper.fill(omegas, levels, wells, cycles, progress)
    found = Coexistence(omegas, levels, orbits, *_rate(rig, omegas, levels, orbits, wells, span))
    large = [levels[j] for (_, j), some in orbits.items() if some and some[0].size > span / 2]
    if found.margins.max() >= NARROW or not large:
        return found
    # A spring that is nearly linear has only a narrow window, at about the least forcing that gives a large motion.
    least, most = max(min(large) / 1.3, amplitudes[0]), min(2.5 * min(large), amplitudes[1])
    levels = np.sort([*levels[(levels < least) | (levels > most)], *_levels(least, most, FINE_AMPLITUDE_STEP)])
    orbits = mapper.fill(omegas, levels, wells, cycles, progress)
    return Coexistence(omegas, levels, orbits, *_rate(rig, omegas, levels, orbits, wells, span))


def _levels(least: float, most: float, step: float) -> Array:
    return np.geomspace(least, most, max(math.ceil(math.log(most / least) / step), 2) + 1)


def _frequencies(resonances: list[float], low: float, high: float) -> Array:
    """The grid is finer where the resonance moves little."""
    kept = list[float]()
    for omega in sorted(resonances):
        if not kept or math.log(omega / kept[-1]) > LEAST_OMEGA_STEP:
            kept.append(omega)
    even = np.geomspace(low, high, math.ceil(math.log(high / low) / OMEGA_STEP) + 1)
    return np.sort([*kept, *(omega for omega in even if all(abs(math.log(omega / k)) > OMEGA_STEP / 3 for k in kept))])


def _rate(
    rig: Rig, omegas: Array, amplitudes: Array, orbits: dict[Cell, list[Orbit]], wells: Sequence[float], span: float
) -> tuple[Array, Array]:
    """Each cell's margin and worth. Where there are two wells, a motion that crosses them is wanted if there is one."""
    margins, worth = np.zeros((2, len(omegas), len(amplitudes)))
    pairs = {cell: found for cell, found in orbits.items() if len(found) > 1}
    crossing = {
        cell: found for cell, found in pairs.items() if found[0].x.min() < wells[0] < wells[-1] < found[0].x.max()
    }
    pairs = crossing or pairs
    counts = np.zeros(margins.shape)
    for cell, found in pairs.items():
        counts[cell] = len(found)
    for cell, found in pairs.items():
        distances = _distances(omegas, amplitudes, cell)
        to_the_edge = min(distances[[0, -1]].min(), distances[:, [0, -1]].min()) + 0.5
        margins[cell] = min(distances[counts < len(found)].min(initial=math.inf), to_the_edge)
        hertz, apart = (
            omegas[cell[0]] * rig.scale.natural_frequency_hz,
            np.sqrt(np.mean((found[0].x - found[-1].x) ** 2)),
        )
        is_near_mains = any(abs(k * hertz / mains - 1) < 0.015 for mains in MAINS_HZ for k in (1, 2))
        worth[cell] = min(margins[cell], 1.5) + 0.1 * min(margins[cell], 3)
        worth[cell] *= min(found[-1].size / (CLEAR * span), 1) * min(apart / (DISTINCT * found[0].x.std()), 1)
        worth[cell] *= 0.5 if is_near_mains else 1.0
        if len(wells) > 1:  # a second motion within one well is fragile, and a rate sensor can hardly place it
            worth[cell] *= 0.3 ** max(len(found) - len(wells) - 1, 0)
    return margins, worth
