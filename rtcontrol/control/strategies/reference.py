"""PD feedback about a periodic reference that is given by its harmonics, as control-based continuation needs.

The error passes through a band-pass filter at the forcing frequency, which is kept as a phasor. So it also gives the
error's rate, and carries both across the command's lead and horizon with no model.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.control.requests import Engage
from rtcontrol.control.strategies.base import Strategy
from rtcontrol.control.supervisor import NOTHING, STRAY
from rtcontrol.models.jit import Array, Struct

HARMONICS = 12
BANDWIDTH, MEAN_BANDWIDTH = 3.0, 0.1  # of the filter, over the forcing frequency
SPIKE, MOST_SPIKES = 6.0, 2  # times the rms surprise; in a row


@dataclass(frozen=True, eq=False)
class Aim:
    """x = Re Σ harmonics[k] exp(ikθ), from k = 0, where θ is the forcing's phase."""

    harmonics: Array
    ramp: int  # samples over which it takes the place of the last reference
    gain: complex  # kp + i ω kd
    lost: float  # the error at which control is lost
    free: float = 0.0  # there is no feedback until the error first passes this

    def plan(self) -> Array:
        harmonics = np.pad(self.harmonics.astype(complex), (0, HARMONICS + 1 - len(self.harmonics)))
        return np.array([self.ramp, self.gain.real, self.gain.imag, self.lost, self.free, *harmonics.view(float)])


class Tracking(Struct):
    last: Annotated[Array, ("c16", HARMONICS + 1)]
    wanted: Annotated[Array, ("c16", HARMONICS + 1)]
    gain: complex
    error: complex
    offset: float  # the mean error. It gets no feedback, which would soften the rig's spring.
    start: int
    ramp: float
    lost: float
    free: float
    surprise: float  # the mean square by which readings differ from the filter's prediction
    doubted: int  # readings in a row that stood off it


def _observe(tracking: Tracking, core: Core) -> float:
    turn, reference = cmath.exp(2j * math.pi * core.phase), 0j
    share = min(max((core.index - tracking.start) / tracking.ramp, 0.0), 1.0)
    for k in range(HARMONICS, -1, -1):
        reference = reference * turn + tracking.last[k] + share * (tracking.wanted[k] - tracking.last[k])
    surprise = reference.real - core.z[0] - tracking.offset - (tracking.error * turn).real
    tracking.doubted = 0 if surprise**2 <= SPIKE**2 * tracking.surprise else tracking.doubted + 1
    if not 0 < tracking.doubted <= MOST_SPIKES:
        tracking.surprise += core.turns * (surprise**2 - tracking.surprise)
        correction = (1 - math.exp(-2 * math.pi * BANDWIDTH * core.turns)) * surprise
        tracking.error += correction / turn
        tracking.offset += correction * MEAN_BANDWIDTH / BANDWIDTH
    if abs(tracking.error) > tracking.free:
        tracking.free = 0.0
    return 0.0


def _step(tracking: Tracking, core: Core) -> float:
    if tracking.free:
        return 0.0
    return (tracking.gain * tracking.error * cmath.exp(2j * math.pi * core.now.phase)).real


def _verdict(tracking: Tracking, core: Core) -> float:
    return NOTHING if abs(tracking.error) <= tracking.lost else STRAY


class Reference(Strategy):
    name = "reference"
    State = Tracking
    observe = _observe
    step = _step
    verdict = _verdict
    needs_model = False

    def reset(self, request: Engage) -> None:
        assert request.plan is not None
        state, (ramp, real, imaginary, lost, free) = self.state, request.plan[:5].tolist()
        harmonics = request.plan[5:].view(complex)
        state.last[:] = state.wanted if ramp else harmonics
        state.wanted[:] = harmonics
        state.start, state.ramp = request.start.index, max(ramp, 1)
        state.gain, state.lost, state.free = complex(real, imaginary), lost, free
