"""Reading a recording: which columns are time, the stretch that is wanted, and the step."""

import array
import itertools
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.models.jit import Array
from rtcontrol.recordings.alignment import align
from rtcontrol.recordings.channels import OF_AN_EXPORT, Recording, pick, sound
from rtcontrol.recordings.clock import (
    Column,
    at_even_times,
    even_step,
    find_clocks,
    find_unnamed_clocks,
    owners,
    refuse_spectrum,
    refuse_unclear_clocks,
    same_times,
    seconds_in,
)
from rtcontrol.recordings.formats import open_sheet
from rtcontrol.recordings.formats.sheet import Block, Sheet
from rtcontrol.recordings.units import TIME_OF_DAY

_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
PAUSE = 20  # usual steps of a column of times of day
UNBROKEN = "Choose an unbroken stretch with --start and --end."
HEAD_ROWS = 1000  # by which time is told from the channels


def read_recording(
    path: str | Path,
    time: str | None = None,
    rate_hz: float | None = None,
    decimal: str | None = None,
    *,
    start: float | None = None,
    end: float | None = None,
    progress: Callable[[float], None] | None = None,
    _tau_s: float | None = None,
) -> Recording:
    """`time` names the time column, or is "none". `decimal` is "point" or "comma".

    `start` and `end` are seconds from the first sample. Only that stretch is kept in memory.
    """
    path = Path(path)
    if decimal is not None and (decimal := _MARKS.get(decimal.lower())) is None:
        raise InputError("decimal must be 'point' or 'comma'.")
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise InputError("--rate-hz must be above 0.")
    with open_sheet(path, decimal, time) as sheet:
        reading = _Reading(path, sheet, time, rate_hz, _tau_s)
        reading.gather(-math.inf if start is None else start, math.inf if end is None else end, progress)
    return reading.finish()


