"""Control-based continuation: following a branch of periodic motion on a linked rig, point by point."""

import cmath
import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rtcontrol.analysis.harmonics import extremes
from rtcontrol.errors import CutShort, LostControl, SensorChecked
from rtcontrol.models.jit import Array
from rtcontrol.orbits.curves import Stuck, arclength_step
from rtcontrol.procedures.trace.balance import FORCING, OMEGA, PHASE, SIZE, Balance
from rtcontrol.procedures.trace.feedback import NUDGE_SIZE, Feedback, is_sound
from rtcontrol.procedures.trace.folds import TracedPoint
from rtcontrol.procedures.trace.plane import Plane
from rtcontrol.procedures.trace.stability import Stability
from rtcontrol.procedures.trace.trail import Held, Trail
from rtcontrol.procedures.trace.tuning import Tuner
from rtcontrol.runtime.experiment import Experiment

TURN_BACK = 1 - 2 * NUDGE_SIZE  # of the guard's room: the furthest that is aimed at, so that a nudge stays inside it
PHASE_SCALE = 10.0  # radians that count as much as the whole range
LEAP = 1.0  # radians of phase between two points, beyond which a resonance may have been skipped
TURN = 0.35  # radians by which the branch should bend in one step
SHORTEST = 1 / 16  # step, as a share of the longest
STIFFER = 0.035  # of the linear spring: the most by which the secant should change in one step
GENTLE = 0.1  # of the motion's size: a step this small is short enough on a rig that stiffens
FOLD_WITHIN = 0.004  # of its value. A parabola then places it better, unless it is a stop's corner.
CLIMB_STEPS = 4
HARD = 0.2  # the opposite of `softening`. The gains for a harder rig would pump it up if they tried to catch it.
LEFT_OVER = 0.003  # the periodic input at which a point is accepted, as a share of the forcing
ON_THE_WAY = 10.0  # times that, at a point that is only passed through
CORRECTIONS, FULL_CORRECTIONS = 8, 3
PURIFYING = 4  # corrections after which the higher harmonics are left as they are
RECOVERIES, FORGIVEN = 6, 0.5  # from a loss of control, in one walk; and how many of them each new point makes up for
MOST_POINTS = 40  # for each step across the range
NOT_REMOVED = "the input could not be removed. Try more --steps, or other --gains"


class Span(NamedTuple):
    """Which coordinate of a point is walked along, and between which ends. Of the other two, `held` stays as it is."""

    place: int
    low: float
    high: float
    held: int


