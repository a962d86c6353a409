"""The ideal simulated oscillator: the rig file's own model, exactly measured."""

import functools
import time
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from rtcontrol.control import rows as r
from rtcontrol.control.rows import Sample, sample_in
from rtcontrol.errors import InputError
from rtcontrol.models.angles import wrapped
from rtcontrol.models.flow import FLOW, advance, clock, make_flow
from rtcontrol.models.jit import Array, Record, Struct, address_of, holder, inner, tick_kernel
from rtcontrol.models.model import MAX_STATES
from rtcontrol.plants.plant import Plant
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MAX_PACE_HZ
from rtcontrol.timing import CATCH_UP, Pacer


class Oscillator(Struct):
    flow: Annotated[Record, FLOW]
    h: float
    turns: float
    sensors: int
    measured: Annotated[Array, ("i8", MAX_STATES)]
    level: float
    index: int
    u: float
    y: Annotated[Array, ("f8", MAX_STATES)]


@inner
def _measure(oscillator: Record, row: Array) -> None:
    row[r.CYCLE], row[r.PHASE] = clock(0, 0.0, oscillator.index, oscillator.turns)
    row[r.INDEX], row[r.U_SAMPLED], row[r.LEVEL], row[r.FLAGS] = oscillator.index, oscillator.u, oscillator.level, 0
    for sensor in range(oscillator.sensors):
        state = oscillator.measured[sensor]
        row[r.MEASURED + sensor] = wrapped(oscillator.y[state], oscillator.flow.angles, state)


@inner
def _drive(oscillator: Record, u: float) -> None:
    tau = clock(0, 0.0, oscillator.index, oscillator.turns)[1] * oscillator.flow.period
    advance(oscillator.flow, tau, oscillator.h, oscillator.y, u)
    oscillator.index += 1
    oscillator.u = u


@tick_kernel
def _step(held: Record, u: float, move: bool, row: Array) -> None:
    if move:
        _drive(held[0], u)
    _measure(held[0], row)


def _simulate(oscillator: Oscillator, row: Array, is_answered: int) -> float:
    if is_answered:
        _drive(oscillator, row[r.U])
    else:
        _measure(oscillator, row)
        row[r.ACTED] = 1
    return 0.0


class SimulatedPlant(Plant):
    """It starts at `state` at forcing phase 0, and runs flat out unless `realtime`."""

    def __init__(self, rig: Rig, state: Sequence[float] | Array, realtime: bool = False) -> None:
        keys = rig.keys
        if keys.sensor.noise_um or keys.sensor.delay_samples or rig.lag or (keys.exciter and keys.exciter.delay_ms):
            why = "only the simulated device has noise, delay and lag"
            raise rig.error("link", f"is missing or unused, and {why}. Add [link], or remove those keys")
        if len(state) != rig.model.size:
            raise InputError(f"The state has {len(state)} values. Give one for each of {', '.join(rig.model.states)}.")
        self._rig, self.real_time, self.status = rig, realtime, "armed"
        self._start = [float(value) for value in state]
        flow, turns = make_flow(rig.model, rig.parameters, rig.channel), rig.step / rig.period
        self.oscillator = Oscillator.new(flow=flow, h=rig.step, turns=turns, sensors=len(rig.measured), level=1.0)
        self.oscillator.measured[: len(rig.measured)] = rig.measured
        self.oscillator.y[: len(state)] = state
        self._row = np.zeros(r.MEASURED + len(rig.measured))
        self._held = holder(self.oscillator)
        if realtime:
            _step(self._held, 0.0, False, self._row)  # compiles
        self._interval = rig.interval
        if realtime and self._interval < 1 / MAX_PACE_HZ:
            needs = f"needs {1 / self._interval:.0f} ticks a second, over the limit of {MAX_PACE_HZ}"
            raise rig.error("control.step", f"{needs}. Raise it, or lower host.pace")
        self._pacer: Pacer | None = None

    def read(self) -> Sequence[Sample]:
        flags = 0
        if self.real_time:
            self._pacer = self._pacer or Pacer(self._interval, time.perf_counter(), punctual=True)
            late = self._pacer.wait()
            flags = r.LATE * (late > self._interval) | r.DEVICE_LATE * (late > max(CATCH_UP, self._interval))
        _step(self._held, 0.0, False, self._row)
        self._row[r.FLAGS] = flags
        return (sample_in(self._row),)

    def apply(self, start: int, inputs: Array) -> None:
        _step(self._held, inputs[0], True, self._row)

    @functools.cached_property
    def addresses(self) -> tuple[int, int]:
        """By which compiled code can run it."""
        return address_of(_simulate, Oscillator, np.ndarray, int), self._held.ctypes.data

    def known_start(self) -> list[float]:
        return self._start

    def arm(self) -> None:
        self._force(1.0)
        super().arm()

    def disarm(self) -> None:
        self._force(0.0)
        super().disarm()

    def trip(self, emergency: bool) -> None:
        self._force(0.0)
        super().trip(emergency)

    def _force(self, level: float) -> None:
        model = self._rig.model
        if model.forcing:
            self.oscillator.level = level
            self.oscillator.flow.p[model.parameters.index(model.forcing)] = level * self._rig.parameters[model.forcing]
