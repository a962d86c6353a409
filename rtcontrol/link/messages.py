"""Messages and their packets: a msgpack array, then its CRC-32. Nothing here knows a socket."""

import zlib
from dataclasses import dataclass
from typing import Any

import msgpack

VERSION = 1
MAX_PACKET = 320  # bytes to a device
MAX_REPLY = 1024  # bytes from one
MAX_HORIZON = 128
MAX_LEAD = 64  # a command may start at most this many samples ahead
FULL_SCALE = 32767  # counts in a horizon
WRAP = 1 << 32

HELLO, ARM, COMMAND, DISARM, STOP, CLEAR, PING, BYE = range(1, 9)
INFO, SAMPLE, REFUSED, PONG = range(16, 20)

STATES = ("disarmed", "armed", "stopping", "tripped")
DISARMED, ARMED, STOPPING, TRIPPED = range(4)
TRIPS = ("none", "silence", "over-travel", "non-finite", "emergency-stop", "controller-fault")
NO_TRIP, SILENCE, OVER_TRAVEL, NON_FINITE, EMERGENCY_STOP, CONTROLLER_FAULT = range(6)
BAD_VERSION, BUSY, NOT_OWNER, BAD_STATE, BAD_SETTING, STALE = range(1, 7)
LATE, UNCOVERED, DEVICE_LATE = 1, 2, 4

# The fields after the type: u is a 32-bit unsigned integer, f a float, b bytes, s text and a an array.
FIELDS = {
    HELLO: "uuu",  # version, session, phase step
    ARM: "uuufffffuuu",  # session, seen, channel, amplitude, unit, max input, max rate, travel, three times in ms
    COMMAND: "uub",  # session, start, inputs
    DISARM: "u",  # session
    STOP: "u",  # trip
    CLEAR: "uu",  # session, seen
    PING: "uu",  # session, token
    BYE: "u",  # session
    INFO: "uusuuuffsaa",  # version, session, then the fields of Info
    SAMPLE: "uuuuuuffa",  # index, cycle, phase, state, trip, flags, level, u, sensors
    REFUSED: "uuuu",  # session, reason, state, trip
    PONG: "uu",  # session, token
}
_KINDS = {"u": int, "f": float, "b": bytes, "s": str, "a": list}
_SHAPES = {  # each item's type, and the places of the integers
    kind: ([int, *(_KINDS[code] for code in codes)], [i + 1 for i, code in enumerate(codes) if code == "u"])
    for kind, codes in FIELDS.items()
}
_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32
# One packer serves every thread: packing plain values never lets go of the GIL.
_pack = msgpack.Packer(use_single_float=True).pack

Message = list[Any]


def encode(*message: Any) -> bytes:
    body = _pack(message)
    return body + zlib.crc32(body).to_bytes(4, "little")


def decode(packet: bytes) -> Message | None:
    """The message, or None unless the packet is intact and every field has its type."""
    if len(packet) > MAX_REPLY or zlib.crc32(packet) != _RESIDUE:
        return None
    try:
        message = msgpack.unpackb(packet[:-4])
        types, whole = _SHAPES[message[0]]
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        return None
    if type(message) is not list or [*map(type, message)] != types:
        return None
    bits = 0
    for i in whole:
        bits |= message[i]
    return None if bits >> 32 else message  # also if any is negative


def ahead(index: int, of: int) -> int:
    """How far one 32-bit counter is past another, across wrap-around."""
    return (index - of + 0x8000_0000) % WRAP - 0x8000_0000


@dataclass(frozen=True)
class Info:
    """What a device says of itself, in SI."""

    name: str
    rate_hz: int
    watchdog_ms: int
    lockstep: bool
    travel: float
    max_forcing: float
    forcing_unit: str
    channels: list[tuple[str, str, float, float]]  # name, unit, max input, max rate per second
    sensors: list[tuple[str, str]]  # name, unit

    def message(self, session: int) -> Message:
        return [
            INFO, VERSION, session, self.name, self.rate_hz, self.watchdog_ms, int(self.lockstep),
            self.travel, self.max_forcing, self.forcing_unit, self.channels, self.sensors,
        ]  # fmt: skip

    @staticmethod
    def parse(message: Message) -> "Info | None":
        name, rate, watchdog, lockstep, travel, forcing, unit, channels, sensors = message[3:]
        shapes = [(channels, [str, str, float, float]), (sensors, [str, str])]
        if not all(type(item) is list and list(map(type, item)) == shape for items, shape in shapes for item in items):
            return None
        return Info(
            name,
            rate,
            watchdog,
            bool(lockstep),
            travel,
            forcing,
            unit,
            [tuple(c) for c in channels],
            [tuple(s) for s in sensors],
        )
