"""Turning Ctrl-C, SIGTERM and SIGHUP into a request to wind down."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@contextlib.contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Within this block those signals call `action` and raise nothing. Only the main thread gets signals."""
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                if number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:
                    continue  # as under nohup. A request to stop is obeyed even where it was to be ignored.
                before = signal.signal(number, lambda *_: action())
                undo.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        yield
