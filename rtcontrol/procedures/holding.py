"""Steering to an orbit and keeping the feedback on, as an unstable one needs."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.controller import Controller
from rtcontrol.control.orbit_feedback import OrbitFeedback
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.rows import CYCLE, PHASE, U
from rtcontrol.control.setup import NEVER
from rtcontrol.errors import RigFault
from rtcontrol.models.jit import Array
from rtcontrol.procedures.steering import Job, Switch
from rtcontrol.runtime.recent import Recent
from rtcontrol.runtime.result import Report
from rtcontrol.runtime.session import Session

# Lengths are in forcing periods.
SETTLE, AVERAGE = 2, 8  # after each correction of the aim, and before the next
FIRST_CORRECTIONS = 4  # before the hold is counted
HOLD_PERIODS = 200
MAX_UNPLANNED = 12  # starts in a row from which no plan is found


class Holding(Switch):
    """The approach is always planned."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.accepts, self.stays, self._stayed = ("tune",), False, False
        self._squares, self._samples = 0.0, 0  # of the input, while the hold is counted

    def warm_up(self, spare: Controller) -> None:
        super().warm_up(spare)
        spare.new_strategy("hold")
        OrbitFeedback.about(spare.snapshot(), spare.tables[0])

    def begin(self, session: Session) -> None:
        super().begin(session)
        self._recent = Recent(session.loop)

    def run(self, session: Session) -> None:
        try:
            self._first_job()
        except RigFault as fault:
            self._stayed &= fault.name == "emergency-stop"  # after any other, where the rig was is in doubt
            raise

    def report(self) -> Report:
        residual = math.sqrt(self._squares / self._samples) if self._stayed else None
        return dataclasses.replace(super().report(), switched=False, held=self._stayed, residual_input=residual)

    def steer(self, target: int, to_phase: int | None = None, start: PredictedState | None = None) -> bool:
        if target != self.job.target:
            return super().steer(target, to_phase, start)
        session, controller, table = self.session, self.controller, self.controller.tables[target]
        session.note(f"Steering to {table.name}.")
        snapshot = controller.snapshot()
        snapshot.flow = controller.flow_with(controller.learnt)  # at full forcing
        feedback = session.wait_for(session.worker.submit(OrbitFeedback.about, snapshot, table))
        timeout = math.ceil(self.rig.keys.control.timeout / self.rig.step)
        goal, unplanned = Goal(target, to_phase, 0), 0
        while not goal.retry or self.loop.recorder.index < goal.deadline:
            approach = self._prepare(goal, start)
            goal, start = Goal(target, None, approach.goal.deadline, retry=True), None
            unplanned = unplanned + 1 if approach.strategy == "paper" else 0
            if unplanned == MAX_UNPLANNED:
                session.note(f"No plan leads to {table.name} within the bounds and the travel.")
                return False
            if unplanned:  # so try from further on
                session.until(lambda: False, session.per_period)
            elif self._hold(approach, feedback):
                return True
            elif self._stayed:
                self._stayed = False
                session.note("The rig has left the target." + " --guard would steer it back." * (not self.job.guard))
                if not self.job.guard:
                    return False
                self.recoveries, goal = (
                    self.recoveries + 1,
                    Goal(target, None, self.loop.recorder.index + timeout, True),
                )
        session.note(f"{table.name} could not be held: control.timeout passed. Try wider bounds, or `identify`.")
        return False

    def _noted(self, request: Engage) -> Engage:
        self._laws = ["planned"]
        return request

    def _hold(self, approach: Engage, feedback: OrbitFeedback) -> bool:
        """False once the rig has strayed."""
        session, controller, recorder = self.session, self.controller, self.loop.recorder
        way = feedback.rows[:0] if approach.plan is None else approach.plan[: len(approach.plan) - approach.spare]
        goal, rows = dataclasses.replace(approach.goal, deadline=NEVER), np.vstack([way, feedback.rows])
        request = Engage("hold", goal, approach.start, approach.offset, rows, len(feedback.rows))
        self.loop.request(request)
        self._squares, self._samples = 0.0, 0
        orbit = feedback.period * controller.core.forcing_period / self.rig.step
        settle, average = SETTLE * session.per_period, round(math.ceil(AVERAGE / feedback.period) * orbit)
        needed = max(HOLD_PERIODS, self.rig.keys.control.watch_periods)

        def strays(samples: int) -> bool:
            return session.until(lambda: controller.state == supervisor.LOST, samples)

        if strays(approach.start.index + len(way) - recorder.index):
            return False
        corrections = 0
        while self.job.stay or not self._stayed:
            self._recent.restart()
            if strays(settle + average):
                return False
            shift = approach.offset + controller.core.input_delay * controller.core.turns
            correcting = session.worker.submit(_correct, feedback, self._recent.rows(), average, shift)
            feedback, inputs = session.wait_for(correcting)
            if controller.state == supervisor.LOST:
                return False
            now = dataclasses.replace(approach.start, index=recorder.index)
            goal = dataclasses.replace(goal, retry=True)
            self.loop.request(dataclasses.replace(request, goal=goal, start=now, plan=feedback.rows))
            if (corrections := corrections + 1) > FIRST_CORRECTIONS:
                self._squares, self._samples = self._squares + float(inputs @ inputs), self._samples + len(inputs)
            if not self._stayed and self._samples * controller.core.turns >= needed:
                self._stayed = True
                session.note(f"It has stayed for {needed} forcing periods, with the feedback on.")
        return True


def _correct(
    feedback: OrbitFeedback, recent: Callable[[], Array], count: int, shift: float
) -> tuple[OrbitFeedback, Array]:
    rows = recent()
    last = rows[-count:]
    return feedback.corrected(last[:, CYCLE] + last[:, PHASE] + shift, last[:, U]), rows[:, U].copy()
