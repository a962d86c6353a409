"""What a log or a monitor needs to know of a run, and its rows as named columns."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtcontrol.control.supervisor import IDLE, STOPPED
from rtcontrol.models.angles import wrap
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.orbits.table import Table

Event = dict[str, Any]  # has at least kind, row (how many came before it), and the latest sample's index and tau
FORCING = ("forcing_hz", "forcing_amplitude", "drive")  # these follow from the others, and are in the lab's units
# A log stores the extremes of these for each block, in this order. A later release may only add to their end.
SHOWN: tuple[str, ...] = (
    "tau",
    "x",
    "v",
    "x_desired",
    "v_desired",
    "u",
    "distance",
    "wake_us",
    "work_us",
    "state",
    "flags",
)
SHOWN += ("sensor", "phase", "level", *FORCING)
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
    command: str | None = None
    label: str | None = None  # the user's own words
    forcing_lead: float = 0.0  # the share of a period by which the device's sine leads the column `phase`
    # Where a level makes up for the exciter: hertz, and the device's amplitude for level 1 at each.
    amplitudes: tuple[list[float], list[float]] | None = None

    @staticmethod
    def parse(fields: dict[str, Any]) -> "Header":
        """Keys from a later version are passed over."""
        header = Header(**{name: value for name, value in fields.items() if name in Header.__annotations__})
        needed = {*_IN_EVERY_LOG, *header.states, *(f"{name}_desired" for name in header.states)}
        if not needed <= set(header.columns) or not header.step > 0 < header.period:
            raise ValueError("its columns or its step are wrong")
        if "x" in header.units:
            header.units.setdefault("distance", header.units["x"])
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

    @property
    def input_si(self) -> float:
        """Of the device's command, for one model unit of u."""
        through_the_shaker = self.rig["control"]["channel"] in SHAKER_CHANNELS
        return self.units["u"][1] / ((self.shaker_gain or 1.0) if through_the_shaker else 1.0)

    def forcing_in(self, rows: Array) -> dict[str, Array]:
        """The columns in FORCING. A rig with no scale has none, and what a log cannot tell is NaN."""
        if not self.units:
            return {}
        level, u, phase = (rows[:, self.places[name]] for name in ("level", "u", "phase"))
        hz = self._hertz(rows)
        amplitude, sine = level * self.amplitude_at(hz), np.sin(2 * np.pi * (phase + self.forcing_lead))
        channel, added = self.rig["control"]["channel"], u * self.input_si
        drive = amplitude * sine
        if channel in SHAKER_CHANNELS:
            drive += added * sine if channel == "amplitude" else added
        return dict(zip(FORCING, (hz, amplitude, drive), strict=True))

    def _hertz(self, rows: Array) -> Array:
        """From the phase's advance since the row before. The first row takes the second's."""
        seconds = self.units["tau"][1]
        if self.steady:
            return np.full(len(rows), 1 / (self.period * seconds))
        if len(rows) < 2:
            return np.full(len(rows), np.nan)
        cycles, phases, samples = (np.diff(rows[:, self.places[name]]) for name in ("cycle", "phase", "index"))
        hz = (cycles + phases) / (np.maximum(samples, 1) * self.step * seconds)
        return np.append(hz[0], hz)

    def amplitude_at(self, hz: Array) -> Array | float:
        """The device's, for level 1."""
        if self.amplitudes:
            return np.asarray(np.interp(hz, *self.amplitudes))
        own = self.forcing[1] if self.forcing else np.nan
        if not (self.rig.get("exciter") or {}).get("frequency_hz"):
            return own
        return np.where(np.isclose(hz * self.period * self.units["tau"][1], 1, rtol=1e-4), own, np.nan)

    def shown(self, rows: Array) -> Array:
        """The columns in SHOWN, which are those that a monitor draws."""
        x, v = (self.states * 2)[:2]
        own = {"x": x, "v": v, "x_desired": f"{x}_desired", "v_desired": f"{v}_desired"}
        own["sensor"] = f"{self.sensors[0]}_measured"
        derived = {"tau": self.tau(rows)} | dict.fromkeys(FORCING, np.nan) | self.forcing_in(rows)
        shown = np.empty((len(SHOWN), len(rows)))
        for column, name in zip(shown, SHOWN, strict=True):
            column[:] = derived[name] if name in derived else rows[:, self.places[own.get(name, name)]]
        state = rows[:, self.places["state"]]
        shown[np.ix_(_OF_TARGET, (state == IDLE) | (state == STOPPED))] = np.nan
        return shown.T

    def rows(self, data: bytes) -> Array:
        return np.frombuffer(data, float).reshape(-1, len(self.columns))
