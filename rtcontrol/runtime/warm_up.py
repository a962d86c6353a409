"""Exercising a spare controller before a run: to compile all that it needs, or to time its tick."""

import dataclasses
import importlib
import math
import time

import numpy as np

from rtcontrol.analysis.motion import Motion
from rtcontrol.control.controller import Controller
from rtcontrol.control.core import SECTIONS
from rtcontrol.control.lookahead import predict_state
from rtcontrol.control.orbit_feedback import OrbitFeedback
from rtcontrol.control.pumping import compile_pumping
from rtcontrol.control.recognition import Recogniser
from rtcontrol.control.rehearsal import LOOK_AHEADS
from rtcontrol.control.requests import Engage, Goal, PredictedState, Signal
from rtcontrol.control.rows import INDEX, MEASURED, Sample
from rtcontrol.control.setup import NEVER, Features, Timing
from rtcontrol.control.strategies.custom import Custom
from rtcontrol.control.strategies.reference import Aim
from rtcontrol.fitting import comparison
from rtcontrol.fitting.adaptation import adapt
from rtcontrol.fitting.wells import shift_to_its_well
from rtcontrol.link import messages, spec
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.orbits.shooting import nearby_orbit
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.health import Health


def warm_up(spare: Controller, holds: bool, follows: bool) -> None:
    """Call all the compiled code once, so that none is compiled or loaded while a rig is armed."""
    for name in ("interpolate", "ndimage", "optimize"):  # a simulation that does not need these starts sooner
        importlib.import_module(f"scipy.{name}")
    measured = spare.tables[0].states[0, spare.rig.measured] if spare.tables else [0.0] * len(spare.rig.measured)
    spare.step(Sample(0, 0, 0.0, 0.0, tuple(measured)))
    spare.step_rows(spare.row[None].copy())
    Health(None).count_rows(spare.row[None].copy())
    spare.request(Engage("probe", Goal(None, None, 4), predict_state(spare.snapshot(), 2)))
    spare.request(Signal("release"))
    Motion(turns := np.arange(200) / 16, np.sin(2 * math.pi * turns), turns, turns)
    if follows:
        spare.new_strategy("reference")
        spare.new_strategy("excite")
    if spare.rig.keys.control.law == "delayed":
        spare.new_strategy("delayed")
    if spare.tables:
        _warm_up_switching(spare, holds)


def _warm_up_switching(spare: Controller, holds: bool) -> None:
    recogniser = Recogniser(spare.tables, spare.core, {"": np.zeros((1, SECTIONS, spare.core.n))})
    spare.core.disturbed = -1
    for spare.core.cycle in range(1, 4):
        recogniser.update(spare.core)
    recogniser.repeat_error(1, 1)
    table = spare.tables[0]
    augmented = augmented_table(spare.core.flow, table) if spare.features.model else table
    start = PredictedState(0, 0, 0.0, [*augmented.states[0], 0.0])
    two_phases = dataclasses.replace(table, period=2, states=table.states[: len(table.states) // 2 * 2])
    strategy = spare.new_strategy(spare.law)
    strategy.prepare(spare.snapshot(), Goal(0, 0, 4), start, table)
    if not strategy.plans_ahead:
        strategy.prepare(spare.snapshot(), Goal(0, None, 4, look_ahead=LOOK_AHEADS[0]), start, two_phases)
    if failure := strategy.failure():
        raise failure
    if strategy.plans_ahead:
        compile_pumping()
        one_period = np.zeros((math.ceil(1 / spare.core.turns), 1))
        spare.refit(spare.snapshot(), Engage(spare.law, Goal(0, 0, 0), start, 0, one_period), Goal(0, 0, 0), 1)
    rows = np.tile(spare.row, (math.ceil(6 / spare.core.turns), 1))
    rows[:, INDEX] = np.arange(len(rows))
    if spare.features.adaptive:
        adapt(spare, spare.snapshot(), rows[:64])
    rows[:, MEASURED] = np.sin(rows[:, INDEX] * spare.core.h)
    if spare.core.guard.compares:
        comparison.compare(spare.rig, spare.snapshot(), spare.omega, rows)
    if spare.features.model and spare.rig.derivative:
        shift_to_its_well(spare, spare.snapshot(), rows)
    if spare.features.model:
        nearby_orbit(spare.core.flow, np.array(start.state[:-1]), 1)
    if spare.features.model and holds:
        spare.new_strategy("hold")
        OrbitFeedback.about(spare.snapshot(), table)


def tick_time(rig: Rig) -> float:
    """Seconds for each sample, at the controller's busiest: steering by feedback, with a long horizon."""
    table = Table("unreachable", 1, np.ones((64, len(rig.model.states))), rig.keys.model, rig.parameters)
    timing = Timing(rig.link.lead_samples, max(spec.horizon(rig), messages.MAX_HORIZON[1]))
    controller = Controller(rig, [table] * rig.model.known, timing, Features(model=rig.model.known))
    controller.core.checks.max_misfit = controller.core.checks.travel = controller.core.guard.travel = math.inf
    law, times = Custom.name if controller.custom_law else "paper", []
    start, aim = PredictedState(0, 0, 0.0, []), Aim(np.zeros(2), 0, 0.1j, math.inf)
    following = Engage("reference", Goal(None, None, NEVER), start, plan=aim.plan(2 * math.pi * rig.step / rig.period))
    steering = Engage(law, Goal(0, 0, NEVER, look_ahead=_longest_look_ahead(rig)), start)
    controller.request(steering if rig.model.known else following)
    for index in range(200):
        turns = index * rig.step / rig.period
        measured = (0.5 * math.cos(2 * math.pi * turns),) * len(rig.measured)
        began = time.perf_counter()
        controller.step(Sample(index, int(turns), turns % 1, 0.0, measured))
        times.append(time.perf_counter() - began)
    return float(np.median(times)) / rig.link.block_samples


def _longest_look_ahead(rig: Rig) -> float:
    """The paper's law takes longer for each sample the further it looks."""
    if rig.keys.control.law != "paper":
        return 0.0
    return max(LOOK_AHEADS) if rig.keys.paper.look_ahead is None else rig.keys.paper.look_ahead
