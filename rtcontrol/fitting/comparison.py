"""Comparing a rig with its model: the gain and the zero that best explain its latest periods.

One sensor cannot tell its own gain from the amplifier's while the motion is small, so either shows here.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy

from rtcontrol.analysis.response import Response
from rtcontrol.control.core import Core
from rtcontrol.control.kalman import Filter
from rtcontrol.control.rate_sensor import estimate_gain
from rtcontrol.fitting.adaptation import latest_signals, wiring_of
from rtcontrol.fitting.prediction import Signals, find_gains, prediction_errors
from rtcontrol.fitting.wells import find_wells
from rtcontrol.models.flow import NORMAL, rescaled
from rtcontrol.models.jit import Array
from rtcontrol.models.learned import pushes
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import Rig

PERIODS = 12  # of the forcing, that are compared
LEFT_OUT = 2  # the first of those, in which the exciter's states are not yet right
SAMPLES = 64  # in a period, which are enough
TOLERATED = 1.25  # a gain within this factor is left to the guard, which allows for it
OTHER_GAINS = (0.4, 1.0, 2.5, -0.4, -1.0, -2.5)  # to start from, if the model does not explain the readings
CLEARLY = 0.5  # another gain or zero counts only if it leaves under this share of the errors
EXPLAINED = 0.15  # of the motion's rms: errors under this mean that the model explains it
LOUD = 1.6  # the least gain for which the amplifier is blamed by a large motion's phase alone. A spring drifts too.


class Found(NamedTuple):
    gain: float  # 1 unless there is evidence of another
    zero: float | None  # what the sensor reads at x = 0, if there is evidence that it has moved
    is_unclear: bool = False  # no one gain explains the readings well, as when it has changed among them


class Fit(NamedTuple):
    error: float  # rms, as a share of the motion's
    gain: float
    zero: float
    well: float  # that the rig starts in


def is_unchanged(gain: float) -> bool:
    return 1 / TOLERATED <= gain <= TOLERATED


def gain_by_probe(rig: Rig, response: Response) -> float:
    """How strongly a probe was answered, beside what a model says that was learned on this link. With none it is 1."""
    learned, omega = rig.keys.learned, response.natural
    if not learned or rig.keys.recording:
        return 1.0
    gain, *poles = learned.exciter
    expected = gain * sum(pushes(poles, learned.push, learned.shift or np.zeros(3), learned.modes or [], omega))
    late = cmath.exp(-1j * omega * learned.delay_ms * 1e-3 / rig.scale.si("s"))
    ratio = response.push(omega) / (expected * late * estimate_gain(rig, np.array([omega]))[0])
    return math.copysign(abs(ratio), ratio.real)


def compare(rig: Rig, core: Core, omega: float, rows: Array) -> Found:
    """`core` is a snapshot with the model, and `omega` the forcing's."""
    per_period = 2 * math.pi / omega / core.h
    if len(rows) < (LEFT_OUT + 2) * per_period:
        return Found(1.0, None)
    stride, signals, wiring = math.ceil(per_period / SAMPLES), latest_signals(rows), wiring_of(core, omega)
    wiring.measured = min(rig.derivative, 1)  # a rate sensor is compared as a velocity
    signals = _thinned(signals._replace(readings=_compared(rig, signals.readings)), stride)
    wiring.h, wiring.delay, wiring.input_delay = core.h * stride, wiring.delay / stride, wiring.input_delay / stride
    period, flow = round(per_period / stride), rescaled(core.flow, 0.2 / NORMAL)
    wiring.warm_up, mean, size = period, float(signals.readings.mean()), float(signals.readings.std())
    if not size:
        return Found(1.0, None)

    def errors(gain: float, zero: float, well: float, amplifier: float = 1.0) -> Array:
        """Of predictions half a period ahead, as shares of the motion's rms."""
        noise = 0.01 * size / abs(gain)
        wiring.sensor_gain, wiring.offset, wiring.first = 1 / gain, zero, well
        wiring.amplitude_gain = amplifier * core.amplitude
        wiring.input_gain = amplifier if rig.channel in SHAKER_CHANNELS else 1.0
        gains = find_gains(flow, wiring, signals, Filter.new(noise=noise, disturbance=10 * noise))
        found = prediction_errors(flow, wiring, signals, gains, period // 2)[0]
        judged = found[LEFT_OUT * period :]
        return np.asarray(np.nan_to_num(gain * judged / size, nan=10.0).clip(-10, 10) / math.sqrt(len(judged)))

    def fitted(gain: float, zero: float, well: float, holds_gain: bool = False) -> Fit:
        """The gain keeps its sign."""

        def at(steps: Array) -> tuple[float, float]:
            """They start at 1, because the solver's differences are relative."""
            return gain * math.exp(0.0 if holds_gain else min(max(steps[0] - 1, -3), 3)), zero + size * (steps[1] - 1)

        def errors_at(steps: Array) -> Array:
            return errors(*at(steps), well)

        fit = scipy.optimize.least_squares(errors_at, [1.0, 1.0], diff_step=[1e-3, 1e-3], xtol=1e-2, max_nfev=8)
        return Fit(math.sqrt(2 * fit.cost), *at(fit.x), well)

    def fitted_amplifier(zero: float, well: float) -> Fit:
        def errors_at(amplifier: Array) -> Array:
            return errors(1.0, zero, well, amplifier[0])

        fit = scipy.optimize.least_squares(errors_at, [1.0], diff_step=[1e-3], xtol=1e-2, max_nfev=8)
        return Fit(math.sqrt(2 * fit.cost), float(fit.x[0]), zero, well)

    def starts(gain: float) -> list[tuple[float, float, float]]:
        """The rig may be in any well."""
        return [(gain, mean - gain * well * (not rig.derivative), well) for well in wells]

    wells, bias = find_wells(rig, core.flow) or [0.0], float(core.bias)
    as_it_was = starts(1.0) if rig.derivative else [(1.0, bias, 0.0)]
    best = min(fitted(*start) for start in as_it_was)
    # A large motion needs so little forcing that it fits either sign fairly well.
    is_reversed = min(fitted(*start) for start in starts(-1.0)).error < CLEARLY * best.error
    if is_reversed or not (is_unchanged(best.gain) and best.error < EXPLAINED):
        best = min(best, *(fitted(*start) for gain in OTHER_GAINS for start in starts(gain)))
        same_gain = min(fitted(*start, holds_gain=True) for start in {*as_it_was, *starts(1.0)})
        best = best if best.error < CLEARLY * same_gain.error else same_gain
    is_unclear = best.error > EXPLAINED
    if is_unchanged(best.gain):  # a large motion hardly grows with the amplifier's gain
        louder = fitted_amplifier(best.zero, best.well)
        if louder.gain > LOUD and louder.error < min(CLEARLY * best.error, EXPLAINED):
            return Found(louder.gain, None)
        is_unclear |= louder.gain > TOLERATED
    has_moved = not rig.derivative and best.error < CLEARLY * np.linalg.norm(errors(best.gain, bias, 0.0))
    return Found(best.gain, best.zero if has_moved else None, is_unclear)


def _compared(rig: Rig, readings: Array) -> Array:
    """The displacement or the velocity, with lost readings filled in and any AC coupling undone."""
    ticks, known = np.arange(len(readings)), np.isfinite(readings)
    values = np.asarray(np.interp(ticks, ticks[known], readings[known]))
    if rig.derivative == 2:
        values = _integral(values, rig.step)
    if rig.derivative and (corner_hz := rig.keys.sensor.coupling_hz):
        values = values + corner_hz / rig.scale.natural_frequency_hz * _integral(values, rig.step)
    return values


def _integral(values: Array, step: float) -> Array:
    """Less its drift. A taper keeps the motion itself out of that."""
    ticks, summed = np.arange(len(values)), step * (np.cumsum(values) - values / 2)
    return np.asarray(summed - np.polyval(np.polyfit(ticks, summed, 1, w=np.hanning(len(ticks))), ticks))


def _thinned(signals: Signals, stride: int) -> Signals:
    """An input is held for a sample, so its mean stands for it."""
    count = len(signals.readings) // stride * stride
    inputs = signals.inputs[:count].reshape(-1, stride).mean(axis=1)
    readings, turns, amplitudes = (np.ascontiguousarray(values[:count:stride]) for values in signals[:3])
    return Signals(readings, turns, amplitudes, inputs)
