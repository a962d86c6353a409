"""Real processes, over real sockets and pseudo-terminals."""

import signal
import time
from pathlib import Path

import numpy as np
import pytest
from support import PATIENT, cli, port_for, wait_for

import rtcontrol
from rtcontrol.link import messages as m

pytestmark = pytest.mark.posix
SWITCH = ("--from", "period-5", "--to", "period-2")
BOTH = pytest.mark.parametrize("transport", ["serial", "zmq"])
# Steers without end, so that a fault strikes while the input is not zero.
STEERING = (
    "--to",
    "period-5",
    "--law",
    "paper",
    "--set",
    "control.timeout=1e5",
    "--set",
    "channels.amplitude.max_input=0.002",
)
QUICK = ("--set", "safety.ramp_up_ms=200")


def assert_ends_at_zero_within_limits(device, trip=None, max_input=0.002):
    """The device must come to rest by itself, so it is ended only afterwards."""
    wait_for(lambda: "outputs at zero" in device.err.splitlines()[-1], "the outputs to reach zero")
    device.popen.terminate()
    device.finish()
    trace = device.trace()
    assert trace["level"].max() == 1
    assert np.abs(trace["u"]).max() <= max_input * 1e-3
    assert np.abs(np.diff(trace["u"])).max() <= 5 * 0.05907e-3
    assert np.diff(trace["level"]).min() >= -1 / 199
    if trip is not None:
        assert m.TRIPS[int(trace["trip"].max())] == trip
    return trace


@BOTH
def test_a_switch_in_lockstep_through_loss_corruption_garbage_and_wrap_around(processes, transport):
    faults = ("--loss", "0.01", "--corrupt", "0.01", "--boot-garbage", "--first-index", m.WRAP - 30)
    device = processes.device(f"shaker-{transport}", port_for(transport), "--lockstep", *faults)
    short_lead = "--set", "link.lead_samples=2"  # so that a lost command makes a tick late
    outcome = cli("run", f"shaker-{transport}", "--port", device.port, *SWITCH, *short_lead, "--json")
    assert outcome.code == 0 and outcome.json["switched"], outcome.err
    assert outcome.json["lost_ticks"] > 50 and outcome.json["late_ticks"] > 0 == outcome.json["uncovered_ticks"]
    assert outcome.json["max_u"] <= 0.3 and outcome.json["max_rate"] <= 5
    assert cli("replay", outcome.json["log"], "--verify").code == 0
    trace = assert_ends_at_zero_within_limits(device, "none", max_input=0.3)
    x = trace["x_true"][trace["level"] == 1][-1001:]
    assert np.abs(x[751:] - x[:250]).max() < 1e-4  # six forcing periods apart: period-2, and not period-5


def test_the_device_applies_what_was_commanded_even_at_both_bounds():
    weak = ("--law", "paper", "--set", "channels.amplitude.max_input=0.01", "--set", "control.timeout=40")
    log = rtcontrol.read_log(cli("run", "shaker-serial", "--to", "period-5", "--lockstep", *weak, "--json").json["log"])
    rows, lead = np.concatenate([rows for _, rows, _ in log.blocks()]), log.header.lead
    commanded, applied = rows[:-lead, log.header.columns.index("command_0")], log.columns()["u"][lead:]
    assert commanded.max() == pytest.approx(0.01, rel=1e-4) == -commanded.min()
    assert np.abs(applied - commanded).max() < 1e-5


@pytest.mark.slow
def test_a_free_running_switch_over_serial_rides_out_host_stalls(processes):
    device = processes.device("shaker-serial", port_for("serial"), *PATIENT)
    run = processes.run("shaker-serial", device, *SWITCH, *PATIENT)
    run.wait_to_say("Arming")
    while run.popen.poll() is None:
        run.popen.send_signal(signal.SIGSTOP)
        time.sleep(0.01)
        run.popen.send_signal(signal.SIGCONT)
        time.sleep(0.05)
    summary = run.finish()
    assert summary["switched"] and summary["late_ticks"] > 100
    # The machine may add longer stalls of its own. A tick is uncovered only after the whole horizon was played.
    # The next command may come up to a lead before its start, and from then on the old horizon is not flagged as late.
    log = rtcontrol.read_log(summary["log"])
    flags = log.columns()["flags"].astype(int)
    for k in np.flatnonzero(flags & m.UNCOVERED):
        assert (flags[k - 23 : k - log.header.lead + 2] & (m.LATE | m.UNCOVERED)).all()


