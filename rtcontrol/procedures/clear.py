"""`clear`: releasing a device's latched trip."""

import contextlib

import numpy as np

from rtcontrol.errors import RigFault
from rtcontrol.plants.linked import REPEAT, LinkedPlant
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.helpers import reached


def clear_trip(rig: Rig, port: str | None) -> str | None:
    """Clear the device's latch without arming it. Returns the name of the trip, if there was one."""
    if not (address := port or rig.link.port):
        raise rig.error("link.port", "is not set. Give the device's address with --port")
    with reached(rig, address) as address:
        return _clear(LinkedPlant(rig, address))


def _clear(plant: LinkedPlant) -> str | None:
    plant.connect()
    nothing = np.zeros(plant.timing.horizon)
    with contextlib.closing(plant):
        first, clean = None, 0
        for _ in range(2 * plant.client.info.rate_hz):
            sample = plant.read()[-1]
            if plant.status == "tripped" and first is None:
                first = plant.trip_cause()
                plant.clear()
            plant.apply(sample.index + plant.timing.lead, nothing)
            clean = 0 if plant.status == "tripped" else clean + 1
            if clean > REPEAT:
                return first.name if first else None
    raise RigFault(plant.trip_cause().name, "the trip will not clear. Release the stop button, and remove the cause.")
