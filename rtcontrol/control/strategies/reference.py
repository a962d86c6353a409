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
from rtcontrol.models.jit import Array, Struct, inner

HARMONICS = 12
BANDWIDTH = 1.0  # where the filter has its three poles, over the forcing frequency
SPIKE, MOST_SPIKES = 6.0, 2  # times the rms surprise; in a row


@dataclass(frozen=True, eq=False)
class Aim:
    """x = Re Σ harmonics[k] exp(ikθ), from k = 0, where θ is the forcing's phase."""

    harmonics: Array
    ramp: int  # samples over which it takes the place of the last reference
    gain: complex  # kp + i ω kd
    lost: float  # the error at which control is lost
    skew: complex = 0j  # an error of amplitude meets the gain plus this, and one of phase the gain less this
    free: float = 0.0  # there is no feedback until the error first passes this
    largest: float = math.inf  # if given, control is lost only once the motion's first harmonic passes this
    saturation: float = math.inf  # a greater error than this gets no stronger feedback

    def plan(self, angle: float) -> Array:
        """`angle` is the forcing's, from one sample to the next."""
        harmonics = np.pad(self.harmonics.astype(complex), (0, HARMONICS + 1 - len(self.harmonics)))
        return np.array(
            [
                self.ramp,
                self.gain.real,
                self.gain.imag,
                self.lost,
                self.free,
                *harmonics.view(float),
                *_corrections(angle),
                self.skew.real,
                self.skew.imag,
                self.largest,
                self.saturation,
            ]
        )


def _corrections(angle: float) -> Array:
    """What a unit of surprise adds to the error's real and imaginary part and to its mean, by Ackermann's formula."""
    cosine, sine = math.cos(angle), math.sin(angle)
    onward = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
    seen = [np.array([1, 0, 1]) @ np.linalg.matrix_power(onward, k) for k in (1, 2, 3)]
    poles = np.linalg.matrix_power(onward - math.exp(-BANDWIDTH * angle) * np.eye(3), 3)
    return np.asarray(poles @ np.linalg.solve(seen, [0, 0, 1]))


class Tracking(Struct):
    last: Annotated[Array, ("c16", HARMONICS + 1)]
    wanted: Annotated[Array, ("c16", HARMONICS + 1)]
    gain: complex
    skew: complex
    along: complex  # the direction of the reference's first harmonic
    error: complex
    offset: float  # the mean error. It gets no feedback, which would soften the rig's spring.
    error_correction: complex  # these two are for each unit of surprise
    offset_correction: float
    start: int
    ramp: float
    lost: float
    largest: float
    saturation: float
    amplitude: float  # of the motion's first harmonic
    free: float
    surprise: float  # the mean square by which readings differ from the filter's prediction
    doubted: int  # readings in a row that stood off it


@inner
def _lag_above(tracking: Tracking, turn: complex, share: float) -> float:
    """A motion that only lags the reference does so in every harmonic. This is the error's part above the first."""
    first, slope = tracking.last[1] + share * (tracking.wanted[1] - tracking.last[1]), 0j
    for k in range(HARMONICS, 1, -1):
        slope = slope * turn + 1j * k * (tracking.last[k] + share * (tracking.wanted[k] - tracking.last[k]))
    if abs(first) <= 2 * abs(tracking.error):
        return 0.0
    tracking.along = first / abs(first)
    return float((tracking.error / first).imag * (slope * turn * turn).real)


def _observe(tracking: Tracking, core: Core) -> float:
    turn, reference = cmath.exp(2j * math.pi * core.phase), 0j
    share = min(max((core.index - tracking.start) / tracking.ramp, 0.0), 1.0)
    for k in range(HARMONICS, -1, -1):
        reference = reference * turn + tracking.last[k] + share * (tracking.wanted[k] - tracking.last[k])
    surprise = reference.real - core.z[0] - tracking.offset - (tracking.error * turn).real
    surprise -= _lag_above(tracking, turn, share)
    tracking.doubted = 0 if surprise**2 <= SPIKE**2 * tracking.surprise else tracking.doubted + 1
    if not 0 < tracking.doubted <= MOST_SPIKES:
        tracking.surprise += core.turns * (surprise**2 - tracking.surprise)
        tracking.error += tracking.error_correction * surprise / turn
        tracking.offset += tracking.offset_correction * surprise
    tracking.amplitude = abs(tracking.last[1] + share * (tracking.wanted[1] - tracking.last[1]) - tracking.error)
    if abs(tracking.error) > tracking.free:
        tracking.free = 0.0
    return 0.0


def _step(tracking: Tracking, core: Core) -> float:
    if tracking.free:
        return 0.0
    wanted = tracking.gain * tracking.error
    if tracking.skew:
        wanted += tracking.skew * tracking.along**2 * tracking.error.conjugate()
    if abs(tracking.error) > tracking.saturation:
        wanted *= tracking.saturation / abs(tracking.error)
    return (wanted * cmath.exp(2j * math.pi * core.now.phase)).real


def _verdict(tracking: Tracking, core: Core) -> float:
    if tracking.largest < math.inf:
        return NOTHING if tracking.amplitude <= tracking.largest else STRAY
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
        harmonics, corrections = np.split(request.plan[5:], [2 * HARMONICS + 2])
        harmonics = harmonics.view(complex)
        state.error_correction, state.offset_correction = complex(*corrections[:2]), corrections[2]
        state.skew, state.largest, state.saturation = complex(*corrections[3:5]), corrections[5], corrections[6]
        state.last[:] = state.wanted if ramp else harmonics
        state.wanted[:] = harmonics
        state.start, state.ramp = request.start.index, max(ramp, 1)
        state.gain, state.lost, state.free = complex(real, imaginary), lost, free
