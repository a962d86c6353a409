"""Checking datasets, passing over readings that are plainly false, and bringing them to a rate that suits a fit."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.measure.dataset import Dataset
from rtcontrol.measure.noise import find_clipping, find_spikes, noise_of
from rtcontrol.models.driven import find_drive
from rtcontrol.rig.rig import Rig

MAX_SAMPLES = 60_000
LEAST_PERIODS = 8  # of the natural frequency


@dataclass
class Prepared:
    datasets: list[Dataset] = field(default_factory=list)
    noise: float = 0.0  # in model units
    notes: list[str] = field(default_factory=list)
    flaws: list[str] = field(default_factory=list)  # each is a likely cause of a poor fit, with its remedy


def prepare(rig: Rig, datasets: Sequence[Dataset]) -> Prepared:
    prepared, spikes = Prepared(), 0
    for dataset in datasets:
        _check(rig, dataset)
        x = dataset.readings / rig.scale.si("m")
        false = find_spikes(x)
        spikes += int(false.sum())
        x = np.where(false, np.nan, x)
        if (clipped := find_clipping(x, noise_of(x[np.isfinite(x)]))).any() and not prepared.flaws:
            ends = (pick(x) for pick in (np.nanargmin, np.nanargmax))
            at = " and ".join(f"{dataset.readings[k] * 1e3:.2f}" for k in ends if clipped[k])
            prepared.flaws.append(
                f"The sensor is clipped at {at} mm, in {clipped.mean():.1%} of the readings. "
                "Widen its range, or centre it."
            )
        dataset = _thin(
            rig,
            dataclasses.replace(dataset, readings=np.where(false | clipped, np.nan, dataset.readings)),
            prepared.notes,
        )
        prepared.datasets.append(dataset)
        prepared.noise = max(
            prepared.noise, noise_of(dataset.readings[np.isfinite(dataset.readings)] / rig.scale.si("m"))
        )
    if spikes:
        prepared.notes.append(f"{spikes} lone spikes in the readings are passed over.")
    return prepared


def _check(rig: Rig, dataset: Dataset) -> None:
    source, h = dataset.source, dataset.step / rig.scale.si("s")
    if not rig.model.forcing or not (
        dataset.channel in rig.model.channels or find_drive(rig.oscillator, rig.parameters)
    ):
        raise rig.error(
            "model", f"needs a FORCING parameter and the channel '{dataset.channel}' to be fitted. Add them"
        )
    periods = len(dataset.readings) * h / (2 * math.pi)
    if periods < LEAST_PERIODS or h > 2 * math.pi / 12:
        raise InputError(
            f"{source}: it covers {periods:.3g} natural periods of {rig.name}, with {2 * math.pi / h:.3g} samples in "
            f"each. A fit needs {LEAST_PERIODS} periods and 12 samples. "
            "Check the time unit and scale.natural_frequency_hz."
        )
    x = dataset.readings[np.isfinite(dataset.readings)] / rig.scale.si("m")
    if not len(x) or not 5 * noise_of(x) < x.std() < 1e3:
        raise InputError(
            f"{source}: its displacement is only noise, or far out of scale. Check the column and its unit."
        )


def _thin(rig: Rig, dataset: Dataset, notes: list[str]) -> Dataset:
    if dataset.turns is None and (group := int(0.04 * rig.scale.si("s") / dataset.step)) > 1:
        whole = len(dataset.readings) // group * group
        readings, inputs = (a[:whole].reshape(-1, group).mean(axis=1) for a in (dataset.readings, dataset.inputs))
        dataset = dataclasses.replace(dataset, step=dataset.step * group, readings=readings, inputs=inputs)
        notes.append(f"Samples are averaged in groups of {group}.")
    if len(dataset.readings) > MAX_SAMPLES:
        dataset = dataset.part(slice(0, MAX_SAMPLES))
        notes.append(f"Only the first {MAX_SAMPLES * dataset.step:.3g} s are used. Choose others with --start.")
    return dataset
