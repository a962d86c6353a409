"""A rig as `identify` explores it: with no model, and with its input added to the shaker's signal."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtcontrol.fitting.dataset import Dataset
from rtcontrol.link import spec
from rtcontrol.link.messages import Info
from rtcontrol.models.driven import find_drive
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.loading import build_rig, load_rig
from rtcontrol.rig.rig import MOTION_UNITS, Rig
from rtcontrol.rig.schema import NO_MODEL
from rtcontrol.rig.sheet import bound_keys

SMALLEST = 0.03  # the rms of a motion, in model units


def through_the_shaker(rig: Rig, info: Info | None) -> Rig:
    """With a channel whose u adds to the shaker's own signal, since that is all that a learned model knows."""
    if rig.channel in SHAKER_CHANNELS:
        return rig
    offered = {each[0]: each for each in info.channels} if info else {"drive": ("drive", rig.forcing_unit(), 1e9, 1e9)}
    if not (names := [name for name in SHAKER_CHANNELS[::-1] if name in offered]):
        raise rig.error("model", "is missing, and learning one needs the channel drive or amplitude. Update the device")
    assert rig.keys.shaker
    bounds = bound_keys(rig.scale, offered[names[0]], rig.keys.shaker.max_forcing, rig.keys.shaker.band_hz[1])
    return load_rig(rig, {"control.channel": names[0], "channels": {names[0]: bounds}})


def scaled_to(rig: Rig, datasets: Sequence[Dataset]) -> Rig:
    """With a unit of length that suits the data, if the rig file's is far too large. Tolerances go with that unit."""
    scale, order = rig.scale, datasets[0].order
    size = max(float(np.nanstd(each.readings)) for each in datasets) / scale.si(MOTION_UNITS[order])
    if not 0 < size < SMALLEST:
        return rig
    length_mm = scale.length_mm * 10.0 ** round(math.log10(size))
    smaller, changes = dataclasses.replace(scale, length_mm=length_mm), dict[str, Any]({"scale.length_mm": length_mm})
    factor = scale.si(rig.forcing_unit()) / smaller.si(rig.forcing_unit())
    for name, bounds in rig.keys.channels.items():
        changes |= {f"channels.{name}.{key}": getattr(bounds, key) * factor for key in ("max_input", "max_rate")}
    if rig.has_amplitude:
        changes["amplitude"] = rig.parameters["amplitude"] * factor
    return load_rig(rig, changes)


def without_its_model(rig: Rig, info: Info) -> Rig | None:
    """A rig with a written model as one with none, so that it can be swung.

    None if it cannot be: the input must reach the shaker, the shaker must simply push, and the sensors must be on one
    mass that moves along a line.
    """
    offered = {each[0]: each for each in info.channels}
    bounded_first = sorted(
        ("drive", "amplitude"), key=lambda name: (name != rig.channel, name not in rig.keys.channels)
    )
    channel = next((name for name in bounded_first if name in offered), None)
    is_one_mass = rig.model.units[:2] == ("m", "m/s") and rig.measured in ([0], [0, 1])
    if not (channel and is_one_mass and find_drive(rig.oscillator, rig.parameters)):
        return None
    keys, scale, unit = rig.keys.model_dump(exclude_none=True), rig.scale, rig.forcing_unit()
    band, most = [end * scale.natural_frequency_hz for end in rig.band], spec.max_forcing(rig, info)
    allowed = spec.input_limits(rig, channel) if channel in rig.keys.channels else (spec.forcing_amplitude(rig), np.inf)
    reach, speed = np.minimum(allowed, offered[channel][2:]).tolist()
    sensor = {name: keys["sensor"][name] for name in ("measures", "coupling_hz")}
    bare = {table: keys[table] for table in ("version", "scale", "link", "safety", "access", "host")} | {
        "shaker": {"band_hz": band, "max_forcing": most, "unit": unit},
        "parameters": {"omega": rig.parameters["omega"]},
        "control": {"channel": channel},
        "channels": {channel: bound_keys(scale, (channel, unit, reach, speed), most, band[1])},
        "sensor": sensor | ({"states": ["x", "v"]} if len(rig.measured) > 1 else {}),
    }
    return build_rig(rig.name, rig.folder, bare, None)


def without_what_was_learned(rig: Rig) -> Rig:
    """Its bounds were narrowed for switching, and are again those with which it was explored.

    If the user has changed either since, both stay as they are.
    """
    changes: dict[str, Any] = {"model": NO_MODEL, "learned": None}
    learned, now = rig.keys.learned, [rig.bounds.max_input, rig.bounds.max_rate]
    if learned and (bounds := learned.first_bounds) and now == learned.narrowed_bounds:
        changes |= {f"channels.{rig.channel}.max_input": bounds[0], f"channels.{rig.channel}.max_rate": bounds[1]}
    return load_rig(rig, changes)
