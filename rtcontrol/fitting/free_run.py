"""A model run freely through measured motion, and the least squares of what it misses by, in the sensor's own unit.

A long run is reached through shorter ones, each from a fitted state of its own. That is multiple shooting.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtcontrol.control.kalman import Filter
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.prediction import Signals, Wiring, estimates, find_gains, prediction_errors, run_free
from rtcontrol.fitting.preparation import LEAST_NOISE
from rtcontrol.fitting.wells import rest_positions
from rtcontrol.models.jit import Array, Record, copy_record

NUDGE = 1e-6
BLOWN_UP = 10.0  # times the greatest reading: a run that goes beyond this has diverged
MOST_STEPS = 1000  # of the integrator in a sample
DISTURBANCES = (0.1, 0.01, 0.001)  # that are tried for the filter, as shares of the motion
FIRST_LOOK = 8  # natural periods, over which starts of the filter are compared
ENOUGH = 1e-4  # a step that gains a smaller share of the squares is the last


@dataclass(frozen=True, eq=False)
class Played:
    """A model, wired to a prepared dataset."""

    dataset: Dataset
    flow: Record
    wiring: Wiring
    signals: Signals  # for the filter
    per_period: float  # ticks in a natural period
    unit: float  # the reading, in SI, for a unit of the model's
    offset: float | None  # in SI. If it is not known, the mean miss is passed over.

    @property
    def size(self) -> float:
        """Of the motion, in model units."""
        return float(np.nanstd(self.signals.readings) * abs(self.wiring.sensor_gain))

    @property
    def is_too_stiff(self) -> bool:
        """No data can show a motion so quick, and running it would take hours."""
        return bool(min(self.flow.free_step, self.flow.contact_step) * MOST_STEPS < self.wiring.h)

    def tuned(self, noise: float) -> tuple["Played", float, float]:
        """With the filter that predicts best two periods ahead. Also returns its noise and its disturbance."""
        noise = max(noise, max(1e-3, LEAST_NOISE[self.dataset.order]) * self.size)
        centred = self.with_the_filter_centred(noise) if self.offset is None else self

        def error(disturbance: float) -> float:
            return float(np.nanmean(np.abs(centred.errors_ahead(centred.gains(noise, disturbance), 2))))

        return centred, noise, min((level * self.size for level in DISTURBANCES), key=error)

    def errors_ahead(self, gains: Array, periods: float) -> Array:
        """Of predictions from the filter's estimate of up to so long before, in model units, or else NaN."""
        errors = prediction_errors(self.flow, self.wiring, self.signals, gains, round(periods * self.per_period))[0]
        most = BLOWN_UP * self.size
        return np.where(gains[:, -1] > 0, np.nan_to_num(errors, nan=most).clip(-most, most), np.nan)

    def part(self, count: int) -> "Played":
        signals = Signals(*(values[:count] for values in self.signals))
        return dataclasses.replace(self, dataset=self.dataset.part(slice(0, count)), signals=signals)

    def gains(self, noise: float, disturbance: float) -> Array:
        return find_gains(self.flow, self.wiring, self.signals, Filter.new(noise=noise, disturbance=disturbance))

    def estimates(self, noise: float, disturbance: float) -> tuple[Array, Array]:
        """The state at each tick, and the logarithm of how far a small error has grown by then."""
        states, growth = estimates(self.flow, self.wiring, self.signals, self.gains(noise, disturbance))
        states, wiring, settled = np.nan_to_num(states, posinf=0, neginf=0), self.wiring, round(2 * self.per_period)
        known = np.flatnonzero(np.isfinite(self.signals.readings))
        if settled < len(states):  # until the filter has settled, the readings themselves are the better guess
            read = (
                np.interp(np.arange(settled + 1), known, self.signals.readings[known]) - wiring.offset
            ) * wiring.sensor_gain
            if wiring.measured:
                states[: settled + 1, 0] = states[settled, 0] - wiring.h * (np.cumsum(read[::-1])[::-1] - read / 2)
            else:
                states[0, 1] = (read[max(settled // 40, 1)] - read[0]) / (max(settled // 40, 1) * wiring.h)
        return states, growth

    def misses(self, edges: Array, starts: Array) -> Array:
        """In SI. They are NaN where there is no reading. An offset that is not known is still in them."""
        dataset = self.dataset
        predicted = run_free(self.flow, self.wiring, self.signals, edges, starts, dataset.order)
        own = dataset.sensed - (0.0 if dataset.base is None else dataset.base) - (self.offset or 0.0)
        most = BLOWN_UP * np.nanmax(np.abs(own))
        if (diverged := ~(np.abs(predicted) < most / abs(self.unit))).any():
            # Those ticks count as very wrong. The sign is random, so that no mean can pass for an offset.
            predicted[diverged] = np.random.default_rng(0).choice((-1, 1), len(own))[diverged] * most / self.unit
        return np.asarray(own - self.unit * predicted)

    def without_offset(self, misses: Array) -> Array:
        return misses if self.offset is not None else np.asarray(misses - np.nanmean(misses))

    def with_the_filter_centred(self, noise: float) -> "Played":
        """A rate's mean is only roughly its offset, and the rest would drag the filter's displacement aside."""
        gains, nudge = self.gains(noise, 0.02 * self.size), 1e-3 * self.size
        wirings = self.wiring, copy_record(self.wiring, offset=self.wiring.offset + nudge)
        errors, moved = (
            np.nan_to_num(prediction_errors(self.flow, each, self.signals, gains, 0)[0]).clip(-1e6, 1e6)
            for each in wirings
        )
        change = -nudge * (moved - errors) @ errors / (np.sum((moved - errors) ** 2) + 1e-300)
        return dataclasses.replace(self, wiring=copy_record(self.wiring, offset=self.wiring.offset + change))


def placed(played: Played, positions: Array) -> Record:
    """The wiring, with the filter started in the right well. `positions` are rough, and about their mean."""
    if not played.wiring.measured:
        return played.wiring
    span, head = float(np.nanmax(positions) - np.nanmin(positions)), played.part(round(FIRST_LOOK * played.per_period))
    rests = rest_positions(played.flow, played.wiring.forcing, -max(3 * span, 10), max(3 * span, 10))
    if len(rests) < 2:
        return copy_record(played.wiring, first=np.nan_to_num(positions[0]), doubt=(span / 4) ** 2)
    firsts = [
        *(rest + float(np.nan_to_num(positions[0])) for rest in rests),
        *np.linspace(-1.5, 1.5, 9) * np.ptp(rests) / 2,
    ]

    def error(wiring: Wiring) -> float:
        gains = find_gains(
            head.flow, wiring, head.signals, Filter.new(noise=0.02 * played.size, disturbance=0.02 * played.size)
        )
        errors = prediction_errors(head.flow, wiring, head.signals, gains, 0)[0][gains[:, -1] > 0]
        return float(np.mean(np.nan_to_num(errors, nan=1e6).clip(-1e6, 1e6) ** 2)) if len(errors) else math.inf

    return min((copy_record(played.wiring, first=x, doubt=(np.ptp(rests) / 10) ** 2) for x in firsts), key=error)


class Runs(NamedTuple):
    """Through one dataset."""

    edges: Array  # the ticks at which they start, the first being 0
    starts: Array  # [run, state]

    def joined(self, growth: Array, most_growth: float, most_ticks: float) -> "Runs":
        """Into longer ones, in none of which a small error grows by more than that factor."""
        kept, ends = [0], np.append(self.edges[1:], len(growth)).astype(int)
        for k in range(1, len(self.edges)):
            first = int(self.edges[kept[-1]])
            if ends[k] - first > most_ticks or growth[int(self.edges[k]) : ends[k]].max() - growth[first] > math.log(
                most_growth
            ):
                kept.append(k)
        return Runs(self.edges[kept], self.starts[kept])


def short_runs(played: Played, states: Array, periods: float) -> Runs:
    edges = np.arange(0, max(len(states) - played.per_period, 1), math.ceil(periods * played.per_period), dtype=float)
    return Runs(edges, states[edges.astype(int)])


def fit_starts(played: Played, runs: Runs) -> Runs:
    """Each to its own run, by Gauss-Newton steps. A step is shortened until it helps, and ever more of the run counts.

    An exciter's states follow from the input, so they stay as they are.
    """
    count, n = len(played.signals.readings), played.wiring.n
    edges, starts = runs.edges.astype(int), runs.starts.copy()
    lengths = np.diff(edges, append=count)
    ages = (np.arange(count) - np.repeat(edges, lengths)) / played.per_period

    def misses(starts: Array) -> Array:
        return played.misses(runs.edges, starts)

    def squares(left: Array) -> Array:
        return np.add.reduceat(left * left, edges)

    for periods in 2.0 ** np.arange(math.log2(ages.max() + 1) + 2):  # the last two have the whole of each run
        now = misses(starts)
        counts = np.isfinite(now) & (ages < periods)
        offset = 0.0 if played.offset is not None else np.nanmedian(now)
        nudged = (starts + NUDGE * played.size * way for way in np.eye(n, starts.shape[1]))
        slopes = np.transpose([np.where(counts, misses(each) - now, 0) / NUDGE for each in nudged])
        left = np.where(counts, now - offset, 0)
        spans = (slice(first, first + length) for first, length in zip(edges, lengths, strict=True))
        steps = np.array([np.linalg.lstsq(slopes[span], -left[span], rcond=1e-3)[0] for span in spans])
        least, steps = squares(left), played.size * steps @ np.eye(n, starts.shape[1])
        for _ in range(3):
            tried = squares(np.where(counts, misses(starts + steps) - offset, 0))
            helps = tried < least
            starts[helps] += steps[helps]
            steps = np.where(helps[:, None], 0, steps / 3)
    return Runs(runs.edges, starts)


class Solution(NamedTuple):
    point: Array
    runs: list[Runs]
    misses: Array  # through all the datasets, with 0 where there is no reading
    effects: Array  # [tick, number]: the part of each number's effect that no change of the starts could have


def fit_runs(play: Callable[[Array], Sequence[Played]], point: Array, runs: list[Runs], steps: int) -> Solution:
    """Levenberg-Marquardt on the starts, and on the numbers in `point`, for each of which 1 is a large change."""
    played = play(point)
    lengths = [len(each.signals.readings) for each in played]
    firsts, size, n = np.cumsum([0, *lengths]), max(each.size for each in played), played[0].flow.n
    edges = np.concatenate([own.edges + first for own, first in zip(runs, firsts, strict=False)]).astype(int)
    spans = [slice(*ends) for ends in itertools.pairwise([*edges, firsts[-1]])]
    is_read = np.concatenate([np.isfinite(each.dataset.sensed) for each in played])
    unknown = [k for k, each in enumerate(played) if each.offset is None]
    by_offset = np.repeat(np.eye(len(played))[:, unknown], lengths, axis=0) * is_read[:, None]

    def misses_of(played: Sequence[Played], runs: Sequence[Runs]) -> Array:
        parts = [each.misses(*own) for each, own in zip(played, runs, strict=True)]
        return np.asarray(np.nan_to_num(np.concatenate(parts)))

    def centred(misses: Array) -> Array:
        return np.asarray(misses - by_offset @ (misses @ by_offset / by_offset.sum(axis=0)))

    def shifted(changes: Array) -> list[Runs]:
        parts = np.split(np.pad(size * changes, ((0, 0), (0, 1))), np.cumsum([len(own.edges) for own in runs]))
        return [Runs(own.edges, own.starts + part) for own, part in zip(runs, parts, strict=False)]

    misses, caution = misses_of(played, runs), 1e-7
    effects = np.zeros((len(misses), len(point)))
    for _ in range(steps):
        of_starts = [misses_of(played, shifted(np.tile(NUDGE * way, (len(edges), 1)))) for way in np.eye(n)]
        of_point = [misses_of(play(point + NUDGE * way), runs) for way in np.eye(len(point))]
        by_start, before = (np.transpose(of_starts) - misses[:, None]) / NUDGE, np.mean(centred(misses) ** 2) + 1e-300
        others = np.column_stack([by_offset, *((moved - misses) / NUDGE for moved in of_point), misses])
        normal = np.array([by_start[span].T @ by_start[span] for span in spans])
        shared = np.array([by_start[span].T @ others[span] for span in spans])
        tether = (np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-290) * np.eye(n)
        for _ in range(6):
            # The starts are solved for first, run by run, then the offsets, and then the numbers.
            taken = np.linalg.solve(normal + caution * tether, shared)  # [run, state, column]
            explained = np.vstack([by_start[span] @ own for span, own in zip(spans, taken, strict=True)])
            offsets, left = np.hsplit(others - explained, [len(unknown)])
            absorbed = np.linalg.pinv(offsets) @ left
            effects, left = np.hsplit(left - offsets @ absorbed, [-1])
            squares = effects.T @ effects
            holding = caution * np.diag(np.diag(squares)) + before * np.eye(len(point))
            step = np.append(np.linalg.solve(squares + holding, -effects.T @ left[:, 0]), 1)
            trial = play(point + step[:-1]), shifted(-taken @ np.append(-absorbed @ step, step))
            if (gained := 1 - np.mean(centred(moved := misses_of(*trial)) ** 2) / before) > -1e-9:
                break
            caution *= 30
        else:
            break
        point, (played, runs), misses, caution = point + step[:-1], trial, moved, max(caution / 30, 1e-9)
        if gained < ENOUGH:
            break
    return Solution(point, runs, centred(misses), effects)
