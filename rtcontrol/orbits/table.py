"""The lookup table of a desired motion, indexed by forcing cycle and phase."""

import dataclasses
import json
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.files import atomic_write
from rtcontrol.models.angles import is_angle, on_circles, wrap, wrapped
from rtcontrol.models.flow import proportions
from rtcontrol.models.jit import Array, Record, inner, kernel

VERSION = 1
ROWS_PER_PERIOD = 2048
MAX_BYTES = 256 << 20


@inner
def look_up(states: Array, period: int, angles: int, cycle: int, phase: float, out: Array) -> None:
    """Cubic interpolation. The cycle is reduced as an integer, so its size costs no precision."""
    rows = len(states)
    per_period = rows // period
    position = phase * per_period
    whole = math.floor(position)
    s = position - whole
    b = cycle % period * per_period + whole
    b = b if 0 <= b < rows else b % rows
    a = b - 1 if b else rows - 1
    c = b + 1 if b + 1 < rows else 0
    d = c + 1 if c + 1 < rows else 0
    for i in range(states.shape[1]):
        ya, yb, yc, yd = states[a, i], states[b, i], states[c, i], states[d, i]
        if angles >> i & 1:
            ya, yc, yd = yb + wrapped(ya - yb, 1, 0), yb + wrapped(yc - yb, 1, 0), yb + wrapped(yd - yb, 1, 0)
        cubic = (yd - ya) / 6 + (yb - yc) / 2
        square = (ya + yc) / 2 - yb
        out[i] = wrapped(yb + s * (yc - yb - square - cubic + s * (square + s * cubic)), angles, i)


@kernel
def state_at(states: Array, period: int, angles: int, cycle: int, phase: float) -> Array:
    out = np.empty(states.shape[1])
    look_up(states, period, angles, cycle, phase, out)
    return out


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """One whole orbit, sampled evenly in forcing phase. Row 0 is the orbit's phase 0."""

    name: str
    period: int  # in forcing periods
    states: Array  # one row per sample, one column per state
    model: str
    parameters: dict[str, float]  # that the orbit belongs to
    angles: int = 0  # a bit for each state that wraps at 2π. In `states` they run on unwrapped.
    measured: bool = False  # on the rig, for the run in hand. Files do not record this.

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self.states)} rows over {self.period} forcing periods of {self.model}>"

    @property
    def points(self) -> Array:
        """The state at each of the orbit's phases."""
        return wrap(self.states[:: len(self.states) // self.period], self.angles)

    def at(self, cycle: int, phase: float) -> Array:
        """The state in forcing cycle `cycle`, at the fraction `phase` of it."""
        if not 0 <= phase < 1:
            raise InputError(f"phase must be at least 0 and below 1, but is {phase}.")
        return state_at(self.states, self.period, self.angles, int(cycle), float(phase))

    def save(self, path: str | Path) -> None:
        """Write a new .npz file."""
        about = {"format": "rtcontrol-table", "version": VERSION, **describe_table(self)}
        with atomic_write(Path(path)) as draft, draft.open("wb") as file:
            np.savez(file, about=json.dumps(about), states=self.states)

    @staticmethod
    def load(path: str | Path) -> "Table":
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it is larger than {MAX_BYTES >> 20} MB")
            with np.load(path, allow_pickle=False) as arrays:
                about = json.loads(str(arrays["about"]))
                if about["version"] != VERSION:
                    raise ValueError(f"its format is version {about['version']}, which needs a newer rtcontrol")
                return restore_table(about, arrays["states"])
        except OSError as error:
            raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
        except Exception as error:  # zipfile, zlib, numpy and json each have their own
            remedy = "Make one with `rtcontrol attractors --save` or `rtcontrol capture`."
            raise InputError(f"{path}: not a usable lookup table ({error}). {remedy}") from None


def describe_table(table: Table) -> dict[str, Any]:
    about = {"name": table.name, "period": table.period, "model": table.model, "parameters": table.parameters}
    return about | {"angles": table.angles} if table.angles else about


def restore_table(about: dict[str, Any], states: Any) -> Table:
    """Compiled code indexes a table without checks, so a stored one is checked here."""
    states, period = np.array(states, dtype=float, order="C"), int(about["period"])
    if states.ndim != 2 or period < 1 or len(states) < 4 * period or len(states) % period:
        raise ValueError("its rows do not divide into its forcing periods")
    if not np.isfinite(states).all():
        raise ValueError("it holds values that are not finite")
    parameters = {str(key): float(value) for key, value in about["parameters"].items()}
    return Table(str(about["name"]), period, states, str(about["model"]), parameters, int(about.get("angles", 0)))


def pack_table(table: Table) -> dict[str, Any]:
    """As a log holds it."""
    return describe_table(table) | {"width": table.states.shape[1], "states": table.states.astype("<f8").tobytes()}


def unpack_table(packed: dict[str, Any]) -> Table:
    return restore_table(packed, np.frombuffer(packed["states"], "<f8").reshape(-1, packed["width"]))


def size(table: Table) -> float:
    """The rms distance of the orbit from its own centre."""
    return float(np.sqrt(on_circles(table.states, table.angles).var(axis=0).sum()))


def natural_size(flow: Record, table: Table) -> float:
    """The same in the first state's unit. A state of rest has none, and gets that of the motions that may leave it."""
    weights = np.where(is_angle(table.angles, flow.n), 1.0, proportions(flow))[: table.states.shape[1]]
    own = size(dataclasses.replace(table, states=table.states / weights))
    return own if own > 1e-6 * flow.units[0] else 0.3 * float(flow.units[0])


def _apart(table: Table, other: Table, rows: int = 64) -> Array:
    """The rms distance between each forcing period of one orbit and each of the other."""
    picked = ((t, np.arange(t.period * rows) * len(t.states) // (t.period * rows)) for t in (table, other))
    a, b = (on_circles(t.states[places], t.angles).reshape(t.period, rows, -1) for t, places in picked)
    return np.asarray(np.sqrt(((a[:, None] - b[None]) ** 2).sum(axis=-1).mean(axis=-1)))


def is_copy(table: Table, other: Table) -> bool:
    """Whether it stays within a tenth of the orbit's size throughout, as a captured table does."""
    return other.period == table.period and bool(_apart(table, other).min(axis=1).max() < 0.1 * size(table))


def hold_radius(table: Table, others: list[Table]) -> float:
    """Motion is on this orbit while its rms distance over each forcing period stays below this.

    It is under half the way to the nearest forcing period of any different orbit.
    """
    return min([0.1 * size(table), *(0.4 * float(_apart(table, o).min()) for o in others if not is_copy(table, o))])