class Continuation:
    def __init__(self, experiment: Experiment, gains: tuple[float, float] | None, low: float, high: float) -> None:
        """Probe the rig, for omegas from `low` to `high`. `gains` are the user's kp and kd."""
        self._experiment, self._rig = experiment, experiment.rig
        probe = experiment.probe((min(low, 1.0), high), low)
        self._feedback, self.response = Feedback(experiment, probe), probe.response
        self._tuner = Tuner(experiment, self.response, gains)
        self._trail, self._recoveries = Trail(experiment, self._feedback, self.response), 0.0
        self._balance: Balance
        self.point: Array  # the last that was found on the branch
        self.sound = False  # whether that was measured well enough to report

    def start(self, omega: float, forcing: float = math.inf, growth: float = 1.0) -> None:
        """Take hold of the rig while it is linear, and climb to any forcing. That may later grow so many times."""
        unknown = (0.5, 0.5) if self._rig.derivative else (0.0, 0.0)
        through = self._balance.plane.through if self._trail.points else unknown
        self._trail.come_to_rest(omega)
        small, response = self._feedback.small, self.response
        self._tuner.tune_at_rest(omega)
        self._largest, self._precise = small, False
        as_input = self._forcing_as_input(omega, forcing)
        stiffness = abs(response.own(omega) / response.drive(omega) / as_input(omega))
        size = min(small, forcing / stiffness)
        plane = Plane.linear(response, size, omega, 0.0 if self._rig.channel == "drive" else 0.1, through)
        self._balance = Balance(response, as_input, plane, bool(self._rig.oscillator.switching))
        if not self._correct(self._balance.at_size(size, omega), np.array([0, PHASE_SCALE, 1e3 * size * stiffness, 0])):
            raise CutShort(NOT_REMOVED)
        if math.isfinite(forcing) and (now := self.point[FORCING]) != forcing:
            span = Span(FORCING, 0, forcing, OMEGA) if now < forcing else Span(FORCING, forcing, 2 * now, OMEGA)
            for _ in self.walk(span, CLIMB_STEPS, upwards=now < forcing, precise=False):
                pass
        self._largest *= growth

    def _forcing_as_input(self, omega: float, most: float) -> Callable[[float], complex]:
        """The input's phasor that would do as a unit of forcing does, at each omega."""
        rig, response = self._rig, self.response
        if rig.channel == "drive":  # u is held for a sample, and so lags the sine by half of one
            lead = 2 * math.pi * rig.forcing_lead - math.pi / 2
            return lambda at: cmath.rect(rig.shaker_gain / rig.shaker_gain_at(at), lead + at * rig.step / 2)
        gains = self._tuner.gains
        gentle = min(most, self._feedback.small * abs(response.own(omega) / response.drive(omega) + gains.gain))
        steady = self._feedback.hold(np.array([response.rest, 0j]), gains, omega, gentle)
        found = (response.own(omega) * steady.harmonics[1] / response.drive(omega) - steady.inputs[1]) / gentle
        return lambda at: complex(found)

    def _scales(self, span: Span) -> Array:
        """What counts as a long way in each of a point's coordinates."""
        scales = np.array([min(3 * self._largest, TURN_BACK * self._experiment.room), PHASE_SCALE, 0, 0])
        scales[FORCING], scales[OMEGA] = 1e3 * self.point[FORCING], self.point[OMEGA] / 2
        scales[span.place], scales[span.held] = span.high - span.low, 0
        return scales

    @property
    def reach(self) -> float:
        """Of the motion at `point`, as a share of the guard's room."""
        return self._reach(self._trail.points[-1].reference)

    @property
    def softening(self) -> float:
        """How fast the resonance falls as the motion grows: 1 if it does so in proportion."""
        secant, tangent = self._balance.added(self.point)
        return (secant - tangent) / self.response.inertia(self.point[OMEGA]) / 2

    def _reach(self, reference: Array) -> float:
        return max(abs(x + self._rig.offset) for x in extremes(reference)) / self._experiment.room

    def resonate(self, steps: int) -> Iterator[float]:
        """Walk up the backbone, which is where the motion lags the drive by a quarter of a period."""
        self.start(self.response.natural)
        span = Span(SIZE, 0, self._experiment.room, PHASE)
        self.point[PHASE] = -math.pi / 2
        if not self._correct(self.point, self._scales(span) * [0, 1, 1, 1]):
            raise CutShort(NOT_REMOVED)
        return self.walk(span, steps, precise=False)

    def walk(self, span: Span, steps: int, upwards: bool = True, precise: bool = True) -> Iterator[float]:
        """Pseudo-arclength steps, until the branch leaves the span. Yields a guess at the steps that are left."""
        (place, low, high, _), length, self._precise = span, 1 / steps, precise
        self._tuner.keeps_gains, self._recoveries = False, 0.0
        sense = math.copysign(1, self._balance.tangent(self.point, self._scales(span))[place] * (upwards - 0.5))
        for _ in range(MOST_POINTS * steps):
            scales = self._scales(span)
            advance = functools.partial(self._advance, sense, scales, span, SHORTEST / steps)
            length = self._shortened(length, sense * self._balance.tangent(self.point, scales) * scales, span)
            try:
                onward, length = arclength_step(advance, length, SHORTEST / steps / 4, TURN)
            except Stuck:
                raise CutShort(NOT_REMOVED) from None
            length, value = min(max(length, SHORTEST / steps), 1 / steps), self.point[place]
            if value in (low, high):
                yield 0
                return
            to_go = high - value if upwards else value - low
            yield steps * (to_go / (high - low) + ((onward[place] > 0) != upwards))
        raise CutShort(f"the branch had not left the range in {MOST_POINTS * steps} steps")

    def _advance(
        self, sense: float, scales: Array, span: Span, least: float, length: float
    ) -> tuple[Array, float] | None:
        """Move the rig this far along the branch. Returns the new tangent, and the angle by which that has turned."""
        (place, low, high, _), before, here = span, copy.copy(self._balance), self.point
        way = sense * before.tangent(here, scales)
        aim = here + length * way * scales
        if not low <= aim[place] <= high:
            aim = here + (aim - here) * (np.clip(aim[place], low, high) - here[place]) / (aim - here)[place]
        self._tuner.tune(self._balance, aim)
        within = 2 * length + 4 * least if self._precise and length > least else math.inf
        try:
            found = self._correct(aim, scales, within, span)
        except SensorChecked:
            self._balance, found = before, False
            self._tuner.tune(before, here)
            self._steady = self._trail.recover(None)
        except LostControl:
            self._recoveries, self._trail.is_lost = self._recoveries + 1, True
            if self._tuner.fixed or self._recoveries > RECOVERIES:
                raise
            self._tuner.learn_from_loss(self._trail.points[-1].gains if span.held == OMEGA else None)
            self._balance, found = before, False
            self._tuner.tune(before, here)
            self._steady = self._trail.recover(None if self.softening < -HARD else self._tuner.gains)
        if found:
            self._recoveries = max(self._recoveries - FORGIVEN, 0)
            onward = sense * self._balance.tangent(self.point, scales)
            turn = float(np.linalg.norm(onward - way))
            # A fold that has been passed may lie this far beyond the nearer of the two points.
            beyond = length * min(abs(way[place]), abs(onward[place])) * (high - low) * (onward[place] * way[place] < 0)
            if not (self._precise and beyond > FOLD_WITHIN * here[place] and length > 2 * least):
                return onward, turn
            self._trail.points.pop()
        self.point, self._balance = here, before
        return None

    def _correct(self, seen: Array, scales: Array, within: float = math.inf, span: Span | None = None) -> bool:
        """Go to the branch `within` this of `seen`, and move until no periodic input is left. False if that fails."""
        settled, last, measured = False, seen, seen
        for tries in range(CORRECTIONS + 1):
            aim = self._balance.nearest(seen, scales, within)
            if aim is not None and span and scales[span.place]:
                place, low, high, _ = span
                if not low + 1e-9 * (high - low) < aim[place] < high - 1e-9 * (high - low):
                    aim[place] = low if aim[place] < (low + high) / 2 else high
                    scales = scales * (np.arange(4) != place)
                    aim = self._balance.nearest(aim, scales, within)
            settled = settled and aim is not None and self._is_close(aim, measured, 1 + tries / 2)
            if aim is None or (tries == CORRECTIONS and not settled):
                break
            if span and abs(aim[PHASE] - self.point[PHASE]) > LEAP:
                break
            if tries >= FULL_CORRECTIONS and not settled:  # near a fold they can swing from side to side
                aim = (aim + last) / 2
            last = aim
            held = Held(self._balance.reference(aim), self._tuner.gains, float(aim[OMEGA]), float(aim[FORCING]))
            if settled:
                self.sound = is_sound(self._steady.motion) and self._is_pure(seen, 2)
                self.point, self._largest = aim, max(self._largest, aim[SIZE])
                self._trail.points.append(held)
                self._tuner.remember(self._balance, aim)
                return True
            if self._reach(held.reference) > TURN_BACK:
                raise CutShort("the next point is too near the travel limit")
            self._steady = self._feedback.hold(*held)
            if self._precise and self._is_unforced(aim, 1 + tries / 2) and self._is_pure(aim, 1 + tries):
                self._steady = self._feedback.sharpen(self._steady)
            seen = self._balance.learn(aim, self._steady)
            patience = 1 + tries / 2
            settled = self._is_unforced(seen, patience) and (tries >= PURIFYING or self._is_pure(seen, patience))
            if span:
                self._tuner.notice_contact(self._balance, seen, span.held == OMEGA)
            measured, seen = seen, np.where(scales == 0, aim, seen)
        return False

    @property
    def _left_over(self) -> float:
        return LEFT_OVER * (1 if self._precise else ON_THE_WAY)

    def _is_unforced(self, point: Array, patience: float) -> bool:
        allowed = 2 * self._balance.input_noise(point, self._steady) + self._left_over * self._balance.as_input(point)
        return bool(abs(self._steady.inputs[1]) < patience * allowed)

    def _is_close(self, aim: Array, measured: Array, patience: float) -> bool:
        """Near the peak of a light resonance, hardly any input can still mean a long way to go."""
        further, faster = (abs(aim[k] / measured[k] - 1) for k in (SIZE, OMEGA))
        allowed = self._left_over * patience
        size_is_close = further < allowed + 4 * self._steady.noise / measured[SIZE]
        return not self._precise or bool(size_is_close and faster < allowed / 3)

    def _is_pure(self, point: Array, patience: float) -> bool:
        """Whether the input's higher harmonics leave the motion alone."""
        allowed = 3 * self._steady.noise + self._left_over / 3 * float(point[SIZE])
        return self._balance.disturbance(self._steady, point) < patience * allowed

    def refine(self, span: Span) -> None:
        """Measure `point` well enough to report it."""
        self._precise, scales = True, self._scales(span)
        scales[span.place] = 0
        if not self._correct(self.point, scales):
            raise CutShort(NOT_REMOVED)

    def measure(self, place: int) -> TracedPoint:
        steady, point, gain = self._steady, self.point, self._tuner.gains.gain
        growth = float(abs(self._trail.points[-1].reference[1] / steady.harmonics[1]))  # by the last correction
        try:
            stability = self._feedback.let_go(steady)
        except SensorChecked:
            self._steady, stability = self._trail.recover(None), Stability(None)
        gains = gain.real, float(gain.imag / point[OMEGA])
        return TracedPoint(
            float(point[place]), growth * steady.motion.peak_to_peak, stability, gains, point[:2], steady.motion
        )

    def _shortened(self, length: float, way: Array, span: Span) -> float:
        """So that neither the motion nor the forcing more than doubles in one step, or falls by more than 40%.

        Nor should the stiffness change by much: a step too far can take a softening rig out of its well.
        """
        point, (secant, tangent) = self.point, self._balance.added(self.point)
        rooms = {k: point[k] if way[k] > 0 else 0.4 * point[k] for k in (SIZE, FORCING)}
        share = STIFFER * self.response.spring / max(abs(secant - tangent), 1e-300)
        if tangent < secant:
            rooms[SIZE] = min(rooms[SIZE], point[SIZE] * share)
        elif span.held == OMEGA:  # the frequency cannot follow a stiffening rig, so the feedback has to
            rooms[SIZE] = min(rooms[SIZE], point[SIZE] * max(share, GENTLE))
        if tangent > secant and way[SIZE] < 0:  # a stop's stiffness ends where the motion leaves it
            rooms[SIZE] = min(rooms[SIZE], point[SIZE] * (max(secant, 0) / (tangent - secant) + share / 2))
        return float(min(length, *(room / abs(way[k]) for k, room in rooms.items() if way[k])))
