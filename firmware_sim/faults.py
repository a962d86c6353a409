"""Seeded faults of the wire and the board."""

import collections
import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Faults:
    """Times count from arming, in seconds of the device's own clock."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss: float = 0.0  # the share of packets, in each direction
    corrupt: float = 0.0
    boot_garbage: bool = False
    reboot_at: float | None = None
    stuck_at: float | None = None
    nan_at: float | None = None
    stop_at: float | None = None


class Wire:
    """The whole delay of a round trip is put on the way in, where it has the same effect as split in two."""

    def __init__(self, faults: Faults, rate_hz: int, seed: int) -> None:
        self._faults, self._ticks_per_ms = faults, rate_hz / 1000
        self._random = random.Random(seed)
        self._queue: collections.deque[tuple[int, bytes, bytes]] = collections.deque()
        self.perfect = not (faults.delay_ms or faults.jitter_ms or faults.loss or faults.corrupt)

    def mangle(self, packet: bytes) -> bytes | None:
        """The packet as it comes out of the wire, or None if it is lost."""
        draw = self._random.random()
        if draw < self._faults.loss:
            return None
        if draw < self._faults.loss + self._faults.corrupt and packet:
            damaged = bytearray(packet)
            damaged[self._random.randrange(len(packet))] ^= self._random.randrange(1, 256)
            return bytes(damaged)
        return packet

    def put(self, tick: int, peer: bytes, packet: bytes) -> None:
        if (arriving := self.mangle(packet)) is not None:
            delay = self._faults.delay_ms + self._faults.jitter_ms * self._random.random()
            self._queue.append((tick + round(delay * self._ticks_per_ms), peer, arriving))

    def due(self, tick: int) -> list[tuple[bytes, bytes]]:
        packets = []
        while self._queue and self._queue[0][0] <= tick:
            packets.append(self._queue.popleft()[1:])
        return packets

    def any_index(self) -> int:
        """A device counts from here after a reboot, so that no earlier message can name a recent sample."""
        return self._random.getrandbits(32)

    def garbage(self) -> list[bytes]:
        """What a boot loader prints, and line noise."""
        return [b"boot: rst 0x1, flash 40 MHz\r\n", *(self._random.randbytes(90) for _ in range(4))]
