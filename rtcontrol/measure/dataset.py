"""Measured motion and what drove it, in SI, from a log or from a recording."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.logs.reader import Log
from rtcontrol.measure.formats.sheet import Column, parse_unit
from rtcontrol.measure.recording import Recording
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import Rig

MAX_LOG_SAMPLES = 2_000_000
_POSITION = re.compile(r"x|x_measured|disp.*|pos.*|response.*", re.I).fullmatch
_INPUT = re.compile(r"u|input.*|forc.*|drive.*|excitation.*|base.*", re.I).fullmatch


@dataclass(frozen=True, eq=False)
class Dataset:
    """Arrays have an entry for each tick. A lost reading is NaN."""

    source: Path
    step: float  # seconds
    start: float  # the time of the first tick, as the source counts it
    readings: Array  # of the first state, in metres, with the sensor's offset still in
    channel: str
    inputs: Array  # from a log, each is held for a tick; from a recording, they are samples of a signal
    input_unit: str | None = None  # of a recording; None for a log, whose inputs are commands in the channel's unit
    turns: Array | None = None  # a log's forcing: its phase in cycles, and its commanded amplitude
    amplitude: Array | None = None
    estimates: Array | None = None  # a log's whole state, in model units
    excitation: Array | None = None  # what the device's accelerometer or force sensor read, in any scale
    excitation_unit: str | None = None

    @property
    def hertz(self) -> float:
        """Of a log's forcing."""
        assert self.turns is not None
        return float(self.turns[-1] - self.turns[0]) / (len(self.turns) - 1) / self.step

    def part(self, chosen: slice) -> "Dataset":
        arrays = {key: value[chosen] for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(self, start=self.start + (chosen.start or 0) * self.step, **arrays)  # type: ignore[arg-type]


def from_log(log: Log, rig: Rig, start: float, end: float) -> Dataset:
    """Between two times in seconds, as the monitor shows them."""
    header, keys = log.header, log.header.rig
    if header.states != list(rig.model.states) or header.states[0] not in header.sensors or not rig.model.forcing:
        raise InputError(
            f"{log.path}: it does not measure {rig.model.states[0]} of {rig.name}'s model. Give its own rig file."
        )
    units = header.units or {
        name: (unit, rig.scale.si(unit))
        for name, unit in (("tau", "s"), ("x", "m"), ("u", rig.model.channels[keys["control"]["channel"]]))
    }
    second, metre, channel = units["tau"][1], units["x"][1], keys["control"]["channel"]
    parts, count = [], 0
    for _, rows, _ in log.blocks():
        times = header.tau(rows) * second
        parts.append(rows[(start <= times) & (times <= end), : header.layout.command])
        if (count := count + len(parts[-1])) > MAX_LOG_SAMPLES:
            raise InputError(f"{log.path}: over {MAX_LOG_SAMPLES} samples. Choose a stretch with --start and --end.")
    if count < 2:
        raise InputError(f"{log.path}: it has no samples in that stretch. Check --start and --end.")
    columns = header.named(np.concatenate(parts))
    index = (columns["index"] - columns["index"][0]).astype(int)
    if (np.diff(index) <= 0).any() or index[-1] > 2 * MAX_LOG_SAMPLES:
        raise InputError(f"{log.path}: its samples are not one stretch. Choose one with --start and --end.")

    def filled(values: Array) -> Array:
        return np.asarray(np.interp(np.arange(index[-1] + 1), index, values))

    features, readings = header.features or {}, np.full(index[-1] + 1, np.nan)
    reading = columns[f"{header.states[0]}_measured"] * metre * keys["sensor"].get("sign", 1)
    readings[index] = reading + keys["sensor"]["offset_mm"] * 1e-3
    gain = header.shaker_gain or keys["actuator"]["forcing_gain"]
    scale = dataclasses.replace(rig.scale, **keys["scale"]) if header.units else rig.scale
    forcing = keys["parameters"][rig.model.forcing] * scale.si(rig.forcing_unit()) / gain
    exciter_sensors = features.get("exciter_sensors")
    estimated = features.get("model", True) or header.sensors == header.states
    return Dataset(
        log.path,
        header.step * second,
        float(columns["tau"][0] * second),
        readings,
        channel,
        filled(columns["u"]) * units["u"][1] / (gain if channel in SHAKER_CHANNELS else 1.0),
        turns=filled(columns["cycle"] + columns["phase"]),
        amplitude=filled(columns["level"]) * forcing,
        estimates=np.transpose([filled(columns[name]) for name in header.states]) if estimated else None,
        excitation=filled(columns["exciter_1_measured"]) if exciter_sensors else None,
        excitation_unit=exciter_sensors[0][1] if exciter_sensors else None,
    )


def from_recording(
    recording: Recording, x: str | None, x_scale: float | None, drive: str | None, start: float, end: float
) -> tuple[Dataset, str]:
    """`x_scale` is millimetres per unit of that column. Also returns a sentence on which columns were taken."""
    path, channels = recording.path, recording.columns
    if {"u_sampled", "level", "acted"} <= {column.name for column in channels}:
        raise InputError(f"{path}: it is an export, which lacks the forcing. Give the .rtlog that it came from.")
    position = recording.column(x) if x else _only(recording, channels, _POSITION, "--x", "the displacement")
    others = [column for column in channels if column is not position]
    if (drive or "").lower() == "none" or not (drive or others):
        driver = Column("nothing", "", np.zeros(recording.samples))
    else:
        driver = recording.column(drive) if drive else _only(recording, others, _INPUT, "--input", "the input, or none")
    base, factor = parse_unit(position.unit) or ("", 1.0)
    if base in ("m/s", "m/s^2", "g"):
        raise InputError(f"{path}: {position.name} is in {position.unit}. Name a displacement with --x.")
    if x_scale is None and base != "m":
        unit = position.unit or "unit"
        raise InputError(f"{path}: {position.name} is not in a unit of length. Give --x-scale, in mm per {unit}.")
    metres = factor if x_scale is None else x_scale * 1e-3
    base, factor = parse_unit(driver.unit) or (driver.unit, 1.0)
    dataset = Dataset(path, recording.step_s, 0.0, position.values * metres, "force", driver.values * factor, base)
    times = recording.time
    chosen = slice(int(np.searchsorted(times, start)), int(np.searchsorted(times, end, "right")))
    if chosen.stop - chosen.start < 2:
        raise InputError(f"{path}: it has no samples in that stretch. Check --start and --end.")
    said = f"The displacement is {position.name}, at {metres * 1e3:g} mm per {position.unit or 'unit'}."
    return dataset.part(chosen), f"{said} The input is {driver.name}."


def _only(recording: Recording, columns: list[Column], fits: Callable[[str], object], flag: str, what: str) -> Column:
    named = [column for column in columns if fits(column.name)] or columns
    if len(named) != 1:
        names = ", ".join(column.name for column in columns)
        raise InputError(f"{recording.path}: say with {flag} which column is {what}. Choose from: {names}.")
    return recording.column(str(recording.columns.index(named[0]) + 1)) if named[0].flaw else named[0]
