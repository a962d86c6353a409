"""Pseudo-terminals. This is POSIX only."""

import fcntl
import os
import tty
from collections.abc import Callable
from pathlib import Path

from rtcontrol.errors import InputError


def _lock_of(link: Path) -> Path:
    return link.with_name(f".{link.name}.rtcontrol-lock")


def is_ours(link: Path) -> bool:
    """A killed device leaves its link behind, by now perhaps to somebody's terminal. Its lock file tells."""
    return link.is_symlink() and _lock_of(link).exists()


def open_terminal(link: Path) -> tuple[int, Callable[[], None]]:
    """The master's descriptor, and the function that closes and unlinks it."""
    if os.path.lexists(link) and not is_ours(link):
        raise InputError(f"{link} exists and is not a serial port. Choose another path.")
    try:
        lock = os.open(_lock_of(link), os.O_CREAT | os.O_RDWR, 0o600)
    except OSError as error:
        raise InputError(f"{link}: cannot make a port there ({error.strerror}). Choose another path.") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(lock)
        raise InputError(f"{link}: another device is serving there. Stop it, or choose another path.") from None
    # The slave stays open here too, or the master would fail whenever no controller is connected.
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    link.unlink(missing_ok=True)
    link.symlink_to(os.ttyname(slave))

    def close() -> None:
        link.unlink(missing_ok=True)
        _lock_of(link).unlink(missing_ok=True)
        for descriptor in (master, slave, lock):
            os.close(descriptor)

    return master, close
