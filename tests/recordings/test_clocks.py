"""Channels that have clocks of their own, and names and units in unusual places."""

from pathlib import Path

import nptdms
import numpy as np
import pytest
import scipy.io
from sheets import labels, read
from support import FIXTURES, cli

import rtcontrol
from rtcontrol import InputError, read_recording
from rtcontrol.fitting.pairing import paired

STEP, NOON = 0.004, np.datetime64("2024-03-01T12:00:00", "us")


def wave(count, start=0.0, step=STEP):
    return np.sin(2 * np.pi * 7 * (start + step * np.arange(count)))


def tdms(*segments):
    with nptdms.TdmsWriter("data.tdms") as writer:
        for segment in segments:
            writer.write_segment([nptdms.ChannelObject("run", *channel) for channel in segment])
    return "data.tdms"


def timed(name, count, start):
    about = {"wf_increment": STEP, "wf_start_time": NOON + np.timedelta64(round(start * 1e6), "us")}
    return name, wave(count, start), about


def test_tdms_segments_are_joined_only_if_they_follow_on():
    joined = read_recording(tdms([timed("tip", 50, 0)], [timed("tip", 50, 50 * STEP)]))
    assert joined["tip"] == pytest.approx(wave(100))
    with pytest.raises(InputError, match=r"gap|jump"):
        read_recording(tdms([timed("tip", 50, 0)], [timed("tip", 50, 9)]))


@pytest.mark.parametrize("late", [5 * STEP, -3 * STEP, 2.4 * STEP])
def test_channels_that_start_apart_are_paired_by_time(late):
    recording = read_recording(tdms([timed("tip", 200, 0), timed("load", 200, late)]))
    assert len(recording["tip"]) > 190 and recording["load"] == pytest.approx(recording["tip"], abs=2e-3)
    assert "aligned" in " ".join(recording.notes)


def test_a_time_channel_outranks_a_step_that_was_never_set():
    default = {"wf_increment": 1.0}
    path = tdms([("Time", STEP * np.arange(30), default), ("tip", wave(30), default)])
    assert read_recording(path).step_s == pytest.approx(STEP)


def test_counts_whose_scale_is_unknown_lose_their_unit():
    about = {"wf_increment": STEP, "unit_string": "mm", "NI_Scaling_Status": "unscaled", "NI_Number_Of_Scales": 1}
    counts = (1000 * wave(30)).astype("i2")
    recording = read_recording(tdms([("tip", counts, about | {"NI_Scale[0]_Scale_Type": "Homemade"})]))
    assert labels(recording) == [("tip", "")] and "counts" in " ".join(recording.notes)


def uff(direction, start, values):
    axes = [(17, "time", "s"), (12, "acceleration", "m/s^2"), (0, "NONE", "NONE"), (0, "NONE", "NONE")]
    places = f" {'NONE':10}{12:10}{direction:4} {'NONE':10}{0:10}{0:4}"
    rows = ["    -1", "    58", "Time", *["NONE"] * 4, f"{1:5}{0:10}{0:5}{0:10}{places}"]
    rows.append(f"{2:10}{len(values):10}{1:10}{start:13.5E}{STEP:13.5E}{0:13.5E}")
    rows += [f"{code:10}{0:5}{0:5}{0:5} {label:20} {unit:20}" for code, label, unit in axes]
    rows += ["".join(f"{value:13.5E}" for value in six) for six in values.reshape(-1, 6)]
    return "\n".join([*rows, "    -1", ""])


def test_uff_channels_are_named_by_node_and_direction_and_aligned():
    recording = read(uff(1, 0, wave(60)) + uff(3, 2 * STEP, wave(60, 2 * STEP)), "data.uff")
    along, up = recording.columns
    assert "12" in along.name and along.name.endswith("X") and up.name.endswith("Z")
    assert along.values == pytest.approx(up.values, abs=1e-5)


def test_nested_matlab_signals_keep_their_names_and_their_own_rates():
    def signal(name, unit, step):
        values = {"values": wave(50, 0, step), "quantity": {"label": unit}}
        return {"x_values": {"increment": step}, "y_values": values, "function_record": {"name": name}}

    signals = {"a": signal("beam", "mm", STEP), "b": signal("rod", "N", STEP), "c": signal("oven", "V", 3 * STEP)}
    scipy.io.savemat("data.mat", signals)
    recording = read_recording("data.mat")
    assert labels(recording) == [("beam", "mm"), ("rod", "N")] and recording.step_s == STEP
    assert "oven" in " ".join(recording.notes)


def test_the_time_that_is_named_chooses_among_runs_of_other_lengths():
    runs = np.empty(4, object)
    runs[:] = [STEP * np.arange(80), wave(80), STEP / 2 * np.arange(55), wave(55)]
    scipy.io.savemat("data.mat", {"runs": runs})
    recording = read_recording("data.mat", time="runs(3)")
    assert recording["runs(4)"] == pytest.approx(wave(55)) and recording.step_s == pytest.approx(STEP / 2)


def test_matlab_matrices_that_each_carry_their_time():
    t = STEP * np.arange(30)
    scipy.io.savemat("data.mat", {"first": np.transpose([t, wave(30)]), "second": np.transpose([t, wave(30, 1.1)])})
    recording = read_recording("data.mat")
    assert len(recording.columns) == 2 and recording.step_s == pytest.approx(STEP)


