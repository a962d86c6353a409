"""What stands for the model of a rig that has none: the names of its states, its forcing and its channels."""

import dataclasses
import functools
from typing import Any

from rtcontrol.models.model import Model, make_model


def _inputs(tau: float, y: Any, u: Any, p: Any) -> tuple[float, float]:
    return y[1], u.drive + u.amplitude + u.force + u.gap


@functools.cache
def unknown_model(rig_name: str, forcing_unit: str) -> Model:
    """It cannot be compiled, so nothing can be computed from it by mistake."""
    channels = {"drive": forcing_unit, "amplitude": forcing_unit, "force": "N", "gap": "m"}
    model = make_model(rig_name, _inputs, None, ("x", "v"), ("omega", "amplitude"), channels, "amplitude", None, ())
    return dataclasses.replace(model, known=False)
