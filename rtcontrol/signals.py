"""Turning Ctrl-C, SIGTERM and SIGHUP into a request to wind down."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextlib.contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Within this block those signals call `action` and raise nothing. Only the main thread gets signals."""
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                before = signal.signal(number, lambda *_: action())
                undo.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        yield
