"""Time comes from the samples' own times, in whatever form the file has them."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from nptdms import ChannelObject, TdmsWriter

import rtcontrol

X = np.sin(np.arange(600) / 5)


def stamped(form, delimiter=",", pause=0.0):
    """It goes through midnight, at 200 Hz."""
    times = (datetime(2026, 3, 4, 23, 59, 58) + timedelta(seconds=k / 200 + pause * (k > 300)) for k in range(len(X)))
    cells = (f"{x:.5f}".replace(".", "," if delimiter == ";" else ".") for x in X)
    rows = [f"{time:{form}}{delimiter}{cell}" for time, cell in zip(times, cells, strict=True)]
    Path("data.csv").write_text("\n".join([f"Stamp{delimiter}x (mm)", *rows, ""]))
    return "data.csv"


@pytest.mark.parametrize(
    ("form", "delimiter"),
    [
        ("%Y-%m-%d %H:%M:%S.%f", ","),
        ("%Y-%m-%dT%H:%M:%S.%fZ", ","),
        ("%m/%d/%Y %I:%M:%S.%f %p", "\t"),
        ("%d.%m.%Y %H:%M:%S,%f", ";"),
        ("%H:%M:%S.%f", ","),
    ],
)
def test_dates_and_times_of_day_are_read_and_a_pause_is_named(form, delimiter):
    recording = rtcontrol.read_recording(stamped(form, delimiter))
    assert recording.step_s == pytest.approx(0.005) and recording["x"] == pytest.approx(X, abs=1e-5)
    with pytest.raises(rtcontrol.InputError, match=r"line 303.*gap"):
        rtcontrol.read_recording(stamped(form, delimiter, pause=20))
    assert "gap of 20 s before line 303" in " ".join(rtcontrol.read_recording("data.csv", rate_hz=200).notes)


@pytest.mark.parametrize("time", [None, "t"])
def test_rough_times_of_day_give_way_to_a_column_of_seconds_and_are_no_channel(time):
    rows = [f"13:05:{k // 200:02},{k / 200},{x:.5f},{x:.5f}" for k, x in enumerate(X)]
    Path("data.csv").write_text("\n".join(["stamp,t (s),x_min,x_max", *rows]))
    recording = rtcontrol.read_recording("data.csv", time=time)
    assert recording.step_s == pytest.approx(0.005) and [c["name"] for c in recording.channels] == ["x_min", "x_max"]


def test_a_drifting_clock_is_resampled():
    t = np.append(0, np.cumsum(1e-3 * (1 + np.linspace(-0.015, 0.015, 1999))))
    np.savetxt("data.csv", np.transpose([t, np.sin(100 * t)]), "%.6f", ",", header="t （s）,x （mm）", comments="")
    recording = rtcontrol.read_recording("data.csv")
    assert recording["x"][5:-5] == pytest.approx(np.sin(100 * recording.time)[5:-5], abs=1e-3)


@pytest.mark.parametrize(("step", "rate"), [("0.000020", None), ("0.000039", None), ("0.000100", 10_000)])
def test_a_step_that_may_stand_for_two_rates_is_not_trusted(step, rate):
    head = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t1\t\nSamples\t600\t\n"
    head += f"Delta_X\t{step}\t\n***End_of_Header***\t\t\nX_Value\tx\tComment\n"
    Path("data.lvm").write_text(head + "".join(f"\t{x:.6f}\n" for x in X))
    if rate:
        assert rtcontrol.read_recording("data.lvm").step_s == 1 / rate
    else:
        with pytest.raises(rtcontrol.InputError, match=r"too few digits.*--rate-hz"):
            rtcontrol.read_recording("data.lvm")
        assert rtcontrol.read_recording("data.lvm", rate_hz=51_200).step_s == 1 / 51_200


def test_a_tdms_step_in_minutes_is_converted():
    with TdmsWriter("data.tdms") as file:
        file.write_segment([ChannelObject("g", "x", X, {"wf_increment": 1e-4, "wf_xunit_string": "min"})])
    assert rtcontrol.read_recording("data.tdms").step_s == pytest.approx(6e-3)


def test_a_time_beside_each_signal_is_no_channel_when_one_is_named():
    t = np.arange(len(X)) / 100
    scipy.io.savemat("data.mat", {"t": t, "x": {"time": t, "data": X}, "f": {"time": t, "data": X}})
    for time in (None, "t", "x.time"):
        assert len(rtcontrol.read_recording("data.mat", time=time).channels) == 2


def uff_set(title, unit, end="    -1"):
    rows = [end, "    58", title, *["NONE"] * 4, f"{1:5}{0:10}{0:5}{0:10}" + f" {'NONE':10}{0:10}{0:4}" * 2]
    rows.append(f"{2:10}{len(X):10}{1:10}{0:13.5E}{0.002:13.5E}{0:13.5E}")
    axes = (17, "time", "s"), (8, "tip", unit), (0, "NONE", "NONE"), (0, "NONE", "NONE")
    rows += [f"{code:10}{0:5}{0:5}{0:5} {label:20} {name:20}" for code, label, name in axes]
    rows += ["".join(f"{x:13.5E}" for x in X[k : k + 6]) for k in range(0, len(X), 6)]
    return "\n".join([*rows, end, ""])


def test_a_uff_file_loses_no_channel_in_silence_and_keeps_its_units():
    padded = "    -1".ljust(80)
    Path("whole.uff").write_bytes(
        (uff_set("beam", "m/s²", padded) + uff_set("drive", "N", padded))[:-1].encode("cp1252")
    )
    assert [each["unit"] for each in rtcontrol.read_recording("whole.uff").channels] == ["m/s²", "N"]
    for cut in (200, len(uff_set("drive", "N")) - 100):
        Path("cut.uff").write_text((uff_set("beam", "mm") + uff_set("drive", "N"))[:-cut])
        assert "cut short" in " ".join(rtcontrol.read_recording("cut.uff").notes)


def test_a_flipped_bit_in_an_mcap_file_never_gives_other_values():
    rtcontrol.run("impact", "period-5", "period-2", law="planned", log="run.rtlog")
    rtcontrol.export("run.rtlog", "run.mcap")
    whole, data = rtcontrol.read_recording("run.mcap", end=20)["x"], bytearray(Path("run.mcap").read_bytes())
    refused = 0
    for place in np.random.default_rng(0).integers(2000, 40_000, 12):
        Path("bad.mcap").write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        try:
            assert np.array_equal(rtcontrol.read_recording("bad.mcap", end=20)["x"], whole)
        except rtcontrol.InputError:
            refused += 1
    assert refused
