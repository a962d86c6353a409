"""One tick, compiled: estimate, check, guard, supervise, strategy, limit, and the last three again down the horizon."""

import math

from rtcontrol.control.checks import check_sample
from rtcontrol.control.core import MEMORY, Core, acting_input, input_at, predict_sample, tau_at
from rtcontrol.control.estimator import estimate
from rtcontrol.control.limits import limit
from rtcontrol.control.rows import ACTED, CYCLE, DISTANCE, INDEX, LEVEL, MEASURED, PHASE, STATE, U_SAMPLED, U
from rtcontrol.control.sections import cross_sections
from rtcontrol.control.supervisor import (
    LOST,
    NOTHING,
    STEERING,
    STOP,
    STOPPED,
    STRAY,
    WAITING,
    Task,
    notice,
    transition,
)
from rtcontrol.models.angles import apart, wrapped
from rtcontrol.models.flow import clock, copy
from rtcontrol.models.jit import Array, Record, call, floats_at, inner, tick_kernel
from rtcontrol.orbits.table import look_up


@inner
def _look_up_target(core: Core, target: Array, cycle: int, phase: float, out: Array) -> None:
    if len(target):
        look_up(target, core.period, core.angles, cycle + core.offset, phase, out)
    else:
        for i in range(core.n):
            out[i] = math.nan


@inner
def decide(core: Core, task: Task, state: int, target: Array, index: int, cycle: int, phase: float) -> float:
    """The input for sample `index`, after `core.now.u` and at `core.now.z`. `state` is the strategy's, by address."""
    now = core.now
    now.index = index
    now.elapsed = index - task.start
    now.cycle = cycle
    now.phase = phase
    _look_up_target(core, target, cycle, phase, now.desired)
    now.distance = apart(now.z, now.desired, core.n, core.angles)
    if core.look_ahead:
        later_cycle, later_phase = clock(cycle, phase, 1, core.look_ahead)
        _look_up_target(core, target, later_cycle, later_phase, now.desired_ahead)

    if task.state == WAITING:  # a start and an arrival can fall on one sample
        task.state = transition(WAITING, notice(task, core.rules, index, now.distance, now.u, NOTHING))
    verdict = NOTHING
    if task.state == STEERING:
        verdict = STRAY if core.guard.holds_back else int(call(core.strategy.verdict, (state, core)))
    task.state = transition(task.state, notice(task, core.rules, index, now.distance, now.u, verdict))
    wanted = call(core.strategy.step, (state, core)) if task.state == STEERING else 0.0
    now.u = limit(now.u, wanted, core.max_input, core.max_change, core.resolution)
    return now.u


@inner
def _command(core: Core, target: Array) -> None:
    """Run the closed loop on predicted states, from the first sample that a command can still reach.

    The samples up to the next command are decided for good, and those beyond on copies of the states.
    """
    now, hooks, start, command = core.now, core.strategy, core.index + core.lead, core.command
    ahead = core.lead + core.input_delay  # a strategy is asked about the sample at which its input will act
    copy(core.z, now.z, core.order + 1)
    # The prediction is of use only to a strategy that steers, and for telling when the target is first reached.
    is_needed = WAITING <= core.task.state <= (LOST if core.task.reached < 0 else STEERING)
    for index in range(core.index, core.index + ahead * is_needed):
        predict_sample(core, tau_at(core, index), now.z, acting_input(core, index))
    cycle, phase = clock(core.cycle, core.phase, ahead, core.turns)
    now.u = input_at(core, start - 1)
    command[0] = decide(core, core.task, hooks.state, target, core.index + ahead, cycle, phase)
    task, state = core.task, hooks.state
    for k in range(1, core.horizon):
        if k == core.block:
            core.imagined = core.task
            copy(floats_at(hooks.state, hooks.words), floats_at(hooks.imagined, hooks.words), hooks.words)
            task, state = core.imagined, hooks.imagined
        if task.state == STEERING or (task.state == WAITING and task.start < core.index + ahead + core.horizon):
            predict_sample(core, phase * core.forcing_period, now.z, now.u)
            cycle, phase = clock(core.cycle, core.phase, ahead + k, core.turns)
            decide(core, task, state, target, core.index + ahead + k, cycle, phase)
        elif now.u != 0:
            now.u = limit(now.u, 0.0, core.max_input, core.max_change, core.resolution)
        command[k] = now.u
    for k in range(core.horizon):
        core.inputs[(start + k) % MEMORY] = command[k]
    core.inputs_end = start + core.horizon


