"""Whether a rig's motion has settled, and to what period, from one sensor's readings and with no model."""

import math

import numpy as np

from rtcontrol.measure.noise import find_spikes, noise_of
from rtcontrol.models.jit import Array
from rtcontrol.orbits.sweeps import APERIODIC_PERIODS, PHASES, Step

MAX_PERIOD = 16
LONG_LAG = 10  # forcing periods, over which a slow transient shows
REPEATS = 0.01  # rms, as a share of the motion's
FINE = 4  # phases for each that is kept, so that no peak is missed


def measure_step(direction: str, value: float, turns: Array, x: Array) -> Step:
    """`turns` is the forcing's cycle and phase at each reading. It must span two whole forcing periods."""
    sound = np.isfinite(x) & ~find_spikes(x)
    turns, x = turns[sound], x[sound]
    grid = np.arange(math.ceil(turns[0]), math.floor(turns[-1]))[:, None] + np.arange(FINE * PHASES) / (FINE * PHASES)
    fine = np.interp(grid, turns, x)
    allowed = REPEATS * fine[-LONG_LAG:].std() + 1.5 * noise_of(x)
    period = next((p for p in range(1, MAX_PERIOD + 1) if _repeats(fine, p, allowed)), None)
    if period:
        kept = fine[-period * math.ceil(6 / period) :].reshape(-1, period, FINE * PHASES).mean(axis=0)
    else:
        kept = fine[-APERIODIC_PERIODS:]
    return Step(direction, value, period, float(np.ptp(kept)), kept[:, 0], kept[:, ::FINE])


def _repeats(waves: Array, period: int, allowed: float) -> bool:
    count, long = max(period, 4), period * math.ceil(LONG_LAG / period)
    return len(waves) >= long + count and all(
        np.std(waves[-count:] - waves[-count - lag : -lag]) < allowed for lag in (period, long)
    )
