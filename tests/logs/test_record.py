"""Logs a week later: listed, drawn, tabled and exported, against what the commands and the true device gave."""

import json
import os
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.io
from lab import Lab
from support import FIXTURES, cli

import rtcontrol
from firmware_sim import ticking
from rtcontrol.logs.blocks import pack_block, scan

LEARNED, ITS_SEED = FIXTURES / "release-3" / "learned.toml", 7
WEAK = {"channels.amplitude.max_input": 1e-4, "control.timeout": 50, "control.law": "paper", "paper.look_ahead": 0}
UP = "--from", "period-1-small", "--to", "period-1-large"


def cut_after(path, kind, count):
    """As a killed run leaves it: just after the block with that many such events, and part of the next."""
    with open(path, "rb") as file:
        blocks = list(scan(file, os.path.getsize(path)))
    counts = np.cumsum([sum(event["kind"] == kind for event in block.get("events", ())) for *_, block in blocks])
    end = blocks[np.searchsorted(counts, count)][1]
    Path("killed.rtlog").write_bytes(Path(path).read_bytes()[: end + 20])
    return "killed.rtlog"


def same_pictures(one, other):
    return np.array_equal(matplotlib.image.imread(one), matplotlib.image.imread(other))


def test_a_listing_says_what_each_run_did_in_the_devices_own_units():
    true = []
    lab = Lab(ITS_SEED, lambda lab, reading: true.append(lab.device.core.row[0, 4]) or reading)
    made = cli("run", LEARNED, "--to", "period-1-large", "--port", lab.port, "--label", "=first\x1b[2J", "--json").json
    volts, seconds = np.array(true), 1 / lab.rig.link.rate_hz
    lab.spoil = lambda lab, reading: np.nan if lab.armed else reading
    assert cli("sweep", LEARNED, "--port", lab.port, "--json").code == 3
    Path("notes.RTLOG").write_text("no log")

    unreadable, run, sweep = cli("logs", "--json").json["logs"]
    assert unreadable["outcome"] == "unreadable" and "run" in run["file"] and "sweep" in sweep["file"]
    assert (run["command"], run["label"], run["outcome"]) == ("run", "=first\x1b[2J", "switched")
    assert (run["forcing_hz"], run["forcing_amplitude"]) == pytest.approx((5.7748, 0.2887), rel=1e-4)
    assert run["duration_s"] == pytest.approx(made["steps"] * seconds) and run["switches"] == made["switches"]
    (switch,) = run["switches"]
    assert (switch["source"], switch["target"], switch["law"]) == ("period-1-small", "period-1-large", "planned")
    assert switch["max_u"] == pytest.approx(np.abs(volts).max(), rel=1e-3)
    assert switch["effort_si"] == pytest.approx(np.sum(volts**2) * seconds, rel=1e-3)
    assert switch["release_time_s"] == pytest.approx(np.ptp(np.flatnonzero(volts)) * seconds, abs=5 * seconds)
    assert sweep["outcome"] == "fault: non-finite" and "NaN" in sweep["fault"]
    table = cli("logs").out
    assert "\x1b" not in table and "1 of 1 by planned" in table and "NaN" in table

    (killed,) = rtcontrol.list_logs(cut_after(run["file"], "switch", 1)).logs
    assert killed["outcome"] == "no end" and killed["switches"] == run["switches"]
    assert 0.5 * run["duration_s"] < killed["duration_s"] <= run["duration_s"]
    assert cli("logs", "nowhere").code == cli("run", "impact", "--to", "period-2", "--label", "x" * 501).code == 2


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.rtlog")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_stored_log_is_listed_and_drawn(path):
    log, (row,) = rtcontrol.read_log(path), rtcontrol.list_logs(path).logs
    assert row["command"] is None and row["duration_s"] == pytest.approx(
        log.samples / log.header.rig["link"]["rate_hz"]
    )
    assert (row["outcome"] == "switched") == log.summary["switched"]
    figure = log.plot("old.png")
    words = " ".join([figure.get_suptitle(), *(axes.get_title("left") for axes in figure.axes)])
    kind = next((name for name in ("sweep", "trace") if name in path.stem), "→" if row["switches"] else "")
    assert kind in words and any(len(line.get_xdata()) > 1 for line in figure.axes[0].lines)


