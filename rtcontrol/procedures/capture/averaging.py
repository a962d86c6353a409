"""A lookup table from measured motion: find the period, then average by forcing phase."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d
from scipy.optimize import brentq
from scipy.signal import hilbert

from rtcontrol.analysis.motion import CLIPPED, Motion
from rtcontrol.analysis.noise import noise_of
from rtcontrol.errors import InputError
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.physical import acceleration
from rtcontrol.fitting.wells import free_accelerations
from rtcontrol.link.spec import forcing_hz
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import ROWS_PER_PERIOD, Table
from rtcontrol.rig.rig import Rig

GRID = 256  # points in a forcing period
LEAST_REPEATS, LEAST_CYCLES = 3, 8
MAX_CYCLES = 2000
LEAST_SAMPLES = 6  # in a forcing period
REPEATS_WITHIN = 0.02  # of the motion's rms, beyond the noise
FORCING_WITHIN = 0.002  # relative difference from the rig file's frequency
STEADY_WITHIN = 0.03  # of a recorded forcing's amplitude, and of a cycle in its phase


@dataclass(frozen=True, eq=False)
class Capture:
    table: Table
    repeats: int
    scatter_um: float  # rms, of the repeats about their mean
    account: str


def average_motion(rig: Rig, dataset: Dataset, offset_mm: float | None, delay_ms: float | None) -> Capture | None:
    """The last motion in the dataset that repeats with steady forcing and no input, or None.

    Unless they are given, a log has the rig file's sensor offset and delay, and a recording has none.
    """
    turns, steady = _forcing(rig, dataset)
    n, metre, own_sensor = len(rig.model.states), rig.scale.si("m"), dataset.turns is not None
    if n > 2 and dataset.estimates is None:
        raise InputError(f"{dataset.source}: one displacement cannot give {n} states. Capture from a log.")
    per_tick = (turns[-1] - turns[0]) / (len(turns) - 1)
    if not math.isclose(per_tick / dataset.step, forcing_hz(rig), rel_tol=FORCING_WITHIN):
        raise InputError(
            f"{dataset.source}: its forcing is at {per_tick / dataset.step:.5g} Hz, but {rig.name} means "
            f"{forcing_hz(rig):.5g} Hz. Use the rig file of that run, or set omega to match."
        )
    offset = own_sensor * rig.keys.sensor.offset_mm if offset_mm is None else offset_mm
    delay = own_sensor * rig.keys.sensor.delay_samples if delay_ms is None else delay_ms * 1e-3 / dataset.step
    x = (dataset.readings - offset * 1e-3) / metre * rig.scale.si("s") ** dataset.order
    seen, longest = np.isfinite(x), rig.keys.search.max_period
    spline = CubicSpline(turns[seen] - delay * per_tick, x[seen])
    for first, last in _stretches(steady)[::-1]:
        begin, end = turns[first] + max(-delay, 0) * per_tick, turns[last - 1] - max(delay, 64) * per_tick
        cycles = np.arange(math.ceil(begin), math.floor(end))[-MAX_CYCLES:]
        grid = cycles[:, None] + np.arange(GRID) / GRID
        noise = noise_of(x[first:last][seen[first:last]])
        if len(cycles) < LEAST_CYCLES:
            continue
        at = spline.x[slice(*np.searchsorted(spline.x, [cycles[0], cycles[-1] + 1]) + np.array([0, 1]))]
        tau = at * rig.period
        motion = Motion(at, spline(at), 0 * at, tau, tolerance=REPEATS_WITHIN, max_period=longest, for_good=False)
        if motion.clipped and dataset.order < 2:  # an acceleration can have a flat top of its own
            raise InputError(f"{dataset.source}: {CLIPPED[0].lower()}{CLIPPED[1:]}")
        if not (period := motion.period) or motion.waves.std() < 5 * noise:
            continue
        if (repeats := min(motion.averaged, len(cycles)) // period) < LEAST_REPEATS:
            continue
        grid = grid[-period * repeats :].reshape(repeats, -1)
        stack = _integrated(spline(grid), dataset.order, period * rig.period)
        columns = list(_smooth(stack, period, per_tick, rig.period))
        if dataset.order:
            columns[0] = columns[0] + (_mean_position(rig, *columns) if rig.model.known else 0.0)
            noise = noise_of(stack[-1])
        if dataset.estimates is not None:
            columns += [_fine(np.interp(grid, turns, more).mean(axis=0)) for more in dataset.estimates.T[2:]]
        states = np.transpose(columns[:n])
        states = np.roll(states, -ROWS_PER_PERIOD * int(states[::ROWS_PER_PERIOD, 0].argmin()), axis=0)
        name = f"captured period-{period}"
        table = Table(name, period, np.ascontiguousarray(states), rig.keys.model, dict(rig.parameters))
        start, end = dataset.start + (grid.ravel()[[0, -1]] - turns[0]) / per_tick * dataset.step
        scatter = math.sqrt(stack.var(axis=0, ddof=1).mean()) * metre * 1e6
        account = f"Period-{period} motion, averaged over {repeats} repeats from {start:.2f} to {end:.2f} s. "
        account += f"They scatter by {scatter:.3g} µm rms; the sensor's noise is {noise * metre * 1e6:.3g} µm."
        return Capture(table, repeats, scatter, account)
    return None


def _integrated(stack: Array, times: int, duration: float) -> Array:
    """Each row is one repeat of a periodic signal. The integral has no mean."""
    if not times:
        return stack
    spectra = np.fft.rfft(stack)
    spectra[:, 0] = 0
    spectra[:, 1:] /= (2j * math.pi * np.arange(1, spectra.shape[1]) / duration) ** times
    return np.asarray(np.fft.irfft(spectra))


def _mean_position(rig: Rig, x: Array, v: Array) -> float:
    """No velocity or acceleration shows it. It is where the model's forces average to 0, as in any periodic motion."""
    points = np.transpose([x, v])[:: len(x) // 400 + 1]

    flow = make_flow(rig.model, rig.parameters) if rig.model.learned else None

    def mean_force(shift: float) -> float:
        if flow is not None:
            return float(
                free_accelerations(
                    flow, rig.model.parameters.index(str(rig.model.forcing)), points[:, 0] + shift, points[:, 1]
                ).mean()
            )
        return float(np.mean([acceleration(rig, position + shift, speed) for position, speed in points]))

    shifts = np.linspace(-2, 2, 21) * max(np.ptp(x), 1.0)
    restoring = np.flatnonzero(np.diff(np.sign([mean_force(shift) for shift in shifts])) < 0)
    if len(restoring) != 1:
        raise rig.error("its model", "can hold this motion about several positions. Record a displacement to tell")
    return float(brentq(mean_force, shifts[restoring[0]], shifts[restoring[0] + 1]))


def _stretches(chosen: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Rows of (first, after the last)."""
    return np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)


def _forcing(rig: Rig, dataset: Dataset) -> tuple[Array, NDArray[np.bool_]]:
    """The forcing's phase in cycles, and where it is at full strength with no input."""
    if dataset.turns is not None and dataset.amplitude is not None:
        full = np.isclose(dataset.amplitude, dataset.amplitude.max(), rtol=1e-6, atol=0) & (dataset.amplitude > 0)
        return dataset.turns, full & (dataset.inputs == 0)
    ticks, per_cycle = np.arange(len(dataset.inputs)), 1 / (forcing_hz(rig) * dataset.step)
    if len(ticks) < LEAST_CYCLES * per_cycle or per_cycle < LEAST_SAMPLES:
        raise InputError(
            f"{dataset.source}: it covers {len(ticks) / per_cycle:.3g} forcing periods of {rig.name}, with "
            f"{per_cycle:.3g} samples in each. A capture needs {LEAST_CYCLES} periods and {LEAST_SAMPLES} samples. "
            "Check the time unit."
        )
    analytic = hilbert(dataset.inputs - dataset.inputs.mean())
    if (envelope := uniform_filter1d(np.abs(analytic), round(per_cycle))).any():
        full = np.median(envelope[envelope > envelope.max() / 2])
        first, last = max(_stretches(np.abs(envelope / full - 1) < STEADY_WITHIN), key=np.ptp, default=(0, 0))
        if last - first > LEAST_REPEATS * per_cycle:
            of_cosine = np.unwrap(np.angle(analytic[first:last])) / (2 * math.pi)
            turns = of_cosine + 0.25 - rig.forcing_lead
            line = np.polyval(np.polyfit(ticks[first:last], turns, 1), ticks)
            if np.std(turns - line[first:last]) < STEADY_WITHIN:
                return np.asarray(line, float), (first <= ticks) & (ticks < last)
    remedy = "Name the forcing's column with --input."
    raise InputError(f"{dataset.source}: its input holds no steady sine, so the forcing's phase is unknown. {remedy}")


def _smooth(stack: Array, period: int, per_tick: float, forcing_period: float) -> tuple[Array, Array]:
    """x and its derivative, without the high harmonics that are no larger than their own scatter."""
    spectra = np.fft.rfft(stack)
    mean, harmonics = spectra.mean(axis=0), np.arange(spectra.shape[1])
    power, floor = (np.convolve(a, np.ones(4 * period), "same") for a in (abs(mean) ** 2, spectra.var(axis=0, ddof=1)))
    lost = (power < 3 * floor / len(stack)) | (harmonics > 0.45 * period / per_tick) | (harmonics == harmonics[-1])
    mean[np.argmax(lost & (harmonics > 3 * period)) :] = 0
    rate = 2j * math.pi * harmonics / (period * forcing_period)
    return _fine(np.fft.irfft(mean)), _fine(np.fft.irfft(mean * rate))


def _fine(values: Array) -> Array:
    factor = ROWS_PER_PERIOD // GRID
    return np.asarray(np.fft.irfft(np.fft.rfft(values), len(values) * factor) * factor)
