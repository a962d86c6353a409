"""One fitting problem: datasets, a structure of model, and the least squares of its prediction errors."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.free_run import Played, placed
from rtcontrol.fitting.prediction import Signals, Wiring, prediction_errors
from rtcontrol.models.driven import compose, drive_response, find_drive
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array, Record, copy_record
from rtcontrol.models.model import SHAKER_CHANNELS, Model
from rtcontrol.models.units import Scale
from rtcontrol.rig.rig import MOTION_UNITS, Rig

# What is fitted besides the oscillator's own parameters. The gain is the whole one at the forcing frequency, and the
# delay the whole one from the drive signal to the reading. A channel with an actuator of its own has its own delay.
FREQUENCY, GAIN, OFFSET, DELAY, LAG = "natural_frequency_hz", "forcing_gain", "offset_mm", "delay_samples", "lag_ms"
INPUT_OFFSET = "input_offset"
EXCITER = EXCITER_HZ, EXCITER_DAMPING, REACTION = "exciter_frequency_hz", "exciter_damping", "exciter_reaction"
FORCES = CONTACT_DAMPING, FRICTION, CUBIC = "contact_damping", "friction", "cubic"
SENSOR_SIGN = "sensor_sign"  # is chosen, and not varied
# Radians in a step of the integrator. In a long free run, a coarse step would pass for damping.
ACCURACY, FREE_RUN_STEP = 0.25, 0.1
MOST_RESTARTS = 0.02  # of the filter, for each reading that is scored. With more, the model keeps diverging.
HELD_OUT_EVERY, BLOCK_PERIODS = 5, 6  # one block in so many is not fitted, and a block is so many natural periods
BLOWN_UP = 10.0  # the error that stands for one that is not finite
TETHER = 0.3  # holds a parameter that the data leaves loose near its start, as firmly as a tenth of one reading would
NUDGE = 1e-5
MAX_DAMPING = 5.0  # of an exciter
EXCITATION_WEIGHT = 0.05

Values = dict[str, float]


def own(channel: str, name: str) -> str:
    """The name of a channel's own delay or lag."""
    return name if channel in SHAKER_CHANNELS else f"{channel}_{name}"


def fitted_scale(rig: Rig, values: Values) -> Scale:
    """The rig's scale, with the natural frequency that is among these values."""
    return dataclasses.replace(rig.scale, natural_frequency_hz=values[FREQUENCY])


@dataclass(frozen=True)
class Tuning:
    noise: float
    disturbance: float
    ahead: float = 0.0  # natural periods of free prediction, or 0 for one sample


class Stretch:
    """A dataset in model units."""

    def __init__(self, rig: Rig, dataset: Dataset) -> None:
        self.dataset, count = dataset, len(dataset.readings)
        self.recorded = dataset.turns is None
        self.positions = dataset.readings / rig.scale.si("m")
        readings = dataset.compared / rig.scale.si(dataset.compared_unit)
        turns, amplitudes = (np.zeros(count) if a is None else a for a in (dataset.turns, dataset.amplitude))
        arrays = readings, turns, amplitudes, dataset.inputs / dataset.input_size
        self.signals = Signals(*map(np.ascontiguousarray, arrays))
        self.per_period = 1 / (rig.scale.natural_frequency_hz * dataset.step)
        self.first = self.doubt = 0.0  # as in `Wiring`, for the latest model
        block = min(BLOCK_PERIODS * self.per_period, count / HELD_OUT_EVERY)
        self.held_out = np.arange(count) // block % HELD_OUT_EVERY == HELD_OUT_EVERY // 2


