"""Where the data to fit or average comes from: a file, an opened log or recording, or a new run."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from rtcontrol.fitting.dataset import Dataset, from_export, from_log, from_recording
from rtcontrol.logs.reader import Log, is_log, read_log
from rtcontrol.progress import Progress, stage
from rtcontrol.recordings.channels import Recording
from rtcontrol.recordings.recording import read_recording
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Connection, Needs, Setup, conduct

T = TypeVar("T")
Data = str | Path | Log | Recording


class Reading(Connection, total=False):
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


def read_dataset(rig: Rig, data: Data, how: Reading, setup: Setup, progress: Progress | None) -> Dataset:
    start, end = how.get("start"), how.get("end")
    stretch = -math.inf if start is None else start, math.inf if end is None else end
    if isinstance(data, str | Path) and is_log(Path(data)):
        data = read_log(data)
    elif isinstance(data, str | Path):
        timing, progress = (how.get("time"), how.get("rate_hz"), how.get("decimal")), stage(progress, "Reading")
        data = read_recording(data, *timing, start=start, end=end, progress=progress, _tau_s=rig.scale.si("s"))
    if isinstance(data, Log):
        for problem in data.problems:
            setup.warn(f"{data.path} is incomplete. {problem}")
        return from_log(data, rig, *stretch)
    for line in data.account():
        setup.tell(line)
    columns = how.get("x"), how.get("x_scale"), how.get("measures"), how.get("input")
    dataset, taken = from_export(data, rig) if data.is_export else from_recording(data, *columns)
    setup.tell(taken)
    return dataset.between(*stretch)


def record_log(
    rig: Rig, procedure: Callable[[Experiment], T], setup: Setup, needs: Needs | None = None
) -> tuple[T, Log]:
    """Run it on the rig's device. Unless it needs tables, the model plays no part."""
    returned = list[T]()
    outcome, _ = conduct(rig, lambda experiment: returned.append(procedure(experiment)), setup, needs or Needs())
    outcome.raise_if_cut_short(setup.warn)
    assert outcome.log
    return returned[0], read_log(outcome.log)
