"""Turning a goal into an order. This is slow work, done on a snapshot and outside the tick."""

import math

import numpy as np

from rtcontrol.control.limits import limit
from rtcontrol.control.planner import make_plan
from rtcontrol.control.requests import Goal, Order, Outlook
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.control.supervisor import STEERING, WAITING
from rtcontrol.control.tick import decide, input_at, tau_at
from rtcontrol.control.tracking import open_loop, plan_width
from rtcontrol.models.flow import clock
from rtcontrol.models.jit import Array, Record, kernel
from rtcontrol.orbits.table import Table


@kernel
def _coast(core: Record, start: int) -> tuple[int, float]:
    u = input_at(core, core.index - 1)
    for index in range(core.index, start):
        committed = index <= core.index + max(core.lead - 1, 0)
        u = input_at(core, index) if committed else limit(u, 0.0, core.max_input, core.max_change, core.resolution)
        move(core.flow, core.lag, tau_at(core, index), core.h, core.z, u)
    return clock(core.cycle, core.phase, start - core.index, core.turns)


def look_ahead(snapshot: Record, start: int) -> Outlook:
    """Where the plant will be at sample `start` if it is let go now."""
    cycle, phase = _coast(snapshot, start)
    return Outlook(start, cycle, phase, snapshot.z[: snapshot.flow.n + 1].tolist())


def samples_to_let_go(core: Record) -> int:
    """After this many samples the input is surely 0."""
    return int(2 * core.lead + 2 + math.ceil(abs(core.u) / core.max_change))


@kernel
def _rehearse(core: Record, target: Array, no_plan: Array, cycle: int, phase: float, z: Array) -> int:
    """Run the feedback law on the model. Returns the sample at which it arrives, or else -1."""
    task, u = core.task, 0.0
    task.state, task.reached = WAITING, -1
    for index in range(task.start, task.deadline):
        then, fraction = clock(cycle, phase, index - task.start, core.turns)
        u = decide(core, task, target, no_plan, index, then, fraction, z, u)
        if task.state != STEERING or not math.isfinite(z[0]):
            break
        move(core.flow, core.lag, fraction * core.flow.period, core.h, z, u)
    return int(task.reached)


def only_watch(snapshot: Record, goal: Goal, start: int, offset: int) -> Order:
    """For a plant that is on the target already: a plan of one sample, with no input."""
    outlook, plan = look_ahead(snapshot, start), open_loop(np.zeros(1), snapshot.flow.n)
    plan[0, 1 : 1 + len(outlook.state)] = outlook.state
    return Order(goal, outlook, offset, plan)


def make_order(snapshot: Record, goal: Goal, outlook: Outlook | int, target: Table, authority: float | None) -> Order:
    """With an `authority`, plan the switch. Otherwise, or if no plan is found, use the feedback law.

    `outlook` is where the switch starts, or just the sample at which it does.
    """
    if isinstance(outlook, int):
        outlook = look_ahead(snapshot, outlook)
    phases = range(target.period) if goal.to_phase is None else [goal.to_phase]
    offsets = [(phase - outlook.cycle) % target.period for phase in phases]
    start = np.zeros(WIDTH)
    start[: len(outlook.state)] = outlook.state
    if authority and (found := make_plan(snapshot, authority, outlook.cycle, outlook.phase, start, target, offsets)):
        return Order(goal, outlook, *found)

    offsets.sort(key=lambda offset: math.dist(target.at(outlook.cycle + offset, outlook.phase), outlook.state[:-1]))
    best, no_plan = offsets[0], np.zeros((0, plan_width(snapshot.flow.n)))
    snapshot.period, snapshot.task.start, snapshot.task.deadline = target.period, outlook.index, goal.deadline
    for offset in offsets if len(offsets) > 1 else []:
        snapshot.offset = offset
        arrival = _rehearse(snapshot, target.states, no_plan, outlook.cycle, outlook.phase, start.copy())
        if arrival >= 0:
            best, snapshot.task.deadline = offset, arrival  # later rehearsals need only beat this one
    return Order(goal, outlook, best)
