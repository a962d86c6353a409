"""Six samples of two channels, for the tests of file formats."""

from pathlib import Path

import pytest

from rtcontrol import read_recording

X = [0.25, -1.5, 2.125, 0.5, -0.75, 1.0625]
F = [1.5, 2.5, -3.25, 0.125, 4.5, -2.5]


def lines(pattern):
    return "".join(
        pattern.format(k=k, t=k / 500, ms=2 * k, x=x, f=f) + "\n" for k, (x, f) in enumerate(zip(X, F, strict=True))
    )


LVM = (
    "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{}\n***End_of_Header***\n\nChannels\t2\nSamples\t6\t6\n"
)


def assert_understood(recording):
    assert recording.step_s == pytest.approx(0.002)
    assert [column.values.tolist() for column in recording.columns] == [X, F]


def read(text, name="data.csv", **options):
    Path(name).write_text(text)
    return read_recording(name, **options)


def labels(recording):
    return [(column.name, column.unit) for column in recording.columns]
