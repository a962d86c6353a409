"""A picture may replace one that rtcontrol drew, and that nobody has changed since. So each ends with its checksum."""

import hashlib
import struct
import zlib
from pathlib import Path

SUFFIXES = (".png", ".pdf", ".svg")
PNG_END = 12  # bytes of its last chunk


def _parts(content: bytes, suffix: str) -> tuple[bytes, bytes]:
    """What comes before the signature, and what follows it."""
    return (content[:-PNG_END], content[-PNG_END:]) if suffix == ".png" else (content, b"")


def _signature(before: bytes, suffix: str) -> bytes:
    """As a comment in that format. Its length is always the same."""
    text = b"drawn by rtcontrol " + hashlib.sha256(before).hexdigest().encode()
    if suffix == ".png":
        chunk = b"tEXtComment\0" + text
        return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return b"%" + text + b"\n" if suffix == ".pdf" else b"<!-- " + text + b" -->\n"


def sign(path: Path) -> None:
    suffix = path.suffix.lower()
    before, after = _parts(path.read_bytes(), suffix)
    path.write_bytes(before + _signature(before, suffix) + after)


def is_signed(path: Path) -> bool:
    suffix = path.suffix.lower()
    signed, length = _parts(path.read_bytes(), suffix)[0], len(_signature(b"", suffix))
    return signed[-length:] == _signature(signed[:-length], suffix)
