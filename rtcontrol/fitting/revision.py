"""From a fit to the keys of a rig file."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from rtcontrol.fitting import problem as p
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.fit import Fit
from rtcontrol.fitting.problem import DELAY, FREQUENCY, GAIN, LAG, OFFSET, SENSOR_SIGN, fitted_scale, own
from rtcontrol.link.messages import Info
from rtcontrol.link.spec import forcing_amplitude, forcing_hz, input_limits
from rtcontrol.models.driven import drive_response
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.truth import EFFECTS

LOOSENING = 3.0  # of the filter that fitted best, since a rig drifts
NEGLIGIBLE_DELAY = 0.15  # samples
# The tables that a simulated device reads.
_BUILT_FROM = ("parameters", "scale", "sensor", "actuator", "channels")


def static_gain(rig: Rig, fit: Fit) -> float:
    """The fitted gain is that at the forcing frequency. This is the amplifier's alone, with its sign."""
    values, model = fit.values, fit.problem.model
    if not (fit.exciter and model.drive):
        return values[GAIN]
    omega = fit.problem.datasets[0].hertz / values[FREQUENCY]
    constants = {**model.constants, **values, "exciter_frequency": values[p.EXCITER_HZ] / values[FREQUENCY]}
    return values[GAIN] / drive_response(model.drive, constants, omega)


def revise(rig: Rig, fit: Fit, band_hz: Sequence[float] | None = None) -> Rig:
    """The forcing keeps its frequency in hertz. `band_hz` is that to which a recording was kept."""
    values = {name: value for name, value in fit.values.items() if name not in fit.kept}
    changes: dict[str, Any] = {f"parameters.{name}": value for name, value in values.items() if name in rig.parameters}
    hertz = changes["scale.natural_frequency_hz"] = values.get(FREQUENCY, rig.scale.natural_frequency_hz)
    changes["parameters.omega"] = forcing_hz(rig) / hertz
    changes |= {n: value for n, value in values.items() if n.startswith("forces.") and (value or rig.keys.forces)}
    if fit.exciter:
        changes |= {"exciter.kind": fit.exciter, "exciter.frequency_hz": values[p.EXCITER_HZ]}
        changes |= {"exciter.damping": values[p.EXCITER_DAMPING], "exciter.reaction": values[p.REACTION]}
    # A recording may have come through other electronics, so it says nothing of the link's sensor and actuators.
    if rig.keys.exciter and not fit.exciter and fit.problem.datasets[0].is_driven:
        changes["exciter.frequency_hz"] = None
    if fit.problem.stretches[0].recorded:
        changes["recording"] = recording_keys(fit.problem.datasets[0], band_hz) | _of_the_recording(rig, fit)
    elif rig.keys.link:
        changes |= _of_the_link(rig, fit)
    return change(rig, changes)


def recording_keys(dataset: Dataset, band_hz: Sequence[float] | None) -> dict[str, Any]:
    unit = dataset.input_unit if dataset.is_driven else None
    return {"input_unit": unit, "band_hz": band_hz and list(map(float, band_hz))}


def _of_the_recording(rig: Rig, fit: Fit) -> dict[str, Any]:
    values, dataset = fit.values, fit.problem.datasets[0]
    numbers = {} if dataset.order else {"offset_mm": values[OFFSET]}
    if dataset.is_driven:
        numbers["input_gain"] = values[GAIN] * recorded_gain_unit(rig, fit)
        numbers["input_offset"] = values.get(p.INPUT_OFFSET, 0.0) * dataset.input_size
        numbers["delay_ms"] = values[DELAY] * dataset.step * 1e3
    meaning = {"sign": round(values[SENSOR_SIGN]), "input_moves_base": fit.moves_base, "absolute": fit.absolute}
    meaning["gain_is_fixed"] = GAIN not in fit.unfixed
    return meaning | {name: float(f"{value:.6g}") for name, value in numbers.items()}


def recorded_gain_unit(rig: Rig, fit: Fit) -> float:
    """The m/s² for each unit of a recorded input, at a fitted gain of 1."""
    return rig.scale.length_mm * 1e-3 * (2 * math.pi * fit.values[FREQUENCY]) ** 2 / fit.problem.datasets[0].input_size


