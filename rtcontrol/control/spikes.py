"""Passing over a lone false reading, sample by sample."""

from rtcontrol.models.jit import Struct, inner


class Median(Struct):
    last: float  # the two values before this one
    second_last: float


@inner
def despiked(median: Median, value: float) -> float:
    """The median of the three latest values, which is a sample late."""
    last, second_last = median.last, median.second_last
    median.last, median.second_last = value, last
    return max(min(value, last), min(max(value, last), second_last))
