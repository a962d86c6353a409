"""What is wrong with a sensor's readings, judged from the readings alone, which may also hold smooth motion."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rtcontrol.models.jit import Array
from rtcontrol.rig.schema import MAINS_HZ

NEGLIGIBLE = 1e-5
SPIKE = 12.0  # times the fourth difference that nine in ten stay under


def noise_of(readings: Array) -> float:
    """The rms of the white part. Fourth differences remove the motion, and clipping removes contacts."""
    differences = np.abs(np.diff(readings, 4))
    if not len(differences) or not np.isfinite(differences).all():
        return 0.0
    typical = np.partition(differences, len(differences) * 3 // 4)[len(differences) * 3 // 4]
    noise = math.sqrt(np.mean(np.minimum(differences, 3 * typical) ** 2) / 70)  # 70 = 1² + 4² + 6² + 4² + 1²
    return noise if noise > NEGLIGIBLE else 0.0


def floor_of(readings: Array, interval: float, own_hz: Iterable[float], most: float) -> float:
    """The rms that a sensor shows at rest, from readings before arming. The rig itself may still be ringing in them.

    Mains hum counts in full, unless it could be the rig at one of `own_hz`. All else counts up to the rms `most`.
    """
    sound = ~find_spikes(readings)
    mains = [hz for hz in MAINS_HZ if all(abs(hz / own - 1) > 0.2 for own in own_hz)]
    angles = 2 * math.pi * np.outer(np.flatnonzero(sound) * interval, mains)
    waves, varying = np.hstack([np.cos(angles), np.sin(angles)]), readings[sound] - readings[sound].mean()
    # A taper keeps ringing from passing for hum.
    taper = np.hanning(len(varying))
    hum = waves @ np.linalg.lstsq(waves * taper[:, None], varying * taper, rcond=None)[0]
    return min(float(varying.std()), math.hypot(hum.std(), most))


def without_ringing(readings: Array, interval: float, band_hz: list[float]) -> Array:
    """Less spikes, and less any dying sine within the band that explains most of them and is not the mains."""
    times, sound = np.arange(len(readings)) * interval, ~find_spikes(readings)
    left = [readings := np.interp(times, times[sound], readings[sound])]
    first, _, last = np.array_split(readings, 3)
    is_dying = last.std() < 0.9 * first.std()  # as hum is not
    for hz in np.geomspace(band_hz[0], band_hz[1], 40).tolist():
        if is_dying or all(abs(hz - mains) * times[-1] > 1.5 for mains in MAINS_HZ):
            sine = np.column_stack([np.cos(2 * math.pi * hz * times), np.sin(2 * math.pi * hz * times)])
            waves = np.column_stack([sine, sine * times[:, None], sine * times[:, None] ** 2])
            left.append(readings - waves @ np.linalg.lstsq(waves, readings - readings.mean(), rcond=None)[0])
    best = min(left, key=lambda each: float(each.std()))
    return np.asarray(best if best.std() < readings.std() / 2 else readings)


def find_spikes(readings: Array) -> NDArray[np.bool_]:
    """Lone readings that stand far off their neighbours. In fourth differences, each leaves 1, −4, 6, −4, 1."""
    fourth = np.nan_to_num(np.pad(np.diff(readings, 4), 3)) if len(readings) > 4 else np.zeros(len(readings) + 2)
    before, own, after = fourth[:-2], fourth[1:-1], fourth[2:]
    least = max(SPIKE * np.percentile(np.abs(own), 90), 0.01 * np.nanmax(np.abs(readings - np.nanmean(readings))))
    shaped = np.abs(before + after + 4 / 3 * own) + np.abs(before - after) < 0.5 * np.abs(own)
    return np.asarray((np.abs(own) > least) & shaped)


def find_clipping(readings: Array, noise: float) -> NDArray[np.bool_]:
    """Readings on a flat top: within the noise of an extreme, if far more lie there than just inside it."""
    clipped, span = np.zeros(len(readings), bool), np.nanmax(readings) - np.nanmin(readings)
    quantum = np.diff(np.unique(readings[np.isfinite(readings)])).min(initial=span)
    ends = np.nanmax(readings) - readings, readings - np.nanmin(readings)
    # A flat top has the sensor's noise on it, unless it was cut after that. Its corners may then pass for much noise.
    for depths, width in itertools.product(ends, {max(each, 1e-4 * span) for each in (4 * noise, quantum)}):
        top, inside = depths <= width, (width < depths) & (depths <= 5 * width)
        is_flat = (top[:-2] & top[1:-1] & top[2:]).any()  # a sharp peak may be sampled at the same phase every time
        if is_flat and span > 100 * width and top.sum() > max(3 * inside.sum(), 20):
            clipped |= top
    return clipped
