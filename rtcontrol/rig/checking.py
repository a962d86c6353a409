"""Refusing keys that are each well formed, but do not fit the model or one another."""

import math
from collections.abc import Collection, Iterable

from rtcontrol.errors import suggest
from rtcontrol.models.model import BUILT_IN, SHAKER_CHANNELS
from rtcontrol.models.probing import reads, try_out
from rtcontrol.rig import schema
from rtcontrol.rig.rig import LAWS, MODELS, Rig
from rtcontrol.rig.truth import EFFECTS

# The keys of [simulation] that a rig takes if its seed draws it.
OF_ANY_RIG = ("any_rig", "second_mode", "exciter_sensor", "amplifier_on", "kick_mm_per_s", "kick_every_s")


def check_rig(rig: Rig) -> None:
    keys = rig.keys
    if keys.model not in MODELS and not keys.model.endswith(".py") and not rig.functions:
        raise rig.error("model", f"is not a .py file or a built-in model. {suggest(keys.model, BUILT_IN)}")
    if keys.control.law not in LAWS and not keys.control.law.endswith(".py"):
        raise rig.error("control.law", f"is not a .py file or a built-in law. {suggest(keys.control.law, LAWS)}")
    _check_parameters(rig)
    most = 1e3 if keys.scale else 1e9
    if not 1 / most <= keys.parameters["omega"] <= most:
        what = "parameters.omega" + ", which is forcing_hz over scale.natural_frequency_hz," * bool(rig.keys.scale)
        raise rig.error(what, f"must lie between {1 / most:g} and {most:g}. Scale time by the natural frequency")
    _check_shaker(rig)
    _check_learned(rig)
    try_out(rig.oscillator, rig.parameters)
    _check_names(rig)
    _check_truth(rig)
    through_exciter = rig.model.drive and rig.channel in SHAKER_CHANNELS
    if not through_exciter and not reads(rig.oscillator, rig.parameters, rig.channel):
        raise rig.error("control.channel", f"has no effect: {keys.model} never reads u.{rig.channel}. Add it")
    if keys.control.law == "delayed" and rig.channel not in ("force", *SHAKER_CHANNELS):
        remedy = "Use the channel force, drive or amplitude"
        raise rig.error("control.law", f"'delayed' needs an input that pushes the mass. {remedy}")
    _check_timing(rig)
    _check_sensor(rig)


def _check_shaker(rig: Rig) -> None:
    if not (shaker := rig.keys.shaker):
        return
    if not rig.keys.link:
        raise rig.error("shaker", "applies only to a device. Remove it, or add [link]")
    if not shaker.band_hz[0] < shaker.band_hz[1]:
        raise rig.error("shaker.band_hz", "must give its lower end first")
    if rig.model.forcing and not 0 <= rig.parameters[rig.model.forcing] * rig.command_per_forcing() <= (
        shaker.max_forcing * (1 + 1e-9)
    ):
        most = f"{shaker.max_forcing:g} {rig.forcing_unit()}"
        raise rig.error("forcing_amplitude", f"must lie between 0 and shaker.max_forcing, which is {most}")


def _check_learned(rig: Rig) -> None:
    keys = rig.keys
    if keys.learned and keys.model != schema.LEARNED:
        raise rig.error("learned", f'applies only with model = "{schema.LEARNED}". Remove that table, or set the model')
    if keys.learned and not keys.learned.range[0] < keys.learned.range[1]:
        raise rig.error("learned.range", "must give its lower end first")
    if keys.learned and rig.channel not in SHAKER_CHANNELS:
        raise rig.error("control.channel", "must be drive or amplitude, because a learned model knows only the shaker")
    for name, motion in (keys.motions or {}).items():
        if len(motion.cosines_mm) != len(motion.sines_mm) or not (keys.link and rig.model.units == ("m", "m/s")):
            remedy = "Remove it, or run `rtcontrol identify` again"
            raise rig.error(f"motions.{name}", f"needs as many sines as cosines, a [link] and two states. {remedy}")


def _check_sensor(rig: Rig) -> None:
    keys = rig.keys
    if rig.derivative and not keys.link:
        raise rig.error("sensor.measures", "applies only to a device's readings. Remove it, or add [link]")
    rig.check_guarded(rig.parameters["omega"])
    if rig.derivative and len(rig.measured) > 1:
        raise rig.error("sensor.states", f"lists more than the sensor of {keys.sensor.measures}. Remove it")
    if rig.derivative and (keys.sensor.offset_mm or keys.sensor.range_mm):
        key = "sensor.offset_mm" if keys.sensor.offset_mm else "sensor.range_mm"
        raise rig.error(key, f"is for a displacement, and the sensor measures {keys.sensor.measures}. Remove it")
    if not rig.derivative and (keys.sensor.coupling_hz or (keys.safety and keys.safety.max_reading)):
        key = "sensor.coupling_hz" if keys.sensor.coupling_hz else "safety.max_reading"
        raise rig.error(key, "is for a sensor of velocity or acceleration. Remove it, or set sensor.measures")
    if not keys.scale and (keys.sensor.noise_um or keys.actuator.lag_ms):
        raise rig.error("scale", "is missing, and noise_um and lag_ms mean nothing without it. Add it")
    if (keys.sensor.bits is None) != (keys.sensor.range_mm is None):
        raise rig.error("sensor.bits", "and sensor.range_mm go together. Give both or neither")
    if keys.sensor.sign < 0 and not keys.link:
        raise rig.error("sensor.sign", "applies only to a device's readings. Remove it, or add [link]")
    if keys.link and rig.measured[0] != 0:
        first = rig.model.states[0]
        remedy = "Put it first. If the only sensor gives its rate, set sensor.measures in place of this key"
        raise rig.error("sensor.states", f"must start with '{first}', which the travel limit guards. {remedy}")
    if keys.link and (keys.sensor.range_mm or math.inf) <= rig.safety.travel_mm:
        raise rig.error("safety.travel_mm", "is beyond sensor.range_mm, so it could never trip. Lower it")


