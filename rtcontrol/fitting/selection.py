"""How much of the data a fit gets: a rate that is no finer than it needs, and the stretches that say most."""

import dataclasses
import math

import numpy as np

from rtcontrol.fitting.dataset import Dataset, drive_signal
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import Rig

FINEST = 0.04  # radians of the natural frequency between samples, which is 157 in a period
LEAST_TICKS = 36  # in a natural period. A recording with fewer samples is interpolated.
MOST_TICKS = 60_000  # of one dataset
BLOCK, PIECES = 50, 10  # natural periods that are chosen at a time, and the pieces in which their envelope is seen
ALIKE = 0.02  # two blocks whose features are this near say the same
LEAST_BLOCKS = 4


def thinned(rig: Rig, dataset: Dataset) -> Dataset:
    """A recording that is sampled far more finely than the rig moves, as the means of groups of samples."""
    group = int(FINEST * rig.scale.si("s") / dataset.step)
    if dataset.turns is not None or not 2 <= group <= len(dataset.readings) / 2:
        return dataset
    whole = len(dataset.readings) // group * group
    readings, inputs = (each[:whole].reshape(-1, group).mean(axis=1) for each in (dataset.readings, dataset.inputs))
    coarser = dataclasses.replace(dataset, step=dataset.step * group, ticks_per_sample=1 / group)
    return dataclasses.replace(
        coarser, start=dataset.start + (group - 1) / 2 * dataset.step, readings=readings, inputs=inputs
    )


def _features(dataset: Dataset, size: int) -> Array:
    """[block, feature]: the size of the motion and of the input, how those vary, and the motion's frequency."""
    found = []
    for first in range(0, len(dataset.readings) - size + 1, size):
        block = dataset.part(slice(first, first + size))
        inputs = drive_signal(block) if block.channel in SHAKER_CHANNELS else block.inputs
        known = np.isfinite(block.readings)
        x = np.where(known, block.readings - np.median(block.readings[known]), 0) if known.mean() > 0.5 else 0.0 * known
        motions, drives = (each.reshape(PIECES, -1).std(axis=1) for each in (x, inputs))
        found.append([motions.max(), np.ptp(motions), drives.max(), np.ptp(drives), np.diff(x).std() / (x.std() or 1)])
    features = np.array(found)
    largest = features.max(axis=0)[[0, 0, 2, 2]] + 1e-300
    loudest = features[features[:, 0].argmax(), 4] or 1.0
    return np.column_stack([features[:, :4] / largest, np.log(np.clip(features[:, 4] / loudest, 0.5, 2))])


def most_telling(rig: Rig, dataset: Dataset, notes: list[str], coarsens: bool = False) -> list[Dataset]:
    """The whole of a short dataset. Of a long one, the loudest block and then always the one most unlike those so far.

    A block with no motion is never taken. Those that touch are joined, and the loudest stretch comes first.
    """
    per_period = 1 / (rig.scale.natural_frequency_hz * dataset.step)
    most = MOST_TICKS * min(per_period / LEAST_TICKS, 1)
    if coarsens:  # the fit will thin a finely sampled log itself
        most *= max(per_period * FINEST / (2 * math.pi), 1)
    size = PIECES * math.ceil(min(BLOCK * per_period, most / LEAST_BLOCKS) / PIECES)
    if len(dataset.readings) <= most:
        return [dataset]
    features = _features(dataset, size)
    chosen, distances = [int(features[:, 0].argmax())], np.where(features[:, 0] > 0, np.inf, -1.0)
    while (len(chosen) + 1) * size <= most:
        distances = np.minimum(distances, np.linalg.norm(features - features[chosen[-1]], axis=1))
        distances[chosen] = -1.0
        if distances.max() < (ALIKE if len(chosen) >= LEAST_BLOCKS else 0):
            break
        chosen.append(int(distances.argmax()))
    runs = np.split(np.sort(chosen), 1 + np.flatnonzero(np.diff(np.sort(chosen)) > 1))
    parts = [dataset.part(slice(run[0] * size, (run[-1] + 1) * size)) for run in runs]
    spans = ", ".join(f"{part.start:.4g} to {part.start + len(part.readings) * part.step:.4g}" for part in parts)
    notes.append(f"Of {dataset.source.name}, the stretches that say most are fitted: {spans} s.")
    return [part for _, part in sorted(zip(runs, parts, strict=True), key=lambda pair: chosen[0] not in pair[0])]
