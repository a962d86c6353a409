"""What a recording holds for one mode's model: that mode's band, the decay after each blow, or only one sine."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import signal
from scipy.optimize import minimize_scalar

from rtcontrol.errors import InputError
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.preparation import LEAST_PERIODS
from rtcontrol.models.jit import Array

HARMONICS = 9
ORDER = 4  # of the filter, which is run both ways
SETTLED = 0.003  # the share of the filter's ringing that may be left
BLOW = 0.05  # of the greatest input, above which a hammer is in contact
QUIET = 0.25  # of what follows: motion that rises from this within a period or two was struck or let go


def within_band(dataset: Dataset, band_hz: Sequence[float]) -> Dataset:
    """Input and response go through one filter. Its ringing at the ends is cut off, unless the rig starts at rest."""
    (low, high), rate = band_hz, 1 / dataset.step
    if dataset.turns is not None:
        raise InputError(f"{dataset.source}: --band-hz is for a recording, and this is a log. Leave it out.")
    if not 0 <= low < high < rate / 2:
        raise InputError(f"{dataset.source}: --band-hz must rise, from 0 or more to under {rate / 2:g} Hz.")
    sos = signal.butter(ORDER, (low, high) if low else high, "bandpass" if low else "lowpass", fs=rate, output="sos")
    ringing = math.ceil(math.log(SETTLED) / math.log(np.abs(signal.sos2zpk(sos)[1]).max()))
    if 3 * ringing > len(dataset.readings):
        problem = f"a filter for that band rings for {ringing / rate:.3g} s, which leaves too little of it"
        raise InputError(f"{dataset.source}: {problem}. Widen --band-hz.")
    first = max(round(0.2 * rate / high), 3)
    signals = dataset.readings, dataset.inputs
    is_at_rest = dataset.is_driven and all(values[:first].std() < 0.01 * np.ptp(values) for values in signals)
    is_at_rest &= bool(np.ptp(dataset.readings[: 5 * first]) < 0.05 * np.ptp(dataset.readings))

    def filtered(values: Array) -> Array:
        """It keeps its offset."""
        rest = values[:first].mean()
        offset = rest if is_at_rest else values.mean()
        return np.asarray(signal.sosfiltfilt(sos, np.append(np.full(ringing, rest), values) - offset) + offset)

    readings, inputs = filtered(dataset.readings), filtered(dataset.inputs)
    longer = dataclasses.replace(dataset, start=dataset.start - ringing / rate, readings=readings, inputs=inputs)
    return longer.part(slice(0 if is_at_rest else 2 * ringing, len(readings) - ringing))


def after_blows(dataset: Dataset, natural_hz: float) -> list[Dataset]:
    """If a recorded input is nothing but blows, the free decay that follows each. Otherwise there are none."""
    per_period = math.ceil(1 / (natural_hz * dataset.step))
    if dataset.turns is not None or not dataset.is_driven:
        return []
    pushes = np.abs(dataset.inputs - np.median(dataset.inputs))
    if len(touching := np.flatnonzero(pushes > BLOW * pushes.max())) > BLOW * len(pushes):
        return []
    before = dataset.readings[max(touching[0] - per_period, 0) : touching[0] + 1]
    if (
        not np.median(np.abs(before - np.median(before)))
        < QUIET * dataset.readings[touching[0] :][: 2 * per_period].std()
    ):
        return []  # the rig was moving already, so that is a glitch on an input that drives it
    free = dataclasses.replace(dataset, inputs=0 * dataset.inputs)
    spans = itertools.pairwise([*touching.tolist(), len(pushes) + per_period])
    decays = [
        free.part(slice(first + per_period, end - per_period)) for first, end in spans if end > first + 2 * per_period
    ]
    is_brief = len(touching) < per_period * max(len(decays), 1)
    return [decay for decay in decays if is_brief and len(decay.readings) > LEAST_PERIODS * per_period]


def free_decays(dataset: Dataset, natural_hz: float) -> list[Dataset]:
    """Where no input was recorded, the model cannot know of a blow. So each blow starts a dataset of its own."""
    per_period = math.ceil(1 / (natural_hz * dataset.step))
    if dataset.is_driven or dataset.turns is not None or len(dataset.readings) < LEAST_PERIODS * per_period:
        return [dataset]
    lag, x = max(per_period // 6, 1), dataset.readings  # differences pass over a slow pull before a release
    changes = np.pad(x[lag:] - x[:-lag], (lag, 0))[: len(x) // per_period * per_period].reshape(-1, per_period)
    sizes = np.sqrt(np.mean(changes**2, axis=1))
    is_blow = (sizes[:-2] < QUIET * sizes[2:]) & (sizes[2:] > QUIET * sizes.max())
    blows = [k for k in np.flatnonzero(is_blow).tolist() if k + 1 == len(is_blow) or not is_blow[k + 1]]
    if sizes[0] < 0.7 * sizes[1] and not any(k < 2 for k in blows) and sizes[1] > QUIET * sizes.max():
        blows.insert(0, -1)  # it is within the first period
    starts = [0] * bool(sizes[0] > QUIET * sizes.max() and -1 not in blows) + [k + 2 for k in blows]
    spans = [(start, end - 2) for start, end in itertools.pairwise([*starts, len(sizes) + 3])]
    parts = [dataset.part(slice(a * per_period, b * per_period)) for a, b in spans if b - a > LEAST_PERIODS]
    return parts or [dataset]


def is_steady(dataset: Dataset) -> bool:
    """Whether the input is one sine, and the response holds nothing but its harmonics and white noise."""
    if not dataset.is_driven:
        return False
    rows = np.flatnonzero(np.isfinite(dataset.sensed))
    inputs, readings, count = dataset.inputs[rows], dataset.sensed[rows], len(dataset.inputs)

    def left(values: Array, cycles: float, harmonics: int) -> Array:
        angles = np.outer(2 * math.pi * cycles * rows / count, np.arange(harmonics + 1))
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        return np.asarray(values - waves @ np.linalg.lstsq(waves, values, rcond=None)[0])

    peak = np.abs(np.fft.rfft(dataset.inputs - dataset.inputs.mean(), 4 * count)).argmax() / 4
    cycles = minimize_scalar(lambda cycles: left(inputs, cycles, 1).std(), bounds=(peak - 0.25, peak + 0.25)).x
    if not left(inputs, cycles, HARMONICS).std() < 0.1 * inputs.std():
        return False
    rest = left(readings, cycles, HARMONICS)
    return bool(rest.std() < max(np.diff(rest).std(), 1e-3 * readings.std()))  # white noise has √2 times as much
