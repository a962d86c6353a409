"""The ideal simulated oscillator: the rig file's own model, exactly measured."""

import time
from collections.abc import Sequence

import numpy as np

from rtcontrol.control.rows import CYCLE, DEVICE_LATE, FLAGS, INDEX, LATE, LEVEL, MEASURED, PHASE, U_SAMPLED, Sample
from rtcontrol.errors import InputError
from rtcontrol.models.angles import wrapped
from rtcontrol.models.flow import FLOW, advance, clock, make_flow
from rtcontrol.models.jit import Array, Record, holder, inner, new_record, tick_kernel
from rtcontrol.models.model import MAX_STATES
from rtcontrol.plants.plant import Plant
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MAX_PACE_HZ
from rtcontrol.timing import CATCH_UP, Pacer

OSCILLATOR = np.dtype(
    [
        ("flow", FLOW),
        ("h", "f8"),
        ("turns", "f8"),
        ("sensors", "i8"),
        ("measured", "i8", (MAX_STATES,)),
        ("level", "f8"),
        ("index", "i8"),
        ("u", "f8"),
        ("y", "f8", (MAX_STATES,)),
    ]
)


@inner
def measure(oscillator: Record, row: Array) -> None:
    row[CYCLE], row[PHASE] = clock(0, 0.0, oscillator.index, oscillator.turns)
    row[INDEX], row[U_SAMPLED], row[LEVEL], row[FLAGS] = oscillator.index, oscillator.u, oscillator.level, 0
    for sensor in range(oscillator.sensors):
        state = oscillator.measured[sensor]
        row[MEASURED + sensor] = wrapped(oscillator.y[state], oscillator.flow.angles, state)


@inner
def drive(oscillator: Record, u: float) -> None:
    tau = clock(0, 0.0, oscillator.index, oscillator.turns)[1] * oscillator.flow.period
    advance(oscillator.flow, tau, oscillator.h, oscillator.y, u)
    oscillator.index += 1
    oscillator.u = u


@tick_kernel
def _step(held: Record, u: float, move: bool, row: Array) -> None:
    if move:
        drive(held[0], u)
    measure(held[0], row)


class SimulatedPlant(Plant):
    """It starts at `state` at forcing phase 0, and runs flat out unless `realtime`."""

    def __init__(self, rig: Rig, state: Sequence[float] | Array, realtime: bool = False) -> None:
        keys = rig.keys
        if keys.sensor.noise_um or keys.sensor.delay_samples or rig.lag or (keys.exciter and keys.exciter.delay_ms):
            raise rig.error(
                "link",
                "is missing or unused, and only the simulated device has noise, delay and lag. Add [link], "
                "or remove those keys",
            )
        if len(state) != rig.model.size:
            raise InputError(f"The state has {len(state)} values. Give one for each of {', '.join(rig.model.states)}.")
        self._rig, self.real_time, self.status = rig, realtime, "armed"
        self._start = [float(value) for value in state]
        self.oscillator = new_record(
            OSCILLATOR,
            flow=make_flow(rig.model, rig.parameters, rig.channel),
            h=rig.step,
            turns=rig.step / rig.period,
            sensors=len(rig.measured),
            level=1.0,
        )
        self.oscillator.measured[: len(rig.measured)] = rig.measured
        self.oscillator.y[: len(state)] = state
        self._row = np.zeros(MEASURED + len(rig.measured))
        self._held = holder(self.oscillator)
        _step(self._held, 0.0, False, self._row)
        self._interval = rig.interval
        if realtime and self._interval < 1 / MAX_PACE_HZ:
            raise rig.error(
                "control.step",
                f"needs {1 / self._interval:.0f} ticks a second, over the limit of {MAX_PACE_HZ}. Raise it, "
                "or lower host.pace",
            )
        self._pacer: Pacer | None = None

    def read(self) -> Sequence[Sample]:
        flags = 0
        if self.real_time:
            self._pacer = self._pacer or Pacer(self._interval, time.perf_counter(), punctual=True)
            late = self._pacer.wait()
            flags = LATE * (late > self._interval) | DEVICE_LATE * (late > max(CATCH_UP, self._interval))
        _step(self._held, 0.0, False, self._row)
        index, cycle, phase, u, level, _, *measured = self._row[INDEX:].tolist()
        return (Sample(int(index), int(cycle), phase, u, tuple(measured), level, flags),)

    def apply(self, start: int, inputs: Array) -> None:
        _step(self._held, inputs[0], True, self._row)

    def known_start(self) -> list[float]:
        return self._start

    def arm(self) -> None:
        self._force(1.0)
        super().arm()

    def trip(self, emergency: bool) -> None:
        self._force(0.0)
        super().trip(emergency)

    def _force(self, level: float) -> None:
        model = self._rig.model
        if model.forcing:
            self.oscillator.level = level
            self.oscillator.flow.p[model.parameters.index(model.forcing)] = level * self._rig.parameters[model.forcing]
