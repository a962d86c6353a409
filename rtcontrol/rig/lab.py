"""The lab's names and units for the forcing: hertz, and the device's own unit of amplitude."""

import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtcontrol.errors import InputError, suggest
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import LAB_NAMES, LEARNED, NO_MODEL

HZ, AMPLITUDE = LAB_NAMES


@dataclass(frozen=True)
class Axis:
    """A parameter as the user named it. Their values are the model's times `factor`."""

    name: str
    parameter: str  # the model's name for it
    factor: float = 1.0
    unit: str = ""

    @property
    def words(self) -> str:
        return {HZ: "forcing frequency", AMPLITUDE: "forcing amplitude"}.get(self.name, self.name)

    @property
    def label(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words

    def spell(self, value: float) -> str:
        """From the model's value."""
        number = f"{value * self.factor:.5g}"
        return f"{number} {self.unit}" if self.unit else f"{self.name} = {number}"

    def in_model(self, span: Any) -> tuple[float, float]:
        """A range that the user gave, checked."""
        if np.shape(span) != (2,) or not all(isinstance(end, numbers.Real) for end in span):
            raise InputError(f"The range of {self.name} must be two numbers. Give its lower and its upper end.")
        (low, high), least = span, 1e-3 * self.factor if self.parameter == "omega" else -1e9
        if not least <= low < high <= 1e9:
            remedy = f"Give two different numbers from {least:g} to 1e9, the lower first."
            raise InputError(f"The range of {self.name}, {low:g} to {high:g}, cannot be used. {remedy}")
        return low / self.factor, high / self.factor

    def as_given(self, value: float) -> float:
        """From the model's value. Rounding undoes the error of converting there and back."""
        return float(value if self.factor == 1 else f"{value * self.factor:.13g}")


def find_axis(rig: Rig, name: str) -> Axis:
    """For one of the model's parameters, or of `LAB_NAMES`, in any letter case."""
    known = [*rig.oscillator.parameters, *LAB_NAMES]
    matches = [name] if name in known else [other for other in known if other.lower() == name.lower()]
    if not matches:
        raise rig.error(f"'{name}'", f"is not a parameter. {suggest(name, known)}")
    if (name := matches[0]) in rig.oscillator.parameters:
        return Axis(name, name)
    if name == HZ:
        return Axis(HZ, "omega", rig.scale.natural_frequency_hz, "Hz")
    if not rig.model.forcing:
        raise rig.error(AMPLITUDE, "cannot be set, because the model names no FORCING parameter. Add one")
    return Axis(AMPLITUDE, rig.model.forcing, rig.command_per_forcing(), rig.forcing_unit())


def in_model_units(rig: Rig, overridden: Collection[str]) -> Rig:
    """The unchecked rig, with the model's parameters in place of any `LAB_NAMES`. Of two names, an override wins."""
    given = dict(rig.keys.parameters)
    if rig.keys.model in (NO_MODEL, LEARNED) and rig.keys.shaker and HZ not in given:
        given.setdefault("omega", rig.band[1])  # above its resonance, a rig moves least
    for name in LAB_NAMES:  # the frequency goes first, because a shaker's gain depends on it
        if name not in given or name in rig.oscillator.parameters:
            continue
        if (value := given.pop(name)) < 0 or (name == HZ and not value):
            raise rig.error(name, f"is {value:g}. Give a positive number")
        filled = dict.fromkeys(rig.oscillator.parameters, 1.0) | given
        axis = find_axis(rig.with_keys(parameters=filled), name)
        if axis.parameter in given and name not in overridden:
            if axis.parameter.lower() not in overridden:
                raise rig.error(f"parameters.{name}", f"and parameters.{axis.parameter} say the same. Remove one")
        else:
            given[axis.parameter] = value / axis.factor
    return rig if given == rig.keys.parameters else rig.with_keys(parameters=given)


def shown_axis(rig: Rig, parameter: str) -> Axis:
    """How tables and pictures show one of the model's parameters."""
    lab_names = {"omega": HZ, rig.model.forcing: AMPLITUDE} if rig.keys.scale else {}
    axis = find_axis(rig, lab_names.get(parameter, parameter))
    return Axis(axis.name, parameter, axis.factor * 1e3, "mm") if axis.unit == "m" else axis


def shown_quantity(rig: Rig, name: str, unit: str, gain: float = 1.0) -> Axis:
    """And anything else that has this SI unit. With no scale, it stays in model units."""
    if not rig.keys.scale or unit == "1":
        return Axis(name, name)
    factor = rig.scale.si(unit) / gain
    return Axis(name, name, factor * 1e3, f"m{unit}") if unit in ("m", "m/s") else Axis(name, name, factor, unit)


def shown_state(rig: Rig, place: int = 0) -> Axis:
    place = min(place, len(rig.model.states) - 1)
    return shown_quantity(rig, rig.model.states[place], rig.model.units[place])


def shown_input(rig: Rig) -> Axis:
    """As the device is commanded."""
    gain = rig.shaker_gain if rig.channel in SHAKER_CHANNELS else 1.0
    return shown_quantity(rig, "u", rig.model.channels[rig.channel], gain)


def sizes(rig: Rig, peak_to_peak: float, mean: float) -> dict[str, Any]:
    """A motion's size as JSON keys. A sensor of velocity or acceleration cannot tell the mean, which is then None."""
    found: dict[str, Any] = {"peak_to_peak": peak_to_peak}
    if (length := shown_state(rig)).unit == "mm":
        found["peak_to_peak_mm"] = peak_to_peak * length.factor
        found["mean_mm"] = mean * length.factor if np.isfinite(mean) else None
    return found
