"""The checks on every sample, whatever the plant and the law. They know no model."""

import math
from typing import Annotated

from rtcontrol.control.rows import INDEX, LEVEL, MEASURED
from rtcontrol.errors import RigFault
from rtcontrol.models.jit import Array, Struct, inner
from rtcontrol.models.model import MAX_STATES

NO_FAULT, NON_FINITE, STUCK, MISMATCH, OVER_TRAVEL = range(5)
DRIVEN = 0.25  # the level of forcing above which a sensor must show motion


class Checks(Struct):
    sensors: int  # all that a sample has
    watched: int  # how many of them, from the first, must keep changing and must agree with the model
    stuck_after: int  # samples
    max_misfit: float
    travel: float  # the greatest |position + offset|, or infinity
    offset: float
    last_readings: Annotated[Array, ("f8", MAX_STATES)]
    repeats: Annotated[Array, ("f8", MAX_STATES)]
    culprit: int  # the sensor that the latest fault is about


@inner
def check_sample(checks: Checks, row: Array, position: float, misfits: Array) -> int:
    """The fault that this sample shows, if any. `misfits` are the estimator's, and 0 if there is none."""
    for column in range(INDEX, MEASURED + checks.sensors):
        if not math.isfinite(row[column]):
            return NON_FINITE
    if row[LEVEL] > 0 and abs(position + checks.offset) > checks.travel:
        return OVER_TRAVEL
    driven = row[LEVEL] > DRIVEN
    for sensor in range(checks.watched):
        reading = row[MEASURED + sensor]
        repeated = driven and reading == checks.last_readings[sensor]
        checks.repeats[sensor] = checks.repeats[sensor] + 1 if repeated else 0
        checks.last_readings[sensor] = reading
        if checks.repeats[sensor] >= checks.stuck_after:
            checks.culprit = sensor
            return STUCK
    for sensor in range(checks.watched):
        if driven and misfits[sensor] > checks.max_misfit:
            checks.culprit = sensor
            return MISMATCH
    return NO_FAULT


def describe_fault(code: int, sensor: str) -> RigFault:
    if code == NON_FINITE:
        return RigFault(
            "non-finite", "a sample held NaN or infinity. Check the sensor, or that the model stays bounded."
        )
    if code == OVER_TRAVEL:
        return RigFault(
            "over-travel",
            "the mass went beyond safety.travel_mm. Lower the forcing or the bounds, and check the sensor's zero.",
        )
    if code == STUCK:
        return RigFault(
            "sensor-stuck",
            f"the reading of {sensor} stopped changing under forcing. Check the sensor, its cable and the amplifier.",
        )
    return RigFault(
        "sensor-mismatch",
        f"the reading of {sensor} has long disagreed with the model. Check the sensor's sign and gain, "
        "then run `rtcontrol identify`.",
    )
