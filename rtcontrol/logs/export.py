"""Logs as CSV, NPZ, MATLAB and MCAP files."""

import csv
import json
import math
import re
import unicodedata
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.files import atomic_write, check_output
from rtcontrol.logs.reader import Log, read_log
from rtcontrol.models.jit import Array

WHOLE_NUMBERS = ("index", "cycle", "state", "acted", "flags")
MAX_MAT_SAMPLES = (2**31 - 1024) // 8  # a MATLAB 5 variable holds at most 2 GB

Columns = dict[str, Array]


@dataclass(frozen=True)
class Exported:
    path: Path
    samples: int
    problems: list[str]  # what the log lacked
    notes: list[str]


def export(
    log: Log | str | Path, path: str | Path, *, units: str = "model", progress: Callable[[float], None] | None = None
) -> Exported:
    """Write a log as a new .csv, .npz, .mat or .mcap file, in `model` or `si` units."""
    path, si = Path(path), units.lower() == "si"
    check_output(path, _WRITERS)
    if units.lower() not in ("model", "si"):
        raise InputError(f"units is '{units}'. Choose 'model' or 'si'.")
    log = log if isinstance(log, Log) else read_log(log)
    if si and not log.header.units:
        raise InputError(f"{log.path}: its rig has no [scale], so SI units are unknown. Export in model units.")
    with atomic_write(path) as draft:
        _WRITERS[path.suffix.lower()](log, _chunks(log, si, progress), draft)
    names = list(next(_chunks(log, si, None)))
    renamed = zip(names, matlab_names(names), strict=True) if path.suffix.lower() == ".mat" else ()
    return Exported(path, log.samples, log.problems, [f"{a} is called {b} in it." for a, b in renamed if a != b])


def _chunks(log: Log, si: bool, progress: Callable[[float], None] | None) -> Iterator[Columns]:
    """The first chunk is empty, and gives the names."""
    done, before = 0, np.zeros((0, len(log.header.columns)))
    yield _convert(log, before, before, si)
    for _, rows, _ in log.blocks():
        yield _convert(log, before, rows, si)
        done, before = done + len(rows), rows[-1:] if len(rows) else before
        if progress:
            progress(done / max(log.samples, 1))


def _convert(log: Log, before: Array, rows: Array, si: bool) -> Columns:
    """A column in SI carries its unit in its name, as in v_m_per_s. Names hold nothing a spreadsheet would obey.

    The row `before` these gives the frequency at their first.
    """
    columns = {}
    for name, values in log.header.named([rows], len(rows)).items():
        if si and name in log.header.units:
            unit, factor = log.header.units[name]
            ending = unit.replace("/", "_per_").replace("^", "")
            name, values = f"{'t' if name == 'tau' else name}_{ending}", values * factor
        columns[re.sub(r"\W", "_", name)] = values
    for name, values in log.header.forcing_in(np.vstack([before, rows])).items():
        columns.setdefault(name, values[len(before) :])
    return columns


def _texts(log: Log) -> dict[str, str]:
    """As JSON, which needs no pickle, and which MATLAB's jsondecode reads."""
    header = log.header
    events = [{key: value for key, value in event.items() if key != "tables"} for event in log.events]
    settings = {key: getattr(header, key) for key in ("software", "started", "command", "label", "rig", "units")}
    texts = {"events": events, "settings": settings | {"forcing": header.forcing, "summary": log.summary}}
    # A model's state may have one of those names.
    return {f"{name}_" if name in header.columns else name: json.dumps(_finite(value)) for name, value in texts.items()}


