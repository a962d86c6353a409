"""Whether a motion repeats now. That needs a shorter record than to tell that it has settled for good."""

import math

import numpy as np

from rtcontrol.analysis.noise import noise_of
from rtcontrol.analysis.settling import LEAST_JUDGED
from rtcontrol.control.watch import GROWTH
from rtcontrol.models.jit import Array

LEAST_AVERAGED, LONG_LAG = 6, 10  # forcing periods
HUM = 4.0  # times the white noise: a steady error of this size may be the sensor's
DYING = 0.88  # what is left after LONG_LAG at a damping ratio of 0.002. Hum stays, and such a transient does not.


def least_period(waves: Array, x: Array, tolerance: float, most: int) -> int | None:
    """`waves` has a row for each forcing period. Hum and a dying transient can each repeat over several of those."""
    noise = noise_of(x)
    allowed = tolerance * waves[-LONG_LAG:].std() + 1.5 * noise
    for period in range(1, min(most, len(waves) // 2) + 1) if len(waves) >= LEAST_JUDGED else ():
        count = max(period, 4)
        long = period * min(math.ceil(LONG_LAG / period), (len(waves) - count) // period)
        last = waves[-long - count :]
        error = max(np.std(last[-count:] - last[-count - lag : -lag]) for lag in (period, long))
        if not error <= allowed + HUM * noise:
            continue
        dying = period > 1 and _trend(waves[-long - count - 1 :], 1, long) < DYING
        dying = dying or (error > allowed and _trend(last, period, long // 2) < DYING)
        return None if dying or _is_growing(waves[-2 * long - 2 * period :], x, period) else period
    return None


def _trend(waves: Array, lag: int, apart: int) -> float:
    """The error in repeating over this lag, over what it was `apart` forcing periods before."""
    errors = waves[lag:] - waves[:-lag]
    return float(np.std(errors[apart:])) / max(float(np.std(errors[:-apart])), 1e-300)


def _is_growing(waves: Array, x: Array, period: int) -> bool:
    """The error in repeating grows beside an unstable orbit. It must stand out of noise and errors of interpolation."""
    early, late = (np.std(half) for half in np.array_split(waves[period:] - waves[:-period], 2))
    of_noise = math.sqrt(2) * np.std(np.diff(x, 4)) / math.sqrt(70)  # an error is the difference of two readings
    return bool(late > max(GROWTH * early, 2 * of_noise, 1e-7 * waves.std()))


def steady_end(waves: Array, period: int, tolerance: float) -> int:
    """How many of the last forcing periods to average: whole repeats, without the end of a transient."""
    repeats = waves[len(waves) % period :].reshape(-1, period * waves.shape[1])[::-1]
    least = min(max(math.ceil(LEAST_AVERAGED / period), 3), len(repeats))
    apart = np.sqrt(np.mean((repeats - repeats[0]) ** 2, axis=1))
    allowed = max(tolerance / 4 * repeats[0].std(), 1.5 * float(np.median(apart[1:least])))
    return period * max(int(np.argmax(np.append(apart, np.inf) > allowed)), least)
