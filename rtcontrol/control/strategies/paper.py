"""Algorithms 1 and 2 of Zhang et al.: at each sample, the least change of u that brings the motion nearer.

The two differ only in whether b = ∂F/∂u is constant. As printed, they look one sample ahead, where a shaker's lag has
not let u act yet. With `core.look_ahead`, the same rule is applied to the distance that much later.
"""

import dataclasses
import math

from rtcontrol.control.core import Core
from rtcontrol.control.rehearsal import PATIENCE, coarse_stride, look_aheads_for
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.control.strategies.base import Strategy, target_offsets
from rtcontrol.control.supervisor import ARRIVE, NOTHING, STRAY
from rtcontrol.models.angles import wrapped
from rtcontrol.models.flow import copy, evaluate
from rtcontrol.models.jit import Array, Record, Struct, inner, scratch
from rtcontrol.models.model import MAX_STATES
from rtcontrol.orbits.table import Table

_NUDGE = 2.0**-20
DECAY = 2.2  # of the squared distance's logarithm in a forcing period, that is asked for. It halves in a third of one.
PIECES = 4  # of the look-ahead, in each of which the fading input is held


class Options(Struct):
    coast_when_closing: bool
    drift_term: bool
    authority: float
    patience: float  # forcing periods
    wanted: float  # the input, when it last looked ahead
    squares: float  # of the distance, summed over this forcing period
    samples: int
    last_rms: float  # of the distance, over the period before


@inner
def _rate(flow: Record, options: Options, h: float, tau: float, y: Array, desired: Array, u: float) -> float:
    """The feasible rate of least magnitude, which the limiter then brings within the bounds.

    With d = Y_d − Y and g = F(τ, Y_d, 0) − F(τ, Y, u), a rate r is feasible when
    ⟨d, b⟩ h r ≥ 2⟨d, g⟩ + ⟨g, g⟩ h. The feasible rates form a half-line and the allowed ones an interval
    around 0, so clamping this rate gives the allowed one that is feasible, or else nearest to it.
    """
    ideal, actual, nudged = scratch(MAX_STATES), scratch(MAX_STATES), scratch(MAX_STATES)
    evaluate(flow, tau, desired, 0.0, -1, ideal)
    side = int(evaluate(flow, tau, y, u, -1, actual) > 0)
    evaluate(flow, tau, y, u + _NUDGE, side, nudged)
    d_b = d_g = g_g = 0.0
    for i in range(flow.n):
        d, g = wrapped(desired[i] - y[i], flow.angles, i), ideal[i] - actual[i]
        d_b += d * (nudged[i] - actual[i]) / _NUDGE
        d_g += d * g
        g_g += g * g
    needed = 2 * d_g + g_g * h
    if options.drift_term:
        moved = scratch(MAX_STATES)
        for i in range(flow.n):
            moved[i] = y[i] + _NUDGE * actual[i]
        evaluate(flow, tau + _NUDGE, moved, u, side, nudged)
        for i in range(flow.n):
            needed -= h * wrapped(desired[i] - y[i], flow.angles, i) * (nudged[i] - actual[i]) / _NUDGE
    if needed <= 0 or d_b == 0 or (options.coast_when_closing and d_g < 0):
        return 0.0
    return needed / (d_b * h)


@inner
def _error_ahead(core: Core, u: float, out: Array) -> None:
    """Y_d − Y at the end of the look-ahead, if the input fades from `u` to 0 on the way."""
    now, z = core.now, scratch(WIDTH)
    tau, span = now.phase * core.forcing_period, core.look_ahead * core.forcing_period / PIECES
    copy(now.z, z, core.order + 1)
    for piece in range(PIECES):
        move(core.flow, core.lag, tau + piece * span, span, z, u * (1 - (piece + 0.5) / PIECES))
    for i in range(core.n):
        out[i] = wrapped(now.desired_ahead[i] - z[i], core.angles, i)


