"""A log as a feed. Only the blocks in view are read, and a wide view comes from their overviews."""

import functools
import time

import numpy as np

from rtcontrol.logs.header import SHOWN, orbit_for_drawing
from rtcontrol.logs.reader import Log
from rtcontrol.models.jit import Array
from rtcontrol.monitor.feed import NOTHING, TAU, Feed, cut, describe_ticks

MAX_EXACT_ROWS = 150_000
CACHED_BLOCKS = 500
POLL = 0.5  # seconds


class LogFeed(Feed):
    def __init__(self, log: Log) -> None:
        self.log, self.header, self.events = log, log.header, log.events
        self.orbits = {table.name: orbit_for_drawing(table) for table in log.tables.values()}
        self._block = functools.lru_cache(CACHED_BLOCKS)(self._read)
        self._polled = time.monotonic()
        self._take_overview()

    def _take_overview(self) -> None:
        overview = self.log.overview()
        self._numbers = np.flatnonzero(np.isfinite(overview[:, 0, TAU]))
        self._overview = overview[self._numbers]
        self._starts, self._ends = (np.ascontiguousarray(self._overview[:, side, TAU]) for side in (0, 1))

    def poll(self) -> None:
        """A log with no end may still be growing."""
        if self.log.summary is None and time.monotonic() > self._polled + POLL:
            self._polled, samples = time.monotonic(), self.log.samples
            self.log.read_on()
            if self.log.samples != samples:
                self._take_overview()

    def _read(self, number: int) -> Array:
        _, rows, _ = next(self.log.blocks(number, number + 1))
        return np.ascontiguousarray(self.log.header.shown(rows).T)

    def extent(self) -> tuple[float, float]:
        return (float(self._starts[0]), float(self._ends[-1])) if len(self._starts) else (0.0, 0.0)

    def _blocks_of(self, start: float, end: float) -> tuple[slice, bool]:
        """And whether that is too long a stretch to read."""
        blocks = slice(np.searchsorted(self._ends, start), np.searchsorted(self._starts, end, "right"))
        return blocks, bool((self._ends[blocks] - self._starts[blocks]).sum() > MAX_EXACT_ROWS * self.log.header.step)

    def between(self, start: float, end: float) -> Array:
        blocks, is_wide = self._blocks_of(start, end)
        if is_wide:
            return self._overview[blocks].reshape(-1, len(SHOWN)).T
        return cut(np.concatenate([NOTHING, *map(self._block, self._numbers[blocks].tolist())], axis=1), start, end)

    def gaps(self, start: float, end: float) -> Array:
        blocks, is_wide = self._blocks_of(start, end)
        if not is_wide:
            return super().gaps(start, end)
        between = np.column_stack([self._ends[blocks][:-1], self._starts[blocks][1:]])
        return np.asarray(between[between[:, 1] - between[:, 0] > 1.5 * self.log.header.step])

    def health(self) -> str:
        summary = self.log.summary or {}
        if self.log.problems:
            return f"The log is incomplete. {self.log.problems[0]}"
        if "late_ticks" not in summary:
            return "Simulated flat out."
        return describe_ticks(*(summary[f"{name}_ticks"] for name in ("late", "uncovered", "lost"))) + " in all"
