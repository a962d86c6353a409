"""CSV and TSV. The data is the columns that are numeric in most lines. All else is headings or metadata."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from rtcontrol.errors import InputError
from rtcontrol.recordings.formats.headings import find_headings, is_key, read_metadata
from rtcontrol.recordings.formats.sheet import MAX_COLUMNS, Block, Sheet
from rtcontrol.recordings.formats.stamps import STAMP, Stamps, has_stamps
from rtcontrol.recordings.formats.text import GROUPED, Chunk, Dialect, Parser, Text, is_number
from rtcontrol.recordings.units import TIME_OF_DAY

PROBED_LINES = 400
_IS_HOLE = re.compile(r"|[-+]?(?:nan|inf\w*)|n/?a|#[A-Z/0]+[!?]?", re.I).fullmatch


def read_delimited(text: Text, decimal: str | None) -> Sheet:
    path, samples, chunks = text.path, text.samples(), text.chunks()
    head = next(chunks, Chunk(1, [], 1.0))
    middle = head.lines[len(head.lines) // 2 :][:PROBED_LINES]
    if is_stamped := has_stamps(middle):
        stamps, samples = Stamps(), Stamps().rewritten(samples)
        chunks = (chunk._replace(lines=stamps.rewritten(chunk.lines)) for chunk in itertools.chain([head], chunks))
        head = next(chunks)
    lines = head.lines
    probed = [line for line in lines[:: len(lines) // PROBED_LINES + 1] if len(line) < 1 << 16] + samples
    dialect, places = _layout(probed, decimal)
    first = next((n for n, line in enumerate(lines) if _is_data(dialect.cells(line), places)), None)
    if not places or first is None:
        raise InputError(f"{path}: it holds no columns of numbers. Save the recording as CSV or TSV.")
    if len(places) > MAX_COLUMNS:
        raise InputError(f"{path}: it has over {MAX_COLUMNS} columns. Save it with one sample in each line.")
    first = _first_row(lines, first, dialect, places)
    above = [line for line in lines[max(first - 200, 0) : first] if any(dialect.cells(line))]
    rows = [cells for cells in map(dialect.cells, (*probed, *lines[first : first + 40])) if _is_data(cells, places)]
    numbers = [cells[place] for cells in rows for place in places]
    plain = [Dialect(dialect.delimiter).cells(line) for line in above]
    if not decimal and dialect.delimiter == "," and not dialect.brackets and not re.search("[.,]", "".join(numbers)):
        _check_commas(path, plain, places, numbers, first)
    dialect = dataclasses.replace(dialect, decimal=decimal or _decimal(path, dialect, numbers))

    sheet = Sheet(find_headings(above, dialect, places))
    if is_stamped:
        stamped = next(line for line in middle if STAMP.search(line))
        place = next(
            (k for k, cell in enumerate(dialect.cells(STAMP.sub("0:", stamped, 1))) if cell.startswith("0:")), -1
        )
        if place in places:
            heading = sheet.headings[places.index(place)]
            sheet.headings[places.index(place)] = heading._replace(name=heading.name or "time", unit=TIME_OF_DAY)
    beside = [[c for k, c in enumerate(dialect.cells(line)) if k not in places] for line in lines[first : first + 40]]
    read_metadata(plain + beside, sheet)
    if dialect.decimal == ",":
        sheet.notes.append("Commas are decimal commas.")
    parser = Parser(path, dialect, places, sheet.notes)
    _note_other_columns(plain[-2:], rows, places, parser, sheet)
    body = itertools.chain([Chunk(first + 1, lines[first:], head.done)], chunks)
    sheet.blocks = _blocks(body, dialect, places, parser, sheet)
    return sheet


def _blocks(
    chunks: Iterator[Chunk], dialect: Dialect, places: list[int], parser: Parser, sheet: Sheet
) -> Iterator[Block]:
    """Lines with no number are kept back, since they may be the text that ends the file."""
    back = Chunk(0, [], 0.0)
    for chunk in chunks:
        lines, first = back.lines + chunk.lines, chunk.first - len(back.lines)
        ends = (n + 1 for n in reversed(range(len(lines))) if places[0] in _numeric(dialect.cells(lines[n])))
        end = next(ends, len(lines) if len(back.lines) > 1000 else 0)
        if end:
            yield parser.parse(Chunk(first, lines[:end], chunk.done))
        back = Chunk(first + end, lines[end:], chunk.done)
    if any(any(dialect.cells(line)) for line in back.lines):
        sheet.notes.append(f"The text after line {back.first - 1} is left out.")


def _numeric(cells: Sequence[str]) -> set[int]:
    return {place for place, cell in enumerate(cells) if is_number(cell)}


def _is_data(cells: Sequence[str], places: list[int]) -> bool:
    return _numeric(cells) >= set(places)


def _first_row(lines: list[str], first: int, dialect: Dialect, places: list[int]) -> int:
    """`first` is the first line with a number at each place. Keyed metadata may have those, and data may lack some."""
    ahead = [dialect.cells(line) for line in lines[first : first + 60]]
    if places[0] == 1 and dialect.delimiter and any(is_key(cells[0]) for cells in ahead):
        return first + next((n for n, cells in enumerate(ahead) if not cells[0] and _is_data(cells, places)), 0)
    row = first
    for n in reversed(range(max(first - 1000, 0), first)):
        if not any(cells := dialect.cells(lines[n])):
            continue
        if not _is_partial(cells, places, n == 0, any(map(str.strip, lines[:n]))):
            break
        row = n
    return row


def _is_partial(cells: Sequence[str], places: list[int], top: bool, headed: bool) -> bool:
    """A row of data that has holes or stray text. At the top, ",0,1" is how pandas heads numbered columns."""
    held = [cells[k] if k < len(cells) else "" for k in places]
    numbers = _numeric(held)
    if 0 in numbers and len(cells) > places[-1] and (headed or re.search("[.,]", held[0])) and len(places) > 1:
        return True
    if headed and len(cells) > places[-1] and 2 * sum(bool(re.search("[.,]", held[k])) for k in numbers) > len(places):
        return True
    return bool(numbers and (held[0] or not top)) and all(k in numbers or _IS_HOLE(x) for k, x in enumerate(held))


def _note_other_columns(
    above: list[list[str]], rows: list[list[str]], places: list[int], parser: Parser, sheet: Sheet
) -> None:
    for place in range(max(map(len, rows), default=0)):
        filled = sum(any(cells[place : place + 1]) for cells in rows)
        is_empty = not filled and place and all(len(cells) <= len(rows[0]) for cells in above[-1:])
        if place not in places and (2 * filled > len(rows) or is_empty):
            names = [cells[place] for cells in above if len(cells) > max(place, places[-1]) and cells[place]]
            if names:
                parser.passed_over |= {place} if filled else set()
                sheet.notes.append(f"The column {names[0][:40]!r} does not hold numbers, and is left out.")


def _layout(probed: list[str], decimal: str | None) -> tuple[Dialect, list[int]]:
    """The first delimiter that gives most of the lines that any gives, and the places of its numbers."""
    found = []
    brackets = 2 * sum(bool(re.match(r"\s*[\[({]+\s*[-+.\d]", line)) for line in probed) > len(probed)
    for delimiter in ("\t", ";", "|", ",", None):
        dialect = Dialect(delimiter, brackets=brackets)
        lines = [line for line in probed if not delimiter or delimiter in line]
        if delimiter == ",":  # it must not cut "0,5 1,5", or "0,5" if that is said to be a number
            lines = [x for x in lines if '"' in x or not (decimal == "," or re.search(r"\d,\d+\s+[-+]?\d+,\d", x))]
        patterns = collections.Counter(frozenset(_numeric(dialect.cells(line))) for line in lines)
        patterns.pop(frozenset(), 0)
        pattern, count = max(patterns.items(), key=lambda item: (item[1], len(item[0])), default=(frozenset[int](), 0))
        # A column that is often empty, or ends early, is still a column.
        often = {place for other, times in patterns.items() if times > max(3, count / 10) for place in other}
        wider = often if often > pattern and frozenset(often) in patterns and min(often) == min(pattern) else pattern
        one_more = delimiter in (",", None) and len(wider) == len(pattern) + 1
        split = one_more and _may_be_split(dialect, lines, max(wider))
        found.append((count, dialect, sorted(pattern if split else wider)))
    most = max(count for count, *_ in found)
    return next((dialect, places) for count, dialect, places in found if count >= 0.6 * most)


def _may_be_split(dialect: Dialect, lines: list[str], place: int) -> bool:
    """Whether the lines that reach `place` are just longer than the others, as where a thousands mark parts a cell."""
    return any(len(cells) <= place and len(_numeric(cells)) == place for cells in map(dialect.cells, lines))


def _check_commas(path: Path, above: list[list[str]], places: list[int], numbers: list[str], first: int) -> None:
    """Whole numbers between commas may be the halves of numbers with decimal commas."""
    too_few_names = bool(above) and sum(map(bool, above[-1])) < len(places)
    if too_few_names or any(re.match(r"0\d", cell) for cell in numbers) or (not above and len(places) == 2):
        raise InputError(
            f"{path}, line {first + 1}: its commas could part columns or be decimal commas. Give --decimal comma for a "
            "single column or --decimal point for whole numbers, or save it with semicolons between columns."
        )


def _decimal(path: Path, dialect: Dialect, numbers: list[str]) -> str:
    """A mark is surely the decimal one where it cannot be for thousands."""
    comma, point = (
        next((cell for cell in numbers if mark in cell and not GROUPED[other](cell)), None)
        for mark, other in (",.", ".,")
    )
    if comma and point:
        raise InputError(f"{path}: it has both {comma!r} and {point!r}. Save it with one decimal mark.")
    marks = ",." if dialect.delimiter == ";" else ","
    if not (comma or point) and (doubtful := next((cell for cell in numbers if set(marks) & set(cell)), None)):
        raise InputError(
            f"{path}: in {doubtful!r} the mark could be for decimals or thousands. Give --decimal comma or point."
        )
    return "," if comma else "."
