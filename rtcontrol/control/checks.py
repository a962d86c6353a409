"""The checks on every sample, whatever the plant and the law. They know no model."""

import math
from typing import Annotated

from rtcontrol.control.open_loop import DRIVEN, OpenLoop
from rtcontrol.control.rows import INDEX, LEVEL, MEASURED, PHASE, U_SAMPLED
from rtcontrol.errors import RigFault
from rtcontrol.models.jit import Array, Struct, call, inner
from rtcontrol.models.model import MAX_STATES

NO_FAULT, NON_FINITE, STUCK, MISMATCH, OVER_TRAVEL, NO_RESPONSE = range(6)


class Checks(Struct):
    sensors: int  # all that a sample has
    watched: int  # how many of them, from the first, must keep changing and must agree with the model
    stuck_after: int  # samples
    restless: bool  # the first sensor's reading keeps changing even at rest
    is_open: int  # the address of that check, or 0 if it does not apply
    open_loop: OpenLoop
    max_misfit: float
    travel: float  # the greatest |position + offset|, or infinity
    offset: float
    last_readings: Annotated[Array, ("f8", MAX_STATES)]
    repeats: Annotated[Array, ("f8", MAX_STATES)]
    culprit: int  # the sensor that the latest fault is about


@inner
def check_sample(checks: Checks, row: Array, position: float, misfits: Array, turns: float) -> int:
    """The fault that this sample shows, if any. `misfits` are the estimator's, and 0 if there is none."""
    for column in range(INDEX, MEASURED + checks.sensors):
        if not math.isfinite(row[column]):
            return NON_FINITE
    if row[LEVEL] > 0 and abs(position + checks.offset) > checks.travel:
        # No mass that moves gives one reading for a quarter of a period. Its integral would run away, however.
        checks.culprit = 0
        return STUCK if checks.repeats[0] * turns > 0.25 else OVER_TRAVEL
    driven = checks.open_loop.per_level * row[LEVEL] > DRIVEN
    for sensor in range(checks.watched):
        reading = row[MEASURED + sensor]
        must_change = driven or (sensor == 0 and checks.restless and row[LEVEL] > 0)
        repeated = must_change and reading == checks.last_readings[sensor]
        checks.repeats[sensor] = checks.repeats[sensor] + 1 if repeated else 0
        checks.last_readings[sensor] = reading
        if checks.repeats[sensor] >= checks.stuck_after:
            checks.culprit = sensor
            return STUCK
    for sensor in range(checks.watched):
        if row[LEVEL] > DRIVEN and misfits[sensor] > checks.max_misfit:
            checks.culprit = sensor
            return MISMATCH
    check = checks.open_loop
    if checks.is_open and call(checks.is_open, (check, row[MEASURED], row[LEVEL], row[U_SAMPLED], row[PHASE], turns)):
        checks.culprit = 0
        return STUCK if check.repeats >= check.patience else NO_RESPONSE
    return NO_FAULT


def describe_fault(code: int, sensor: str) -> RigFault:
    reading, wiring = f"the reading of {sensor}", "Check the sensor, the amplifier and their cables."
    if code == NON_FINITE:
        return RigFault("non-finite", "a sample held NaN or infinity. Check the sensor, or that the model is bounded.")
    if code == OVER_TRAVEL:
        remedy = "Lower the forcing or the bounds, and check the sensor's zero."
        return RigFault("over-travel", f"the mass went beyond safety.travel_mm. {remedy}")
    if code == STUCK:
        return RigFault("sensor-stuck", f"{reading} stopped changing under forcing. {wiring}")
    if code == NO_RESPONSE:
        remedy = f"{wiring} If the motion is only lost in the noise, raise safety.stuck_ms."
        return RigFault("no-response", f"{reading} does not respond to the input. {remedy}")
    remedy = "Check the sensor's sign and gain, then run `rtcontrol identify`."
    return RigFault("sensor-mismatch", f"{reading} has long disagreed with the model. {remedy}")
