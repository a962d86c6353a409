"""Where in a whole band the motions of given periods turn up together. `window.py` then maps such a place finely."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter

from rtcontrol.models.flow import make_flow, rescaled, trace
from rtcontrol.models.jit import copy_record
from rtcontrol.orbits.shooting import nearby_orbit, settle
from rtcontrol.orbits.window import Cell, Seed
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig

OMEGA_STEP, AMPLITUDE_STEP = 0.012, 0.04  # in logarithms
PERIODS = 90  # forcing periods for each start
# A long period may have a basin of 1%. So a few starts in every cell find the shortest period, and many follow there.
FEW_STARTS, MANY_STARTS = 2, 16
SMALLEST = 0.2  # of the range. Smaller motion is taken to be linear.
PLACES = 6


class Place(NamedTuple):
    omega: float
    amplitude: float
    seeds: list[Seed]  # every orbit of the longest period that was seen


class _Scan:
    def __init__(self, rig: Rig, periods: Sequence[int], ends: tuple[float, float], most: float) -> None:
        low, high = rig.band
        self.omegas = np.exp(np.arange(math.log(low), math.log(high), OMEGA_STEP))
        self.amplitudes = most * np.exp(-np.arange(0, 4, AMPLITUDE_STEP))
        self._flow = rescaled(make_flow(rig.model, rig.parameters, accuracy=0.1), 3.0)
        self._places = [rig.model.parameters.index(name) for name in ("omega", str(rig.model.forcing))]
        self._ends, self.span, self._random = ends, ends[1] - ends[0], np.random.default_rng(0)
        self.seen = {period: np.zeros((len(self.omegas), len(self.amplitudes)), bool) for period in periods}
        self.seeds: list[Seed] = []

    def try_starts(self, cell: Cell, count: int) -> list[float]:
        """Returns the peak-to-peak size of each motion."""
        omega, amplitude = float(self.omegas[cell[0]]), float(self.amplitudes[cell[1]])
        flow, sizes, longest = copy_record(self._flow, period=2 * math.pi / omega), [], max(self.seen)
        flow.p[self._places] = omega, amplitude
        for _ in range(count):
            y = np.pad(self.span / 4 * self._random.uniform(-1, 1, 2), (0, flow.n - 2))
            y[0] += np.clip(0.0, self._ends[0] + self.span / 4, self._ends[1] - self.span / 4)
            period = settle(flow, y, PERIODS, longest, 0.004 * self.span)
            x = trace(flow, y, max(period, 2), 12)[0][:, 0]
            sizes.append(float(np.ptp(x)))
            if period not in self.seen or self.seen[period][cell]:
                continue
            if not self._ends[0] < x.min() <= x.max() < self._ends[1]:
                continue
            y, multiplier = nearby_orbit(flow, y, period)
            next_point = trace(flow, y, 2, 1)[0][1]
            # A transient that spirals slowly onto period 1 can pass for a long period.
            if multiplier < 1 and (period == 1 or np.abs(next_point - y).max() > 0.004 * self.span):
                self.seen[period][cell] = True
                self.seeds += [Seed(omega, amplitude, period, y)] * (period == longest)
        return sizes


def likely_places(
    rig: Rig, periods: Sequence[int], ends: tuple[float, float], most: float, progress: Progress
) -> list[Place]:
    """With amplitudes up to `most`, the likeliest first, for motions whose x stays between the two `ends`."""
    scan = _Scan(rig, periods, ends, most)
    for i in range(len(scan.omegas)):
        j = 0
        while j < len(scan.amplitudes):
            sizes = scan.try_starts((i, j), FEW_STARTS)
            if max(sizes) < SMALLEST * scan.span:
                break
            j += 1 if min(sizes) < scan.span else 4
        progress(0.3 * i / len(scan.omegas))
    cells = np.argwhere(binary_dilation(scan.seen[min(periods)])).tolist()
    for count, (i, j) in enumerate(cells):
        scan.try_starts((i, j), MANY_STARTS)
        progress(0.3 + 0.7 * count / len(cells))
    together = np.prod([gaussian_filter(1.0 * seen, 0.7, mode="constant") for seen in scan.seen.values()], axis=0)
    found = list[Place]()
    while len(found) < PLACES and together.max() > 1e-2:
        i, j = (int(k) for k in np.unravel_index(together.argmax(), together.shape))
        found.append(Place(float(scan.omegas[i]), float(scan.amplitudes[j]), scan.seeds))
        together[max(i - 6, 0) : i + 7, max(j - 5, 0) : j + 6] = 0
    return found
