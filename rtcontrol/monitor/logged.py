"""A log as a feed. Only the blocks in view are read, and a wide view comes from their overviews."""

import functools

import numpy as np

from rtcontrol.logs.header import SHOWN, orbit_for_drawing
from rtcontrol.logs.reader import Log
from rtcontrol.models.jit import Array
from rtcontrol.monitor.feed import NOTHING, TAU, Feed, cut, describe_ticks

MAX_EXACT_ROWS = 150_000
CACHED_BLOCKS = 700


class LogFeed(Feed):
    def __init__(self, log: Log) -> None:
        self.log, self.header, self.events = log, log.header, log.events
        self.orbits = {table.name: orbit_for_drawing(table) for table in log.tables.values()}
        overview = log.overview()
        self._numbers = np.flatnonzero(np.isfinite(overview[:, 0, TAU]))
        self._overview = overview[self._numbers]
        self._starts, self._ends = (np.ascontiguousarray(self._overview[:, side, TAU]) for side in (0, 1))
        self._block = functools.lru_cache(CACHED_BLOCKS)(self._read)

    def _read(self, number: int) -> Array:
        _, rows, _ = next(self.log.blocks(number, number + 1))
        return np.ascontiguousarray(self.log.header.shown(rows).T)

    def extent(self) -> tuple[float, float]:
        return (float(self._starts[0]), float(self._ends[-1])) if len(self._starts) else (0.0, 0.0)

    def between(self, start: float, end: float) -> Array:
        blocks = slice(np.searchsorted(self._ends, start), np.searchsorted(self._starts, end, "right"))
        numbers = self._numbers[blocks]
        if (self._ends[blocks] - self._starts[blocks]).sum() > MAX_EXACT_ROWS * self.log.header.step:
            return self._overview[blocks].reshape(-1, len(SHOWN)).T
        return cut(np.concatenate([NOTHING, *map(self._block, numbers.tolist())], axis=1), start, end)

    def health(self) -> str:
        summary = self.log.summary or {}
        if self.log.problems:
            return f"The log is incomplete. {self.log.problems[0]}"
        if "late_ticks" not in summary:
            return "Simulated flat out."
        return describe_ticks(*(summary[f"{name}_ticks"] for name in ("late", "uncovered", "lost"))) + " in all"
