"""One tick, compiled: estimate, look up, supervise, law, guard, and the same again down the horizon."""

import math

import numpy as np

from rtcontrol.control.estimator import FILTER, correct, predict, restart
from rtcontrol.control.limits import limit
from rtcontrol.control.paper import OPTIONS, paper_rate
from rtcontrol.control.rows import ACTED, CYCLE, DISTANCE, INDEX, LEVEL, MEASURED, PHASE, STATE, U_SAMPLED, U
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.control.supervisor import (
    ARRIVE,
    NOTHING,
    RULES,
    STEERING,
    STOP,
    STOPPED,
    STRAY,
    TASK,
    WAITING,
    notice,
    transition,
)
from rtcontrol.control.tracking import follow, off_plan
from rtcontrol.models.flow import FLOW, clock, copy, distance
from rtcontrol.models.jit import Array, Record, call, inner, scratch, tick_kernel
from rtcontrol.orbits.table import look_up

MEMORY = 1024  # samples of input that are remembered: more than any delay, lead and horizon together
NO_FAULT, NON_FINITE, STUCK, MISMATCH = range(4)
FEEDBACK_TRAVEL = 0.8  # a greedy law can pump the motion up, so it lets go beyond this share of the travel
STRAY_RADII = 3.0  # a plan is given up this many hold radii away from it

SCORE = np.dtype([("since", "i8"), ("last_active", "i8"), ("max_u", "f8"), ("max_rate", "f8"), ("effort", "f8")])
CORE = np.dtype(
    [
        ("flow", FLOW),
        ("h", "f8"),
        ("turns", "f8"),  # of the forcing, per sample
        ("lag", "f8"),
        ("forcing", "i8"),  # which parameter the level scales, or -1
        ("amplitude", "f8"),  # its value at level 1
        ("delay", "i8"),  # samples by which a measurement is old
        ("lead", "i8"),  # samples from a measurement to the first input that can answer it
        ("horizon", "i8"),
        ("max_input", "f8"),
        ("max_change", "f8"),
        ("resolution", "f8"),
        ("travel", "f8"),  # the |x| at which the device trips, or infinity
        ("law", "i8"),  # the address of a user's law, or 0
        ("rules", RULES),
        ("period", "i8"),  # of the target
        ("offset", "i8"),  # added to the forcing cycle to give the target's
        ("task", TASK),
        ("imagined", TASK),  # the supervisor's copy for the horizon
        ("score", SCORE),
        ("filter", FILTER),
        ("exact", "i8"),  # the sensors give the whole state, at once and without noise
        ("stuck_after", "i8"),
        ("max_misfit", "f8"),
        ("repeats", "i8"),
        ("last_reading", "f8"),
        ("fault", "i8"),
        ("index", "i8"),  # the newest sample, or -1, and the state at that time
        ("cycle", "i8"),
        ("phase", "f8"),
        ("z", "f8", (WIDTH,)),
        ("u", "f8"),
        ("inputs", "f8", (MEMORY,)),  # by sample index: as applied, or else as last commanded
        ("inputs_end", "i8"),
        ("options", OPTIONS),
    ],
    align=True,
)


@inner
def decide(
    core: Record, task: Record, target: Array, plan: Array, index: int, cycle: int, phase: float, z: Array, u: float
) -> float:
    """The input for sample `index`, at which the state is `z` and the input so far `u`."""
    n, desired = core.flow.n, scratch(WIDTH)
    look_up(target, core.period, cycle + core.offset, phase, desired)
    away, step = distance(z, desired, n), index - task.start
    law_event = NOTHING
    if len(plan) == 0:
        if away <= core.rules.tolerance:
            law_event = ARRIVE
        elif abs(z[0]) > FEEDBACK_TRAVEL * core.travel:
            law_event = STRAY
    elif step >= len(plan):
        law_event = ARRIVE if away <= STRAY_RADII * core.rules.radius else STRAY
    elif step >= 0 and off_plan(plan[step], z, n) > STRAY_RADII * core.rules.radius:
        law_event = STRAY
    for _ in range(2):  # a start and an arrival can fall on one sample
        before = task.state
        task.state = transition(before, notice(task, core.rules, index, away, u, law_event))
        if before != WAITING:
            break

    wanted = 0.0
    if task.state == STEERING:
        tau = phase * core.flow.period
        if len(plan):
            wanted = follow(plan[step], z, u, n)
        elif core.law:
            wanted = u + core.h * call(core.law, (tau, z, desired, u))
        else:
            wanted = u + core.h * paper_rate(core.flow, core.options, core.h, tau, z, desired, u)
    return limit(u, wanted, core.max_input, core.max_change, core.resolution)


@inner
def input_at(core: Record, index: int) -> float:
    """Past the last command, a plant ramps its input down."""
    while core.inputs_end <= index:
        last = core.inputs[(core.inputs_end - 1) % MEMORY]
        core.inputs[core.inputs_end % MEMORY] = limit(last, 0.0, core.max_input, core.max_change, 0.0)
        core.inputs_end += 1
    return float(core.inputs[index % MEMORY])


