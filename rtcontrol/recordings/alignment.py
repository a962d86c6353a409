"""The one rule for time: channels are paired by when they were sampled, and never by their place in a file.

A reader says when each channel starts and how often it is sampled. `of_one_rate` chooses those that can share a clock,
and `align` puts them on it. A reader shows a gap as a column of times, in which `clock.even_step` finds it.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtcontrol.models.jit import Array
from rtcontrol.recordings.clock import SAME_TIME, Column

NEARLY_AS_LONG = 0.9  # a channel with this share of the samples is kept, and the others are cut to its length
SAME_RATE = 1e-6
NEIGHBOURS = np.arange(-2, 4)  # the samples from which a value between two of them is interpolated


class Piece(NamedTuple):
    """An unbroken part of a channel. Times are in seconds, on any clock that all the file's channels share."""

    row: int
    start: float
    step: float


class Signal(NamedTuple):
    """A channel as its file has it. Its values need only have a length and slices, so they can stay on the disk."""

    name: str
    unit: str
    values: Any
    step: float | None = None
    start: float | None = None
    later: tuple[Piece, ...] = ()  # what follows each gap


def of_one_rate(signals: Sequence[Signal], length: int, notes: list[str]) -> tuple[list[int], float | None]:
    """The places of the signals that go with those of this length, and their step. The others get a note."""
    steps = collections.Counter(signal.step for signal in signals if len(signal.values) == length and signal.step)
    step, kept = steps.most_common(1)[0][0] if steps else None, []
    for place, signal in enumerate(signals):
        count, is_timed = len(signal.values), bool(step and signal.step)
        if count != length and not (is_timed and NEARLY_AS_LONG * length <= count < length):
            notes.append(f"{signal.name} has {count} sample{'s' * (count != 1)}, not {length}, and is left out.")
        elif step and signal.step and not math.isclose(signal.step, step, rel_tol=SAME_RATE):
            notes.append(f"{signal.name} has a sample rate of its own, {1 / signal.step:g} Hz, and is left out.")
        else:
            kept.append(place)
    return kept, step


def align(channels: Sequence[Column], step: float, notes: list[str]) -> tuple[list[Column], float]:
    """With one length, and one start for those that were recorded together. A channel with no start has the first's.

    Also returns the seconds that were cut from the start of the first channel.
    """
    first_start = next((channel.start for channel in channels if channel.start is not None), None)
    groups: list[list[tuple[Column, float]]] = []  # each channel with its start, in steps after the first's
    for channel in channels:
        place = 0.0 if channel.start is None or first_start is None else (channel.start - first_start) / step
        near = (group for group in groups if abs(place - group[0][1]) < len(channel.values) / 2)
        if (group := next(near, None)) is None:
            groups.append(group := [])
            if len(groups) > 1:
                notes.append(
                    f"{channel.name} starts {place * step:+.6g} s from {channels[0].name}, so it is another record."
                )
        group.append((channel, place))
    aligned, cuts = dict[Column, Column](), []
    for group in groups:
        leader, origin = group[0]
        lags = [_rounded(place - origin) for _, place in group]
        for channel in (channel for channel, _ in group if channel.start is None and any(lags)):
            notes.append(
                f"{channel.name} does not say when it starts, so it is taken to start with the first that does."
            )
        cuts.append(cut := math.ceil(max(lags)))
        start = None if first_start is None else first_start + (origin + cut) * step
        for (channel, _), lag in zip(group, lags, strict=True):
            aligned[channel] = dataclasses.replace(channel, values=_from(channel.values, cut - lag), start=start)
            if lag:
                how = "aligned" if lag == round(lag) else "aligned, by interpolating between its samples"
                when = f"{abs(lag) * step:.6g} s {'after' if lag > 0 else 'before'} {leader.name}"
                notes.append(f"{channel.name} starts {when}, and is {how}.")
    length = min(len(channel.values) for channel in aligned.values())
    if length < (longest := max(len(channel.values) for channel in channels)):
        notes.append(f"Of {longest} samples, the {length} that every channel covers are kept.")
    return [dataclasses.replace(aligned[c], values=aligned[c].values[:length]) for c in channels], cuts[0] * step


def _rounded(steps: float) -> float:
    return round(steps) if abs(steps - round(steps)) < SAME_TIME else steps


def _from(values: Array, place: float) -> Array:
    """The values from this place on. If it lies between two samples, Lagrange's polynomial gives them."""
    whole, share = math.floor(place), place % 1
    if not share:
        return values[whole:]
    weights = [math.prod((share - other) / (k - other) for other in NEIGHBOURS if other != k) for k in NEIGHBOURS]
    padded = np.pad(values, 2, "reflect", reflect_type="odd")
    return np.correlate(padded, weights)[whole:]
