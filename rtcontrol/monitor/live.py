"""A running controller as a feed, and the way to send it requests."""

import os
import time
from typing import Any

import msgpack
import numpy as np

from rtcontrol.link.access import Keys, is_local, users_own_keys
from rtcontrol.link.zeromq import Client
from rtcontrol.logs.header import SHOWN, Header
from rtcontrol.models.jit import Array
from rtcontrol.monitor.feed import TAU, Feed, cut, describe_ticks
from rtcontrol.runtime.telemetry import HALTS, MAX_EVENTS, REQUEST_LIFE, VERSION

CAPACITY = 1 << 19  # rows; the oldest quarter goes when it is full
MAX_REPLY = 64 << 20  # bytes
STALE_AFTER = 0.7  # seconds with no new sample
ASK_AGAIN = 0.25  # seconds
ANSWER_TIME = REQUEST_LIFE + 0.5  # seconds for which a stop is repeated, and after which a request counts as unheard


class LiveFeed(Feed):
    def __init__(self, address: str, keys: Keys) -> None:
        """With no keys of its own, it is the user's on this machine. It belongs to the first command that it sees."""
        self.address, self._is_over = address, False
        if is_local(address) and not (keys.secret or keys.insecure):
            keys = users_own_keys()
        self._client = Client(address, keys, MAX_REPLY, is_urgent=False)
        self._columns = np.full((len(SHOWN), CAPACITY), np.nan)
        self._asked = self._fresh = 0.0
        self._unanswered: dict[str, tuple[float, dict[str, Any]]] = {}
        self._problem: str | None = None
        self._is_paused = False
        self.notice = ""  # the fate of a request that the controller never got
        self._begin(None, {})

    def _begin(self, header: Header | None, orbits: dict[str, list[list[float]]]) -> None:
        self.header, self.orbits, self.events = header, orbits, []
        self._count = self._row = self._event = 0
        self._ended = self.is_resting = False  # between two runs of its command
        self._paused_on: Array | None = None  # what it had at a pause, once some of that has had to go
        self._ticks = ""

    def _send(self, **question: Any) -> None:
        whose = {"run": self.header.started, "series": self.header.series} if self.header else {}
        if not self._is_over:
            self._client.send(msgpack.packb(whose | question))

    def request(self, action: str, **fields: Any) -> None:
        if self._is_over:
            self.notice = "This window's run has ended, so nothing was sent."
            return
        request = {"ask": "request", "id": os.urandom(6).hex(), "action": action, "row": self._row, **fields}
        self._send(**request)
        self._unanswered[request["id"]], self.notice = (time.perf_counter(), request), ""

    def poll(self) -> None:
        now = time.perf_counter()
        if reason := self._client.refusal():
            self._problem = f"{self.address} refused the connection: {reason}"
        behind = False
        while packets := self._client.receive(0.005 * behind):
            for _, packet in packets:
                try:
                    behind = self._take(msgpack.unpackb(packet), now)
                except (ValueError, TypeError, KeyError, msgpack.UnpackException):
                    self._problem = f"{self.address} is not a run that this version can show. Check the address."
            if not behind or time.perf_counter() > now + 0.02:
                break
            self._ask(now)
        if now - self._asked > ASK_AGAIN:
            self._ask(now)
        for name, (sent, request) in list(self._unanswered.items()):
            if now - sent > ANSWER_TIME:
                del self._unanswered[name]
                self.notice = f"The controller did not answer '{request['action']}'. If in doubt, use the rig's stop."
            elif request["action"] in (*HALTS, "disarm"):
                self._send(**request)

    def _ask(self, now: float) -> None:
        self._send(ask="data", row=self._row, event=self._event)
        self._asked = now

    def _take(self, reply: dict[str, Any], now: float) -> bool:
        """True if there is more to fetch."""
        if self._is_over:
            return False
        if "queued" in reply:
            if self._unanswered.pop(reply["id"], None):
                if not reply["queued"]:
                    self.notice = "The controller did not take that request. Try again."
                elif self.is_resting:
                    self.notice = "The shaker is off, and the command will not arm it again."
            return False
        self._asked, self._problem = 0.0, None
        if "header" in reply:
            if reply["version"] != VERSION:
                raise ValueError("version")
            header = Header.parse(reply["header"])
            if self.header and header.series != self.header.series:  # another command has the address now
                self._send(ask="bye")
                self._is_over = self._ended = True
                return False
            if not self.header or header.started != self.header.started:
                self._begin(header, dict(reply["orbits"]))
            return True
        # A question that was asked twice is answered twice, so only what is new is taken.
        rows = np.frombuffer(reply["data"], "<f8").reshape(-1, len(SHOWN))
        if (new := min(reply["row"] - self._row, len(rows))) > 0:
            self._append(rows[-new:].T)
            self._row, self._fresh = reply["row"], now
        if (new := reply["event"] - self._event) > 0:
            self.events, self._event = (self.events + reply["events"][-new:])[-MAX_EVENTS:], reply["event"]
        self._ticks = describe_ticks(*(reply["health"][name] for name in ("late", "uncovered", "lost")))
        self._ended, self.is_resting = reply["ended"], reply["resting"]
        if self.is_resting:
            self._fresh = now
        return bool(reply["more"])

    def _append(self, columns: Array) -> None:
        if self._count + columns.shape[1] > CAPACITY:
            if self._is_paused and self._paused_on is None:
                self._paused_on = self._columns[:, : self._count].copy()
            self._count -= CAPACITY // 4
            for column in self._columns:
                column[: self._count] = column[CAPACITY // 4 : CAPACITY // 4 + self._count]
        self._columns[:, self._count : self._count + columns.shape[1]] = columns
        self._count += columns.shape[1]

    def pause(self, paused: bool) -> None:
        """Meanwhile it keeps all that it had, besides the latest."""
        self._is_paused, self._paused_on = paused, None

    def extent(self) -> tuple[float, float]:
        tau, oldest = self._columns[TAU], self._columns if self._paused_on is None else self._paused_on
        return (float(oldest[TAU, 0]), float(tau[self._count - 1])) if self._count else (0.0, 0.0)

    def between(self, start: float, end: float) -> Array:
        latest = self._columns[:, : self._count]
        if self._paused_on is None or start >= latest[TAU, 0]:
            return cut(latest, start, end)
        older = self._paused_on[:, : np.searchsorted(self._paused_on[TAU], latest[TAU, 0])]
        return np.hstack([cut(older, start, end), cut(latest, start, end)])

    def health(self) -> str:
        return self._ticks

    def staleness(self) -> str | None:
        if self._problem or not self._count:
            return self._problem or f"Waiting for a run at {self.address}."
        if self._ended:
            return "The run has ended."
        age = time.perf_counter() - self._fresh
        return f"No sample for {age:.0f} s. The controller is frozen, gone or cut off." if age > STALE_AFTER else None

    def close(self) -> None:
        self._send(ask="bye")
        self._client.close()
