"""A written model's numbers, from the force of a learned one. That needs no good guess, where a fit to motion does."""

import math

import numpy as np
from scipy.optimize import least_squares

from rtcontrol.fitting.learning import Learning
from rtcontrol.fitting.physical import acceleration
from rtcontrol.fitting.problem import DELAY, FREQUENCY, GAIN, OFFSET, SENSOR_SIGN, Values, fitted_scale
from rtcontrol.models.driven import find_drive
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig

PLACES, STARTS, SCATTER = 41, 4, 0.25
TETHER = 1e-3  # keeps numbers that can stand in for one another near the rig file's
FREQUENCY_TETHER = 0.03  # is firmer, because the forcing and the bounds are in units that go with it
OTHER_SIGN = 0.7  # the sensor's sign is reversed only if that brings the cost down to this share


def first_guess(rig: Rig, learning: Learning) -> Values:
    """In the terms of `problem.py`. The learned model must have the same scale."""
    names = [name for name in rig.parameters if name not in ("omega", rig.model.forcing)]
    rough, (low, high) = np.array([rig.parameters[name] for name in names]), learning.balance.numbers["range"]
    sizes = np.append(np.where(rough, np.abs(rough), 0.1), [1.0, (high - low) / 2])
    tethers = np.append([TETHER] * len(names), [FREQUENCY_TETHER, 0.0])
    q, (omega, ratio) = np.linspace(low, high, PLACES), learning.at_rest(learning.wells[0])
    force, speed = learning.balance.spring(q), omega * (high - low) / 8

    def values_at(steps: Array, sign: float) -> Values:
        *own, faster, zero = (np.append(rough, [1.0, (low + high) / 2]) + sizes * steps).tolist()
        hertz, offset = abs(faster) * rig.scale.natural_frequency_hz, zero * rig.scale.length_mm
        return dict(zip(names, own, strict=True)) | {FREQUENCY: hertz, OFFSET: offset, SENSOR_SIGN: sign}

    def misses(steps: Array, sign: float) -> Array:
        values = values_at(steps, sign)
        faster, zero = values[FREQUENCY] / rig.scale.natural_frequency_hz, values[OFFSET] / rig.scale.length_mm

        def restoring(x: float, v: float) -> float:
            return -sign * faster**2 * acceleration(rig, sign * (x - zero), sign * v / faster, changes=values)

        well = learning.zero + learning.wells[0]
        damping = (restoring(well, speed) - restoring(well, -speed)) / (2 * speed)
        springs = (np.array([restoring(x, 0.0) for x in q]) - force) / np.ptp(force)
        return np.nan_to_num([*springs, damping / omega - 2 * ratio, *tethers * steps], nan=1e3)

    random = np.random.default_rng(0)
    starts = [np.zeros(len(sizes)), *random.normal(0, SCATTER, (STARTS - 1, len(sizes)))]
    best = {
        sign: min((least_squares(misses, start, args=(sign,), max_nfev=40) for start in starts), key=lambda f: f.cost)
        for sign in (1.0, -1.0)
    }
    sign = -1.0 if best[-1.0].cost < OTHER_SIGN * best[1.0].cost else 1.0
    values = values_at(best[sign].x, sign)
    return values | _drive(rig, learning, values)


def _drive(rig: Rig, learning: Learning, values: Values) -> Values:
    """The gain and the delay that come nearest to the learned exciter, about the resonance."""
    drive, first, unit = find_drive(rig.oscillator, rig.parameters), learning.datasets[0], rig.forcing_unit()
    assert drive
    omegas, delay = learning.data.omega * np.linspace(0.8, 1.2, 9), learning.balance.numbers["delay"][0]
    wanted = np.array([learning.response(omega) for omega in omegas]) * np.exp(-1j * omegas * delay)
    delays = np.linspace(-0.5, 2 * math.pi + delay * learning.data.omega, 400) / learning.data.omega
    gains = (np.exp(1j * np.outer(delays, omegas)) @ wanted).real / len(omegas)
    best, scale = np.argmax(np.abs(gains)), fitted_scale(rig, values)
    in_si = values[SENSOR_SIGN] * gains[best] * rig.scale.si("m/s^2") / rig.scale.si(unit)
    given = drive.shares[1] * (first.hertz / values[FREQUENCY]) ** drive.power * scale.si("m/s^2") / scale.si(unit)
    return {GAIN: float(in_si / given), DELAY: float(delays[best] * rig.scale.si("s") / first.step)}
