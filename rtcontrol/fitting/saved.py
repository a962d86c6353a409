"""A rig file's model, wired to data as the file says. This is the way back from `revision.py`."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.fitting import problem as p
from rtcontrol.fitting.dataset import GRAVITY, Dataset, drive_signal
from rtcontrol.fitting.free_run import Played, placed
from rtcontrol.fitting.prediction import Signals, Wiring
from rtcontrol.fitting.preparation import as_meant
from rtcontrol.models.flow import make_flow
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import MOTION_UNITS, Rig
from rtcontrol.rig.schema import Recorded

EXCITER_RUN_IN = 3.0  # natural periods, in which a learned exciter forgets how a dataset began


def play_saved(rig: Rig, datasets: Sequence[Dataset]) -> list[Played]:
    """The datasets have been prepared."""
    return [_play(rig, dataset) for dataset in datasets]


def _play(rig: Rig, dataset: Dataset) -> Played:
    sensor = rig.keys.sensor
    how = Recorded(sign=sensor.sign, offset_mm=None if rig.derivative else sensor.offset_mm)
    dataset = _in_unit(dataset, rig.keys.recording.input_unit) if rig.keys.recording else dataset
    how = _how_recorded(rig, dataset, rig.keys.recording or how) if dataset.turns is None else how
    dataset = as_meant(rig, dataset, how.input_moves_base, how.absolute)
    offset_mm = None if dataset.order else how.offset_mm
    zero_mm = 0.0 if dataset.order else 1e3 * float(np.nanmean(dataset.readings)) if offset_mm is None else offset_mm
    played = (_written if rig.model.written else _learned)(rig, dataset, how, zero_mm)
    return dataclasses.replace(played, offset=None if offset_mm is None else offset_mm * 1e-3)


def _in_unit(dataset: Dataset, unit: str | None) -> Dataset:
    if {dataset.input_unit, unit} != {"g", "m/s^2"}:
        return dataset
    factor = 1 / GRAVITY if unit == "g" else GRAVITY
    inputs, size = dataset.inputs * factor, dataset.input_size * factor
    return dataclasses.replace(dataset, inputs=inputs, input_size=size, input_unit=unit)


def _how_recorded(rig: Rig, dataset: Dataset, how: Recorded) -> Recorded:
    """If the file has no gain for the input, that must be one whose effect the model itself tells."""
    unit = dataset.input_unit or ""
    if not dataset.is_driven:
        return how
    if how.input_unit is None and rig.model.written and unit == "N":
        return how.model_copy(update={"input_gain": 1 / rig.scale.mass_kg})
    known = rig.forcing_unit() if how.input_unit is None and rig.model.learned else how.input_unit
    if known is None:
        raise InputError(
            f"{dataset.source}: {rig.name} does not say how strongly this input drives the model. Fit it to such a "
            "recording with `rtcontrol identify`, or give --input none for a ring-down."
        )
    if unit != known and unit and known:
        raise InputError(f"{dataset.source}: its input is in {unit}, and that of {rig.name} in {known}. Check --input.")
    return how


def _written(rig: Rig, dataset: Dataset, how: Recorded, zero_mm: float) -> Played:
    keys, ms = rig.keys, 1e3 * dataset.step
    values = {name: value for name, value in rig.parameters.items() if name not in ("omega", rig.model.forcing)}
    values |= {p.FREQUENCY: rig.scale.natural_frequency_hz, p.SENSOR_SIGN: how.sign, p.OFFSET: zero_mm}
    values |= {f"forces.{name}": value for name, value in keys.forces or ()}
    exciter = keys.exciter
    if exciter and exciter.frequency_hz:
        values |= dict(zip(p.EXCITER, (exciter.frequency_hz, exciter.damping, exciter.reaction), strict=True))
    if dataset.turns is None:
        values[p.GAIN] = (how.input_gain or 0.0) * dataset.input_size / rig.scale.si("m/s^2")
        values |= {
            p.INPUT_OFFSET: how.input_offset / dataset.input_size * dataset.is_driven,
            p.DELAY: how.delay_ms / ms,
        }
    else:
        gain = rig.shaker_gain_at(dataset.hertz / rig.scale.natural_frequency_hz)
        values |= {p.GAIN: gain * (exciter.sign if exciter else 1)}
        values[p.DELAY] = keys.sensor.delay_samples + (exciter.delay_ms / ms if exciter else 0.0)
        lag_ms = keys.channels[dataset.channel].lag_ms if dataset.channel in keys.channels else None
        values[p.own(dataset.channel, p.LAG)] = keys.actuator.lag_ms if lag_ms is None else lag_ms
        if dataset.channel not in SHAKER_CHANNELS:
            values[p.own(dataset.channel, p.DELAY)] = keys.sensor.delay_samples
    return p.Problem(rig, [dataset], exciter.kind if exciter and exciter.frequency_hz else None).place(values)[0]


def _learned(rig: Rig, dataset: Dataset, how: Recorded, zero_mm: float) -> Played:
    scale, count = rig.scale, len(dataset.readings)
    h, is_rate = dataset.step / scale.si("s"), bool(dataset.order)
    held = 0.0 if dataset.turns is None else 0.5  # a device holds its output for a sample
    wiring = Wiring.new(n=rig.model.resonant, h=h, omega=rig.parameters["omega"], forcing=1)
    wiring.input_gain, wiring.sampled = 1.0, True
    wiring.input_delay, wiring.measured = rig.exciter_delay / h + held, is_rate
    wiring.sensor_gain, wiring.offset = how.sign, zero_mm / scale.length_mm
    wiring.warm_up = round(min((EXCITER_RUN_IN * 2 * math.pi + rig.hidden_delay) / h, count / 10))
    readings, inputs = (
        dataset.compared / scale.si(dataset.compared_unit),
        drive_signal(dataset) / scale.si(rig.forcing_unit()),
    )
    signals = Signals(np.ascontiguousarray(readings), np.zeros(count), np.zeros(count), np.ascontiguousarray(inputs))
    flow, unit = (
        make_flow(rig.model, rig.parameters, "drive", accuracy=0.15),
        how.sign * scale.si(MOTION_UNITS[dataset.order]),
    )
    played = Played(dataset, flow, wiring, signals, 2 * math.pi / h, unit, None)
    return dataclasses.replace(played, wiring=placed(played, how.sign * dataset.readings / scale.si("m")))
