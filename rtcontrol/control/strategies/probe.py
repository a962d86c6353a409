"""Play a given input, wherever the plant goes."""

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.control.requests import Engage
from rtcontrol.control.strategies.base import Strategy
from rtcontrol.control.supervisor import ARRIVE, NOTHING
from rtcontrol.models.jit import Struct, floats_at


class Inputs(Struct):
    address: int
    count: int


def _verdict(inputs: Inputs, core: Core) -> float:
    return NOTHING if 0 <= core.now.elapsed < inputs.count else ARRIVE


def _step(inputs: Inputs, core: Core) -> float:
    return float(floats_at(inputs.address, inputs.count)[core.now.elapsed])


class Probe(Strategy):
    """The request's plan is one input for each sample. With none, it arrives at once and the plant is only watched."""

    name = "probe"
    State = Inputs
    step = _step
    verdict = _verdict
    needs_model = False

    def reset(self, request: Engage) -> None:
        self._inputs = np.ascontiguousarray(() if request.plan is None else request.plan, float)
        self.state.address = self._inputs.ctypes.data
        self.state.count = len(self._inputs)
