"""Serving the runs of one command to monitors, from a thread of its own.

Monitors pull: each asks for the rows and events after those it has. So the controller keeps nothing per
monitor, one that freezes costs nothing, and one that joins late catches up in the same way.
"""

import collections
import contextlib
import dataclasses
import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from rtcontrol.link.access import Keys
from rtcontrol.link.zeromq import Server
from rtcontrol.logs.blocks import pack
from rtcontrol.logs.header import SHOWN, Batch, Event, Header, orbit_for_drawing
from rtcontrol.orbits.table import Table

VERSION = 2
HISTORY = 1 << 17  # rows kept for a monitor that joins late
MAX_EVENTS = 10_000
MAX_ROWS_PER_REPLY = 4096
MAX_QUESTION = 4096  # bytes
# A request is void this many seconds after the rows that it answers were sent. A monitor waits longer for the reply,
# so a request that it has given up on cannot be obeyed later.
REQUEST_LIFE = 1.5
MAX_REMEMBERED = 1024
ATTACHED_FOR = 3.0  # seconds after its last question that a monitor counts as attached
MAX_NOTE = 500  # characters
CHOICE_OF_LAWS = ("planned", "paper")
HALTS = ("stop", "finish")  # in an emergency, and in the ordinary way

Submit = Callable[[dict[str, Any], float], bool]  # takes a request, and when it expires


class Telemetry:
    def __init__(self, address: str, keys: Keys) -> None:
        self._server = Server(address, keys, MAX_QUESTION, queue=8, is_urgent=False)
        self.address = self._server.address
        self._batches: collections.deque[Batch | Callable[[], None]] = collections.deque(maxlen=4096)
        self.put = self._batches.append
        self._ring = np.full((HISTORY, len(SHOWN)), np.nan)
        self._events: collections.deque[Event] = collections.deque(maxlen=MAX_EVENTS)
        self._rows = self._event_count = 0
        self._heard: dict[bytes, float] = {}  # a monitor: when it last asked
        self._sent_at: dict[int, float] = {}  # a count of rows: when a monitor was first brought up to it
        self._submit: Submit | None = None  # of the run that is going
        self._is_off = False  # between two runs
        self._halt: dict[str, Any] | None = None  # the gravest request to stop
        self._end: float | None = None
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def start(self, header: Header, tables: list[Table], submit: Submit, health: dict[str, int]) -> None:
        """A run. If the command was told to stop since its last, this one stops before it can arm."""
        orbits = {table.name: orbit_for_drawing(table) for table in tables}
        welcome = pack({"version": VERSION, "header": dataclasses.asdict(header), "orbits": orbits})

        def begin() -> None:
            self._header, self._health, self._welcome = header, health, welcome
            self._rows, self._event_count, self._sent_at = 0, 0, {}
            self._events.clear()

        self._submit, self._is_off = submit, False
        if self._halt:
            submit(self._halt, math.inf)
        if self._thread.is_alive():
            self._batches.append(begin)  # after the last rows of the run before
        else:
            begin()
            self._thread.start()

    def rest(self, is_off: bool) -> None:
        """The run has ended, and the command may have another. The shaker `is_off` only if its device has said so."""
        self._submit, self._is_off = None, is_off

    def knocking(self, series: str) -> bool:
        """Before `start`: wait a moment for a first question, which is repeated. An older window does not count."""
        for _, packet in self._server.receive(0.05):
            with contextlib.suppress(ValueError, AttributeError, msgpack.UnpackException):
                if msgpack.unpackb(packet).get("series") in (None, series):
                    return True
        return False

    def attached(self) -> bool:
        return time.perf_counter() - max(list(self._heard.values()), default=-math.inf) < ATTACHED_FOR

    def _serve(self) -> None:
        while self._end is None or time.perf_counter() < self._end:
            questions = self._server.receive(0.05)
            while self._batches:
                batch = self._batches.popleft()
                if callable(batch):
                    batch()
                else:
                    self._absorb(batch)
            for peer, packet in questions:
                with contextlib.suppress(ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException):
                    self._server.send(self._answer(peer, msgpack.unpackb(packet)), peer)
            time.sleep(0.001)  # so that no client can keep this thread, and with it the GIL, busy

    def _absorb(self, batch: Batch) -> None:
        shown = self._header.shown(self._header.rows(batch.data))
        self._ring[np.arange(batch.first, batch.first + len(shown)) % HISTORY] = shown
        self._rows = batch.first + len(shown)
        self._events.extend({key: event[key] for key in event.keys() - {"plan", "tables"}} for event in batch.events)
        self._event_count += len(batch.events)

    def _answer(self, peer: bytes, question: dict[str, Any]) -> bytes:
        now = time.perf_counter()
        self._heard = {other: when for other, when in self._heard.items() if now - when < ATTACHED_FOR} | {peer: now}
        if question["ask"] == "request":
            return pack({"queued": self._pass_on(question), "id": question.get("id")})
        if question["ask"] == "bye":
            del self._heard[peer]
            return pack({})
        if question.get("run") != self._header.started:
            return self._welcome
        first = min(max(int(question["row"]), self._rows - HISTORY, 0), self._rows)
        last = min(first + MAX_ROWS_PER_REPLY, self._rows)
        self._sent_at.setdefault(last, time.perf_counter())
        if len(self._sent_at) > MAX_REMEMBERED:
            del self._sent_at[next(iter(self._sent_at))]
        unseen = min(max(self._event_count - int(question["event"]), 0), len(self._events))
        data = self._ring[np.arange(first, last) % HISTORY].astype("<f8", copy=False).tobytes()
        rows = {"row": last, "more": last < self._rows, "data": data}
        events = {"event": self._event_count, "events": list(itertools.islice(reversed(self._events), unseen))[::-1]}
        return pack(rows | events | {"health": self._health, "ended": self._end is not None, "resting": self._is_off})

    def _pass_on(self, request: dict[str, Any]) -> bool:
        """A request names its run, so that one meant for an earlier run cannot move this one.

        A stop needs only to be for this command, or from a window that has not yet seen any.
        """
        halts = request.get("action") in HALTS and request.get("series") in (None, self._header.series)
        if halts and (not self._halt or request["action"] == "stop"):
            self._halt = request
        if not (submit := self._submit):
            return halts and self._is_off
        expires = self._sent_at.get(request.get("row", -1), -math.inf) + REQUEST_LIFE
        return (halts or request.get("run") == self._header.started) and submit(request, expires)

    def close(self) -> None:
        """Monitors get a moment to hear how the run ended."""
        self._end = time.perf_counter() + (0.3 if self.attached() else 0.0)
        if self._thread.is_alive():
            self._thread.join()
        self._server.close()