class _Reading:
    """The first rows show which columns are time. Then the rest is gathered, and the step is checked."""

    def __init__(self, path: Path, sheet: Sheet, time: str | None, rate_hz: float | None, tau_s: float | None) -> None:
        self.path, self.sheet, self.rate_hz = path, sheet, rate_hz
        self._head: list[Block] = []
        while sum(len(block.values) for block in self._head) < HEAD_ROWS and (block := next(sheet.blocks, None)):
            self._head.append(block)
        if sum(len(block.values) for block in self._head) < 2:
            raise InputError(f"{path}: it holds only one row of numbers. Save it with one sample in each line.")
        values = np.concatenate([block.values for block in self._head]).T
        headings = enumerate(sheet.headings)
        self.columns = [
            Column(h.name or f"column {k + 1}", h.unit, values[k][: h.samples], start=h.start) for k, h in headings
        ]
        by_name = {column.name: column for column in self.columns}
        self._index = by_name["index"] if by_name.keys() >= OF_AN_EXPORT else None
        self._is_named, self._drifting = bool(time), set[Column]()
        self.clocks = self._find_clocks(time)
        # Times of day are never a channel. They are often only rough, so any other source of the rate outranks them.
        stamps = [column for column in self.columns if column.unit == TIME_OF_DAY]
        self.clocks = [*(clock for clock in self.clocks if clock not in stamps), *stamps]
        self._label()
        self._seconds = {clock: seconds_in(clock, bool(rate_hz or sheet.step)) for clock in self.clocks}
        if rate_hz or sheet.step or any(self._seconds[clock] for clock in self.clocks if clock not in stamps):
            self._seconds |= dict.fromkeys(stamps, None)
        if self._index and "tau" in by_name and (tau_s or not (rate_hz or any(self._seconds.values()))):
            if not tau_s:
                sheet.notes.append("It is an export in model units. Its time, tau, is shown as if it were seconds.")
            self.clocks, self._seconds = [by_name["tau"], self._index], {by_name["tau"]: tau_s or 1.0}
        if not (rate_hz or sheet.step or any(self._seconds.values())):
            names = ", ".join(column.name for column in self.columns)
            said = "".join(f" {note}" for note in sheet.notes if "left out" in note)
            raise InputError(
                f"{path}: nothing gives its sample rate. Give --rate-hz, or --time with one of: {names}.{said}"
            )
        if len(self.clocks) == len(self.columns):
            raise InputError(f"{path}: it holds times and nothing else. Save the channels too.")
        self._lines, self._first_row, self._start = array.array("I"), 0, 0.0

    def _find_clocks(self, time: str | None) -> list[Column]:
        """One that the user names comes first. Others then count if they repeat it, or if each channel has one."""
        found = find_clocks(self.columns)
        if not time:
            if not found:
                refuse_spectrum(self.path, self.columns[0])
            return found or ([] if self.rate_hz or self.sheet.step else find_unnamed_clocks(self.columns))
        if time.lower() == "none":
            return []
        named = pick(self.path, self.columns, time)
        alternate = named in found and set(owners(self.columns, found).values()) == set(found)
        return [named, *(clock for clock in found if clock is not named and (alternate or same_times(clock, named)))]

    def _label(self) -> None:
        """With what the metadata lists."""
        sheet, channels = self.sheet, [column for column in self.columns if column not in self.clocks]
        for listed, what in ((sheet.names, "name"), (sheet.units, "unit")):
            columns = self.columns if len(listed) == len(self.columns) else channels
            names = [column.name for column in columns]
            nameless = [c for c in columns if re.fullmatch(r".+ \d+", c.name) or names.count(c.name) > 1]
            lacking = nameless if what == "name" else [column for column in columns if not column.unit]
            if len(listed) == len(columns):
                for column, text in zip(columns, listed, strict=True):
                    setattr(column, what, text if column in lacking else getattr(column, what))
            elif listed and len(lacking) == len(columns):
                sheet.notes.append(f"Its {what}s {', '.join(listed[:9])} do not match its channels, and are left out.")
        for clock in self.clocks:
            counts = sheet.step and (clock.values == np.round(clock.values)).all()
            clock.unit = clock.unit or ("" if counts else sheet.time_unit)

    def gather(self, start: float, end: float, progress: Callable[[float], None] | None) -> None:
        timed = None if self.rate_hz else next((clock for clock in self.clocks if self._seconds.get(clock)), None)
        step = 1 / self.rate_hz if self.rate_hz else self.sheet.step or 0.0
        kept, row = [array.array("d") for _ in self.columns], 0
        for block in itertools.chain(self._head, self.sheet.blocks):
            times = (row + np.arange(len(block.values))) * step
            if timed:
                times = (block.values[:, self.columns.index(timed)] - timed.values[0]) * (self._seconds[timed] or 0)
            begun = bool(kept[0]) or start == -math.inf
            first = 0 if begun else int(np.argmax(np.append(times >= start - 1e-12, True)))
            last = int(np.argmax(np.append(times > end + 1e-12, True)))
            if not kept[0] and first < last:
                self._first_row, self._start = row + first, float(times[first]) if row + first else 0.0
            if block.lines is not None:
                self._lines.frombytes(block.lines[first:last].tobytes())
            for k, (column, values) in enumerate(zip(self.columns, block.values[first:last].T, strict=True)):
                if (samples := self.sheet.headings[k].samples) is not None:
                    values = values[: max(samples - row - first, 0)]
                if not column.flaw and not np.isfinite(values).all():
                    bad = int(np.argmin(np.isfinite(values)))
                    cell = (block.cells or {}).get((first + bad, k))
                    what = f"is {values[bad]}" if block.lines is None else f"has {_shown(cell, values[bad])}"
                    column.flaw = f"{self._place(len(kept[k]) + bad)} {what}"
                kept[k].frombytes(values.tobytes())
            row += len(block.values)
            if last < len(block.values):
                break
            if progress and block.done < 1:
                progress(block.done)
        if min(map(len, kept)) < 2:
            raise InputError(f"{self.path}: it has no samples in that stretch. Check --start and --end.")
        for column, numbers in zip(self.columns, kept, strict=True):
            column.values = np.frombuffer(numbers)

    def _place(self, row: int) -> str:
        return f"line {self._lines[row]}" if self._lines else f"sample {self._first_row + row + 1}"

    def _restore_lost_samples(self, index: Array) -> None:
        """An export lacks the rows of samples that never arrived."""
        ticks = np.arange(index[0], index[-1] + 1) if 0 < index[-1] - index[0] < 2 * len(index) else index
        if len(ticks) > len(index) and (np.diff(index) > 0).all():
            self.sheet.notes.append(f"{len(ticks) - len(index)} samples were lost in the run, and have no value.")
            self._lines, lost = array.array("I"), ~np.isin(ticks, index)
            for column in self.columns:
                column.values = np.interp(ticks, index, column.values)
                if column not in self.clocks:
                    column.values[lost], column.flaw = np.nan, column.flaw or "samples were lost"

    def _steps(self) -> dict[Column, float]:
        """In seconds, of each clock that tells it. Those that differ from one which the user named are dropped."""
        steps, notes = dict[Column, float](), self.sheet.notes
        for clock in self.clocks:
            is_spare = self._is_named and clock is not self.clocks[0]
            if is_spare and clock.flaw:
                continue
            step = self._step_of(clock)
            if step and steps and not math.isclose(step, next(iter(steps.values())), rel_tol=1e-3):
                if not is_spare:
                    raise InputError(
                        f"{self.path}: its time columns have different steps. Name the right one with --time."
                    )
            elif step:
                if not clock.unit and clock.name != "tau" and not steps:
                    notes.append(f"{clock.name} has no unit, and is read as seconds. If that is wrong, give --rate-hz.")
                steps[clock] = step
        if len(steps) > 1:
            notes.append(f"It gives the time {len(steps)} times over. Those columns are not channels.")
        return steps

    def _step_of(self, clock: Column) -> float:
        """In seconds, or 0 if it tells none."""
        notes = self.sheet.notes
        if clock.unit == TIME_OF_DAY and not self._seconds.get(clock):
            steps = np.diff(clock.values)
            if steps.max() > 0 and steps.max() > PAUSE * np.median(steps[steps > 0]):
                where = self._place(int(steps.argmax()) + 1)
                notes.append(f"By {clock.name}, there is a gap of {steps.max():.3g} s before {where}. {UNBROKEN}")
            return 0.0
        step, drift = even_step(self.path, sound(self.path, clock), self._place)
        if drift and not self.rate_hz:
            notes.append(f"Its clock drifts by {100 * drift:.2g}%, so the channels are resampled evenly.")
            self._drifting.add(clock)
        return step * (self._seconds.get(clock) or 0)

    def _timed_channels(self, steps: dict[Column, float], step: float) -> list[Column]:
        """Each gets its start from its own clock, or else from the metadata."""
        channels = [column for column in self.columns if column not in self.clocks]
        clocks = [clock for clock in self.clocks if self._seconds.get(clock)]
        own = owners([c for c in self.columns if c in clocks or c in channels], clocks) if clocks else {}
        if clocks and not self._is_named:
            starts = [clock.values[0] * (self._seconds[clock] or 0) / step for clock in clocks]
            refuse_unclear_clocks(self.path, clocks, own, starts)
        for channel in list(channels):
            clock = own.get(channel)
            if clock in self._drifting and clock:
                channel.values = at_even_times(channel.values, clock.values)
            if clock and clock not in steps:
                self.sheet.notes.append(f"{channel.name} has a sample rate of its own, and is left out.")
                channels.remove(channel)
            elif clock and (len(set(own.values())) > 1 or channel.start is None):
                middle = float(clock.values.mean()) * (self._seconds[clock] or 0)  # rounding hardly moves this
                channel.start = middle - (len(clock.values) - 1) / 2 * step
            elif channel.start is not None:
                channel.start += self._first_row * step
        if not channels:
            raise InputError(f"{self.path}: no channel goes with {self.clocks[0].name}. Name another with --time.")
        return channels

    def finish(self) -> Recording:
        path, sheet, rate_hz, notes = self.path, self.sheet, self.rate_hz, self.sheet.notes
        if self._index:
            self._restore_lost_samples(self._index.values)
        by_clock = self._steps()
        steps = list(by_clock.values())
        stated = None if rate_hz else sheet.step
        if steps and stated and abs(steps[0] - stated) > 0.02 * stated + sheet.step_rounding:
            raise InputError(f"{path}: its times are {steps[0]:g} s apart, but it states {stated:g} s. Give --rate-hz.")
        if sheet.step_doubt and not (rate_hz or steps):
            raise InputError(f"{path}: {sheet.step_doubt}. Give the rate with --rate-hz.")
        own = steps[0] if steps else sheet.step
        if rate_hz and own and not math.isclose(own * rate_hz, 1, rel_tol=1e-4):
            notes.append(f"The file gives {1 / own:g} Hz, which --rate-hz overrides.")
        step = 1 / rate_hz if rate_hz else own or 0.0
        channels, cut = align(self._timed_channels(by_clock, own or step), own or step, notes)
        flaws = [f"{column.name} has a gap: {column.flaw}." for column in channels if column.flaw]
        flaws = [] if self._index else flaws
        return Recording(
            path, step, channels, list(dict.fromkeys(notes)) + flaws, self._start + cut * step / (own or step)
        )


def _shown(cell: str | None, value: float) -> str:
    return "no value" if cell == "" else repr(cell or str(value))
