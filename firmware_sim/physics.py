"""The simulated rig: its mechanics, driven and measured through imperfect electronics. Its interface is in SI."""

import collections
import dataclasses
import math
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from firmware_sim import mechanics
from firmware_sim.mechanics import OSCILLATOR, Mechanics
from firmware_sim.truth import as_built, draw_truth
from rtcontrol.link.messages import Info
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array, holder
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.models.units import Scale
from rtcontrol.rig.rig import Rig

ACCURACY = 0.02  # radians of the contact's motion in a step, which is short because contacts are not located
SMOOTH_ACCURACY = 0.25  # and of the table's and the second mode's
EXCITER_NOISE = 2e-3  # of an accelerometer or a force sensor, in model units


def _build(rig: Rig, truth: dict[str, float], scale: Scale, rate_hz: int) -> Mechanics:
    second, model = scale.si("s"), rig.oscillator
    built = Mechanics.new(
        n=len(model.states),
        h=1 / (rate_hz * second),
        stiffness=1.0,
        cubic=truth["cubic_percent"] / 100 * scale.length_mm**2,
        friction=truth["friction_um"] * 1e-3 / scale.length_mm,
        mode_frequency=truth["mode_ratio"] if truth["mode_share"] else 0.0,
        mode_share=truth["mode_share"],
        table_frequency=truth["table_hz"] / scale.natural_frequency_hz,
        table_damping=truth["table_damping"],
        reaction=truth["table_reaction"],
        stinger=truth["stinger"],
        delay=truth["amplifier_delay_ms"] * 1e-3 * rate_hz,
        lag=truth["lag_ms"] * 1e-3 / second,
    )
    if rig.keys.model == "impact":
        built.kind, built.linear, built.damping = mechanics.IMPACT, 1.0, 2 * truth["zeta"]
        built.gap, built.contact_stiffness = truth["e"], truth["beta"]
        fastest = math.sqrt(1 + abs(truth["beta"]))
        built.contact_damping = 2 * truth["contact_damping"] * fastest
    elif rig.keys.model == "duffing":
        built.kind, built.linear, built.damping = mechanics.DUFFING, truth["k"], truth["p1"]
        built.cubic += truth["p2"]
        fastest = 1.0
    else:
        built.kind, built.flow = mechanics.USERS_OWN, make_flow(model, truth, accuracy=1.0)
        built.forcing, built.omega_place = (model.parameters.index(name) for name in (str(model.forcing), "omega"))
        built.lead = 2 * math.pi * rig.forcing_lead
        fastest = 1 / min(built.flow.free_step, built.flow.contact_step)
    smooth = max(built.mode_frequency, 2 * built.table_frequency * max(built.table_damping, 0.5))
    built.steps = max(math.ceil(built.h * max(fastest / ACCURACY, smooth / SMOOTH_ACCURACY)), 4)
    return built


def _reaching(built: Mechanics, omega: float) -> float:
    """The forcing at this frequency that one unit of drive gives through the bare table, over that with no table."""
    if not (omega and built.table_frequency):
        return 1.0
    ratio = omega / built.table_frequency
    power = 2 * (not built.stinger) - 2 * (built.kind == mechanics.IMPACT)
    return float(omega**power / abs(1 - ratio**2 + 2j * built.table_damping * ratio))


