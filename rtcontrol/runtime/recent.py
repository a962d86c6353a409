"""The rows that a run has lately recorded, for a procedure to judge beside the loop."""

from collections.abc import Callable

import numpy as np

from rtcontrol.models.jit import Array
from rtcontrol.runtime.loop import Loop


class Recent:
    def __init__(self, loop: Loop) -> None:
        self._recorder, self._width = loop.recorder, loop.controller.layout.width
        self._batches: list[bytes] | None = None
        loop.recorder.sinks.append(lambda batch: None if self._batches is None else self._batches.append(batch.data))

    def restart(self) -> None:
        """Keep the rows from now on, and only those."""
        self._recorder.flush()
        self._batches = []

    def rows(self) -> Callable[[], Array]:
        """Joining them takes time, so that is left to a function that the worker can call."""
        self._recorder.flush()
        batches = list(self._batches or ())
        return lambda: np.frombuffer(b"".join(batches)).reshape(-1, self._width)
