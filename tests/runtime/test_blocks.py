"""Version 2 of the protocol, between real processes."""

from pathlib import Path

import numpy as np
import pytest
from support import PATIENT, cli, port_for, solve_with_input, wait_for
from witness import device

import rtcontrol
from firmware_sim.core import Core
from rtcontrol.link import messages as m
from rtcontrol.link.access import Keys
from rtcontrol.monitor.live import LiveFeed

MAY_FORCE = "--set=safety.max_forcing_change_percent=10"
BLOCKS = ("--set", "link.block_samples=4", "--set", "link.lead_samples=5")


def test_the_papers_law_switches_on_the_gap_at_the_papers_step():
    rig = rtcontrol.load_rig("shaker-fast", {"control.channel": "gap"})
    result = rtcontrol.run(rig, "period-2", "period-5", lockstep=True, log="run.rtlog")
    assert result.switched and result.law == "paper" and result.lost_ticks == result.uncovered_ticks == 0
    assert rtcontrol.verify("run.rtlog").identical and Path("run.rtlog").stat().st_size < 100 * result.steps
    first = int(np.flatnonzero(result.u)[0])
    assert result.columns["acted"].mean() == pytest.approx(1 / 30, rel=0.02)
    assert len(set(np.flatnonzero(np.diff(result.u)) % 30)) == 30  # u changes at every place in a block
    part = slice(first, first + 1500)
    end = solve_with_input(rig, "gap", result.tau[part], result.u[part], [result.x[first], result.v[first]])
    assert end == pytest.approx([result.x[part][-1], result.v[part][-1]], abs=1e-3)


@pytest.mark.posix
def test_lost_blocks_are_counted_and_the_log_still_re_executes(processes):
    rig = processes.device(
        "shaker-serial", port_for("serial"), "--lockstep", "--loss", 0.02, "--first-index", 2**32 - 900
    )
    summary = processes.run("shaker-serial", rig, "--to", "period-5", "--log", "run.rtlog", *BLOCKS).finish()
    index = rtcontrol.read_log("run.rtlog").columns()["index"]
    assert summary["switched"] and summary["lost_ticks"] == np.ptp(index) + 1 - len(index) > 20
    assert rtcontrol.verify("run.rtlog").identical


def test_a_second_run_reaches_full_forcing_on_a_device_that_still_reports_the_first_ones(processes):
    rig = processes.device("shaker-zmq", port_for("zmq"), "--lockstep")
    for target in ("period-5", "period-2"):
        settings = {"link.block_samples": 2, "link.lead_samples": 3}
        assert rtcontrol.run(rtcontrol.load_rig("shaker-zmq", settings), None, target, port=rig.port).switched


@pytest.mark.posix
def test_within_a_block_the_device_trips_at_the_very_sample(processes, monkeypatch):
    monkeypatch.setattr("rtcontrol.control.setup.watch_address", lambda: 0)  # the travel guard would act first
    rig = processes.device("shaker-fast", port_for("zmq"), "--lockstep", "--set", "safety.travel_mm=0.5")
    with pytest.raises(rtcontrol.RigFault, match="over-travel"):
        rtcontrol.run(rtcontrol.load_rig("shaker-fast", {"safety.travel_mm": 0.5}), None, "period-5", port=rig.port)
    rig.popen.terminate(), rig.finish()
    trace = rig.trace()
    assert np.argmax(trace["state"] == m.TRIPPED) == np.argmax(np.abs(trace["x_true"]) > 0.5e-3) > 0


@pytest.mark.slow
@pytest.mark.posix
def test_a_device_of_version_1_is_used_or_refused_by_name(monkeypatch):
    greet = Core._hello
    monkeypatch.setattr(Core, "_hello", lambda core, version, *more: greet(core, 1 if version == 1 else 99, *more))
    with device(rtcontrol.load_rig("shaker-serial"), 0, seconds=8) as old:
        outcome = cli("run", "shaker-serial", "--port", old.port, "--to", "period-5", *BLOCKS)
        assert outcome.code == 2 and "need version 2" in outcome.err and not old.seen()
        assert "speaks version 1" in cli("check", "shaker-serial", "--port", old.port).out
        assert cli("run", "shaker-serial", "--port", old.port, "--to", "period-5", "--stay", "--json", MAY_FORCE).json[
            "switched"
        ]


@pytest.mark.slow
@pytest.mark.posix
def test_the_forcing_changes_while_armed_and_the_tables_and_the_replay_follow(processes):
    rig, address = processes.device("shaker-zmq", port_for("zmq"), "--lockstep"), f"ipc://{Path.cwd()}/monitor"
    run = processes.run(
        "shaker-zmq",
        rig,
        "--to",
        "period-2",
        "--guard",
        "--log",
        "run.rtlog",
        "--set",
        f"host.monitor_address={address}",
        MAY_FORCE,
    )
    feed = LiveFeed(address, Keys())

    def hear(text, times=1):
        wait_for(lambda: feed.poll() or sum(text in event.get("text", "") for event in feed.events) >= times, text)

    try:
        hear("On period-2")
        wait_for(lambda: feed.poll() or feed.request("force", omega=1.2) or "must lie" in str(feed.events), "a refusal")
        wait_for(
            lambda: (
                feed.poll() or feed.request("force", omega=0.86, level=0.74 / 0.68) or "Changing" in str(feed.events)
            ),
            "a change",
        )
        hear("On period-2", 2)
    finally:
        feed.close()
    run.popen.terminate()
    assert run.finish(130)["switched"] and rtcontrol.verify("run.rtlog").identical
    log = rtcontrol.read_log("run.rtlog")
    columns, held = log.columns(), [event["row"] for event in log.events if event.get("name") == "holding"][-1]
    omega = 2 * np.pi * np.diff(columns["cycle"] + columns["phase"]) / np.diff(columns["tau"])
    assert (omega[10], omega[held]) == pytest.approx((0.85, 0.86), rel=1e-5) and np.abs(np.diff(omega)).max() < 1e-4
    assert columns["level"][held] == pytest.approx(0.74 / 0.68)
    there = rtcontrol.find_attractors(rtcontrol.load_rig("shaker-zmq", {"omega": 0.86, "a": 0.74}))["period-2"]
    assert np.ptp(columns["x_desired"][held - 500 : held]) == pytest.approx(there.peak_to_peak, abs=0.01)
    assert columns["distance"][held - 500 : held].max() < 0.05


@pytest.mark.slow
def test_conformance_in_blocks_and_advice_on_them(processes):
    rig = processes.device("shaker-fast", port_for("zmq"), "--lockstep", "--set", "simulation.amplifier_on=false")
    found = cli("check", "shaker-fast", "--port", rig.port, "--conformance", "--amplifier-off", "--json").json
    assert found["ok"] and {"blocks", "forcing"} <= {finding["name"] for finding in found["findings"]}, found
    measured = cli("check", "shaker-fast", "--port", rig.port, "--json", *PATIENT[2:]).json["measured"]
    assert measured["block_samples"] == 30 < measured["lead_samples"] and 1000 < measured["uart_rate_hz"] < 5000
