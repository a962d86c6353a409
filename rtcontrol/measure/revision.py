"""From a fit to a revised rig, with an operating point at which the wanted attractors coexist."""

import math
from collections.abc import Sequence
from typing import Any

from rtcontrol.measure.identify import Fit
from rtcontrol.measure.prediction import DELAY, FREQUENCY, GAIN, LAG, OFFSET
from rtcontrol.orbits.attractors import Attractor
from rtcontrol.orbits.window import Window, find_window
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig

TABLES = {FREQUENCY: "scale", GAIN: "actuator", LAG: "actuator", OFFSET: "sensor", DELAY: "sensor"}
# A recording may have come through other electronics, so it says nothing of the link's sensor and actuator.
OF_THE_LINK = (GAIN, LAG, OFFSET, DELAY)
ORBIT_TRAVEL = 0.7  # the share of the travel limit that a proposed attractor may use


def revise(rig: Rig, fit: Fit, wanted: Sequence[Attractor]) -> tuple[Rig, Window | None]:
    of_link = fit.dataset.turns is not None and rig.keys.link is not None
    values = {name: float(f"{value:.6g}") for name, value in fit.values.items() if of_link or name not in OF_THE_LINK}
    changes: dict[str, Any] = {f"{TABLES.get(name, 'parameters')}.{name}": value for name, value in values.items()}
    if DELAY in values:
        changes[f"sensor.{DELAY}"] = max(round(values[DELAY]), 0)
    if of_link:
        changes["sensor.noise_um"] = float(f"{fit.noise_um:.3g}")
        changes["estimator.disturbance"] = max(rig.keys.estimator.disturbance, fit.disturbance)
    keys = rig.keys
    if keys.simulation.mismatch_percent or keys.simulation.truth:  # the simulated rig must stay what it was
        old = {name: getattr(getattr(keys, TABLES[name]), name) for name in (FREQUENCY, GAIN, OFFSET)}
        old |= {name: value for name, value in rig.parameters.items() if name in values}
        changes["simulation.truth"] = old | keys.simulation.truth
    revised, window = load_rig(rig, changes), None
    if wanted and not any(name in rig.parameters for name in fit.unfixed):
        travel = ORBIT_TRAVEL * keys.safety.travel_mm / rig.scale.length_mm if keys.safety else math.inf
        if window := find_window(rig.model, revised.parameters, wanted, travel):
            proposal = {"omega": window.omega, rig.model.forcing: window.amplitude}
            revised = load_rig(revised, {f"parameters.{k}": float(f"{v:.5g}") for k, v in proposal.items()})
    return revised, window
