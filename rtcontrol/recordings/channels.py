"""A recording from another instrument: evenly spaced channels, and an account of how the file was read."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.errors import InputError, suggest
from rtcontrol.models.jit import Array
from rtcontrol.recordings.alignment import align
from rtcontrol.recordings.clock import Column
from rtcontrol.recordings.units import plain_name

OF_AN_EXPORT = {"index", "cycle", "phase", "level", "u_sampled", "acted"}
MOST_SLIP = 0.25  # samples, by which two files may have drifted apart at their end


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Index it by a channel's name or number for that channel's values."""

    path: Path
    step_s: float
    columns: list[Column]
    notes: list[str]
    start_s: float = 0.0  # of a stretch, from the file's first sample

    def __repr__(self) -> str:
        names = ", ".join(column.name + f" ({column.unit})" * bool(column.unit) for column in self.columns)
        return f"<Recording {self.path.name}: {self.samples} samples at {1 / self.step_s:.7g} Hz of {names}>"

    def __getitem__(self, name: str) -> Array:
        return pick(self.path, self.columns, str(name)).values

    @property
    def samples(self) -> int:
        return len(self.columns[0].values)

    @property
    def time(self) -> Array:
        """Seconds from the file's first sample."""
        return self.start_s + np.arange(self.samples, dtype=np.float64) * self.step_s

    @property
    def is_export(self) -> bool:
        """Of one of rtcontrol's own logs."""
        return OF_AN_EXPORT - {"index"} <= {column.name for column in self.columns}

    @property
    def channels(self) -> list[dict[str, Any]]:
        described = []
        for column in self.columns:
            values = column.values[np.isfinite(column.values)] if column.flaw else column.values
            least, most = (float(values.min()), float(values.max())) if len(values) else (None, None)
            described.append({"name": column.name, "unit": column.unit, "min": least, "max": most})
        return described

    def column(self, name: str) -> Column:
        return sound(self.path, pick(self.path, self.columns, name))

    def account(self) -> list[str]:
        """How it was read."""
        return [f"{self.samples} samples, {self.step_s:.7g} s apart ({1 / self.step_s:.7g} Hz).", *self.notes]

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {"samples": self.samples, "step_s": self.step_s, "channels": self.channels, "notes": self.notes}


def pick(path: Path, columns: list[Column], name: str) -> Column:
    """By name, with or without its unit, or else by number."""
    for with_unit in (True, False):
        matches = [c for c in columns if plain_name(c.name + c.unit * with_unit) == plain_name(name)]
        matches = [column for column in matches if column.name == name] or matches
        if len(matches) > 1:
            raise InputError(f"{path}: {len(matches)} columns are called '{name}'. Give the number of one.")
        if matches:
            return matches[0]
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    raise InputError(f"{path}: it has no column '{name}'. {suggest(name, (column.name for column in columns))}")


def sound(path: Path, column: Column) -> Column:
    if column.flaw:
        raise InputError(
            f"{path}: {column.name} has a gap: {column.flaw}. Choose an unbroken stretch with --start and --end."
        )
    return column


def join(recordings: Sequence[Recording]) -> Recording:
    """Files that were recorded together, as one. A channel whose name is not its own is named by its file."""
    first, names = recordings[0], [column.name for each in recordings for column in each.columns]
    columns, notes = [], [f"{' and '.join(each.path.name for each in recordings)} are taken as recorded together."]
    for each in recordings:
        if abs(each.step_s / first.step_s - 1) * each.samples > MOST_SLIP:
            rates = f"{1 / each.step_s:.7g} Hz, and {first.path} at {1 / first.step_s:.7g} Hz"
            raise InputError(f"{each.path} is sampled at {rates}, so they cannot be paired. Save both at one rate.")
        for column in each.columns:
            own = each.path.stem + f" {column.name}" * (len(each.columns) > 1)
            columns.append(dataclasses.replace(column, name=own) if names.count(column.name) > 1 else column)
        if each.columns[0].start is None:
            notes.append(f"{each.path.name} does not say when it starts, so it is taken to start with the others.")
    columns, cut = align(columns, first.step_s, notes)
    return Recording(first.path, first.step_s, columns, notes, first.start_s + cut)
