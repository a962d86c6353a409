"""Requests that come at awkward moments, and sensors that mislead. The device is a process in lockstep."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from support import cli, port_for

import rtcontrol
from rtcontrol.api import make_job
from rtcontrol.control import supervisor
from rtcontrol.runtime import remote
from rtcontrol.runtime.launch import Setup, launch
from rtcontrol.runtime.loop import Loop
from rtcontrol.runtime.session import Session


@pytest.fixture
def scripted(monkeypatch):
    """Run towards period-5. Each step is a condition on the session, and the request to make once it holds."""

    def run(steps, settings=None, **options):
        sessions, conduct, tick = [], Session.conduct, Loop.tick

        def watched(session, work):
            sessions.append(session)
            session.watched = lambda: True
            conduct(session, work)

        def ticking(loop):
            tick(loop)
            assert loop.recorder.rows < 40_000, "the script is stuck"
            if steps and steps[0][0](sessions[0]):
                if (request := steps.pop(0)[1]) == "interrupt":
                    sessions[0].interrupted = True
                else:
                    remote.submit(sessions[0], request)

        monkeypatch.setattr(Session, "conduct", watched)
        monkeypatch.setattr(Loop, "tick", ticking)
        rig = rtcontrol.load_rig("shaker-zmq", settings)
        tables, job = make_job(rig, rtcontrol.find_attractors(rig), None, "period-5")
        result = launch(rig, tables, dataclasses.replace(job, **options), Setup(lockstep=True, log=Path("run.rtlog")))
        assert not steps
        return result, rtcontrol.read_log("run.rtlog")

    return run


def answers(log):
    return [(event["name"], event["accepted"]) for event in log.events if event["kind"] == "reply"]


def test_a_target_picked_during_the_ramp_up_waits_for_full_forcing(scripted):
    early = (lambda s: s.loop.sample.level > 0.2, {"action": "switch", "target": "period-5"})
    result, log = scripted([early], {"safety.ramp_up_ms": 2000})
    columns = log.columns()
    assert result.switched and (columns["level"][columns["u"] != 0] == 1).all()


def test_a_stop_during_the_last_ramp_down_still_latches_and_nothing_else_is_obeyed(scripted):
    result, log = scripted(
        [
            (lambda s: s.plant.status == "stopping", {"action": "switch", "target": "period-2"}),
            (lambda s: s.loop.sample.level < 0.5, {"action": "stop"}),
        ]
    )
    assert result.fault.name == "emergency-stop" and answers(log) == [("switch", False), ("stop", True)]
    assert [event["name"] for event in log.events if event["kind"] == "plant"][-1] == "tripped"


def test_a_trip_cannot_be_cleared_until_the_rig_is_at_rest(scripted):
    result, log = scripted(
        [
            (lambda s: s.loop.sample.level == 1, {"action": "stop"}),
            (lambda s: s.loop.sample.level < 0.5, {"action": "clear"}),
            (lambda s: s.plant.at_rest(), {"action": "clear"}),
            (lambda s: not s.fault, "interrupt"),
        ],
        stay=True,
    )
    assert result.fault is None and answers(log) == [("stop", True), ("clear", False), ("clear", True)]


def test_a_guarded_run_that_ends_off_the_target_has_not_switched(scripted):
    kicks = {"simulation.kick_mm_per_s": 100, "simulation.kick_every_s": 9}
    steps = [
        (lambda s: s.switched, {"action": "tune"}),
        (lambda s: s.controller.state == supervisor.WAITING, "interrupt"),
    ]
    assert not scripted(steps, kicks, stay=True, guard=True)[0].switched


def test_a_rig_that_is_on_the_target_already_is_only_watched(scripted):
    again = {"action": "switch", "target": "period-5"}
    steps = [(lambda s: s.switched, again), (lambda s: not s.switched, {"action": "tune"})]
    result, log = scripted([*steps, (lambda s: s.switched, "interrupt")], stay=True)
    assert result.switched and result.max_u == 0 < np.abs(log.columns()["u"]).max()


def test_noise_does_not_pass_one_attractor_off_as_another(processes):
    noisy = ("--set", "sensor.noise_um=80")
    device = processes.device("shaker-zmq", port_for("zmq"), "--lockstep", *noisy)
    weak = ("--law", "paper", "--set", "channels.amplitude.max_input=0.001", "--set", "control.timeout=200")
    outcome = cli("run", "shaker-zmq", "--port", device.port, "--to", "period-5", *noisy, *weak)
    device.popen.terminate()
    device.finish()
    x = device.trace()["x_true"][device.trace()["level"] == 1][-1001:]
    assert np.abs(x[751:] - x[:250]).max() < 1e-4  # it is still on period-2
    assert outcome.code == 1


def test_perfect_sensors_are_checked_against_the_model_too():
    ideal = ["sensor.states=['x', 'v']", "sensor.noise_um=0", "sensor.delay_samples=0", "actuator.lag_ms=0"]
    settings = [f"--set={setting}" for setting in (*ideal, "simulation.truth.e=0.4", "control.timeout=100")]
    outcome = cli("run", "shaker-zmq", "--lockstep", "--to", "period-5", "--law", "paper", "--json", *settings)
    assert outcome.json["fault"] == "sensor-mismatch"
