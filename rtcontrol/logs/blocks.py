"""A log is a stream of blocks, each the msgpack array ["rtlog", CRC-32 of payload, payload]."""

import operator
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import msgpack

VERSION = 1
MAX_PAYLOAD = 256 << 20
# Fixed-width encodings, so that a reader can find the next block after damage by searching for this.
MARK = b"\x93\xa5rtlog\xce"
MEASUREMENTS = ("step", "point")  # the events of a sweep and of a trace
_HEAD = struct.Struct(">8sIBI")
_BIN32 = 0xC6

Block = dict[str, Any]


def pack(value: Any) -> bytes:
    """A path's bytes that are not UTF-8 are spelled out, and numpy's numbers become Python's."""
    return msgpack.packb(value, default=operator.methodcaller("tolist"), unicode_errors="backslashreplace")


def pack_block(block: Block) -> bytes:
    payload = pack(block)
    return _HEAD.pack(MARK, zlib.crc32(payload), _BIN32, len(payload)) + payload


def read_block(file: BinaryIO, offset: int) -> Block | None:
    """The block at `offset` if it is intact, leaving the file at its end."""
    file.seek(offset)
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size:
        return None
    mark, checksum, code, length = _HEAD.unpack(head)
    if mark != MARK or code != _BIN32 or length > MAX_PAYLOAD:
        return None
    payload = file.read(length)
    if len(payload) < length or zlib.crc32(payload) != checksum:
        return None
    try:
        block = msgpack.unpackb(payload)
    except (ValueError, msgpack.UnpackException):
        return None
    return block if isinstance(block, dict) else None


def scan(file: BinaryIO, size: int, offset: int = 0) -> Iterator[tuple[int, int, Block | None]]:
    """(start, end, block) for each intact block, and (start, end, None) for each damaged stretch."""
    while offset < size:
        block = read_block(file, offset)
        end = file.tell() if block is not None else _next_mark(file, offset + 1, size)
        yield offset, end, block
        offset = end


def _next_mark(file: BinaryIO, offset: int, size: int) -> int:
    while offset < size:
        file.seek(offset)
        found = file.read((1 << 16) + len(MARK)).find(MARK)
        if found >= 0:
            return offset + found
        offset += 1 << 16
    return size


def scan_backwards(file: BinaryIO, size: int, within: int) -> Iterator[Block]:
    """The intact blocks that begin within so many bytes of the end, the last first."""
    window = 1 << 14
    for end in range(size, max(size - within, 0), -window):
        start = max(end - window, 0)
        file.seek(start)
        data = file.read(end - start + len(MARK) - 1)
        place = len(data)
        while (place := data.rfind(MARK, 0, place + len(MARK) - 1)) >= 0:
            if (block := read_block(file, start + place)) is not None:
                yield block
