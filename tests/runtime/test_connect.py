"""A user's own procedure, judged by what the device did."""

import itertools
import re
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, wait_for
from true_branches import backbone_omega

import rtcontrol
from firmware_sim.truth import draw_truth
from rtcontrol.monitor.status import status_after

QUICK = {"safety.ramp_up_ms": 200}
# A busy test machine may stall for long, but not for as long as the user's code does here.
PATIENT = {
    "safety.watchdog_ms": 1000,
    "host.priority": 0,
    "link.max_late_percent": 100,
    "link.max_uncovered_percent": 100,
}


@pytest.fixture
def beam(processes):
    device = processes.device("shaker-beam", "ipc://beam", "--lockstep")
    return device, lambda **more: rtcontrol.connect(rtcontrol.load_rig("shaker-beam", QUICK), device.port, **more)


def at_rest_with_no_trip(device):
    device.wait_to_say("disarmed, outputs at zero")
    return "tripped" not in device.err


@pytest.mark.slow
@pytest.mark.posix
def test_the_manuals_backbone_is_that_of_the_free_beam():
    manual = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(# backbone.py.*?)```", manual, re.S)[1], names := {})
    rig = rtcontrol.load_rig("shaker-beam", {"simulation.exciter_sensor": True})
    with rtcontrol.connect(rig, lockstep=True, seed=3, log="run.rtlog") as experiment:
        curve = list(names["backbone"](experiment, 20, [0.15, 0.6, 1.1]))
    truth = draw_truth(rig, 3)
    expected = [truth["natural_frequency_hz"] * backbone_omega(truth, motion.peak_to_peak_mm / 2) for motion in curve]
    assert [motion.forcing_hz for motion in curve] == pytest.approx(expected, rel=0.005)
    assert expected[-1] > 1.1 * expected[0]
    log = rtcontrol.read_log("run.rtlog")
    assert log.complete and rtcontrol.verify(log).identical
    assert [event["value"] for event in log.events if event["kind"] == "point"] == [m.forcing_hz for m in curve]
    shown = status_after(log.header, log.events)
    assert (shown.headline, shown.recognises) == ("DISARMED", False) and shown.message.endswith(" Hz.")


@pytest.mark.slow
@pytest.mark.posix
def test_a_motion_is_in_the_labs_units_and_agrees_with_the_true_one(beam):
    device, connect = beam
    with connect() as experiment:
        experiment.set_forcing(hz=15, amplitude=4)
        experiment.arm()
        motion = experiment.settle(longest=400)
        experiment.set_forcing(hz=20, amplitude=0.5)  # at resonance, so that it rings whatever the ramp's phase
        experiment.record(20)
        experiment.disarm()
        ring_down = experiment.record(30)
    true, end = device.trace(), round(1e3 * motion.time_s[-1])
    last = 1e3 * true["x_true"][true["index"] <= end][-200:]
    assert (motion.settled, motion.period, motion.forcing_hz) == (True, 1, pytest.approx(15))
    assert motion.forcing_amplitude == pytest.approx(4) and np.diff(motion.time_s) == pytest.approx(1e-3)
    assert motion.peak_to_peak_mm == pytest.approx(np.ptp(last), rel=0.02) == 2 * abs(motion.harmonics[1])
    assert not ring_down.settled and ring_down.period is None and at_rest_with_no_trip(device)


@pytest.mark.slow
@pytest.mark.posix
def test_the_users_code_may_keep_python_busy_for_longer_than_the_watchdog(processes):
    settings = [word for key, value in PATIENT.items() for word in ("--set", f"{key}={value}")]
    device = processes.device("shaker-beam", "ipc://beam", *settings)
    with rtcontrol.connect(rtcontrol.load_rig("shaker-beam", PATIENT), device.port) as experiment:
        experiment.arm()
        for count in (10**k for k in itertools.count(6)):  # one call into C, which lets no other thread run
            began = time.monotonic()
            sum(range(count // 3))
            if time.monotonic() - began > 1.5:
                break
        assert experiment.record(5).peak_to_peak_mm > 0.1
    assert at_rest_with_no_trip(device)


@pytest.mark.posix
def test_an_exception_in_the_block_ramps_down_and_is_raised(beam):
    device, connect = beam
    with pytest.raises(ZeroDivisionError), connect(log="run.rtlog") as experiment:
        experiment.arm()
        experiment.note(1 / 0)
    assert at_rest_with_no_trip(device) and rtcontrol.read_log("run.rtlog").complete


@pytest.mark.posix
def test_an_exception_in_say_ramps_down_and_is_raised(beam):
    def say(text):
        if text == "now":
            raise LookupError

    device, connect = beam
    with pytest.raises(LookupError), connect(say=say) as experiment:
        experiment.arm()
        experiment.note("now")
        experiment.record(50_000)
    assert at_rest_with_no_trip(device)


@pytest.mark.posix
def test_another_thread_can_stop_a_verb(beam):
    device, connect = beam
    with connect() as experiment:
        experiment.arm()
        threading.Timer(0.2, experiment.stop).start()
        for verb in (lambda: experiment.record(50_000), experiment.arm):
            with pytest.raises(rtcontrol.RigFault, match="stopped"):
                verb()
    assert at_rest_with_no_trip(device)


@pytest.mark.posix
def test_what_is_refused_changes_nothing_and_the_experiment_goes_on(beam):
    device, connect = beam
    with connect() as experiment:
        experiment.arm()
        before = experiment.forcing
        for bad in ({"hz": -1}, {"hz": np.nan}, {"hz": 400}, {"amplitude": 1e3}, {"amplitude": "1"}, {"periods": -1}):
            with pytest.raises(rtcontrol.InputError):
                experiment.set_forcing(**bad)
        for bad in (lambda: experiment.record(1e9), lambda: experiment.switch("period-7"), lambda: experiment.mark(1)):
            with pytest.raises(rtcontrol.InputError):
                bad()
        assert experiment.forcing == before and experiment.record(2).forcing_amplitude == pytest.approx(before[1])
    assert at_rest_with_no_trip(device)


@pytest.mark.slow
@pytest.mark.posix
def test_too_much_forcing_is_taken_back_at_the_margin(beam):
    device, _ = beam
    with rtcontrol.connect(rtcontrol.load_rig("shaker-beam", {"safety.travel_mm": 2}), device.port) as experiment:
        experiment.arm()
        experiment.settle()
        before = experiment.forcing
        with pytest.raises(rtcontrol.RigFault, match="near-limit"):
            experiment.set_forcing(amplitude=7 * before[1])
            experiment.settle()
        assert experiment.forcing == before and experiment.record(100).peak_to_peak_mm < 1
        with pytest.raises(rtcontrol.RigFault, match=r"heading for.*taken back"):
            experiment.set_forcing(amplitude=7 * before[1])
            experiment.settle()
    assert at_rest_with_no_trip(device) and 1.5e-3 < np.abs(device.trace()["x_true"]).max() < 2e-3


@pytest.mark.posix
def test_a_forcing_that_is_on_its_way_down_is_never_taken_back_up():
    rig = rtcontrol.load_rig("shaker-beam", {"safety.travel_mm": 2})
    with rtcontrol.connect(rig, lockstep=True, log="run.rtlog") as experiment:
        experiment.set_forcing(hz=20.5, amplitude=0.1)
        experiment.arm()
        experiment.set_forcing(amplitude=2.5, periods=1)
        while experiment.record(1).peak_to_peak_mm < 2.2:
            pass
        with pytest.raises(rtcontrol.RigFault, match=r"heading for.*ramped down"):
            experiment.set_forcing(amplitude=0, periods=40)
    level = rtcontrol.read_log("run.rtlog").columns()["level"]
    assert np.diff(level[level.argmax() :]).max() <= 0


@pytest.mark.slow
@pytest.mark.posix
def test_ringing_at_a_third_of_the_forcings_frequency_is_no_period_3():
    with rtcontrol.connect("shaker-beam", lockstep=True) as experiment:
        experiment.set_forcing(hz=15, amplitude=1)
        experiment.arm()
        experiment.settle()
        experiment.set_forcing(hz=60)
        assert {experiment.settle().period for _ in range(3)} <= {None, 1}


def test_a_model_is_at_rest_until_it_is_armed_and_rings_down_once_disarmed():
    with rtcontrol.connect(rtcontrol.load_rig("duffing", {"control.step": 0.05}), log="run.rtlog") as experiment:
        assert experiment.record(5).peak_to_peak == 0
        for _ in range(2):
            experiment.arm()
            assert experiment.settle().peak_to_peak > 0.5
            experiment.disarm()
            assert np.ptp(experiment.record(20).x[-100:]) < 1e-3
    assert rtcontrol.verify("run.rtlog").identical


def test_a_probe_and_the_guards_room_are_there_for_a_user():
    with rtcontrol.connect("shaker-beam", lockstep=True) as experiment:
        assert experiment.probe().response.natural == pytest.approx(1, abs=0.03)
        assert experiment.room == pytest.approx(0.8 * 9)


def test_a_log_that_fails_ends_the_experiment(monkeypatch):
    monkeypatch.setattr("rtcontrol.logs.writer.pack_block", lambda block: 1 / 0)
    with (
        pytest.raises(rtcontrol.RigFault, match=r"log-failed.*run\.rtlog is incomplete"),
        rtcontrol.connect("duffing", log="run.rtlog", law=lambda *_: 0.0) as experiment,  # so in this process
    ):
        experiment.record(1)


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "more"), [("shaker-zmq", {"lockstep": True}), ("impact", {"law": "planned"})])
def test_switches_and_measurements_take_turns_and_the_log_re_executes(rig, more):
    rig = rtcontrol.load_rig(rig, {} if "lockstep" in more else {"control.step": 0.02})
    with rtcontrol.connect(rig, log="run.rtlog", **more) as experiment:
        for period in (5, 2):
            result = experiment.switch(f"period-{period}")
            assert result.switched and result.summary()["steps"] == len(result.x)
            assert experiment.settle().period == period
    assert rtcontrol.verify("run.rtlog").identical


def test_a_plant_of_ones_own_is_tripped_if_it_fails():
    class Failing(rtcontrol.Plant):
        real_time, index = False, 0

        def read(self):
            if self.index > 5000:
                raise OSError("the card has gone")
            cycle, phase = divmod(self.index * rig.step / rig.period, 1)
            return [rtcontrol.Sample(self.index, int(cycle), phase, 0.0, (np.sin(7 * phase), np.cos(7 * phase)))]

        def apply(self, start, inputs):
            self.index = start + 1

    rig, plant = rtcontrol.load_rig("duffing", {"control.step": 0.1}), Failing()
    with pytest.raises(OSError, match="the card has gone"), rtcontrol.connect(rig, plant=plant) as experiment:
        experiment.arm()
        experiment.record(500)
    assert plant.status == "tripped"


SCRIPT = """
import signal, sys, threading, time, rtcontrol

signal.signal(signal.SIGINT, signal.default_int_handler)

def work():
    with rtcontrol.connect("shaker-beam", "ipc://beam", log="run.rtlog") as experiment:
        experiment.arm()
        print("forcing", file=sys.stderr, flush=True)
        while True:
            {wait}

{start}
"""
IN_A_THREAD = "thread = threading.Thread(target=work, daemon=True); thread.start(); thread.join()"


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(
    ("start", "wait", "name"),
    [
        ("work()", "time.sleep(100)", "SIGTERM"),
        ("work()", "experiment.record(50_000)", "SIGINT"),
        ("work()", "time.sleep(100)", "SIGKILL"),
        (IN_A_THREAD, "experiment.record(50_000)", "SIGINT"),
    ],
)
def test_the_rig_ramps_down_however_the_users_program_ends(beam, processes, start, wait, name):
    Path("mine.py").write_text(SCRIPT.format(start=start, wait=wait))
    user = processes.start(sys.executable, "mine.py")
    user.wait_to_say("forcing")
    user.popen.send_signal(signal.Signals[name])
    assert at_rest_with_no_trip(beam[0])
    wait_for(lambda: user.popen.poll() is not None and rtcontrol.read_log("run.rtlog").complete, "the end")
