"""A checked rig, and the quantities that follow from its keys."""

import dataclasses
import functools
import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from rtcontrol.errors import InputError
from rtcontrol.models.driven import compose, drive_response
from rtcontrol.models.learned import learned_model
from rtcontrol.models.model import BUILT_IN, SHAKER_CHANNELS, Model, load_model
from rtcontrol.models.probing import forcing_lead
from rtcontrol.models.units import Scale
from rtcontrol.models.unknown import unknown_model
from rtcontrol.rig import schema

LONGEST_CARD_DELAY_MS = 40.0
ACCELEROMETER_COUPLING_HZ, CARD_COUPLING_HZ = 1.0, 3.0  # few have a higher corner
LAWS = ("paper", "planned", "delayed")  # each is a file in control/strategies
MODELS = (*BUILT_IN, schema.NO_MODEL, schema.LEARNED)  # that need no file
USUAL_FORCING = 0.05  # of shaker.max_forcing: the amplitude of a rig with no model, unless its file gives one
MOTION_UNITS = ("m", "m/s", "m/s^2")  # of a sensor, by the derivative of displacement that it measures


class ReadOnlyError(InputError, TypeError):
    pass


def _refuse_change(*_: Any, **__: Any) -> NoReturn:
    raise ReadOnlyError("A rig cannot be changed in place. Make a changed one: rtcontrol.load_rig(rig, {NAME: VALUE}).")


