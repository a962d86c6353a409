"""Messages and their packets: a msgpack array, then its CRC-32. Nothing here knows a socket."""

import struct
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgpack

VERSION = 2  # the newest
MAX_PACKET = 2080  # bytes to a device
MAX_REPLY = 1024  # bytes from one
# By version: the inputs in a command, and by how many samples it may start ahead.
MAX_HORIZON, MAX_LEAD = {1: 128, 2: 1024}, {1: 64, 2: 1000}
LONGEST_RAMP = 60  # seconds
BLOCK_BYTES = 984  # of records in one block
FLAG_BITS = 7  # of a record's first word. The others are the phase's.
FULL_SCALE = 32767  # counts in a horizon
WRAP = 1 << 32

HELLO, ARM, COMMAND, DISARM, STOP, CLEAR, PING, BYE, PACE, FORCING = range(1, 11)
INFO, SAMPLE, REFUSED, PONG, BLOCK = range(16, 21)

STATES = ("disarmed", "armed", "stopping", "tripped")
DISARMED, ARMED, STOPPING, TRIPPED = range(4)
TRIPS = (
    "none",
    "silence",
    "over-travel",
    "non-finite",
    "emergency-stop",
    "controller-fault",
    "dropout",
    "clipped-input",
    "card-gone",
)
NO_TRIP, SILENCE, OVER_TRAVEL, NON_FINITE, EMERGENCY_STOP, CONTROLLER_FAULT = range(6)
DROPOUT, CLIPPED_INPUT, CARD_GONE = range(6, 9)  # of a sound card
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
    PACE: "uu",  # session, samples in a block
    FORCING: "uuuuf",  # session, start, ticks, phase step, amplitude
    INFO: "uusuuuffsaa",  # version, session, then the fields of Info. Version 2 adds an array of Limits.
    BLOCK: "uuuuufb",  # the first sample's index and cycle; the last's state, trip, phase step and amplitude; records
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
    if len(packet) > MAX_PACKET or zlib.crc32(packet) != _RESIDUE:
        return None
    try:
        message = msgpack.unpackb(packet[:-4])
        types, whole = _SHAPES[message[0]]
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        return None
    if type(message) is not list or ([*map(type, message)] != types and not _is_longer_info(message)):
        return None
    bits = 0
    for i in whole:
        bits |= message[i]
    return None if bits >> 32 else message  # also if any is negative


def _is_longer_info(message: Message) -> bool:
    return message[:2] == [INFO, 2] and [*map(type, message)] == [*_SHAPES[INFO][0], list]


def record_format(sensors: int) -> struct.Struct:
    """One sample of a block: the phase with the flags, the level, u, and the readings."""
    return struct.Struct(f"<I{2 + sensors}f")


def samples_in(block: Message, sensors: int) -> list[Message]:
    """A block as SAMPLE messages, each with the block's last state. A run unpacks them in compiled code instead."""
    _, index, cycle, state, trip, _, _, records = block
    samples, before, layout = [], 0, record_format(sensors)
    for k, (word, level, u, *readings) in enumerate(layout.iter_unpack(b"" if len(records) % layout.size else records)):
        cycle, before = (cycle + (word & ~FLAG_BITS < before)) % WRAP, word & ~FLAG_BITS
        samples.append([SAMPLE, (index + k) % WRAP, cycle, before, state, trip, word & FLAG_BITS, level, u, readings])
    return samples


def ahead(index: int, of: int) -> int:
    """How far one 32-bit counter is past another, across wrap-around."""
    return (index - of + 0x8000_0000) % WRAP - 0x8000_0000


class Limits(NamedTuple):
    """What a device of version 2 adds to its INFO."""

    min_hz: float
    max_hz: float
    min_ramp_up_ms: int
    max_trip_ramp_ms: int
    max_block: int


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
    limits: Limits | None = None  # if it speaks version 2

    @property
    def version(self) -> int:
        return 2 if self.limits else 1

    def message(self, session: int) -> Message:
        return [
            INFO, self.version, session, self.name, self.rate_hz, self.watchdog_ms, int(self.lockstep),
            self.travel, self.max_forcing, self.forcing_unit, self.channels, self.sensors,
            *([list(self.limits)] if self.limits else []),
        ]  # fmt: skip

    @staticmethod
    def parse(message: Message) -> "Info | None":
        name, rate, watchdog, lockstep, travel, forcing, unit, channels, sensors, *more = message[3:]
        if message[1] != 1 + len(more):
            return None
        shapes = [(channels, [str, str, float, float]), (sensors, [str, str]), (more, [float, float, int, int, int])]
        if not all(type(item) is list and list(map(type, item)) == shape for items, shape in shapes for item in items):
            return None
        lists, limits = (list(map(tuple, channels)), list(map(tuple, sensors))), Limits(*more[0]) if more else None
        return Info(name, rate, watchdog, bool(lockstep), travel, forcing, unit, *lists, limits)
