"""Judging a switch once the input is back at 0: whether the plant stays on its target, and when it has left."""

from rtcontrol.control.recognition import Recogniser
from rtcontrol.models.jit import Array

PATIENCE = 80  # forcing periods, beyond the watch itself, that a transient is given to die
FAR_PERIODS = 3  # this many in a row, not even fairly near, is no transient
LEAST_COMPARED = 10  # forcing periods
GROWTH = 1.3  # of the error in repeating, between two such stretches, at which the orbit may be unstable


class Watch:
    """Once the motion has settled, it is judged against itself as it was measured, and no longer against the table."""

    def __init__(self, recogniser: Recogniser, target: int, offset: int, periods: int) -> None:
        self._recogniser, self._target, self._offset, self._periods = recogniser, target, offset, periods
        self._count = self._near = self._very_near = self._far = 0  # forcing periods: in all, and in a row
        self._measured: Array | None = None
        self._allowed = 0.0

    def verdict(self) -> str | None:
        """After each forcing period: "held" once, "lost", or None."""
        recogniser = self._recogniser
        if not recogniser.free:
            return None
        if self._measured is not None:
            return self._follow(self._measured)
        orbit = recogniser.orbits[self._target]
        distance = recogniser.distance(orbit.shape, self._offset)
        self._count += 1
        self._near = self._near + 1 if distance <= orbit.fairly_near else 0
        self._very_near = self._very_near + 1 if distance <= orbit.very_near else 0
        self._far = 0 if self._near else self._far + 1
        elsewhere = recogniser.offsets and recogniser.offsets.get(self._target) != self._offset
        if elsewhere or self._far >= FAR_PERIODS or self._count > self._periods + PATIENCE + 4 * len(orbit.shape):
            return "lost"
        if self._near >= self._periods and self._target in recogniser.offsets and self._settled():
            period = len(orbit.shape)
            self._measured = recogniser.latest(period, self._offset)
            self._allowed = max(orbit.very_near, 4 * recogniser.repeat_error(period, period))
            return "held"
        return None

    def _settled(self) -> bool:
        recogniser, orbit = self._recogniser, self._recogniser.orbits[self._target]
        period = len(orbit.shape)
        count = max(period, LEAST_COMPARED)
        if recogniser.free < count + period:
            return False
        error = recogniser.repeat_error(period, count)
        if recogniser.repeats(self._target, count):
            earlier = recogniser.repeat_error(period, count, min(count, recogniser.free - count - period))
            return error <= max(GROWTH * earlier, orbit.repeats / 2)
        # A rig that is jostled never repeats well. But then no multiple of the period repeats much better.
        jostled = self._very_near >= max(2 * self._periods, count + 3 * period)
        return jostled and all(recogniser.repeat_error(k * period, count) > error / 2 for k in (2, 3))

    def _follow(self, measured: Array) -> str | None:
        recogniser, orbit = self._recogniser, self._recogniser.orbits[self._target]
        if recogniser.distance(measured, self._offset) > self._allowed:
            return "lost"
        row = (recogniser.cycle + self._offset) % len(measured)
        measured[row] += 0.1 * (recogniser.latest(1, 0)[0] - measured[row])
        drifted_off = recogniser.distance(orbit.shape, self._offset) > orbit.fairly_near
        return "lost" if drifted_off else None
