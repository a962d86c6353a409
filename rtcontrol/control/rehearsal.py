"""Rehearsing a feedback law on the model: to choose the target's phase, and how far the paper's law looks ahead.

This is slow work, done on a snapshot of the core and outside the tick.
"""

import math
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from rtcontrol.control.core import Core, Hooks, predict_sample
from rtcontrol.control.guard.state import room
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.supervisor import RELEASING, STEERING, WAITING
from rtcontrol.control.tick import decide
from rtcontrol.models.flow import COARSE, NORMAL, clock, rescaled
from rtcontrol.models.jit import Array, copy_record, inner, kernel
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.orbits.table import Table, hold_radius
from rtcontrol.rig.rig import Rig

# Lengths are in forcing periods.
LOOK_AHEADS = (3 / 16, 1 / 2, 1 / 4, 3 / 8, 1 / 8, 5 / 8, 3 / 4, 1 / 16, 1, 5 / 4)  # the usual winners first
PATIENCE = 40  # after which a law that looks ahead is not going to arrive
WATCHED = 20  # for which the model is then left alone
SAMPLES = 128  # in each period, that are enough for such a law
# Each rehearsal joins another pair of phases, with its look-ahead off by such a share, as a model's lag may be.
TIMING_ERRORS = (0.0, 0.1, -0.1, 0.05, -0.05, 0.0)


class Law(Protocol):
    """What a rehearsal needs of a `Strategy`."""

    name: ClassVar[str]
    rig: Rig
    hooks: Hooks

    def reset(self, request: Engage) -> None: ...


class Choice(NamedTuple):
    look_ahead: float
    arrivals: int  # of the rehearsals
    periods: float  # that they took in all. One that did not arrive counts as twice PATIENCE.

    @property
    def is_sure(self) -> bool:
        return self.arrivals > len(TIMING_ERRORS) / 2


def look_aheads_for(core: Core) -> tuple[float, ...]:
    """The law as printed is among them only if there is no exciter and no lag to look past."""
    return LOOK_AHEADS if core.lag or core.order > core.n else (0.0, *LOOK_AHEADS)


@inner
def coarse_stride(core: Core) -> int:
    """A law that looks ahead does much the same if it is asked only once in so many samples."""
    return max(math.floor(1 / (SAMPLES * core.turns)), 1)


@kernel
def run_model(core: Core, target: Array, cycle: int, phase: float, samples: int, low: float, high: float) -> float:
    """Go on from `core.now` for so many samples, or until the steering ends. Returns the rms distance on the way.

    `cycle` and `phase` are those of sample 0. If x leaves the range from `low` to `high`, the distance is infinite.
    """
    task, now, squares = core.task, core.now, 0.0
    first, steers = now.index + 1, task.state <= STEERING
    for index in range(first, first + samples):
        then, fraction = clock(cycle, phase, index, core.turns)
        u = decide(core, task, core.strategy.state, target, index, then, fraction)
        if not low <= now.z[0] <= high:
            return math.inf
        squares += now.distance**2
        predict_sample(core, fraction * core.forcing_period, now.z, u)
        if steers and task.state != STEERING:
            break
    return math.sqrt(squares / max(samples, 1))


def rehearse(
    snapshot: Core, strategy: Law, request: Engage, target: Table, periods: float, strict: bool = False
) -> float:
    """The forcing periods until the strategy lets go at the target. If `strict`, that must be within the tolerance.

    They are infinite if it takes longer than `periods`, or if the motion leaves the guard's room or the range that was
    measured. A law that looks ahead lets go from further off, so then the model must also stay on the target.
    """
    core, start, rig = copy_record(snapshot), request.start, strategy.rig
    core.period, core.offset, core.look_ahead = target.period, request.offset, request.goal.look_ahead
    if core.look_ahead:
        stride = coarse_stride(core)
        core.h, core.turns, core.max_change = stride * core.h, stride * core.turns, stride * core.max_change
        core.flow, periods = rescaled(core.flow, COARSE / NORMAL), min(periods, PATIENCE)
    if strict:
        core.rules.radius = 0.0
    strategy.reset(request)
    core.strategy, core.guard.holds_back = strategy.hooks, False
    core.task.state, core.task.start, core.task.deadline = WAITING, 0, math.ceil(periods / core.turns)
    core.now.z[: len(start.state)], core.now.u, core.now.index = start.state, 0.0, -1
    most = room(rig, with_model=True)
    low, high = np.clip(rig.known_range, -most - rig.offset, most - rig.offset).tolist()

    def run_for(count: float) -> float:
        return run_model(core, target.states, start.cycle, start.phase, math.ceil(count / core.turns), low, high)

    if run_for(periods) == math.inf or core.task.state != RELEASING:
        return math.inf
    taken = float(core.now.elapsed * core.turns)
    if core.look_ahead:
        run_for(WATCHED)
        if run_for(target.period) > hold_radius(target, []):
            return math.inf
    return taken


def choose_look_ahead(snapshot: Core, strategy: Law, source: Table, target: Table, among: tuple[float, ...]) -> Choice:
    """A sound one mostly takes the model all the way into the tolerance.

    If there is none, it is enough to end on the target without getting any nearer.
    """
    sound = _surest(snapshot, strategy, source, target, among, strict=True)
    if sound.is_sure:
        return sound
    return _surest(snapshot, strategy, source, target, among, strict=False)


def _surest(
    snapshot: Core, strategy: Law, source: Table, target: Table, among: tuple[float, ...], strict: bool
) -> Choice:
    """The one with the least time over all its rehearsals, so that arriving surely counts for more than speed."""
    whole, best = augmented_table(snapshot.flow, source), Choice(among[0], 0, math.inf)
    starts = np.linspace(0, source.period, len(TIMING_ERRORS), endpoint=False).tolist()
    for look_ahead in among:
        arrivals, total = 0, 0.0
        for offset, (turns, error) in enumerate(zip(starts, TIMING_ERRORS, strict=True)):
            cycle, phase = int(turns), turns % 1
            start = PredictedState(0, cycle, phase, [*whole.at(cycle, phase), 0.0])
            request = Engage(strategy.name, Goal(None, None, 0, look_ahead=look_ahead * (1 + error)), start, offset)
            periods = rehearse(snapshot, strategy, request, target, min(best.periods - total, PATIENCE), strict)
            arrivals += math.isfinite(periods)
            total += min(periods, 2 * PATIENCE)
            if total >= best.periods:
                break
        else:
            best = Choice(look_ahead, arrivals, total)
    return best
