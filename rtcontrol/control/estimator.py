"""Bringing the estimate to the newest sample, across lost samples and the sensor's delay."""

import math

import numpy as np

from rtcontrol.control.core import DIRECT, FILTERED, MODEL_FREE, Core, acting_input, tau_at
from rtcontrol.control.kalman import absorb, correct, predict, restart
from rtcontrol.control.misfit import compare, skip_window
from rtcontrol.control.notch import notched
from rtcontrol.control.sampled import move
from rtcontrol.models.angles import wrapped
from rtcontrol.models.flow import copy
from rtcontrol.models.jit import Array, address_of, call, inner, scratch
from rtcontrol.models.model import MAX_STATES


@inner
def _take_readings(core: Core, readings: Array) -> None:
    for sensor in range(core.sensors):
        core.z[core.measured[sensor]] = readings[sensor]


@inner
def _difference(core: Core, readings: Array, samples: int) -> None:
    """With no model, a velocity that is not measured is the change of its displacement."""
    for sensor in range(core.sensors):
        state = core.measured[sensor]
        if state % 2 == 0 and state + 1 < core.n:
            core.z[state + 1] = (readings[sensor] - core.z[state]) / (samples * core.h) if samples else 0.0
    _take_readings(core, readings)


def _filter(core: Core, readings: Array, samples: int) -> float:
    filter, then = core.filter, core.index - core.delay
    if not samples:
        restart(filter, core.resonant)
    for index in range(then - samples, then):
        predict(filter, core.flow, core.resonant, core.lag, tau_at(core, index), core.h, acting_input(core, index))
    if core.rate_sensor.derivative:
        readings[0] = call(core.rate_sensor.restore, (core.rate_sensor, filter.z[1], core.h, samples))
    for sensor in range(core.sensors):
        if sensor == 0 and core.rate_sensor.derivative == 2:  # allowing for a knock would pass STABLE_GAIN
            absorb(filter, core.resonant, 1, readings[0] - filter.z[1])
        else:
            correct(filter, core.resonant, core.h, core.measured[sensor], readings[sensor])
    copy(filter.z, core.z, core.order + 1)
    for index in range(then, core.index):
        move(core.flow, core.lag, tau_at(core, index), core.h, core.z, acting_input(core, index))
    return 0.0


def _measure_misfit(core: Core, readings: Array, samples: int) -> float:
    misfit, then = core.misfit, core.index - core.delay
    if not samples:
        skip_window(misfit, core.sensors)
    for index in range(then - samples, then):
        move(core.flow, core.lag, tau_at(core, index), core.h, misfit.shadow, acting_input(core, index))
    z = core.filter.z if core.estimation == FILTERED else core.z
    compare(misfit, readings, core.measured[: core.checks.watched], z, core.order)
    return 0.0


def attach_estimator(core: Core, is_ideal: bool) -> None:
    """Compile the parts that it may need. An ideal plant needs only those that are in use."""
    if not core.run_filter and (core.estimation == FILTERED or not is_ideal):
        core.run_filter = address_of(_filter, Core, np.ndarray, int)
    if not core.measure_misfit and (core.checks.max_misfit < math.inf or not is_ideal):
        core.measure_misfit = address_of(_measure_misfit, Core, np.ndarray, int)


@inner
def estimate(core: Core, raw: Array, previous: int) -> None:
    """`previous` is the index of the sample before, or -1."""
    readings, samples = scratch(MAX_STATES), core.index - previous
    for sensor in range(core.sensors):
        readings[sensor] = raw[sensor] - core.bias if sensor == core.position_sensor else raw[sensor]
        state = core.measured[sensor]
        if core.angles >> state & 1 and math.isfinite(core.z[state]):
            readings[sensor] = core.z[state] + wrapped(readings[sensor] - core.z[state], 1, 0)
    if previous < 0 or core.restarting or not 0 < samples < core.longest_gap or not math.isfinite(core.filter.z[0]):
        samples, core.restarting = 0, False  # nothing that came before is of use
    if core.estimation == DIRECT:
        unread = samples if core.order > core.n else 0  # no sensor gives an exciter's states
        for index in range(core.index - unread, core.index):
            move(core.flow, core.lag, tau_at(core, index), core.h, core.z, acting_input(core, index))
        _take_readings(core, readings)
    elif core.estimation == FILTERED:
        call(core.run_filter, (core, readings, samples))
    elif core.rate_sensor.derivative:
        core.z[0], core.z[1] = core.rate_sensor.x, core.rate_sensor.v
    else:
        _difference(core, readings, samples)
    if core.estimation == MODEL_FREE:
        notched(core.x_notch, core.z[0])
        notched(core.v_notch, core.z[1])
    if core.checks.max_misfit < math.inf:
        call(core.measure_misfit, (core, readings, samples))