def test_a_switchs_figure_from_its_log_is_the_one_that_run_drew():
    port = Lab(ITS_SEED).port
    for law in ("planned", "paper"):
        words = "--law", law, "--log", f"{law}.rtlog", "--plot", f"{law}.png", "--label", f"_{law} $1"
        assert cli("run", LEARNED, *UP, "--port", port, *words).code == 0
        assert cli("replay", f"{law}.rtlog", "--plot", "later.png").code == 0
        assert same_pictures(f"{law}.png", "later.png")
    figure = rtcontrol.read_log("planned.rtlog").plot("both.png", "paper.rtlog")
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names[0].startswith("(a) _planned $1: law planned") and "paper looking" in names[1]
    for line, law in zip(figure.axes[-1].lines, ("planned", "paper"), strict=True):
        log = rtcontrol.read_log(f"{law}.rtlog")
        waited = log.summary["wait_time"] * log.header.units["tau"][1]
        assert line.get_xdata()[np.flatnonzero(line.get_ydata())[0]] == pytest.approx(waited, abs=0.03)
    refused = cli("replay", "paper.rtlog", FIXTURES / "release-3" / "sweep.rtlog", "--plot", "mixed.png")
    assert refused.code == 2 and "sweep.rtlog: it has no switch" in refused.err


@pytest.mark.parametrize(("command", "kind"), [("sweep", "step"), ("trace", "point")])
def test_a_measurements_table_and_figure_come_from_its_log_even_if_it_was_killed(command, kind):
    lab = Lab(16)
    hz = lab.physics.parts.natural_frequency_hz
    words = "--range", 0.9 * hz, 1.1 * hz, "--steps", 6, "--set", "forcing_amplitude=0.05", "--log", "run.rtlog"
    cli(command, lab.init(), "--port", lab.port, *words, "--out", "own.csv", "--plot", "own.png")
    assert cli("replay", "run.rtlog", "--out", "later.csv", "--plot", "later.png").code == 0
    own = Path("own.csv").read_text()
    assert Path("later.csv").read_text() == own and same_pictures("own.png", "later.png")
    killed = cli("replay", cut_after("run.rtlog", kind, 3), "--out", "part.csv", "--plot", "part.png")
    part = Path("part.csv").read_text()
    assert killed.code == 0 and "incomplete" in killed.err and own.startswith(part) and part.count("\n") > 3
    legend = rtcontrol.read_log("run.rtlog").plot("both.png", "killed.rtlog").legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["run, at 0.05 V", "killed, at 0.05 V"]
    (row,) = rtcontrol.list_logs("run.rtlog").logs
    assert (row["command"], row["forcing_hz"], row["forcing_amplitude"]) == (command, None, pytest.approx(0.05))


def test_an_export_has_the_signal_that_the_device_gave_its_shaker():
    true = []
    lab = Lab(16, lambda lab, reading: true.append(lab.device.core.row[0].copy()) or reading)
    hz = lab.physics.parts.natural_frequency_hz
    rig = rtcontrol.load_rig(lab.init(), {"forcing_amplitude": 0.05})
    swept = rtcontrol.sweep(rig, "forcing_hz", (0.8 * hz, 0.9 * hz), steps=2, dwell_s=40 / hz, port=lab.port, label="é")
    for name in ("run.npz", "run.mat"):
        rtcontrol.export(swept.log, name, units="si")
    columns, matlab = np.load("run.npz"), scipy.io.loadmat("run.mat", squeeze_me=True)
    for step in swept.steps:
        at = np.searchsorted(columns["t_s"], step["time_s"]) - 20
        assert (columns["forcing_hz"][at], columns["forcing_amplitude"][at]) == pytest.approx(
            (step["forcing_hz"], 0.05)
        )
    turn, forcing, u = np.array(true)[:, [ticking.TURN, ticking.FORCING, ticking.U]].T
    given = forcing * np.sin(2 * np.pi * turn) + u
    ours = columns["drive"][np.flatnonzero(columns["drive"])[0] :]
    theirs = given[np.flatnonzero(given)[0] :][: len(ours)]
    assert np.std(ours[: len(theirs)] - theirs) < 0.002 * np.std(theirs)
    for stored in (columns, matlab):
        assert json.loads(str(stored["settings"]))["label"] == "é"
        assert sum(event["kind"] == "step" for event in json.loads(str(stored["events"]))) == len(swept.steps)


