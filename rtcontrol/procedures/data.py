"""Where the data to fit or average comes from: a file, an opened log or recording, or a new run."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypedDict, TypeVar

from rtcontrol.errors import InputError
from rtcontrol.fitting.choosing import after_blows, free_decays, within_band
from rtcontrol.fitting.dataset import Dataset, from_export, from_log, from_recording
from rtcontrol.fitting.pairing import paired
from rtcontrol.fitting.selection import thinned
from rtcontrol.logs.reader import Log, is_log, read_log
from rtcontrol.progress import Progress, stage
from rtcontrol.recordings.channels import Recording
from rtcontrol.recordings.recording import read_recording
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Connection, Needs, Say, Setup, conduct

T = TypeVar("T")
Data = str | Path | Log | Recording
MAX_FILES = 100


class Columns(TypedDict, total=False):
    """The further keywords that say how to read a recording, and which stretch of it or of a log to use."""

    x: str | None
    x_scale: float | None
    input: str | None
    time: str | None
    rate_hz: float | None
    decimal: str | None
    start: float | None
    end: float | None
    measures: str | None
    say: Say | None


class Reading(Connection, Columns, total=False):
    """For a function that moves the rig if it is given no data."""


def _opened(rig: Rig, data: Data, how: Columns, setup: Setup, progress: Progress | None) -> Log | Recording:
    if isinstance(data, str | Path) and is_log(Path(data)):
        data = read_log(data)
    elif isinstance(data, str | Path):
        timing, progress = (how.get("time"), how.get("rate_hz"), how.get("decimal")), stage(progress, "Reading")
        start, end = how.get("start"), how.get("end")
        data = read_recording(data, *timing, start=start, end=end, progress=progress, _tau_s=rig.scale.si("s"))
    elif not isinstance(data, Log | Recording):
        raise InputError(f"The data must be a file's name, a log or a recording, and not {data!r:.40}.")
    if isinstance(data, Log):
        for problem in data.problems:
            setup.warn(f"{data.path} is incomplete. {problem}")
    else:
        for line in data.account():
            setup.tell(line)
    return data


def _name(how: Columns, key: str) -> str | None:
    """Of a column, which may also be given by its number."""
    return None if how.get(key) is None else str(how.get(key))


def _dataset(rig: Rig, data: Log | Recording, how: Columns, setup: Setup) -> Dataset:
    start, end = how.get("start"), how.get("end")
    stretch = -math.inf if start is None else start, math.inf if end is None else end
    if isinstance(data, Log):
        return from_log(data, rig, *stretch)
    columns = _name(how, "x"), how.get("x_scale"), how.get("measures"), _name(how, "input")
    dataset, taken = from_export(data, rig) if data.is_export else from_recording(data, *columns)
    setup.tell(taken)
    return dataset.between(*stretch)


def read_dataset(rig: Rig, data: Data, how: Columns, setup: Setup, progress: Progress | None) -> Dataset:
    return _dataset(rig, _opened(rig, data, how, setup, progress), how, setup)


def read_datasets(
    rig: Rig, data: Data | Sequence[Data], how: Columns, setup: Setup, progress: Progress | None
) -> list[Dataset]:
    """Several files are blocks of one test, or its input and its response saved apart. The driven come first."""
    files = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if not 0 < len(files) <= MAX_FILES:
        raise InputError(f"Give 1 to {MAX_FILES} files.")
    opened = [_opened(rig, file, how, setup, progress) for file in files]
    if len(opened) > 1 and all(isinstance(each, Recording) for each in opened):
        tests = paired([each for each in opened if isinstance(each, Recording)], _name(how, "x"), _name(how, "input"))
        for note in (note for test in tests if test.recording not in opened for note in test.recording.notes):
            setup.tell(note)
        datasets = [_dataset(rig, test.recording, {**how, "x": test.x, "input": test.drive}, setup) for test in tests]
    else:
        datasets = [_dataset(rig, each, how, setup) for each in opened]
    datasets = [thinned(rig, dataset) for dataset in datasets]
    first, *others = datasets = sorted(datasets, key=lambda dataset: not dataset.is_driven)
    for other in others:
        is_alike = (other.turns is None, other.order) == (first.turns is None, first.order)
        if not (is_alike and math.isclose(other.step, first.step, rel_tol=1e-3)):
            problem = "is not from the same kind of sensor and file, at the same rate, as"
            raise InputError(f"{other.source} {problem} {first.source}. Fit them apart.")
        if other.is_driven and other.input_unit != first.input_unit:
            raise InputError(f"{other.source} has another kind of input than {first.source}. Fit them apart.")
    return datasets


def checked_band(band_hz: Sequence[float] | None) -> list[float] | None:
    try:
        low, high = (0.0, 0.0) if band_hz is None else map(float, band_hz)
    except (TypeError, ValueError):
        raise InputError(f"band_hz is {band_hz!r:.40}. Give its lower and its upper end.") from None
    return None if band_hz is None else [low, high]


def of_one_mode(rig: Rig, datasets: Sequence[Dataset], band_hz: Sequence[float] | None, setup: Setup) -> list[Dataset]:
    """The parts that a model of one mode can describe."""
    parts = []
    for dataset in datasets:
        hertz = rig.scale.natural_frequency_hz
        struck = [] if rig.model.written else after_blows(dataset, hertz)  # a learned model's input is a shaker's
        decays = struck or free_decays(dataset, hertz)
        if len(decays) > 1 or decays[0].start != dataset.start:
            times = ", ".join(f"{decay.start:.4g}" for decay in decays[:9]) + ", ..." * (len(decays) > 9)
            has = "only blows as its input" if struck else "no input"
            setup.tell(f"{dataset.source.name} has {has}, so its free decay is taken from {times} s.")
        parts += [within_band(decay, band_hz) if band_hz else decay for decay in decays]
    return parts


def record_log(
    rig: Rig, procedure: Callable[[Experiment], T], setup: Setup, needs: Needs | None = None
) -> tuple[T, Log]:
    """Run it on the rig's device. Unless it needs tables, the model plays no part."""
    returned = list[T]()
    outcome, _ = conduct(rig, lambda experiment: returned.append(procedure(experiment)), setup, needs or Needs())
    outcome.raise_if_cut_short()
    assert outcome.log
    return returned[0], read_log(outcome.log)
