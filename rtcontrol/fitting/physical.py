"""An oscillator's values in SI, found by calling its equations."""

import contextlib
import math
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from rtcontrol.models.contact import contact_boundary
from rtcontrol.rig.rig import Rig

STEP = 1e-2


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
    with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, ValueError):
        return float(model.rhs(0.0, y, u, p, *side)[1])
    return math.nan


def stays_stiff(rig: Rig) -> bool:
    """Whether a written model's spring is nowhere softer, within the travel, than it is at x = 0."""
    if not rig.model.written or len(rig.model.states) < 2:
        return False
    places = np.linspace(-rig.travel, rig.travel, 42)
    stiffnesses = -np.diff([acceleration(rig, x, 0.0) for x in places.tolist()])
    return bool(stiffnesses.min() > 0.99 * stiffnesses[len(stiffnesses) // 2] > 0)


def linear_terms(rig: Rig, changes: Mapping[str, float] | None = None) -> tuple[float, float]:
    """The stiffness and the damping about x = 0, in model units. They are NaN if the equations fail there."""
    stiffness, _ = _springs(rig, changes)
    return stiffness, (acceleration(rig, 0, -STEP, False, changes) - acceleration(rig, 0, STEP, False, changes)) / (
        2 * STEP
    )


def _springs(rig: Rig, changes: Mapping[str, float] | None = None) -> tuple[float, float]:
    """The linear and the cubic stiffness."""
    near, far = (
        (acceleration(rig, -x, 0, False, changes) - acceleration(rig, x, 0, False, changes)) / 2
        for x in (STEP, 2 * STEP)
    )
    return (8 * near - far) / (6 * STEP), (far - 2 * near) / (6 * STEP**3)


def in_si(rig: Rig) -> dict[str, float]:
    """About x = 0, for a mass of `scale.mass_kg`. What the oscillator lacks is left out."""
    scale, d, forces = rig.scale, STEP, rig.keys.forces
    (stiffness, damping), cubic = linear_terms(rig), _springs(rig)[1] + (forces.cubic if forces else 0)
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
