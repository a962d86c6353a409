"""Counting late, lost and uncovered ticks, deciding when there are too many, and timing wake-ups."""

import math

from rtcontrol.control.rows import DEVICE_LATE, FLAGS, INDEX, LATE, UNCOVERED, Sample
from rtcontrol.errors import RigFault
from rtcontrol.models.jit import Array, tick_kernel
from rtcontrol.rig.schema import Link

WINDOW_SECONDS = 2
CLOCK_WANDER, MAX_CLOCK_ERROR = 2e-4, 0.05  # of a device's rate against the host's: from moment to moment, and in all
_REMEDIES = {
    "uncovered": "Lengthen link.horizon_ms, or free the host of other work.",
    "lost": "Check that no other program reads the port, and then the cable and link.baud.",
    "late": "Raise link.lead_samples to cover the round trip, which `rtcontrol check` measures.",
}


@tick_kernel
def _flag_counts(rows: Array) -> tuple[int, int, int]:
    late = uncovered = device_late = 0
    for k in range(len(rows)):
        flags = int(rows[k, FLAGS])
        late += flags & LATE > 0
        uncovered += flags & UNCOVERED > 0
        device_late += flags & DEVICE_LATE > 0
    return late, uncovered, device_late


class Health:
    def __init__(self, link: Link | None) -> None:
        self._link = link
        self._window = WINDOW_SECONDS * link.rate_hz if link else 10_000
        self.counts = dict.fromkeys(("late", "lost", "uncovered", "device_late"), 0)
        self._before = dict(self.counts)
        self._index: int | None = None
        self._window_end = 0
        self.fault: RigFault | None = None

    def count(self, sample: Sample) -> None:
        if flags := sample.flags:
            self.counts["late"] += bool(flags & LATE)
            self.counts["uncovered"] += bool(flags & UNCOVERED)
            self.counts["device_late"] += bool(flags & DEVICE_LATE)
        self._reach(sample.index)

    def _reach(self, index: int) -> None:
        if self._index is None:
            self._window_end = index + self._window
        elif index != self._index + 1:
            self.counts["lost"] += index - self._index - 1
        self._index = index
        if index >= self._window_end:
            self._judge(index - self._window_end + self._window)
            self._before, self._window_end = dict(self.counts), index + self._window

    def count_rows(self, rows: Array) -> None:
        """As `count` for each."""
        if self._index is None:
            self.count(Sample(int(rows[0, INDEX]) - 1, 0, 0.0, 0.0, ()))
        if any(flagged := _flag_counts(rows)):
            for name, count in zip(("late", "uncovered", "device_late"), flagged, strict=True):
                self.counts[name] += count
        self._index = (self._index or 0) + len(rows) - 1
        self._reach(int(rows.item(-1, INDEX)))

    def _judge(self, ticks: int) -> None:
        for name, remedy in _REMEDIES.items() if self._link else ():
            percent = 100 * (self.counts[name] - self._before[name]) / ticks
            if percent > (most := getattr(self._link, f"max_{name}_percent")):
                seen = f"{percent:.0f}% of ticks were {name} over {WINDOW_SECONDS} s"
                self.fault = RigFault(f"too-many-{name}", f"{seen}, and link.max_{name}_percent is {most:g}. {remedy}")
                return


class Lateness:
    """How long after its best wake-up the host saw a sample, as the plant's clock counts.

    That clock may run slow or fast. Its error is learnt from the best wake-ups of one half second and the next.
    """

    def __init__(self, interval: float, is_device: bool) -> None:
        self._interval, self._is_device = interval, is_device
        self._creep = CLOCK_WANDER * interval  # of the best offset, in a sample
        self._earliest, self._index, self._window_end = math.inf, 0, 0.0
        self._best = self._best_before = (math.inf, 0)  # offset and sample, in this window and the last

    def measure(self, sample: Sample, woke: float) -> float:
        """In microseconds."""
        if not self._interval:
            return 0.0
        index = sample.index
        offset = woke - index * self._interval
        if woke >= self._window_end:
            self._learn(index)
            self._window_end = woke + 0.5
        if offset < self._best[0]:
            self._best = offset, index
        self._earliest, self._index = min(offset, self._earliest + self._creep * (index - self._index)), index
        late = offset - self._earliest
        if sample.flags & DEVICE_LATE:  # the plant's own clock has slipped, which is ours unless it is a device's
            self._earliest, late = offset, 0.0 if self._is_device else late
            self._best = self._best_before = (math.inf, 0)
        return round(late * 1e6)

    def _learn(self, index: int) -> None:
        (offset, at), (before, then) = self._best, self._best_before
        if self._is_device and before < math.inf > offset and at > then:
            error = min(max((offset - before) / (at - then), 0.0), MAX_CLOCK_ERROR * self._interval)
            self._creep = error + CLOCK_WANDER * self._interval
            self._earliest = max(self._earliest, offset + error * (self._index - at))
        self._best_before, self._best = self._best, (math.inf, index)