@inner
def _change_looking_ahead(core: Core) -> float:
    """The least change c of u for which ‖d − b c‖² ≤ exp(−DECAY × look-ahead) × the squared distance now.

    d is the error at the end of the look-ahead, and b what a unit of u takes off it. If no change achieves that, this
    is the one that comes nearest. As in `_rate`, the limiter then brings it within the bounds.
    """
    now, d, nudged = core.now, scratch(MAX_STATES), scratch(MAX_STATES)
    _error_ahead(core, now.u, d)
    excess = -math.exp(-DECAY * core.look_ahead) * now.distance**2
    for i in range(core.n):
        excess += d[i] ** 2
    if excess <= 0:
        return 0.0
    nudge = -math.copysign(core.max_change / 4, now.u)  # as large as a usual change, so that it can reach a contact
    _error_ahead(core, now.u + nudge, nudged)
    d_b = b_b = 0.0
    for i in range(core.n):
        b = (d[i] - nudged[i]) / nudge
        d_b += d[i] * b
        b_b += b * b
    if d_b == 0:
        return 0.0
    root = math.sqrt(max(d_b**2 - b_b * excess, 0.0))
    return (d_b - math.copysign(root, d_b)) / b_b


@inner
def _is_spare(core: Core) -> bool:
    """Whether this is a sample of the horizon that only a late host would leave in force."""
    return bool(core.now.index >= core.index + core.lead + core.input_delay + core.block)


def _step(options: Options, core: Core) -> float:
    now, most = core.now, options.authority * core.max_input
    if core.look_ahead:
        if not _is_spare(core) or now.elapsed % coarse_stride(core) == 0:
            options.wanted = now.u + _change_looking_ahead(core)
        wanted = options.wanted
    else:
        tau = now.phase * core.forcing_period
        wanted = now.u + core.h * _rate(core.flow, options, core.h, tau, now.z, now.desired, now.u)
    return math.copysign(most, wanted) if most < abs(wanted) < math.inf else wanted


def _verdict(options: Options, core: Core) -> float:
    """A law that looks ahead goes by the rms distance over whole periods. A single sample is often near by chance.

    Noise and the model's errors may keep it outside the tolerance. So it also lets go where it is on the target and
    gets no nearer. If it takes far longer than in rehearsal, it gives way to another attempt.
    """
    if not core.look_ahead:
        return ARRIVE if core.now.distance <= core.rules.tolerance else NOTHING
    options.squares += core.now.distance**2
    options.samples += 1
    if options.samples * core.turns < 1:
        return NOTHING
    rms, last_rms = math.sqrt(options.squares / options.samples), options.last_rms
    options.squares, options.samples, options.last_rms = 0.0, 0, rms
    if rms <= core.rules.tolerance or last_rms <= rms <= core.rules.radius:
        return ARRIVE
    return STRAY if core.now.elapsed * core.turns > options.patience else NOTHING


class Paper(Strategy):
    name = "paper"
    State = Options
    step = _step
    verdict = _verdict

    def reset(self, request: Engage) -> None:
        self.state.coast_when_closing = self.rig.keys.paper.coast_when_closing
        self.state.drift_term = self.rig.keys.paper.drift_term
        self.state.authority = self.rig.keys.paper.authority
        self.state.patience = PATIENCE if request.goal.rehearsed else math.inf
        self.state.wanted = 0.0
        self.state.squares, self.state.samples, self.state.last_rms = 0.0, 0, math.inf

    def prepare(self, snapshot: Core, goal: Goal, start: PredictedState, target: Table) -> Engage | None:
        """A look-ahead that was chosen by rehearsal waits for a start from which it arrives on the model.

        After a miss, or at the last start that is offered, the other look-aheads are tried too.
        """
        if goal.rehearsed:
            others = look_aheads_for(snapshot) if goal.retry or not goal.may_wait else ()
            offsets = target_offsets(goal, start, target)
            for look_ahead in dict.fromkeys((goal.look_ahead, *others)):
                tried = dataclasses.replace(goal, look_ahead=look_ahead)
                requests = [Engage(self.name, tried, start, offset) for offset in offsets]
                if request := self.soonest(snapshot, requests, target):
                    return request
            if goal.may_wait:
                return None
        return super().prepare(snapshot, goal, start, target)
