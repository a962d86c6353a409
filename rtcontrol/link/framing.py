"""Packets on a byte stream: COBS, with a zero after each frame."""

from collections.abc import Callable

from cobs import cobs

from rtcontrol.link.messages import MAX_PACKET

MAX_FRAME = MAX_PACKET + MAX_PACKET // 254 + 1
_encode: Callable[[bytes], bytes] = cobs.encode


def frame(packet: bytes) -> bytes:
    return _encode(packet) + b"\0"


class Deframer:
    """Whatever came before, it is in step again after the next zero, and never holds more than one frame."""

    def __init__(self) -> None:
        self.pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The packets that `data` completes. A broken frame comes out empty, so that it can be counted."""
        frames = (self.pending + data).split(b"\0")
        self.pending = frames.pop()[: MAX_FRAME + 1]
        packets = []
        for encoded in frames:
            if encoded:
                try:
                    packets.append(cobs.decode(encoded) if len(encoded) <= MAX_FRAME else b"")
                except cobs.DecodeError:
                    packets.append(b"")
        return packets
