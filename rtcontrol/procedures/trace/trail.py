"""Where a trace has held the rig so far, and taking the rig back along that: to rest, or to the last point."""

import cmath
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtcontrol.analysis.harmonics import moved
from rtcontrol.analysis.response import Response
from rtcontrol.control.guard.state import QUIET
from rtcontrol.errors import CutShort, LostControl
from rtcontrol.models.jit import Array
from rtcontrol.procedures.trace.feedback import Feedback, Steady
from rtcontrol.procedures.trace.gains import Gains
from rtcontrol.runtime.experiment import Experiment

SHORT_MOVE = 0.1  # radians, or that share of the motion's size
NOISE = 4.0  # times that of a harmonic, which a check allows for
CATCH = 10  # forcing periods
SAME_SPRING = 0.02  # of the linear spring's force: a rig that needs more input on a known motion is in another well


class Held(NamedTuple):
    """Where the rig has been, and can be taken again."""

    reference: Array
    gains: Gains
    omega: float
    forcing: float

    def towards(self, other: "Held") -> Iterator["Held"]:
        """The stages on the way. In one long move the gains would not suit, and a turn of phase would dip the size."""
        change = cmath.log(other.reference[1] / self.reference[1])
        count = math.ceil(abs(change) / SHORT_MOVE)
        for share in np.arange(1, count) / count:
            first = self.reference[1] * cmath.exp(share * change)
            gain, skew = (1 - share) * np.array(self.gains) + share * np.array(other.gains)
            omega = (1 - share) * self.omega + share * other.omega
            forcing = (1 - share) * self.forcing + share * other.forcing
            yield Held(moved((self if share < 0.5 else other).reference, first), Gains(gain, skew), omega, forcing)


class Trail:
    def __init__(self, experiment: Experiment, feedback: Feedback, response: Response) -> None:
        self._experiment, self._feedback, self._response = experiment, feedback, response
        self.points = list[Held]()
        self.is_lost = False  # the rig is not at the last point

    def come_to_rest(self, omega: float) -> None:
        """Back the way that the rig came, if it is still on that. The trail then starts afresh."""
        if not self.points:
            return
        self.is_lost = self.is_lost or not self._retrace()
        if self.is_lost:
            self._start_again()
        self._rest_at(omega)
        self.points, self.is_lost = [], False

    def recover(self, gains: Gains | None) -> Steady:
        """Go back to the last point, however far off the rig is. Any `gains` first try to catch it where it is."""
        caught = self._catch(self.points[-1]._replace(gains=gains)) if gains else None
        steady = caught or self._climb_again()
        self._check(steady, self.points[-1])
        self.is_lost = False
        return steady

    def _check(self, steady: Steady, held: Held) -> None:
        """A sensor of velocity or acceleration shows another well only by its stiffness."""
        (mean, first), (wanted_mean, wanted), response = steady.harmonics[:2], held.reference[:2], self._response
        near = max(abs(wanted) / 2, 2 * self._feedback.small)
        is_there = abs(first - wanted) < 0.1 * abs(wanted) + NOISE * steady.noise and abs(mean - wanted_mean) < near
        needed = abs(steady.inputs[1] * response.drive(held.omega)) / response.spring
        if not (is_there and needed < SAME_SPRING * abs(first) + NOISE * steady.noise):
            raise CutShort("the feedback lost control, and the rig did not come back. Use less forcing")

    def _retrace(self) -> bool:
        """Back to the first point. False if the feedback loses the rig on the way."""
        try:
            for held in reversed(self.points):
                self._feedback.move(*held, insist=True)
        except LostControl:
            return False
        return True

    def _catch(self, held: Held) -> Steady | None:
        try:
            self._feedback.move(*held, insist=True)
            self._experiment.wait(CATCH)
            return self._feedback.hold(*held)
        except LostControl:
            return None

    def _climb_again(self) -> Steady:
        """Gains that hold a rig near a reference may not catch it from afar. So go there from rest, as before."""
        steady = self._start_again()
        for one, other in itertools.pairwise(self.points):
            for held in one.towards(other):
                self._feedback.move(*held)
            steady = self._feedback.hold(*other)
        return steady

    def _start_again(self) -> Steady:
        """At the first point, and in the same well."""
        first = self.points[0]
        self._feedback.ring_down()
        self._rest_at(first.omega)
        self._feedback.hold(*first)  # this takes out what is left of the ringing
        self._check(steady := self._feedback.hold(*first), first)
        return steady

    def _rest_at(self, omega: float) -> None:
        """Gains suit one frequency, so that changes with no feedback."""
        rest, quiet = np.array([self._response.rest, 0j]), QUIET * self.points[0].forcing
        self._feedback.move(rest, Gains(0j), omega, quiet, insist=True)
