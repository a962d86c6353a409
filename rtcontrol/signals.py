"""Turning Ctrl-C, SIGTERM, SIGHUP and the end of the main thread into a request to ramp down."""

import atexit
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
EXIT_TIME = 15.0  # seconds that Python's exit waits for a thread: to ramp down, and then again to save its results


@dataclass
class Stop:
    """A request to ramp down, which any thread or signal handler may make."""

    asked: bool = False
    interrupted: bool = False
    error: BaseException | None = None  # the first, to be raised after the ramp-down

    def interrupt(self) -> None:
        self.asked = self.interrupted = True

    def fail(self, error: BaseException) -> None:
        self.asked, self.error = True, self.error or error


_last_words = list[Callable[[], None]]()


@contextlib.contextmanager
def last_words(say: Callable[[], None]) -> Iterator[None]:
    """`say` is called if Ctrl-C ends this block, be that by KeyboardInterrupt or by `exit_at_once`."""
    _last_words.append(say)
    try:
        yield
    except KeyboardInterrupt:
        say()
        raise
    finally:
        _last_words.remove(say)


def exit_at_once(status: int) -> None:
    for say in _last_words:
        say()
    os._exit(status)


@contextlib.contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Within this block those signals call `action`. Other threads get no signals, so there the main one's end does."""

    def ours(*_: object) -> None:
        action()

    with contextlib.ExitStack() as undo:
        if threading.current_thread() is not threading.main_thread():
            undo.enter_context(_at_the_end_of_the_main_thread(action))
        else:
            for number in SIGNALS:
                if number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:
                    continue  # as under nohup. A request to stop is obeyed even where it was to be ignored.
                before = signal.signal(number, ours)
                undo.callback(_restore, number, ours, before)
        yield


def _restore(number: signal.Signals, ours: object, before: Any) -> None:
    """Unless someone has put another in its place since."""
    if signal.getsignal(number) is ours:
        signal.signal(number, signal.SIG_DFL if before is None else before)


@contextlib.contextmanager
def behind_other_handlers(action: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C calls `action`, from another thread, whatever handler is put in place. Jupyter sets one for each cell."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard, told = socket.socketpair()
    told.setblocking(False)
    before = signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)

    def listen() -> None:
        with heard:
            while numbers := heard.recv(64):
                with contextlib.suppress(OSError):  # such as asyncio's, which must still wake
                    os.write(before, numbers)
                if signal.SIGINT in numbers:
                    action()

    threading.Thread(target=listen, daemon=True).start()
    try:
        yield
    finally:
        if (latest := signal.set_wakeup_fd(-1)) != told.fileno():  # someone has put another in its place since
            before = latest
        with contextlib.suppress(OSError, ValueError):  # that one may have been closed
            signal.set_wakeup_fd(before)
        told.close()


@contextlib.contextmanager
def _at_the_end_of_the_main_thread(action: Callable[[], None]) -> Iterator[None]:
    over, ours, main = threading.Event(), threading.get_ident(), threading.main_thread()

    def watch() -> None:
        while main.is_alive():
            if over.wait(0.1):
                return
        action()

    def hold_up_the_exit() -> None:
        """Python does not wait for a daemon thread, nor for one whose `join` was interrupted."""
        deadline = time.monotonic() + EXIT_TIME * (1 + over.wait(EXIT_TIME))
        while ours in sys._current_frames() and time.monotonic() < deadline:
            time.sleep(0.05)

    atexit.register(hold_up_the_exit)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        if main.is_alive():
            atexit.unregister(hold_up_the_exit)
