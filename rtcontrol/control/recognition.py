"""Telling which attractor a plant is on, from its state once per forcing period."""

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.models.flow import distance
from rtcontrol.models.jit import Array, scratch, tick_kernel
from rtcontrol.models.model import MAX_STATES
from rtcontrol.orbits.table import Table, look_up

LEAST_STREAK = 4  # forcing periods


@tick_kernel
def _compare(core: Core, states: Array, radius: float, streaks: Array, errors: Array) -> int:
    """Update each cycle offset's run of matches. Returns the best offset that has matched long enough, or -1."""
    desired, period, best = scratch(MAX_STATES), len(streaks), -1
    for offset in range(period):
        look_up(states, period, core.cycle + offset, core.phase, desired)
        away = distance(core.z, desired, core.n)
        streaks[offset] = streaks[offset] + 1 if away < radius else 0
        errors[offset] += (min(away, 2 * radius) - errors[offset]) / (period + 1) if away == away else 0.0
        if streaks[offset] > max(period, LEAST_STREAK) and (best < 0 or errors[offset] < errors[best]):
            best = offset
    return best


class Recogniser:
    def __init__(self, tables: list[Table]) -> None:
        self._tables = tables
        self._memory = [(np.zeros(table.period), np.zeros(table.period)) for table in tables]
        self.offsets: dict[int, int] = {}  # table: cycle offset, for each table that the motion is on

    def update(self, core: Core, radii: list[float]) -> None:
        self.offsets = {}
        for number, table in enumerate(self._tables):
            if (offset := _compare(core, table.states, radii[number], *self._memory[number])) >= 0:
                self.offsets[number] = offset

    @property
    def name(self) -> str | None:
        return next((self._tables[number].name for number in self.offsets), None)
