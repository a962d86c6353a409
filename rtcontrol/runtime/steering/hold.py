"""Steering to an orbit and keeping the feedback on, as an unstable one needs. The approach is always planned."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.guard.state import room
from rtcontrol.control.orbit_feedback import OrbitFeedback
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.rows import CYCLE, PHASE, U
from rtcontrol.control.setup import NEVER
from rtcontrol.models.jit import Array
from rtcontrol.runtime.steering.free import NO_PLAN, Free

# Lengths are in forcing periods.
SETTLE, AVERAGE = 2, 8  # after each correction of the aim, and before the next
FIRST_CORRECTIONS = 4  # before the hold is counted
HOLD_PERIODS = 200


class Hold(Free):
    def reach(self, to_phase: int | None = None, start: PredictedState | None = None) -> str | None:
        session, controller = self.session, self.session.controller
        table, snapshot = controller.tables[self.number], controller.snapshot()
        if np.abs(table.states[:, 0]).max() + abs(session.rig.offset) > room(session.rig, with_model=True):
            return "it goes so near the travel limit that the guard would end the feedback. Lower the forcing"
        snapshot.flow = controller.flow_with(controller.learnt)  # at full forcing
        feedback = session.compute(OrbitFeedback.about, snapshot, table)
        periods = max(HOLD_PERIODS, session.rig.keys.control.watch_periods)
        goal = Goal(self.number, to_phase, 0)
        while not goal.retry or session.recorder.index < goal.deadline:
            if not (approach := self._prepare(goal, start)):
                return NO_PLAN
            goal, start, self.law = Goal(goal.target, None, approach.goal.deadline, retry=True), None, "planned"
            if self._land(approach, feedback) and self._hold(periods):
                return self._stayed(periods, "with the feedback on")
        return "control.timeout passed. Try wider bounds, or `identify`"

    def await_leaving(self) -> None:
        self._hold(math.inf)

    def _strays(self, samples: int) -> bool:
        return self.session.until(lambda: self.session.controller.state == supervisor.LOST, samples)

    def _land(self, approach: Engage, feedback: OrbitFeedback) -> bool:
        way = feedback.rows[:0] if approach.plan is None else approach.plan[: len(approach.plan) - approach.spare]
        goal, rows = dataclasses.replace(approach.goal, deadline=NEVER), np.vstack([way, feedback.rows])
        self._request = Engage("hold", goal, approach.start, approach.offset, rows, len(feedback.rows))
        self.session.loop.request(self._request)
        self._feedback, self._corrections = feedback, 0
        self._squares, self._samples = 0.0, 0  # of the input, while the hold is counted
        return not self._strays(approach.start.index + len(way) - self.session.recorder.index)

    def _hold(self, periods: float) -> bool:
        """Correct the aim again and again, until so many periods are counted. False once the rig has strayed."""
        session, core, request, period = self.session, self.session.controller.core, self._request, self.target.period
        average = round(math.ceil(AVERAGE / period) * period / core.turns)
        spell, shift = SETTLE * session.per_period + average, request.offset + core.input_delay * core.turns
        session.remember(SETTLE + AVERAGE + period)
        while self._samples * core.turns < periods:
            if self._strays(spell):
                return False
            self._feedback, inputs = session.compute(_correct, self._feedback, session.latest(spell), average, shift)
            self.guarding.compare_with_model()
            if self._strays(0):
                return False
            now = dataclasses.replace(request.start, index=session.recorder.index)
            goal = dataclasses.replace(request.goal, retry=True)
            session.loop.request(dataclasses.replace(request, goal=goal, start=now, plan=self._feedback.rows))
            self._corrections += 1
            if self._corrections > FIRST_CORRECTIONS:
                self._squares, self._samples = self._squares + float(inputs @ inputs), self._samples + len(inputs)
                self.residual_input = math.sqrt(self._squares / self._samples)
        return True


def _correct(aim: OrbitFeedback, recent: Callable[[], Array], count: int, shift: float) -> tuple[OrbitFeedback, Array]:
    last = (rows := recent())[-count:]
    return aim.corrected(last[:, CYCLE] + last[:, PHASE] + shift, last[:, U]), rows[:, U].copy()
