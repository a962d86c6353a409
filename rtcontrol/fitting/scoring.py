"""How well a rig file's model predicts measured motion. Every error that is reported is computed here.

The model runs free through each dataset from a fitted state, for as long as the motion can be foreseen at all: until a
twin of the model that is very slightly out of tune has moved away from it. It then starts again. The error is the rms
of what it misses the sensor's readings by, as a share of their own rms about their mean.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.free_run import Played, Runs, fit_starts
from rtcontrol.fitting.prediction import foreseeable
from rtcontrol.fitting.preparation import prepare
from rtcontrol.fitting.saved import play_saved
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig

APART = 0.25  # of the motion's amplitude, by which the twin may move away
SHORTEST = 2  # natural periods in a run
MOST_SAMPLES = 50_000  # samples that are scored at a time, so that the memory does not grow with the data
UNITS = ("mm", "mm/s", "mm/s²")


class Test(NamedTuple):
    detuning: float  # of the twin
    longest: float  # natural periods in a run
    poor: float  # the error of a model that does not describe the data


# A model of a recording should be as good as a rig's drift allows. In a log, the input has mostly answered the motion,
# which it no longer does in a free run. So a model is run for as long as a switch takes, and less error is let pass.
OF_A_RECORDING, OF_A_LOG = Test(5e-4, math.inf, 0.3), Test(0.02, 4, 0.15)


class Scored(NamedTuple):
    dataset: Dataset
    per_period: float  # ticks
    misses: Array  # in SI, with NaN where nothing was compared
    runs: int
    test: Test


@dataclass(frozen=True, eq=False)
class Score:
    parts: list[Scored]
    notes: list[str]  # on the data

    @property
    def unit(self) -> str:
        return UNITS[self.parts[0].dataset.order]

    @property
    def run_periods(self) -> int | None:
        """The mean length of a run in natural periods, or None if the motion nowhere cut one short."""
        if all(part.runs == 1 for part in self.parts):
            return None
        periods = sum(len(part.misses) / part.per_period for part in self.parts)
        return round(periods / sum(part.runs for part in self.parts))

    @property
    def rms(self) -> tuple[float, float]:
        """Of the misses and of the motion, in `unit`."""
        missed, moved = _rms([(part.dataset, part.misses) for part in self.parts])
        return 1e3 * missed, 1e3 * moved

    @property
    def error(self) -> float:
        return _share([(part.dataset, part.misses) for part in self.parts])

    def describe(self, what: str) -> list[str]:
        """The first line has the error, and any other has it file by file."""
        if not self.error < 1:
            return [f"The model predicts {what} no better than its mean does, so it is off by 100%."]
        missed, moved = self.rms
        how = f", about {self.run_periods} periods at a time" if self.run_periods else ""
        lines = [
            f"Run free through {what}{how}, the model is off by {self.error:.2%}: {missed:.3g} {self.unit} rms, "
            f"in a motion of {moved:.3g} {self.unit} rms."
        ]
        if len(files := self._by_file()) > 1:
            lines.append(f"By file: {', '.join(f'{source.name} {own.error:.2%}' for source, own in files.items())}.")
        return lines

    def _by_file(self) -> dict[Path, "Score"]:
        sources = dict.fromkeys(part.dataset.source for part in self.parts)
        return {source: Score([part for part in self.parts if part.dataset.source == source], []) for source in sources}

    @property
    def is_poor(self) -> bool:
        """For any one of the files."""
        return any(not own.error < own.parts[0].test.poor for own in self._by_file().values())


def _rms(pairs: Sequence[tuple[Dataset, Array]]) -> tuple[float, float]:
    misses = np.concatenate([own[np.isfinite(own)] for _, own in pairs])
    motion = np.concatenate([(each.sensed - np.nanmean(each.sensed))[np.isfinite(own)] for each, own in pairs])
    return math.sqrt(np.mean(misses**2)), math.sqrt(np.mean(motion**2))


def _share(pairs: Sequence[tuple[Dataset, Array]]) -> float:
    missed, moved = _rms(pairs)
    return missed / (moved + 1e-300)


def score(rig: Rig, datasets: Sequence[Dataset]) -> Score:
    parts, notes = list[Scored](), list[str]()
    for dataset in datasets:
        ends = np.linspace(0, len(dataset.readings), math.ceil(len(dataset.readings) / MOST_SAMPLES) + 1).astype(int)
        for first, end in itertools.pairwise(ends.tolist()):
            prepared = prepare(rig, [dataset.part(slice(first, end))], whole=True)
            (part,) = prepared.datasets
            if part.order == 2 and part.turns is not None:  # as steering sees it. High modes swamp an acceleration.
                part = dataclasses.replace(part, order=1, rates=part.velocities)
            parts.append(_as_sampled(_score(play_saved(rig, [part])[0], prepared.noise)))
            notes = notes or prepared.flaws
    return Score(parts, notes)


def _as_sampled(scored: Scored) -> Scored:
    """With only what the sensor read, and none of the ticks between its samples."""
    own, stride = scored.dataset, max(round(scored.dataset.ticks_per_sample), 1)
    readings, misses = (np.ascontiguousarray(each[::stride]) for each in (own.sensed, scored.misses))
    bare = Dataset(own.source, own.step * stride, own.start, readings, own.channel, np.zeros(0), order=own.order)
    return Scored(bare, scored.per_period / stride, misses, scored.runs, scored.test)


def _score(played: Played, noise: float) -> Scored:
    dataset = played.dataset
    test = OF_A_RECORDING if dataset.turns is None else OF_A_LOG
    if played.is_too_stiff:
        return Scored(dataset, played.per_period, dataset.sensed - np.nanmean(dataset.sensed), 1, test)
    played, *tuning = played.tuned(noise)
    states = played.estimates(*tuning)[0]
    apart, lengths = APART * math.sqrt(2) * states[:, 0].std(), np.multiply((SHORTEST, test.longest), played.per_period)
    is_ring_down = not dataset.is_driven and played.wiring.n == 2  # the best test of the damping, and never chaotic
    detuning = 0.0 if is_ring_down else test.detuning
    edges = foreseeable(played.flow, played.wiring, played.signals, states, detuning, apart, lengths)
    runs = fit_starts(played, Runs(edges, states[edges.astype(int)]))
    return Scored(dataset, played.per_period, played.without_offset(played.misses(*runs)), len(edges), test)
