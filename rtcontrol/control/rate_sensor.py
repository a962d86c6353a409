"""Displacement from a sensor of velocity or acceleration, sample by sample.

The reading is integrated and high-passed in one third-order Butterworth filter, so that an offset leaves no error. Nor
does a steady drift, apart from a small constant with an accelerometer. The result has no mean, and leads the true
displacement a little: `estimate_gain` says by how much.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated

import numpy as np

from rtcontrol.models.jit import Array, Struct, address_of, inner, scratch
from rtcontrol.rig.rig import Rig

CORNER = 0.25  # of the band's lower end. A motion of half that frequency is then understated by under 1%.
SETTLING = 16.0  # over the corner: the time in which the filter forgets how it started, to a part in 3000
# With an accelerometer, a model's estimate is corrected through this filter, which turns the phase by 180° near 1.5
# times its corner. The rate of that correction, times the corner, must stay below about 0.6 of the mean stiffness, or
# the estimate oscillates and grows.
STABLE_GAIN = 0.25
VELOCITY_GAIN = 4.0  # that rate with a vibrometer, whose readings need no filter
OFFSET_RATE = 0.1  # of the corner: how fast the offset of those is followed
STRAIGHT = 0.5  # radians of the forcing, over which a straight line can stand for lost readings
SPIKE = 12.0  # times the usual fourth difference
SPIKE_AGE = 3  # samples after which a spike can be told from a contact
THIRD, SECOND, FIRST, INPUT = range(4)  # a filter's state: three integrals of its high-passed input, and that input


class RateSensor(Struct):
    derivative: int  # 0 for any other sensor
    integrate: int  # the addresses of `_integrate` and `_restore_velocity`
    restore: int
    corner: float
    coupling: float  # the share by which the sensor's own AC coupling fades in a sample
    index: int  # of the last reading
    started: bool
    measured: Annotated[Array, ("f8", 4)]  # the filter
    recent: Annotated[Array, ("f8", 2 * SPIKE_AGE + 1)]  # readings, the newest first
    roughness: float
    x: float
    v: float
    # With a model, its velocity passes through the same coupling and filter, which shows what they take away.
    modelled: Annotated[Array, ("f8", 4)]
    modelled_mean: float
    offset: float  # of a vibrometer


def make_rate_sensor(rig: Rig) -> RateSensor:
    if not rig.derivative:
        return RateSensor.new()
    coupling = 1 - math.exp(-2 * math.pi * rig.keys.sensor.coupling_hz * rig.interval)
    return RateSensor.new(
        derivative=rig.derivative,
        integrate=address_of(_integrate, RateSensor, int, float, float, float, int),
        restore=address_of(_restore_velocity, RateSensor, float, float, int),
        corner=CORNER * rig.band[0],
        coupling=coupling,
    )


def reading_gain(rig: Rig, omega: float = 1.0) -> Callable[[Array], Array]:
    """The reading over the true displacement, as a phasor at any multiples of `omega`. It can be pickled."""
    corner = rig.keys.sensor.coupling_hz / rig.scale.natural_frequency_hz
    return functools.partial(_reading_gain, rig.derivative, corner, omega)


def _reading_gain(derivative: int, corner: float, omega: float, multiples: Array) -> Array:
    s = 1j * omega * multiples
    return np.asarray(s ** (derivative + 1) / (s + corner) if corner else s**derivative)


def estimate_gain(rig: Rig, omegas: Array) -> Array:
    """The displacement that is estimated with no model over the true one, as a phasor at each frequency."""
    if not rig.derivative:
        return np.ones(len(omegas))
    s, corner = 2j / rig.step * np.tan(omegas * rig.step / 2), CORNER * rig.band[0]
    butterworth = (s + corner) * (s * s + corner * s + corner**2)
    return np.asarray(reading_gain(rig)(omegas) * s ** (3 - rig.derivative) / butterworth)


@inner
def advance_filter(state: Array, corner: float, h: float, value: float) -> None:
    """One sample, by the trapezoidal rule."""
    half = h / 2
    first = state[FIRST] + half * state[INPUT]
    second = state[SECOND] + half * (state[FIRST] + first)
    third = state[THIRD] + half * (state[SECOND] + second)
    fed_back = corner * (2 * first + corner * (2 * second + corner * third))
    angle = corner * half
    passed = (value - fed_back) / (1 + angle * (2 + angle * (2 + angle)))
    state[INPUT], state[FIRST] = passed, first + half * passed
    state[SECOND], state[THIRD] = second + half**2 * passed, third + half**3 * passed


@inner
def _fourth_difference(readings: Array, first: int) -> float:
    ends, inside = readings[first] + readings[first + 4], readings[first + 1] + readings[first + 3]
    return float(ends - 4 * inside + 6 * readings[first + 2])


@inner
def _undo_spike(sensor: RateSensor, h: float) -> None:
    """Once integrated, a lone false reading would swing the estimate for several periods."""
    recent = sensor.recent
    after, own, before = _fourth_difference(recent, 0), _fourth_difference(recent, 1), _fourth_difference(recent, 2)
    shaped = abs(before + after + 4 / 3 * own) + abs(before - after) < 0.5 * abs(own)  # as 1, −4, 6, −4, 1
    if shaped and abs(own) > SPIKE * sensor.roughness:
        effect = scratch(4)
        effect[THIRD] = effect[SECOND] = effect[FIRST] = effect[INPUT] = 0.0
        for age in range(SPIKE_AGE + 1):
            advance_filter(effect, sensor.corner, h, 0.0 if age else own / 6)
        for i in range(4):
            sensor.measured[i] -= effect[i]
        recent[SPIKE_AGE] -= own / 6
    sensor.roughness += (abs(_fourth_difference(recent, 2)) - sensor.roughness) / 100


@inner
def _swing_on(state: Array, corner: float, h: float, omega: float) -> float:
    """The next reading, if the rig goes on as a sine of this frequency."""
    passed = -(omega**2) * (state[SECOND] + h * state[FIRST] + h * h / 2 * state[INPUT])
    first = state[FIRST] + h / 2 * (state[INPUT] + passed)
    second = state[SECOND] + h / 2 * (state[FIRST] + first)
    third = state[THIRD] + h / 2 * (state[SECOND] + second)
    return float(passed + corner * (2 * first + corner * (2 * second + corner * third)))


def _integrate(sensor: RateSensor, index: int, reading: float, h: float, omega: float, longest_gap: int) -> float:
    """Bring `x` and `v` to this sample. `omega` is the forcing's, for filling in lost readings."""
    state, recent, samples = sensor.measured, sensor.recent, index - sensor.index
    if not (sensor.started and 0 < samples < longest_gap and math.isfinite(state[THIRD])):
        state[THIRD], state[SECOND], state[FIRST], state[INPUT] = reading / sensor.corner**3, 0.0, 0.0, 0.0
        for age in range(len(recent)):
            recent[age] = reading
        sensor.started, sensor.roughness, samples = True, 0.0, 1
    for left in range(samples, 0, -1):
        for age in range(len(recent) - 1, 0, -1):
            recent[age] = recent[age - 1]
        if left > 1 and samples * h * omega > STRAIGHT:
            recent[0] = _swing_on(state, sensor.corner, h, omega)
        else:
            recent[0] += (reading - recent[0]) / left
        advance_filter(state, sensor.corner, h, recent[0])
        _undo_spike(sensor, h)
    sensor.index = index
    sensor.x = state[FIRST] if sensor.derivative == 1 else state[SECOND]
    sensor.v = state[INPUT] if sensor.derivative == 1 else state[FIRST]
    return float(sensor.x)


def _restore_velocity(sensor: RateSensor, predicted: float, h: float, samples: int) -> float:
    """The measured velocity, with the slow part that it lacks taken from a model's. `samples` is 0 to start afresh."""
    state = sensor.modelled
    if not samples:
        state[THIRD] = state[SECOND] = state[FIRST] = state[INPUT] = sensor.modelled_mean = 0.0
        sensor.offset = sensor.measured[THIRD] * sensor.corner**3
    for _ in range(samples):
        sensor.modelled_mean += sensor.coupling * (predicted - sensor.modelled_mean)
        advance_filter(state, sensor.corner, h, predicted - sensor.modelled_mean)
    if sensor.derivative == 2:
        return float(sensor.v + predicted - state[INPUT])
    restored = sensor.recent[0] - sensor.offset + sensor.modelled_mean
    sensor.offset += OFFSET_RATE * sensor.corner * h * (restored - predicted)
    return float(restored)
