"""A model run against dataset: with a Kalman filter for fitting, and freely for judging the fit."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from rtcontrol.control.kalman import Filter, absorb, predict, restart
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.measure.dataset import Dataset
from rtcontrol.models.flow import copy, make_flow
from rtcontrol.models.jit import Array, Record, kernel
from rtcontrol.models.units import Scale
from rtcontrol.rig.rig import Rig

# What is fitted besides the model's own parameters.
FREQUENCY, GAIN, OFFSET, DELAY, LAG = "natural_frequency_hz", "forcing_gain", "offset_mm", "delay_samples", "lag_ms"
LONG_GAP = 50  # missing readings, after which the filter starts afresh
WARM_UP = 12  # readings after a start that are not scored


@kernel
def _run(
    flow: Record, filter: Filter, h: float, lag: float, forcing: int, drive: Array, readings: Array, free: int
) -> Array:
    """Each reading as it was predicted. With `free`, from the estimate up to that many samples before."""
    predicted, missing, age, z = np.full(len(readings), np.nan), LONG_GAP, 0, np.zeros(WIDTH)
    for k in range(len(readings)):
        if math.isfinite(readings[k]):
            if missing >= LONG_GAP:
                restart(filter, flow.n)
                filter.z[0], age = readings[k], 0
            if free and age >= 4 * WARM_UP:
                if (age - 4 * WARM_UP) % free == 0:
                    copy(filter.z, z, flow.n + 1)
                predicted[k] = z[0]
            elif age >= WARM_UP and not free:
                predicted[k] = filter.z[0]
            absorb(filter, flow.n, 0, readings[k] - filter.z[0])
            missing, age = 0, age + 1
        else:
            missing += 1
        if missing < LONG_GAP:
            flow.p[forcing] = drive[1, k]
            predict(filter, flow, lag, drive[0, k], h, drive[2, k])
            if free:
                move(flow, lag, drive[0, k], h, z, drive[2, k])
    return predicted


class Predictor:
    """Readings and predictions are in model units. A recorded input acts as a force, at an unknown gain."""

    def __init__(self, rig: Rig, dataset: Dataset, noise: float) -> None:
        self._rig, self._dataset, self._noise = rig, dataset, noise
        self._flow = make_flow(rig.model, rig.parameters, dataset.channel, accuracy=0.12)
        self._ticks = np.arange(len(dataset.readings), dtype=float)
        self.input_size = float(dataset.inputs.std()) or 1.0
        if dataset.turns is None:
            self._signal = CubicSpline(self._ticks, dataset.inputs / self.input_size)

    def __call__(self, values: Mapping[str, float], readings: Array, disturbance: float, free: int = 0) -> Array:
        rig, dataset, flow, model = self._rig, self._dataset, self._flow, self._rig.model
        assert model.forcing
        scale = Scale(values[FREQUENCY], rig.scale.length_mm, rig.scale.mass_kg)
        h, then = dataset.step / scale.si("s"), self._ticks - values[DELAY]
        drive, omega = np.zeros((3, len(then))), rig.parameters["omega"]  # tau, the forcing's amplitude, u
        if dataset.turns is None or dataset.amplitude is None:
            # The mean over the tick, by the two-point Gauss rule.
            drive[2] = (
                values[GAIN] * sum(self._signal(np.clip(then + s, 0, len(then) - 1)) for s in (0.2113, 0.7887)) / 2
            )
        else:
            per_tick = (dataset.turns[-1] - dataset.turns[0]) / (len(then) - 1)
            omega = 2 * math.pi * per_tick / h
            drive[0] = (dataset.turns - values[DELAY] * per_tick) % 1 * 2 * math.pi / omega
            drive[1] = np.interp(then, self._ticks, dataset.amplitude) * values[GAIN] / scale.si(rig.forcing_unit())
            drive[2] = np.interp(then, self._ticks, dataset.inputs) / scale.si(model.channels[dataset.channel])
            drive[2] *= values[GAIN] if dataset.channel == "amplitude" else 1.0
        flow.p[: len(model.parameters)] = [
            omega if name == "omega" else values.get(name, 0.0) for name in model.parameters
        ]
        filter = Filter.new(noise=self._noise, disturbance=disturbance)
        offset, lag = values[OFFSET] / scale.length_mm, values[LAG] * 1e-3 / scale.si("s")
        forcing = model.parameters.index(model.forcing)
        return _run(flow, filter, h, lag, forcing, drive, readings - offset, free) + offset
