"""Where a model's contact is, and which parameters belong to it, found by calling its equations."""

import math
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from rtcontrol.models.model import Model


def contact_boundary(model: Model, values: Mapping[str, float]) -> float | None:
    """The x at which contact begins, if the first switching surface is a fixed wall."""
    if model.switching is None:
        return None
    p, u = SimpleNamespace(**values), SimpleNamespace(**dict.fromkeys(model.channels, 0.0))
    probes = [(0.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.7, 2.0, 0.3)]  # tau, x, the other states
    at_0, at_1, at_2 = (
        float(np.ravel(model.switching(tau, np.array([x, *[rest] * (len(model.states) - 1)]), u, p))[0])
        for tau, x, rest in probes
    )
    is_wall = at_1 != at_0 and math.isclose(at_2 - at_1, at_1 - at_0)
    return at_0 / (at_0 - at_1) if is_wall else None


def contact_parameters(model: Model, values: Mapping[str, float]) -> list[str]:
    """Those that have no say while out of contact."""
    if model.switching is None:
        return []
    y = np.linspace(0.03, 0.07, len(model.states))
    u, side = SimpleNamespace(**dict.fromkeys(model.channels, 0.0)), model.side(False)

    def slope(**changes: float) -> tuple[float, ...]:
        return tuple(model.rhs(0.4, y, u, SimpleNamespace(**{**values, **changes}), *side))

    return [name for name, value in values.items() if slope(**{name: 1.1 * value + 0.01}) == slope()]


def wall_parameters(model: Model, values: Mapping[str, float]) -> list[str]:
    """Those that move the wall."""
    wall = contact_boundary(model, values)
    return [name for name, value in values.items() if contact_boundary(model, {**values, name: 2 * value}) != wall]
