"""Requests that come at awkward moments, and sensors that mislead. The device is a process in lockstep."""

import dataclasses
import math

import numpy as np
import pytest
from support import cli, port_for

import rtcontrol
from rtcontrol.control import supervisor
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.procedures.run import attempt, make_job
from rtcontrol.runtime import monitor_requests
from rtcontrol.runtime.launch import Setup
from rtcontrol.runtime.loop import Loop
from rtcontrol.runtime.session import Session


@pytest.fixture
def script(monkeypatch):
    """Takes steps, each a condition on the session and the request to make once it holds."""
    steps, sessions, conduct, tick = [], [], Session.conduct, Loop.tick

    def watched(session, procedure):
        sessions.append(session)
        session.watched, session.experiment = lambda: True, procedure.args[0]
        conduct(session, procedure)

    def ticking(loop):
        tick(loop)
        assert loop.recorder.rows < 60_000, "the script is stuck"
        if steps and steps[0][0](sessions[-1]):
            if (request := steps.pop(0)[1]) == "interrupt":
                sessions[-1].stop.interrupt()
            else:
                monitor_requests.submit(sessions[-1], sessions[-1].experiment._header.requests, request, math.inf)

    monkeypatch.setattr(Session, "conduct", watched)
    monkeypatch.setattr(Loop, "tick", ticking)
    yield steps.extend
    assert not steps


@pytest.fixture
def scripted(script):
    """Run towards period-5."""

    def run(steps, settings=None, **options):
        script(steps)
        rig = rtcontrol.load_rig("shaker-zmq", settings)
        job = make_job(rig, None, "period-5")
        result = attempt(rig, dataclasses.replace(job, **options), Setup(lockstep=True, log="run.rtlog"))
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
            (lambda s: not s.interlock.fault, "interrupt"),
        ],
        stay=True,
    )
    assert result.fault is None and answers(log) == [("stop", True), ("clear", False), ("clear", True)]


def test_a_guarded_run_that_ends_off_the_target_has_not_switched(scripted):
    kicks = {"simulation.kick_mm_per_s": 100, "simulation.kick_every_s": 9}
    steps = [
        (lambda s: s.experiment.outcome().switched, {"action": "tune"}),
        (lambda s: s.controller.state == supervisor.WAITING, "interrupt"),
    ]
    assert not scripted(steps, kicks, stay=True, guard=True)[0].switched


def test_a_rig_that_is_on_the_target_already_is_only_watched(scripted):
    again = {"action": "switch", "target": "period-5"}
    steps = [
        (lambda s: s.experiment.outcome().switched, again),
        (lambda s: not s.experiment.outcome().switched, {"action": "tune"}),
    ]
    result, log = scripted([*steps, (lambda s: s.experiment.outcome().switched, "interrupt")], stay=True)
    assert result.switched and result.max_u == 0 < np.abs(log.columns()["u"]).max()


@pytest.mark.posix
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


@pytest.mark.parametrize("kick", [0, 100])
def test_after_a_release_a_knock_still_undoes_the_switch(scripted, kick):
    kicks = {"simulation.kick_mm_per_s": kick, "simulation.kick_every_s": 9}
    steps = [
        (lambda s: s.experiment.outcome().switched, {"action": "release"}),
        (lambda s: s.loop.sample.index > 15_000, "interrupt"),
    ]
    result, log = scripted(steps, kicks, stay=True)
    assert answers(log) == [("release", True)] and result.switched == (not kick)


def test_an_experiment_cannot_be_steered_or_tuned_but_can_be_stopped(script):
    def probing(session):
        return session.controller.state == supervisor.STEERING

    requests = [{"action": "switch", "target": "none"}, {"action": "tune", "max_input": 0.1}, {"action": "release"}]
    script([(probing, request) for request in (*requests, {"action": "stop"})])
    with pytest.raises(rtcontrol.RigFault, match="emergency-stop"):
        rtcontrol.identify("shaker-zmq", lockstep=True, log="probe.rtlog")
    log = rtcontrol.read_log("probe.rtlog")
    assert answers(log) == [("switch", False), ("tune", False), ("release", False), ("stop", True)]
    assert not log.tables and rtcontrol.verify(log).identical


@pytest.mark.parametrize("settings", [{"safety.travel_mm": 1.0}, {"sensor.offset_mm": -2.0, "safety.travel_mm": 3.0}])
def test_the_host_trips_on_travel_even_if_the_device_does_not(processes, monkeypatch, settings):
    offset = f"sensor.offset_mm={settings.get('sensor.offset_mm', 0)}"
    device = processes.device("shaker-zmq", port_for("zmq"), "--lockstep", "--set", offset)
    asked = LinkedPlant._settings
    monkeypatch.setattr(LinkedPlant, "_settings", lambda plant: [*asked(plant)[:5], 1.0, *asked(plant)[6:]])
    monkeypatch.setattr("rtcontrol.control.setup.watch_address", lambda: 0)  # the travel guard would act first
    with pytest.raises(rtcontrol.RigFault, match="over-travel"):
        rtcontrol.run(rtcontrol.load_rig("shaker-zmq", settings), None, "period-2", port=device.port)
    device.wait_to_say("tripped (controller-fault), outputs at zero")
