"""Opening a log, whole or damaged. Rows stay on disk until they are asked for."""

import array
import contextlib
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


class Log:
    """A recorded run. `problems` says what is missing from it, and is empty if it is `complete`."""

    header: Header

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.samples = 0
        self.events: list[Event] = []  # plans are left out here, and come with `blocks`
        self.tables: dict[int, Table] = {}
        self.summary: dict[str, Any] | None = None
        self.problems: list[str] = []
        self._offsets, self._overview = array.array("q"), bytearray()
        self._next_row = 0
        with self._open() as file:
            for start, end, block in scan(file, file.seek(0, 2)):
                try:
                    self._note(start, block or {})
                except InputError:
                    raise
                except _MALFORMED:
                    self._problem(f"Bytes {start} to {end} are damaged or cut short.")
        if not hasattr(self, "header"):
            raise InputError(f"{path}: not an rtcontrol log, or cut off within its header. Give a file from --log.")
        if self.summary is None:
            self.problems.append("It has no end: the run was killed, is still going, or the file was cut.")
        if missing := [name for number, name in enumerate(self.header.tables) if number not in self.tables]:
            self.problems.append(f"The lookup table of {', '.join(missing)} is missing.")

    def __repr__(self) -> str:
        flaw = "" if self.complete else ", incomplete"
        return f"<Log {self.path.name}: {self.samples} samples of {self.header.rig_name}{flaw}>"

    @property
    def complete(self) -> bool:
        return not self.problems

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: cannot read it ({error.strerror}). Check the path.") from None

    def _problem(self, text: str) -> None:
        if len(self.problems) <= MAX_PROBLEMS:
            self.problems.append(text if len(self.problems) < MAX_PROBLEMS else "There is more damage after that.")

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
            self._overview += block["overview"] or np.full(2 * len(SHOWN), np.nan).tobytes()
            self._offsets.append(offset)
            self._next_row, self.samples = block["first"] + block["count"], self.samples + block["count"]
        elif kind == "end":
            self._reach(block["rows"])
            self.summary = dict(block["summary"])

    def overview(self) -> Array:
        """The least and greatest of each shown column, as [block, 2, column]."""
        return np.frombuffer(self._overview, "<f8").reshape(-1, 2, len(SHOWN))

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
