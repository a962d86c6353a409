"""What a log or a monitor needs to know of a run, and its rows as named columns."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtcontrol.control.supervisor import IDLE, STOPPED
from rtcontrol.models.angles import wrap
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table

Event = dict[str, Any]  # has at least kind, row (how many came before it), and the latest sample's index and tau
SHOWN = ("tau", "x", "v", "x_desired", "v_desired", "u", "distance", "wake_us", "work_us", "state", "flags")
_OF_TARGET = [SHOWN.index(name) for name in ("x_desired", "v_desired", "distance")]
_IN_EVERY_LOG = ("index", "cycle", "phase", "level", "state", "flags", "acted", "u", "distance", "wake_us", "work_us")
ORBIT_ROWS = 256  # per forcing period, for drawing


def orbit_for_drawing(table: Table) -> list[list[float]]:
    """x and v along the orbit, then x and v at its Poincaré points."""
    picked = wrap(table.states[:: max(len(table.states) // (table.period * ORBIT_ROWS), 1)], table.angles)
    return [states[:, i].tolist() for states in (picked, table.points) for i in (0, min(1, picked.shape[1] - 1))]


class Batch(NamedTuple):
    first: int  # the number of its first row
    data: bytes  # whole rows of float64
    events: list[Event]


@dataclass(frozen=True)
class Header:
    software: str
    started: str  # ISO 8601
    rig_name: str
    rig: dict[str, Any]  # every key of the rig file, with overrides and defaults
    model_digest: str
    custom_law: bool
    device: str | None
    states: list[str]
    sensors: list[str]
    columns: list[str]
    lead: int
    horizon: int
    resolution: float
    step: float
    period: float
    boundary: float | None  # the x at which contact begins
    units: dict[str, tuple[str, float]]  # column: its SI unit, and how many of those make a model unit
    tables: list[str]
    # The earliest logs lack these.
    features: dict[str, Any] | None = None  # of the controller
    shaker_gain: float | None = None  # the forcing's real amplitude over the commanded one
    model_responses: list[float] | None = None  # unlike the digest, these stay the same in another version of Python
    angles: int = 0  # a bit for each state that wraps
    requests: list[str] | None = None  # that the run accepts from a monitor, besides stop and clear
    forcing: tuple[str, float] | None = None  # the device's unit of amplitude, and the rig file's amplitude in that
    series: str = ""  # the same for all the runs of one command

    @staticmethod
    def parse(fields: dict[str, Any]) -> "Header":
        """Keys from a later version are passed over."""
        header = Header(**{name: value for name, value in fields.items() if name in Header.__annotations__})
        needed = {*_IN_EVERY_LOG, *header.states, *(f"{name}_desired" for name in header.states)}
        if not needed <= set(header.columns) or not header.step > 0 < header.period:
            raise ValueError("its columns or its step are wrong")
        return header

    @functools.cached_property
    def places(self) -> dict[str, int]:
        """Of each column in a row. Another release may have more columns, or have them in another order."""
        return {name: place for place, name in enumerate(self.columns)}

    @property
    def steady(self) -> bool:
        """Whether the forcing's frequency could not change, so that its phase gives the time."""
        return bool((self.features or {}).get("steady", True))

    def tau(self, rows: Array) -> Array:
        if not self.steady:
            return rows[:, self.places["index"]] * self.step
        return (rows[:, self.places["cycle"]] + rows[:, self.places["phase"]]) * self.period

    def named(self, parts: Iterable[Array], count: int) -> dict[str, Array]:
        """Every column but the commands, from `count` rows that come in parts. x and v are the first two states.

        Each column is contiguous. Turning one part at a time stays within the processor's cache.
        """
        commands = {f"command_{k}" for k in range(self.horizon)}
        names = [name for name in self.columns if name not in commands]
        columns = dict(zip(names, np.empty((len(names), count)), strict=True))
        tau, done = np.empty(count), 0
        for rows in parts:
            for name, column in columns.items():
                column[done : done + len(rows)] = rows[:, self.places[name]]
            tau[done : done + len(rows)] = self.tau(rows)
            done += len(rows)
        first = {"tau": tau}  # those that matter most
        for suffix in ("", "_desired"):
            for alias, name in zip("xv", (self.states * 2)[:2], strict=True):
                first[alias + suffix] = columns[(alias if alias in self.states else name) + suffix]
        return first | {"u": columns["u"], "distance": columns["distance"]} | columns

    def shown(self, rows: Array) -> Array:
        """The columns in SHOWN, which are those that a monitor draws."""
        x, v = (self.states * 2)[:2]
        names = "index", x, v, f"{x}_desired", f"{v}_desired", *SHOWN[SHOWN.index("u") :]
        shown = rows[:, [self.places[name] for name in names]]
        shown[:, 0] = self.tau(rows)
        state = rows[:, self.places["state"]]
        shown[np.ix_((state == IDLE) | (state == STOPPED), _OF_TARGET)] = np.nan
        return shown

    def rows(self, data: bytes) -> Array:
        return np.frombuffer(data, float).reshape(-1, len(self.columns))
