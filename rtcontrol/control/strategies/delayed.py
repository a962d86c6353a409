"""Time-delayed feedback, after Pyragas: u = gain × (v(τ − T) − v(τ)), where T is the period of the wanted motion."""

import math

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.control.requests import Engage
from rtcontrol.control.strategies.base import Strategy
from rtcontrol.control.supervisor import ARRIVE, NOTHING
from rtcontrol.models.angles import wrapped
from rtcontrol.models.jit import Struct, floats_at
from rtcontrol.rig.rig import Rig

LONGEST = 16  # delay, in forcing periods
MAX_SAMPLES = 1 << 21  # that are remembered
SMOOTHING = 1 / 64  # of a forcing period, if the velocity is a difference of readings


class Past(Struct):
    address: int  # of x and v, by sample index
    length: int
    first: int  # the sample since which they are known
    newest: int
    gain: float
    modulated: bool  # u scales the forcing's sine
    lead: float  # the share of a period by which that is ahead of the phase
    period: int  # or 0 for the target's
    holds: bool
    lacking: float  # v(τ − T) − v(τ)
    apart: float  # the mean square of x(τ − T) − x(τ)
    calm: int  # samples for which that has been within the tolerance


def _observe(past: Past, core: Core) -> float:
    rows, delay = floats_at(past.address, 2 * past.length), (past.period or core.period) / core.turns
    if past.newest < 0 or not 0 < core.index - past.newest < delay:
        past.first, past.newest = core.index, core.index - 1
    for index in range(past.newest + 1, core.index + 1):  # lost samples count as the next one
        rows[2 * (index % past.length)], rows[2 * (index % past.length) + 1] = core.z[0], core.z[1]
    past.newest, then = core.index, core.index - math.ceil(delay)
    if then <= past.first or delay + 2 > past.length:
        past.lacking, past.calm = 0.0, 0
        return 0.0
    early, late, share = 2 * (then % past.length), 2 * ((then + 1) % past.length), math.ceil(delay) - delay
    x = rows[early] + share * wrapped(rows[late] - rows[early], core.angles, 0)
    v = rows[early + 1] + share * (rows[late + 1] - rows[early + 1])
    smoothing = 1.0 if core.sensors == core.n else min(core.turns / SMOOTHING, 1.0)
    past.lacking += smoothing * (v - core.z[1] - past.lacking)
    past.apart += core.turns * (wrapped(x - core.z[0], core.angles, 0) ** 2 - past.apart)
    past.calm = past.calm + 1 if past.apart <= core.rules.tolerance**2 else 0
    return 0.0


def _step(past: Past, core: Core) -> float:
    carrier = 2 * math.sin(2 * math.pi * (core.now.phase + past.lead)) if past.modulated else 1.0
    return past.gain * past.lacking * carrier


def _verdict(past: Past, core: Core) -> float:
    return ARRIVE if not past.holds and past.calm * core.turns > (past.period or core.period) else NOTHING


class Delayed(Strategy):
    """A request's plan, if it has one, is the delay in forcing periods and whether the feedback stays on."""

    name = "delayed"
    State = Past
    observe = _observe
    step = _step
    verdict = _verdict
    needs_model = False

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        state, exciter = self.state, rig.keys.exciter
        self._rows = np.zeros((min(2 * LONGEST * math.ceil(rig.period / rig.step), MAX_SAMPLES), 2))
        state.address, state.length, state.newest = self._rows.ctypes.data, len(self._rows), -1
        state.modulated, state.lead = rig.channel == "amplitude", rig.forcing_lead
        state.gain = rig.keys.delayed.gain * (exciter.sign if exciter and rig.channel != "force" else 1)

    def reset(self, request: Engage) -> None:
        state = self.state
        state.period, state.holds = (0, False) if request.plan is None else request.plan.tolist()
        state.lacking, state.apart, state.calm = 0.0, 0.0, 0