@pytest.mark.slow
@pytest.mark.parametrize("words", [("shaker-serial",), ("shaker-zmq", "--channel", "gap", "--from-phase", "2")])
def test_with_no_port_a_simulated_device_is_started(words):
    outcome = cli("run", *words, *SWITCH, "--lockstep")
    assert outcome.code == 0 and "simulated device is started" in outcome.err and "in simulation" in outcome.out
    assert len(list(Path().glob("*.rtlog"))) == 1


def steering(processes, transport, *device_words, run_words=()):
    device = processes.device(f"shaker-{transport}", port_for(transport), *PATIENT, *device_words)
    run = processes.run(f"shaker-{transport}", device, *STEERING, *QUICK, *PATIENT, "--log", "run.rtlog", *run_words)
    return device, run


def when_steering(run):
    run.wait_to_say("Steering")
    time.sleep(0.6)


@pytest.mark.slow
@BOTH
def test_a_killed_controller_leaves_a_latched_device_and_a_usable_log(processes, transport):
    device, run = steering(processes, transport)
    when_steering(run)
    run.popen.kill()
    device.wait_to_say("tripped (silence), outputs at zero")
    again = cli("run", f"shaker-{transport}", "--port", device.port, *SWITCH, *PATIENT)
    assert again.code == 3 and "silence" in again.err and "Arming" not in again.err
    assert "Cleared the trip (silence)" in cli("clear", f"shaker-{transport}", "--port", device.port).out
    trace = assert_ends_at_zero_within_limits(device, "silence")
    assert np.count_nonzero(np.diff(trace["state"] == m.ARMED)) == 2  # it never armed again
    verdict = cli("replay", "run.rtlog", "--verify", "--json").json
    assert verdict["identical"] and not verdict["complete"]


@pytest.mark.slow
@BOTH
def test_a_frozen_controller_wakes_to_a_trip(processes, transport):
    device, run = steering(processes, transport)
    when_steering(run)
    run.popen.send_signal(signal.SIGSTOP)
    device.wait_to_say("tripped (silence), outputs at zero")
    time.sleep(1.0 * (transport == "zmq"))  # long enough to lose the session as well
    run.popen.send_signal(signal.SIGCONT)
    assert run.finish(3)["fault"] == "silence"
    assert_ends_at_zero_within_limits(device, "silence")


@pytest.mark.slow
@pytest.mark.parametrize(("transport", "fault"), [("serial", "port-gone"), ("zmq", "link-silent")])
def test_a_killed_device_is_named(processes, transport, fault):
    device, run = steering(processes, transport, "--lockstep")
    run.wait_to_say("Steering")
    device.popen.kill()
    assert run.finish(3)["fault"] == fault
    assert rtcontrol.read_log("run.rtlog").complete


RELAY = """
import os, select, sys, tty
device = os.open(sys.argv[1], os.O_RDWR | os.O_NOCTTY)
master, slave = os.openpty()
tty.setraw(slave)
os.symlink(os.ttyname(slave), sys.argv[2])
print("plugged in", file=sys.stderr, flush=True)
while True:
    for end in select.select([device, master], [], [])[0]:
        os.write(device + master - end, os.read(end, 4096))
"""


@pytest.mark.slow
def test_an_unplugged_port_stops_both_ends(processes):
    import sys

    device = processes.device("shaker-serial", port_for("serial"), *PATIENT)
    cable = processes.start(sys.executable, "-c", RELAY, device.port, "cable")
    cable.wait_to_say("plugged in")
    cable.port = "cable"
    run = processes.run("shaker-serial", cable, *STEERING, *QUICK, *PATIENT)
    when_steering(run)
    cable.popen.kill()
    assert run.finish(3)["fault"] == "port-gone"
    device.wait_to_say("tripped (silence), outputs at zero")
    assert_ends_at_zero_within_limits(device, "silence")