def _check_known(rig: Rig, table: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise rig.error(f"{table}.{name}", f"is not in the model {rig.keys.model}. {suggest(name, known)}")


def _check_parameters(rig: Rig) -> None:
    needed = rig.oscillator.parameters
    _check_known(rig, "parameters", rig.keys.parameters, (*schema.LAB_NAMES, *needed))
    if missing := [name for name in needed if name not in rig.parameters]:
        raise rig.error(f"parameters.{missing[0]}", f"is missing. The model needs {', '.join(needed)}")


def _check_truth(rig: Rig) -> None:
    changed = rig.keys.simulation.model_dump(exclude_defaults=True)
    if "any_rig" in changed and (idle := changed.keys() - set(OF_ANY_RIG)):
        problem = f"would do nothing, because the seed draws shaker-any, which takes only {', '.join(OF_ANY_RIG)}"
        raise rig.error(f"simulation.{min(idle)}", f"{problem}. Remove it")
    for table, given in rig.keys.simulation:
        for name, values in given.items() if table in ("truth", "ranges", "choices", "mismatch_percent") else ():
            _check_known(rig, f"simulation.{table}", [name], (*rig.oscillator.parameters, *EFFECTS))
            if table == "mismatch_percent" or name in rig.oscillator.parameters:
                continue
            _, least, most = EFFECTS[name]
            if not all(least <= value <= most for value in (values if isinstance(values, list) else [values])):
                raise rig.error(f"simulation.{table}.{name}", f"must lie between {least:g} and {most:g}")


def _check_names(rig: Rig) -> None:
    keys, model = rig.keys, rig.model
    _check_known(rig, "channels", keys.channels, model.channels)
    _check_known(rig, "search.ranges", keys.search.ranges, model.states)
    for name, (low, high) in keys.search.ranges.items():
        if low > high:
            raise rig.error(f"search.ranges.{name}", "must give its lower end first")
    _check_known(rig, "sensor.states", keys.sensor.states or (), model.states)
    if rig.channel not in model.channels:
        hint = suggest(rig.channel, model.channels)
        raise rig.error("control.channel", f"cannot be '{rig.channel}' for this model. {hint}")
    if rig.channel not in keys.channels:
        raise rig.error(f"channels.{rig.channel}", "is missing. Add that table with max_input and max_rate")
    for name, channel in keys.channels.items():
        unit = model.channels[name]
        for key in channel.model_dump(exclude_none=True):
            if key.startswith("actuator") and unit != ("m" if "_mm" in key else "N"):
                raise rig.error(f"channels.{name}.{key}", f"does not fit an input in {unit}. Remove it")
    if len(set(rig.measured)) != len(rig.measured):
        raise rig.error("sensor.states", "names a state twice. List each once")


def _check_timing(rig: Rig) -> None:
    keys = rig.keys
    if keys.link is None and keys.control.step is None:
        raise rig.error("control.step", "is missing. Give the sample interval h, such as 0.002")
    if keys.link is not None:
        if keys.control.step is not None:
            raise rig.error("control.step", "follows from link.rate_hz on a linked rig. Set that instead")
        if keys.plant is not None:
            raise rig.error("plant", "and [link] both say what to drive. Remove one")
        if rig.model.forcing is None:
            raise rig.error("model", "names no FORCING parameter, so a device cannot ramp it. Add one")
        if rig.model.units[0] != "m" or rig.model.angles:
            raise rig.error("link", "needs a model whose first state is a length, with no ANGLES. Use a Plant")
        if keys.link.horizon_ms > rig.safety.watchdog_ms:
            raise rig.error("link.horizon_ms", "is longer than safety.watchdog_ms. Shorten it")
    if (keys.control.step or 1) < (least := 1e-5 / max(keys.parameters["omega"], 1)):
        raise rig.error("control.step", f"must be at least {least:.2g}. Raise it")
    if rig.step > rig.period / 8:
        key = "link.rate_hz" if keys.link else "control.step"
        raise rig.error(key, f"gives {rig.period / rig.step:.2g} samples per forcing period. Sample at least 8")
