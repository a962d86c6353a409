"""Datasets as a learned model is fitted to them: displacement and drive signal, end to end, in model units."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.fft import next_fast_len
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

from rtcontrol.analysis.noise import find_clipping, find_spikes, noise_of
from rtcontrol.errors import InputError
from rtcontrol.fitting.dataset import Dataset, drive_signal
from rtcontrol.fitting.resampling import upsampled
from rtcontrol.fitting.selection import most_telling
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import MOTION_UNITS, Rig
from rtcontrol.rig.schema import MAINS_HZ

# Lengths are in periods of the motion.
LEAST_TICKS, MOST_TICKS, ROWS = 32, 110, 8  # samples and errors in each
RUN_IN, KERNEL = 3.0, 2.0  # in which the exciter forgets how a stretch began; over which an error is summed
SHORTEST, LONGEST_GAP = 10.0, 0.12  # of a stretch, and of lost readings that are bridged
DRIFT = {1: 30.0, 2: 4.0}  # between the knots of an integral's drift, by the derivative that was measured
HELD_OUT, BLOCK = 5, 2.5  # one block in so many is not fitted
SMOOTH = 0.0, 0.0, 0.001  # by that derivative: what a step in the drift costs, beside an error of its size
MOST_COUPLING = 0.2  # of the band's lower end, unless the rig file gives one. This changes a size by 2%.
SLOW_CUT = 0.85  # the share of a steady error that is passed over, with a sensor of a rate


@dataclass(eq=False)
class Stretch:
    x: Array  # of an integral, less its slow part
    drive: Array  # the shaker's whole signal
    integral: Array  # of x, where that came from an accelerometer, whose coupling hides a share of this
    drift: sparse.csr_array  # the B-splines that may be added to x
    guesses: list[Array] = field(default_factory=list)  # at their coefficients


class Stretches:
    """Arrays run through all the stretches."""

    def __init__(self, rig: Rig, datasets: Sequence[Dataset], omega: float | None = None, further: float = 0.0) -> None:
        """`further` is the omega of a further mode, if a probe has found one."""
        self.further = further
        self.notes, self.flaws = list[str](), list[str]()
        datasets = [part for dataset in datasets for part in most_telling(rig, dataset, self.notes, coarsens=True)]
        first = datasets[0]
        self._rig, self.order, self.source = rig, first.order, first.source
        self.omega = omega or _dominant_omega(rig, first)
        self.is_driven, self.hidden_delay = first.is_driven, rig.hidden_delay
        run_in = RUN_IN + self.hidden_delay * self.omega / (2 * math.pi)
        self._run_in = run_in if first.is_driven else 0.2  # a ring-down's largest motion comes first
        given = rig.keys.sensor.coupling_hz / rig.scale.natural_frequency_hz
        self.couplings = (
            (given, given) if given else (0.0, MOST_COUPLING * rig.band[0])
        )  # that an accelerometer may have
        ticks = 2 * math.pi / self.omega / (first.step / rig.scale.si("s"))
        self._finer, self._coarser = math.ceil(LEAST_TICKS / ticks), math.ceil(ticks / MOST_TICKS)
        self.h = first.step / rig.scale.si("s") * self._coarser / self._finer
        self.per_period = 2 * math.pi / self.omega / self.h
        # A device holds its output for a sample, and so it acts half a sample later.
        self.held = 0.0 if first.turns is None else first.step / rig.scale.si("s") / 2
        sound = [part for dataset in datasets for part in self._sound_parts(dataset)]
        self.parts = [self._stretch(part) for part in sound]
        if not self.parts:
            problem = f"it has no {SHORTEST:g} periods of motion in a row, with no lost or clipped reading"
            raise InputError(f"{first.source}: {problem}. {' '.join(self.flaws) or 'Give a longer record.'}")
        self.ends = np.cumsum([len(part.x) for part in self.parts])
        self.x, self.integral = (np.concatenate([getattr(p, name) for p in self.parts]) for name in ("x", "integral"))
        self.ages = self._ages(sound)
        self.drift = sparse.csr_array(sparse.block_diag([part.drift for part in self.parts]))
        steps = [np.diff(np.eye(part.drift.shape[1]), axis=0) for part in self.parts if self.order]
        self.roughness = SMOOTH[self.order] * block_diag(*(step.T @ step for step in steps))  # its cost
        self.drive = np.concatenate([part.drive for part in self.parts])
        self.length = next_fast_len(len(self.x) + round(2 * run_in * self.per_period), real=True)
        self.spectrum = np.fft.rfft(self.drive, self.length)
        self.s = 2j * math.pi * np.fft.rfftfreq(self.length, self.h)
        self.hum = sparse.csr_array(sparse.block_diag([self._mains(len(part.x)) for part in self.parts]))
        self._choose_rows()

    def drift_guesses(self) -> list[Array]:
        """Each has a coefficient for every spline of `drift`."""
        return [np.concatenate(each) for each in zip(*(p.guesses or [np.zeros(0)] for p in self.parts), strict=True)]

    def range_of(self, values: Array) -> Array:
        """Over the samples that count in an error."""
        return np.percentile(values[self._counted], (0.01, 99.99))

    def _ages(self, datasets: list[Dataset]) -> Array:
        """Of each sample, from 1 for the first to 0 for the last. Each file is taken to follow on from the last."""
        times, end = [], 0.0
        for source in dict.fromkeys(each.source for each in datasets):
            own = [(each, part) for each, part in zip(datasets, self.parts, strict=True) if each.source == source]
            offset = end - min(each.start for each, _ in own)
            for each, part in own:
                times.append(offset + each.start + np.linspace(0, len(each.readings) * each.step, len(part.x)))
            end = max(each[-1] for each in times)
        return np.asarray(1 - np.concatenate(times) / end)

    def _mains(self, count: int) -> Array:
        """[sample, wave]. Hum in the readings passes for a small force."""
        omegas = [hz / self._rig.scale.natural_frequency_hz for hz in MAINS_HZ]
        angles = np.outer(np.arange(count) * self.h, [omega for omega in omegas if omega * self.h < 2])
        return np.hstack([np.cos(angles), np.sin(angles)])

    def _sound_parts(self, dataset: Dataset) -> list[Dataset]:
        """With spikes and short gaps bridged, and cut at long ones."""
        readings, per_period = dataset.readings, self.per_period * self._coarser / self._finer
        lost = ~np.isfinite(readings)
        if self._finer == 1:
            lost |= find_spikes(readings)
        clipped = find_clipping(np.where(lost, np.nan, readings), noise_of(readings[~lost]))
        if clipped.any() and not self.flaws:
            self.flaws.append(f"The sensor is clipped in {clipped.mean():.1%} of the readings. Widen its range.")
        known = np.flatnonzero(~(lost | clipped))
        runs = np.split(known, 1 + np.flatnonzero(np.diff(known) > 1 + max(LONGEST_GAP * per_period, 1)))
        parts = []
        for run in (run for run in runs if len(run) > SHORTEST * per_period):
            part = dataset.part(slice(run[0], run[-1] + 1))
            bridged = CubicSpline(run, readings[run])(np.arange(run[0], run[-1] + 1))
            parts.append(dataclasses.replace(part, readings=bridged))
        return parts

    def _resampled(self, values: Array) -> Array:
        if self._coarser > 1:
            return np.asarray(gaussian_filter1d(values, self._coarser / 2, mode="nearest")[:: self._coarser])
        return upsampled(values, self._finer) if self._finer > 1 else values

    def _stretch(self, dataset: Dataset) -> Stretch:
        scale = self._rig.scale
        x = self._resampled(dataset.readings / scale.si(MOTION_UNITS[dataset.order]) * self._rig.keys.sensor.sign)
        drive = self._resampled(drive_signal(dataset) / scale.si(self._rig.forcing_unit()))
        if not dataset.order:
            return Stretch(x - self._rig.offset, drive, 0 * x, sparse.csr_array((len(x), 0)))
        times, spacing = np.arange(len(x), dtype=float) * self.h, DRIFT[dataset.order] * self.per_period
        first = self._run_in * self.per_period * self.h  # no error is counted before this, so nothing fixes a drift
        drift = bsplines(np.maximum(times, first), first, times[-1], math.ceil(len(x) / spacing))
        taper = np.clip(np.minimum(times - first, times[::-1]) * self.omega / 12, 0, 1) + 1e-3
        weighted = drift.T @ sparse.diags_array(taper * (times >= first))

        def slow_part(values: Array) -> Array:
            return np.asarray(spsolve(sparse.csc_array(weighted @ drift), weighted @ values))

        x = np.asarray(CubicSpline(times, x - x.mean()).antiderivative(dataset.order)(times), float)
        slow = slow_part(x)
        drifts = (self._steady_drift(times, x), _flattening_drift(x)) if dataset.order == 1 else ()
        guesses = [0 * slow, *(slow - slow_part(each) for each in drifts)]
        x = x - drift @ slow
        integral = CubicSpline(times, x).antiderivative()(times) * (dataset.order == 2)
        return Stretch(x, drive, integral - drift @ slow_part(integral), drift, guesses)

    def _steady_drift(self, times: Array, x: Array) -> Array:
        """What a vibrometer's offset has added, if that changes evenly. A rig with two wells has a slow part too."""
        width = 1.5 * self.per_period
        inside = slice(round(3 * width), -round(3 * width), round(self.per_period))
        slopes = np.gradient(gaussian_filter1d(x[::4], width / 4), 4 * self.h).repeat(4)[: len(x)][inside]
        if len(slopes) < 20:
            return np.asarray(np.polyval(np.polyfit(times, x, 1), times))
        weights = np.ones(len(slopes))
        for _ in range(30):  # towards the least absolute error, which passes over the moves between wells
            line = np.polyfit(times[inside], slopes, 1, w=weights)
            weights = (np.abs(slopes - np.polyval(line, times[inside])) + 1e-5 * x.std()) ** -0.5
        drift = np.polyval(np.polyint(line), times)
        return np.asarray(drift + np.mean(x - drift))

    def summing(self, kernel: Array) -> sparse.csr_array:
        """[row, sample]: it turns forces into errors."""
        starts = np.arange(0, len(self._places) + 1, len(kernel), dtype=np.int32)
        entries = np.outer(self._weights, kernel[::-1]).ravel()
        return sparse.csr_array((entries, self._places, starts), (len(self.rows), len(self.x)))

    def _choose_rows(self) -> None:
        """An error of force counts by how far it would move a well-damped oscillator. `kernel` gives that."""
        angles = np.arange(round(KERNEL * self.per_period)) * self.h * self.omega
        lead = 0.9
        response = np.where(angles > lead, np.exp(-0.35 * (angles - lead)) * np.sin(angles - lead), 0.0)
        kernel = gaussian_filter1d(response, 0.25 / (self.h * self.omega), mode="constant")
        kernel *= np.minimum(np.minimum(angles[::-1] / 3, angles / 0.5), 1) ** 2 * self.h / self.omega
        if self.order:  # integrating leaves much slow noise
            kernel -= SLOW_CUT * kernel.sum() * np.hanning(len(kernel)) / np.hanning(len(kernel)).sum()
        first, stride = round(self._run_in * self.per_period) + len(kernel), round(self.per_period / ROWS)
        starts = np.append(0, self.ends[:-1])
        self.rows = np.concatenate(
            [np.arange(a + first, b - 8, stride) for a, b in zip(starts, self.ends, strict=True)]
        )
        self._places = (self.rows[:, None] - np.arange(len(kernel))[::-1]).ravel().astype(np.int32)
        self._counted = np.unique(self._places[::3])
        power = uniform_filter1d(np.gradient(self.x) ** 2, 2 * len(kernel))[self.rows - len(kernel) // 3]
        self._weights = 1 / (np.sqrt(np.abs(power) / power.max()) + 0.25)  # so that small motion counts too
        self.kernel = kernel
        bending = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(len(self.x),) * 2) / self.h**2
        self.drift_accelerations = bending @ self.drift
        self.held_out = self.rows // (BLOCK * self.per_period) % HELD_OUT == HELD_OUT // 2


