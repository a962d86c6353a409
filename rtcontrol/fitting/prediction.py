"""A model run against measured motion: corrected by a Kalman filter, or freely from given states.

Time is the sensor's, so its delay is a delay of all that drives the model. The filter's gains are found once and then
held while the parameters are varied, which makes a run several times cheaper and its errors smooth.
"""

import math
from typing import NamedTuple

import numpy as np

from rtcontrol.control.kalman import Filter, absorb, allow_for_knock, is_surprise, predict, restart
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.models.flow import copy, evaluate
from rtcontrol.models.jit import Array, Record, Struct, inner, kernel

LONG_GAP = 100  # missing readings, after which the filter starts afresh
NUDGE = 1e-7


class Wiring(Struct):
    """How the signals meet the model, in model units and ticks."""

    n: int  # the oscillator's states
    h: float
    omega: float
    forcing: int  # its place among the parameters
    amplitude_gain: float
    delay: float  # of the forcing
    input_gain: float
    input_offset: float
    input_delay: float
    lag: float
    sampled: bool  # the inputs are samples of a smooth signal, and not values that were held
    measured: int  # the state that is read
    sensor_gain: float
    offset: float
    warm_up: int  # ticks after a start that are not scored
    first: float  # the first state at the start, and its variance, for a sensor that does not read it
    doubt: float


class Signals(NamedTuple):
    """An entry for each tick. A reading that is missing is NaN."""

    readings: Array
    turns: Array  # of the forcing
    amplitudes: Array
    inputs: Array


@inner
def between(values: Array, place: float, cubic: bool) -> float:
    last = len(values) - 1
    k = min(max(math.floor(place), 0), last - 1)
    s, b, c = min(max(place - k, 0.0), 1.0), values[k], values[k + 1]
    if not cubic:
        return float(b + s * (c - b))
    a, d = values[max(k - 1, 0)], values[min(k + 2, last)]
    third, second = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
    return float(b + s * (c - b - second - third + s * (second + s * third)))


@inner
def drive_at(flow: Record, wiring: Wiring, signals: Signals, k: int) -> tuple[float, float]:
    """Set the forcing for the tick `k`. Returns its time and its input."""
    flow.p[wiring.forcing] = wiring.amplitude_gain * between(signals.amplitudes, k - wiring.delay, False)
    place = k - wiring.input_delay + 0.5 * wiring.sampled
    u = between(signals.inputs, place, wiring.sampled)
    if wiring.sampled:  # holding it for a tick weakens it by this much
        u -= (between(signals.inputs, place - 1, True) - 2 * u + between(signals.inputs, place + 1, True)) / 24
    tau = signals.turns[k] % 1 * 2 * math.pi / wiring.omega - wiring.delay * wiring.h
    return tau, wiring.input_gain * (u - wiring.input_offset)


@kernel
def find_gains(flow: Record, wiring: Wiring, signals: Signals, filter: Filter) -> Array:
    """For each tick, the Kalman gains and then the weight of its error: 0 unless it is to be scored.

    A `patient` filter allows for knocks.
    """
    n, m, p = wiring.n, wiring.measured, filter.covariance
    gains, missing, age = np.zeros((len(signals.readings), n + 1)), LONG_GAP, 0
    for k in range(len(gains)):
        reading = (signals.readings[k] - wiring.offset) * wiring.sensor_gain
        if math.isfinite(reading):
            if missing >= LONG_GAP or not math.isfinite(filter.z[0] + p[0]):
                restart(filter, n)
                filter.z[0], p[0] = wiring.first, wiring.doubt or 1.0
                age = 0
            if filter.patient and is_surprise(filter, n, m, reading - filter.z[m]):
                allow_for_knock(filter, n, wiring.h, m, reading - filter.z[m])
            variance = p[m * n + m] + filter.noise**2
            for i in range(n):
                gains[k, i] = p[i * n + m] / variance
            gains[k, n] = -1.0 if age == 0 else (age >= wiring.warm_up) * filter.noise / math.sqrt(variance)
            absorb(filter, n, m, reading - filter.z[m])
            missing = 0
        else:
            missing += 1
        if missing < LONG_GAP:
            tau, u = drive_at(flow, wiring, signals, k)
            predict(filter, flow, n, wiring.lag, tau, wiring.h, u)
            age += 1
    return gains


