"""Steering to a table, letting go, and watching whether the rig stays. The other ways to switch build on this one."""

import dataclasses

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.controller import Score
from rtcontrol.control.requests import Goal, PredictedState, Retarget
from rtcontrol.control.rows import DISTANCE
from rtcontrol.orbits.measured import can_be_measured, counterpart, in_place_of, table_of
from rtcontrol.orbits.table import is_copy
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.measuring import measure_orbit
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.steering.plans import Plans
from rtcontrol.runtime.targets import Target

KNOCKED_RADII = 3.0  # this far from the target, the rig has left it, even if the watch has not yet said so
MISSES = 3  # after which the rig is left alone, to see where it goes
SETTLE_PERIODS = 40  # that a rig is given to reach an attractor by itself
GRACE_PERIODS = 30  # for steering to a table that has just been measured
OUTRANKED = "The measured motion is used from here on. `rtcontrol identify` would correct the rig file."


@dataclasses.dataclass
class Free:
    session: Session
    plans: Plans
    target: Target
    laws: list[str] = dataclasses.field(default_factory=list)  # that have steered
    residual_input: float | None = None  # the rms of u, where the feedback stays on
    _remeasured: bool = False

    @property
    def number(self) -> int:
        return [table.name for table in self.session.controller.tables].index(self.target.name)

    def reach(self, to_phase: int | None = None, start: PredictedState | None = None) -> str | None:
        """Try again while there is time. Returns why the rig is not there, or None."""
        session, controller = self.session, self.session.controller
        goal, misses = Goal(self.number, to_phase, 0), 0
        while True:
            request = self.plans.prepare(goal, start)
            if request.strategy not in ("probe", controller.law):
                session.note(f"No plan was found within the bounds. Falling back to the law '{request.strategy}'.")
            self.laws += [request.strategy] * (request.strategy not in ("probe", *self.laws))
            session.loop.request(request)
            session.until(lambda: controller.state in (supervisor.HOLDING, supervisor.LOST, supervisor.FAILED))
            if not self.plans.find_the_well() and controller.state == supervisor.HOLDING:
                return self._stayed(session.rig.keys.control.watch_periods, "with no control")
            misses, out_of_time, missed_at = misses + 1, controller.state == supervisor.FAILED, session.recorder.index
            if not out_of_time:
                self.plans.adapt_now()
            deadline, looked_at = request.goal.deadline, session.recorder.index
            if (out_of_time or misses % MISSES == 0) and self._has_arrived_anyway():
                deadline = max(deadline, missed_at + GRACE_PERIODS * session.per_period)
            elif out_of_time:
                return "control.timeout passed"
            goal, start = Goal(goal.target, None, deadline + session.recorder.index - looked_at, retry=True), None

    def _has_arrived_anyway(self) -> bool:
        """See where a linked rig goes by itself. If that is the target at another size, it becomes the table."""
        session, tables, recogniser = self.session, self.session.controller.tables, self.session.loop.recogniser
        if self._remeasured or not can_be_measured(session.rig):
            return False
        if session.until(lambda: recogniser.name, SETTLE_PERIODS * session.per_period):
            return False
        orbit, motion = measure_orbit(session, self.target.period)
        table = orbit and session.compute(table_of, session.rig, self.target.name, orbit)
        place = session.compute(counterpart, table, tables) if table else None
        if table and place == self.number and not is_copy(table, tables[place]):
            sizes = (_in_mm(session.rig, np.ptp(each.states[:, 0])) for each in (table, tables[place]))
            session.note(
                "The rig's own {} is {} from peak to peak, and the table's {}. ".format(table.name, *sizes) + OUTRANKED
            )
            measured = session.compute(in_place_of, table, tables[place])
            session.loop.request(Retarget([measured if k == place else other for k, other in enumerate(tables)]))
            session.until(lambda: session.loop.recogniser.offsets, 4 * (table.period + 4) * session.per_period)
            self._remeasured = True
        elif place is None and not recogniser.name and (period := orbit.period if orbit else motion.period):
            size = _in_mm(session.rig, motion.peak_to_peak)
            session.note(
                f"The rig is on a motion that the model lacks, with period {period} and {size} from peak to peak."
            )
        return self._remeasured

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