def _flattening_drift(x: Array) -> Array:
    """The parabola that leaves the least range. A rig that often crosses between wells keeps reaching the same ends."""
    powers = np.vander(np.linspace(-1, 1, len(x)), 3)
    starts, scaled = np.arange(0, len(x), max(len(x) // 200, 1)), x / (np.ptp(x) or 1.0)
    at, ones = powers[starts], np.ones((len(starts), 1))
    ends = np.append(-np.maximum.reduceat(scaled, starts), np.minimum.reduceat(scaled, starts))
    best = linprog([0, 0, 0, 1], np.block([[-at, -ones], [at, -ones]]), ends, bounds=(None, None))
    return np.zeros_like(x) if best.x is None else np.asarray(np.ptp(x) * powers @ best.x[:3])


def bsplines(places: Array, low: float, high: float, pieces: int) -> sparse.csr_array:
    """[place, spline] for the evenly spaced cubic ones. Beyond the two ends, the last pieces go on."""
    knots = low + (high - low) / pieces * np.arange(-3, pieces + 4)
    return sparse.csr_array(BSpline.design_matrix(places, knots, 3, extrapolate=True))


def _dominant_omega(rig: Rig, dataset: Dataset) -> float:
    """The mean of the velocity's spectrum, in and around the band."""
    readings = np.nan_to_num(dataset.readings - np.nanmean(dataset.readings))
    omegas = 2 * math.pi * np.fft.rfftfreq(len(readings), dataset.step / rig.scale.si("s"))
    near = (rig.band[0] / 2 < omegas) & (omegas < 1.5 * rig.band[1])
    power = np.abs(np.fft.rfft(readings)[near] * omegas[near] ** (1 - dataset.order)) ** 2
    if not power.sum() > 0:
        raise InputError(f"{dataset.source}: it shows no motion in shaker.band_hz. Check the time unit and the band.")
    return float(np.average(omegas[near], weights=power))
