"""Small files in the dialects of instruments and spreadsheets."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import FIXTURES, cli

from rtcontrol.measure.recording import read_recording

X = [0.25, -1.5, 2.125, 0.5, -0.75, 1.0625]
F = [1.5, 2.5, -3.25, 0.125, 4.5, -2.5]


def lines(pattern):
    return "".join(
        pattern.format(k=k, t=k / 500, ms=2 * k, x=x, f=f) + "\n" for k, (x, f) in enumerate(zip(X, F, strict=True))
    )


CLEAN = "time (s),x (mm),drive (V)\n" + lines("{t},{x},{f}")
LVM = (
    "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{}\n***End_of_Header***\n\nChannels\t2\nSamples\t6\t6\n"
)
DIALECTS = {
    "clean": CLEAN.encode(),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "bom and upper case": CLEAN.upper().encode("utf-8-sig"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "titles in a code page": ("Prüfstand 3\nOperator: µ-lab\n\n" + CLEAN + "End of data\n").encode("cp1252"),
    "units row": ("t,x,drive,\nms,mV,V,\n" + lines("{ms},{x},{f},")).encode(),
    "start and increment": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-2,2e-3\n" + lines("{k},{x},{f},")
    ).encode(),
    "rate above": ("Sample rate: 0.5 kHz\nx,drive\n" + lines("{x},{f}")).encode(),
    "metadata beside": lines(",,,{t},{x},{f},").replace(",,,", "Sample Interval,2e-3,s,", 1).encode(),
    "lvm": (
        LVM.format(",") + "Delta_X\t0,002\t0,002\nX_Value\ta\tb\tComment\n" + lines("\t{x}\t{f}").replace(".", ",")
    ).encode(),
    "lvm with two clocks": (
        LVM.format(".") + "X_Value\ta\tX_Value\tb\tComment\n" + lines("{t}\t{x}\t{t}\t{f}")
    ).encode(),
}


def assert_understood(recording):
    assert recording.step_s == pytest.approx(0.002)
    assert [column.values.tolist() for column in recording.columns] == [X, F]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_gives_the_same_numbers(dialect):
    Path("data.csv").write_bytes(DIALECTS[dialect])
    assert_understood(read_recording(Path("data.csv"), "1" if dialect == "metadata beside" else None))


def test_arrays_give_the_same_numbers():
    np.savez("data.npz", t_ms=2 * np.arange(6), x=X, f=F)
    scipy.io.savemat("data.mat", {"run": {"fs": 500, "signals": np.transpose([X, F])}})
    for name in ("data.npz", "data.mat"):
        assert_understood(read_recording(Path(name)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.006,0.5,0.125\n", ""), "line 5: time moves by 0.004"),
        ("x,drive\n" + lines("{x},{f}"), "Give --rate-hz"),
        (CLEAN.replace("\n0.0,", "\n#DIV/0!,"), "line 2 has '#DIV/0!'"),
        (CLEAN.replace("\n0.0,", "\n,"), "line 2 has no value"),
        ("x\n1,25\n2,5\n3,75\n", "decimal commas"),
        ("t;x\n1,000;1,250\n2,000;2,500\n3,000;1,125\n", "decimals or thousands"),
        ("t;x\n0,1;1.5\n0,2;2.5\n", "one decimal mark"),
        ("Nothing was recorded.\n", "no columns of numbers"),
    ],
)
def test_gaps_and_ambiguity_are_named(text, message):
    Path("data.csv").write_text(text)
    outcome = cli("import", "data.csv")
    assert outcome.code == 2 and "data.csv" in outcome.err and message in outcome.err


def test_import_shows_what_was_understood_and_where_a_value_is_missing():
    Path("data.csv").write_text(CLEAN.replace("2.125", ""))
    shown = cli("import", "data.csv", "--json").json
    assert (shown["samples"], shown["step_s"]) == (6, pytest.approx(0.002))
    assert [(channel["name"], channel["unit"]) for channel in shown["channels"]] == [("x", "mm"), ("drive", "V")]
    assert shown["notes"] == ["x has a gap: line 4 has no value."]


def test_an_export_is_read_back_and_its_log_is_asked_for():
    assert cli("export", FIXTURES / "version-1" / "run.rtlog", "run.csv", "--units", "si").code == 0
    shown = cli("import", "run.csv", "--json").json
    assert shown["step_s"] == pytest.approx(0.001)
    assert ("v_desired", "m_per_s") in [(channel["name"], channel["unit"]) for channel in shown["channels"]]
    assert "Give the .rtlog" in cli("identify", "shaker-zmq", "run.csv").err


def test_a_pickle_is_never_loaded():
    np.savez("data.npz", x=np.array([{}, {}]))
    assert "not a usable .npz" in cli("import", "data.npz").err
