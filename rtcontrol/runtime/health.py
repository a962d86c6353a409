"""Counting late, lost and uncovered ticks, and deciding when there are too many."""

from rtcontrol.control.rows import DEVICE_LATE, LATE, UNCOVERED, Sample
from rtcontrol.errors import RigFault
from rtcontrol.rig.schema import Link

WINDOW_SECONDS = 2
_REMEDIES = {
    "uncovered": "Lengthen link.horizon_ms, or free the host of other work.",
    "lost": "Check the cable and link.baud.",
    "late": "Raise link.lead_samples to cover the round trip, which `rtcontrol check` measures.",
}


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
        index, flags, counts = sample.index, sample.flags, self.counts
        if self._index is None:
            self._window_end = index + self._window
        elif index != self._index + 1:
            counts["lost"] += index - self._index - 1
        self._index = index
        if flags:
            counts["late"] += bool(flags & LATE)
            counts["uncovered"] += bool(flags & UNCOVERED)
            counts["device_late"] += bool(flags & DEVICE_LATE)
        if index >= self._window_end:
            self._judge(index - self._window_end + self._window)
            self._before, self._window_end = dict(counts), index + self._window

    def _judge(self, ticks: int) -> None:
        for name, remedy in _REMEDIES.items() if self._link else ():
            percent = 100 * (self.counts[name] - self._before[name]) / ticks
            if percent > (most := getattr(self._link, f"max_{name}_percent")):
                self.fault = RigFault(
                    f"too-many-{name}",
                    f"{percent:.0f}% of ticks were {name} over {WINDOW_SECONDS} s, "
                    f"and link.max_{name}_percent is {most:g}. {remedy}",
                )
                return
