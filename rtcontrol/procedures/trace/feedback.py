"""A linked rig under feedback about a periodic reference: what continuation can do with it. No model is used."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rtcontrol.analysis.harmonics import moved
from rtcontrol.analysis.motion import Motion
from rtcontrol.control.rate_sensor import estimate_gain
from rtcontrol.control.strategies.reference import Aim
from rtcontrol.errors import CutShort, LostControl
from rtcontrol.link.spec import device_forcing
from rtcontrol.models.jit import Array
from rtcontrol.procedures.trace.gains import Gains
from rtcontrol.procedures.trace.stability import Stability, judge_stability
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.probing import Probe

# Lengths are in forcing periods.
MOVE, SETTLE = 4, 3
AVERAGES = (10, 15, 22, 34, 50, 75, 110, 170, 250, 400)
RESTLESS = 30  # a motion that is still far from repeating after this long never will
NUDGE, FREE = 2, 24
# Shares of the motion's amplitude.
STEADY, PRECISION, NUDGE_SIZE, LOST = 0.001, 0.005, 0.015, 0.3
ESCAPE = 7.0  # nudges
PUMPED = 1.15  # of its references. Gains that do not suit the rig pump it up, so feedback that insists lets go here.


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
    def __init__(self, experiment: Experiment, probe: Probe) -> None:
        self._experiment, self._rig, self._response = experiment, experiment.rig, probe.response
        self._aim: Aim
        self._size = 0.0  # of that aim's first harmonic
        self.small = probe.small
        self._ringing = probe.ringing  # what a probe or a ring-down has left, until the feedback has taken that out
        self._least_nudge = max(probe.least / 6, 3 * probe.noise)

    def move(self, reference: Array, gains: Gains, omega: float, forcing: float, insist: bool = False) -> None:
        """The reference and the forcing go there together.

        With `insist`, only growth ends the feedback. A large error may come from the sensor, or from an amplifier
        that has made the feedback unstable, so it never gets the full gain.
        """
        rig, self._omega, self._waited = self._rig, omega, 0.0
        lost = LOST * abs(reference[1]) + 3 * self.small + 2 * self._ringing
        size, self._size = max(abs(reference[1]), self._size), abs(reference[1])
        largest = PUMPED * size + self.small + 2 * self._ringing if insist and gains.gain else math.inf
        saturation = min(lost, self._harmless_error(gains, omega, size)) if gains.gain else lost
        if insist and not gains.gain:  # there is no feedback to lose
            lost = math.inf
        self._aim = Aim(reference, 0, gains.gain, lost, gains.skew, largest=largest, saturation=saturation)
        self._experiment.follow(self._aim, MOVE, device_forcing(rig, {"omega": omega, str(rig.model.forcing): forcing}))

    def _harmless_error(self, gains: Gains, omega: float, size: float) -> float:
        """Feedback on it uses half of the travel that is left, in the period that the guard needs to doubt a sensor."""
        growth = math.pi * (abs(gains.gain) + abs(gains.skew)) * abs(self._response.push(omega)) / omega**2
        return float(self._rig.travel - size) / 2 / growth

    def hold(self, reference: Array, gains: Gains, omega: float, forcing: float) -> Steady:
        """Move there, and wait until the motion is about steady."""
        self.move(reference, gains, omega, forcing)
        steady = self._await(lambda motion: motion.settled or (motion.settling and motion.averaged > RESTLESS))
        self._ringing = 0.0
        return steady

    def ring_down(self) -> None:
        """With no feedback and hardly any forcing, until the motion is small enough to be linear."""
        self._experiment.note("The feedback lost the motion. Letting the rig ring down, to go on from rest.")
        self._ringing = self._experiment.await_rest(2 * self.small)
        if self._ringing >= 2 * self.small:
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
        """Nudge the rig off the orbit, and watch it with no feedback. That comes back by itself if the rig escapes.

        A nudge in phase may hardly move the rig. If that does not tell, one towards a smaller size follows.
        """
        found = self._after_a_nudge(steady, 1j)
        return self._after_a_nudge(steady, -1) if found.stable is None else found

    def _after_a_nudge(self, steady: Steady, direction: complex) -> Stability:
        experiment, orbit, first = self._experiment, steady.harmonics, complex(steady.harmonics[1])
        nudge = max(NUDGE_SIZE * abs(first), self._least_nudge)
        nudged = moved(orbit, first * (1 + direction * nudge / abs(first)))
        experiment.follow(dataclasses.replace(self._aim, harmonics=nudged), 1)
        experiment.wait(1 + NUDGE)
        watched = dataclasses.replace(self._aim, harmonics=orbit, free=ESCAPE * nudge, largest=math.inf)
        free, escaped = experiment.let_go(watched, FREE)
        if len(free.x) < 8:
            return Stability(None)
        return experiment.compute(judge_stability, free.turns, free.estimate, orbit, escaped)
