"""CSV and TSV. The data is the columns that are numeric in most lines. All else is headings or metadata."""

import array
import collections
import csv
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.measure.formats.sheet import Column, Sheet, parse_unit, split_heading, step_from

MAX_COLUMNS = 256
PROBED_LINES = 400
_NUMBER = r"[-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_IS_NUMBER = re.compile(_NUMBER).fullmatch
_IS_HOLE = re.compile(r"|[-+]?(?:nan|inf\w*)|n/?a|#[A-Z/0]+[!?]?", re.I).fullmatch
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}").fullmatch


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None is any white space
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if '"' in line and len(line) < csv.field_size_limit():
            return [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=self.delimiter or " ", skipinitialspace=True))
            ]
        return [cell.strip() for cell in line.split(self.delimiter)]

    def number(self, cell: str) -> float:
        if self.decimal == ",":
            cell = "" if "." in cell else cell.replace(",", ".")
        try:
            return math.nan if "_" in cell else float(cell.replace("−", "-"))
        except ValueError:
            return math.nan


def read_delimited(path: Path, text: str, decimal: str | None) -> Sheet:
    lines = text.split("\n")
    probed = [line for line in lines[:: len(lines) // PROBED_LINES + 1] if len(line) < 1 << 16]
    dialect, places = _layout(probed, decimal)
    if not places:
        raise InputError(f"{path}: it holds no columns of numbers. Save the recording as CSV or TSV.")
    if len(places) > MAX_COLUMNS:
        raise InputError(f"{path}: it has over {MAX_COLUMNS} columns. Save it with one sample in each line.")
    first = next(n for n, line in enumerate(lines) if _numeric(dialect.cells(line)) >= set(places))
    while first and _is_partial(dialect.cells(lines[first - 1]), places, first == 1):
        first -= 1
    last = next(n for n in reversed(range(len(lines))) if places[0] in _numeric(dialect.cells(lines[n])))
    above = [cells for line in lines[max(first - 200, 0) : first] if any(cells := dialect.cells(line))]
    numbers = [cells[k] for cells in map(dialect.cells, probed) if _numeric(cells) >= set(places) for k in places]
    if not decimal and dialect.delimiter == "," and not re.search("[.,]", "".join(numbers)):
        _check_commas(path, above, places, numbers, first)
    dialect = Dialect(dialect.delimiter, decimal or _decimal(path, dialect, numbers))

    sheet = gather(dialect, ((n + 1, lines[n]) for n in range(first, last + 1)), _headings(above, places))
    beside = [[c for k, c in enumerate(dialect.cells(line)) if k not in places] for line in lines[first : first + 40]]
    sheet.step = _stated_step(above + beside)
    if dialect.decimal == ",":
        sheet.notes.append("Commas are decimal commas.")
    if any(line.strip(" ,;\t") for line in lines[last + 1 :]):
        sheet.notes.append(f"The text after line {last + 1} is left out.")
    return sheet


def gather(dialect: Dialect, lines: Iterable[tuple[int, str]], headings: dict[int, tuple[str, str]]) -> Sheet:
    """The numbers under `headings`, which gives the name and unit at each place in a line."""
    values, numbers, flaws, empty = array.array("d"), array.array("d"), dict[int, str](), None
    for number, line in lines:
        cells = dialect.cells(line)
        if not any(cells):
            empty = empty or number
            continue
        numbers.append(number)
        for place in headings:
            cell = cells[place] if place < len(cells) else ""
            values.append(value := dialect.number(cell))
            if not math.isfinite(value) and place not in flaws:
                flaws[place] = f"line {number} has {repr(cell[:30]) if cell else 'no value'}"
    table = np.array(values).reshape(-1, len(headings)).T
    columns = [Column(*headings[place], row, flaws.get(place)) for place, row in zip(headings, table, strict=True)]
    notes = [f"Empty lines are passed over, the first being line {empty}."] if empty else []
    return Sheet(columns, lines=np.array(numbers), notes=notes)


def _numeric(cells: Sequence[str]) -> set[int]:
    return {place for place, cell in enumerate(cells) if _IS_NUMBER(cell)}


def _is_partial(cells: Sequence[str], places: list[int], top: bool) -> bool:
    """A row of data that has holes. At the top, ",0,1" is how pandas heads numbered columns."""
    held = [cells[k] if k < len(cells) else "" for k in places]
    numbers = _numeric(held)
    return bool(numbers and (held[0] or not top)) and all(k in numbers or _IS_HOLE(x) for k, x in enumerate(held))


def _layout(probed: list[str], decimal: str | None) -> tuple[Dialect, list[int]]:
    """The first delimiter that gives most of the lines that any gives, and the places of its numbers."""
    found = []
    for delimiter in ("\t", ";", "|", ",", None):
        dialect = Dialect(delimiter)
        lines = [line for line in probed if not delimiter or delimiter in line]
        if delimiter == ",":  # it must not cut "0,5 1,5", or "0,5" if that is said to be a number
            lines = [x for x in lines if '"' in x or not (decimal == "," or re.search(r"\d,\d+\s+[-+]?\d+,\d", x))]
        patterns = collections.Counter(frozenset(_numeric(dialect.cells(line))) for line in lines)
        patterns.pop(frozenset(), 0)
        pattern, count = max(patterns.items(), key=lambda item: (item[1], len(item[0])), default=(frozenset[int](), 0))
        found.append((count, dialect, sorted(pattern)))
    most = max(count for count, *_ in found)
    return next((dialect, places) for count, dialect, places in found if count >= 0.6 * most)


def _check_commas(path: Path, above: list[list[str]], places: list[int], numbers: list[str], first: int) -> None:
    """Whole numbers between commas may be the halves of numbers with decimal commas."""
    too_few_names = bool(above) and sum(map(bool, above[-1])) < len(places)
    if too_few_names or any(re.match(r"0\d", cell) for cell in numbers) or (not above and len(places) == 2):
        raise InputError(
            f"{path}, line {first + 1}: its commas could part columns or be decimal commas. Give --decimal comma for a "
            "single column or --decimal point for whole numbers, or save it with semicolons between columns."
        )


def _decimal(path: Path, dialect: Dialect, numbers: list[str]) -> str:
    commas, points = ([cell for cell in numbers if mark in cell] for mark in ",.")
    if commas and points:
        raise InputError(
            f"{path}: it has both {commas[0]!r} and {points[0]!r}. "
            "Save it with one decimal mark and no thousands marks."
        )
    doubtful = commas or (points if dialect.delimiter == ";" else [])
    if doubtful and all(map(_COULD_BE_THOUSANDS, doubtful)):
        raise InputError(
            f"{path}: in {doubtful[0]!r} the mark could be for decimals or thousands. Give --decimal comma or point."
        )
    return "," if commas else "."


def _headings(above: list[list[str]], places: list[int]) -> dict[int, tuple[str, str]]:
    rows = [[cells[k].lstrip("#% ") if k < len(cells) else "" for k in places] for cells in above[-2:]]
    names, units = [""] * len(places), [""] * len(places)
    if len(rows) == 2 and all(rows[0]) and 2 * sum(bool(parse_unit(cell)) for cell in rows[1]) >= len(places):
        names, units = rows
    elif rows and all(rows[-1][1:]) and not (len(places) == 1 and ":" in rows[-1][0]):
        names = rows[-1]
    headings = {}
    for count, (place, heading, unit) in enumerate(zip(places, names, units, strict=True), 1):
        name, own_unit = split_heading(heading)
        headings[place] = name or f"column {count}", unit.strip("()[]") or own_unit
    return headings


def _stated_step(rows: list[list[str]]) -> float | None:
    """A step or rate whose value is after its key, in the next cell, or in the cell below."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for place, cell in enumerate(row):
            key, _, rest = re.sub("=", ":", cell).partition(":")
            for text in (rest, " ".join(row[place + 1 : place + 3]), "".join(below[place : place + 1])):
                match = re.fullmatch(rf"\s*({_NUMBER})\s*(\S*)\s*", text)
                if match and (step := step_from(key, Dialect(None).number(match[1].replace(",", ".")), match[2])):
                    # "1,000 Hz" could be either of two rates, so it counts as not stated.
                    return None if "," in match[1] and _COULD_BE_THOUSANDS(match[1]) else step
    return None
