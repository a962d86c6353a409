"""Telling blocks of one test from an input and a response that were saved apart, and pairing the latter."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from rtcontrol.errors import InputError
from rtcontrol.fitting.dataset import ORDERS, is_input
from rtcontrol.recordings.channels import Recording, join
from rtcontrol.recordings.units import parse_unit, plain_name


class Test(NamedTuple):
    recording: Recording
    x: str | None  # its response and its input, as the user would name them
    drive: str | None


def _named(recording: Recording, name: str) -> list[int]:
    """The places of the columns that it names. A file's own name stands for its only channel."""
    if len(recording.columns) == 1 and name in (str(recording.path), recording.path.name, recording.path.stem):
        return [0]
    spellings = ({plain_name(column.name), plain_name(column.name + column.unit)} for column in recording.columns)
    return [place for place, own in enumerate(spellings) if plain_name(name) in own]


def _has_motion(recording: Recording) -> bool:
    return any((parse_unit(column.unit) or ("",))[0] in ORDERS for column in recording.columns)


def _start(recording: Recording) -> float:
    return recording.columns[0].start or 0.0


def _are_dated(recordings: Sequence[Recording]) -> bool:
    """Whether their starts show which came first. Files that each count from about 0 do not."""
    pairs = itertools.pairwise(sorted(recordings, key=_start))
    return all(_start(later) - _start(one) > one.samples * one.step_s / 2 for one, later in pairs)


def paired(recordings: Sequence[Recording], x: str | None, drive: str | None) -> list[Test]:
    """A file with no response holds an input. Those go with the responses in the order of their times, or as given."""

    def holds_only_input(recording: Recording) -> bool:
        if x and any(_named(each, x) for each in recordings):
            return not _named(recording, x)
        if drive:
            return len(_named(recording, drive)) == len(recording.columns)
        return all(map(is_input, recording.columns)) or (
            any(map(_has_motion, recordings)) and not _has_motion(recording)
        )

    inputs = [each for each in recordings if holds_only_input(each)]
    responses = [each for each in recordings if each not in inputs]
    if not inputs:
        return [Test(each, x, drive) for each in recordings]
    if len(inputs) != len(responses):
        raise InputError(
            f"{inputs[0].path} holds no response, so it is taken as an input that was saved apart. But {len(inputs)} "
            f"such files cannot be paired with {len(responses)} others. Check --x, or give them in pairs."
        )
    if _are_dated(inputs) and _are_dated(responses):
        inputs, responses = (sorted(files, key=_start) for files in (inputs, responses))
    tests = []
    for response, own in zip(responses, inputs, strict=True):
        count = len(response.columns)
        seen = _named(response, x) if x else [0] * (count == 1)
        driving = _named(own, drive) if drive else [0] * (len(own.columns) == 1)
        numbers = str(seen[0] + 1) if len(seen) == 1 else x, str(count + driving[0] + 1) if len(driving) == 1 else drive
        tests.append(Test(join([response, own]), *numbers))
    return tests
