"""Choosing a forcing frequency and amplitude at which chosen attractors coexist, as far as can be from losing one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from rtcontrol.models.flow import COARSE, NORMAL, make_flow, rescaled, trace
from rtcontrol.models.jit import Array, Record, copy_record
from rtcontrol.models.model import Model
from rtcontrol.orbits.attractors import Attractor, stable_orbit
from rtcontrol.orbits.shooting import settle

# The grid, as factors on the present values. Frequency is held far better than amplitude, so its steps count more.
OMEGAS, AMPLITUDES = 1 + 0.0025 * np.arange(-8, 9), 1 + 0.005 * np.arange(-40, 41)
STEP_WORTH = (2.0, 1.0)


@dataclass(frozen=True, eq=False)
class Window:
    omegas: Array
    amplitudes: Array
    coexist: NDArray[np.bool_]  # [omega, amplitude]
    omega: float  # the proposal
    amplitude: float
    amplitude_range: tuple[float, float]  # at that omega
    omega_range: tuple[float, float]  # at that amplitude


def find_window(model: Model, values: Mapping[str, float], wanted: Sequence[Attractor], travel: float) -> Window | None:
    """`wanted` are the attractors at other, similar parameters. Here they must keep within `travel`."""
    assert model.forcing
    base = make_flow(model, values)
    omegas, amplitudes = values["omega"] * OMEGAS, values[model.forcing] * AMPLITUDES
    shape = len(omegas), len(amplitudes)

    def flow_at(cell: tuple[int, int]) -> Record:
        flow = copy_record(base, period=2 * np.pi / omegas[cell[0]])
        flow.p[model.parameters.index("omega")] = omegas[cell[0]]
        flow.p[model.parameters.index(str(model.forcing))] = amplitudes[cell[1]]
        return flow

    allowed = {(i, j) for i in range(shape[0]) for j in range(shape[1])}
    found: list[dict[tuple[int, int], Array]] = []
    for attractor in sorted(wanted, key=lambda a: -a.period):  # long periods have the narrow windows
        orbits: dict[tuple[int, int], Array] = {}
        for seed in sorted(cell for cell in allowed if cell[0] % 2 == 0 and cell[1] % 3 == 1):
            queue = [] if seed in orbits else [(seed, y) for y in _settled(flow_at(seed), attractor)]
            while queue:  # spread from cell to cell, each orbit being the guess for its neighbours
                cell, guess = queue.pop()
                if cell in allowed and cell not in orbits:
                    points = _like(flow_at(cell), guess, attractor, travel)
                    if points is not None and not any(
                        np.allclose(points[0], other[cell], atol=1e-4) for other in found
                    ):
                        orbits[cell], (i, j) = points[0], cell
                        queue += [(near, points[0]) for near in ((i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1))]
        found.append(orbits)
        allowed = set(orbits)
    if not allowed:
        return None
    coexist = np.zeros(shape, bool)
    coexist[tuple(np.transpose(sorted(allowed)))] = True
    margins = np.asarray(distance_transform_edt(np.pad(coexist, 1), STEP_WORTH))[1:-1, 1:-1]
    i, j = max(sorted(allowed), key=lambda cell: margins[cell] - 0.05 * abs(cell[0] - shape[0] // 2))
    ranges = _around(coexist[i], j, amplitudes), _around(coexist[:, j], i, omegas)
    return Window(omegas, amplitudes, coexist, float(omegas[i]), float(amplitudes[j]), *ranges)


def _settled(flow: Record, attractor: Attractor) -> list[Array]:
    coarse, starts = rescaled(flow, COARSE / NORMAL), [point.copy() for point in attractor.points]
    return [y for y in starts if settle(coarse, y, 300, attractor.period, 3e-3) == attractor.period][:1]


def _like(flow: Record, guess: Array, attractor: Attractor, travel: float) -> Array | None:
    points = stable_orbit(flow, guess, attractor.period)
    if points is None or len(points) != attractor.period:
        return None
    x = trace(flow, points[0], attractor.period, 32)[0][:, 0]
    return points if abs(np.ptp(x) / attractor.peak_to_peak - 1) < 0.3 and np.abs(x).max() < travel else None


def _around(inside: NDArray[np.bool_], place: int, values: Array) -> tuple[float, float]:
    outside = np.flatnonzero(~np.pad(inside, 1)) - 1
    return float(values[outside[outside < place].max() + 1]), float(values[outside[outside > place].min() - 1])
