"""Passing over a lone false reading, or a jump, sample by sample."""

from rtcontrol.models.jit import Struct, inner


class Median(Struct):
    last: float  # the two values before this one
    second_last: float


class Mender(Struct):
    last: float  # as it came
    mended: float  # the two values before that
    second_mended: float


class Jumps(Struct):
    last: float
    steps: Median
    total: float  # of the jumps so far


@inner
def despiked(median: Median, value: float) -> float:
    """The median of the three latest values, which is a sample late."""
    last, second_last = median.last, median.second_last
    median.last, median.second_last = value, last
    return _middle(value, last, second_last)


@inner
def mended(mender: Mender, value: float) -> float:
    """The last value, with its slope kept too. A plain median would put a neighbour in a spike's place.

    On a smooth curve, it lies between the chord of its neighbours and the line through the two before it.
    """
    chord, line = (mender.mended + value) / 2, 2 * mender.mended - mender.second_mended
    mender.second_mended, mender.mended = mender.mended, _middle(mender.last, chord, line)
    mender.last = value
    return mender.mended


@inner
def without_jumps(jumps: Jumps, value: float, least: float) -> float:
    """The last value, less every step so far that differed from those on both sides of it by more than `least`."""
    usual = despiked(jumps.steps, value - jumps.last)
    excess = jumps.steps.second_last - usual
    if abs(excess) > least:
        jumps.total += excess
    last, jumps.last = jumps.last, value
    return last - jumps.total


@inner
def _middle(first: float, second: float, third: float) -> float:
    return max(min(first, second), min(max(first, second), third))
