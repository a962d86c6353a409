"""The units in which the window shows a run: the lab's if the rig has a scale, and else the model's."""

from typing import NamedTuple

import numpy as np

from rtcontrol.logs.header import SHOWN, Header
from rtcontrol.models.jit import Array
from rtcontrol.monitor import feed as f

MODEL_UNITS = "model units"


class Unit(NamedTuple):
    name: str
    factor: float  # how many of it make one of the column's own


def _for_reading(name: str, factor: float) -> Unit:
    return Unit(f"m{name}", factor * 1e3) if name in ("m", "m/s") else Unit(name.replace("^2", "²"), factor)


def units_of(header: Header) -> dict[int, Unit]:
    """Of each column in SHOWN that has one. u is as the device is commanded."""
    own = {f.TAU: "tau", f.X: "x", f.X_DESIRED: "x", f.DISTANCE: "x", f.V: "v", f.V_DESIRED: "v"}
    own[f.SENSOR] = f"{header.sensors[0]}_measured"
    units = {column: _for_reading(*header.units.get(name, (MODEL_UNITS, 1.0))) for column, name in own.items()}
    units[f.U] = _for_reading(header.units["u"][0], header.input_si) if header.units else Unit(MODEL_UNITS, 1.0)
    units[f.AMPLITUDE] = units[f.DRIVE] = _for_reading(header.forcing[0] if header.forcing else "", 1.0)
    return units


def factors_of(header: Header) -> Array:
    units = units_of(header)
    return np.array([units[column].factor if column in units else 1.0 for column in range(len(SHOWN))])


def travel_of(header: Header) -> tuple[float, float] | None:
    """The least and the greatest x that are allowed, in model units."""
    keys = header.rig
    if not keys.get("safety"):
        return None
    length_mm = keys["scale"]["length_mm"] if keys.get("scale") else 1.0
    zero_mm = keys["sensor"].get("sign", 1) * keys["sensor"].get("offset_mm", 0.0) if keys.get("link") else 0.0
    travel_mm = keys["safety"]["travel_mm"]
    return (-travel_mm - zero_mm) / length_mm, (travel_mm - zero_mm) / length_mm
