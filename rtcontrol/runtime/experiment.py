"""Short, bounded runs that only measure. They pass through the same guard, device limits and log as any run."""

import math
from collections.abc import Callable

import numpy as np

from rtcontrol.control.orders import look_ahead
from rtcontrol.control.requests import Goal, Order, Signal
from rtcontrol.control.tracking import open_loop
from rtcontrol.orbits.table import Table
from rtcontrol.rig.loading import change_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import Setup, launch
from rtcontrol.runtime.result import Result
from rtcontrol.runtime.session import Job, Session

PROBE_PERIODS, RING_DOWN_PERIODS, DWELL_PERIODS = 40, 16, 160  # forcing periods
OF_BOUND, OF_FORCING = 0.3, 0.15  # the probing input stays within both of these shares


def probe_size(rig: Rig) -> float:
    return min(OF_BOUND * rig.bounds.max_input, OF_FORCING * abs(rig.parameters[str(rig.model.forcing)]))


def probe(rig: Rig, setup: Setup) -> Result:
    """Ramp up, add a small random input to the forcing, ramp down, and listen to the ring-down."""
    per_period = math.ceil(rig.period / rig.step)
    knots = np.random.default_rng(0).uniform(-1, 1, 3 * PROBE_PERIODS) * probe_size(rig)
    inputs = np.interp(
        np.linspace(0, len(knots) + 1, PROBE_PERIODS * per_period), np.arange(len(knots) + 2), [0, *knots, 0]
    )
    plan = open_loop(inputs, len(rig.model.states))

    def work(session: Session) -> None:
        session.arm()
        session.note("Probing.")
        start = session.loop.recorder.index + per_period
        goal = Goal(0, 0, start + len(plan), probe=True)
        session.loop.request(Order(goal, look_ahead(session.controller.snapshot(), start), 0, plan))
        session.until(lambda: session.loop.sample.index >= start + len(plan) - 2 * session.plant.timing.lead)
        session.loop.request(Signal("release"))
        session.disarm()
        session.until(lambda: False, RING_DOWN_PERIODS * per_period)

    return _measure(rig, setup, work)


def dwell(rig: Rig, setup: Setup) -> Result:
    """Ramp up, and let the rig settle where it will."""

    def work(session: Session) -> None:
        session.arm()
        session.note(f"Recording {DWELL_PERIODS} forcing periods.")
        session.until(lambda: False, DWELL_PERIODS * rig.period / rig.step)

    return _measure(rig, setup, work)


def placeholder(rig: Rig) -> Table:
    """For a controller that has no target."""
    angles = np.linspace(0, 2 * math.pi, 64, endpoint=False)
    return Table("none", 1, np.outer(np.sin(angles), np.ones(len(rig.model.states))), rig.keys.model, rig.parameters)


def _measure(rig: Rig, setup: Setup, work: Callable[[Session], None]) -> Result:
    """The model is not yet trusted here, so disagreeing with it is no fault."""
    doubting = change_rig(rig, {"safety.max_misfit": 1e9, "control.law": "paper"})
    return launch(doubting, [placeholder(rig)], Job(), setup, work)
