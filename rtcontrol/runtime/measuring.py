"""From the loop's rows to a `Motion`."""

import math
from collections.abc import Callable

import numpy as np

from rtcontrol.analysis import orbit
from rtcontrol.analysis.motion import MAX_PERIOD, TOLERANCE, Motion, Sensor
from rtcontrol.analysis.noise import find_spikes
from rtcontrol.control.core import MODEL_FREE
from rtcontrol.control.rate_sensor import reading_gain
from rtcontrol.control.rows import CYCLE, INDEX, LEVEL, MEASURED, PHASE, U
from rtcontrol.link import spec
from rtcontrol.models.jit import Array
from rtcontrol.orbits.measured import Periodic
from rtcontrol.orbits.sweeps import APERIODIC_PERIODS
from rtcontrol.runtime.session import Session


def record(session: Session, periods: float, for_good: bool = True) -> Motion:
    session.remember(periods)
    first = session.recorder.rows
    session.until(lambda: False, math.ceil(periods * session.per_period) + 2)  # so that they span that many whole
    return latest_motion(session, session.recorder.rows - first, for_good=for_good)


def measure_orbit(session: Session, period: int) -> tuple[Periodic | None, Motion]:
    """The orbit of that period that the rig now moves about, if it does."""
    motion = record(session, max(orbit.PERIODS, 8 * period), for_good=False)
    delay = session.rig.keys.sensor.delay_samples * float(session.controller.core.turns)
    is_predicted = session.rig.derivative and session.controller.core.estimation != MODEL_FREE
    return session.compute(orbit.average_orbit, motion, period, delay, delay if is_predicted else 0.0), motion


def latest_swing(session: Session, samples: int) -> Callable[[], Array]:
    """Work for another thread: the displacement over so many samples, with no spikes."""
    latest, estimate = session.latest(samples), session.controller.layout.estimate

    def seen() -> Array:
        rows = latest()
        sound = ~find_spikes(rows[:, MEASURED])
        return np.asarray(np.interp(np.arange(len(rows)), np.flatnonzero(sound), rows[sound, estimate]))

    return seen


def latest_motion(
    session: Session, samples: int, tolerance: float = TOLERANCE, max_period: int = MAX_PERIOD, for_good: bool = True
) -> Motion:
    """It is judged beside the loop."""
    rig, controller, latest = session.rig, session.controller, session.latest(samples)
    omega, sensor, exciter = controller.omega, max(controller.core.position_sensor, 0), len(rig.measured)
    floor, zero = float(controller.core.checks.open_loop.floor), float(controller.core.bias)
    clipped_at, per_period = int(controller.core.guard.clipping.seen_at), session.per_period

    def judged() -> Motion:
        rows = latest()
        was_clipped = bool(clipped_at >= rows[-APERIODIC_PERIODS * per_period :][0, INDEX])
        readings, seen_by = rows[:, MEASURED + sensor] - zero, Sensor(floor, was_clipped=was_clipped)
        if rig.derivative:
            seen_by = Sensor(floor, readings, reading_gain(rig, omega), was_clipped)
        return Motion(
            turns=rows[:, CYCLE] + rows[:, PHASE],
            x=rows[:, controller.layout.estimate].copy() if rig.derivative else readings,
            u=rows[:, U].copy(),
            tau=rows[:, INDEX] * rig.step,
            excitation=rows[:, MEASURED + exciter].copy() if controller.features.exciter_sensors else None,
            scale=rig.scale if rig.keys.scale else None,
            forcing_hz=omega * rig.scale.natural_frequency_hz if rig.keys.scale else None,
            forcing_amplitude=float(rows[-1, LEVEL]) * spec.forcing_amplitude(rig, omega) if rig.keys.link else None,
            tolerance=tolerance,
            max_period=max_period,
            sensor=seen_by,
            for_good=for_good,
            excitation_unit=next((unit for _, unit in controller.features.exciter_sensors), None),
        )

    return session.compute(judged)
