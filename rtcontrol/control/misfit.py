"""How far each sensor is from the model.

A filter follows even a false sensor closely. So the sensors are compared with a shadow: the model left to itself, for
one window at a time.
"""

import math
from typing import Annotated

from rtcontrol.control.sampled import WIDTH
from rtcontrol.models.flow import copy
from rtcontrol.models.jit import Array, Struct, inner
from rtcontrol.models.model import MAX_STATES

WINDOWS = 16  # over which the misfit is averaged


class Misfit(Struct):
    window: int  # samples
    age: int
    shadow: Annotated[Array, ("f8", WIDTH)]
    sums: Annotated[Array, ("f8", MAX_STATES)]  # by sensor, over this window
    means: Annotated[Array, ("f8", MAX_STATES)]
    errors: Annotated[Array, ("f8", 3)]  # the shadow's greatest in the first state: in this window and the two before
    windows: int  # since the estimate started


@inner
def skip_window(misfit: Misfit, sensors: int) -> None:
    """The shadow is worthless, so start a new one at the next sample."""
    misfit.age, misfit.windows = misfit.window, 0
    for sensor in range(sensors):
        misfit.sums[sensor] = 0.0


@inner
def compare(misfit: Misfit, readings: Array, measured: Array, z: Array, n: int) -> None:
    """`measured` says which state each reading is of, and `z` is the estimate at the time of the readings."""
    if misfit.age < misfit.window:
        for sensor in range(len(measured)):
            error = abs(readings[sensor] - misfit.shadow[measured[sensor]])
            misfit.sums[sensor] += error if math.isfinite(error) else 1.0
        misfit.errors[0] = max(misfit.errors[0], abs(z[0] - misfit.shadow[0]))
        misfit.age += 1
    else:
        for sensor in range(len(measured)):
            misfit.means[sensor] += (misfit.sums[sensor] / misfit.window - misfit.means[sensor]) / WINDOWS
            misfit.sums[sensor] = 0.0
        misfit.errors[2], misfit.errors[1], misfit.errors[0] = misfit.errors[1], misfit.errors[0], 0.0
        misfit.age, misfit.windows = 0, misfit.windows + 1
        copy(z, misfit.shadow, n + 1)
