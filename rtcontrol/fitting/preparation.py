"""Checking datasets, passing over readings that are plainly false, and bringing them to a rate that suits a fit."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rtcontrol.analysis.noise import find_clipping, find_spikes, noise_of
from rtcontrol.errors import InputError
from rtcontrol.fitting.dataset import GRAVITY, Dataset
from rtcontrol.fitting.resampling import SLOWEST_POSITION, SLOWEST_VELOCITY, integral, noise_floor, upsampled
from rtcontrol.fitting.selection import LEAST_TICKS, most_telling
from rtcontrol.models.driven import find_drive
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig

SI_UNITS = ("m", "m/s", "m/s^2")
LEAST_PERIODS, LEAST_SAMPLES = 8, 6  # natural periods, and samples in each
GUESSED_WITHIN = 0.85  # the natural frequency is only a guess, so this share of those samples is let pass
LEAST_NOISE = 1e-4, 1e-3, 0.02  # for the filter, as shares of the motion, by sensor. An integral has slow errors.


@dataclass
class Prepared:
    datasets: list[Dataset] = field(default_factory=list)
    noise: float = 0.0  # in model units
    notes: list[str] = field(default_factory=list)
    flaws: list[str] = field(default_factory=list)  # each is a likely cause of a poor fit, with its remedy


def prepare(rig: Rig, datasets: Sequence[Dataset], whole: bool = False) -> Prepared:
    """Unless they are to be `whole`, long datasets are cut down."""
    prepared, spikes = Prepared(), 0
    if not whole:
        datasets = [part for dataset in datasets for part in most_telling(rig, dataset, prepared.notes)]
    input_size = max(float(dataset.inputs.std()) for dataset in datasets) or 1.0
    for dataset in datasets:
        x = dataset.readings / rig.scale.si(SI_UNITS[dataset.order])
        false = find_spikes(x) & (
            dataset.order < 2 or dataset.turns is not None
        )  # an impact is a spike in acceleration
        spikes += int(false.sum())
        x = np.where(false, np.nan, x)
        if (clipped := find_clipping(x, _noise(dataset, x))).any() and not prepared.flaws:
            ends = (pick(x) for pick in (np.nanargmin, np.nanargmax))
            at = " and ".join(f"{dataset.readings[k] * 1e3:.2f}" for k in ends if clipped[k])
            prepared.flaws.append(
                f"The sensor is clipped at {at} m{SI_UNITS[dataset.order]}, in {clipped.mean():.1%} of the readings. "
                "Widen its range, or centre it."
            )
        dataset = dataclasses.replace(dataset, readings=np.where(false | clipped, np.nan, dataset.readings))
        dataset = _integrated(rig, dataset)
        prepared.noise = max(prepared.noise, _noise(dataset, dataset.compared / rig.scale.si(dataset.compared_unit)))
        prepared.datasets.append(dataset if dataset.turns is not None else _with_ticks(rig, dataset, input_size))
    if spikes:
        prepared.notes.append(f"{spikes} lone spikes in the readings are passed over.")
    return prepared


def as_meant(rig: Rig, dataset: Dataset, moves_base: bool, absolute: bool) -> Dataset:
    """A prepared recording whose input is the displacement of the base, or whose response includes that motion."""
    if moves_base:  # it acts through its acceleration
        pushes = -np.pad(np.diff(dataset.inputs, 2), 1, "edge") / dataset.step**2
        size = dataset.input_size * (2 * math.pi * rig.scale.natural_frequency_hz) ** 2
        return dataclasses.replace(dataset, inputs=pushes, input_size=size)
    if absolute and dataset.velocities is not None:
        hertz, pushes = rig.scale.natural_frequency_hz, dataset.inputs * (GRAVITY if dataset.input_unit == "g" else 1.0)
        speeds = integral(pushes, dataset.step, hertz, SLOWEST_VELOCITY)
        readings = dataset.readings - integral(speeds, dataset.step, hertz, SLOWEST_POSITION)
        base = speeds if dataset.order == 1 else pushes - pushes.mean()
        return dataclasses.replace(dataset, velocities=dataset.velocities - speeds, readings=readings, base=base)
    return dataset


def check_dataset(rig: Rig, dataset: Dataset) -> None:
    source, h = dataset.source, dataset.step / rig.scale.si("s")
    has_channel = dataset.channel in rig.model.channels or find_drive(rig.oscillator, rig.parameters)
    if not (rig.model.forcing and has_channel):
        raise rig.error("model", f"needs FORCING and the channel '{dataset.channel}' to be fitted. Add them")
    periods = len(dataset.readings) * h / (2 * math.pi)
    if periods < LEAST_PERIODS or 2 * math.pi / h < GUESSED_WITHIN * LEAST_SAMPLES:
        raise InputError(
            f"{source}: it covers {periods:.3g} natural periods of {rig.name}, with {2 * math.pi / h:.3g} samples in "
            f"each. A fit needs {LEAST_PERIODS} periods and {LEAST_SAMPLES} samples. "
            "Check the time unit and scale.natural_frequency_hz."
        )
    x = dataset.readings[np.isfinite(dataset.readings)] / rig.scale.si(SI_UNITS[dataset.order])
    loudest = (
        max(float(part.std()) for part in np.array_split(x, 4)) if len(x) > 8 else 0.0
    )  # a ring-down ends in noise
    if not 5 * _noise(dataset, x) < loudest < 1e3:
        raise InputError(f"{source}: its response is only noise, or far out of scale. Check the column and its unit.")


def _noise(dataset: Dataset, values: Array) -> float:
    """A recording may be too coarse for differences to remove its motion."""
    values = values[np.isfinite(values)]
    return noise_of(values) if dataset.turns is not None else min(noise_of(values), noise_floor(values))


def _integrated(rig: Rig, dataset: Dataset) -> Dataset:
    """An accelerometer's AC coupling is undone on the way."""
    if not dataset.order:
        return dataset
    ticks, known = np.arange(len(dataset.readings)), np.isfinite(dataset.readings)
    rates, hertz = np.interp(ticks, ticks[known], dataset.readings[known]), rig.scale.natural_frequency_hz
    sensor = rig.keys.sensor if dataset.turns is not None else rig.keys.recording
    if sensor and sensor.coupling_hz and (dataset.order == 2 or dataset.turns is not None):
        rates = rates + 2 * math.pi * sensor.coupling_hz * integral(rates, dataset.step, hertz, SLOWEST_VELOCITY)
    velocities = integral(rates, dataset.step, hertz, SLOWEST_VELOCITY) if dataset.order == 2 else rates
    velocities = velocities - np.average(velocities, weights=np.hanning(len(velocities)))
    readings = integral(velocities, dataset.step, hertz, SLOWEST_POSITION)
    velocities, rates = (np.where(known, values, np.nan) for values in (velocities, rates))
    return dataclasses.replace(dataset, readings=readings, velocities=velocities, rates=rates)


def _ticks_per_sample(rig: Rig, dataset: Dataset) -> int:
    recorded = dataset.turns is None
    return math.ceil(LEAST_TICKS * rig.scale.natural_frequency_hz * dataset.step) if recorded else 1


def _with_ticks(rig: Rig, dataset: Dataset, input_size: float) -> Dataset:
    """A recorded input is band-limited, so it is known between the samples too. There is no reading there."""
    dataset = dataclasses.replace(dataset, input_size=input_size)
    if (factor := _ticks_per_sample(rig, dataset)) == 1:
        return dataset

    def spread(values: Array) -> Array:
        return np.pad(values[:, None], ((0, 0), (0, factor - 1)), constant_values=np.nan).ravel()[: 1 - factor]

    velocities, rates = (None if values is None else spread(values) for values in (dataset.velocities, dataset.rates))
    readings, inputs = spread(dataset.readings), upsampled(dataset.inputs, factor)
    finer = dataclasses.replace(dataset, step=dataset.step / factor, ticks_per_sample=factor)
    return dataclasses.replace(finer, readings=readings, velocities=velocities, rates=rates, inputs=inputs)
