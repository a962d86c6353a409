"""Whether a motion has settled, and with what period.

Each forcing period is reduced to a row of its first harmonics, and the end of the stretch is cut into three windows.
A transient far from the forcing's frequency shows as a beat within each window. One near it shows as a change from
window to window, which is extrapolated to what may still be to come.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rtcontrol.control.watch import GROWTH
from rtcontrol.models.jit import Array

LEAST_JUDGED = 8  # forcing periods
LEAST_DECAY = 0.01  # of a transient in a forcing period. At resonance, that is a damping ratio of 0.0016.
ROUGHLY = 0.03  # of a motion's rms
CLEAR = 3.0  # a longer period must stand this far above what a transient or noise could explain
TAPER_NOISE = 1.5  # a Hann taper leaves this much more variance than an even mean


@dataclass(frozen=True)
class Doubts:
    """Each is an rms, in the rows' own unit."""

    tolerance: float  # as a share of the motion's
    noise: float  # of one row
    hum: float  # a steady error of this size may be the sensor's
    least_window: float = 0  # forcing periods that are needed to tell hum from the response


def rms(rows: Array) -> float:
    return math.sqrt(float(np.mean(np.sum(np.abs(rows) ** 2, axis=-1))) / 2)


def _mean(rows: Array, period: int) -> Array:
    """One repeat, averaged with a taper that keeps hum and beats out."""
    repeats = rows.reshape(-1, period, rows.shape[1])
    weights = np.sin(math.pi * (np.arange(len(repeats)) + 0.5) / len(repeats)) ** 2
    return np.asarray(np.tensordot(weights / weights.sum(), repeats, 1))


def _widths(count: int, period: int) -> Iterator[int]:
    """Of a window: whole repeats, and the widest first. That one still leaves out the stretch's first quarter."""
    repeats = count // (4 * period) or count // (3 * period)
    while repeats * period >= 2:
        yield repeats * period
        repeats //= 2


def _repeats(rows: Array, period: int, doubts: Doubts) -> bool:
    width, windows = len(rows) // 3, np.split(rows, 3)
    first, second, last = (_mean(window, period) for window in windows)
    allowed, beat = doubts.tolerance * rms(last), rms(windows[2].reshape(-1, *last.shape) - last)
    if width < doubts.least_window or beat > allowed + max(2 * doubts.noise, 1.5 * doubts.hum):
        return False
    change = max(rms(last - second), rms(second - first))
    noise = doubts.noise * math.sqrt(2 * TAPER_NOISE * period / width)
    noise += 2 * doubts.hum * (period / width) ** 2  # what a short taper lets through
    to_come = max(1 / math.expm1(LEAST_DECAY * width), 1.0)  # for each unit of change
    lost_in_noise = change <= 2 * noise and max(change, noise) * to_come <= 2 * allowed
    if not (change * to_come <= allowed or lost_in_noise):
        return False
    # Hum and a dying beat can each repeat over several forcing periods.
    doubt = max(CLEAR * max(change, noise) * to_come, 2 * doubts.hum)
    shorter = (np.roll(last, lag, axis=0) for lag in range(1, period) if period % lag == 0)
    return all(rms(last - other) > doubt for other in shorter)


def _errors(rows: Array, period: int) -> tuple[float, float]:
    """In repeating, over the last quarter but one and over the last."""
    errors, count = rows[period:] - rows[:-period], max((len(rows) - period) // 4, 1)
    return rms(errors[-2 * count : -count]), rms(errors[-count:])


def _is_growing(rows: Array, period: int, doubts: Doubts) -> bool:
    """As beside an unstable orbit. It must stand out of the noise, and of errors of interpolation."""
    early, late = _errors(rows, period)
    return late > max(GROWTH * early, 3 * doubts.noise, 1e-7 * rms(rows))


def find_period(
    rows: Array, doubts: Doubts, longest: int, hides_more: Callable[[int, int], bool]
) -> tuple[int, int] | None:
    """The least period, and for how many of the last rows the motion has been steady. `hides_more` can veto those."""
    for period in range(1, longest + 1) if len(rows) >= LEAST_JUDGED else ():
        for width in _widths(len(rows), period):
            if _repeats(rows[-3 * width :], period, doubts) and not hides_more(period, 3 * width):
                return None if _is_growing(rows, period, doubts) else (period, 3 * width)
    return None


def repeats_roughly(rows: Array, doubts: Doubts) -> bool:
    """For a motion under feedback, which has no slow transient and is meant to repeat in each forcing period."""
    mean = _mean(rows, 1)
    return rms(rows - mean) <= ROUGHLY * rms(mean) + 3 * max(doubts.noise, doubts.hum)


def is_steady(rows: Array, doubts: Doubts) -> bool:
    """For the same: whether it also ends as it began."""
    if len(rows) < max(LEAST_JUDGED, doubts.least_window):
        return False
    if rms(rows - _mean(rows, 1)) > 5 * doubts.tolerance * rms(rows) + 3 * max(doubts.noise, doubts.hum):
        return False
    early, late = (_mean(half, 1) for half in np.array_split(rows, 2))
    return rms(late - early) <= doubts.tolerance * rms(late) + 3 * doubts.noise * math.sqrt(4 * TAPER_NOISE / len(rows))


def is_settling(rows: Array, doubts: Doubts, longest: int) -> bool:
    """Whether waiting should help: the motion nearly repeats already, or does so better and better."""
    periods = range(1, max(min(longest, len(rows) // 4), 1) + 1)
    early, late = min((_errors(rows, period) for period in periods), key=lambda errors: errors[1])
    nearly = late <= 2 * doubts.tolerance * rms(rows) + 3 * max(doubts.noise, doubts.hum)
    is_seen = rms(_mean(rows[-LEAST_JUDGED:], 1)) > doubts.noise  # a dead sensor never settles
    return (nearly and is_seen) or late < early * math.exp(-0.3 * LEAST_DECAY * len(rows) / 4)
