"""An oscillator's values in SI, found by calling its equations."""

import math
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from rtcontrol.models.contact import contact_boundary
from rtcontrol.rig.rig import Rig


def acceleration(
    rig: Rig, x: float, v: float, contact: bool | None = None, changes: Mapping[str, float] | None = None
) -> float:
    """Of the first mass, with no forcing and all other states at 0."""
    model, y = rig.oscillator, np.array([x, v, *[0.0] * (len(rig.oscillator.states) - 2)])
    p = SimpleNamespace(**{**rig.parameters, **(changes or {}), str(model.forcing): 0.0})
    u = SimpleNamespace(**dict.fromkeys(model.channels, 0.0))
    if contact is None:
        contact = bool(model.switching and np.max(model.switching(0.0, y, u, p)) > 0)
    side = model.side(contact)
    if contact and side and model.switching and model.surfaces:
        depths = model.switching(0.0, y, u, p)
        side = (tuple(depth == max(depths) for depth in depths),)
    return float(model.rhs(0.0, y, u, p, *side)[1])


def in_si(rig: Rig) -> dict[str, float]:
    """About x = 0, for a mass of `scale.mass_kg`. What the oscillator lacks is left out."""
    scale, d, forces = rig.scale, 1e-2, rig.keys.forces
    near, far = ((acceleration(rig, -k * d, 0, False) - acceleration(rig, k * d, 0, False)) / 2 for k in (1, 2))
    stiffness, cubic = (8 * near - far) / (6 * d), (far - 2 * near) / (6 * d**3) + (forces.cubic if forces else 0)
    damping = (acceleration(rig, 0, -d, False) - acceleration(rig, 0, d, False)) / (2 * d)
    found = {"mass_kg": scale.mass_kg}
    if stiffness > 0:
        found["natural_frequency_hz"] = scale.natural_frequency_hz * math.sqrt(stiffness)
        found["damping_ratio"] = damping / (2 * math.sqrt(stiffness))
    found["stiffness_n_per_m"] = stiffness * scale.si("N/m")
    found["damping_n_s_per_m"] = damping * scale.si("N/m") * scale.si("s")
    if abs(cubic) > 1e-8:
        found["cubic_stiffness_n_per_m3"] = cubic * scale.si("N/m^3")
    if (wall := contact_boundary(rig.oscillator, rig.parameters)) is not None:
        found["gap_m"] = wall * scale.si("m")
    if wall is not None and not rig.oscillator.reset:
        depth = math.copysign(d, wall)
        extra = (acceleration(rig, wall, 0, True) - acceleration(rig, wall + depth, 0, True)) / depth
        extra -= (acceleration(rig, wall, 0, False) - acceleration(rig, wall + depth, 0, False)) / depth
        found["contact_stiffness_n_per_m"] = extra * scale.si("N/m")
    return found
