"""The law `delayed`: making the motion repeat with a given period, and judging it from the readings alone."""

import dataclasses
import math

import numpy as np

from rtcontrol.analysis.motion import Motion
from rtcontrol.control import supervisor
from rtcontrol.control.controller import Score
from rtcontrol.control.requests import Engage, Goal, PredictedState, Signal
from rtcontrol.control.setup import NEVER
from rtcontrol.control.watch import PATIENCE
from rtcontrol.orbits.sweeps import PHASES
from rtcontrol.orbits.table import Table
from rtcontrol.runtime.measuring import record
from rtcontrol.runtime.steering.free import Free
from rtcontrol.runtime.steering.hold import HOLD_PERIODS

ANOTHER = "another motion repeats after the same time, and this law cannot choose between them. Try --law planned"
FOLLOWS = 0.2  # the rms by which a motion may differ from a table, as a share of the table's


@dataclasses.dataclass
class Delayed(Free):
    holds: bool = False
    reach_time: float | None = None

    @property
    def _span(self) -> int:
        """Forcing periods that are enough to tell its period by."""
        return max(self.session.rig.keys.control.watch_periods, 2 * self.target.period + 12) + 2

    def reach(self, to_phase: int | None = None, start: PredictedState | None = None) -> str | None:
        session, controller, rig, period = self.session, self.session.controller, self.session.rig, self.target.period
        start, self.law = PredictedState(session.recorder.index + 1, 0, 0.0, []), "delayed"
        plan = np.array([period, self.holds], float)
        session.loop.request(Engage("delayed", Goal(None, None, NEVER), start, plan=plan))
        past, delay = controller.strategy.state, period * session.per_period

        def has_ended() -> bool:
            return controller.state in (supervisor.WATCHING, supervisor.LOST) or (self.holds and past.calm > delay)

        if not session.until(has_ended, rig.keys.control.timeout / rig.step):
            return "the motion did not come to repeat within control.timeout. Try another delayed.gain"
        if controller.state == supervisor.LOST:
            return "the motion neared the travel limit. Try a smaller delayed.gain, or the other sign"
        reached = float((session.recorder.index - past.calm - start.index) * rig.step)
        problem = self._hold() if self.holds else self._watch()
        self.reach_time = None if problem == ANOTHER else reached
        return problem

    def await_leaving(self) -> None:
        while not self._look()[0]:
            pass

    def score(self) -> Score:
        return dataclasses.replace(super().score(), reach_time=self.reach_time)

    def _watch(self) -> str | None:
        for _ in range(1 + PATIENCE // self._span):
            if not (problem := self._look()[0]):
                self.session.loop.request(Signal("held"))
                return self._stayed(self._span, "with no control")
        return problem if problem == ANOTHER else f"with no control {problem}. If the orbit is unstable, add --hold"

    def _hold(self) -> str | None:
        periods, squares = max(HOLD_PERIODS, self.session.rig.keys.control.watch_periods), []
        self._look()  # the input is still dying away
        for _ in range(math.ceil(periods / self._span)):
            problem, motion = self._look()
            if problem:
                return problem if problem == ANOTHER else f"under the feedback {problem}"
            squares.append(np.mean(motion.u**2))
        self.residual_input = math.sqrt(np.mean(squares))
        return self._stayed(periods, "with the feedback on")

    def _look(self) -> tuple[str | None, Motion]:
        """Watch for a while. Returns how the motion differs from the target."""
        motion, wanted, problem = record(self.session, self._span, for_good=False), self.target, None
        if not motion.period:
            problem = "the motion does not repeat steadily"
        elif wanted.period % motion.period:
            problem = f"the motion has the period {motion.period}"
        elif motion.period < wanted.period or (wanted.table and not _follows(motion, wanted.table)):
            problem = ANOTHER
        elif self.holds and self.session.controller.state != supervisor.STEERING:
            problem = "the motion neared the travel limit"
        return problem, motion


def _follows(motion: Motion, table: Table) -> bool:
    """Whether a motion of the table's period is near it, at any of its phases."""
    x = np.array([[table.at(cycle, k / PHASES)[0] for k in range(PHASES)] for cycle in range(table.period)])
    errors = (motion.waves - np.roll(x, shift, axis=0) for shift in range(table.period))
    return any(math.sqrt(np.mean(error**2)) < FOLLOWS * x.std() for error in errors)