class Problem:
    """`exciter` is "base" or "force" for one with dynamics, or else None."""

    def __init__(
        self, rig: Rig, datasets: Sequence[Dataset], exciter: str | None, notable: Values | None = None
    ) -> None:
        """`notable` has the least change that matters, of some of the oscillator's parameters."""
        self.rig, self.datasets, self.exciter, self.notable = rig, datasets, exciter, notable or {}
        self.by_velocity = datasets[0].velocities is not None
        self.stretches = [Stretch(rig, dataset) for dataset in datasets]
        self.model: Model = rig.oscillator
        if find_drive(rig.oscillator, rig.parameters):
            constants = {"exciter_is_base": exciter != "force", "exciter_frequency": 4.0}
            self.model = compose(rig.oscillator, rig.parameters, exciter is not None, constants)
        self._flow = make_flow(self.model, rig.parameters, accuracy=ACCURACY)
        self.held_out = np.concatenate([stretch.held_out for stretch in self.stretches])
        # Of the motion, in model units. A device's rig file has a scale that suits it, and a recording need not.
        sizes = (2 * float(np.nanstd(stretch.signals.readings)) for stretch in self.stretches)
        self.motion = min(max(sizes), 1.0) if self.stretches[0].recorded else 1.0

    def _set_up(self, stretch: Stretch, values: Mapping[str, float]) -> tuple[Record, Wiring]:
        rig, model, dataset = self.rig, self.model, stretch.dataset
        scale = Scale(values[FREQUENCY], rig.scale.length_mm, rig.scale.mass_kg, rig.scale.voltage_v)
        h, omega, channel = (
            dataset.step / scale.si("s"),
            1.0 if model.drive else rig.parameters["omega"],
            dataset.channel,
        )
        if dataset.turns is not None:
            omega = dataset.hertz / values[FREQUENCY]
        wiring = Wiring.new(
            n=len(model.states),
            h=h,
            omega=omega,
            forcing=model.parameters.index(str(model.forcing)),
            delay=values[DELAY],
            input_delay=values[DELAY],
            sampled=stretch.recorded,
            measured=int(self.by_velocity),
            sensor_gain=values[SENSOR_SIGN] * (rig.scale.natural_frequency_hz / values[FREQUENCY]) ** self.by_velocity,
            offset=values[OFFSET] / scale.length_mm,
            first=stretch.first,
            doubt=stretch.doubt,
            warm_up=min(stretch.per_period, len(dataset.readings) / 20),
        )
        if stretch.recorded:  # its gain is an acceleration, at the natural frequency
            channel = "drive" if model.drive else "force"
            wiring.input_gain = values[GAIN] / (model.drive.shares[1] if model.drive else 1)
            wiring.input_offset = values.get(INPUT_OFFSET, 0.0)
        else:
            gain = values[GAIN]
            if self.exciter and model.drive:  # the fitted gain is that at the first dataset's frequency
                constants = {**model.constants, **values, "exciter_frequency": values[EXCITER_HZ] / values[FREQUENCY]}
                first = self.datasets[0].hertz / values[FREQUENCY]
                gain *= drive_response(model.drive, constants, omega) / drive_response(model.drive, constants, first)
            wiring.amplitude_gain = gain / scale.si(rig.forcing_unit())
            is_shaken = channel in SHAKER_CHANNELS
            wiring.input_gain = wiring.amplitude_gain if is_shaken else 1 / scale.si(model.channels[channel])
            wiring.input_delay = values.get(own(channel, DELAY), values[DELAY])
            wiring.lag = values.get(own(channel, LAG), 0.0) * 1e-3 / scale.si("s")
        given = {**model.constants, **values, "omega": omega, str(model.forcing): 0.0}
        given |= {f"extra_{name}": values.get(f"forces.{name}", 0.0) for name in FORCES}
        flow = copy_record(self._flow, channel=list(model.channels).index(channel), period=2 * math.pi / omega)
        if self.exciter:
            given["exciter_frequency"] = frequency = values[EXCITER_HZ] / values[FREQUENCY]
            longest = 1.2 / (frequency * max(2 * values[EXCITER_DAMPING], 1))  # beyond this it would be unstable
            flow.free_step, flow.contact_step = min(flow.free_step, longest), min(flow.contact_step, longest)
        flow.p[: len(model.all_parameters)] = [given[name] for name in model.all_parameters]
        return flow, wiring

    def played(self, values: Values) -> list[Played]:
        scale, order = fitted_scale(self.rig, values), self.datasets[0].order
        unit, offset = values[SENSOR_SIGN] * scale.si(MOTION_UNITS[order]), None if order else values[OFFSET] * 1e-3
        played = [
            Played(s.dataset, *self._set_up(s, values), s.signals, s.per_period, unit, offset) for s in self.stretches
        ]
        for each in played if self.stretches[0].recorded else ():
            each.flow.free_step = min(each.flow.free_step, FREE_RUN_STEP)
        return played

    def place(self, values: Values) -> list[Played]:
        """Start the filter of each dataset in the well that suits this model."""
        for stretch, played in zip(self.stretches, self.played(values), strict=True):
            wiring = placed(played, values[SENSOR_SIGN] * stretch.positions)
            stretch.first, stretch.doubt = wiring.first, wiring.doubt
        return self.played(values)

    def gains(self, values: Values, tuning: Tuning) -> list[Array]:
        return [played.gains(tuning.noise, tuning.disturbance) for played in self.place(values)]

    def errors(self, values: Values, gains: list[Array], ahead: float = 0.0) -> Array:
        """Rows as from `prediction_errors`, through all the datasets. A velocity's are in the rig file's unit."""
        parts = [
            prediction_errors(*self._set_up(s, values), s.signals, own_gains, math.ceil(ahead * s.per_period))
            for s, own_gains in zip(self.stretches, gains, strict=True)
        ]
        found = np.concatenate(parts, axis=1)
        found[0] *= (values[FREQUENCY] / self.rig.scale.natural_frequency_hz) ** self.by_velocity
        return found

    def residuals(self, values: Values, gains: list[Array], ahead: float) -> Array:
        """[signal, tick], weighted, and 0 where there is nothing to score. A second signal is the exciter's sensor."""
        errors, position, speed = self.errors(values, gains, ahead)
        weights = np.concatenate([own_gains[:, -1] for own_gains in gains])
        errors = np.where(weights > 0, np.nan_to_num(errors, nan=BLOWN_UP).clip(-BLOWN_UP, BLOWN_UP), 0.0)
        rows = [errors if ahead else errors * weights]
        if self.exciter and all(dataset.excitation is not None for dataset in self.datasets):
            predicted = np.gradient(speed) if self.exciter == "base" else position
            rows.append(self._excitation_errors(predicted) * (weights > 0))
        return np.array(rows)

    def _excitation_errors(self, predicted: Array) -> Array:
        """The sensor's own scale is fitted on the way. An acceleration is weighed as the displacement it would make."""
        measured = np.concatenate([dataset.excitation for dataset in self.datasets])
        measured, predicted = (
            np.convolve(np.nan_to_num(a - np.nanmean(a)).clip(-1e6, 1e6), np.hanning(9), "same")
            for a in (measured, predicted)
        )
        errors = measured - predicted * (measured @ predicted) / (predicted @ predicted + 1e-300)
        return np.asarray(EXCITATION_WEIGHT * errors / (measured.std() + 1e-300))

    def cost(self, values: Values, tuning: Tuning, held_out: bool = False) -> float:
        """The mean size of the errors in displacement."""
        gains = self.gains(values, tuning)
        weights = np.concatenate([own_gains[:, -1] for own_gains in gains])
        if (weights < 0).sum() > MOST_RESTARTS * (weights > 0).sum():
            return BLOWN_UP
        residuals = self.residuals(values, gains, tuning.ahead)[0]
        return float(np.abs(residuals[self.held_out == held_out]).mean())

    def size(self, name: str, values: Mapping[str, float]) -> float:
        """A change that matters."""
        step_ms = 1e3 * self.datasets[0].step
        motion = self.motion
        fixed = {OFFSET: self.rig.scale.length_mm * motion, INPUT_OFFSET: 1.0, REACTION: 0.1, EXCITER_DAMPING: 1.0}
        fixed |= {
            f"forces.{CONTACT_DAMPING}": 0.3,
            f"forces.{FRICTION}": 0.01 * motion,
            f"forces.{CUBIC}": 0.02 / motion**2,
        }
        if name.endswith(DELAY):
            return 3.0 * max(self.datasets[0].ticks_per_sample, 1)
        if name.endswith(LAG):
            return max(4 * step_ms, values[name])
        if name == GAIN and self.stretches[0].recorded:
            return max(abs(values[name]), 0.03 * motion)
        if name in self.notable:
            return max(abs(values[name]), self.notable[name])
        return fixed.get(name) or abs(values[name]) or abs(self.rig.parameters.get(name, 0)) or 0.1

    def bounded(self, values: Values) -> Values:
        natural = self.rig.scale.natural_frequency_hz
        ranges = {FREQUENCY: (natural / 10, natural * 10), REACTION: (-0.1, 0.3)}
        ranges |= {EXCITER_HZ: (natural / 10, natural * 30), EXCITER_DAMPING: (0.01, 2 * MAX_DAMPING)}
        ranges |= {name: (0.0, 1e3) for name in values if name.endswith(LAG)}
        return values | {n: min(max(values[n], low), high) for n, (low, high) in ranges.items() if n in values}

    def moved(self, values: Values, names: Sequence[str], steps: Array) -> Values:
        """After these steps, each in units of its parameter's size."""
        changes = zip(names, steps.tolist(), strict=True)
        return values | {name: values[name] + step * self.size(name, values) for name, step in changes}

    def _shifted(self, values: Values, names: Sequence[str], steps: Array) -> Values:
        """As `moved`, but an exciter steps in its two time constants, and keeps the whole delay as it was.

        In those terms the errors are nearly linear, where in frequency and damping they lie along a bent valley.
        """
        by_name, moved = dict(zip(names, steps.tolist(), strict=True)), self.moved(values, names, steps)
        if EXCITER_HZ in by_name and EXCITER_DAMPING in by_name:
            natural, hertz = self.rig.scale.natural_frequency_hz, values[EXCITER_HZ]
            lag = values[EXCITER_DAMPING] / hertz
            inertia = hertz**-2 + by_name[EXCITER_HZ] / (3 * natural) ** 2
            inertia = min(max(inertia, (12 * natural) ** -2), (natural / 4) ** -2)
            new_lag = max(lag + by_name[EXCITER_DAMPING] / (3 * natural), 0.02 * inertia**0.5)
            moved[EXCITER_HZ] = min(inertia**-0.5, MAX_DAMPING / new_lag)
            moved[EXCITER_DAMPING] = new_lag * moved[EXCITER_HZ]
            moved[DELAY] -= (new_lag - lag) / (math.pi * self.datasets[0].step)
        return self.bounded(moved)

    def jacobian(self, values: Values, names: Sequence[str], gains: list[Array], ahead: float, at: Array) -> Array:
        """Of the residuals `at`, for a change of each parameter's size."""
        nudged = (values | {name: values[name] + NUDGE * self.size(name, values)} for name in names)
        return np.transpose([(self.residuals(moved, gains, ahead) - at).ravel() / NUDGE for moved in nudged])

    def improve(self, values: Values, names: Sequence[str], tuning: Tuning, steps: int = 8) -> Values:
        """Vary `names` to fit the data that is not held out."""
        if not names:
            return values
        gains = self.gains(values, tuning)
        first = self.residuals(values, gains, tuning.ahead)
        fitted = np.tile(~self.held_out, len(first))
        # Beyond a few times the typical error, as after a knock, an error counts only linearly.
        typical = 4 * np.abs(first[0]).mean() + 1e-12

        def residuals(point: Array) -> Array:
            found = self.residuals(self._shifted(values, names, point - 1), gains, tuning.ahead)
            return np.append(found.ravel()[fitted] / typical, TETHER * (point - 1))

        ones = np.ones(len(names))
        found = scipy.optimize.least_squares(
            residuals, ones, loss="soft_l1", diff_step=NUDGE * ones, ftol=1e-3, xtol=1e-6, max_nfev=steps
        )
        return self._shifted(values, names, found.x - 1)

    def using(self, datasets: Sequence[Dataset] | None = None, exciter: str | None = "") -> "Problem":
        return Problem(self.rig, datasets or self.datasets, self.exciter if exciter == "" else exciter, self.notable)
