"""A device under test: a conversation in which the tester, and not a controller, decides every message."""

import math
import struct
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rtcontrol.errors import InputError, RigFault
from rtcontrol.link import messages as m
from rtcontrol.link.client import Client
from rtcontrol.link.messages import Message, ahead

PATIENCE = 2.0  # seconds without a sample
MOVES = "The sensor shows motion, so the device was ramped down. Switch the amplifier off, and hold the sensor still."


class Reading(NamedTuple):
    """A SAMPLE message's fields."""

    number: int
    cycle: int
    phase: int
    state: int
    trip: int
    flags: int
    level: float
    u: float
    sensors: list[float]


class Bench:
    def __init__(self, client: Client, lead: int, horizon: int, block: int = 1) -> None:
        self.client, self.info, self.lead, self.horizon = client, client.info, lead, horizon
        self.readings: list[Reading] = []
        self.replies: list[tuple[int, float, Message]] = []  # with the samples before each, and when it came
        self._tokens, self.block = 0, block if self.info.limits else 1
        self.forcing = 0, 0.0  # the phase step and the amplitude, as the latest block gives them
        self.interrupted = False  # a signal handler sets this, and `run` then raises KeyboardInterrupt
        self.still = -math.inf, math.inf  # readings outside this range mean that the rig moves, and end `run`
        self._listen()

    @property
    def latest(self) -> Reading:
        return self.readings[-1]

    def ticks(self, ms: float) -> int:
        return max(int(ms * self.info.rate_hz // 1000), 1)

    def _listen(self) -> None:
        count, end = len(self.readings), time.perf_counter() + PATIENCE
        while len(self.readings) == count:
            received, now = self.client.receive(0.05), time.perf_counter()
            for message in received:
                if message[0] == m.SAMPLE:
                    self.readings.append(Reading(*message[1:]))
                elif message[0] == m.BLOCK:
                    samples = m.samples_in(message, len(self.info.sensors))
                    self.readings += [Reading(*sample[1:]) for sample in samples]
                    self.forcing = message[5], message[6]
                    if len(samples) != self.block:
                        self.client.send(m.PACE, self.block)
                else:
                    self.replies.append((len(self.readings), now, message))
            if len(self.readings) == count and now > end:
                raise RigFault("link-silent", f"no sample has come from {self.client.address}. Check the device.")

    def command(self, start: int, counts: Sequence[int]) -> None:
        self.client.send(m.COMMAND, start % m.WRAP, struct.pack(f"<{len(counts)}h", *counts))

    def ping(self) -> int:
        self._tokens += 1
        self.client.send(m.PING, self._tokens)
        return self._tokens

    def run(self, ticks: int, counts: int | None = None, until: Callable[[], Any] = lambda: False) -> list[Reading]:
        """Command `counts` for that long. With None, send only what keeps the session and a lockstep device going."""
        first, start, pinged = len(self.readings), self.latest.number, self.latest.number
        while ahead(self.latest.number, start) < ticks and len(self.readings) - first < ticks and not until():
            if self.interrupted:
                self.interrupted = False
                raise KeyboardInterrupt
            if all(each.sensors[0] < self.still[0] or each.sensors[0] > self.still[1] for each in self.readings[-2:]):
                raise InputError(MOVES)
            if counts is not None:
                self.command(self.latest.number + self.lead, [counts] * self.horizon)
            elif ahead(self.latest.number, pinged) >= self.ticks(20):
                pinged = self.latest.number
                self.ping()
            if counts is None and self.info.lockstep:
                self.command(0, [])
            self._listen()
        return self.readings[first:]

    def settle(self, counts: int | None = None) -> list[Message]:
        """Wait until the device has dealt with all that was sent. Returns its replies to that."""
        first, token = len(self.replies), self.ping()

        def answered() -> bool:
            return any(reply[0] == m.PONG and reply[2] >= token for _, _, reply in self.replies[first:])

        self.run(self.ticks(500), counts, answered)
        self.run(1, counts)
        return [reply for _, _, reply in self.replies[first:]]
