"""Opening a log, whole or damaged. Rows stay on disk until they are asked for."""

import array
import contextlib
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.logs.blocks import MARK, MAX_PAYLOAD, VERSION, Block, read_block, scan
from rtcontrol.logs.header import SHOWN, Event, Header
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table, unpack_table

MAX_PROBLEMS = 20
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, zlib.error)


def _extremes(stored: bytes) -> Array:
    """Another release may have stored them for fewer columns, or for more."""
    extremes, given = np.full((2, len(SHOWN)), np.nan), np.frombuffer(stored, "<f8")
    if len(given):
        known = given.reshape(2, -1)[:, : len(SHOWN)]
        extremes[:, : known.shape[1]] = known
    return extremes


class Log:
    """A recorded run. `problems` says what is missing from it, and is empty if it is `complete`."""

    header: Header

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.samples = 0
        self.events: list[Event] = []  # plans are left out here, and come with `blocks`
        self.tables: dict[int, Table] = {}
        self.summary: dict[str, Any] | None = None
        self._damage: list[str] = []
        self._offsets, self._overview = array.array("q"), bytearray()
        self._next_row = self._read_to = self._size = 0
        self._file: BinaryIO | None = None
        self.read_on()
        if not hasattr(self, "header"):
            raise InputError(f"{path}: not an rtcontrol log, or cut off within its header. Give a file from --log.")

    def read_on(self) -> None:
        """Take in what has been written since. Damage at the very end may be a block that is still being written."""
        with self._open() as file:
            self._size = file.seek(0, os.SEEK_END)
            for start, end, block in scan(file, self._size, self._read_to):
                if block is None and end >= self._size:
                    break
                self._read_to = end
                try:
                    self._note(start, block or {})
                except InputError:
                    raise
                except _MALFORMED:
                    self._problem(f"Bytes {start} to {end} are damaged or cut short.")

    @property
    def problems(self) -> list[str]:
        found = list(self._damage)
        if self._read_to < self._size:
            found.append(f"Bytes {self._read_to} to {self._size} are damaged or cut short.")
        if self.summary is None:
            found.append("It has no end: the run was killed, is still going, or the file was cut.")
        if missing := [name for number, name in enumerate(self.header.tables) if number not in self.tables]:
            found.append(f"The lookup table of {', '.join(missing)} is missing.")
        return found

    @contextlib.contextmanager
    def kept_open(self) -> Iterator[None]:
        """Meanwhile it can still be read if it is moved or deleted."""
        with self._open() as self._file:
            try:
                yield
            finally:
                self._file = None

    def __repr__(self) -> str:
        flaw = "" if self.complete else ", incomplete"
        return f"<Log {self.path.name}: {self.samples} samples of {self.header.rig_name}{flaw}>"

    @property
    def complete(self) -> bool:
        return not self.problems

    def _open(self) -> contextlib.AbstractContextManager[BinaryIO]:
        if self._file:
            return contextlib.nullcontext(self._file)
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: cannot read it ({error.strerror}). Check the path.") from None

    def _problem(self, text: str) -> None:
        if len(self._damage) <= MAX_PROBLEMS:
            self._damage.append(text if len(self._damage) < MAX_PROBLEMS else "There is more damage after that.")

    def _reach(self, row: int) -> None:
        if row < self._next_row:
            raise ValueError("rows out of order")
        if row > self._next_row:
            self._problem(f"Rows {self._next_row} to {row - 1} are missing.")

    def _note(self, offset: int, block: Block) -> None:
        kind = block["kind"]
        if kind == "header":
            if block["version"] != VERSION:
                problem = f"its format is version {block['version']}, but this rtcontrol reads {VERSION}"
                raise InputError(f"{self.path}: {problem}. Upgrade it.")
            self.header = getattr(self, "header", None) or Header.parse(block)
        elif kind == "table":
            self.tables[block["number"]] = unpack_table(block)
        elif kind == "rows":
            self._reach(block["first"])
            self.events += [{key: value for key, value in event.items() if key != "plan"} for event in block["events"]]
            self._overview += _extremes(block["overview"]).tobytes()
            self._offsets.append(offset)
            self._next_row, self.samples = block["first"] + block["count"], self.samples + block["count"]
        elif kind == "end":
            self._reach(block["rows"])
            self.summary = dict(block["summary"])

    def overview(self) -> Array:
        """The least and greatest of each shown column, as [block, 2, column]."""
        return np.array(self._overview).view(float).reshape(-1, 2, len(SHOWN))

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Array, list[Event]]]:
        """(number of the first row, rows, events) for each intact block, one in memory at a time."""
        width = len(self.header.columns)
        with self._open() as file:
            for offset in self._offsets[start:stop]:
                try:
                    block = read_block(file, offset) or {}
                    data = zlib.decompressobj().decompress(block["data"], MAX_PAYLOAD)
                    rows = np.frombuffer(data, "<f8").reshape(width, block["count"]).T
                except _MALFORMED:
                    problem = f"the block at byte {offset} is malformed, or the file has changed"
                    raise InputError(f"{self.path}: {problem}. Open it again.") from None
                yield block["first"], np.array(rows, float, order="C"), block["events"]

    def rows_between(self, start: float, end: float) -> Iterator[Array]:
        """Between two values of tau, block by block. No other block is read."""
        firsts, lasts = self.overview()[:, :, 0].T
        if len(numbers := np.flatnonzero((lasts >= start) & (firsts <= end))):
            for _, rows, _ in self.blocks(numbers[0], numbers[-1] + 1):
                tau = self.header.tau(rows)
                yield rows[(start <= tau) & (tau <= end)]

    def columns(self) -> dict[str, Array]:
        """The whole run by column name, in model units."""
        return self.header.named((rows for _, rows, _ in self.blocks()), self.samples)


def is_log(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(MARK)) == MARK or path.suffix.lower() == ".rtlog"
    return False


def read_log(path: str | Path) -> Log:
    """Open a log. It never runs or imports anything that the log names."""
    return Log(path)
