"""The guard's verdict, from the furthest motion that it foresees if things go on until its next look.

Up to LIMIT, they go on. Beyond it the gentlest remedy applies: a strategy lets go, or else the forcing is taken back.
If the motion would pass the travel itself even so, the rig is ramped down.
"""

import math

from rtcontrol.control.core import FILTERED, MEMORY, MODEL_FREE, Core, acting_input, tau_at
from rtcontrol.control.guard import clipping, envelope, witness
from rtcontrol.control.guard.state import (
    CLIPPED,
    DOUBT,
    LET_GO,
    LIMIT,
    QUIET,
    RAMP_DOWN,
    RESERVE,
    TAKE_BACK,
    TRAVEL,
    Guard,
)
from rtcontrol.control.limits import limit
from rtcontrol.control.notch import notched
from rtcontrol.control.rate_sensor import INPUT, advance_filter
from rtcontrol.control.rows import LEVEL, MEASURED, U_SAMPLED
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.control.spikes import mended, without_jumps
from rtcontrol.control.supervisor import STEERING
from rtcontrol.models.flow import copy, evaluate
from rtcontrol.models.jit import Array, inner, scratch

LOOKS = 6  # in each forcing period, at which a model is run ahead
STEPS = 24  # of that, in each period. A sine's peak is then missed by under 1%.
LONGEST_COAST = 4.0  # periods
SHAKER_LAG = 0.5  # periods for which a shaker may go on pushing once its signal has ended
STALE = 0.5  # and by which the latest peak may be old
SETTLED = 4  # windows of the misfit after which an estimate has forgotten how it started
MATTERS = 0.4  # of the travel. Under this, a gain that seems to have fallen is only watched.
LEAST_JUMP = 0.01  # of the travel: far above a sensor's noise, and too small to pass for much of a speed
LEAST_GAIN, MOST_GAIN = 0.05, 2.0


def watch(core: Core, row: Array, position: float, samples: int) -> float:
    """Take in the newest sample, which has come so many after the last. `position` is the sensor's own."""
    guard = core.guard
    if not 0 < samples <= guard.stride:
        guard.witness.swings = 0
    if not 0 < samples < core.longest_gap:
        guard.mender.last = guard.mender.mended = guard.mender.second_mended = position
        guard.jumps.last, guard.jumps.total = position, 0.0
        guard.smooth.last = guard.smooth.mended = guard.smooth.second_mended = position
        guard.envelope.last = guard.envelope.second_last = position
        samples = 1
    if guard.clipping.stride:
        clipping.add_reading(guard.clipping, core.index, row[MEASURED], core.checks.open_loop.floor)
    if row[U_SAMPLED] != 0:
        guard.witness.unsteered = 0
    drive, has_cell = _drive(core, row), False
    for left in range(samples, 0, -1):  # lost samples lie on a straight line
        filled_in = guard.mender.last + (position - guard.mender.last) / left
        has_cell |= _add_sample(core, filled_in, guard.last_input + (drive - guard.last_input) / left)

    is_armed = row[LEVEL] > 0 or row[U_SAMPLED] != 0
    if not is_armed:
        guard.holds_back = guard.witness.doubting = False
    elif not _trusts_model(core):
        if has_cell:
            _judge_by_envelope(core, row[LEVEL])
    elif core.index >= guard.next_look:
        _judge_by_model(core)
    return 0.0


@inner
def _trusts_model(core: Core) -> bool:
    has_settled = core.checks.max_misfit == math.inf or core.misfit.windows >= SETTLED
    return core.estimation != MODEL_FREE and core.guard.believes_model and has_settled


@inner
def _has_witness(core: Core) -> bool:
    """It needs a probe or a model, both to know the push and to settle a doubt."""
    if core.estimation == MODEL_FREE:
        return bool(core.guard.witness.has_taps)
    return bool(core.guard.compares and core.checks.max_misfit < math.inf)


