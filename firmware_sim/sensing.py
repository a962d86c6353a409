"""The simulated rig's sensors: their delay, sign, offset, drift, hum, noise and converter."""

import math
from typing import Annotated

import numpy as np

from rtcontrol.models.jit import Array, Record, Struct, tick_kernel
from rtcontrol.models.model import MAX_STATES

EXCITER_NOISE = 2e-3  # of an accelerometer or a force sensor, in model units


class Sensors(Struct):
    """In model units. With a vibrometer or an accelerometer, an error is that of such a motion at ω₀."""

    count: int  # besides the exciter's
    states: Annotated[Array, ("i8", MAX_STATES)]  # that they measure
    in_si: Annotated[Array, ("f8", MAX_STATES)]
    excitation_in_si: float  # or 0 if it is not measured
    sign: float
    noise: float
    range: float
    quantum: float  # or 0 for an ideal converter
    # Of the first sensor.
    offset: float
    drift: float  # in a tick
    hum: float
    hum_angle: float  # in a tick
    derivative: int
    h: float  # a tick
    coupling: float
    speed: float  # at the last reading
    average: float  # that AC coupling takes off


@tick_kernel
def sense(held: Record, seen: Array, first: int, draws: Array, line: Array, readings: Array) -> None:
    """Readings in SI, for each row of `seen` from the tick `first` on.

    `draws` has a standard normal for each reading, and then any spike. `line` has the rows that are still on their
    way, and one more.
    """
    sensors = held[0]
    for k in range(len(seen)):
        tick = first + k
        for i in range(seen.shape[1]):
            line[tick % len(line), i] = seen[k, i]
        old = line[(tick + 1) % len(line)]
        for sensor in range(sensors.count):
            value, error = old[sensors.states[sensor]], sensors.noise * draws[k, sensor]
            if sensor == 0:
                error += sensors.offset + sensors.drift * tick + draws[k, -1]
                if sensors.hum:
                    error += sensors.hum * math.sin(sensors.hum_angle * tick)
            if sensor == 0 and sensors.derivative:
                value = old[1] if sensors.derivative == 1 else (old[1] - sensors.speed) / sensors.h
                sensors.speed = old[1]
                sensors.average += sensors.coupling * (value - sensors.average)
                value -= sensors.average
            value = sensors.sign * value + error
            if sensors.quantum and math.isfinite(value):
                value = np.rint(min(max(value, -sensors.range), sensors.range) / sensors.quantum) * sensors.quantum
            readings[k, sensor] = value * sensors.in_si[sensor] if abs(value) < 1e30 else math.inf
        if sensors.excitation_in_si:
            readings[k, -1] = (old[-1] + EXCITER_NOISE * draws[k, sensors.count]) * sensors.excitation_in_si