def test_continue_saves_its_branches():
    words = "--from", "period-1-large", "--parameter", "p1", "--range", 0.8, 1.0, "--out", "branch.csv", "--json"
    (branch,) = cli("continue", "duffing", *words).json["branches"]
    table = np.genfromtxt("branch.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert table["value"].tolist() == [orbit["value"] for orbit in branch["orbits"]]
    assert (table["largest_multiplier"][table["stable"]] < 1.001).all() and not table["stable"].all()
    assert cli("continue", "duffing", *words).code == 2


@pytest.mark.parametrize("law", ["planned", "paper"])
def test_simulate_foretells_the_rigs_switch_and_opens_no_device(law):
    real = rtcontrol.run(LEARNED, *UP[1::2], law=law, port=Lab(ITS_SEED).port, log="real.rtlog")
    model = cli("run", LEARNED, *UP, "--law", law, "--simulate", "--set", "link.port=/no/such/port", "--json").json
    again = cli("replay", "real.rtlog", "--simulate", "--json").json
    for found in (model, again):
        assert found["switched"] and found["simulated"] and found["law"] == law and found["log"] is None
        assert found["release_time"] == pytest.approx(real.release_time, rel=0.4)  # plans differ with the phase
    assert again["wait_time"] < real.wait_time + 1.5 * real.rig.period
    assert cli("run", LEARNED, *UP, "--simulate", "--port", "tcp://127.0.0.1:1").code == 2


def test_a_log_goes_on_under_another_law_or_bound():
    path = FIXTURES / "release-3" / "switch.rtlog"
    logged = rtcontrol.read_log(path).summary
    gentle = rtcontrol.what_if(path, settings={"planned.authority": 0.4}, plot="gentle.png")
    assert gentle.switched and gentle.max_u < logged["max_u"] and gentle.release_time > logged["release_time"]
    assert cli("replay", path, "--simulate", "--law", "paper").code == 0 and Path("switch-what-if.png").exists()
    refused = cli("replay", path, "--simulate", "--set", "forcing_hz=5")
    assert refused.code == 2 and "run --simulate" in refused.err
    plain = rtcontrol.run("impact", "period-5", "period-2", from_phase=3, to_phase=1, log="plain.rtlog")
    planned = rtcontrol.what_if("plain.rtlog", law="planned")
    assert planned.switched and planned.x[0] == plain.x[0] and planned.release_time < plain.release_time / 10


def test_a_written_model_with_a_link_is_simulated_with_its_delay_and_noise():
    result = rtcontrol.run("shaker-serial", "period-2", "period-5", simulate=True)
    at_rest = result.columns["x_measured"][result.columns["level"] == 0][:200]
    assert result.switched and np.std(np.diff(at_rest)) / 2**0.5 == pytest.approx(
        result.rig.keys.sensor.noise_um * 1e-3, rel=0.2
    )
    assert not rtcontrol.run(rtcontrol.load_rig("shaker-serial", WEAK), None, "period-5", simulate=True).switched


def rewritten(path, change):
    with open(path, "rb") as file:
        blocks = [change(block) for *_, block in scan(file, os.path.getsize(path))]
    Path("changed.rtlog").write_bytes(b"".join(pack_block(block) for block in blocks if block))
    return "changed.rtlog"


def test_with_nothing_changed_a_plain_models_switch_is_made_again_exactly():
    logged = rtcontrol.run("impact", "period-5", "period-2", from_phase=0, to_phase=0, log="run.rtlog")
    assert rtcontrol.what_if("run.rtlog").release_time == logged.release_time
    assert rtcontrol.what_if(FIXTURES / "version-1" / "run.rtlog").switched


def test_a_log_that_hides_its_tables_still_causes_no_import():
    def edited(block):
        if block["kind"] == "header":
            block["tables"], block["rig"]["control"]["law"] = [], "marker.py"
        return block

    Path("marker.py").write_text("open('imported', 'w').close()\ndef rate(*_): return 0.0\n")
    path = rewritten(FIXTURES / "release-3" / "switch.rtlog", edited)
    assert cli("replay", path, "--verify").code == 2 and not Path("imported").exists()


def test_a_gap_before_the_request_is_named_and_delayed_feedback_is_drawn_with_others():
    path = FIXTURES / "release-3" / "switch.rtlog"
    (order,) = (event for event in rtcontrol.read_log(path).events if event.get("strategy") == "planned")

    def lost(block):
        return (
            None
            if block["kind"] == "rows" and block["first"] <= order["row"] - 1200 < block["first"] + block["count"]
            else block
        )

    outcome = cli("replay", rewritten(path, lost), "--simulate")
    assert outcome.code == 2 and "cable" not in outcome.err
    rtcontrol.run("impact", "period-5", "period-2", law="delayed", log="delayed.rtlog")
    assert cli("replay", "delayed.rtlog", "delayed.rtlog", "--plot", "both.png").code == 0