class Parameters(dict[str, float]):
    """A rig's parameters. Any copy of them is a plain dict."""

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse_change

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(eq=False, repr=False)
class Rig:
    """An oscillator with its settings. Get one from `load_rig` or `make_rig`."""

    name: str  # as the user gave it, for messages
    folder: Path  # that the files it names are relative to
    keys: schema.RigFile
    functions: Model | None = None  # the model, if it was given as functions

    def __setattr__(self, name: str, value: Any) -> None:
        if "functions" in vars(self):
            _refuse_change()
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process compiles the model for itself."""
        return Rig, (self.name, self.folder, self.keys, self.functions)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.parameters.items())
        return f"<Rig {self.name}: {values}; channel {self.channel}, law {self.keys.control.law}>"

    @property
    def names_its_law(self) -> bool:
        """If it does not, it has the paper's until `identify` chooses one."""
        return "law" in self.keys.control.model_fields_set

    def as_tree(self) -> dict[str, Any]:
        """Its keys as plain data, from which it can be built again."""
        return self.keys.model_dump(exclude_none=True, exclude=None if self.names_its_law else {"control": {"law"}})

    def with_keys(self, **tables: Any) -> "Rig":
        """A changed copy that has not been checked."""
        return Rig(self.name, self.folder, self.keys.model_copy(update=tables), self.functions)

    @functools.cached_property
    def oscillator(self) -> Model:
        keys = self.keys
        if keys.model not in (schema.NO_MODEL, schema.LEARNED):
            return self.functions or load_model(keys.model, self.folder)
        if not (keys.shaker and keys.link):
            raise self.error("model", "is missing. Add it, or let `rtcontrol init FILE --port` write a file with none")
        if not keys.shaker.unit:
            raise self.error("shaker.unit", "is missing. Give the unit of the device's forcing, such as V")
        if keys.exciter or keys.forces:
            raise self.error(
                "exciter" if keys.exciter else "forces", "is part of a written model, and there is none. Remove it"
            )
        if keys.model == schema.NO_MODEL:
            return unknown_model(self.name, keys.shaker.unit)
        if not keys.learned:
            raise self.error("learned", "is missing. Remove the key model, and run `rtcontrol identify`")
        numbers = keys.learned.model_dump(exclude_none=True) | {"delay": self.exciter_delay}
        return learned_model(self.name, keys.shaker.unit, numbers)

    @functools.cached_property
    def model(self) -> Model:
        """The oscillator, composed with the exciter and the further forces if the rig has any."""
        keys, own = self.keys, self.oscillator.channels
        plain = not (keys.exciter or keys.forces) and ("drive" in own or "drive" not in keys.channels)
        return self._in_device_unit(self.oscillator) if plain else self.composed

    @functools.cached_property
    def composed(self) -> Model:
        if not self.oscillator.written:
            return self.oscillator
        exciter, forces = self.keys.exciter or schema.Exciter(), self.keys.forces or schema.Forces()
        constants = {f"extra_{name}": value for name, value in forces.model_dump().items()}
        constants |= {"exciter_gain": exciter.sign, "exciter_delay": self.exciter_delay}
        constants |= {"exciter_damping": exciter.damping, "exciter_reaction": exciter.reaction}
        constants["exciter_is_base"] = exciter.kind == "base"
        if exciter.frequency_hz:
            constants["exciter_frequency"] = exciter.frequency_hz / self.scale.natural_frequency_hz
        return self._in_device_unit(compose(self.oscillator, self.parameters, bool(exciter.frequency_hz), constants))

    def _in_device_unit(self, model: Model) -> Model:
        """A device may take volts for what the model calls a force."""
        if not (unit := self.keys.shaker and self.keys.shaker.unit):
            return model
        units = {name: unit if name in SHAKER_CHANNELS else own for name, own in model.channels.items()}
        return model if units == model.channels else dataclasses.replace(model, channels=units)

    @property
    def hidden_delay(self) -> float:
        """The longest that a sound card's buffers and filters may add to the loop, in model units."""
        return self.in_model_time(LONGEST_CARD_DELAY_MS) if self.keys.audio else 0.0

    @property
    def exciter_delay(self) -> float:
        """From the drive signal to the exciter, in model units."""
        exciter = self.keys.learned or self.keys.exciter
        return self.in_model_time(exciter.delay_ms) if exciter else 0.0

    @property
    def known_range(self) -> tuple[float, float]:
        """Of the first state. Beyond it, a learned model is only a guess."""
        low, high = learned.reach or learned.range if (learned := self.keys.learned) else (-math.inf, math.inf)
        return low, high

    @property
    def shaker_gain(self) -> float:
        """The forcing's real amplitude over the commanded one, at the forcing frequency."""
        return self.shaker_gain_at(self.keys.parameters["omega"])

    def shaker_gain_at(self, omega: float) -> float:
        gain, model = self.keys.actuator.forcing_gain, self.model
        return gain * drive_response(model.drive, model.constants, omega) if model.drive and model.written else gain

    def command_per_forcing(self, omega: float | None = None) -> float:
        """The amplitude, in the device's unit, for one unit of the model's forcing: at its own omega or at this one."""
        return self.scale.si(self.forcing_unit()) / (self.shaker_gain if omega is None else self.shaker_gain_at(omega))

    @property
    def has_amplitude(self) -> bool:
        """False if the rig file leaves the forcing's amplitude to be found."""
        return self.model.forcing in self.keys.parameters

    @property
    def band(self) -> tuple[float, float]:
        """The least and the greatest omega of interest."""
        if self.keys.shaker:
            low, high = (hz / self.scale.natural_frequency_hz for hz in self.keys.shaker.band_hz)
            return low, high
        omega = self.keys.parameters["omega"]
        return min(omega, 1) / 2, 2 * max(omega, 1)

    @functools.cached_property
    def forcing_lead(self) -> float:
        """A device's forcing is a sine. This is the share of a period by which the model's leads that."""
        return forcing_lead(self.oscillator, self.parameters)

    def describe_forcing(self) -> str:
        """In the units of a data sheet."""
        omega, natural, name = self.parameters["omega"], self.scale.natural_frequency_hz, self.model.forcing
        size, unit = "", self.forcing_unit()
        if not self.model.known:
            low, high = (end * natural for end in self.band)
            return f"The rig has no model. Its band is {low:.4g} to {high:.4g} Hz."
        if name and "amplitude" in self.model.channels:
            value = self.parameters[name] * self.scale.si(unit)
            size = f"{value * 1e3:.4g} mm " if unit == "m" else f"{value:.4g} {unit} "
        if self.model.learned:
            return f"The model is learned. The forcing is {size}at {omega * natural:.4g} Hz."
        text = f"The forcing is {size}at {omega * natural:.4g} Hz, and the natural frequency {natural:.4g} Hz."
        if omega > 4 and omega < 4 * natural:
            text += f" omega is their ratio: for {omega:g} Hz, set it to {omega / natural:.4g}."
        return text

    @property
    def lag(self) -> float:
        """Of the channel that steers, in model units."""
        return self.in_model_time(self.keys.actuator.lag_ms if self.bounds.lag_ms is None else self.bounds.lag_ms)

    def in_model_time(self, ms: float) -> float:
        return ms and ms * 1e-3 / self.scale.si("s")

    @property
    def parameters(self) -> dict[str, float]:
        if self.keys.shaker and not self.oscillator.written:
            usual = USUAL_FORCING * self.keys.shaker.max_forcing / self.command_per_forcing()
            return Parameters({"amplitude": usual} | self.keys.parameters)
        return Parameters(self.keys.parameters)

    @property
    def period(self) -> float:
        """Of the forcing, in model units."""
        return 2 * math.pi / self.keys.parameters["omega"]

    @property
    def step(self) -> float:
        """The sample interval h, in model units."""
        return self.keys.control.step or 1 / (self.link.rate_hz * self.scale.si("s"))

    @property
    def interval(self) -> float:
        """Seconds between samples in real time. A rig with no scale goes at `host.pace`."""
        return self.step * (self.scale.si("s") if self.keys.scale else 1 / self.keys.host.pace)

    @property
    def channel(self) -> str:
        return self.keys.control.channel

    @property
    def bounds(self) -> schema.Channel:
        return self.keys.channels[self.channel]

    @property
    def measured(self) -> list[int]:
        """The positions, in the state, of what the sensors report."""
        usual = self.model.states if self.model.written and not self.derivative else self.model.states[:1]
        return [self.model.states.index(name) for name in self.keys.sensor.states or usual]

    @functools.cached_property
    def scale(self) -> Scale:
        if self.keys.scale is None:
            raise self.error("scale", "is missing, so SI units are unknown. Add natural_frequency_hz and length_mm")
        return Scale(**self.keys.scale.model_dump())

    @property
    def link(self) -> schema.Link:
        if self.keys.link is None:
            raise self.error("link", "is missing. For a device, see `rtcontrol init FILE --like shaker-serial`")
        return self.keys.link

    @property
    def safety(self) -> schema.Safety:
        if self.keys.safety is None:
            raise self.error("safety", "is missing. A linked rig needs [safety] with travel_mm")
        return self.keys.safety

    @property
    def travel(self) -> float:
        """The travel limit in model units, or infinity. With no [scale], a model unit counts as a millimetre."""
        if self.keys.safety is None:
            return math.inf
        return self.keys.safety.travel_mm / (self.scale.length_mm if self.keys.scale else 1.0)

    @property
    def offset(self) -> float:
        """What a device's first sensor reads at x = 0, in model units and with its sign put right."""
        return self.keys.sensor.sign * self.keys.sensor.offset_mm / self.scale.length_mm if self.keys.link else 0.0

    @property
    def derivative(self) -> int:
        """Of the first state, that the first sensor measures: 0, 1 or 2."""
        return schema.MEASURES.index(self.keys.sensor.measures)

    @property
    def sensor_noise(self) -> float:
        """Its rms in model units, as far as the rig file knows it."""
        learned = self.keys.learned.noise if self.keys.learned else None
        return learned or self.keys.sensor.noise_um * 1e-6 / self.scale.si("m")

    def sensors(self) -> list[tuple[str, str]]:
        """The name and the SI unit of each."""
        if self.derivative:
            return [(self.keys.sensor.measures, MOTION_UNITS[self.derivative])]
        return [(self.model.states[i], self.model.units[i]) for i in self.measured]

    def sensor_units(self) -> list[str]:
        return [unit for _, unit in self.sensors()]

    def forcing_unit(self) -> str:
        return (self.keys.shaker and self.keys.shaker.unit) or self.model.channels.get("amplitude", "N")

    def actuator_limits(self, channel: str) -> tuple[float | None, float | None]:
        """The data sheet's reach and speed in SI, where the rig file gives them."""
        keys = self.keys.channels[channel]
        if self.model.channels[channel] != "m":
            return keys.actuator_max_n, keys.actuator_max_n_per_s
        reach, speed = keys.actuator_max_mm, keys.actuator_max_mm_per_s
        return reach and reach * 1e-3, speed and speed * 1e-3

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.name}: {key} {problem}{'' if problem.endswith('.') else '.'}")

    def refuse(self, problems: Collection[str]) -> None:
        if problems:
            raise InputError("\n".join(f"{self.name}: {problem}" for problem in problems))

    def check_trusted(self) -> None:
        """Refuse to switch a rig by a file that `identify` has found wanting."""
        if self.keys.identified and (why := self.keys.identified.failed):
            remedy = "Run `rtcontrol identify` again, or remove that key to switch by this file all the same"
            raise self.error("identified.failed", f"says that {why}. {remedy}")

    @property
    def assumed_coupling_hz(self) -> float:
        """The corner of the sensor's AC coupling. Where the rig file gives none, it is the highest that is usual."""
        usual = CARD_COUPLING_HZ if self.keys.audio else ACCELEROMETER_COUPLING_HZ if self.derivative == 2 else 0.0
        return self.keys.sensor.coupling_hz or usual

    def check_guarded(self, omega: float) -> None:
        """Refuse a forcing so slow that the displacement from a rate sensor would be over 5% too small."""
        if not self.derivative:
            return
        sensor, hz = self.keys.sensor, self.scale.natural_frequency_hz
        for least, why, remedy in (
            (self.band[0] * hz / 2, "half the band's lower end", "Widen shaker.band_hz"),
            (3 * sensor.coupling_hz, "three times sensor.coupling_hz", "Use a sensor with a lower corner"),
        ):
            if omega * hz < least * (1 - 1e-9):
                raise InputError(
                    f"{self.name}: the forcing cannot be at {omega * hz:.4g} Hz. Below {least:.4g} Hz, which is {why}, "
                    f"a sensor of {sensor.measures} would understate the travel. {remedy}."
                )
