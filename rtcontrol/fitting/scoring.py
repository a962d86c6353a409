"""How well a rig file's model predicts measured motion. Every error that is reported is computed here.

The model runs free through each dataset from one fitted state. The error is the rms of what it misses the sensor's
readings by, as a share of their own rms about their mean. So a model that predicts nothing scores 100%.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.free_run import Played, Runs, fit_runs, short_runs
from rtcontrol.fitting.preparation import LEAST_NOISE, prepare
from rtcontrol.fitting.saved import play_saved
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig

SHORT_PERIODS = 2  # natural periods in each prediction of sensitive motion
SENSITIVE, HOPELESS = 30.0, 1e6  # growths of a small error: that a long run may not bear, and that it cannot
FOLLOWS = 0.1  # a long run with this error has followed the motion, however sensitive that is
POOR, NOTHING = 0.3, 0.8  # errors: of a model that does not describe the data, and of one that predicts nothing
POOR_SHORT = 0.1  # short predictions are a weaker test, so less is let pass
MOST_STEPS = 1000  # of the integrator in a sample. No data can show a motion so quick, and running it would take hours.
DISTURBANCES = (0.1, 0.01, 0.001)  # that are tried for the filter, as shares of the motion
PREDICTS_NOTHING = "The model predicts this data no better than its mean does, so it is off by 100%."
UNITS = ("mm", "mm/s", "mm/s²")


class Scored(NamedTuple):
    dataset: Dataset
    per_period: float  # ticks
    misses: Array  # in SI, with NaN where nothing was compared
    short_misses: Array
    is_sensitive: bool  # then `misses` are those of short predictions too


@dataclass(frozen=True, eq=False)
class Score:
    parts: list[Scored]
    notes: list[str]  # on the data

    @property
    def unit(self) -> str:
        return UNITS[self.parts[0].dataset.order]

    @property
    def is_sensitive(self) -> bool:
        return any(part.is_sensitive for part in self.parts)

    @property
    def rms(self) -> tuple[float, float]:
        """Of the misses and of the motion, in `unit`."""
        missed, moved = _rms([(part.dataset, part.misses) for part in self.parts])
        return 1e3 * missed, 1e3 * moved

    @property
    def error(self) -> float:
        return _share([(part.dataset, part.misses) for part in self.parts])

    @property
    def short_error(self) -> float:
        """Of predictions over `SHORT_PERIODS`, which is what steering needs."""
        return _share([(part.dataset, part.short_misses) for part in self.parts])

    def describe(self, what: str) -> list[str]:
        missed, moved = self.rms
        how = f"Predicting {SHORT_PERIODS} periods at a time" if self.is_sensitive else "Run free"
        said = (
            f"{how} through {what}, the model is off by {self.error:.2%}: {missed:.3g} {self.unit} rms, "
            f"in a motion of {moved:.3g} {self.unit} rms."
        )
        why = (
            "By this model, part of that data is chaotic, or too sensitive for a long run to follow. So short "
            "stretches are predicted, which hardly tests the damping."
        )
        files = self._by_file()
        each = ", ".join(f"{source.name} {own.error:.2%}" for source, own in files.items())
        return [said, *[why] * self.is_sensitive, *[f"By file: {each}."] * (len(files) > 1)]

    def _by_file(self) -> dict[Path, "Score"]:
        sources = dict.fromkeys(part.dataset.source for part in self.parts)
        return {source: Score([part for part in self.parts if part.dataset.source == source], []) for source in sources}

    @property
    def is_poor(self) -> bool:
        """For any one of the files."""
        return any(not own.error < (POOR_SHORT if own.is_sensitive else POOR) for own in self._by_file().values())


def _rms(pairs: Sequence[tuple[Dataset, Array]]) -> tuple[float, float]:
    misses = np.concatenate([own[np.isfinite(own)] for _, own in pairs])
    motion = np.concatenate([(each.sensed - np.nanmean(each.sensed))[np.isfinite(own)] for each, own in pairs])
    return math.sqrt(np.mean(misses**2)), math.sqrt(np.mean(motion**2))


def _share(pairs: Sequence[tuple[Dataset, Array]]) -> float:
    missed, moved = _rms(pairs)
    return missed / (moved + 1e-300)


def score(rig: Rig, datasets: Sequence[Dataset]) -> Score:
    prepared = prepare(rig, datasets, whole=True)
    return Score(
        [_score(played, prepared.noise) for played in play_saved(rig, prepared.datasets)],
        prepared.notes + prepared.flaws,
    )


def _score(played: Played, noise: float) -> Scored:
    dataset, size = played.dataset, played.size
    if min(played.flow.free_step, played.flow.contact_step) * MOST_STEPS < played.wiring.h:
        nothing = dataset.sensed - np.nanmean(dataset.sensed)
        return Scored(dataset, played.per_period, nothing, nothing, False)
    noise = max(noise, 1e-3 * size, LEAST_NOISE[dataset.order] * size)
    played = played.with_the_filter_centred(noise) if played.offset is None else played

    def predictions(played: Played, disturbance: float) -> tuple[Array, Runs, Array]:
        """Each starts from the filter's estimate, which knows only the past."""
        states, growth = played.estimates(noise, disturbance * size)
        runs = short_runs(played, states, SHORT_PERIODS)
        misses = played.misses(*runs)
        misses[: int(runs.edges[1]) if len(runs.edges) > 1 else 0] = np.nan  # the filter has seen nothing yet
        return played.without_offset(misses), runs, growth

    tried = {level: predictions(played, level) for level in DISTURBANCES}
    level = min(tried, key=lambda level: _share([(dataset, tried[level][0])]))
    short, runs, growth = tried[level]
    growth = growth[int(played.wiring.warm_up) :]
    most = float((growth - np.minimum.accumulate(growth)).max())
    may_be_chaotic = dataset.is_driven or played.wiring.n > 2  # a ring-down is the best test of the damping
    is_sensitive = may_be_chaotic and most > math.log(SENSITIVE) and _share([(dataset, short)]) < NOTHING
    if is_sensitive and dataset.is_driven:  # motion that its input does not explain is no chaos, but noise
        idle = played.signals._replace(amplitudes=0 * played.signals.amplitudes, inputs=0 * played.signals.inputs)
        undriven = predictions(dataclasses.replace(played, signals=idle), level)[0]
        is_sensitive = _share([(dataset, short)]) < 0.9 * _share([(dataset, undriven)])
    if is_sensitive and most > math.log(HOPELESS):
        return Scored(dataset, played.per_period, short, short, True)
    misses = _long_run(played, Runs(runs.edges[:1], runs.starts[:1]))
    is_sensitive &= _share([(dataset, misses)]) > FOLLOWS
    return Scored(dataset, played.per_period, short if is_sensitive else misses, short, is_sensitive)


def _long_run(played: Played, run: Runs) -> Array:
    """Its start is fitted to ever more of the data."""
    count, total = played.per_period, len(played.signals.readings)
    while count < 4 * total:
        head = [played.part(round(count))]
        (run,), count = fit_runs(lambda point: head, np.zeros(0), [run], 5).runs, 4 * count  # noqa: B023
    return played.without_offset(played.misses(*run))
