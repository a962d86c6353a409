"""Motion that does not repeat: its Lyapunov exponent, the cells that it visits, and whether it can be trusted."""

import math

import numpy as np
from numpy.typing import NDArray

from rtcontrol.models.angles import wrap, wrapped
from rtcontrol.models.flow import copy, evaluate, lengths, proportions, separation, trace
from rtcontrol.models.jit import Array, Record, inner, kernel
from rtcontrol.orbits.shooting import next_period

SLOTS = 1 << 19
MISS = 4  # a period outside an attractor's cells undoes this many inside


@kernel
def wander(flow: Record, y: Array, periods: int, scale: float) -> tuple[Array, float]:
    """The states at forcing phase 0, and the largest Lyapunov exponent for one forcing period."""
    points, other, total, nudge = np.full((periods, flow.n), np.nan), y.copy(), 0.0, 1e-7 * scale
    for i in range(flow.n):
        other[i] += nudge * flow.units[i] / flow.units[0] / math.sqrt(flow.n)
    for k in range(periods):
        if not (next_period(flow, y) and next_period(flow, other)):
            break
        copy(y, points[k], flow.n)
        growth = max(separation(flow, y, other) / nudge, 1e-6)
        total += math.log(growth) if k >= periods // 10 else 0.0
        for i in range(flow.n):
            afresh = nudge * flow.units[i] / flow.units[0]
            other[i] = y[i] + (wrapped(other[i] - y[i], flow.angles, i) / growth if growth > 1e-6 else afresh)
    return points, total / (periods - periods // 10)


@inner
def _slot(y: Array, cells: Array) -> int:
    key = 0
    for i in range(len(cells)):
        key = (key * 1_000_003 + math.floor(y[i] / cells[i])) * 0x2545F491 % 0x7FFF_FFFF
    return key % SLOTS


@kernel
def _mark(points: Array, cells: Array, visited: NDArray[np.bool_]) -> None:
    for point in points:
        visited[_slot(point, cells)] = True


@inner
def stays(y: Array, cells: Array, visited: NDArray[np.bool_], streaks: Array, enough: int) -> int:
    """Count one more forcing period. Returns the attractor in whose cells the motion has been long enough, or -1."""
    for k in range(len(cells)):
        streaks[k] = streaks[k] + 1 if visited[k, _slot(y, cells[k])] else max(streaks[k] - MISS, 0)
        if streaks[k] >= enough:
            return k
    return -1


@kernel
def joins(flow: Record, y: Array, periods: int, cells: Array, visited: NDArray[np.bool_], streaks: Array) -> int:
    for _ in range(periods):
        found = stays(y, cells, visited, streaks, 120) if next_period(flow, y) else -1
        if found >= 0:
            return found
    return -1


class Clouds:
    """The cells that each aperiodic attractor visits at forcing phase 0, in up to three of its states."""

    def __init__(self, proportions: Array) -> None:
        self._proportions = proportions[:3]
        self.cells, self.visited = np.zeros((0, len(self._proportions))), np.zeros((0, SLOTS), bool)

    def add(self, points: Array) -> None:
        spans = np.ptp(points[:, : self.cells.shape[1]], axis=0) / self._proportions
        cells = self._proportions * np.maximum(spans, 0.02 * spans.max() + 1e-300) / (80 if len(spans) < 3 else 24)
        visited = np.zeros(SLOTS, bool)
        _mark(points, cells, visited)
        self.cells, self.visited = np.vstack([self.cells, cells]), np.vstack([self.visited, visited])


def find_flaw(flow: Record, start: Array) -> str | None:
    """Why the integrator cannot follow the motion from there, if it cannot: a jump in the equations."""
    states, rows = trace(flow, start, 6, 128)[0], 128
    if flow.rigid or not np.isfinite(states).all():
        return None

    def at(place: Array) -> tuple[Array, float]:
        rates = np.zeros(flow.n)
        return rates, _evaluate(flow, place[0], np.ascontiguousarray(place[1:]), rates)

    places = np.column_stack([np.arange(len(states)) % rows * flow.period / rows, states])
    rates = np.array([at(place)[0] for place in places])
    changes = lengths(flow, np.diff(rates, axis=0)) * (np.diff(places[:, 0]) > 0)
    roughness = np.abs(changes[1:-1] - np.minimum(changes[2:], changes[:-2]))
    for k in np.argsort(-roughness)[:12] + 1:
        a, b = places[k], places[k + 1]
        for _ in range(40):
            middle = (a + b) / 2
            before, after = (lengths(flow, at(middle)[0] - at(end)[0]) for end in (a, b))
            a, b = (a, middle) if before > after else (middle, b)
        (one, depth), (other, later) = at(a), at(b)
        if not lengths(flow, one - other) > 1e-4 * np.abs(rates / proportions(flow)).max():
            continue
        units = flow.units[: flow.n]
        where = ", ".join(f"{value:.3g}" for value in np.round(wrap(a[1:], flow.angles) / units, 6) * units + 0.0)
        if (depth > 0) == (later > 0):
            return (
                f"rhs jumps at the state ({where}), where no surface is declared. Declare it with `switching`. "
                "Friction that sticks is not supported: smooth it, as with tanh(v / 0.01)."
            )
        onward = [at(end + 2e-7 * flow.period * np.append(1, slope))[1] > 0 for end, slope in ((a, one), (b, other))]
        if onward == [later > 0, depth > 0]:
            return (
                f"The motion sticks to the switching surface at the state ({where}), which is not supported. "
                "Smooth the friction, as with tanh(v / 0.01)."
            )
    return None


@kernel
def _evaluate(flow: Record, tau: float, y: Array, out: Array) -> float:
    return evaluate(flow, tau, y, 0.0, -1, out)


def is_blocked(flow: Record, y: Array) -> bool:
    """Whether that state, at forcing phase 0, is beyond a rigid wall."""
    return bool(flow.rigid) and _evaluate(flow, 0.0, y, np.zeros(flow.n)) > 1e-9 * float(flow.units[0])
