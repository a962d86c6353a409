"""Between a card's frames and the rig's ticks. Both delays are fixed, however the frames are parted into buffers."""

import numpy as np

from rtcontrol.link.cards import FILTER_TICKS
from rtcontrol.models.jit import Array


class Resampler:
    def __init__(self, factor: int) -> None:
        """`factor` frames make one tick."""
        self._factor, length = factor, FILTER_TICKS * factor
        # Flat up to a twelfth of the ticks' rate, and 60 dB down on all that would fold into the lowest quarter.
        taps = np.sinc(0.8 * (np.arange(length) - (length - 1) / 2) / factor) * np.kaiser(length, 6.0)
        self._taps, self._heard = taps / taps.sum(), np.zeros(length - factor)
        self._ramp, self._last, self._playing = np.arange(1, factor + 1) / factor, 0.0, np.zeros(factor)

    def to_ticks(self, frames: Array) -> list[float]:
        """A reading for each tick that these frames complete."""
        heard, length = np.concatenate([self._heard, frames]), len(self._taps)
        starts = range(0, len(heard) - length + 1, self._factor)
        self._heard = heard[len(starts) * self._factor :]
        return [float(heard[start : start + length] @ self._taps) for start in starts]

    def to_frames(self, outputs: list[float], count: int) -> Array:
        """Straight lines join the outputs of those ticks. A sharper filter would overshoot the core's limits."""
        ends = np.array([self._last, *outputs])
        lines = ends[:-1, None] + (ends[1:] - ends[:-1])[:, None] * self._ramp
        playing = np.concatenate([self._playing, lines.ravel()])
        self._last, self._playing = float(ends[-1]), playing[count:]
        return playing[:count]
