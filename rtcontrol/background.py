"""Handing work from a tick to a thread that may block."""

import collections
import threading
from collections.abc import Callable
from typing import Generic, Self, TypeVar

T = TypeVar("T")


class Background(Generic[T]):
    """Every `interval` seconds, and at the end, `work` gets all that was put. `put` takes no lock."""

    def __init__(self, work: Callable[[list[T]], None], interval: float) -> None:
        self._work, self._interval = work, interval
        self._items: collections.deque[T] = collections.deque()
        self.put = self._items.append
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def _run(self) -> None:
        ending = False
        while not ending:
            ending = self._ending.wait(self._interval)
            if items := [self._items.popleft() for _ in range(len(self._items))]:
                self._work(items)

    def finish(self, timeout: float | None = None) -> bool:
        """True once all the work is done."""
        self._ending.set()
        self._thread.join(timeout)
        return not self._thread.is_alive()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.finish(5)
