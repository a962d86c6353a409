"""UFF 58, WAV and MCAP files, each through its own library."""

import contextlib
import json
import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtcontrol.files import FALLBACK
from rtcontrol.recordings.alignment import Signal
from rtcontrol.recordings.formats.sheet import Block, Heading, Sheet
from rtcontrol.recordings.units import parse_unit, split_heading

TIME_RESPONSE = (0, 1)  # UFF's function types: general, and time response
UFF_TIME = (0, 17)  # and its kinds of abscissa: unknown, and time
UFF_DIRECTIONS = "X", "Y", "Z", "RX", "RY", "RZ"
_UFF_HEADER = re.compile(rb"^    58(b?).*\n(?:.*\n){11}", re.M)


def _mended_uff(path: Path, stack: contextlib.ExitStack, sheet: Sheet) -> Path:
    """A copy for pyuff, which reads titles only as UTF-8, and passes over a data set unless a whole line closes it."""
    data = _UFF_HEADER.sub(lambda match: match[0].decode("utf-8", FALLBACK).encode(), path.read_bytes())
    if not data.rstrip().endswith(b"    -1"):
        opening = data.rfind(b"    -1")
        header = _UFF_HEADER.search(data, opening)
        if header and not header[1] and data.count(b"\n", header.end()) > 1:
            data = data[: data.rfind(b"\n") + 1] + b"    -1"
        else:
            sheet.notes.append("It was cut short, so its last data set is left out.")
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "mended.uff")
    copy.write_bytes(data.rstrip() + b"\n")
    return copy


def read_uff(path: Path, stack: contextlib.ExitStack, sheet: Sheet) -> list[Signal]:
    import pyuff

    signals, file, sets = list[Signal](), pyuff.UFF(str(_mended_uff(path, stack, sheet))), {}
    for number, kind in enumerate(file.get_set_types()):
        if kind == 58:
            sets[number] = file.read_sets(number)
        else:
            sheet.notes.append(f"Data set {number + 1} is of type {kind}, not 58, and is left out.")
    for found, name in zip(sets.values(), _uff_names(list(sets.values())), strict=True):
        base, factor = parse_unit(found["abscissa_axis_units_lab"]) or ("s", 1.0)
        is_time = found["func_type"] in TIME_RESPONSE and found["abscissa_spec_data_type"] in UFF_TIME and base == "s"
        if not is_time or np.iscomplexobj(found["data"]):
            sheet.notes.append(f"{name} is not against time, and is left out.")
            continue
        count, unit = found["num_pts"], _given(found["ordinate_axis_units_lab"])
        if len(found["data"]) < count:
            sheet.notes.append(f"{name} promises {count} samples, but holds {len(found['data'])}: it was cut short.")
        if found["abscissa_spacing"]:
            step, start = (found[key] * factor for key in ("abscissa_inc", "abscissa_min"))
            signals.append(Signal(name, unit, found["data"][:count], step, start))
        else:
            signals += [Signal("time", "s", found["x"][:count] * factor), Signal(name, unit, found["data"][:count])]
    return signals


def _uff_names(sets: list[dict[str, Any]]) -> list[str]:
    """A title that repeats gets its node. If that repeats too, all with the title get their node and direction."""
    titles = [_given(each["id1"]) or _given(each["ordinate_axis_lab"]) or f"node {each['rsp_node']}" for each in sets]
    places = [(title, each["rsp_node"]) for title, each in zip(titles, sets, strict=True)]
    names = []
    for k, (title, node) in enumerate(places):
        way = sets[k]["rsp_dir"]
        if any(other[0] == title and places.count(other) > 1 for other in places) and 0 < abs(way) <= 6:
            names.append(
                f"{title.removesuffix(f' {node}')} {node}{'+' if way > 0 else '-'}{UFF_DIRECTIONS[abs(way) - 1]}"
            )
        else:
            names.append(f"{title} {node}" if title in titles[:k] else title)
    return names


def _given(text: str) -> str:
    return "" if text.upper() == "NONE" else text


class _FullScale:
    """A channel of whole numbers, from −1 to 1."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, rows: slice) -> Any:
        span = np.iinfo(self._values.dtype)
        half = (span.max + 1 - span.min) / 2
        return (self._values[rows] - (span.min + half)) / half


def read_wav(path: Path, stack: contextlib.ExitStack, sheet: Sheet) -> list[Signal]:
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            rate, data = wavfile.read(str(path), mmap=True)
        except ValueError:  # 24 bits cannot be mapped, nor can a file that was cut short
            rate, data = wavfile.read(str(path))
    sheet.notes.append("A WAV file has no units. Its full scale is read as 1.")
    sheet.notes += list(dict.fromkeys(str(warning.message) for warning in caught or ()))
    lanes = [lane if data.dtype.kind == "f" else _FullScale(lane) for lane in data.reshape(len(data), -1).T]
    return [Signal(f"channel {k}", "", lane, 1 / rate) for k, lane in enumerate(lanes, 1)]


def read_mcap(file: BinaryIO) -> Sheet:
    """Only as `export` writes it."""
    from mcap.reader import make_reader

    file.seek(0)
    reader = make_reader(file, validate_crcs=True)
    summary = reader.get_summary()
    schemas = [s for s in (summary.schemas.values() if summary else ()) if s.name == "rtcontrol.Sample"]
    if not schemas or not summary or not summary.statistics:
        raise ValueError("it is no export of rtcontrol's")
    names, total = list(json.loads(schemas[0].data)["properties"]), summary.statistics.message_count

    def blocks() -> Iterator[Block]:
        rows = []
        for count, (*_, message) in enumerate(reader.iter_messages(["/samples"], log_time_order=False), 1):
            sample = json.loads(message.data)
            rows.append([sample.get(name, math.nan) for name in names])
            if count % 4096 == 0:
                yield Block(np.array(rows), count / total)
                rows = []
        yield Block(np.array(rows, float).reshape(-1, len(names)), 1.0)

    return Sheet([Heading(*split_heading(name)) for name in names], blocks())