class Physics:
    FEW = 6  # ticks, which are quicker to make one by one than as arrays

    def __init__(self, rig: Rig, info: Info, seed: int) -> None:
        self.truth = truth = draw_truth(rig, seed)
        self._rig = rig = as_built(rig)
        self._scale = scale = dataclasses.replace(rig.scale, natural_frequency_hz=truth["natural_frequency_hz"])
        self._info, self._random = info, np.random.default_rng([seed, 1])
        self._normal = self._normals()
        self.mechanics = _build(rig, truth, scale, info.rate_hz)
        self._held = holder(self.mechanics)
        self._drive, self._write_drive = np.zeros((1, 5)), struct.Struct("5d").pack_into
        self._now = np.zeros((1, len(rig.model.states) + 1))  # as `run_drives` last saw it
        self._position = self._now[0, :1]
        self._excitation, self._stiffness = self._held["excitation"], self._held["stiffness"]  # as arrays of one
        self._y: Array = self.mechanics.y[OSCILLATOR : OSCILLATOR + len(rig.model.states)]
        self._gain = truth["forcing_gain"] * math.copysign(1, truth["polarity"]) * rig.keys.simulation.amplifier_on
        self._gain /= _reaching(self.mechanics, truth["levelled_hz"] / scale.natural_frequency_hz)
        self._forcing_per_si = self._gain / scale.si(info.forcing_unit)
        self._shake = rig.keys.simulation.process_noise * math.sqrt(self.mechanics.h)
        self._derivative, self._tick = rig.derivative, float(self.mechanics.h)
        self._ticks, self._next_spike = 0, self._spike_after(0)
        self._select(0)

        sensor, self._metre = rig.keys.sensor, scale.si("m")
        self._sensors = [(i, scale.si(unit)) for i, unit in zip(rig.measured, rig.sensor_units(), strict=True)]
        self._coupling = 1 - math.exp(-2 * math.pi * truth["coupling_hz"] / info.rate_hz)
        self._speed = self._mean = 0.0  # of the mass at the last reading, and what AC coupling takes off that
        self._excitation_si = scale.si(info.sensors[-1][1]) if rig.keys.simulation.exciter_sensor else 0.0
        self._range = sensor.range_mm * 1e-3 / self._metre if sensor.range_mm else math.inf
        self._quantum = 2 * self._range / 2**sensor.bits if sensor.bits else 0.0
        self._pipeline = collections.deque([self._seen()] * round(truth["delay_samples"]))
        self.step(0.0, 0.0, 0.0, 0, 0.0)  # compiles

    def _normals(self) -> Iterator[float]:
        while True:
            yield from self._random.standard_normal(256).tolist()

    def _spike_after(self, tick: float) -> float:
        rate = self.truth["spikes_per_s"]
        return tick + self._random.exponential(self._info.rate_hz / rate) if rate else math.inf

    def _select(self, channel: int) -> None:
        name, unit, _, speed = self._info.channels[channel]
        rig, built, self._channel = self._rig, self.mechanics, channel
        gain = self._gain if name in SHAKER_CHANNELS else float(rig.keys.simulation.amplifier_on)
        self._input_per_si = gain / self._scale.si(unit)
        own = list(rig.oscillator.channels)
        built.channel = mechanics.CHANNELS.get(name, mechanics.OTHER)
        built.flow.channel = own.index(name) if name in own else -1
        ideal = not built.lag and rig.actuator_limits(name)[1] is None
        built.max_speed = 1e30 if ideal else abs(speed * self._input_per_si) * self._scale.si("s")
        built.backlash = rig.keys.actuator.backlash_um * 1e-6 * self._input_per_si if name == "gap" else 0.0
        built.motor = built.stage = 0.0

    def _seen(self) -> list[float]:
        seen = [*self._y.tolist(), self._excitation.item()]
        seen[0] = self._position.item()
        return seen

    def _slow_error_um(self, ticks: Any, sin: Callable[[Any], Any]) -> Any:
        """Of the first sensor, at one tick or at an array of them."""
        truth, seconds = self.truth, ticks / self._info.rate_hz
        error = truth["offset_mm"] * 1e3 + truth["drift_um_per_minute"] * seconds / 60
        return error + truth["hum_um"] * sin(2 * math.pi * truth["hum_hz"] * seconds) if truth["hum_um"] else error

    def _rate_sensed(self, speed: float) -> float:
        """By a vibrometer or an accelerometer. Its errors in µm and mm are those of such a motion at ω₀."""
        sensed = speed if self._derivative == 1 else (speed - self._speed) / self._tick
        self._speed, self._mean = speed, self._mean + self._coupling * (sensed - self._mean)
        return sensed - self._mean

    def _spike_um(self, tick: float) -> float:
        self._next_spike = self._spike_after(tick)
        return math.copysign(self.truth["spike_mm"] * 1e3, next(self._normal))

    def read(self) -> list[float]:
        self._pipeline.append(self._seen())
        seen, readings, error = self._pipeline.popleft(), [], self._slow_error_um(self._ticks, math.sin)
        if self._derivative:
            seen = [self._rate_sensed(seen[1]), *seen[1:]]
        if self._ticks >= self._next_spike:
            error += self._spike_um(self._ticks)
        sign, noise = math.copysign(1, self.truth["sensor_sign"]), self.truth["noise_um"]
        for i, unit in self._sensors:
            value, error = sign * seen[i] + (error + noise * next(self._normal)) * 1e-6 / self._metre, 0.0
            if self._quantum and math.isfinite(value):
                value = round(min(max(value, -self._range), self._range) / self._quantum) * self._quantum
            readings.append(value * unit if abs(value) < 1e30 else math.inf)
        if self._excitation_si:
            readings.append((seen[-1] + EXCITER_NOISE * next(self._normal)) * self._excitation_si)
        return readings

    def step(self, turn: float, turns: float, amplitude: float, channel: int, u: float) -> None:
        """One tick from the forcing phase `turn`, which grows by `turns`."""
        if channel != self._channel:
            self._select(channel)
        self._ticks += 1
        if self._ticks % 64 == 0:
            self._drift()
        forcing, u = amplitude * self._forcing_per_si, u * self._input_per_si
        self._write_drive(self._drive.data, 0, turn, turns, forcing, channel, u)
        mechanics.run_drives(self._held, self._drive, self._now)
        if self._shake:
            self._y[1] += self._shake * next(self._normal)

    def run(self, drives: Array) -> tuple[Array, Array, Callable[[], None]]:
        """`step` and `read` for each row of their arguments. Returns the true positions, the readings, and an undo."""
        if drives[0, 3] != self._channel:
            self._select(int(drives[0, 3]))
        held, state = self._held.tobytes(), (self._ticks, self._next_spike, self._pipeline.copy(), self._position[0])
        count, truth, first, sensing = len(drives), self.truth, self._ticks + 1, (self._speed, self._mean)

        def undo() -> None:
            self._held[:] = np.frombuffer(held, self._held.dtype)
            self._ticks, self._next_spike, self._pipeline, self._position[0] = state
            self._speed, self._mean = sensing

        self._ticks += count
        self._drift()
        seen = np.empty((count, len(self._y) + 1))
        mechanics.run_drives(self._held, drives * [1, 1, self._forcing_per_si, 0, self._input_per_si], seen)
        shake = self._shake * math.sqrt(count) * next(self._normal)
        if shake:
            self._y[1] += shake
        self._position[0], positions = seen[-1, 0], seen[:, 0] * self._metre
        if self._pipeline:
            seen = np.vstack([*self._pipeline, seen])
            seen, self._pipeline = seen[:count], collections.deque(seen[count:].tolist())
        if self._derivative:
            seen[:, 0] = [self._rate_sensed(speed) for speed in seen[:, 1].tolist()]
        values = math.copysign(1, truth["sensor_sign"]) * seen[:, [i for i, _ in self._sensors]]
        errors = truth["noise_um"] * self._random.standard_normal(values.shape)
        errors[:, 0] += self._slow_error_um(np.arange(first, first + count), np.sin)
        while self._next_spike <= self._ticks:
            errors[max(math.ceil(self._next_spike) - first, 0), 0] += self._spike_um(self._next_spike)
        values += errors * 1e-6 / self._metre
        if self._quantum:
            values = np.rint(values.clip(-self._range, self._range) / self._quantum) * self._quantum
        readings = np.where(np.abs(values) < 1e30, values, np.inf) * [unit for _, unit in self._sensors]
        if self._excitation_si:
            excitation = seen[:, -1] + EXCITER_NOISE * self._random.standard_normal(count)
            readings = np.column_stack([readings, excitation * self._excitation_si])
        return positions, readings, undo

    def _drift(self) -> None:
        if rate := self.truth["drift_percent_per_minute"]:
            self._stiffness[0] = (1 + rate / 100 * self._ticks / self._info.rate_hz / 60) ** 2

    def left_forced(self, turn: float, turns: float, amplitude: float, periods: int, for_good: bool = False) -> Array:
        """The true displacement in metres at each coming tick, if it is left forced. Only `for_good` moves the rig."""
        drives = np.tile([0, turns, amplitude * self._forcing_per_si, 0, 0], (round(periods / turns), 1))
        drives[:, 0], seen = (turn + turns * np.arange(len(drives))) % 1, np.empty((len(drives), len(self._y) + 1))
        mechanics.run_drives(self._held if for_good else self._held.copy(), drives, seen)
        return np.asarray(seen[:, 0] * self._metre)

    def kick(self, mm_per_s: float) -> None:
        """A blow of a random sign, and of between half this size and all of it."""
        size = self._random.choice((-1, 1)) * self._random.uniform(0.5, 1) * mm_per_s
        self._y[1] += size * 1e-3 / self._scale.si("m/s")

    @property
    def position(self) -> float:
        """The true displacement in metres."""
        return float(self._position[0]) * self._metre