@inner
def _drive(core: Core, row: Array) -> float:
    """The acceleration that a model gives the input, or else the shaker's whole signal in the units of u."""
    guard = core.guard
    if core.estimation == MODEL_FREE:
        sine = math.sin(2 * math.pi * (core.phase + guard.forcing_lead + core.turns / 2))
        return float(guard.forcing_as_input * row[LEVEL] * sine + row[U_SAMPLED] * (sine if guard.modulated else 1.0))
    if core.forcing < 0 or core.n < 2:
        return 0.0
    then, flow = core.index - core.delay, core.flow
    z, driven, free = scratch(WIDTH), scratch(WIDTH), scratch(WIDTH)
    copy(core.filter.z if core.estimation == FILTERED else core.z, z, core.order + 1)
    evaluate(flow, tau_at(core, then), z, z[core.order] if core.lag > 0 else acting_input(core, then - 1), -1, driven)
    forcing, flow.p[core.forcing] = flow.p[core.forcing], 0.0
    for state in range(core.n, core.order):  # the exciter's
        z[state] = 0.0
    evaluate(flow, 0.0, z, 0.0, -1, free)
    flow.p[core.forcing] = forcing
    push = float(driven[1] - free[1])
    if not math.isfinite(push):
        return 0.0
    if core.rate_sensor.derivative:
        advance_filter(guard.high_pass, core.rate_sensor.corner, core.h, push)
        return float(guard.high_pass[INPUT])
    return push


@inner
def _add_sample(core: Core, position: float, drive: float) -> bool:
    """Returns whether it ends a cell. The smooth position is two samples late, so the input is held back as long."""
    guard = core.guard
    reaches, distance = guard.envelope.reaches, _from_zero(core, mended(guard.mender, position) - core.bias)
    reaches[guard.envelope.newest] = max(reaches[guard.envelope.newest], distance)
    guard.positions += mended(guard.smooth, without_jumps(guard.jumps, position, LEAST_JUMP * guard.travel))
    guard.inputs += guard.second_last_input
    guard.second_last_input, guard.last_input = guard.last_input, drive
    guard.filled += 1
    if guard.filled < guard.stride:
        return False

    step = guard.stride * core.h
    envelope.add_cell(guard.envelope, guard.positions / guard.stride, step)
    period = envelope.period(guard.envelope) * guard.stride  # in samples
    guard.delay = core.lead + core.block + guard.hidden_delay + (SHAKER_LAG + STALE) * period
    guard.reach = envelope.reach(guard.envelope) * math.hypot(1, guard.coupling * period * core.h / (2 * math.pi))
    guard.growth = envelope.growth(guard.envelope) / guard.stride
    by_taps, natural = core.estimation == MODEL_FREE, guard.witness.natural
    push = witness.push_of(guard.witness, guard.inputs / guard.stride, not by_taps)
    if _has_witness(core):
        speed_unit = guard.travel * natural
        speed = notched(guard.notch, guard.envelope.speed) if by_taps else guard.envelope.speed
        witness.add_motion(guard.witness, speed / speed_unit, push / (speed_unit * natural), step * natural, by_taps)
    guard.positions, guard.inputs, guard.filled = 0.0, 0.0, 0
    return True


@inner
def _from_zero(core: Core, x: float) -> float:
    """If the sensor's zero has moved, the rig's room counts from the old one and the device's limit from the new."""
    return max(abs(x + core.checks.offset), abs(x + core.checks.offset + core.bias))


@inner
def _judge_by_envelope(core: Core, level: float) -> None:
    """The motion goes on growing until the remedy has reached the rig."""
    guard, is_forced, reserve = core.guard, level > 2 * QUIET, RESERVE
    if core.task.state == STEERING:
        guard.held_level, guard.held_turns = level, core.turns
        foreseen = guard.reach + guard.growth * guard.delay
        # With no forcing, a ramp-down would do no more than letting go.
        at_best = foreseen if is_forced else guard.reach
    elif is_forced:
        foreseen = guard.reach + guard.growth * (guard.delay + guard.cutting)
        at_best = foreseen / LIMIT  # taking the forcing back does not stop a jump that has begun
        is_untried = level > guard.held_level or core.turns != guard.held_turns
        if is_untried and not guard.stays_stiff:
            # Far from resonance a strong forcing does little work. A spring that gives way brings it into step at once.
            reserve = max(reserve, witness.possible_growth(guard.witness, guard.reach / guard.travel))
    else:
        foreseen = at_best = guard.reach
    _decide(core, max(foreseen, guard.reach + reserve * guard.travel), foreseen, at_best, is_forced)


