"""A stretch of measured motion, and the one judge of whether it has settled, and to what. No model is used."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from rtcontrol.analysis.noise import find_clipping, find_spikes, noise_of
from rtcontrol.analysis.repeating import HUM, LEAST_AVERAGED, least_period, steady_end
from rtcontrol.analysis.settling import Doubts, find_period, is_settling, is_steady, repeats_roughly, rms
from rtcontrol.control.strategies.reference import HARMONICS
from rtcontrol.models.jit import Array
from rtcontrol.models.units import Scale
from rtcontrol.orbits.sweeps import APERIODIC_PERIODS, PHASES
from rtcontrol.rig.schema import MAINS_HZ

TOLERANCE = 0.01  # the rms by which settled motion may differ from where it ends up, as a share of its own
MAX_PERIOD = 16
COMPARED = 4  # harmonics by which one forcing period is compared with another
SLOWEST = 0.1  # of the forcing's frequency. Below this, a rate sensor's drift would pass for motion.
CLIPPED = "The sensor is clipped, so it understates the motion. Widen its range, centre it, or use less forcing."


@dataclass(frozen=True, eq=False)
class Sensor:
    """What is known of the one that saw a motion."""

    floor: float = 0.0  # the rms that it shows at rest
    # Of velocity or acceleration: its readings, and their ratio to x at multiples of the forcing's frequency.
    readings: Array | None = None
    gain: Callable[[Array], Array] = np.ones_like
    was_clipped: bool = False  # as the guard saw it, which notices that in a small motion too


@dataclass(eq=False, repr=False)
class Motion:
    """The arrays have an entry for each sample. Values are in model units, unless their name gives a unit.

    `harmonics[k]` is the complex amplitude at k times the forcing's frequency, so that the periodic part of x is
    Re Σ harmonics[k] exp(2πik·turns). It and the size are averages over the end of the stretch.
    """

    turns: Array  # forcing periods so far: the forcing is sin(2π·turns)
    x: Array  # the displacement, as it was read or estimated
    u: Array
    tau: Array
    excitation: Array | None = None  # from a force sensor or a base accelerometer
    scale: Scale | None = None
    forcing_hz: float | None = None
    forcing_amplitude: float | None = None  # in the device's unit
    tolerance: float = TOLERANCE
    max_period: int = MAX_PERIOD
    sensor: Sensor = Sensor()
    excitation_unit: str | None = None
    for_good: bool = True  # if not, it has a period as soon as it repeats, whatever slow change may still be to come

    def __post_init__(self) -> None:
        self.period: int | None = None  # in forcing periods, if the motion has settled
        self.peak_to_peak = self.noise = math.nan  # that is how far a harmonic may be off
        self.harmonics = self.input_harmonics = self._forcing = np.full(2, complex(math.nan))
        self.waves = np.zeros((0, PHASES))  # [forcing period, phase]: one orbit, or else the last periods as they were
        self.averaged = 0  # forcing periods
        self.mean = math.nan  # which only a sensor of displacement can tell
        self.clipped = self.settling = False  # a clipped motion never counts as settled
        self.estimate = self.x  # as the loop had it, sample by sample
        self.excitation_harmonics: Array | None = None
        if len(self.turns) > 4 and self.turns[-1] - self.turns[0] > 1:
            self._judge()

    def __repr__(self) -> str:
        size = f"{self.peak_to_peak_mm:.4g} mm" if self.scale else f"{self.peak_to_peak:.4g}"
        unsettled = "that the sensor has clipped" if self.clipped else "that has not settled"
        return f"<Motion {f'of period {self.period}' if self.period else unsettled}, peak-to-peak {size}>"

    @property
    def settled(self) -> bool:
        return self.period is not None

    @property
    def peak_to_peak_mm(self) -> float | None:
        return self.peak_to_peak * self.scale.length_mm if self.scale else None

    @property
    def mean_mm(self) -> float | None:
        return self.mean * self.scale.length_mm if self.scale and math.isfinite(self.mean) else None

    @property
    def x_mm(self) -> Array | None:
        return self.x * self.scale.length_mm if self.scale else None

    @property
    def time_s(self) -> Array | None:
        return self.tau * self.scale.si("s") if self.scale else None

    @property
    def phase_lag(self) -> float:
        """In radians, of the first harmonic behind the excitation or, if that is not measured, the forcing."""
        return float(np.angle(self._forcing[1] / self.harmonics[1]))

    def _judge(self) -> None:
        turns, integrated = self.turns, self.sensor.readings is not None
        readings = self.x if self.sensor.readings is None else self.sensor.readings
        sound, per_period = np.isfinite(readings) & ~find_spikes(readings), len(turns) / (turns[-1] - turns[0])
        phases = PHASES * min(max(math.ceil(per_period / PHASES), 4), 128)  # fine enough to miss no peak
        end = math.floor(turns[-1] * phases) + 1
        grid = np.arange(end - int(turns[-1] - turns[0]) * phases, end).reshape(-1, phases) / phases
        waves, noise = scipy.interpolate.CubicSpline(turns[sound], readings[sound])(grid), noise_of(readings[sound])
        latest = sound & (turns > turns[-1] - APERIODIC_PERIODS)
        flat_tops = find_clipping(readings[latest], min(noise, self.sensor.floor or noise))
        self.clipped = self.sensor.was_clipped or bool(flat_tops.any())
        hum = math.sqrt(max(self.sensor.floor**2 - 1.5 * noise**2, 0.0))
        self.averaged = min(len(waves), LEAST_AVERAGED)
        if extrapolates := self.for_good and self.forcing_amplitude != 0:
            self._find_period(waves, noise, hum, per_period)
        elif not self.clipped and (period := least_period(waves, readings[sound], self.tolerance, self.max_period)):
            self.period, self.averaged = period, steady_end(waves, period, self.tolerance)

        presumed = self.max_period == 1  # what does not repeat is then taken for noise, and averaged out
        span, grid = self.period or 1, grid[-self.averaged :]
        repeats = waves[-self.averaged :].reshape(-1, span * phases)
        orbit = _averaged(repeats)
        noise = 2.5 * float(np.std(repeats - orbit)) / math.sqrt(self.averaged * min(per_period, phases))
        by_hum = 2 * hum * self._near_mains(np.ones(1))[0]
        self.noise = (noise + by_hum) / abs(self.sensor.gain(np.ones(1))[0])

        def harmonics_of(values: Array) -> Array:
            wave = np.roll(_averaged(values).reshape(-1, phases).mean(axis=0), end)
            count = max(min(HARMONICS, int(per_period) // 2 - 1), 1)
            return np.asarray(np.fft.rfft(wave)[: count + 1] * [1, *[2] * count] / phases)

        def sampled(values: Array) -> Array:
            kept = slice(max(int(np.searchsorted(turns, grid[0, 0])) - 4, 0), None)
            return np.asarray(scipy.interpolate.CubicSpline(turns[kept], values[kept])(grid))

        self.harmonics = self._as_displacement(harmonics_of(repeats), 1)
        if self.period and not extrapolates:  # averaging shows a drift that is lost in the noise of single readings
            early, late = (harmonics_of(half)[1] for half in np.array_split(repeats, 2))
            if abs(late - early) > self.tolerance * abs(late + early) / 2 + 3 * noise:
                self.period = None
        self.input_harmonics = harmonics_of(sampled(self.u))
        self._forcing = harmonics_of(np.sin(2 * math.pi * grid))
        if self.excitation is not None:
            self._forcing = self.excitation_harmonics = harmonics_of(sampled(self.excitation))
        orbit = np.fft.irfft(self._as_displacement(self._clear_spectrum(orbit, noise), span))
        if integrated:  # the estimate's periodic part leads the motion, and is put right
            estimated = _averaged(sampled(np.nan_to_num(self.x)).reshape(repeats.shape))
            self.x = self.x + np.interp(turns, grid[:span].ravel(), orbit - estimated, period=span)
            waves = np.interp(grid[-1] - np.arange(min(len(waves), APERIODIC_PERIODS))[::-1, None], turns, self.x)
        kept = orbit if self.period or presumed else waves[-APERIODIC_PERIODS:]
        self.waves = np.roll(kept, end % phases).reshape(-1, phases)[:, :: phases // PHASES]
        self.peak_to_peak, self.mean = float(np.ptp(kept)), math.nan if integrated else float(kept.mean())

    def _find_period(self, waves: Array, noise: float, hum: float, per_period: float) -> None:
        """Higher harmonics count for less, as they do in the displacement."""
        orders, gain = np.arange(1.0, COMPARED + 1), self.sensor.gain
        weights = np.minimum(np.abs(gain(orders[:1]) / gain(orders)), 1 / orders)
        rows = np.fft.rfft(waves)[:, 1 : COMPARED + 1] * (2 * weights / waves.shape[1])
        if self.max_period > 1:  # a subharmonic also moves the mean from period to period, far faster than drift does
            means = waves.mean(axis=1)
            rows, weights = (
                np.column_stack([rows, np.diff(means, prepend=means[0]) / math.sqrt(2)]),
                np.append(weights, 1),
            )
        least_window = 0.0
        if self.forcing_hz and self.forcing_amplitude and hum > TOLERANCE / 2 * rms(rows[-LEAST_AVERAGED:]):
            least_window = 2 * self.forcing_hz / max(min(abs(hz - self.forcing_hz) for hz in MAINS_HZ), 1e-9)
        of_a_row = noise * math.sqrt(2 * float(weights @ weights) / per_period)
        hum = max(hum, HUM * noise)
        doubts = Doubts(self.tolerance, of_a_row, hum, least_window)
        hides_more = functools.partial(self._has_slower_part, waves, noise / math.sqrt(per_period))
        if self.max_period == 1:
            self.period, self.averaged = 1 if is_steady(rows, doubts) and not self.clipped else None, len(waves)
            self.settling = repeats_roughly(rows, doubts)
        elif not self.clipped and (found := find_period(rows, doubts, self.max_period, hides_more)):
            self.period, self.averaged = found
        else:
            self.settling = not self.clipped and len(rows) > 2 and is_settling(rows, doubts, self.max_period)

    def _has_slower_part(self, waves: Array, noise: float, period: int, count: int) -> bool:
        """Whether the last `count` forcing periods hold a slow motion that does not repeat with this period.

        It can be small in a velocity or an acceleration, and still large in the displacement. `noise` is of a
        period's mean.
        """
        if self.sensor.readings is None:
            return False
        repeats = waves[-count:].reshape(count // period, -1)
        rest = (repeats - _averaged(repeats)).ravel()
        sizes = 4 * np.abs(np.fft.rfft(rest * np.hanning(len(rest)), 2 * len(rest))[1 : 2 * count + 1]) / len(rest)
        orders = np.arange(1, len(sizes) + 1) / (2 * count)
        expected = [*np.arange(period + 1) / period, *(hz / self.forcing_hz for hz in MAINS_HZ if self.forcing_hz)]
        apart = np.abs(orders[:, None] - expected).min(axis=1) * count  # in the window's own lines
        clear = (apart >= 2) & (orders >= SLOWEST) & (sizes > 10 * noise / math.sqrt(count))
        gains = np.abs(self.sensor.gain(orders))
        allowed = 1.5 * self.tolerance * math.sqrt(2) * repeats.std() / gains[-1]
        return bool(((sizes / gains)[clear] > allowed).any())

    def _near_mains(self, orders: Array) -> Array:
        """At each of these multiples of the forcing's frequency, the share of any hum that averaging may leave."""
        if not self.forcing_hz:
            return np.zeros(len(orders))
        beats = np.abs(orders[:, None] - np.divide(MAINS_HZ, self.forcing_hz)).min(axis=1) * self.averaged
        return np.asarray(1 / (1 + (beats / 1.2) ** 3))

    def _clear_spectrum(self, orbit: Array, noise: float) -> Array:
        """Harmonics that are lost in the noise, or that may be the mains' hum, could only add to its size."""
        spectrum = np.fft.rfft(orbit)
        sizes, orders = 2 * np.abs(spectrum) / len(orbit), np.arange(len(spectrum)) / (self.period or 1)
        clear = sizes > 3 * noise + 2 * self.sensor.floor * self._near_mains(orders)
        clear[0] = clear[1 + sizes[1:].argmax()] = True
        return np.asarray(spectrum * clear)

    def _as_displacement(self, spectrum: Array, periods: int) -> Array:
        """From that of the readings over so many forcing periods."""
        if self.sensor.readings is None:
            return spectrum
        return np.append(0, spectrum[1:] / self.sensor.gain(np.arange(1, len(spectrum)) / periods))


def _averaged(repeats: Array) -> Array:
    """Over the rows, with a taper that keeps hum out."""
    weights = np.sin(math.pi * (np.arange(repeats.size) + 0.5) / repeats.size).reshape(repeats.shape) ** 2
    return np.asarray((weights * repeats).sum(axis=0) / weights.sum(axis=0))
