"""A recording from another instrument: evenly spaced channels, and an account of how the file was read."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.errors import InputError, suggest
from rtcontrol.files import read_text
from rtcontrol.measure.formats.arrays import read_arrays
from rtcontrol.measure.formats.delimited import read_delimited
from rtcontrol.measure.formats.labview import is_labview, read_labview
from rtcontrol.measure.formats.sheet import Column, Sheet, parse_unit
from rtcontrol.models.jit import Array

MAX_BYTES = 256 << 20
MAX_JITTER = 0.3  # of a step. One missing sample puts some time half a step off the line.
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_TIME = re.compile(r"(.*\.)?(t|times?|time[ _]?stamp|zeit|temps|tiempo|seconds?|x-axis|elapsed.*)", re.I).fullmatch
_INDEX = re.compile(r"index|samples?|sample[ _]?(number|no\.?|index)|n|i|k|#|x|column 1", re.I).fullmatch


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Index it by a channel's name or number for that channel's values."""

    path: Path
    step_s: float
    columns: list[Column]
    notes: list[str]

    def __repr__(self) -> str:
        names = ", ".join(column.name + f" ({column.unit})" * bool(column.unit) for column in self.columns)
        return f"<Recording {self.path.name}: {self.samples} samples at {1 / self.step_s:.7g} Hz of {names}>"

    def __getitem__(self, name: str) -> Array:
        return _pick(self.path, self.columns, str(name)).values

    @property
    def samples(self) -> int:
        return len(self.columns[0].values)

    @property
    def time(self) -> Array:
        """Seconds from the first sample."""
        return np.arange(self.samples, dtype=np.float64) * self.step_s

    @property
    def channels(self) -> list[dict[str, Any]]:
        described = []
        for column in self.columns:
            values = column.values[np.isfinite(column.values)]
            least, most = (float(values.min()), float(values.max())) if len(values) else (None, None)
            described.append({"name": column.name, "unit": column.unit, "min": least, "max": most})
        return described

    def column(self, name: str) -> Column:
        return _sound(self.path, _pick(self.path, self.columns, name))

    def account(self) -> list[str]:
        """How it was read."""
        return [f"{self.samples} samples, {self.step_s:.7g} s apart ({1 / self.step_s:.7g} Hz).", *self.notes]

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {"samples": self.samples, "step_s": self.step_s, "channels": self.channels, "notes": self.notes}


def read_recording(
    path: str | Path, time: str | None = None, rate_hz: float | None = None, decimal: str | None = None
) -> Recording:
    """`time` names the time column, or is "none". `decimal` is "point" or "comma"."""
    path = Path(path)
    if decimal is not None and (decimal := _MARKS.get(decimal.lower())) is None:
        raise InputError("decimal must be 'point' or 'comma'.")
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise InputError("--rate-hz must be above 0.")
    if path.suffix.lower() in (".mat", ".npz"):
        sheet = read_arrays(path, 4 * MAX_BYTES)
    else:
        text = read_text(path, MAX_BYTES)
        sheet = read_labview(path, text) if is_labview(text) else read_delimited(path, text, decimal)
    if len(sheet.columns[0].values) < 2:
        raise InputError(f"{path}: it holds only one row of numbers. Save it with one sample in each line.")
    if time:
        clocks = [] if time.lower() == "none" else [_pick(path, sheet.columns, time)]
    else:
        clocks = [column for column in sheet.columns if _is_clock(column)]
    steps = [step for clock in clocks if (step := _step(path, sheet, _sound(path, clock), bool(rate_hz or sheet.step)))]
    if steps and max(steps) > 1.001 * min(steps):
        raise InputError(f"{path}: its time columns have different steps. Name the right one with --time.")
    if steps and sheet.step and not math.isclose(steps[0], sheet.step, rel_tol=0.02) and not rate_hz:
        raise InputError(f"{path}: its times are {steps[0]:g} s apart, but it states {sheet.step:g} s. Give --rate-hz.")
    own = steps[0] if steps else sheet.step
    if rate_hz and own and not math.isclose(own * rate_hz, 1, rel_tol=1e-4):
        sheet.notes.append(f"The file gives {1 / own:g} Hz, which --rate-hz overrides.")
    step = 1 / rate_hz if rate_hz else own
    if not step:
        names = ", ".join(column.name for column in sheet.columns)
        raise InputError(f"{path}: nothing gives its sample rate. Give --rate-hz, or --time with one of: {names}.")
    if not (channels := [column for column in sheet.columns if column not in clocks]):
        raise InputError(f"{path}: it holds times and nothing else. Save the channels too.")
    flaws = [f"{column.name} has a gap: {column.flaw}." for column in channels if column.flaw]
    return Recording(path, step, channels, sheet.notes + flaws)


def _pick(path: Path, columns: list[Column], name: str) -> Column:
    """By name, with or without its unit, or else by number."""
    wanted = re.sub(r"[\W_]", "", name).lower()
    for with_unit in (True, False):
        matches = [c for c in columns if re.sub(r"[\W_]", "", c.name + c.unit * with_unit).lower() == wanted]
        if len(matches) > 1:
            raise InputError(f"{path}: {len(matches)} columns are called '{name}'. Give the number of one.")
        if matches:
            return matches[0]
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    raise InputError(f"{path}: it has no column '{name}'. {suggest(name, (column.name for column in columns))}")


def _sound(path: Path, column: Column) -> Column:
    if column.flaw:
        raise InputError(f"{path}: {column.name} has a gap: {column.flaw}. Keep one unbroken stretch of numbers.")
    return column


def _base(column: Column) -> str:
    return (parse_unit(column.unit) or ("",))[0]


def _is_clock(column: Column) -> bool:
    """A column in seconds may also hold durations, which do not keep rising."""
    base, steps = _base(column), np.diff(column.values)
    if base == "sample" or (_TIME(column.name) and base in ("s", "")):
        return True
    if base == "s":
        return bool((steps < 0).mean() < 0.02 and (steps > 0).any())
    return bool(_INDEX(column.name) and not column.unit and (steps > 0).mean() > 0.98)


def _step(path: Path, sheet: Sheet, clock: Column, stated: bool) -> float | None:
    """Check that the column rises evenly. Returns its step in seconds, unless it only counts."""
    times = clock.values - clock.values[0]
    step = float(times[-1]) / (len(times) - 1)
    if not np.abs(times - step * np.arange(len(times))).max() < MAX_JITTER * step:
        steps = np.diff(times)
        worst = int(np.abs(steps - np.median(steps)).argmax()) + 1
        place = f"sample {worst + 1}" if sheet.lines is None else f"line {sheet.lines[worst]:.0f}"
        raise InputError(
            f"{path}, {place}: {clock.name} moves by {steps[worst - 1]:g} where it mostly moves by "
            f"{np.median(steps):g}, so there is a gap or the samples are uneven. Keep one unbroken stretch. "
            "If the times are only rounded, give --time none and --rate-hz."
        )
    if (unit := parse_unit(clock.unit)) and unit[0] == "s":
        return step * unit[1]
    if stated or (times == np.round(times)).all() or (clock.unit and not unit):
        return None
    sheet.notes.append(f"{clock.name} has no unit, and is read as seconds. If that is wrong, give --rate-hz.")
    return step
