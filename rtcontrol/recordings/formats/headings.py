"""The names, units and time step in the text above and beside a table of numbers."""

import re
from collections.abc import Callable, Iterator

from rtcontrol.recordings.formats.sheet import Heading, Sheet
from rtcontrol.recordings.formats.text import NUMBER, Dialect, is_number
from rtcontrol.recordings.units import is_time, parse_unit, split_heading, step_from

_NAMES = re.compile(
    r"source|(channel|trace|signal)[ _]?(names?|labels?|title|data|id)|channels?|names?|labels?", re.I
).fullmatch
_UNITS = re.compile(r"(vertical|y|v|channel|eu)?[ _]?units?( ?label)?", re.I).fullmatch
_TIME_UNIT = re.compile(r"(horizontal|x|h|time)[ _]?units?", re.I).fullmatch
HIGHEST = 12  # lines above the numbers in which headings are looked for
Rows = list[list[str]]


def find_headings(above: list[str], dialect: Dialect, places: list[int]) -> list[Heading]:
    """From the last lines above the numbers, unless only higher ones say what the first column is."""
    rows = [_at_places(line, dialect, places) for line in above[-HIGHEST:]]
    choices = [_headings_in(rows[max(end - 2, 0) : end], places) for end in range(len(rows), 0, -1)]
    if choices and not _tell_apart(choices[0]):  # it may be a row of settings, below the names and their units
        better = (choice for choice in choices if _tell_apart(choice) and is_time(choice[0].name) and choice[0].unit)
        choices = [next(better, choices[0]), *choices[1:]]
    for choice in choices:
        base = (parse_unit(choice[0].unit) or ("",))[0]
        is_whole = all(re.fullmatch("[^=:]+", heading.name) and not is_number(heading.name) for heading in choice)
        if any(heading.unit for heading in choices[0]) or (
            is_whole and (base in ("s", "Hz") or is_time(choice[0].name))
        ):
            return choice
    return choices[0] if choices else [Heading("", "")] * len(places)


def _tell_apart(headings: list[Heading]) -> bool:
    return len({heading.name for heading in headings if heading.name.strip("- ")}) == len(headings)


def _headings_in(rows: Rows, places: list[int]) -> list[Heading]:
    """A row of names, and a row of units on either side of it."""
    names = units = [""] * len(places)
    if len(rows) == 2 and _are_units(rows[1]) and _are_names(rows[0]) and not _are_units(rows[0], every=True):
        names, units = rows
    elif len(rows) == 2 and _are_units(rows[0], every=True) and _are_names(rows[1]):
        units, names = rows
    elif len(rows) == 2 and _are_units(rows[1]) and all(rows[0]):
        names, units = rows
    elif rows and len(places) > 1 and _are_units(rows[-1], every=True) and not _could_be_names(rows[-1]):
        units = rows[-1]
    elif rows and _are_names(rows[-1]):
        names = rows[-1]
    split = (split_heading(name) for name in names)
    return [Heading(name, unit.strip("()[]") or own) for (name, own), unit in zip(split, units, strict=True)]


def _at_places(line: str, dialect: Dialect, places: list[int]) -> list[str]:
    """A heading may be parted in another way than the numbers are."""
    line = line.lstrip("#% ") if dialect.delimiter is None else line
    cells = Dialect(dialect.delimiter).cells(line)
    if cells and places[0] and is_key(cells[0]):
        return [""] * len(places)
    if len(places) > 1 and (len(cells) == 1 or (dialect.delimiter is None and len(cells) > places[-1] + 1)):
        for pattern in (r"\|", "\t", ";", ",", r"\s{2,}", r"\s+(?![\s(\[])"):
            if len(parts := re.split(pattern, line.strip("#% "))) == len(places):
                return [part.strip(' "') for part in parts]
    return [cells[k].lstrip("#% ") if k < len(cells) else "" for k in places]


def is_key(cell: str) -> bool:
    return bool(_NAMES(cell) or _UNITS(cell) or _TIME_UNIT(cell) or step_from(cell, 1.0))


def _are_names(row: list[str]) -> bool:
    return 2 * sum(map(bool, row)) >= len(row) and any(row[1:] or row) and not (len(row) == 1 and ":" in row[0])


def _are_units(row: list[str], every: bool = False) -> bool:
    known = sum(bool(parse_unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell)) for cell in row)
    return known > 0 and (known == sum(map(bool, row)) if every else 2 * known >= len(row))


def _could_be_names(row: list[str]) -> bool:
    """As "n,v" or "s,m" are."""
    return len(set(row)) == len(row) and all(len(cell) == 1 or (parse_unit(cell) or "x")[0] == "sample" for cell in row)


def _values_after(rows: Rows, fits: Callable[[str], object]) -> Iterator[str]:
    for row in rows:
        cells = [part.strip() for cell in row for part in re.split("[:=]", cell.lstrip("#% "), maxsplit=1)]
        for place, cell in enumerate(cells):
            if fits(cell):
                for value in filter(None, cells[place + 1 :]):
                    if is_key(value):
                        break
                    yield value


def read_metadata(rows: Rows, sheet: Sheet) -> None:
    """Keys with their values after them, in the same cell or the next ones."""
    sheet.names = [name for name in _values_after(rows, _NAMES) if not name.isdecimal()]
    sheet.units = list(_values_after(rows, _UNITS))
    sheet.time_unit = next(_values_after(rows, _TIME_UNIT), "")
    sheet.step = _stated_step(rows)


def _stated_step(rows: Rows) -> float | None:
    """A step or rate whose value is after its key, in the next cell, or in the cell below."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for place, cell in enumerate(row):
            key, _, rest = re.sub("=", ":", cell).partition(":")
            after = row[place + 1 : place + 3]
            for text in (rest, " ".join(after), *after[:1], "".join(below[place : place + 1])):
                match = re.fullmatch(rf"\s*({NUMBER})\s*([^\d\s]\S*)?\s*", text)
                if match and (step := step_from(key, Dialect(None).number(match[1].replace(",", ".")), match[2] or "")):
                    # "1,000 Hz" could be either of two rates, so it counts as not stated.
                    return None if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]) else step
    return None
