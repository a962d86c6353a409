"""Where in a whole band the motions of given periods turn up together. `window.py` then maps such a place finely."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcontrol.models.flow import make_flow, rescaled, trace
from rtcontrol.models.jit import Array, Record, copy_record, kernel
from rtcontrol.orbits.shooting import settle
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig

OMEGA_STEP, AMPLITUDE_STEP = 0.012, 0.04  # in logarithms
STARTS, PERIODS = 3, 90  # in each cell, and forcing periods for each
SMALLEST = 0.2  # of the range. Smaller motion is taken to be linear.
PLACES = 3


@kernel
def _extremes(flow: Record, y: Array, periods: int) -> tuple[float, float]:
    x = trace(flow, y, periods, 12)[0][:, 0]
    return x.min(), x.max()


def likely_places(
    rig: Rig, periods: Sequence[int], ends: tuple[float, float], most: float, progress: Progress
) -> list[tuple[float, float]]:
    """Omegas and amplitudes up to `most`, the likeliest first, for motions whose x stays between the two `ends`."""
    low, high = rig.band
    omegas, amplitudes = (
        np.exp(np.arange(math.log(low), math.log(high), OMEGA_STEP)),
        most * np.exp(-np.arange(0, 4, AMPLITUDE_STEP)),
    )
    flow, span = rescaled(make_flow(rig.model, rig.parameters, accuracy=0.1), 3.0), ends[1] - ends[0]
    places = [rig.model.parameters.index(name) for name in ("omega", str(rig.model.forcing))]
    seen, random = np.zeros((max(periods) + 1, len(omegas), len(amplitudes))), np.random.default_rng(0)
    for i, omega in enumerate(omegas):
        forced, j = copy_record(flow, period=2 * math.pi / omega), 0
        while j < len(amplitudes):
            forced.p[places], spans = (omega, amplitudes[j]), []
            for _ in range(STARTS):
                y = np.pad(span / 4 * random.uniform(-1, 1, 2), (0, flow.n - 2))
                period = settle(forced, y, PERIODS, max(periods), 0.004 * span)
                least, greatest = _extremes(forced, y, max(period, 2))
                seen[max(period, 0), i, j] += ends[0] < least and greatest < ends[1]
                spans.append(greatest - least)
            if max(spans) < SMALLEST * span:
                break
            j += 1 if min(spans) < span else 4
        progress(i / len(omegas))
    together = np.prod([gaussian_filter(seen[period], 1.0, mode="constant") for period in set(periods)], axis=0)
    found = list[tuple[float, float]]()
    while len(found) < PLACES and together.max() > 1e-3:
        i, j = (int(k) for k in np.unravel_index(together.argmax(), together.shape))
        found.append((float(omegas[i]), float(amplitudes[j])))
        together[max(i - 6, 0) : i + 7, max(j - 5, 0) : j + 6] = 0
    return found
