"""Writing a log from a thread of its own, so that no disk can hold up a tick."""

import contextlib
import dataclasses
import errno
import os
import shutil
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.background import Background
from rtcontrol.errors import InputError
from rtcontrol.files import free_name
from rtcontrol.logs.blocks import MEASUREMENTS, VERSION, Block, pack_block
from rtcontrol.logs.header import Batch, Event, Header
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table, pack_table

INTERVAL = 0.25  # seconds between writes, which bounds what a killed controller loses
MAX_BLOCK_ROWS = 4096
MAX_QUEUE = 64 << 20  # bytes waiting for the disk
HEADER_EVERY = 1000  # blocks: damage to one copy of the header loses nothing
CLOSING_TIME = 30.0
LOOK = 64  # rows, whose last bytes show whether a column fills its digits
ZLIB_HEAD = b"\x78\x01"


def _compressed(columns: Array) -> bytes:
    """One zlib stream. A column that fills all its digits would take long and hardly shrink, so it is only stored."""
    if columns.shape[1] < 2 * LOOK:
        return zlib.compress(columns.tobytes(), 1)
    is_full = np.count_nonzero(np.diff(columns.view(np.uint8)[:, : 8 * LOOK : 8]), axis=1) > 0.9 * LOOK
    packers, parts = [zlib.compressobj(level, wbits=-15) for level in (1, 0)], [ZLIB_HEAD]
    for column, stored in zip(columns, is_full.tolist(), strict=True):
        parts += [packers[stored].compress(column), packers[stored].flush(zlib.Z_FULL_FLUSH)]
    return b"".join([*parts, packers[0].flush(), zlib.adler32(columns.data).to_bytes(4, "big")])


def rows_block(header: Header, first: int, rows: Array, events: list[Event]) -> Block:
    """Columns are stored one after another, which compresses far better than rows."""
    shown = header.shown(rows)
    overview = np.array([np.fmin.reduce(shown), np.fmax.reduce(shown)] if len(rows) else [], "<f8").tobytes()
    data = _compressed(np.ascontiguousarray(rows.T, "<f8"))
    return {"kind": "rows", "first": first, "count": len(rows), "overview": overview, "events": events, "data": data}


class LogWriter:
    """If `may_wait`, as in a simulation, a slow disk slows the run. Otherwise rows are dropped.

    `fail` hears, once, of anything that leaves the log incomplete.
    """

    def __init__(
        self, path: Path, header: Header, tables: list[Table], fail: Callable[[str], None], may_wait: bool
    ) -> None:
        try:
            self._file = path.open("x+b", buffering=0)
        except OSError as error:
            raise InputError(f"{path}: cannot create the log ({error.strerror}). Choose another name.") from None
        self.path, self._header, self._fail, self._may_wait = path, header, fail, may_wait
        self._place = path.absolute()
        self._header_block = {"kind": "header", "version": VERSION, **dataclasses.asdict(header)}
        self._blocks = self._rows = 0
        self._entry: int | None = None  # the offset of the latest
        self._has_point = False
        self._queued = self._written = 0  # bytes; each is changed by one thread only
        self.problem: str | None = None
        self._emit(self._header_block)  # now, so that a disk that takes nothing is found before the rig is armed
        for number, table in enumerate(tables):
            self._emit({"kind": "table", "number": number, **pack_table(table)})
        self._emit(self._header_block)
        self._background = Background(self._write, 0.02 if may_wait else INTERVAL).__enter__()

    def put(self, batch: Batch) -> None:
        while self._may_wait and self._queued - self._written > MAX_QUEUE // 4:
            time.sleep(0.005)
        self._rows = batch.first + len(batch.data) // (8 * len(self._header.columns))
        if self._queued - self._written > MAX_QUEUE:
            self._report("the disk is too slow, so samples are missing from it. Log to a local disk")
            return
        self._queued += len(batch.data)
        self._background.put(batch)

    def _report(self, problem: str) -> None:
        if self.problem is None:
            self.problem = f"the log {self.path} is incomplete: {problem}."
            self._fail(self.problem)

    def _emit(self, block: Block) -> None:
        try:
            data = memoryview(pack_block(block))
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:  # later blocks are tried again, since a reader skips a torn one
            self._report(f"writing failed ({error.strerror}). Free some space, or log to another disk")
        except Exception as error:  # it would end this thread unseen
            self._report(f"a block could not be stored ({error}). Report this as a bug")
        self._blocks += 1

    def _write(self, batches: list[Batch]) -> None:
        width, run = 8 * len(self._header.columns), list[Batch]()
        for batch in batches:
            if run:
                end = run[-1].first + len(run[-1].data) // width
                if batch.first != end or end + len(batch.data) // width - run[0].first > MAX_BLOCK_ROWS:
                    self._write_run(run)
                    run = []
            run.append(batch)
        self._write_run(run)

    def _write_run(self, run: list[Batch]) -> None:
        data, events = (b"".join(batch.data for batch in run), [event for batch in run for event in batch.events])
        if data or events:
            self._enter(events)
            self._emit(rows_block(self._header, run[0].first, self._header.rows(data), events) | {"entry": self._entry})
            if self._blocks >= HEADER_EVERY:
                self._blocks = 0
                self._emit(self._header_block)
        self._written += len(data)

    def _enter(self, events: list[Event]) -> None:
        """Copy those that a listing needs into blocks that are chained backwards, so that it need read no rows."""
        for event in events:
            is_first_point = event["kind"] in MEASUREMENTS and not self._has_point
            self._has_point |= is_first_point
            if is_first_point or event["kind"] in ("switch", "fault"):
                offset = self._file.tell() if self._file.seekable() else None
                self._emit({"kind": "entry", "event": event, "entry": self._entry})
                self._entry = offset

    def close(self, summary: dict[str, Any]) -> None:
        if not self._background.finish(CLOSING_TIME):
            self._report("the disk has stopped responding. Log to a local disk")
            return
        self._emit({"kind": "end", "rows": self._rows, "summary": summary, "entry": self._entry})
        with contextlib.suppress(OSError), self._file:
            try:
                os.fsync(self._file.fileno())  # over a network, a full disk may show only here
            except OSError as error:
                if error.errno != errno.EINVAL:  # which means that this kind of file has no need of it
                    self._report(f"writing failed ({error.strerror}). Free some space, or log to another disk")
            if not (self._place.exists() and os.path.samestat(self._place.stat(), os.fstat(self._file.fileno()))):
                self._save_again()
        if self._place.is_file() and not self._place.stat().st_size:  # it would only stand in the next try's way
            self._place.unlink()

    def _save_again(self) -> None:
        """It has been deleted or moved during the run, but the open file still holds it all."""
        try:
            self._place.parent.mkdir(parents=True, exist_ok=True)
            with (place := free_name(self._place)).open("xb") as file:
                self._file.seek(0)
                shutil.copyfileobj(self._file, file)
            self.path = self.path.with_name(place.name)
        except OSError as error:
            self._report(f"it was deleted or moved, and saving it again failed ({error.strerror})")
