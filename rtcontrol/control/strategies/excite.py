"""Play a given signal, and add feedback that feeds or brakes the rig's own oscillation. No model is used."""

import math
from dataclasses import dataclass

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.control.requests import Engage
from rtcontrol.control.strategies.base import Strategy
from rtcontrol.control.supervisor import ARRIVE, NOTHING
from rtcontrol.models.jit import Array, Struct, floats_at


@dataclass(frozen=True)
class Excitation:
    """The feedback is kp (x − centre) + kd v, within ±`most`. A further mode is left out of x and v."""

    kp: float
    kd: float
    centre: float
    most: float

    def plan(self, signal: Array) -> Array:
        return np.append([self.kp, self.kd, self.centre, self.most], signal)


class Playing(Struct):
    kp: float
    kd: float
    centre: float
    most: float
    address: int
    count: int
    modulates: bool  # u is the amplitude of the forcing's sine


def _verdict(state: Playing, core: Core) -> float:
    return NOTHING if 0 <= core.now.elapsed < state.count else ARRIVE


def _step(state: Playing, core: Core) -> float:
    now = core.now
    feedback = state.kp * (core.x_notch.passed - state.centre) + state.kd * core.v_notch.passed
    wanted = float(floats_at(state.address, state.count)[now.elapsed]) + min(max(feedback, -state.most), state.most)
    if state.modulates:  # 2 sin² is 1, and a ripple at twice the forcing's frequency
        wanted *= 2 * math.sin(2 * math.pi * (now.phase + core.turns / 2))
    return wanted


class Excite(Strategy):
    """The feedback ends with the signal, so it cannot run on unwatched."""

    name = "excite"
    State = Playing
    step = _step
    verdict = _verdict
    needs_model = False

    def reset(self, request: Engage) -> None:
        assert request.plan is not None
        state, self._signal = self.state, np.ascontiguousarray(request.plan[4:], float)
        state.kp, state.kd, state.centre, state.most = request.plan[:4]
        state.address, state.count = self._signal.ctypes.data, len(self._signal)
        state.modulates = self.rig.channel == "amplitude"
