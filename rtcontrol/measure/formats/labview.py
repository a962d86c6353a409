"""LabVIEW measurement files: a file header, then segments, each with a header of its own or none."""

import math
import re
from pathlib import Path

from rtcontrol.errors import InputError
from rtcontrol.measure.formats.delimited import Dialect, gather
from rtcontrol.measure.formats.sheet import Sheet

Fields = dict[str, list[str]]


def is_labview(text: str) -> bool:
    return text.lstrip().lower().startswith("labview measurement")


def read_labview(path: Path, text: str) -> Sheet:
    separator = re.search(r"^Separator(.)", text[:2000], re.M | re.I)
    decimal = re.search(r"^Decimal_Separator.([.,])", text[:2000], re.M | re.I)
    dialect = Dialect(separator[1] if separator else "\t", decimal[1] if decimal else ".")
    segments: list[tuple[Fields, list[tuple[int, str]]]] = []
    fields: Fields = {}
    in_data = False
    for number, line in enumerate(text.split("\n"), 1):
        key = line.partition(dialect.delimiter or "")[0].strip().lower()
        if key == "x_value":
            segments.append((fields | {key: dialect.cells(line)}, []))
            in_data = True
        elif in_data and key != "channels":
            if line.strip(" \t,"):
                segments[-1][1].append((number, line))
        else:
            fields[key], in_data = dialect.cells(line), False
    if not segments or not segments[0][1]:
        raise InputError(f"{path}: it has no data under an X_Value line. Save it from LabVIEW with headers.")

    head, rows = segments[0]
    names, timed = head["x_value"], bool(dialect.cells(rows[0][1])[0])
    labels, headings = iter(_values(head, "y_unit_label")), dict[int, tuple[str, str]]()
    for place, name in enumerate(names):
        if name.lower() == "x_value":
            headings |= {place: ("time", "s")} if timed else {}
        elif name and not (name.lower() == "comment" and not any(names[place + 1 :])):
            headings[place] = name, next(labels, "")
    if any(dimension.lower() != "time" for dimension in _values(head, "x_dimension")):
        raise InputError(f"{path}: its X_Dimension is not Time. Save a time signal.")
    steps = {dialect.number(cell) for fields, _ in segments for cell in _values(fields, "delta_x")}
    if len(steps) > 1:
        raise InputError(f"{path}: Delta_X differs between its channels or segments. Record all at one rate.")

    sheet = gather(dialect, (row for _, rows in segments for row in rows), headings)
    sheet.step = next((step for step in steps if 0 < step < math.inf), None)
    if sheet.step and not timed:
        _check_joins(path, dialect, segments, sheet.step)
        if len(f"{sheet.step:.12f}".strip("0.")) < 5 and abs(1 / sheet.step - round(1 / sheet.step)) > 1e-6:
            sheet.notes.append(f"Delta_X = {sheet.step:g} may be rounded. Give --rate-hz if you know the rate.")
    promised = sum(dialect.number(cell) for fields, _ in segments for cell in _values(fields, "samples")[:1])
    if promised > (count := sum(len(rows) for _, rows in segments)):
        sheet.notes.append(f"Its header promises {promised:.0f} samples, but it holds {count}: it was cut short.")
    return sheet


def _values(fields: Fields, key: str) -> list[str]:
    return [cell for cell in fields.get(key, [])[1:] if cell]


def _check_joins(
    path: Path, dialect: Dialect, segments: list[tuple[Fields, list[tuple[int, str]]]], step: float
) -> None:
    """With no time column, only X0 or the time of day can show that one segment follows on from the last."""

    def starts(fields: Fields) -> tuple[float, float]:
        x0, clock = ((_values(fields, key) or [""])[0] for key in ("x0", "time"))
        return dialect.number(x0), sum(60**k * dialect.number(part) for k, part in enumerate(clock.split(":")[::-1]))

    for (before, rows), (after, later) in zip(segments, segments[1:], strict=False):  # noqa: RUF007
        moves = [b - a for a, b in zip(starts(before), starts(after), strict=True)]
        if later and not any(abs(move - len(rows) * step) < step / 2 for move in moves):
            raise InputError(
                f"{path}, line {later[0][0]}: this segment does not follow on from the last, so there is a gap. "
                "Keep one unbroken stretch."
            )
