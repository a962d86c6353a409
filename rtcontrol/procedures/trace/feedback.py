"""A linked rig under feedback about a periodic reference: what continuation can do with it. No model is used."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rtcontrol.analysis.harmonics import moved
from rtcontrol.analysis.motion import Motion
from rtcontrol.analysis.noise import find_spikes, noise_of
from rtcontrol.control.rate_sensor import estimate_gain
from rtcontrol.control.strategies.reference import Aim
from rtcontrol.errors import CutShort, LostControl
from rtcontrol.link.spec import device_forcing
from rtcontrol.models.jit import Array
from rtcontrol.procedures.trace.gains import Gains
from rtcontrol.procedures.trace.response import Response
from rtcontrol.procedures.trace.stability import Stability, judge_stability
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MAINS_HZ
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.forcing import QUIET

# Lengths are in forcing periods.
PROBE_STEP, PROBE, MOVE, SETTLE = 8, 64, 4, 3
AVERAGES = (10, 15, 22, 34, 50, 75, 110, 170, 250, 400)
RESTLESS = 30  # a motion that is still far from repeating after this long never will
NUDGE, FREE = 2, 24
RING_DOWN, LONGEST_RING_DOWN = 10, 2000  # between looks, and in all
FIRST_INPUT = 1 / 512  # of its bound
PROBE_TRAVEL = 0.03, 0.15  # shares of the travel limit
CLEAR_OF_NOISE = 40  # the probe's motion over the sensor's noise, as far as PROBE_TRAVEL allows
NONLINEAR, UNEXPLAINED = 0.3, 0.9  # of the probe's effect: left unexplained, these mean too large a motion, and none
# Shares of the motion's amplitude.
STEADY, PRECISION, NUDGE_SIZE, LOST = 0.001, 0.005, 0.015, 0.3
ESCAPE = 7.0  # nudges
# Gains that do not suit the rig pump it up, and behind a long delay the travel margin would end that too late. So
# the feedback lets go at this multiple of its references: at once if it insists, or else from this share of the travel.
PUMPED, HARMLESS = 1.15, 0.55


@dataclasses.dataclass(frozen=True, eq=False)
class Steady:
    """A motion as the feedback sees it. From a sensor of velocity or acceleration, that leads the true one a little."""

    harmonics: Array
    inputs: Array
    noise: float
    motion: Motion


def is_sound(motion: Motion) -> bool:
    """Whether it is known well enough to report."""
    return motion.settled and motion.noise < 2 * PRECISION * abs(motion.harmonics[1])


class Feedback:
    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._rig = experiment, experiment.rig
        self._aim: Aim
        self._size = 0.0  # of that aim's first harmonic
        self.small = 0.0  # an amplitude at which the rig is linear, and well above the noise
        self._ringing = 0.0  # the amplitude that a probe or a ring-down has left, until the feedback has taken that out

    def probe(self, omega: float, highest: float, forced_at: float | None = None) -> Response:
        """Arm with hardly any forcing, and play a random input that covers the omegas up to `highest`."""
        experiment, rig = self._experiment, self._rig
        hz, amplitude = device_forcing(rig, {"omega": forced_at or omega})
        experiment.set_forcing(hz, QUIET * amplitude)
        experiment.arm()
        least, most = (share * (rig.travel - abs(rig.offset)) for share in PROBE_TRAVEL)
        self.small = wanted = min(max(CLEAR_OF_NOISE * experiment.noise, least), most)
        experiment.note(f"Probing on {rig.channel}, until the rig moves by {wanted * rig.scale.length_mm:.2g} mm.")
        band = min(omega, 1.0), highest
        size, stretch = FIRST_INPUT * rig.bounds.max_input, math.ceil(highest / band[0])
        while True:
            moves = experiment.compute(_reach, experiment.probe(size, PROBE_STEP * stretch, band).estimate)
            if moves >= wanted / 2 or size >= rig.bounds.max_input:
                break
            size = min(size * min(wanted / max(moves, 1e-30), 3), rig.bounds.max_input)
        motion = experiment.probe(size, PROBE * stretch, band)
        response, noise = experiment.compute(_fit, motion, rig, highest)
        if response.size > wanted and response.unexplained > NONLINEAR:  # a light resonance has gone on growing
            motion = experiment.probe(size * wanted / response.size / 2, 2 * PROBE * stretch, band)
            response, noise = min(
                (response, noise), experiment.compute(_fit, motion, rig, highest), key=lambda fit: fit[0].unexplained
            )
        self._ringing = experiment.compute(_reach, motion.estimate[-len(motion.x) // 16 :])
        self._least_nudge = max(least / 6, 3 * noise)
        if not response.unexplained < UNEXPLAINED:
            raise CutShort(
                f"the motion does not follow the input on {rig.channel}. Check the amplifier, the sensor and their "
                f"cables, or raise channels.{rig.channel}.max_input"
            )
        return response

    def move(self, reference: Array, gains: Gains, omega: float, forcing: float, insist: bool = False) -> None:
        """The reference and the forcing go there together. With `insist`, only growth ends the feedback."""
        rig, self._omega, self._waited = self._rig, omega, 0.0
        lost = math.inf if insist else LOST * abs(reference[1]) + 3 * self.small + 2 * self._ringing
        size, self._size = max(abs(reference[1]), self._size), abs(reference[1])
        largest = PUMPED * size + self.small + 2 * self._ringing
        if not (insist and gains.gain):
            largest = max(largest, HARMLESS * (rig.travel - abs(rig.offset)))
        self._aim = Aim(reference, 0, gains.gain, lost, gains.skew, largest=largest)
        self._experiment.follow(self._aim, MOVE, device_forcing(rig, {"omega": omega, str(rig.model.forcing): forcing}))

    def hold(self, reference: Array, gains: Gains, omega: float, forcing: float) -> Steady:
        """Move there, and wait until the motion is about steady."""
        self.move(reference, gains, omega, forcing)
        steady = self._await(lambda motion: motion.settled or (motion.settling and motion.averaged > RESTLESS))
        self._ringing = 0.0
        return steady

    def ring_down(self) -> None:
        """With no feedback and hardly any forcing, until the motion is small enough to be linear."""
        experiment = self._experiment
        experiment.release()
        experiment.note("The feedback lost the motion. Letting the rig ring down, to go on from rest.")
        experiment.set_forcing(amplitude=QUIET * experiment.forcing[1], periods=1)
        for _ in range(LONGEST_RING_DOWN // RING_DOWN):
            self._ringing = experiment.compute(_reach, experiment.record(RING_DOWN).estimate)
            if self._ringing < 2 * self.small:
                return
        raise CutShort("the feedback lost control, and the rig did not come to rest. Check the sensor")

    def sharpen(self, steady: Steady) -> Steady:
        """A small motion needs longer to stand out of noise and hum."""

        def is_sharp(motion: Motion) -> bool:
            return motion.settled and motion.noise < PRECISION * abs(motion.harmonics[1])

        return steady if is_sharp(steady.motion) else self._await(is_sharp)

    def _await(self, good_enough: Callable[[Motion], bool]) -> Steady:
        """Over longer and longer windows, each of which leaves out the start."""
        for periods in AVERAGES:
            if (more := periods + max(SETTLE, periods / 4) - self._waited) <= 0:
                continue
            self._waited += more
            motion = self._experiment.look_back(more, periods, STEADY * (1 + periods / 50))
            if motion.clipped:
                raise CutShort("the sensor is clipped")
            if periods > RESTLESS and not motion.settling:
                raise LostControl("the motion did not settle under the feedback. Try more --steps, or other --gains")
            if good_enough(motion):
                break
        gains = estimate_gain(self._rig, self._omega * np.arange(1, len(motion.harmonics), dtype=float))
        return Steady(motion.harmonics * np.append(1, gains), motion.input_harmonics, motion.noise, motion)

    def let_go(self, steady: Steady) -> Stability:
        """Nudge the rig off the orbit, and watch it with no feedback. That comes back by itself if the rig escapes."""
        experiment, orbit, first = self._experiment, steady.harmonics, complex(steady.harmonics[1])
        nudge = max(NUDGE_SIZE * abs(first), self._least_nudge)
        nudged = moved(orbit, first * (1 + 1j * nudge / abs(first)))
        experiment.follow(dataclasses.replace(self._aim, harmonics=nudged), 1)
        experiment.wait(1 + NUDGE)
        watched = dataclasses.replace(self._aim, harmonics=orbit, free=ESCAPE * nudge, largest=math.inf)
        free, escaped = experiment.let_go(watched, FREE)
        if len(free.x) < 8:
            return Stability(None)
        return experiment.compute(judge_stability, free.turns, free.estimate, orbit, escaped)


def _reach(x: Array) -> float:
    return math.sqrt(2) * float(x[~find_spikes(x)].std())


def _fit(motion: Motion, rig: Rig, highest: float) -> tuple[Response, float]:
    tau, sound = motion.tau, ~find_spikes(motion.estimate)
    x = np.interp(tau, tau[sound], motion.estimate[sound])
    hums = [hz / rig.scale.natural_frequency_hz for hz in MAINS_HZ]
    u = motion.u
    if rig.channel == "amplitude":
        u = u * np.sin(2 * math.pi * (motion.turns + np.gradient(motion.turns) / 2))
    return Response.fit(tau, x, u, rig.link.lead_samples * rig.step, highest, hums, rig.hidden_delay), noise_of(x)