def _finite(value: Any) -> Any:
    """JSON has neither NaN nor bytes."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, bytes) or (isinstance(value, float) and not math.isfinite(value)) else value


def _records(chunk: Columns) -> Iterator[tuple[float, ...]]:
    whole = {name: np.nan_to_num(chunk[name]).astype(np.int64) for name in WHOLE_NUMBERS}
    return zip(*(values.tolist() for values in (chunk | whole).values()), strict=True)


def _write_csv(log: Log, chunks: Iterator[Columns], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(next(chunks))
        for chunk in chunks:
            writer.writerows(_records(chunk))


def _gather(log: Log, chunks: Iterator[Columns]) -> Columns:
    columns, done = {name: np.empty(log.samples) for name in next(chunks)}, 0
    for chunk in chunks:
        for name, values in chunk.items():
            columns[name][done : done + len(values)] = values
        done += len(values)
    return columns


def _write_npz(log: Log, chunks: Iterator[Columns], path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:  # `np.savez` would take some names for its own keywords
        texts = {name: np.array(text) for name, text in _texts(log).items()}
        for name, values in (_gather(log, chunks) | texts).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values)


def _write_mat(log: Log, chunks: Iterator[Columns], path: Path) -> None:
    import scipy.io

    if log.samples > MAX_MAT_SAMPLES:
        raise InputError(f"{log.path}: {log.samples} samples are more than a .mat file holds. Export to .npz.")
    columns = _gather(log, chunks)
    named = dict(zip(matlab_names(columns), columns.values(), strict=True))
    scipy.io.savemat(str(path), named | _texts(log), oned_as="column")


def matlab_names(names: Collection[str]) -> list[str]:
    """MATLAB takes only ASCII, so θ becomes theta. Names that it takes stay as they are."""
    taken, found = set(names), []
    for name in names:
        plain = re.sub(r"[^\0-\x7f]", _spelled, unicodedata.normalize("NFKD", name))
        plain = (plain if plain[:1].isalpha() else f"x{plain}")[:60]
        while plain != name and plain in taken:
            plain += "_"
        taken.add(plain)
        found.append(plain)
    return found


def _spelled(letter: re.Match[str]) -> str:
    words = unicodedata.name(letter[0], "").lower().replace("lamda", "lambda").split()
    return "" if "combining" in words else words[-1] if "greek" in words else f"u{ord(letter[0]):x}"


def _write_mcap(log: Log, chunks: Iterator[Columns], path: Path) -> None:
    """Time stamps count from the start of the run. A rig with no scale gets a second per unit of tau."""
    from mcap.writer import Writer

    header, names = log.header, list(next(chunks))
    start = round(datetime.fromisoformat(header.started).timestamp() * 1e9)
    tick = header.step * header.units.get("tau", ("s", 1.0))[1] * 1e9
    properties = {
        "Sample": {name: {"type": "integer" if name in WHOLE_NUMBERS else "number"} for name in names},
        "Event": {"index": {"type": "integer"}} | {name: {"type": "string"} for name in ("kind", "name", "text")},
    }
    with path.open("wb") as file:
        writer = Writer(file)
        writer.start(library=f"rtcontrol {header.software}")
        channels = {}
        for name, fields in properties.items():
            schema = json.dumps({"title": name, "type": "object", "properties": fields}).encode()
            number = writer.register_schema(f"rtcontrol.{name}", "jsonschema", schema)
            channels[name] = writer.register_channel(f"/{name.lower()}s", "json", number)
        first = None

        def add(name: str, index: float, message: dict[str, object]) -> None:
            when = start + max(round((index - (first or 0)) * tick), 0)
            writer.add_message(channels[name], when, json.dumps(message).encode(), when)

        for chunk in chunks:
            for record in _records(chunk):
                # JSON has no NaN, so such a field is left out.
                sample = {name: value for name, value in zip(names, record, strict=True) if math.isfinite(value)}
                first = sample["index"] if first is None else first
                add("Sample", sample["index"], dict(sample))
        for event in log.events:
            add("Event", event["index"], {key: event[key] for key in properties["Event"] if event.get(key) is not None})
        writer.finish()  # type: ignore[no-untyped-call]


_WRITERS = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat, ".mcap": _write_mcap}
