"""`shaker-any` as its device sees it: in SI, and with the same methods as the other rigs' `Physics`."""

import math
from collections.abc import Callable

import numpy as np

from firmware_sim.any_rig import equations as e
from firmware_sim.any_rig.parts import Parts
from firmware_sim.core import ShakerLimits
from rtcontrol.link.messages import Info
from rtcontrol.models.jit import Array, holder
from rtcontrol.rig.any_rig import draw_outline
from rtcontrol.rig.rig import MOTION_UNITS, Rig

MAX_VOLTS, MAX_VOLTS_PER_S = 10.0, 1e5  # the device's own limits, which are far beyond what the shaker should get
MASS_KG = 0.2


def _sensor_si(parts: Parts, derivative: int) -> float:
    return parts.travel_mm * 1e-3 * (2 * math.pi * parts.natural_frequency_hz) ** derivative


def describe_any(rig: Rig, parts: Parts, lockstep: bool) -> tuple[Info, ShakerLimits]:
    sheet = draw_outline(rig.keys.simulation.any_rig or 0, rig.keys.simulation.second_mode).sheet
    sensors = [(sheet.measures, MOTION_UNITS[parts.derivative])]
    if rig.keys.simulation.exciter_sensor:
        sensors.append(("force", "N") if parts.stinger else ("base", "m/s^2"))
    most = 0.95 * parts.full_scale * _sensor_si(parts, parts.derivative)
    channels = [("drive", "V", MAX_VOLTS, MAX_VOLTS_PER_S)]
    info = Info(
        "shaker-any",
        sheet.rate_hz,
        math.ceil(rig.safety.watchdog_ms),
        lockstep,
        most,
        MAX_VOLTS,
        "V",
        channels,
        sensors,
    )
    return info, ShakerLimits(min_ramp_up_ms=40, min_hz=1.0, max_hz=sheet.rate_hz / 4)


class AnyPhysics:
    FEW = 1

    def __init__(self, rig: Rig, parts: Parts, info: Info, seed: int) -> None:
        self.parts, self._random = parts, np.random.default_rng([seed, 1])
        numbers = {
            name: value
            for name, value in (vars(parts) | vars(parts.spring) | vars(parts.second)).items()
            if name in e.Equations.__annotations__
        }
        self.equations = e.Equations.new(
            **numbers, interval=1 / info.rate_hz, chance=int(self._random.integers(1 << 62))
        )
        self.equations.gain *= rig.keys.simulation.amplifier_on
        self.equations.y[[e.X, e.ARMATURE]] = parts.spring.rest, parts.spring.rest * bool(parts.stinger)
        self._held, self._sensors = holder(self.equations), len(info.sensors)
        excitation_si = _sensor_si(parts, 2) * (MASS_KG if parts.stinger else 1)
        self._units = [_sensor_si(parts, 0), _sensor_si(parts, parts.derivative), excitation_si]
        self._drive, self._seen = np.zeros((1, 5)), np.zeros((1, 3))
        self._come_to_rest()

    def _come_to_rest(self) -> None:
        rig = self.equations
        rig.damping = rig.second_damping = 0.5
        self.run(np.zeros((round(40 * 2 * math.pi / rig.tick), 5)))
        rig.y[e.COUPLING], rig.ticks = 0.0, 0
        rig.damping, rig.second_damping = self.parts.damping, self.parts.second.second_damping

    @property
    def position(self) -> float:
        """The true displacement in metres."""
        return self._seen.item(e.POSITION) * self._units[e.POSITION]

    def read(self) -> list[float]:
        return [self._seen.item(k) * self._units[k] for k in range(e.READING, e.READING + self._sensors)]

    def step(self, turn: float, turns: float, amplitude: float, channel: int, u: float) -> None:
        self._drive[0] = turn, turns, amplitude, channel, u
        e.run_rig(self._held, self._drive, self._seen)

    def run(self, drives: Array) -> tuple[Array, Array, Callable[[], None]]:
        held, before, seen = self._held.tobytes(), self._seen, np.empty((len(drives), 3))

        def undo() -> None:
            self._held[:], self._seen = np.frombuffer(held, self._held.dtype), before

        e.run_rig(self._held, drives, seen)
        self._seen, seen = seen[-1:], seen * self._units
        return seen[:, e.POSITION], seen[:, e.READING : e.READING + self._sensors], undo

    def left_forced(self, turn: float, turns: float, amplitude: float, periods: int, for_good: bool = False) -> Array:
        drives = np.zeros((round(periods / turns), 5))
        drives[:, 0], drives[:, 1], drives[:, 2] = turn + turns * np.arange(len(drives)), turns, amplitude
        positions, _, undo = self.run(drives)
        if not for_good:
            undo()
        return positions

    def kick(self, mm_per_s: float) -> None:
        size = self._random.choice((-1, 1)) * self._random.uniform(0.5, 1) * mm_per_s
        self.equations.y[e.V] += size * 1e-3 / _sensor_si(self.parts, 1)
