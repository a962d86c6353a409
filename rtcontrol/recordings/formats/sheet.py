"""A file as columns of numbers, read a block at a time, before time is worked out."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtcontrol.errors import InputError
from rtcontrol.models.jit import Array
from rtcontrol.recordings.alignment import Piece, Signal, of_one_rate
from rtcontrol.recordings.units import is_time, plain_name

MAX_BYTES = 4 << 30
MAX_COLUMNS = 256
BLOCK_VALUES = 1 << 18


class Heading(NamedTuple):
    name: str  # empty if the file gives none
    unit: str  # as written, or empty
    start: float | None = None  # seconds, if the metadata gives it
    samples: int | None = None  # if the rows may go on beyond this channel's end


class Block(NamedTuple):
    values: Array  # [row, column], with NaN for a cell that is no number
    done: float  # the share of the file that has been read
    lines: NDArray[np.uint32] | None = None  # of a text file, for each row
    cells: dict[tuple[int, int], str] | None = None  # (row, column): the text of a cell that is no number


@dataclass
class Sheet:
    """Reading the blocks may add to the notes, and refine the step."""

    headings: list[Heading] = field(default_factory=list)
    blocks: Iterator[Block] = field(default_factory=lambda: iter(()))
    step: float | None = None  # seconds, if the metadata gives it
    step_rounding: float = 0.0  # by how much that may be off, for its few digits
    step_doubt: str = ""  # why it cannot be trusted
    notes: list[str] = field(default_factory=list)
    # What the metadata lists, for the columns that are not time, and for those that are.
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    time_unit: str = ""


class _Times:
    """Of a signal that has gaps, from the `origin`."""

    def __init__(self, signal: Signal, origin: float) -> None:
        first = Piece(0, signal.start or 0.0, signal.step or 0.0)
        self._rows, starts, self._steps = np.transpose([first, *signal.later])
        self._starts, self._count = starts - origin, len(signal.values)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, chosen: slice) -> Any:
        rows = np.arange(*chosen.indices(self._count))
        piece = np.searchsorted(self._rows, rows, "right") - 1
        return self._starts[piece] + (rows - self._rows[piece]) * self._steps[piece]


def _with_times(signals: list[Signal]) -> list[Signal]:
    """If any has a gap, each gets a column of times before it."""
    if not any(signal.later for signal in signals):
        return signals
    origin, timed, before = signals[0].start or 0.0, [], None
    for signal in signals:
        if before != (before := (signal.start, signal.later, len(signal.values))):
            timed.append(Signal("time", "s", _Times(signal, origin)))
        timed.append(signal._replace(start=None))
    return timed


def from_signals(path: Path, signals: Sequence[Signal], sheet: Sheet, time: str | None) -> Sheet:
    """The channels are those that go with the signal called `time`, or with any time, or else with the longest.

    If they have different steps, that is the longest of those with the commonest.
    """
    lengths = [len(signal.values) for signal in signals]
    named = [len(s.values) for s in signals if time and plain_name(time) == plain_name(s.name)]
    timed = [len(s.values) for s in signals if is_time(s.name) and lengths.count(len(s.values)) > 1]
    steps = [s.step for s in signals if s.step and len(s.values) > 1]
    usual = [len(s.values) for s in signals if s.step in statistics.multimode(steps)] * (len(set(steps)) > 1)
    if (length := max(named or timed or usual or lengths, default=0)) < 2:
        said = "".join(f" {note}" for note in sheet.notes if "against time" in note)
        raise InputError(
            f"{path}: it holds no signal against time. Save the recording as plain arrays of numbers.{said}"
        )
    kept, step = of_one_rate(signals, length, sheet.notes)
    channels = [signals[place] for place in kept]
    if len(channels) > MAX_COLUMNS:
        raise InputError(f"{path}: it has over {MAX_COLUMNS} channels. Save only those that you need.")
    channels = channels if (time or "").lower() == "none" else _with_times(channels)

    def blocks() -> Iterator[Block]:
        rows = BLOCK_VALUES // len(channels)
        for first in range(0, length, rows):
            values = np.full((len(channels), min(rows, length - first)), np.nan)
            for row, channel in zip(values, channels, strict=True):
                part = channel.values[first : first + rows]
                row[: len(part)] = part
            yield Block(values.T, min((first + rows) / length, 1.0))

    sheet.headings = [Heading(channel.name, channel.unit, channel.start, len(channel.values)) for channel in channels]
    sheet.step, sheet.blocks = step or sheet.step, blocks()
    return sheet
