"""The motion at each step of a sweep, the jumps between steps, and stepping a model."""

import itertools
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.models.angles import wrap
from rtcontrol.models.flow import NORMAL, distances, lengths, make_flow, proportions, suited_to, trace
from rtcontrol.models.jit import Array, Record
from rtcontrol.orbits.search import stable_orbit
from rtcontrol.orbits.shooting import period_map, settle
from rtcontrol.rig.rig import Rig

PHASES = 32  # at which motions are compared
APERIODIC_PERIODS = 40  # that are kept of a motion with no period
SPELL = 150  # forcing periods between looks at whether a model's motion is chaotic
JUMP, JUMP_RATIO = 0.1, 4.0  # a jump is this share of the motion's size, and this many times the changes around it


@dataclass(frozen=True, eq=False)
class Step:
    direction: str  # "up" or "down"
    value: float
    period: int | None  # None if the motion did not repeat
    peak_to_peak: float
    points: Array  # x at forcing phase 0
    waves: Array  # [forcing period, phase]: x, or its sine if it is an angle
    mean: float
    judged: bool = True  # False if it was still a transient, or clipped, so that it cannot show a jump
    least: float = 1e-12  # a smaller motion is rest


def check_steps(steps: int, most: int) -> None:
    if not (isinstance(steps, numbers.Integral) and 2 <= steps <= most):
        raise InputError(f"--steps is {steps}. Give a whole number from 2 to {most}.")


def _change(one: Step, other: Step) -> float:
    """From one motion to the other, as a share of their size."""
    size = max(one.peak_to_peak, other.peak_to_peak, one.least)
    if one.period is None and other.period is None:  # two samples of one chaos differ in all but their extent
        return 0.5 * abs(one.peak_to_peak - other.peak_to_peak) / size
    apart = np.sqrt(((one.waves[:, None] - other.waves[None]) ** 2).mean(axis=2))
    widest = max(np.ptp(one.waves), np.ptp(other.waves), one.least)
    return float(max(apart.min(axis=0).mean(), apart.min(axis=1).mean()) / (0.35 * widest))


def _rejoins(before: Step, after: Step, other_way: dict[float, Step]) -> bool:
    """Whether it leaves a motion of its own for the one that was met going the other way."""
    beside, met = other_way.get(before.value), other_way.get(after.value)
    if not (beside and met and before.period and beside.period):
        return False
    apart = min(_change(before, beside), _change(before, after))
    return apart > max(JUMP, JUMP_RATIO * _change(after, met), _change(beside, met))


def _stands_out(changes: Sequence[float], k: int) -> bool:
    """From the changes on each side. At a kink, it stands out on one side only."""
    sides = [min(side) for side in (changes[max(k - 2, 0) : k], changes[k + 1 : k + 3]) if side]
    return bool(sides) and changes[k] > JUMP_RATIO * max(sides)


def _first(step: Step) -> complex:
    """The first harmonic, which passes smoothly through a forcing of 0."""
    return complex(np.fft.rfft(step.waves.mean(axis=0))[1])


def _needed(step: Step) -> complex:
    """The inverse of the first harmonic. However sharp a resonance is, this passes through it smoothly."""
    first = _first(step)
    return 1 / first if first else 0j


def find_jumps(steps: Sequence[Step]) -> Iterator[tuple[str, float]]:
    """The direction of each, and the value half-way between its two steps. A period doubling is no jump."""
    steps = [step for step in steps if step.judged]
    for direction, group in itertools.groupby(steps, lambda step: step.direction):
        pairs = list(itertools.pairwise(group))
        other_way = {step.value: step for step in steps if step.direction != direction}
        spans = [abs(other.value - one.value) or 1.0 for one, other in pairs]
        changes = [_change(*pair) / span for pair, span in zip(pairs, spans, strict=True)]
        inverse = [abs(_needed(other) - _needed(one)) / span for (one, other), span in zip(pairs, spans, strict=True)]
        plain = [abs(_first(other) - _first(one)) / span for (one, other), span in zip(pairs, spans, strict=True)]
        for k, (one, other) in enumerate(pairs):
            short, long = sorted((one.period or 1, other.period or 1))
            sudden = changes[k] * spans[k] > JUMP and _stands_out(changes, k)
            if one.period == other.period == 1 and not (_stands_out(inverse, k) and _stands_out(plain, k)):
                sudden = False
            if long % short or sudden or _rejoins(one, other, other_way):
                yield direction, (one.value + other.value) / 2


def step_model(rig: Rig, parameter: str, direction: str, values: Array, y: Array) -> Iterator[Step]:
    """`y` is the whole state, which is carried along. The steps end early if the motion grows without bound."""
    states = y[None].copy()
    for value in values.tolist():
        flow = make_flow(rig.model, rig.parameters | {parameter: value})
        flow = suited_to(flow, states[:: len(states) // 8 + 1], len(rig.model.states), NORMAL)
        reach = float(np.abs(wrap(states, flow.angles) / proportions(flow)).max()) + 1e-3 * float(flow.units[0])
        if (period := _settle(rig, flow, y, reach)) < 0:
            return
        rows = 8 if period else 2  # for each phase that is kept, so that no peak is missed
        states = trace(flow, y, period or APERIODIC_PERIODS, rows * PHASES)[0]
        waves = states[::rows, 0].reshape(-1, PHASES)
        points = wrap(states[:: rows * PHASES], flow.angles)[:, 0]
        size = float(np.ptp(states[:, 0]))
        waves = np.sin(waves) if flow.angles & 1 else waves
        yield Step(
            direction,
            value,
            period or None,
            size,
            points,
            waves,
            float(states[:, 0].mean()),
            least=1e-12 * float(flow.units[0]),
        )


def _settle(rig: Rig, flow: Record, y: Array, size: float) -> int:
    """Move `y` on. Returns its period, 0 if it has none, or -1 if it has escaped."""
    keys, closeness = rig.keys.search, 1e-3
    y[0] -= 1e-4 * size  # or it would stay on an orbit that has just become unstable
    for spell in range(max(keys.settle_periods // SPELL, 3)):
        period = int(settle(flow, y, SPELL, keys.max_period, closeness * size))
        if period < 0 or (period and closeness < 1e-8):
            return period
        if period:
            points, closeness = stable_orbit(flow, y, period), closeness / 100
            misses = distances(flow, points, y) if points is not None else np.array([size])
            if points is not None and misses.min() < 0.02 * size:
                y[:] = points[misses.argmin()]
                return len(points)
        elif spell and _is_chaotic(flow, y, size):
            break
    return 0


def _is_chaotic(flow: Record, y: Array, size: float) -> bool:
    ends = [period_map(flow, y + nudge * size * proportions(flow), APERIODIC_PERIODS) for nudge in (0, 1e-9)]
    return bool(lengths(flow, ends[1] - ends[0]) > 1e-6 * size)
