"""Short, bounded runs that only measure. They pass through the same shell, device limits and log as any run."""

import math

import numpy as np

from rtcontrol.control.lookahead import predict_state
from rtcontrol.control.requests import Engage, Goal, Signal
from rtcontrol.logs.reader import Log, read_log
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import Setup, launch
from rtcontrol.runtime.session import Procedure, Session

PROBE_PERIODS, RING_DOWN_PERIODS, DWELL_PERIODS = 40, 16, 160  # forcing periods
OF_BOUND, OF_FORCING = 0.3, 0.15  # the probing input stays within both of these shares


def probe_size(rig: Rig) -> float:
    return min(OF_BOUND * rig.bounds.max_input, OF_FORCING * abs(rig.parameters[str(rig.model.forcing)]))


class Probing(Procedure):
    """Ramp up, add a small random input to the forcing, ramp down, and listen to the ring-down."""

    def run(self, session: Session) -> None:
        loop, per_period = session.loop, session.per_period
        knots = np.random.default_rng(0).uniform(-1, 1, 3 * PROBE_PERIODS) * probe_size(session.rig)
        places = np.linspace(0, len(knots) + 1, PROBE_PERIODS * per_period)
        inputs = np.interp(places, np.arange(len(knots) + 2), [0, *knots, 0])
        session.arm()
        session.note("Probing.")
        start = predict_state(session.controller.snapshot(), loop.recorder.index + per_period)
        end = start.index + len(inputs)
        loop.request(Engage("probe", Goal(None, None, end + 1), start, plan=inputs))
        session.until(lambda: loop.sample.index >= end)
        loop.request(Signal("release"))
        session.interlock.disarm()
        session.until(lambda: False, RING_DOWN_PERIODS * per_period)


class Dwelling(Procedure):
    """Ramp up, and let the rig settle where it will."""

    def run(self, session: Session) -> None:
        session.arm()
        session.note(f"Recording {DWELL_PERIODS} forcing periods.")
        session.until(lambda: False, math.ceil(DWELL_PERIODS * session.rig.period / session.rig.step))


def record(rig: Rig, procedure: Procedure, setup: Setup, tables: list[Table] | None = None) -> Log:
    """Run it on the rig's device, and return the log. With no tables, the model plays no part."""
    outcome, _ = launch(rig, tables or [], procedure, setup)
    if outcome.log_problem:
        setup.warn(outcome.log_problem)
    outcome.raise_if_cut_short()
    assert outcome.log
    return read_log(outcome.log)