def rows(mark, count=12):
    return "".join(f"{STEP * k:.3f}{mark}{value:.4f}{mark}{-value:.4f}\n" for k, value in enumerate(wave(count)))


def test_a_labview_scalar_beside_waveforms_is_left_out():
    head = "LabVIEW Measurement\nSeparator\tTab\nX_Columns\tOne\n***End_of_Header***\n\nChannels\t3\n"
    head += "Samples\t12\t12\t1\nY_Unit_Label\tmm\tN\t\nX0\t0\t0\t0\nDelta_X\t0.004\t0.004\t1\n***End_of_Header***\n"
    recording = read(head + "X_Value\tbeam\trod\tlevel\tComment\n" + rows("\t").replace("\n", "\t3\n", 1), "a.lvm")
    assert labels(recording) == [("beam", "mm"), ("rod", "N")] and "level" in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        ("Time;beam;rod\ns;mm;Nm\n-;high-pass 2 Hz;high-pass 2 Hz\n\n", [("beam", "mm"), ("rod", "Nm")]),
        ("Source;left;right\nCoupling;AC;AC\nTime (s);Voltage (V);Voltage (V)\n", [("left", "V"), ("right", "V")]),
    ],
)
def test_names_are_taken_from_the_row_that_tells_the_channels_apart(head, expected):
    assert labels(read(head + rows(";"))) == expected


def test_a_torque_is_no_length():
    read("t (s),rod (Nm),drive (V)\n" + rows(",", 2000))
    outcome = cli("identify", "shaker-serial", "data.csv", "--x", "rod", "--input", "drive")
    assert outcome.code == 2 and "Nm" in outcome.err


def test_a_spectrum_is_refused():
    Path("data.csv").write_text("Frequency (Hz),size (mm),phase (deg)\n" + rows(","))
    outcome = cli("import", "data.csv")
    assert outcome.code == 2 and "spectrum" in outcome.err


@pytest.mark.parametrize("words", [(), ("--units", "si")])
def test_our_own_export_needs_no_rate(words):
    log = FIXTURES / "version-1" / "run.rtlog"
    assert cli("export", log, "run.csv", *words).code == 0
    outcome = cli("import", "run.csv", "--json")
    assert outcome.code == 0 and outcome.json["samples"] == rtcontrol.read_log(log).samples


def test_a_spectrum_is_refused_even_if_it_states_a_sample_rate():
    with pytest.raises(InputError, match="spectrum"):
        read("Sample rate,250\nFrequency (Hz),size (mm),phase (deg)\n" + rows(","))


def test_a_channel_with_no_date_leaves_the_others_aligned():
    undated = "sum", wave(200), {"wf_increment": STEP}
    recording = read_recording(tdms([timed("tip", 200, 0), timed("load", 200, 8 * STEP), undated]))
    assert recording["load"] == pytest.approx(recording["tip"]) and "sum does not say" in " ".join(recording.notes)


def test_one_faster_channel_does_not_oust_the_others():
    sound = "sound", wave(800, 0, STEP / 4), {"wf_increment": STEP / 4}
    assert labels(read_recording(tdms([timed("tip", 200, 0), timed("load", 200, 0), sound]))) == [
        ("tip", ""),
        ("load", ""),
    ]


T, EARLY, LATE = STEP * np.arange(200), wave(200), wave(200, 8 * STEP)


@pytest.mark.parametrize(
    "variables",
    [
        {"tip": {"t": T, "x": EARLY}, "load": {"force": LATE, "t": T + 8 * STEP}},
        {"t": T, "x": EARLY, "force": LATE, "t_force": T + 8 * STEP},
        {"tip": {"x": EARLY, "dt": STEP, "t0_ms": 0.0}, "load": {"force": LATE, "dt": STEP, "t0_ms": 32.0}},
        {
            "tip": {"y": EARLY, "x_values": {"increment": 4.0, "start_value": 0.0, "unit": "ms"}},
            "load": {"y": LATE, "x_values": {"increment": 4.0, "start_value": 32.0, "unit": "ms"}},
        },
    ],
)
def test_matlab_channels_find_their_own_clocks_and_its_unit(variables):
    scipy.io.savemat("data.mat", variables)
    recording = read_recording("data.mat")
    tip, load = recording.columns
    assert tip.values == pytest.approx(load.values) and recording.step_s == pytest.approx(STEP)


def test_clocks_that_differ_and_belong_to_no_clear_channel_are_refused():
    scipy.io.savemat("data.mat", {"x": EARLY, "force": LATE, "t": T, "time": T + 8 * STEP})
    with pytest.raises(InputError, match="not clear which channel"):
        read_recording("data.mat")


def test_files_that_all_start_at_0_are_paired_in_the_order_given():
    files = []
    for k, (name, count, start) in enumerate((("x", 90, 1e-9), ("force", 95, 0), ("x", 80, 0), ("force", 85, 1e-9))):
        np.savez(f"{k}.npz", **{"t": start + T[:count], name: wave(count)})
        files.append(read_recording(f"{k}.npz"))
    assert [test.recording.notes[0][:15] for test in paired(files, "x", "force")] == [
        "0.npz and 1.npz",
        "2.npz and 3.npz",
    ]
