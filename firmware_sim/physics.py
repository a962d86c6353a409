"""The simulated rig: its mechanics, driven and measured through imperfect electronics. Its interface is in SI."""

import dataclasses
import itertools
import math
import struct
from collections.abc import Callable, Iterator

import numpy as np

from firmware_sim import mechanics
from firmware_sim.mechanics import OSCILLATOR, Mechanics
from firmware_sim.sensing import Sensors, sense
from firmware_sim.truth import as_built, draw_truth
from rtcontrol.link.messages import Info
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array, holder
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.models.units import Scale
from rtcontrol.rig.rig import Rig

ACCURACY = 0.02  # radians of the contact's motion in a step, which is short because contacts are not located
SMOOTH_ACCURACY = 0.25  # and of the table's and the second mode's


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
    built.steps = math.ceil(built.h * max(fastest / ACCURACY, smooth / SMOOTH_ACCURACY, 1 / ACCURACY))
    return built


def _build_sensors(rig: Rig, truth: dict[str, float], scale: Scale, info: Info) -> Sensors:
    keys, micron, count = rig.keys.sensor, 1e-3 / scale.length_mm, len(rig.measured)
    sensors = Sensors.new(
        count=count,
        excitation_in_si=scale.si(info.sensors[-1][1]) if rig.keys.simulation.exciter_sensor else 0.0,
        sign=math.copysign(1, truth["sensor_sign"]),
        noise=truth["noise_um"] * micron,
        range=keys.range_mm / scale.length_mm if keys.range_mm else math.inf,
        offset=truth["offset_mm"] / scale.length_mm,
        drift=truth["drift_um_per_minute"] * micron / 60 / info.rate_hz,
        hum=truth["hum_um"] * micron,
        hum_angle=2 * math.pi * truth["hum_hz"] / info.rate_hz,
        derivative=rig.derivative,
        h=1 / (info.rate_hz * scale.si("s")),
        coupling=1 - math.exp(-2 * math.pi * truth["coupling_hz"] / info.rate_hz),
    )
    sensors.quantum = 2 * sensors.range / 2**keys.bits if keys.bits else 0.0
    sensors.states[:count], sensors.in_si[:count] = rig.measured, [scale.si(unit) for unit in rig.sensor_units()]
    return sensors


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
        self._stiffness = self._held["stiffness"]  # as an array of one
        self._y: Array = self.mechanics.y[OSCILLATOR : OSCILLATOR + len(rig.model.states)]
        self._gain = truth["forcing_gain"] * math.copysign(1, truth["polarity"]) * rig.keys.simulation.amplifier_on
        self._gain /= _reaching(self.mechanics, truth["levelled_hz"] / scale.natural_frequency_hz)
        self._forcing_per_si = self._gain / scale.si(info.forcing_unit)
        self._shake = rig.keys.simulation.process_noise * math.sqrt(self.mechanics.h)
        self._ticks, self._next_spike = 0, self._spike_after(0)
        self._select(0)

        self._metre, self._count = scale.si("m"), len(rig.measured)
        self._sensors = holder(_build_sensors(rig, truth, scale, info))
        self._line = np.zeros((round(truth["delay_samples"]) + 1, self._now.shape[1]))
        self._draws, self._readings = np.zeros((1, len(info.sensors) + 1)), np.zeros((1, len(info.sensors)))
        self._write_draws = struct.Struct(f"{self._draws.size}d").pack_into
        self.step(0.0, 0.0, 0.0, 0, 0.0)  # these two compile
        sense(self._sensors, self._now[:0], 0, self._draws, self._line, self._readings)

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

    def _spike(self, tick: float) -> float:
        self._next_spike = self._spike_after(tick)
        return math.copysign(self.truth["spike_mm"] / self._scale.length_mm, next(self._normal))

    def read(self) -> list[float]:
        spike = self._spike(self._ticks) if self._ticks >= self._next_spike else 0.0
        self._write_draws(self._draws.data, 0, *itertools.islice(self._normal, self._readings.size), spike)
        sense(self._sensors, self._now, self._ticks, self._draws, self._line, self._readings)
        return self._readings.tolist()[0]

    def step(self, turn: float, turns: float, amplitude: float, channel: int, u: float) -> None:
        """One tick from the forcing phase `turn`, which grows by `turns`."""
        if channel != self._channel:
            self._select(channel)
        self._ticks += 1
        if self._ticks % 64 == 0:
            self._drift()
        self._write_drive(self._drive.data, 0, turn, turns, amplitude, channel, u)
        mechanics.run_drives(self._held, self._drive, self._forcing_per_si, self._input_per_si, self._now)
        if self._shake:
            self._y[1] += self._shake * next(self._normal)

    def run(self, drives: Array) -> tuple[Array, Array, Callable[[], None]]:
        """`step` and `read` for each row of their arguments. Returns the true positions, the readings, and an undo."""
        if (channel := drives.item(3)) != self._channel:
            self._select(int(channel))
        changing = self._held, self._sensors, self._line, self._now
        saved, ticks, next_spike = [part.tobytes() for part in changing], self._ticks, self._next_spike

        def undo() -> None:
            for part, data in zip(changing, saved, strict=True):
                part.flat = np.frombuffer(data, part.dtype)  # type: ignore[misc]
            self._ticks, self._next_spike = ticks, next_spike

        count, first, sensors = len(drives), ticks + 1, self._count
        self._ticks += count
        self._drift()
        seen, draws = np.empty((count, self._now.size)), np.zeros((count, self._draws.size))
        mechanics.run_drives(self._held, drives, self._forcing_per_si, self._input_per_si, seen)
        self._now[0] = seen[-1]
        if shake := self._shake * math.sqrt(count) * next(self._normal):
            self._y[1] += shake
        if self.truth["noise_um"]:
            draws[:, :sensors] = self._random.standard_normal((count, sensors))
        while self._next_spike <= self._ticks:
            draws[max(math.ceil(self._next_spike) - first, 0), -1] += self._spike(self._next_spike)
        readings = np.empty((count, self._readings.size))
        if self._readings.size > sensors:
            draws[:, sensors] = self._random.standard_normal(count)
        sense(self._sensors, seen, first, draws, self._line, readings)
        return seen[:, 0] * self._metre, readings, undo

    def _drift(self) -> None:
        if rate := self.truth["drift_percent_per_minute"]:
            self._stiffness[0] = (1 + rate / 100 * self._ticks / self._info.rate_hz / 60) ** 2

    def left_forced(self, turn: float, turns: float, amplitude: float, periods: int, for_good: bool = False) -> Array:
        """The true displacement in metres at each coming tick, if it is left forced. Only `for_good` moves the rig."""
        drives = np.tile([0, turns, amplitude, 0, 0], (round(periods / turns), 1))
        drives[:, 0], seen = (turn + turns * np.arange(len(drives))) % 1, np.empty((len(drives), len(self._y) + 1))
        mechanics.run_drives(self._held if for_good else self._held.copy(), drives, self._forcing_per_si, 0.0, seen)
        return np.asarray(seen[:, 0] * self._metre)

    def kick(self, mm_per_s: float) -> None:
        """A blow of a random sign, and of between half this size and all of it."""
        size = self._random.choice((-1, 1)) * self._random.uniform(0.5, 1) * mm_per_s
        self._y[1] += size * 1e-3 / self._scale.si("m/s")

    @property
    def position(self) -> float:
        """The true displacement in metres."""
        return self._now.item(0) * self._metre
