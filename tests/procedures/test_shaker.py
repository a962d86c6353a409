"""From rough numbers to a switch, over the wire, on rigs that have what the model lacks. A witness judges them."""

from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, cli
from witness import device

import rtcontrol
from firmware_sim.truth import draw_truth


def truly(rig, **truth):
    return rtcontrol.load_rig(rig, {f"simulation.truth.{name}": value for name, value in truth.items()})


def events(log, kind):
    return [event for event in rtcontrol.read_log(log).events if event.get("request") == kind]


@pytest.mark.slow
@pytest.mark.posix
def test_an_unknown_shaker_is_identified_and_switched_with_no_edits():
    rig = rtcontrol.load_rig("shaker-table")
    truth = draw_truth(rig, 2)
    with device(rig, 2) as witness:
        assert cli("init", "mine.toml", "--like", "shaker-table").code == 0
        outcome = cli("identify", "mine.toml", "--port", witness.port, "--json")
        assert outcome.code == 0, outcome.err
        found = outcome.json
        assert found["tried"] and found["visited"] == ["period-2", "period-5"] and found["rig_time_s"] < 180
        assert found["exciter"] == "base"
        fitted = rtcontrol.load_rig("mine-identified.toml")
        assert fitted.scale.natural_frequency_hz == pytest.approx(truth["natural_frequency_hz"], rel=0.01)
        assert fitted.keys.sensor.sign == truth["sensor_sign"] and fitted.keys.exciter.sign == truth["polarity"]
        assert draw_truth(fitted, 2) == truth
        for channel, source, target in (("amplitude", 2, 5), ("gap", 5, 2)):
            log = f"{channel}.rtlog"
            result = rtcontrol.run(
                fitted, f"period-{source}", f"period-{target}", channel=channel, port=witness.port, log=log
            )
            assert result.switched and witness.seen()[-1]["period"] == target
            assert rtcontrol.verify(log).identical
        assert max(seen["reach_mm"] for seen in witness.seen()) < 0.85 * rig.safety.travel_mm


@pytest.mark.posix
def test_the_channel_drive_needs_no_other_actuator():
    rig = rtcontrol.load_rig(
        "shaker-serial", {"channels.drive.max_input": 0.3, "channels.drive.max_rate": 5, "control.channel": "drive"}
    )
    with device(rig, 0) as witness:
        result = rtcontrol.run(rig, "period-5", "period-2", port=witness.port)
        assert result.switched and result.law == "planned" and witness.seen()[-1]["period"] == 2


@pytest.mark.posix
def test_a_rig_that_does_not_move_is_not_answered_with_more_forcing():
    with device(rtcontrol.load_rig("shaker-serial", {"simulation.amplifier_on": False}), 0) as witness:
        outcome = cli("identify", "shaker-serial", "--port", witness.port, "--log", "run.rtlog")
        assert outcome.code == 3 and "no-response" in outcome.err and not list(Path().glob("*.toml"))
        assert rtcontrol.read_log("run.rtlog").columns()["level"].max() <= 0.5


@pytest.mark.slow
def test_a_clipped_sensor_is_named():
    columns = rtcontrol.read_log(FIXTURES / "version-1" / "run.rtlog").columns()
    drive = columns["level"] * (0.68 + columns["u"]) * np.sin(0.85 * columns["tau"])
    np.savez("scope.npz", fs=1000, x_mm=columns["x_measured"].clip(-5, 1.1), drive=drive)
    outcome = cli("identify", "shaker-serial", "scope.npz")
    assert outcome.code == 1 and "clipped at 1.10 mm" in outcome.out and "harder" not in outcome.out


@pytest.mark.posix
def test_spikes_hum_and_a_wrong_zero_spoil_nothing_and_the_plan_is_ready():
    with device(truly("shaker-serial", spikes_per_s=3, hum_um=5, offset_mm=0.02), 1) as witness:
        result = rtcontrol.run("shaker-serial", "period-5", "period-2", port=witness.port, log="run.rtlog")
        assert result.switched and witness.seen()[-1]["period"] == 2
        assert 0 < result.wait_time < 8
        assert (np.abs(np.diff(result.columns["x_measured"], 2)) > 0.3).sum() > 5


@pytest.mark.posix
def test_a_rig_that_is_off_its_model_is_learnt_and_the_log_still_re_executes():
    rig = rtcontrol.load_rig("shaker-serial", {"control.watch_periods": 70})
    with device(truly("shaker-serial", natural_frequency_hz=9.44), 0) as witness:
        result = rtcontrol.run(rig, "period-2", "period-5", port=witness.port, log="run.rtlog")
        assert result.switched and witness.seen()[-1]["period"] == 5
        assert events("run.rtlog", "adapt")[-1]["values"]["extra_stiffness"] == pytest.approx(0.0085, rel=0.3)
        assert rtcontrol.verify("run.rtlog").identical


@pytest.mark.posix
def test_a_target_that_the_rig_lacks_is_never_claimed():
    with device(truly("shaker-serial", forcing_gain=1.1), 0) as witness:
        rig = rtcontrol.load_rig("shaker-serial", {"control.timeout": 500})
        assert not rtcontrol.run(rig, None, "period-5", port=witness.port).switched
        assert witness.seen()[-1]["period"] != 5


@pytest.mark.slow
@pytest.mark.posix
def test_the_guard_tries_again_after_a_timeout():
    said = []
    with device(rtcontrol.load_rig("shaker-serial"), 0, seconds=16) as witness, pytest.raises(rtcontrol.RigFault):
        rig = rtcontrol.load_rig("shaker-serial", {"control.timeout": 1})
        rtcontrol.run(rig, None, "period-5", guard=True, port=witness.port, say=said.append)
    assert sum("tries again" in line for line in said) >= 1 and sum("Steering to" in line for line in said) >= 2