@pytest.mark.slow
@BOTH
def test_a_rebooted_device_is_not_armed_again(processes, transport):
    device, run = steering(processes, transport, "--lockstep", "--reboot-at", "6", "--boot-garbage")
    assert run.finish(3)["fault"] == "device-reset"
    device.popen.terminate()
    device.finish()
    trace = device.trace()
    after = trace[np.flatnonzero(trace["state"] == m.ARMED)[-1] + 1 :]
    assert np.abs(trace["u"]).max() > 0 and not after["u"].any() and not after["level"].any()
    assert device.err.count("device: armed") == 1 and "disarmed, outputs at zero" in device.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "fault", "trip"),
    [
        (("--stuck-at", "6"), "sensor-stuck", "controller-fault"),
        (("--nan-at", "6"), "non-finite", "non-finite"),
        (("--stop-at", "6"), "emergency-stop", "emergency-stop"),
        (("--set", "simulation.kick_mm_per_s=900", "--set", "simulation.kick_every_s=6"), "over-travel", "over-travel"),
        (("--set", "simulation.truth.e=0.4"), "sensor-mismatch", "controller-fault"),
        (("--loss", "0.3"), "too-many-lost", "controller-fault"),
    ],
)
def test_a_fault_ends_at_zero_and_is_named(processes, words, fault, trip):
    device, run = steering(processes, "zmq", "--lockstep", *words)
    assert run.finish(3)["fault"] == fault
    assert f"fault: {fault}" in run.err
    assert_ends_at_zero_within_limits(device, trip)
    assert cli("replay", "run.rtlog", "--verify").code == 0


@pytest.mark.slow
def test_the_stop_button_takes_the_devices_own_time_whatever_the_host_asks(processes):
    slow = ("--set", "safety.ramp_down_ms=10000")
    device, run = steering(processes, "zmq", "--lockstep", "--stop-at", "6", run_words=slow)
    assert run.finish(3)["fault"] == "emergency-stop"
    trace = assert_ends_at_zero_within_limits(device, "emergency-stop")
    assert np.count_nonzero(trace["level"][trace["state"] == m.TRIPPED]) < 200


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_in_a_ramp_down_without_a_trip(processes, name):
    device, run = steering(processes, "serial", "--lockstep")
    run.wait_to_say("Steering")
    run.popen.send_signal(signal.Signals[name])
    assert run.finish(130)["interrupted"]
    assert rtcontrol.read_log("run.rtlog").columns()["level"][-1] == 0
    assert_ends_at_zero_within_limits(device, "none")


def test_an_exception_in_the_host_ends_in_a_ramp_down(processes, monkeypatch):
    device = processes.device("shaker-zmq", port_for("zmq"), "--lockstep")
    monkeypatch.setattr("rtcontrol.runtime.steering.plans.Plans.prepare", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        rtcontrol.run(rtcontrol.load_rig("shaker-zmq"), "period-5", "period-2", port=device.port, log="run.rtlog")
    assert any("ZeroDivisionError" in event.get("text", "") for event in rtcontrol.read_log("run.rtlog").events)
    assert_ends_at_zero_within_limits(device, "controller-fault")


@pytest.mark.slow
@BOTH
def test_a_second_controller_is_refused(processes, transport):
    device, run = steering(processes, transport)
    run.wait_to_say("Arming")
    second = cli("run", f"shaker-{transport}", "--port", device.port, *SWITCH, *PATIENT)
    assert second.code == 3 and "fault: busy" in second.err
    run.popen.terminate()
    run.finish(130)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("link.rate_hz=500", "the device samples at 1000"),
        ("channels.amplitude.max_input=1", "times too short"),
        ("sensor.states=['x', 'v']", "the device measures"),
        ("safety.travel_mm=4.9", "the device allows 4.5"),
        ("link.baud=115200", "1000 Hz needs"),
        ("scale.natural_frequency_hz=2", "frequency as outside its range"),
    ],
)
def test_a_mismatch_is_refused_before_arming(processes, setting, message):
    device = processes.device("shaker-serial", port_for("serial"), "--lockstep")
    outcome = cli("run", "shaker-serial", "--port", device.port, *SWITCH, "--set", setting)
    assert outcome.code == 2 and message in outcome.err
    assert "armed" not in device.err and not list(Path().glob("*.rtlog"))


@pytest.mark.slow
def test_the_guard_steers_back_after_kicks(processes):
    kicks = ("--set", "simulation.kick_mm_per_s=60", "--set", "simulation.kick_every_s=9")
    device = processes.device("shaker-zmq", port_for("zmq"), "--lockstep", *kicks)
    run = processes.run("shaker-zmq", device, "--to", "period-5", "--guard")
    run.wait_to_say("On period-5", times=4)
    run.popen.terminate()
    assert run.finish(130)["recoveries"] >= 3