@kernel
def prediction_errors(flow: Record, wiring: Wiring, signals: Signals, gains: Array, free: int) -> Array:
    """As rows: each reading less its prediction, or NaN; then the exciter's two states.

    The prediction is one sample ahead or, with `free`, from the estimate up to that many samples before.
    """
    n, m, size, count = wiring.n, wiring.measured, flow.n, len(signals.readings)
    found, z, unaided, age = np.zeros((3, count)), np.zeros(WIDTH), np.zeros(WIDTH), -1
    for k in range(count):
        reading = (signals.readings[k] - wiring.offset) * wiring.sensor_gain
        if gains[k, n] < 0:  # the filter started afresh here
            z[:], age = 0.0, -1
            z[0] = wiring.first
        if free and gains[k, n] > 0 and (age < 0 or age >= free):
            copy(z, unaided, size + 1)
            age = 0
        found[0, k] = reading - (unaided[m] if free else z[m]) if gains[k, n] > 0 else np.nan
        if size > n:
            found[1, k], found[2, k] = z[n], z[n + 1]
        if math.isfinite(reading):
            error = reading - z[m]
            for i in range(n):
                z[i] += gains[k, i] * error
        tau, u = drive_at(flow, wiring, signals, k)
        move(flow, wiring.lag, tau, wiring.h, z, u)
        if age >= 0:
            move(flow, wiring.lag, tau, wiring.h, unaided, u)
            age += 1
    return found


@kernel
def estimates(flow: Record, wiring: Wiring, signals: Signals, gains: Array) -> tuple[Array, Array]:
    """The filter's state at each tick, and the logarithm of how far a small error has grown along those by then."""
    n, size, count = wiring.n, flow.n + 1, len(signals.readings)
    states, growth, z, other = np.zeros((count, size)), np.zeros(count), np.zeros(WIDTH), np.zeros(WIDTH)
    error, total = np.full(n, NUDGE / math.sqrt(n)), 0.0
    for k in range(count):
        reading = (signals.readings[k] - wiring.offset) * wiring.sensor_gain
        if gains[k, n] < 0:
            z[:] = 0.0
            z[0] = wiring.first
        if math.isfinite(reading):
            innovation = reading - z[wiring.measured]
            for i in range(n):
                z[i] += gains[k, i] * innovation
        copy(z, states[k], size)
        copy(z, other, size)
        for i in range(n):
            other[i] += error[i]
        tau, u = drive_at(flow, wiring, signals, k)
        move(flow, wiring.lag, tau, wiring.h, z, u)
        move(flow, wiring.lag, tau, wiring.h, other, u)
        squares = 0.0
        for i in range(n):
            squares += ((other[i] - z[i]) / NUDGE) ** 2
        growth[k] = total
        if 1e-12 < squares < 1e12:
            total += math.log(squares) / 2
            for i in range(n):
                error[i] = (other[i] - z[i]) / math.sqrt(squares)
    return states, growth


@kernel
def foreseeable(
    flow: Record, wiring: Wiring, signals: Signals, states: Array, detuning: float, apart: float, lengths: Array
) -> Array:
    """The ticks at which runs start. Each lasts until a twin has moved `apart`, within those two `lengths`.

    The twin is the same model, but faster by the share `detuning`. It is followed beside the measured `states`.
    """
    edges, count, size = np.zeros(len(states)), 1, flow.n + 1
    shortest, longest = lengths[0], lengths[1]
    z, twin, difference = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH)
    for k in range(len(states)):
        has_parted = k >= edges[count - 1] + longest or not math.hypot(difference[0], difference[1]) < apart
        if has_parted and edges[count - 1] + shortest <= k <= len(states) - shortest:
            edges[count], count = k, count + 1
            difference[:] = 0.0
        elif has_parted:
            continue
        for i in range(size):
            z[i], twin[i] = states[k, i], states[k, i] + difference[i]
        tau, u = drive_at(flow, wiring, signals, k)
        move(flow, wiring.lag, tau, wiring.h, z, u)
        move(flow, wiring.lag, tau, wiring.h * (1 + detuning), twin, u)
        for i in range(size):
            difference[i] = twin[i] - z[i]
    return edges[:count]


@kernel
def run_free(flow: Record, wiring: Wiring, signals: Signals, edges: Array, starts: Array, order: int) -> Array:
    """The first state, its rate or its acceleration. At each of the ticks `edges`, the model is put at a start."""
    found, z, rates, run = np.empty(len(signals.readings)), np.zeros(WIDTH), np.zeros(WIDTH), 0
    for k in range(len(found)):
        if run < len(edges) and k == edges[run]:
            copy(starts[run], z, flow.n + 1)
            run += 1
        tau, u = drive_at(flow, wiring, signals, k)
        if order == 2:  # a held input steps at the sample, and counts half
            now = between(signals.inputs, k - wiring.input_delay - 0.5 * (not wiring.sampled), wiring.sampled)
            felt = z[flow.n] if wiring.lag > 0 else wiring.input_gain * (now - wiring.input_offset)
            evaluate(flow, tau, z, felt, -1, rates)
        found[k] = rates[1] if order == 2 else z[order]
        move(flow, wiring.lag, tau, wiring.h, z, u)
    return found
