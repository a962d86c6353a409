"""A monitor's request for new settings, checked."""

import math
from typing import Any

from rtcontrol.control.controller import Controller
from rtcontrol.control.requests import Tune
from rtcontrol.errors import InputError
from rtcontrol.link import messages, terms


def read_tuning(controller: Controller, request: dict[str, Any]) -> Tune:
    rig, values = controller.rig, {}
    # Tiny bounds would make the ramp to zero, which obeys them, endless.
    least_rate = max(
        0.01 * rig.bounds.max_rate,
        terms.MIN_COUNTS_PER_STEP * rig.bounds.max_input / messages.FULL_SCALE / rig.step * bool(rig.keys.link),
    )
    for key, least, most in (
        ("tolerance", 1e-9, max(min(controller.radii), rig.keys.control.tolerance)),
        ("max_input", 0.01 * rig.bounds.max_input, rig.bounds.max_input),
        ("max_rate", least_rate, rig.bounds.max_rate),
    ):
        if (value := request.get(key)) is not None:
            if type(value) not in (int, float) or not math.isfinite(value) or not least <= value <= most * (1 + 1e-9):
                raise InputError(f"{key} must lie between {least:.3g} and {most:.3g}.")
            values[key] = float(value)
    return Tune(**values)
