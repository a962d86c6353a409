"""The simulated rig: an oscillator with imperfect actuators and sensors. Its interface is in SI."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from firmware_sim.core import ShakerLimits
from rtcontrol.link import terms
from rtcontrol.link.messages import Info
from rtcontrol.models.flow import FLOW, advance, make_flow
from rtcontrol.models.jit import Array, Record, holder, new_record, tick_kernel
from rtcontrol.models.units import Scale, state_unit
from rtcontrol.rig.rig import Rig

HEADROOM = 1.25  # of an actuator over the rig file's bounds, where the file gives no data-sheet value
SLICES = 4  # of a tick, over each of which the actuator counts as still
MACHINE = np.dtype(
    [
        ("flow", FLOW),
        ("h", "f8"),
        ("forcing", "i8"),
        ("omega", "i8"),
        ("decay", "f8"),  # of the actuator's lag over half a slice
        ("max_move", "f8"),  # in half a slice
        ("backlash", "f8"),
        ("motor", "f8"),
        ("stage", "f8"),  # what the motor drags through the backlash
    ]
)


def describe(rig: Rig, lockstep: bool) -> Info:
    channels = []
    for name in rig.keys.channels:
        given, needed = rig.actuator_limits(name), terms.input_limits(rig, name)
        channels.append(
            (name, rig.model.channels[name], given[0] or HEADROOM * needed[0], given[1] or HEADROOM * needed[1])
        )
    return Info(
        "firmware_sim",
        rig.link.rate_hz,
        math.ceil(rig.safety.watchdog_ms),
        lockstep,
        rig.safety.travel_mm * 1e-3,
        2 * abs(terms.forcing_amplitude(rig)),
        rig.forcing_unit(),
        channels,
        [(rig.model.states[i], state_unit(i)) for i in rig.measured],
    )


def shaker_limits(rig: Rig) -> ShakerLimits:
    keys, hertz = rig.keys.simulation, terms.forcing_hz(rig)
    return ShakerLimits(
        max_trip_ramp_ms=round(keys.max_trip_ramp_ms),
        min_ramp_up_ms=round(keys.min_ramp_up_ms),
        min_hz=keys.min_forcing_hz or hertz / 4,
        max_hz=keys.max_forcing_hz or hertz * 4,
    )


def draw_truth(rig: Rig, seed: int) -> dict[str, float]:
    """The rig as it really is. The rig file's values are only what the experimenter believes."""
    keys, random = rig.keys, np.random.default_rng([seed, 0])
    truth = rig.parameters | {
        "natural_frequency_hz": rig.scale.natural_frequency_hz,
        "forcing_gain": keys.actuator.forcing_gain,
        "offset_mm": keys.sensor.offset_mm,
    }
    truth |= keys.simulation.truth
    for name, percent in sorted(keys.simulation.mismatch_percent.items()):
        truth[name] *= 1 + random.uniform(-percent, percent) / 100
    return truth


