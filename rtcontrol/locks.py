"""Locks between our own processes. Each is a byte of one file, so the system frees it however its holder ends."""

import contextlib
import errno
import functools
import os
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from rtcontrol.cache import cache_folder


@functools.cache
def _descriptor(folder: Path) -> int:
    return os.open(folder / "names.lock", os.O_CREAT | os.O_RDWR, 0o600)


def _set(name: str, is_held: bool, folder: Path | None) -> None:
    descriptor, place = _descriptor(folder or cache_folder()), zlib.crc32(os.fsencode(name)) >> 2
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, place, os.SEEK_SET)
        with contextlib.suppress(OSError):  # Windows refuses a byte that this process has locked, too
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        if is_held:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if is_held else fcntl.LOCK_UN, 1, place)


def claim(name: str, folder: Path | None = None) -> bool:
    """Until this process ends. False if another process holds that name in this folder, or else in the cache."""
    try:
        _descriptor(folder or cache_folder())
    except OSError:
        return True
    try:
        _set(name, True, folder)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)  # some file systems have no locks
    return True


@contextlib.contextmanager
def in_turn(name: str, patience: float) -> Iterator[None]:
    """Wait for another process to finish such a block, but for at most so many seconds."""
    end = time.monotonic() + patience
    while not claim(name) and time.monotonic() < end:
        time.sleep(0.02)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            _set(name, False, None)
