"""Keeping time on a desktop system. All scheduling calls that are not portable live here."""

import contextlib
import ctypes
import gc
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

CATCH_UP = 0.004  # seconds: a pacer that is further behind than this slips instead of bursting
WAKING = 1.2e-4  # seconds that waking from a sleep seldom exceeds
URGENT_THREADS = 7262  # any number: ZeroMQ starts the names of our own links' threads with it
_LIMITS = "/etc/security/limits.conf"
_LOCK_PRESENT_PAGES = 1 | 4  # MCL_CURRENT | MCL_ONFAULT. MCL_FUTURE would make allocations fail at the limit.


class BusyPoll:
    """Polls for a reply that is due at once, because falling asleep and waking take longer than the reply does.

    It is for lockstep only, never for a loop with real-time priority. On a busy machine polling loses its turn
    to other work, so after a slow reply it stands aside for a while.
    """

    PATIENCE = 2e-4  # seconds
    REST = 20  # times as long as the slow reply took

    def __init__(self, ready: Callable[[], bool]) -> None:
        self._ready, self._resume = ready, 0.0 if hasattr(os, "sched_yield") else math.inf

    def wait(self) -> bool:
        """False if the caller should sleep for it after all."""
        if (began := time.perf_counter()) < self._resume:
            return False
        while not self._ready():
            os.sched_yield()
            if (now := time.perf_counter()) - began > self.PATIENCE:
                self._resume = now + min(self.REST * (now - began), 1.0)
                return False
        return True


class Pacer:
    """Absolute deadlines, so that lateness does not add up.

    Waking takes an uneven time, so a `punctual` one wakes a little early and watches the clock for the rest.
    The clock is `perf_counter`, because `monotonic` ticks only every 16 ms on Windows before Python 3.13.
    """

    def __init__(self, interval: float, start: float, punctual: bool = False) -> None:
        self._interval, self._deadline = interval, start
        self._margin = min(WAKING, interval / 8) if punctual else 0.0

    def wait(self, intervals: int = 1) -> float:
        """Sleep until the next deadline. Returns the lateness in seconds."""
        self._deadline += intervals * self._interval
        if (early := self._deadline - self._margin - time.perf_counter()) > 0:
            time.sleep(early)
        while (late := time.perf_counter() - self._deadline) < 0:
            pass
        if late > max(CATCH_UP, self._interval):
            self._deadline += late
        return late


@contextlib.contextmanager
def real_time(priority: int, cpu: int | None = None, lock_memory: bool = False) -> Iterator[list[str]]:
    """Give the calling thread real-time priority, as far as it is permitted. Yields a remedy for each refusal.

    Start other threads first, or they inherit the priority. The loop must sleep in every tick: Linux
    throttles a SCHED_FIFO thread that spins.
    """
    with contextlib.ExitStack() as undo:
        refused: list[str] = []
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        undo.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(5e-5)  # by default a busy thread keeps the GIL for 5 ms
        if sys.platform == "linux":
            _prioritise(undo, refused, priority, cpu, lock_memory)
        elif priority:
            refused.append("Real-time priority is set up only on Linux. The command horizon covers late ticks.")
        yield refused


def _prioritise(undo: contextlib.ExitStack, refused: list[str], priority: int, cpu: int | None, lock: bool) -> None:
    if priority:
        try:
            before = os.sched_getscheduler(0), os.sched_getparam(0)
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
            undo.callback(os.sched_setscheduler, 0, *before)
            _prioritise_zeromq(undo, max(priority - 1, 1))
        except OSError:
            refused.append(f"Running without real-time priority. To allow it, raise rtprio in {_LIMITS}.")
    if cpu is not None:
        try:
            allowed = os.sched_getaffinity(0)
            os.sched_setaffinity(0, {cpu})
            undo.callback(os.sched_setaffinity, 0, allowed)
        except (OSError, OverflowError):
            refused.append(f"Running unpinned, because CPU {cpu} is not available. Change host.cpu.")
    if lock:
        libc = ctypes.CDLL(None)
        if libc.mlockall(_LOCK_PRESENT_PAGES) == 0:
            undo.callback(libc.munlockall)
        else:
            refused.append(f"Running without locked memory. To allow it, raise memlock in {_LIMITS}.")


def _prioritise_zeromq(undo: contextlib.ExitStack, priority: int) -> None:
    """Every packet passes through a thread of ZeroMQ's."""
    for task in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):
            if (task / "comm").read_text().startswith(f"{URGENT_THREADS}/ZMQbg"):
                os.sched_setscheduler(int(task.name), os.SCHED_FIFO, os.sched_param(priority))
                undo.callback(_deprioritise, int(task.name))


def _deprioritise(thread: int) -> None:
    with contextlib.suppress(OSError):  # it may have ended
        os.sched_setscheduler(thread, os.SCHED_OTHER, os.sched_param(0))
