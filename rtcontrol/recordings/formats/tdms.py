"""TDMS files, through npTDMS. That keeps only the last start time of each channel, so the others are gathered here."""

import collections
import contextlib
import logging
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.recordings.alignment import Piece, Signal
from rtcontrol.recordings.formats.sheet import Sheet
from rtcontrol.recordings.units import is_time, parse_unit, split_heading

DEFAULT_STEP = 1.0  # that LabVIEW gives a waveform whose step was never set
_TIMING = "wf_start_time", "wf_start_offset", "wf_increment"


class _Notes(logging.Handler):
    def __init__(self, notes: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._notes = notes

    def emit(self, record: logging.LogRecord) -> None:
        if (text := f"{record.getMessage().rstrip('.')}.") not in self._notes:
            self._notes.append(text)


def _timings(path: Path) -> dict[str, dict[int, tuple[Any, ...]]]:
    """For each channel, the values of `_TIMING` at each sample where a segment changes them."""
    from nptdms.reader import TdmsReader

    found, counts = collections.defaultdict[str, dict[int, tuple[Any, ...]]](dict), dict[str, int]()

    class Reader(TdmsReader):  # type: ignore[misc]
        def _update_object_properties(self, given: Any, *more: Any) -> None:
            super()._update_object_properties(given, *more)
            for name in given or ():
                timing = tuple(self.object_metadata[name].properties.get(key) for key in _TIMING)
                timing = _seconds(timing[0]), *timing[1:]
                if timing[2] and timing != next(reversed(found[name].values()), None):
                    found[name][counts.get(name, 0) if found[name] else 0] = timing
            counts.update({name: about.num_values for name, about in self.object_metadata.items()})

    with path.open("rb") as file:
        Reader(file).read_metadata()
    return found


def _seconds(stamp: Any) -> float:
    """Since 1904. That moment itself stands for a time that was never set."""
    return stamp.seconds + stamp.second_fractions * 2.0**-64 if hasattr(stamp, "second_fractions") else 0.0


def _pieces(timings: dict[int, tuple[Any, ...]], factor: float) -> list[Piece]:
    """A segment that follows on from the last makes no new piece."""
    pieces: list[Piece] = []
    for row, (stamp, offset, step) in timings.items():
        piece, last = Piece(row, stamp + float(offset or 0) * factor, float(step) * factor), pieces[-1:]
        due = last[0].start + (row - last[0].row) * last[0].step if last else np.inf
        if abs(piece.start - due) > piece.step / 2 or abs(piece.step / last[0].step - 1) > 1e-6:
            pieces.append(piece)
    return pieces


def _is_unscaled(file: Any, channel: Any) -> bool:
    """Whether it has a scale that npTDMS cannot apply."""
    from nptdms.scaling import get_scaling

    levels = channel.properties, file[channel.group_name].properties, file.properties
    has_scale = any(
        level.get("NI_Scaling_Status") != "scaled" and any(key.endswith("]_Scale_Type") for key in level)
        for level in levels
    )
    return has_scale and get_scaling(*levels) is None


def read_tdms(path: Path, stack: contextlib.ExitStack, sheet: Sheet) -> list[Signal]:
    from nptdms import TdmsFile

    logger, handler = logging.getLogger("nptdms"), _Notes(sheet.notes)  # it only logs that a file was cut short
    logger.addHandler(handler)
    stack.callback(logger.removeHandler, handler)
    file, timings = stack.enter_context(TdmsFile.open(stack.enter_context(path.open("rb")))), _timings(path)
    channels = [channel for group in file.groups() for channel in group.channels()]
    repeated = len({channel.name for channel in channels}) < len(channels)
    has_times = any(is_time(split_heading(channel.name)[0]) or channel.dtype.kind == "M" for channel in channels)
    any_stamped = any(timing[0] for each in timings.values() for timing in each.values())
    signals = []
    for channel in channels:
        name, unit = split_heading(f"{channel.group_name}/{channel.name}" if repeated else channel.name)
        about = channel.properties
        base, factor = parse_unit(x_unit := str(about.get("wf_xunit_string") or "s")) or (x_unit, 1.0)
        base = "s" if is_time(base) else base
        if not len(channel) or channel.dtype.kind not in "fiubM" or base != "s":
            sheet.notes.append(
                f"{name} {'holds no numbers' if base == 's' else 'is not against time'}, and is left out."
            )
            continue
        values, unit = channel, str(about.get("unit_string") or about.get("NI_UnitDescription") or unit)
        if channel.dtype.kind == "M":
            values, unit = (channel[:] - channel[0]) / np.timedelta64(1, "s"), "s"
        elif _is_unscaled(file, channel):
            sheet.notes.append(f"{name} has a scale that cannot be applied, so its values are raw counts with no unit.")
            unit = ""
        pieces = _pieces(timings[channel.path], factor)
        if not pieces or (pieces[0].step == DEFAULT_STEP and has_times):
            signals.append(Signal(name, unit, values))
            continue
        if pieces[0].step == DEFAULT_STEP:
            sheet.notes.append("Its step of 1 s is LabVIEW's default. If it was never set, give --rate-hz.")
        first, *later = pieces
        is_placed = timings[channel.path][0][0] or not any_stamped or later  # an offset cannot be set against a date
        signals.append(Signal(name, unit, values, first.step, first.start if is_placed else None, tuple(later)))
    return signals
