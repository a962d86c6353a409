"""A switch as in a lab: arm, recognise, steer, watch and, if asked, stay."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

from rtcontrol.control import supervisor
from rtcontrol.control.controller import Score
from rtcontrol.control.lookahead import predict_state, samples_to_let_go
from rtcontrol.control.requests import Engage, Goal, PredictedState, Signal
from rtcontrol.control.rows import DISTANCE
from rtcontrol.errors import InputError, RigFault, suggest
from rtcontrol.procedures.tuning import read_tuning
from rtcontrol.runtime.result import Report
from rtcontrol.runtime.session import Procedure, Redirect, Session

SETTLE_PERIODS = 40  # that a rig is given to reach an attractor by itself
PLANNING_TIME = 0.25  # seconds allowed for preparing a switch, doubled whenever that proves too short
KNOCKED_RADII = 3.0  # this far from the target, the rig has left it, even if the watch has not yet said so


@dataclass(frozen=True)
class Job:
    """Attractors are numbers of the controller's tables."""

    source: int | None = None
    target: int | None = None
    from_phase: int | None = None
    to_phase: int | None = None
    stay: bool = False
    guard: bool = False


class Switch(Procedure):
    accepts = ("switch", "release", "tune")

    def __init__(self, job: Job) -> None:
        self.job, self.stays = job, job.stay
        self.switched, self.recoveries = False, 0
        self.score = Score()
        self.engaged_at = 0  # the sample at which the latest requested switch began
        self._laws: list[str] = []  # that have steered in it
        self._held: int | None = None  # the target to stay on

    def begin(self, session: Session) -> None:
        self.session, self.loop, self.controller, self.rig = session, session.loop, session.controller, session.rig
        hurried = session.plant.real_time or self.rig.keys.link is not None
        self._planning = math.ceil(PLANNING_TIME / self.rig.interval) if hurried else 0  # samples

    def run(self, session: Session) -> None:
        self._first_job()
        self._stay()

    def resume(self, session: Session) -> None:
        self.switched, self._held = False, None
        self._stay()

    def report(self) -> Report:
        law = " and ".join(self._laws) or None
        return Report(**vars(self.score), switched=self.switched, recoveries=self.recoveries, law=law)

    def obey(self, session: Session, action: str, request: dict[str, Any]) -> tuple[str, Redirect | None]:
        if action == "tune":
            session.tune(read_tuning(session.controller, request))
            return "Settings changed.", None
        if action == "release":
            return "Releasing.", Redirect(functools.partial(self._redirect, None))
        names = [table.name for table in session.controller.tables]
        if (target := str(request.get("target"))[:80]) not in names:
            raise InputError(f"Unknown target. {suggest(target, names)}")
        return f"Switching to {target}.", Redirect(functools.partial(self._redirect, names.index(target)))

    def _redirect(self, target: int | None) -> None:
        self._held = None
        if target is not None:
            self.switched = False
            self.session.arm()
            self._switch(target)
        self._stay()

    def _first_job(self) -> None:
        job, start = self.job, None
        self.session.arm()
        if known := self.session.plant.known_start():
            start = PredictedState(0, 0, 0.0, [*known, 0.0])
        elif not self._go_to_source():
            return
        elif job.source is not None and job.from_phase is not None:
            index = self._await_phase(job.source, job.from_phase)
            if index is None:
                return
            start = predict_state(self.controller.snapshot(), index)
        if job.target is not None:
            self._switch(job.target, job.to_phase, start)
        elif job.source is not None:
            self._held = job.source
            if job.guard:
                self.steer(job.source, None, start)

    def _go_to_source(self) -> bool:
        session, recogniser, source = self.session, self.loop.recogniser, self.job.source
        session.until(lambda: recogniser.offsets, SETTLE_PERIODS * session.per_period)
        session.note(
            f"The rig is on {recogniser.name}." if recogniser.name else "The rig has settled on no known attractor."
        )
        return source is None or source in recogniser.offsets or self.steer(source)

    def _await_phase(self, source: int, phase: int) -> int | None:
        """The sample at which the rig, being on `source`, next passes that phase, once it is near."""
        session, loop = self.session, self.loop
        period, turns = self.controller.tables[source].period, self.rig.step / self.rig.period
        if not session.until(lambda: source in loop.recogniser.offsets, (period + SETTLE_PERIODS) * session.per_period):
            session.note("The rig did not stay on the starting attractor, so its phase is unknown.")
            return None
        sample = loop.sample
        cycle = sample.cycle + math.ceil(sample.phase + self._planning * turns + 1e-9)
        cycle += (phase - cycle - loop.recogniser.offsets[source]) % period
        start = sample.index + math.ceil((cycle - sample.cycle - sample.phase) / turns + 1e-6)
        session.until(lambda: loop.sample.index >= start - self._planning - samples_to_let_go(self.controller.core))
        return start

    def _switch(self, target: int, to_phase: int | None = None, start: PredictedState | None = None) -> None:
        self.switched, self._held, self._laws = False, target, []
        try:
            self.switched = self.steer(target, to_phase, start)
        finally:
            if self.controller.target == target:
                self.score, self.engaged_at = self.controller.score(), int(self.controller.core.tally.since)

    def steer(self, target: int, to_phase: int | None = None, start: PredictedState | None = None) -> bool:
        """Steer, let go and watch, and try again while there is time. True if the rig stays there."""
        session, controller, name = self.session, self.controller, self.controller.tables[target].name
        session.note(f"Steering to {name}.")
        goal = Goal(target, to_phase, 0)
        while controller.state != supervisor.FAILED or not goal.retry:
            request = self._prepare(goal, start)
            self.loop.request(request)
            session.until(lambda: controller.state in (supervisor.HOLDING, supervisor.LOST, supervisor.FAILED))
            if controller.state == supervisor.HOLDING:
                periods = self.rig.keys.control.watch_periods
                session.note(f"On {name}: it stayed for {periods} forcing periods with no control.")
                return True
            goal, start = Goal(target, None, request.goal.deadline, retry=True), None
        session.until(lambda: controller.core.u == 0)
        session.note(f"The switch to {name} failed: control.timeout passed. The input is back at 0.")
        return False

    def _prepare(self, goal: Goal, start: PredictedState | None) -> Engage:
        """Have the worker prepare a switch that starts far enough ahead, ticking meanwhile."""
        session, controller, recorder = self.session, self.controller, self.loop.recorder
        timeout = math.ceil(self.rig.keys.control.timeout / self.rig.step)
        free = start is None and goal.to_phase is None and controller.state != supervisor.LOST
        assert goal.target is not None
        if free and (offset := self.loop.recogniser.offsets.get(goal.target)) is not None:
            # It is there already, so it is only watched.
            index = recorder.index + samples_to_let_go(controller.core)
            goal = dataclasses.replace(goal, deadline=index + timeout)
            return Engage("probe", goal, predict_state(controller.snapshot(), index), offset)
        while True:
            snapshot = controller.snapshot()
            index = start.index if start else recorder.index + samples_to_let_go(snapshot) + self._planning
            if not goal.retry:
                goal = dataclasses.replace(goal, deadline=index + timeout)
            request = session.wait_for(session.worker.submit(controller.prepare, snapshot, goal, start or index))
            if index > recorder.index + controller.timing.lead:
                break
            start, self._planning = None, 2 * max(self._planning, 1)
        if request.strategy != controller.law:
            session.note(f"No plan was found within the bounds. Falling back to the law '{request.strategy}'.")
        if request.strategy not in self._laws:
            self._laws.append(request.strategy)
        return request

    def _stay(self) -> None:
        try:
            while self.job.stay:
                self.session.until(self._has_left)
                self.switched = False
                if self._held is not None and self.job.guard:
                    self._recover(self._held)
                else:
                    self.session.note("The rig has left the target. --guard would steer it back.")
                    self.loop.request(Signal("release"))
        except RigFault as fault:
            self.switched &= fault.name == "emergency-stop"  # after any other, where the rig was is in doubt
            raise
        finally:
            if self.job.stay and self.controller.row[DISTANCE] > KNOCKED_RADII * self.controller.core.rules.radius:
                self.switched = False

    def _has_left(self) -> bool:
        """After a release the supervisor no longer watches, but the recogniser does."""
        controller = self.controller
        if controller.state == supervisor.IDLE and self.switched:
            return controller.target not in self.loop.recogniser.offsets
        return controller.state == supervisor.LOST

    def _recover(self, target: int) -> None:
        self.session.note("Knocked off the target.")
        self.switched = self.steer(target)
        self.recoveries += self.switched
        if not self.switched:
            self.session.note("The guard has given up. Picking a target in the monitor starts it again.")