@inner
def _take_sample(core: Core, row: Array) -> None:
    cycle = int(row[CYCLE])
    phase = row[PHASE] if 0 <= row[PHASE] < 1 else 0.0
    cross_sections(core, cycle, phase)
    if core.index < 0 or row[U_SAMPLED] != 0 or row[LEVEL] < core.full_level:
        core.disturbed = cycle
    core.index = int(row[INDEX])
    core.cycle = cycle
    core.phase = phase
    if core.forcing >= 0:
        core.flow.p[core.forcing] = core.amplitude * row[LEVEL]
    # Without lead the command replaces the sampled input at once, so that was the last sample's input.
    applied = core.index if core.lead else core.index - 1
    core.inputs_end = max(core.inputs_end, applied - MEMORY)
    input_at(core, applied)
    core.inputs[applied % MEMORY] = row[U_SAMPLED]


@inner
def _check(core: Core, row: Array) -> float:
    """Returns the position, by the sensor alone if that can give it."""
    position = furthest = row[MEASURED + core.position_sensor] if core.position_sensor >= 0 else core.z[0]
    if core.rate_sensor.derivative:
        omega = 2 * math.pi * core.turns / core.h
        sensed = core.rate_sensor, int(row[INDEX]), row[MEASURED], core.h, omega, core.longest_gap
        position = call(core.rate_sensor.integrate, sensed)
        furthest = max(abs(position), abs(furthest))  # only a model's estimate has the mean
        if row[LEVEL] == 0:
            core.misfit.means[0] = 0.0  # on a rig that is still ringing, the estimate starts far off
    if core.task.state != STOPPED:
        core.fault = check_sample(core.checks, row, furthest, core.misfit.means, core.turns)
        if core.fault:
            core.task.state = transition(core.task.state, STOP)
    return float(position)


@inner
def _keep_score(core: Core, u: float, samples: int) -> None:
    tally = core.tally
    if core.index >= tally.since and math.isfinite(u):
        tally.max_u = max(tally.max_u, abs(u))
        tally.max_rate = max(tally.max_rate, abs(u - core.u) / (samples * core.h))
        tally.effort += u * u * samples * core.h
        if u != 0:
            tally.last_active = core.index
    core.u = u


@inner
def _tick(core: Core, target: Array, row: Array) -> int:
    """Read the sample in `row`, fill in the rest of it, and return the supervisor's state."""
    n, previous = core.n, core.index
    estimated = row[MEASURED + core.checks.sensors :]
    desired, command = estimated[n:], estimated[2 * n :]
    position = _check(core, row)
    _take_sample(core, row)
    estimate(core, row[MEASURED:], previous)
    if core.guard.watch and math.isfinite(position):
        call(core.guard.watch, (core, row, position, core.index - previous if previous >= 0 else 0))
    if core.strategy.observe:
        call(core.strategy.observe, (core.strategy.state, core))
    if row[ACTED]:
        _command(core, target)
    for k in range(core.logged):
        command[k] = core.command[k] if row[ACTED] else 0.0
    if row[ACTED] and core.logged < core.horizon:
        for k in range(core.horizon):
            command[1] += core.command[k] * (k != 1)

    for i in range(n):
        estimated[i] = wrapped(core.z[i], core.angles, i)
    _look_up_target(core, target, core.cycle, core.phase, desired)
    row[DISTANCE] = apart(core.z, desired, n, core.angles)
    row[STATE] = core.task.state
    row[U] = command[0] if row[ACTED] and not core.lead else row[U_SAMPLED]
    _keep_score(core, row[U], max(core.index - previous, 1))
    return core.task.state


@tick_kernel
def run_ticks(held: Record, target: Array, rows: Array, simulate: int, plant: int) -> int:
    """Returns the supervisor's state.

    `simulate` is 0, or else the address of a function that drives and measures the `plant`. The rows are then its to
    fill, until the state or the forcing cycle changes, or the guard has a verdict.
    """
    core = held[0]
    before, cycle = core.task.state, core.cycle
    for k in range(len(rows)):
        if simulate:
            call(simulate, (plant, rows[k], 0))
        state = _tick(core, target, rows[k])
        if simulate:
            call(simulate, (plant, rows[k], 1))
            if state != before or core.cycle != cycle or core.guard.verdict:
                break
    return int(core.task.state)


@tick_kernel
def signal(core: Core, event: int) -> int:
    core.task.state = transition(core.task.state, event)
    return core.task.state
