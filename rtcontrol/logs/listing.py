"""What each of many logs holds, read from its two ends. It imports nothing heavy, so that it answers at once."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from rtcontrol.answer import Answer
from rtcontrol.errors import InputError
from rtcontrol.logs.blocks import MEASUREMENTS, Block, read_block, scan, scan_backwards

KEYS: tuple[str, ...] = (
    "file",
    "started",
    "command",
    "label",
    "duration_s",
    "forcing_hz",
    "forcing_amplitude",
    "forcing_unit",
)
KEYS += ("simulated", "outcome", "fault", "switches")
OF_A_SWITCH = ("source", "target", "law", "look_ahead", "switched", "release_time_s", "max_u", "effort_si")
DAMAGE = 16 << 20  # bytes at either end, that are searched for an intact block
UNREADABLE = "unreadable"

Row = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Listing(Answer):
    logs: list[Row]  # the oldest first. docs/logs.md lists their keys.

    def __repr__(self) -> str:
        return f"<Listing of {len(self.logs)} logs>"


def list_logs(*paths: str | os.PathLike[str]) -> Listing:
    """These logs, and the .rtlog files in these folders. By default, those in the working folder."""
    files = dict.fromkeys(file for path in paths or ["."] for file in _files(Path(path)))
    return Listing(sorted(map(_row, files), key=lambda row: (row["started"] or "", row["file"])))


def _files(path: Path) -> Iterable[Path]:
    if path.is_file():
        return [path]
    try:
        return [file for file in path.iterdir() if file.suffix.lower() == ".rtlog" and file.is_file()]
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Give a log, or a folder of them.") from None


def _row(path: Path) -> Row:
    """One file that cannot be read must not hide the others."""
    row = dict.fromkeys(KEYS) | {"file": str(path), "outcome": UNREADABLE}
    try:
        with path.open("rb") as file:
            return row | _read(file)
    except OSError as error:
        return row | {"fault": f"It cannot be read ({error.strerror})."}
    except (KeyError, TypeError, ValueError, AttributeError, StopIteration, ZeroDivisionError):
        return row | {"fault": "It is not an rtcontrol log, or its header is damaged."}


def _read(file: BinaryIO) -> Row:
    size = file.seek(0, os.SEEK_END)
    header = next(block for _, _, block in scan(file, min(size, DAMAGE)) if block and block["kind"] == "header")
    last = next((block for block in scan_backwards(file, size, DAMAGE) if block["kind"] in ("rows", "end")), {})
    summary, events = last.get("summary"), list(_entries(file, last))[::-1]
    samples = last["rows"] if summary is not None else last.get("first", 0) + last.get("count", 0)
    seconds = header["units"]["tau"][1] if header["units"] else None
    switches = [{key: event.get(key) for key in OF_A_SWITCH} for event in events if event["kind"] == "switch"]
    faults = [event for event in events if event["kind"] == "fault"]
    return _forcing(header, events) | {
        "started": str(header["started"]),
        "command": header.get("command"),
        "label": header.get("label"),
        "duration_s": seconds and samples * header["step"] * seconds,
        "simulated": (summary or {}).get("simulated"),
        "outcome": _outcome(summary, [fault["name"] for fault in faults], switches),
        "fault": faults[-1]["text"] if faults else None,
        "switches": switches if header.get("command") else _switch_of_an_earlier_release(header, summary or {}),
    }


def _entries(file: BinaryIO, block: Block) -> Iterator[Row]:
    """The latest first. Each names the offset of the one before."""
    before = float("inf")
    while (offset := block.get("entry")) is not None and 0 <= offset < before:
        block, before = read_block(file, offset) or {}, offset
        if block.get("kind") != "entry":
            return
        yield block["event"]


def _forcing(header: Block, events: list[Row]) -> Row:
    """That of the first switch or point, or else the rig file's. What a measurement varies has no one value."""
    unit, amplitude = header.get("forcing") or (None, None)
    found = {"forcing_hz": None, "forcing_amplitude": None, "forcing_unit": unit}
    if first := next((event for event in events if "forcing_hz" in event), None):
        found |= {key: first.get(key) for key in ("forcing_hz", "forcing_amplitude")}
        if first["kind"] in MEASUREMENTS:
            found["forcing_hz" if first.get("shown_unit", "Hz") == "Hz" else "forcing_amplitude"] = None
    elif header["units"] and header["tables"]:
        found |= {"forcing_hz": 1 / (header["period"] * header["units"]["tau"][1]), "forcing_amplitude": amplitude}
    return found


def _outcome(summary: Row | None, faults: list[str], switches: list[Row]) -> str:
    """A fault counts even if it was cleared, or if it only ended a measurement."""
    if fault := (summary or {}).get("fault") or next(reversed(faults), None):
        return f"fault: {fault}"
    if summary is None:
        return "no end"
    if summary.get("interrupted"):
        return "interrupted"
    if summary.get("held") is not None:
        return "held" if summary["held"] else "did not hold"
    if summary.get("switched") or (switches and switches[-1]["switched"]):
        return "switched"
    return "did not switch" if switches or summary.get("max_u") else "finished"


def _switch_of_an_earlier_release(header: Block, summary: Row) -> list[Row] | None:
    """Its summary has the figures of the last switch, in model units, and no names."""
    if not (summary.get("max_u") and header["tables"]):
        return None
    switch = dict.fromkeys(OF_A_SWITCH) | {key: summary.get(key) for key in ("law", "look_ahead", "switched", "max_u")}
    with contextlib.suppress(KeyError, TypeError):  # it may have no scale, or never have let go
        seconds, unit = header["units"]["tau"][1], header["units"]["u"][1]
        if header["rig"]["control"]["channel"] in ("amplitude", "drive"):
            unit /= header.get("shaker_gain") or 1.0
        switch |= {"max_u": summary["max_u"] * unit, "effort_si": summary["effort"] * unit**2 * seconds}
        switch["release_time_s"] = summary["release_time"] * seconds
    return [switch]
