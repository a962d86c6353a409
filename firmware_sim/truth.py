"""The simulated rig as it really is, and what its firmware says of it."""

import math

import numpy as np

from firmware_sim.core import ShakerLimits
from rtcontrol.link import spec
from rtcontrol.link.messages import Info
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.loading import build_rig, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.truth import EFFECTS, believed

HEADROOM = 1.25  # of an actuator over the rig file's bounds, where the file gives no data-sheet value


def as_built(rig: Rig) -> Rig:
    """The rig file before any fit changed it. A device never reads what only the controller's model has."""
    if not rig.model.written:
        raise rig.error("model", "names no equations to simulate. Give --port, or rehearse on shaker-any")
    keys = rig.keys.model_dump(exclude_none=True, exclude={"exciter", "forces"})
    plain = build_rig(rig.name, rig.folder, keys, {}, rig.functions)
    return load_rig(plain, rig.keys.simulation.as_built)


def draw_truth(rig: Rig, seed: int) -> dict[str, float]:
    """The rig file's own values are only what the experimenter believes."""
    simulation, random = rig.keys.simulation, np.random.default_rng([seed, 0])
    truth = {name: effect.absent for name, effect in EFFECTS.items()} | believed(as_built(rig).keys)
    for name, (low, high) in simulation.ranges.items():
        truth[name] = _draw(seed, name).uniform(low, high)
    for name, choices in simulation.choices.items():
        truth[name] = float(_draw(seed, name).choice(choices))
    truth |= simulation.truth
    for name, percent in sorted(simulation.mismatch_percent.items()):
        truth[name] *= 1 + random.uniform(-percent, percent) / 100
    return truth


def _draw(seed: int, name: str) -> np.random.Generator:
    """Each name has a stream of its own, so that changing one effect leaves the others as they were."""
    return np.random.default_rng([seed, 2, *name.encode()])


def describe(rig: Rig, lockstep: bool) -> Info:
    rig, channels = as_built(rig), []
    simulation = rig.keys.simulation
    for name in rig.keys.channels:
        given, needed = rig.actuator_limits(name), spec.input_limits(rig, name)
        headroom = HEADROOM * (simulation.shaker_headroom if name in SHAKER_CHANNELS else 1)
        channels.append(
            (name, rig.model.channels[name], given[0] or headroom * needed[0], given[1] or headroom * needed[1])
        )
    sensors = rig.sensors()
    if simulation.exciter_sensor:
        sensors.append(("force", "N") if simulation.truth.get("stinger") else ("base", "m/s^2"))
    return Info(
        "firmware_sim",
        rig.link.rate_hz,
        math.ceil(rig.safety.watchdog_ms),
        lockstep,
        spec.max_reading(rig),
        2 * simulation.shaker_headroom * abs(spec.forcing_amplitude(rig)),
        rig.forcing_unit(),
        channels,
        sensors,
    )


def shaker_limits(rig: Rig) -> ShakerLimits:
    keys, hertz = rig.keys.simulation, spec.forcing_hz(as_built(rig))
    return ShakerLimits(
        max_trip_ramp_ms=round(keys.max_trip_ramp_ms),
        min_ramp_up_ms=round(keys.min_ramp_up_ms),
        min_hz=keys.min_forcing_hz or hertz / 4,
        max_hz=keys.max_forcing_hz or hertz * 4,
    )