@tick_kernel
def _move(held: Record, y: Array, turn: float, turns: float, amplitude: float, channel: int, u: float) -> None:
    machine = held[0]
    flow = machine.flow
    omega = 2 * math.pi * turns / machine.h
    flow.p[machine.forcing], flow.channel, tau = amplitude, channel, 0.0
    if omega > 0:
        flow.p[machine.omega], tau = omega, 2 * math.pi * turn / omega
    slices = 1 if machine.motor == u else SLICES
    for k in range(2 * slices):
        move = (u - machine.motor) * (1 - machine.decay) if abs(u - machine.motor) > 1e-12 else u - machine.motor
        machine.motor += min(max(move, -machine.max_move), machine.max_move)
        machine.stage = min(
            max(machine.stage, machine.motor - machine.backlash / 2), machine.motor + machine.backlash / 2
        )
        if k % 2 == 0:
            advance(flow, tau + k // 2 * machine.h / slices, machine.h / slices, y, machine.stage)


class Physics:
    def __init__(self, rig: Rig, info: Info, seed: int) -> None:
        keys, model = rig.keys, rig.model
        assert model.forcing
        self.truth = truth = draw_truth(rig, seed)
        if not truth["natural_frequency_hz"] > 0:
            raise rig.error("simulation.truth.natural_frequency_hz", "must be above 0")
        scale = Scale(truth["natural_frequency_hz"], rig.scale.length_mm, rig.scale.mass_kg)
        self._rig, self._info, self._scale = rig, info, scale
        self._random = np.random.default_rng([seed, 1])
        self._normal = self._normals()
        self.y = np.zeros(len(model.states))
        self._machine = new_record(
            MACHINE,
            flow=make_flow(model, truth, accuracy=0.04),
            h=1 / (info.rate_hz * scale.si("s")),
            forcing=model.parameters.index(model.forcing),
            omega=model.parameters.index("omega"),
            decay=math.exp(-1e3 / (2 * SLICES * info.rate_hz * keys.actuator.lag_ms)) if keys.actuator.lag_ms else 0,
        )
        self._held = holder(self._machine)
        self._forcing_per_si = truth["forcing_gain"] / scale.si(info.forcing_unit)
        self._shake = keys.simulation.process_noise * math.sqrt(self._machine.h)
        self._amplifier_on = keys.simulation.amplifier_on
        self._select(0)

        sensor, metre = keys.sensor, scale.si("m")
        self._sensors = [(i, scale.si(state_unit(i))) for i in rig.measured]
        self._noise, self._offset = sensor.noise_um * 1e-6 / metre, truth["offset_mm"] * 1e-3 / metre
        self._range = sensor.range_mm * 1e-3 / metre if sensor.range_mm else math.inf
        self._quantum = 2 * self._range / 2**sensor.bits if sensor.bits else 0.0
        self._pipeline = collections.deque([self.y.tolist()] * sensor.delay_samples)
        self.step(0.0, 0.0, 0.0, 0, 0.0)  # compiles

    def _normals(self) -> Iterator[float]:
        while True:
            yield from self._random.standard_normal(256).tolist()

    def _select(self, channel: int) -> None:
        name, unit, _, speed = self._info.channels[channel]
        self._channel, self._position = channel, list(self._rig.model.channels).index(name)
        self._input_per_si = (self.truth["forcing_gain"] if name == "amplitude" else 1.0) / self._scale.si(unit)
        machine, actuator = self._machine, self._rig.keys.actuator
        ideal = not actuator.lag_ms and self._rig.actuator_limits(name)[1] is None
        machine.max_move = math.inf if ideal else speed * self._input_per_si / (2 * SLICES * self._info.rate_hz)
        machine.backlash = actuator.backlash_um * 1e-6 * self._input_per_si if name == "gap" else 0.0
        machine.motor = machine.stage = 0.0

    def read(self) -> list[float]:
        self._pipeline.append(self.y.tolist())
        y, readings, offset = self._pipeline.popleft(), [], self._offset
        for i, unit in self._sensors:
            value, offset = y[i] + offset + self._noise * next(self._normal), 0.0
            if self._quantum and math.isfinite(value):
                value = round(min(max(value, -self._range), self._range) / self._quantum) * self._quantum
            readings.append(value * unit if abs(value) < 1e30 else math.inf)
        return readings

    def step(self, turn: float, turns: float, amplitude: float, channel: int, u: float) -> None:
        """One tick from the forcing phase `turn`, which grows by `turns`."""
        if channel != self._channel:
            self._select(channel)
        if not self._amplifier_on:
            amplitude = u = 0.0
        _move(self._held, self.y, turn, turns, amplitude * self._forcing_per_si, self._position, u * self._input_per_si)
        if self._shake:
            self.y[1] += self._shake * next(self._normal)

    def kick(self, mm_per_s: float) -> None:
        """A blow of a random sign, and of between half this size and all of it."""
        self.y[1] += (
            self._random.choice((-1, 1)) * self._random.uniform(0.5, 1) * mm_per_s * 1e-3 / self._scale.si("m/s")
        )

    @property
    def position(self) -> float:
        """The true displacement in metres."""
        return float(self.y[0]) * self._scale.si("m")