@inner
def tau_at(core: Record, index: int) -> float:
    """The model's time within its forcing period."""
    return float(clock(0, core.phase, index - core.index, core.turns)[1] * core.flow.period)


@inner
def _check_sensors(core: Record, row: Array) -> int:
    for column in range(INDEX, MEASURED + core.filter.sensors):
        if not math.isfinite(row[column]):
            return NON_FINITE
    driven = row[LEVEL] > 0.25
    core.repeats = core.repeats + 1 if driven and row[MEASURED] == core.last_reading else 0
    core.last_reading = row[MEASURED]
    if core.repeats >= core.stuck_after:
        return STUCK
    return MISMATCH if driven and core.filter.misfit > core.max_misfit else NO_FAULT


@inner
def _estimate(core: Record, row: Array, previous: int) -> None:
    """Bring `core.z` to the newest sample, across lost samples and the sensor's delay."""
    n, filter = core.flow.n, core.filter
    if core.exact:
        for sensor in range(n):
            core.z[filter.measured[sensor]] = row[MEASURED + sensor]
        return
    if previous < 0 or not 0 < core.index - previous < MEMORY // 2 or not math.isfinite(filter.z[0]):
        restart(filter, n)
    else:
        for index in range(previous - core.delay, core.index - core.delay):
            predict(filter, core.flow, core.lag, tau_at(core, index), core.h, input_at(core, index))
    correct(filter, n, core.h, row[MEASURED:])
    copy(filter.z, core.z, n + 1)
    for index in range(core.index - core.delay, core.index):
        move(core.flow, core.lag, tau_at(core, index), core.h, core.z, input_at(core, index))


@inner
def _command(core: Record, target: Array, plan: Array, command: Array) -> None:
    """Run the closed loop on the model from the first sample that a command can still reach."""
    z, start = scratch(WIDTH), core.index + core.lead
    copy(core.z, z, core.flow.n + 1)
    for index in range(core.index, start):
        move(core.flow, core.lag, tau_at(core, index), core.h, z, input_at(core, index))
    cycle, phase = clock(core.cycle, core.phase, core.lead, core.turns)
    u = command[0] = decide(core, core.task, target, plan, start, cycle, phase, z, input_at(core, start - 1))
    core.imagined = core.task
    task = core.imagined
    for k in range(1, core.horizon):
        if task.state == STEERING or (task.state == WAITING and task.start < start + core.horizon):
            move(core.flow, core.lag, phase * core.flow.period, core.h, z, u)
            cycle, phase = clock(core.cycle, core.phase, core.lead + k, core.turns)
            u = decide(core, task, target, plan, start + k, cycle, phase, z, u)
        elif u != 0:
            u = limit(u, 0.0, core.max_input, core.max_change, core.resolution)
        command[k] = u
    for k in range(core.horizon):
        core.inputs[(start + k) % MEMORY] = command[k]
    core.inputs_end = start + core.horizon


@inner
def _keep_score(core: Record, u: float, samples: int) -> None:
    score = core.score
    if core.index >= score.since and math.isfinite(u):
        score.max_u = max(score.max_u, abs(u))
        score.max_rate = max(score.max_rate, abs(u - core.u) / (samples * core.h))
        score.effort += u * u * samples * core.h
        if u != 0:
            score.last_active = core.index
    core.u = u


@inner
def tick(core: Record, target: Array, plan: Array, row: Array) -> int:
    """Read the sample in `row`, fill in the rest of it, and return the supervisor's state."""
    n, previous = core.flow.n, core.index
    estimate = MEASURED + core.filter.sensors
    fault = _check_sensors(core, row)
    if fault and core.task.state != STOPPED:
        core.fault, core.task.state = fault, transition(core.task.state, STOP)
    core.index, core.cycle = int(row[INDEX]), int(row[CYCLE])
    core.phase = row[PHASE] if 0 <= row[PHASE] < 1 else 0.0
    if core.forcing >= 0:
        core.flow.p[core.forcing] = core.amplitude * row[LEVEL]
    # Without lead the command replaces the sampled input at once, so that was the last sample's input.
    applied = core.index if core.lead else core.index - 1
    core.inputs_end = max(core.inputs_end, applied - MEMORY)
    input_at(core, applied)
    core.inputs[applied % MEMORY] = row[U_SAMPLED]
    _estimate(core, row, previous)

    command = row[estimate + 2 * n :]
    if row[ACTED]:
        _command(core, target, plan, command)
    else:
        for k in range(core.horizon):
            command[k] = 0.0
    desired = row[estimate + n :]
    look_up(target, core.period, core.cycle + core.offset, core.phase, desired)
    copy(core.z, row[estimate:], n)
    row[DISTANCE], row[STATE] = distance(core.z, desired, n), core.task.state
    row[U] = command[0] if row[ACTED] and not core.lead else row[U_SAMPLED]
    _keep_score(core, row[U], max(core.index - previous, 1))
    return int(core.task.state)


@tick_kernel
def run_tick(held: Record, target: Array, plan: Array, row: Array) -> int:
    return tick(held[0], target, plan, row)


@tick_kernel
def signal(core: Record, event: int) -> int:
    core.task.state = transition(core.task.state, event)
    return int(core.task.state)
