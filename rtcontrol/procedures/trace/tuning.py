"""Keeping the feedback's gains suited to a rig whose stiffness changes as a trace goes on."""

from rtcontrol.analysis.response import Response
from rtcontrol.models.jit import Array
from rtcontrol.procedures.trace.balance import OMEGA, SIZE, Balance
from rtcontrol.procedures.trace.gains import Added, Gains, choose_gains
from rtcontrol.runtime.experiment import Experiment

STEEPER = 1.2  # times the stiffening that is expected at the next point, which the gain must bear
DETUNED = 0.015  # of that stiffening, by which the secant may be off
CONTACT = 1.0  # the stiffening that the gain must bear if there may be a stop, as a share of the inertia
KNOWN = 1.05  # times a size: a point that was this large has met any stop that a nudge could
CORNER = 0.3  # of the linear spring: a rise of stiffness by which a stop is known


class Tuner:
    def __init__(self, experiment: Experiment, response: Response, fixed: tuple[float, float] | None) -> None:
        """`fixed` is the user's kp and kd."""
        self._experiment, self._response, self.fixed = experiment, response, fixed
        self.expects_contact = bool(experiment.rig.oscillator.switching)
        self._stiffening = 0.0  # the tangent stiffness less the secant, at the last tuning
        self._met = list[tuple[float, float]]()  # the size and the stiffening of each point so far
        self.keeps_gains = False
        self.gains: Gains

    def remember(self, balance: Balance, point: Array) -> None:
        secant, tangent = balance.added(point)
        self._met.append((float(point[SIZE]), tangent - secant))

    def learn_from_loss(self, proven: Gains | None) -> None:
        """Gains that have held the rig at this frequency are tried first. Otherwise a stop is the usual cause."""
        if proven and not self.keeps_gains:
            self.gains, self.keeps_gains = proven, True
        else:
            self.expects_contact, self.keeps_gains = True, False

    def tune_at_rest(self, omega: float) -> None:
        self._stiffening, self.keeps_gains = 0.0, False
        self._choose(omega, [Added()], 0.0)

    def tune(self, balance: Balance, aim: Array) -> None:
        """For what the rig may be like there: as expected, going on as it has been changing, or against a stop."""
        (secant, tangent), inertia = balance.added(aim), self._response.inertia(aim[OMEGA])
        stiffening = tangent - secant
        trend, doubt = stiffening - self._stiffening, DETUNED * stiffening
        further = stiffening + 1.5 * trend if abs(trend) > 0.1 * abs(stiffening) else STEEPER * stiffening
        added = [Added(secant + doubt, tangent), Added(secant - doubt, secant + further)]
        if self.expects_contact and aim[SIZE] > 2 * self._response.size and stiffening > -0.3 * inertia:
            added.append(Added(secant, secant + self._at_worst(float(aim[SIZE]), stiffening, inertia)))
        self._stiffening = stiffening
        self._choose(float(aim[OMEGA]), added, balance.plane.through[0])

    def _at_worst(self, size: float, stiffening: float, inertia: float) -> float:
        """Gains that must bear any stop are poor behind a long delay. But a larger motion has shown what is there."""
        larger = [met for met in self._met if met[0] > KNOWN * size]
        return max(stiffening, min(larger)[1]) if larger else max(2 * stiffening, CONTACT * inertia)

    def notice_contact(self, balance: Balance, seen: Array, at_one_frequency: bool) -> None:
        """Gains that were chosen with a stop in mind, and have just borne one, stay while the frequency does."""
        secant, tangent = balance.added(seen)
        if tangent - secant > self._stiffening + CORNER * self._response.spring:
            self.keeps_gains |= self.expects_contact and at_one_frequency
            self.expects_contact, self._stiffening = True, tangent - secant
            self.tune(balance, seen)

    def _choose(self, omega: float, added: list[Added], through: float) -> None:
        if self.fixed:
            self.gains = Gains(complex(self.fixed[0], omega * self.fixed[1]))
        elif not self.keeps_gains:
            self.gains = self._experiment.compute(choose_gains, self._response, omega, added, through)