def _of_the_link(rig: Rig, fit: Fit) -> dict[str, Any]:
    values, keys, ms = fit.values, rig.keys, 1e3 * fit.problem.datasets[0].step
    changes: dict[str, Any] = {
        "sensor.sign": round(values[SENSOR_SIGN]),
        "estimator.disturbance": LOOSENING * fit.tuning.disturbance,
    }
    if not fit.problem.by_velocity:
        changes["sensor.noise_um"] = float(f"{fit.tuning.noise * rig.scale.length_mm * 1e3:.3g}")
        changes["sensor.offset_mm"] = values[OFFSET]
    if LAG in values:
        changes["actuator.lag_ms"] = values[LAG]
    if GAIN in fit.unfixed:
        return changes
    # Only an actuator that bypasses the shaker can tell the sensor's delay from the amplifier's.
    bypassing = [name for name in keys.channels if name not in SHAKER_CHANNELS and own(name, DELAY) in values]
    delays = [values[DELAY], *(values[own(name, DELAY)] + NEGLIGIBLE_DELAY for name in bypassing)]
    delays += [keys.sensor.delay_samples] if fit.exciter and not bypassing else []
    sensor = changes["sensor.delay_samples"] = min(max(math.floor(min(delays) + NEGLIGIBLE_DELAY), 0), 64)
    for name in bypassing:
        changes[f"channels.{name}.lag_ms"] = max(values[own(name, LAG)] + (values[own(name, DELAY)] - sensor) * ms, 0.0)
    gain = static_gain(rig, fit)
    changes["actuator.forcing_gain"] = abs(gain)
    if keys.shaker:  # a weak shaker may not give the rig file's forcing
        most = abs(values[GAIN]) * keys.shaker.max_forcing / fitted_scale(rig, values).si(rig.forcing_unit())
        if rig.parameters[name := str(rig.model.forcing)] > most:
            changes[f"parameters.{name}"] = most / 2
    needed = fit.exciter or keys.exciter or gain < 0 or abs(values[DELAY] - sensor) > NEGLIGIBLE_DELAY
    if needed and fit.problem.model.drive:
        changes |= {"exciter.sign": 1 if gain > 0 else -1, "exciter.delay_ms": (values[DELAY] - sensor) * ms}
    return changes


def change(rig: Rig, changes: Mapping[str, Any]) -> Rig:
    """With six digits, as a file will have them."""
    return load_rig(rig, {key: float(f"{v:.6g}") if isinstance(v, float) else v for key, v in changes.items()})


def within_device(rig: Rig, info: Info) -> Rig:
    """With the bounds of each channel through the shaker lowered to what the device gives at the rig's gain."""
    changes = {}
    for name, _, reach, speed in info.channels:
        if name in SHAKER_CHANNELS and name in rig.keys.channels:
            reach = min(reach, info.max_forcing - forcing_amplitude(rig), rig.actuator_limits(name)[0] or math.inf)
            speed, bounds = min(speed, rig.actuator_limits(name)[1] or math.inf), rig.keys.channels[name]
            needed_reach, needed_speed = input_limits(rig, name)
            for key, given, needed in (("max_input", reach, needed_reach), ("max_rate", speed, needed_speed)):
                if given < needed:
                    changes[f"channels.{name}.{key}"] = float(f"{getattr(bounds, key) * given / needed * 0.99:.3g}")
    return load_rig(rig, changes)


def with_the_same_limits(before: Rig, after: Rig) -> Rig:
    """The steering channel's bounds are in model units. This keeps what they allow in the device's."""
    name = after.channel
    ratios = (old / new for old, new in zip(input_limits(before, name), input_limits(after, name), strict=True))
    bounds = zip(("max_input", "max_rate"), ratios, strict=True)
    return change(after, {f"channels.{name}.{key}": getattr(after.bounds, key) * ratio for key, ratio in bounds})


def keeping_the_simulation(before: Rig, after: Rig) -> Rig:
    """A simulated device that is started from the new file must be the one that the old file gave."""

    def leaves(tree: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        parts = (leaves(v, f"{prefix}{k}.") if isinstance(v, dict) else {prefix + k: v} for k, v in tree.items())
        return functools.reduce(operator.or_, parts, {})

    old, new = (leaves(rig.keys.model_dump(include=set(_BUILT_FROM), exclude_none=True), "") for rig in (before, after))
    built = {key: value for key, value in old.items() if new[key] != value and key != "sensor.sign"}
    return load_rig(after, {"simulation.as_built": built | before.keys.simulation.as_built})


def with_a_stand_in(rig: Rig) -> Rig:
    """For a real rig's file: a simulated device that resembles it, to rehearse on."""
    keys, truth = rig.keys, dict[str, float]()
    if keys.sensor.sign < 0:
        truth["sensor_sign"] = -1
    if exciter := keys.exciter:
        truth |= {"polarity": exciter.sign, "amplifier_delay_ms": exciter.delay_ms, "stinger": exciter.kind == "force"}
        truth |= {"table_hz": exciter.frequency_hz or 0, "table_damping": exciter.damping}
        truth["table_reaction"] = exciter.reaction
    if forces := keys.forces:
        truth["cubic_percent"] = 100 * forces.cubic / rig.scale.length_mm**2
        truth["friction_um"] = 1e3 * forces.friction * rig.scale.length_mm
        truth["contact_damping"] = forces.contact_damping / (2 * math.sqrt(1 + abs(rig.parameters.get("beta", 0))))
    truth = {name: float(f"{min(max(v, EFFECTS[name].least), EFFECTS[name].most):.6g}") for name, v in truth.items()}
    return load_rig(rig, {f"simulation.truth.{name}": value for name, value in truth.items()})
