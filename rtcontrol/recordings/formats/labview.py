"""LabVIEW measurement files: a file header, then segments, each with a header of its own or none.

A header's cell belongs to the column that it stands in, whether or not the cells before it are empty.
"""

import itertools
import math
import re
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.recordings.alignment import Signal, of_one_rate
from rtcontrol.recordings.formats.sheet import Block, Heading, Sheet
from rtcontrol.recordings.formats.text import Chunk, Dialect, Parser, Text

Fields = dict[str, list[str]]
USUAL_RATES = (*(102_400 / n for n in range(1, 63)), 44_100, 48_000, 96_000)  # of delta-sigma cards and sound cards
COARSE = 1e-3  # of the step. A rounding that may be larger would spoil a natural frequency.


def is_labview(start: str) -> bool:
    return start.lstrip().lower().startswith("labview measurement")


def _unescaped(cell: str) -> str:
    return re.sub(r"\\([0-9A-F]{2})", lambda match: chr(int(match[1], 16)), cell)


class _Reader:
    def __init__(self, text: Text, start: str) -> None:
        separator = re.search(r"^Separator(.)", start, re.M | re.I)
        decimal = re.search(r"^Decimal_Separator.([.,])", start, re.M | re.I)
        self.dialect = Dialect(separator[1] if separator else "\t", decimal[1] if decimal else ".")
        self.path, self.sheet = text.path, Sheet()
        self._runs = self._runs_of_data(text.chunks())
        self._fields: Fields = {}
        self._left_out = set[int]()  # the places of channels at another rate
        self._is_new = False  # whether a header has come since the last data

    def _runs_of_data(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """The headers in between are taken in on the way."""
        special, blocks, delimiter = False, 0, self.dialect.delimiter
        for chunk in chunks:
            number = chunk.first
            groups = itertools.groupby(chunk.lines, lambda line: not re.match(r"[A-Za-z*]|[\t, ]*$", line))
            for is_data, group in groups:
                lines = list(group)
                if is_data and not special and "x_value" in self._fields:
                    yield Chunk(number, lines, chunk.done)
                for line in () if is_data else lines:
                    key = line.partition(delimiter or "")[0].strip().lower()
                    if key in ("***start_special***", "***end_special***"):
                        special = "start" in key
                        if special and (blocks := blocks + 1) == 1:
                            self.sheet.notes.append("Its special blocks hold no samples, and are left out.")
                    elif key and not special:
                        self._fields[key], self._is_new = self.dialect.cells(line), True
                number += len(lines)

    def _cell(self, key: str, place: int) -> str:
        return "".join(self._fields.get(key, [])[place : place + 1])

    def read(self) -> Sheet:
        if not (first := next(self._runs, None)):
            raise InputError(f"{self.path}: it has no data under an X_Value line. Save it from LabVIEW with headers.")
        sheet, names, row = self.sheet, self._fields["x_value"], self.dialect.cells(first.lines[0])
        if names[-1].lower() == "comment" or (len(names) > 1 and not names[-1] and names[-2].lower() == "comment"):
            names = names[: -1 if names[-1] else -2]
        used = [k for k, name in enumerate(names) if name and name.lower() != "x_value" and self._is_used(k, row)]
        for place, name in enumerate(names):
            if name and name.lower() != "x_value" and place not in used:
                sheet.notes.append(f"The channel {_unescaped(name)} has no samples, and is left out.")
        if not used:
            raise InputError(f"{self.path}: none of its channels has samples. Record again.")
        signals = [self._signal(_unescaped(names[place]), place) for place in used]
        kept, _ = of_one_rate(signals, max(len(signal.values) for signal in signals), sheet.notes)
        self._left_out = {place for k, place in enumerate(used) if k not in kept}
        starts = {used[k]: signals[k].start for k in kept}
        used = list(starts)
        clocks = [k for k, name in enumerate(names) if name.lower() == "x_value" and any(row[k : k + 1])]
        if len(clocks) > 1:  # each channel has its own
            self._left_out |= {place - 1 for place in self._left_out} & set(clocks)
            clocks = [place for place in clocks if place not in self._left_out]
        places = sorted(clocks + used)
        sheet.headings = [
            Heading("time", "s")
            if k in clocks
            else Heading(_unescaped(names[k]), _unescaped(self._cell("y_unit_label", k)), starts[k])
            for k in places
        ]
        if any(self._cell("x_dimension", place).lower() not in ("time", "") for place in used):
            raise InputError(f"{self.path}: its X_Dimension is not Time. Save a time signal.")
        sheet.step = self._step(used)
        if sheet.step:
            sheet.step_rounding = _rounding(next(filter(None, (self._cell("delta_x", place) for place in used))))
        sheet.blocks = self._blocks(first, places, used, bool(clocks))
        return sheet

    def _signal(self, name: str, place: int) -> Signal:
        """As the first segment's header describes it. X0 counts from the time of day."""
        count, step = self._cell("samples", place), self.dialect.number(self._cell("delta_x", place))
        most = max((int(cell) for cell in self._fields.get("samples", ()) if cell.isdecimal()), default=1)
        start = float(np.nansum(self._starts(place)))
        return Signal(
            name, "", range(int(count) or most if count.isdecimal() else most), step if step > 0 else None, start
        )

    def _is_used(self, place: int, row: list[str]) -> bool:
        return self._cell("samples", place) != "0" or any(row[place : place + 1])

    def _step(self, used: list[int]) -> float | None:
        steps = {self.dialect.number(cell) for place in used if (cell := self._cell("delta_x", place))}
        if len(steps | {self.sheet.step} - {None}) > 1:
            raise InputError(f"{self.path}: Delta_X differs between its segments. Record all at one rate.")
        return next((step for step in steps if 0 < step < math.inf), None)

    def _starts(self, place: int) -> tuple[float, float]:
        """Of a segment, by X0 and by the time of day."""
        parts = self._cell("time", place).split(":")[::-1]
        seconds = sum(60**k * self.dialect.number(part) for k, part in enumerate(parts))
        return self.dialect.number(self._cell("x0", place)), seconds

    def _blocks(self, first: Chunk, places: list[int], used: list[int], timed: bool) -> Iterator[Block]:
        sheet, names = self.sheet, [self._cell("x_value", place) for place in used]
        parser, starts = Parser(self.path, self.dialect, places, sheet.notes), self._starts(used[0])
        parser.passed_over |= self._left_out
        rows = promised = joined = segment = 0  # in all; before the latest join; and since it
        span = 0.0  # seconds before the latest join
        for run in itertools.chain([first], self._runs):
            if self._is_new:
                self._is_new, before, starts = False, starts, self._starts(used[0])
                self._step(used)
                if [self._cell("x_value", place) for place in used] != names:
                    raise InputError(f"{self.path}, line {run.first}: this segment has other channels. Save it apart.")
                promised += int(count) if (count := self._cell("samples", used[0])).isdecimal() else 0
                if segment and sheet.step and not timed:
                    span, joined = span + self._join(run.first, before, starts, segment), joined + segment
                segment = 0
            yield parser.parse(run)
            rows, segment = rows + len(run.lines), segment + len(run.lines)
        if sheet.step and not timed and sheet.step_rounding > 1e-4 * sheet.step:
            if joined and not math.isclose(span / joined, sheet.step, rel_tol=1e-6):
                sheet.notes.append(
                    f"Delta_X = {sheet.step:g} is rounded, so the step is taken from the segments' starts."
                )
                sheet.step = span / joined
            elif not joined:
                _judge_step(sheet, sheet.step)
        if promised > rows:
            sheet.notes.append(f"Its header promises {promised} samples, but it holds {rows}: it was cut short.")

    def _join(self, line: int, before: tuple[float, float], after: tuple[float, float], rows: int) -> float:
        """With no time column, only its start can show that a segment follows on. Returns the last one's length."""
        step = self.sheet.step or 0.0
        allowed = step / 2 + rows * min(self.sheet.step_rounding, 0.03 * step)
        for earlier, later in zip(before, after, strict=True):
            if abs(later - earlier - rows * step) < allowed:
                return later - earlier
        raise InputError(
            f"{self.path}, line {line}: this segment does not follow on from the last, so there is a gap. "
            "Choose one unbroken stretch with --end, or cut the file."
        )


def _judge_step(sheet: Sheet, step: float) -> None:
    """A rounded one is taken as exact if it gives a whole rate, and no usual rate would be written in the same way."""
    others = [rate for rate in USUAL_RATES if 1e-12 < abs(1 / rate - step) <= sheet.step_rounding]
    if not others and abs(1 / step - round(1 / step)) < 1e-6:
        return
    if sheet.step_rounding > COARSE * step:
        rates = " or ".join(f"{rate:g}" for rate in (1 / step, *others))
        sheet.step_doubt = f"Delta_X = {step:g} has too few digits, and may stand for {rates} Hz, or another near that"
    else:
        sheet.notes.append(f"Delta_X = {step:g} may be rounded. Give --rate-hz if you know the rate.")


def _rounding(cell: str) -> float:
    """Half of its last digit. LabVIEW writes six decimals or more, so a shorter number is exact."""
    try:
        return min(0.5 * 10.0 ** int(Decimal(cell.replace(",", ".")).as_tuple().exponent), 5e-7)
    except (InvalidOperation, ValueError):
        return 0.0


def read_labview(text: Text, start: str) -> Sheet:
    return _Reader(text, start).read()
