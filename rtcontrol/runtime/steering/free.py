"""Steering to a table, letting go, and watching whether the rig stays. The other ways to switch build on this one."""

import dataclasses

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.controller import Score
from rtcontrol.control.requests import Engage, Goal, PredictedState, Retarget
from rtcontrol.control.rows import DISTANCE
from rtcontrol.orbits.measured import can_be_measured, counterpart, in_place_of, table_of
from rtcontrol.orbits.table import Table, is_copy
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.guarding import Guarding
from rtcontrol.runtime.measuring import measure_orbit
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.steering.plans import Plans
from rtcontrol.runtime.targets import Target

KNOCKED_RADII = 3.0  # this far from the target, the rig has left it, even if the watch has not yet said so
MISSES = 3  # after which the rig is left alone, to see where it goes
SETTLE_PERIODS = 40  # that a rig is given to reach an attractor by itself
GRACE_PERIODS = 30  # for a rig that has come to its target just as the time ran out
STARTS_TRIED, STARTS_APART = 6, 1.4  # for a plan; and forcing periods, so that each is at another phase
NO_PLAN = "no plan leads there within the bounds and the travel. Raise planned.authority, the bounds or control.timeout"
TIMED_OUT, HELD_BACK = "control.timeout passed", "and the travel guard had made the feedback let go {} times"
OUTRANKED = "The measured motion is used from here on. `rtcontrol identify` would correct the rig file."


@dataclasses.dataclass
class Free:
    session: Session
    plans: Plans
    guarding: Guarding
    target: Target
    law: str | None = None  # that has steered
    look_ahead: float | None = None  # if that was the paper's
    residual_input: float | None = None  # the rms of u, where the feedback stays on

    @property
    def number(self) -> int:
        return [table.name for table in self.session.controller.tables].index(self.target.name)

    def reach(self, to_phase: int | None = None, start: PredictedState | None = None) -> str | None:
        """Try again while there is time. Returns why the rig is not there, or None."""
        session, controller = self.session, self.session.controller
        goal, misses, had_grace = Goal(self.number, to_phase, 0), 0, False
        let_go_before = self.guarding.times_let_go
        while True:
            if not (request := self._prepare(goal, start)):
                return NO_PLAN
            if request.strategy != "probe":
                self.law = request.strategy
            if request.strategy == "paper":  # it counts as the printed law only if every attempt was that
                self.look_ahead = request.goal.look_ahead or self.look_ahead or 0.0
            session.loop.request(request)
            session.until(lambda: controller.state in (supervisor.HOLDING, supervisor.LOST, supervisor.FAILED))
            was_misplaced = self.plans.correct_the_well()
            if controller.state == supervisor.HOLDING and not was_misplaced:
                return self._stayed(session.rig.keys.control.watch_periods, "with no control")
            misses, deadline = misses + 1, request.goal.deadline
            if controller.state == supervisor.FAILED:
                if had_grace or not self._let_it_settle():
                    held_back = self.guarding.times_let_go - let_go_before
                    return f"{TIMED_OUT}, {HELD_BACK.format(held_back)}" if held_back else TIMED_OUT
                deadline, had_grace = session.recorder.index + GRACE_PERIODS * session.per_period, True
            else:
                self.plans.adapt_now()
                began = session.recorder.index
                if misses == MISSES:
                    self._let_it_settle()
                deadline += session.recorder.index - began
            goal, start = Goal(goal.target, None, deadline, retry=True), None

    def _prepare(self, goal: Goal, start: PredictedState | None) -> Engage | None:
        """After a miss, the sensor is checked first. If there is no plan from here, there may be from further on."""
        if goal.retry:
            began = self.session.recorder.index
            self.guarding.compare_with_model(after_a_doubt=True)
            goal = dataclasses.replace(goal, deadline=goal.deadline + self.session.recorder.index - began)
        for starts_left in reversed(range(STARTS_TRIED)):
            if request := self.plans.prepare(dataclasses.replace(goal, may_wait=starts_left > 0), start):
                return request
            start = None
            self.session.wait(STARTS_APART)
        return None

    def _let_it_settle(self) -> bool:
        """See where a linked rig goes by itself. True if that is the target, which is then only to be watched."""
        session, recogniser = self.session, self.session.loop.recogniser
        if not can_be_measured(session.rig):
            return False
        if session.until(lambda: recogniser.name not in (None, self.target.name), SETTLE_PERIODS * session.per_period):
            return False
        orbit, motion = measure_orbit(session, self.target.period)
        tables, omega = session.controller.tables, session.controller.omega
        table = orbit and session.compute(table_of, session.rig, self.target.name, orbit, omega)
        place = session.compute(counterpart, table, tables) if table else None
        if table and place == self.number:
            self._adopt(table)
            return True
        if place is None and not recogniser.name and (period := orbit.period if orbit else motion.period):
            size = f"{_in_mm(session.rig, motion.peak_to_peak)} from peak to peak"
            session.note(f"The rig is on a motion that the model lacks, with period {period} and {size}.")
        return False

    def _adopt(self, measured: Table) -> None:
        """In place of the target's table."""
        session, tables = self.session, list(self.session.controller.tables)
        if not is_copy(measured, own := tables[self.number]):
            its_size, own_size = (_in_mm(session.rig, np.ptp(each.states[:, 0])) for each in (measured, own))
            session.note(
                f"The rig's own {own.name} is {its_size} from peak to peak, and the table's {own_size}. {OUTRANKED}"
            )
            tables[self.number] = session.compute(in_place_of, measured, own)
            session.loop.request(Retarget(tables))
        session.release()
        session.until(lambda: session.loop.recogniser.offsets, 4 * (own.period + 4) * session.per_period)

    def _stayed(self, periods: int, how: str) -> str | None:
        self.session.note(f"On {self.target.name}: it stayed for {periods} forcing periods {how}.")
        return None

    def await_leaving(self) -> None:
        self.plans.guarded = self.number
        self.session.until(self._has_left)

    def _has_left(self) -> bool:
        """After a release the supervisor no longer watches, but the recogniser does."""
        controller = self.session.controller
        if controller.state == supervisor.IDLE:
            return controller.target not in self.session.loop.recogniser.offsets
        return controller.state == supervisor.LOST

    def is_far_off(self) -> bool:
        controller = self.session.controller
        return bool(controller.row[DISTANCE] > KNOCKED_RADII * controller.core.rules.radius)

    def score(self) -> Score:
        return self.session.controller.score()


def _in_mm(rig: Rig, length: float) -> str:
    return f"{length * rig.scale.length_mm:.3g} mm"
