"""The orbit about which a measured motion moves. It need not have settled: a beat averages out."""

import math

import numpy as np

from rtcontrol.analysis.motion import Motion
from rtcontrol.analysis.noise import find_spikes, noise_of
from rtcontrol.orbits.measured import Periodic

PERIODS = 48  # of the forcing, that are worth recording for it
MOST_HARMONICS = 24  # of the forcing
NEGLIGIBLE = 1e-3  # of the largest harmonic of the velocity
STEADY = 0.15  # of an orbit's rms: a motion that stays this near is on it


def average_orbit(motion: Motion, period: int, delay: float = 0.0, made_up: float = 0.0) -> Periodic | None:
    """None unless the motion keeps near an orbit of just that period.

    The sensor is late by `delay` forcing periods, of which the estimate has `made_up` this much.
    """
    readings = motion.x if motion.sensor.readings is None else motion.sensor.readings
    turns, sound = motion.turns - delay, np.isfinite(readings) & ~find_spikes(readings)
    readings = np.interp(turns, turns[sound], readings[sound])
    weights = np.sin(math.pi * (turns - turns[0]) / (turns[-1] - turns[0])) ** 2 * np.gradient(turns)
    weights /= weights.sum()
    count = min(MOST_HARMONICS, int(0.4 * len(turns) / (turns[-1] - turns[0])))
    orders = np.arange(1, count * period + 1) / period
    waves = np.exp(2j * math.pi * np.outer(orders, turns))
    harmonics = 2 * waves.conj() @ (weights * (readings - weights @ readings)) / motion.sensor.gain(orders)

    mean = float(weights @ motion.estimate)
    rms = float(np.linalg.norm(harmonics)) / math.sqrt(2)
    expected = mean + (harmonics * np.exp(2j * math.pi * orders * made_up) @ waves).real
    scatter = float(np.sqrt(np.mean((motion.estimate - expected)[sound] ** 2)))
    shorter = (p for p in range(1, period) if period % p == 0)
    is_shorter = any(
        np.linalg.norm(harmonics[np.arange(1, len(orders) + 1) % (period // p) > 0]) < scatter for p in shorter
    )
    if motion.clipped or is_shorter or not scatter < STEADY * rms + 2 * motion.sensor.floor:
        return None
    noise = 3 * noise_of(readings) * np.sqrt(2 * (weights @ weights)) / np.abs(motion.sensor.gain(orders))
    harmonics[np.abs(harmonics) < np.minimum(noise, rms)] = 0
    if not (speeds := np.abs(harmonics) * orders).any():
        return None
    return Periodic(period, np.append(mean, harmonics[: np.flatnonzero(speeds > NEGLIGIBLE * speeds.max())[-1] + 1]))