@inner
def _judge_by_model(core: Core) -> None:
    """The model is run ahead, and its recent errors are added."""
    guard, errors = core.guard, core.misfit.errors
    look = max(round(1 / (LOOKS * core.turns)), 1)
    guard.next_look = core.index + look
    committed = core.lead + core.block - 1 + core.input_delay
    # A window of the misfit is half a period, so its error counts twice over the period that is foreseen. An estimate
    # leans on the model and may show only half of an error, so for letting go that counts double again.
    latest = 4 * max(errors[0], errors[1])
    # An error may be a knock. Against the forcing it counts only if it is in two windows running, and double only if
    # the swings grow that fast.
    repeated = 2 * min(errors[1], max(errors[0], errors[2]))
    growth = guard.growth * (guard.delay + guard.cutting)
    lasting = min(max(growth, repeated), 2 * repeated)
    if core.task.state != STEERING:
        foreseen = at_best = _run_ahead(core, committed) + lasting
    else:
        foreseen = at_best = _run_ahead(core, committed + look) + latest
        if foreseen > LIMIT * guard.travel:
            at_best = _run_ahead(core, committed) + lasting
    _decide(core, foreseen, foreseen, at_best, True)


@inner
def _run_ahead(core: Core, committed: int) -> float:
    """The model's furthest, if the input goes on as commanded for so many samples and then lets go."""
    stride = max(round(1 / (STEPS * core.turns)), 1)
    coast = min(max(1 / core.turns, core.guard.cutting), LONGEST_COAST / core.turns)
    z, u, furthest = scratch(WIDTH), 0.0, _from_zero(core, core.z[0])
    copy(core.z, z, core.order + 1)
    for ahead in range(0, committed + round(coast), stride):
        if ahead <= committed:
            u = core.inputs[min(core.index + ahead + stride // 2 - core.input_delay, core.inputs_end - 1) % MEMORY]
        else:
            u = limit(u, 0.0, core.max_input, stride * core.max_change, 0.0)
        move(core.flow, core.lag, tau_at(core, core.index + ahead), stride * core.h, z, u)
        furthest = max(furthest, _from_zero(core, z[0]))
    return furthest


@inner
def _decide(core: Core, with_reserve: float, foreseen: float, at_best: float, is_forced: bool) -> None:
    """`at_best` is the furthest motion if the remedy begins now."""
    guard, is_steering = core.guard, core.task.state == STEERING
    most, gain = LIMIT * guard.travel, min(guard.witness.measured_gain, 1.0)
    understated = (1 + guard.clipping.understated) / gain
    cause = CLIPPED if with_reserve / gain <= most < with_reserve * understated else TRAVEL
    guard.foreseen = with_reserve * understated
    # Feedback would take a flat top for a motion that is too small.
    if is_steering and clipping.is_sure(guard.clipping):
        _answer(guard, RAMP_DOWN, CLIPPED)
    elif at_best * understated > guard.travel:
        _answer(guard, RAMP_DOWN, cause)
    elif guard.witness.doubting or _is_in_doubt(core, foreseen if is_steering else with_reserve, is_forced):
        guard.witness.doubting = True
        _answer(guard, LET_GO, DOUBT)
    elif guard.foreseen > most or (is_steering and foreseen / _seeming_gain(core) > most):
        if is_steering or not guard.holds_back:
            _answer(guard, LET_GO if is_steering else TAKE_BACK, cause)
        guard.holds_back = True
    else:
        guard.holds_back = False


@inner
def _is_in_doubt(core: Core, foreseen: float, is_forced: bool) -> bool:
    """Whether the input says that the reading understates a motion that matters, or that it answers far too much.

    A model's forcing is known to be safe, so with one only steering can do harm. A plain sine tells the gain less
    well than feedback does, so under it `foreseen` includes the reserve, and any fall counts. Feedback can simply let
    go for a while, until a fall is beyond chance.
    """
    guard, gain, is_steering = core.guard, _seeming_gain(core), core.task.state == STEERING
    if not _has_witness(core) or (core.estimation != MODEL_FREE and not is_steering):
        return False
    if guard.witness.state[witness.GAIN] > MOST_GAIN:
        return True
    if guard.foreseen > LIMIT * guard.travel:  # the reading itself calls for a remedy
        return False
    if witness.has_fallen(guard.witness):
        return bool(foreseen / gain > MATTERS * guard.travel)
    return bool(is_forced and not is_steering and foreseen / gain > LIMIT * guard.travel)


@inner
def _seeming_gain(core: Core) -> float:
    return max(witness.gain_of(core.guard.witness), LEAST_GAIN) if _has_witness(core) else 1.0


@inner
def _answer(guard: Guard, verdict: int, cause: int) -> None:
    guard.holds_back, guard.held_level = True, 0.0  # feedback that had to let go has not held the rig
    if verdict >= guard.verdict:
        guard.verdict, guard.cause = verdict, cause
