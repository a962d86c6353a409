"""Which columns of a recording are time, and whether its samples are evenly spaced."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.models.jit import Array
from rtcontrol.recordings.units import is_time, parse_unit

MAX_JITTER = 0.3  # of a step. One missing sample puts some time half a step off the line.
MAX_DRIFT = 0.02  # of the rate
SMOOTHED = 25  # samples over which a drifting clock is averaged, since its times may be rounded too
SAME_TIME = 0.02  # of a step
_INDEX = re.compile(r"index|samples?|sample[ _]?(number|no\.?|index)|n|i|k|#|x|column 1", re.I).fullmatch
_BLOCK = 1 << 18


@dataclass(eq=False)
class Column:
    name: str
    unit: str  # as written, or empty
    values: Array
    flaw: str | None = None  # where its first missing or unreadable value is
    start: float | None = None  # seconds, on the file's own clock, if that is known


def find_clocks(columns: list[Column]) -> list[Column]:
    """Time may come once for each channel, under another name or none."""
    clocks = [c for c in columns if _is_clock(c) or any(_is_named_after(c, other) for other in columns)]
    return [column for column in columns if column in clocks or any(_repeats(column, clock) for clock in clocks)]


def find_unnamed_clocks(columns: list[Column]) -> list[Column]:
    """For a file that gives no rate in any other way: the first columns of matrices, if they rise evenly."""
    firsts = [(c, np.diff(c.values)) for c in columns if c.name.endswith(" 1") and not c.unit]
    return [column for column, steps in firsts if np.ptp(steps) < MAX_DRIFT * steps.mean()]


def _is_named_after(clock: Column, channel: Column) -> bool:
    """As t_force and force_time are after force."""
    before, after = clock.name.removesuffix(f"_{channel.name}"), clock.name.removeprefix(f"{channel.name}_")
    is_named = any(word != clock.name and is_time(word) for word in (before, after))
    return is_named and bool((np.diff(clock.values) > 0).all())


def owners(columns: list[Column], clocks: list[Column]) -> dict[Column, Column]:
    """The clock of each channel: one that is named after it or is alone in its struct, or else the nearest.

    That is the nearest before it or, if a file puts each time after its channel, after it.
    """
    found, nearest = {}, None
    for column in reversed(columns) if columns[0] not in clocks and columns[-1] in clocks else columns:
        if column in clocks:
            nearest = column
            continue
        struct = column.name.rpartition(".")[0]
        beside = [clock for clock in clocks if struct and clock.name.rpartition(".")[0] == struct]
        own = [clock for clock in clocks if _is_named_after(clock, column)] or beside
        found[column] = own[0] if len(own) == 1 else nearest or clocks[0]
    return found


def refuse_unclear_clocks(path: Path, clocks: list[Column], own: dict[Column, Column], starts: list[float]) -> None:
    """With a clock for each channel, it matters which is whose. `starts` are those of the clocks, in steps."""
    overlap = SAME_TIME < np.ptp(starts) < len(clocks[0].values) / 2
    if overlap and len(clocks) == len(own) > len(set(own.values())):
        raise InputError(
            f"{path}: {' and '.join(clock.name for clock in clocks)} start at different times, and it is not clear "
            "which channel each belongs to. Save each time next to its channel, or name one for all with --time."
        )


def refuse_spectrum(path: Path, first: Column) -> None:
    is_frequency = (parse_unit(first.unit) or ("",))[0] == "Hz" or re.fullmatch("freq(uency)?", first.name, re.I)
    if is_frequency and (np.diff(first.values) > 0).all():
        raise InputError(
            f"{path}: it is a spectrum, since its first column, {first.name}, is a frequency. Save the signals "
            "against time. If it is not, give --time none and --rate-hz."
        )


def _is_clock(column: Column) -> bool:
    """A column in seconds may also hold durations, which do not keep rising."""
    base, steps = (parse_unit(column.unit) or ("",))[0], np.diff(column.values)
    if base == "sample" or (is_time(column.name) and base in ("s", "")):
        return True
    if base == "s":
        return bool((steps < 0).mean() < 0.02 and (steps > 0).any())
    return bool(_INDEX(column.name) and not column.unit and (steps > 0).mean() > 0.98)


def same_times(column: Column, clock: Column) -> bool:
    step = abs(clock.values[-1] - clock.values[0]) / len(clock.values)
    return len(column.values) == len(clock.values) and bool((np.abs(column.values - clock.values) < 1.5 * step).all())


def _repeats(column: Column, clock: Column) -> bool:
    pattern = rf"column \d+|{re.escape(clock.name)}\W*\d*"
    nameless = re.fullmatch(pattern, column.name) and column.unit in ("", clock.unit)
    return bool(nameless) and same_times(column, clock)


def seconds_in(clock: Column, stated: bool) -> float | None:
    """In one unit of the column, unless it only counts. `stated` is whether something else gives the rate."""
    if (unit := parse_unit(clock.unit)) and unit[0] == "s":
        return unit[1]
    times = clock.values[:_BLOCK] - clock.values[0]
    return None if stated or clock.unit or (times == np.round(times)).all() else 1.0


def even_step(path: Path, clock: Column, place: Callable[[int], str]) -> tuple[float, float]:
    """The mean step, in the column's unit, and the share by which the rate drifts. `place` names a row."""
    times = clock.values
    step = float(times[-1] - times[0]) / (len(times) - 1)
    off_the_line = max(
        np.abs(times[k : k + _BLOCK] - times[0] - step * np.arange(k, min(k + _BLOCK, len(times)))).max()
        for k in range(0, len(times), _BLOCK)
    )
    if off_the_line < MAX_JITTER * step:
        return step, 0.0
    steps = np.diff(times)
    usual = float(np.median(steps[:: len(steps) // _BLOCK + 1]))
    worst = int(steps.argmax() if steps.max() - usual >= usual - steps.min() else steps.argmin())
    if not abs(steps[worst] - usual) < 2 * MAX_JITTER * usual:
        raise InputError(
            f"{path}, {place(worst + 1)}: {clock.name} moves by {steps[worst]:g} where it mostly moves by "
            f"{usual:g}, so there is a gap or the samples are uneven. Choose an unbroken stretch with --start and "
            "--end. If the times are only rounded, give --time none and --rate-hz."
        )
    rows = np.linspace(0, len(times) - 1, min(len(times) // 50 + 2, 9)).astype(int)
    drift = float(np.abs(np.diff(times[rows]) / np.diff(rows) / step - 1).max())
    if drift > MAX_DRIFT or len(rows) == 2:
        raise InputError(
            f"{path}: the steps of {clock.name} range from {steps.min():g} to {steps.max():g}, so its sample rate "
            "changes. Choose a stretch of one rate with --start and --end, or resample it."
        )
    return step, drift


def at_even_times(values: Array, times: Array) -> Array:
    """A channel whose clock drifts, as if it had been sampled evenly between the same first and last time."""
    from scipy.ndimage import map_coordinates, uniform_filter1d

    rows, even = np.arange(len(times)), np.linspace(times[0], times[-1], len(times))
    late = uniform_filter1d(np.pad(times - even, SMOOTHED, "reflect", reflect_type="odd"), SMOOTHED)[SMOOTHED:-SMOOTHED]
    places = np.interp(even, even + late, rows)[None, : len(values)]
    return np.asarray(map_coordinates(values, places, order=5 if np.isfinite(values).all() else 1, mode="nearest"))
