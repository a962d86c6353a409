"""Measured motion and what drove it, in SI, from a log or from a recording."""

import dataclasses
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.logs.reader import Log
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.models.units import UNITS, Scale
from rtcontrol.recordings.channels import Recording
from rtcontrol.recordings.clock import Column
from rtcontrol.recordings.units import parse_unit
from rtcontrol.rig.rig import MOTION_UNITS, USUAL_FORCING, Rig
from rtcontrol.rig.schema import LEARNED, MEASURES, NO_MODEL

MAX_LOG_SAMPLES = 2_000_000
_POSITION = re.compile(r"x|x_measured|disp.*|pos.*|response.*|laser.*", re.I).fullmatch
_RATES = re.compile(r"vel.*"), re.compile(r"acc.*")
ORDERS = {"m": 0, "m/s": 1, "m/s^2": 2, "g": 2}  # of the derivative of displacement that a unit measures
GRAVITY = 9.80665
_INPUT = re.compile(r"u|input.*|forc.*|drive.*|excitation.*|base.*", re.I).fullmatch


@dataclass(frozen=True, eq=False)
class Dataset:
    """Arrays have an entry for each tick. A lost reading is NaN."""

    source: Path
    step: float  # seconds
    start: float  # the time of the first tick, as the source counts it
    readings: Array  # of the first state or its derivative, in SI, with the sensor's offset still in
    channel: str
    inputs: Array  # from a log, each is held for a tick; from a recording, they are samples of a signal
    input_unit: str | None = None  # of a recording; None for a log, whose inputs are commands in the channel's unit
    turns: Array | None = None  # a log's forcing: its phase in cycles, and its commanded amplitude
    amplitude: Array | None = None
    estimates: Array | None = None  # a log's whole state, in model units
    excitation: Array | None = None  # what the device's accelerometer or force sensor read, in any scale
    excitation_unit: str | None = None
    order: int = 0  # of that derivative
    device: str | None = None  # the name of a log's
    # Preparing for a fit sets these. It gives a derivative as velocities, and as a rough displacement.
    velocities: Array | None = None
    rates: Array | None = None  # the derivative, as it was read
    base: Array | None = None  # the part of that which is the motion of the base
    input_size: float = 1.0
    ticks_per_sample: float = 1.0  # of the source

    @property
    def hertz(self) -> float:
        """Of a log's forcing."""
        assert self.turns is not None
        return float(self.turns[-1] - self.turns[0]) / (len(self.turns) - 1) / self.step

    @property
    def compared(self) -> Array:
        """What a Kalman filter compares with its model."""
        return self.readings if self.velocities is None else self.velocities

    @property
    def sensed(self) -> Array:
        """What the sensor read."""
        return self.readings if self.rates is None else self.rates

    @property
    def is_driven(self) -> bool:
        return bool(np.ptp(self.inputs) or (self.amplitude is not None and self.amplitude.any()))

    @property
    def compared_unit(self) -> str:
        return "m" if self.velocities is None else "m/s"

    def between(self, start: float, end: float) -> "Dataset":
        times = self.start + np.arange(len(self.readings)) * self.step
        chosen = slice(int(np.searchsorted(times, start - 1e-12)), int(np.searchsorted(times, end + 1e-12, "right")))
        if chosen.stop - chosen.start < 2:
            raise InputError(f"{self.source}: it has no samples in that stretch. Check --start and --end.")
        return self.part(chosen)

    def part(self, chosen: slice) -> "Dataset":
        arrays = {key: value[chosen] for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(self, start=self.start + (chosen.start or 0) * self.step, **arrays)  # type: ignore[arg-type]


def drive_signal(dataset: Dataset) -> Array:
    """In the device's unit. A device takes its sine half a sample on."""
    if dataset.turns is None or dataset.amplitude is None:
        return dataset.inputs
    sine = np.sin(2 * math.pi * (dataset.turns + np.gradient(dataset.turns) / 2))
    if dataset.channel == "amplitude":
        return np.asarray((dataset.amplitude + dataset.inputs) * sine)
    if dataset.channel != "drive" and dataset.inputs.any():
        raise InputError(f"{dataset.source}: it steers on {dataset.channel}. Give a log that uses only the shaker.")
    return np.asarray(dataset.amplitude * sine + dataset.inputs)


def from_log(log: Log, rig: Rig, start: float, end: float) -> Dataset:
    """Between two times in seconds, as the monitor shows them."""
    header, keys = log.header, log.header.rig
    if header.states != list(rig.model.states) or _sensor(rig, keys) not in header.sensors or not rig.model.forcing:
        raise InputError(f"{log.path}: it does not measure {rig.model.states[0]} of {rig.name}. Give its own rig file.")
    second = header.units["tau"][1] if header.units else rig.scale.si("s")
    if not rig.model.written and keys.get("model") not in (NO_MODEL, LEARNED):
        raise InputError(f"{log.path}: it was run with the model {keys.get('model')}. Give its own rig file.")
    changes = (event for event in log.events if event.get("request") == "forcing")
    if rig.model.written and any(start <= event["tau"] * second <= end for event in changes):
        raise InputError(f"{log.path}: its forcing changes. Choose a stretch with one forcing, by --start and --end.")
    parts, count = [], 0
    for _, rows, _ in log.blocks():
        times = header.tau(rows) * second
        parts.append(rows[(start <= times) & (times <= end)])
        if (count := count + len(parts[-1])) > MAX_LOG_SAMPLES:
            raise InputError(f"{log.path}: over {MAX_LOG_SAMPLES} samples. Choose a stretch with --start and --end.")
    if count < 2:
        raise InputError(f"{log.path}: it has no samples in that stretch. Check --start and --end.")
    columns, features = header.named(parts, count), header.features or {}
    scale = dataclasses.replace(rig.scale, **keys["scale"]) if header.units else rig.scale
    exciter_sensors = features.get("exciter_sensors")
    dataset = _from_columns(log.path, columns, rig, keys, scale, header.shaker_gain or keys["actuator"]["forcing_gain"])
    return dataclasses.replace(
        dataset,
        device=header.device,
        step=header.step * second,
        start=float(columns["tau"][0] * second),
        estimates=dataset.estimates if features.get("model", True) or header.sensors == header.states else None,
        excitation_unit=exciter_sensors[0][1] if exciter_sensors else None,
    )


def from_export(recording: Recording, rig: Rig) -> tuple[Dataset, str]:
    """An export lacks its run's settings, so the rig file's stand in. Also returns a sentence that says so."""
    known = np.isfinite(recording["level"])
    columns = {"index": np.flatnonzero(known).astype(float)}
    for column in recording.columns:
        base = (parse_unit(column.unit) or ("",))[0]
        columns[column.name] = column.values[known] / (rig.scale.si(base) if base in UNITS else 1.0)
    if not rig.model.forcing or not columns.keys() >= {
        *rig.model.states,
        f"{_sensor(rig, rig.keys.model_dump())}_measured",
    }:
        raise InputError(f"{recording.path}: it is an export from another model than {rig.name}'s. Give its rig file.")
    if recording.samples > MAX_LOG_SAMPLES:
        raise InputError(f"{recording.path}: over {MAX_LOG_SAMPLES} samples. Choose a stretch with --start and --end.")
    dataset = _from_columns(recording.path, columns, rig, rig.keys.model_dump(), rig.scale, rig.shaker_gain)
    said = (
        f"It is an export, which lacks its run's settings. The forcing's amplitude, the channel '{rig.channel}' and "
        f"the sensor's zero are taken from {rig.name}. If the run had others, give them with --set, or give its log."
    )
    return dataclasses.replace(dataset, step=recording.step_s, start=recording.start_s, excitation=None), said


def _sensor(rig: Rig, keys: dict[str, Any]) -> str:
    """The name, in a run with these keys, of the one that sees the first state."""
    measures: str = keys["sensor"].get("measures", MEASURES[0])
    return rig.model.states[0] if measures == MEASURES[0] else measures


def _from_columns(
    path: Path, columns: dict[str, Array], rig: Rig, keys: dict[str, Any], scale: Scale, gain: float
) -> Dataset:
    """From a run's columns in model units, and the keys, scale and shaker's gain that it had. The caller sets time."""
    index, channel = (columns["index"] - columns["index"][0]).astype(int), keys["control"]["channel"]
    if (np.diff(index) <= 0).any() or index[-1] > 2 * MAX_LOG_SAMPLES:
        raise InputError(f"{path}: its samples are not one stretch. Choose one with --start and --end.")

    def filled(values: Array) -> Array:
        return np.asarray(np.interp(np.arange(index[-1] + 1), index, values))

    readings = np.full(index[-1] + 1, np.nan)
    order = MEASURES.index(keys["sensor"].get("measures", MEASURES[0]))
    reading = columns[f"{_sensor(rig, keys)}_measured"] * scale.si(MOTION_UNITS[order]) * keys["sensor"].get("sign", 1)
    readings[index] = reading + keys["sensor"]["offset_mm"] * 1e-3
    unit = rig.forcing_unit() if channel in SHAKER_CHANNELS else rig.model.channels[channel]
    inputs = filled(columns["u"]) * scale.si(unit) / (gain if channel in SHAKER_CHANNELS else 1.0)
    turns = filled(columns["cycle"] + columns["phase"])
    usual = (
        {}
        if rig.model.written
        else {"amplitude": USUAL_FORCING * keys["shaker"]["max_forcing"] / scale.si(rig.forcing_unit())}
    )
    forcing = (rig.parameters | usual | keys["parameters"])[str(rig.model.forcing)]
    amplitude = filled(columns["level"]) * forcing * scale.si(rig.forcing_unit()) / gain
    estimates = np.transpose([filled(columns[name]) for name in rig.model.states])
    excitation = filled(columns["exciter_1_measured"]) if "exciter_1_measured" in columns else None
    measured = Dataset(
        path, math.nan, math.nan, readings, channel, inputs, None, turns, amplitude, estimates, excitation
    )
    return dataclasses.replace(measured, order=order)


def from_recording(
    recording: Recording, x: str | None, x_scale: float | None, measures: str | None, drive: str | None
) -> tuple[Dataset, str]:
    """`x_scale` is in mm, mm/s or mm/s² per unit of that column. Also returns a sentence on what was taken."""
    path, channels = recording.path, recording.columns
    if measures is not None and measures.lower() not in MEASURES:
        raise InputError(f"measures is '{measures}'. Choose from: {', '.join(MEASURES)}.")
    given = recording.column(drive) if drive and drive.lower() != "none" else None
    others = [column for column in channels if column is not given]
    rates = [c for c in others if not _INPUT(c.name) and _order(c) is not None]
    named = [column for column in others if _POSITION(column.name)]
    response = recording.column(x) if x else _only(recording, named or rates or others, "--x", "the response")
    others = [column for column in channels if column is not response]
    if (drive or "").lower() == "none" or not (drive or others):
        driver = Column("nothing", "", np.zeros(recording.samples))
    else:
        named = [column for column in others if _INPUT(column.name)]
        driver = given or _only(recording, named or others, "--input", "the input, or none")
    if driver.start is not None and driver.start != response.start:
        raise InputError(
            f"{path}: {driver.name} and {response.name} were not recorded at the same time, so the one did not drive "
            "the other. Choose others with --x and --input. If only the clocks differ, give --time none and --rate-hz."
        )
    base, factor = parse_unit(response.unit) or ("", 1.0)
    order = MEASURES.index(measures.lower()) if measures else _order(response) or 0
    wanted, unit = ("mm", "mm/s", "mm/s²")[order], response.unit or "unit"
    if ORDERS.get(base, order) != order:
        raise InputError(f"{path}: {response.name} is in {unit}, which is no {MEASURES[order]}. Leave --measures out.")
    if x_scale is None and base not in ORDERS:
        raise InputError(
            f"{path}: {response.name} is not in a unit of motion. Give --x-scale, in {wanted} per {unit}"
            + ("." if measures or order else ". If it is no displacement, give --measures too.")
        )
    si = factor * (GRAVITY if base == "g" else 1) if x_scale is None else x_scale * 1e-3
    base, factor = parse_unit(driver.unit) or (driver.unit, 1.0)
    readings, inputs = response.values * si, driver.values * factor
    said = f"The {MEASURES[order]} is {response.name}, at {si * 1e3:g} {wanted} per {unit}. The input is {driver.name}."
    return Dataset(path, recording.step_s, recording.start_s, readings, "force", inputs, base, order=order), said


def is_input(column: Column) -> bool:
    """By its name or its unit."""
    return bool(_INPUT(column.name)) or (parse_unit(column.unit) or ("",))[0] == "N"


def _order(column: Column) -> int | None:
    """By its unit, or else by its name."""
    by_name = next((k for k, pattern in enumerate(_RATES, 1) if pattern.fullmatch(column.name.lower())), None)
    return ORDERS.get((parse_unit(column.unit) or ("",))[0], by_name)


def _only(recording: Recording, columns: list[Column], flag: str, what: str) -> Column:
    if len(columns) != 1:
        names = ", ".join(column.name for column in recording.columns)
        raise InputError(f"{recording.path}: say with {flag} which column is {what}. Choose from: {names}.")
    return recording.column(str(recording.columns.index(columns[0]) + 1)) if columns[0].flaw else columns[0]
