"""A linked rig's own model in the rig's place, with the link's delay and the sensor's noise. It opens no device."""

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from rtcontrol.control import rows as r
from rtcontrol.control.core import Core
from rtcontrol.control.rows import Sample
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.control.setup import Timing, exciter_timing
from rtcontrol.link.spec import OWN_MODEL
from rtcontrol.models.angles import wrapped
from rtcontrol.models.flow import evaluate, make_flow
from rtcontrol.models.jit import Array, Record, copy_record, holder, tick_kernel
from rtcontrol.plants.plant import Plant
from rtcontrol.rig.rig import Rig


@tick_kernel
def _advance(held: Record, lag: float, tau: float, step: float, z: Array, u: float, rates: Array) -> None:
    """`rates` are those at the end of the step, for an accelerometer."""
    flow = held[0]
    move(flow, lag, tau, step, z, u)
    evaluate(flow, tau + step, z, z[flow.n] if lag > 0 else u, -1, rates)
    for state in range(flow.n):
        z[state] = wrapped(z[state], flow.angles, state)


class OwnModel(Plant):
    """It starts at rest and ramps its forcing as a device would. With `logged` samples, it first plays those."""

    real_time, identity = False, OWN_MODEL

    def __init__(self, rig: Rig, start: Sequence[float], seed: int, logged: Iterator[Sample] | None = None) -> None:
        link, safety = rig.link, rig.safety
        self.timing = Timing(link.lead_samples + link.block_samples // 2)  # a sample waits that long for its block
        self._rig, self._random, self._logged = rig, np.random.default_rng(seed), logged
        self._held = holder(make_flow(rig.model, rig.parameters, rig.channel))
        self._forcing = rig.model.parameters.index(str(rig.model.forcing))
        self._amplitude, self._turns = rig.parameters[str(rig.model.forcing)], rig.step / rig.period
        self._input_delay, self._lag = exciter_timing(rig)
        self._rise, self._fall = (rig.interval / (ms * 1e-3) for ms in (safety.ramp_up_ms, safety.ramp_down_ms))
        self._noise, self._zero = rig.sensor_noise, 0.0
        self._z, self._rates = np.zeros(WIDTH), np.zeros(WIDTH)
        self._z[: len(start)] = start
        self._inputs: dict[int, float] = {}  # by the index of the sample
        self._readings = collections.deque[list[float]](maxlen=rig.keys.sensor.delay_samples + 1)
        self._latest = Sample(-1, -1, 1 - self._turns, 0.0, (), 0.0)
        self.status = "armed" if logged else "disarmed"

    def go_on_from(self, core: Core, zero: float, noise: float) -> None:
        """From the estimate and the model of a controller that has followed the log. The rest are the sensor's."""
        self._logged, self._held, self._zero = None, holder(copy_record(core.flow)), zero
        self._z[:], self._amplitude, self._turns = core.z, float(core.amplitude), float(core.turns)
        self._readings.clear()
        self._readings.extend([list(self._latest.measured)] * (self._readings.maxlen or 1))
        self._noise = noise

    def read(self) -> Sequence[Sample]:
        self._latest = next(self._logged) if self._logged else self._next_sample(self._latest)
        return (self._latest,)

    def _next_sample(self, last: Sample) -> Sample:
        self._held["p"][0, self._forcing] = self._amplitude * last.level
        acting, tau = self._inputs.pop(last.index - self._input_delay, 0.0), last.phase * self._held["period"][0]
        _advance(self._held, self._lag, tau, self._rig.step, self._z, acting, self._rates)
        level = min(last.level + self._rise, 1.0) if self.status == "armed" else max(last.level - self._fall, 0.0)
        if self.status == "stopping" and not level:
            self.status = "disarmed"
        whole, phase = divmod(last.phase + self._turns, 1)
        applied = self._inputs.get(last.index + 1, 0.0)
        return Sample(last.index + 1, last.cycle + int(whole), phase, applied, self._sensed(), level)

    def _sensed(self) -> tuple[float, ...]:
        true = [self._z[state] for state in self._rig.measured]
        if self._rig.derivative:
            true = [self._z[1] if self._rig.derivative == 1 else self._rates[1]]
        readings = [float(value) + self._noise * self._random.standard_normal() for value in true]
        readings[0] += self._zero
        self._readings.append(readings)
        return tuple(self._readings[0])

    def apply(self, start: int, inputs: Array) -> None:
        if not self._logged:
            self._inputs[start] = float(inputs[0]) if self.status == "armed" else 0.0

    def disarm(self) -> None:
        self.status = "stopping" if self.status == "armed" else self.status

    def at_rest(self) -> bool:
        return self._logged is not None or (self.status != "armed" and not self._latest.level)


def samples_in(columns: Sequence[str], sensors: Sequence[str], parts: Iterator[Array]) -> Iterator[Sample]:
    """Of a log's rows."""
    names = [*r.SCALARS, *(f"{name}_measured" for name in sensors)]
    places = [columns.index(name) for name in names]
    for rows in parts:
        for row in rows[:, places]:
            yield r.sample_in(row)._replace(flags=0)
