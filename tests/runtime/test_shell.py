"""A user's plant gets the same checks as a device."""

import math
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import rtcontrol
from rtcontrol.plants.simulated import SimulatedPlant

SCALED = {"control.step": 0.02, "scale.natural_frequency_hz": 9.4, "scale.length_mm": 2, "control.timeout": 300}


class Bench(rtcontrol.Plant):
    """The simulated oscillator behind sensors that `spoil` alters from sample `since` on."""

    real_time = False

    def __init__(self, rig, spoil=lambda k, readings: readings, level=1.0, since=500):
        self._since = since
        self._inner = SimulatedPlant(rig, rtcontrol.find_attractors(rig)["period-2"].points[0])
        self._spoil, self._level, self.calls, self.inputs = spoil, level, [], []

    def read(self):
        (sample,) = self._inner.read()
        if sample.index < self._since:
            return [sample]
        return [sample._replace(measured=self._spoil(sample.index, sample.measured), level=self._level)]

    def apply(self, start, inputs):
        self.inputs.append(inputs[0])
        self._inner.apply(start, inputs)

    def trip(self, emergency):
        self.calls.append("trip")
        super().trip(emergency)

    def close(self):
        self.calls.append("close")


def fault_of(settings, spoil=lambda k, readings: readings, level=1.0, since=500):
    rig = rtcontrol.load_rig("impact", SCALED | settings)
    plant = Bench(rig, spoil, level, since)
    try:
        rtcontrol.run(rig, None, "period-5", law="planned", plant=plant, log="run.rtlog")
    except rtcontrol.RigFault as fault:
        assert plant.calls == ["trip", "close"] and plant.inputs[-1] == 0 and rtcontrol.verify("run.rtlog").identical
        return str(fault)
    return None


@pytest.mark.parametrize("states", [["x", "v"], ["v", "x"], ["v"]])
def test_it_trips_on_travel_whichever_sensor_has_the_position(states, monkeypatch):
    monkeypatch.setattr("rtcontrol.control.setup.watch_address", lambda: 0)  # the travel guard would act first
    assert fault_of({"safety.travel_mm": 2, "sensor.states": states}).startswith("over-travel")
    x = rtcontrol.read_log("run.rtlog").columns()["x"]
    assert np.abs(x[-1]) > 1 and np.abs(x).max() < 1.1


def test_the_ideal_simulation_is_guarded_too_and_with_no_scale_says_how_it_counts():
    said = []
    with pytest.raises(rtcontrol.RigFault, match="near-limit"):
        rtcontrol.run(rtcontrol.load_rig("impact", {"safety.travel_mm": 1}), "period-2", "period-5", say=said.append)
    assert any("taken in model units" in line for line in said)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda k, y: (0.3, y[1]), "sensor-stuck: the reading of x"),
        (lambda k, y: (y[0], 0.3), "sensor-stuck: the reading of v"),
        (lambda k, y: (-y[0], y[1]), "sensor-mismatch"),
        (lambda k, y: (y[0], math.nan), "non-finite"),
        (lambda k, y: y, None),
    ],
)
def test_every_sensor_is_checked(spoil, fault):
    found = fault_of({}, spoil)
    assert found is None if fault is None else found.startswith(fault)


def test_a_wrong_second_sensor_is_compared_with_the_model():
    rig = rtcontrol.load_rig("two-mass", {"control.step": 0.02})
    with pytest.raises(rtcontrol.RigFault, match="the reading of x2 has long disagreed"):
        rtcontrol.run(rig, None, "period-5", plant=Bench(rig, lambda k, y: (y[0], y[1], y[2] + 0.5 * (-1) ** k, y[3])))


@pytest.mark.parametrize(("level", "readings"), [(0.0, (3.0, 0.0)), (0.2, (0.1, 0.0))])
def test_a_rig_that_is_hardly_driven_may_stand_still(level, readings):
    settings = {"safety.travel_mm": 5.5, "control.timeout": 30, "channels.force.max_input": 0.01 if level else 5}
    assert fault_of(settings, lambda k, y: readings, level, since=1) is None


def test_a_law_may_not_push_such_a_rig_hard():
    assert fault_of({"safety.travel_mm": 5.5}, lambda k, y: (0.1, 0.0), 0.2, since=0).startswith("sensor-stuck")


BLOCKING = """
import ctypes, sys, threading, time
import rtcontrol

def say(text):
    print(text, file=sys.stderr, flush=True)

class Blocking(rtcontrol.Plant):
    real_time = sys.argv[2] == "real-time"
    index, lock = 0, ctypes.create_string_buffer(64)

    def read(self):
        if self.index == 50:
            say("blocked")
            while sys.argv[1] == "Python":
                try:
                    time.sleep(1000)
                except Exception:
                    pass
            for _ in range(2):  # no signal interrupts this
                ctypes.CDLL(None).pthread_mutex_lock(self.lock)
        self.index += 1
        return [rtcontrol.Sample(self.index, 0, self.index / 1000, 0.0, (self.index / 100, self.index / 200))]

    def apply(self, start, inputs):
        pass

    def trip(self, emergency):
        say("tripped")

    def close(self):
        say("closed")
        ctypes.CDLL(None).pthread_mutex_unlock(self.lock)

rig = rtcontrol.load_rig("impact", {"host.priority": 0})
try:
    rtcontrol.run(rig, None, "period-2", plant=Blocking(), log="run.rtlog")
except KeyboardInterrupt:
    sys.exit(130)
except rtcontrol.RigFault as fault:
    say(fault.name)
    sys.exit(3)
"""


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("where", ["Python", "C"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, None])
def test_a_blocked_read_is_tripped_and_closed(processes, where, number):
    Path("blocking.py").write_text(BLOCKING)
    run = processes.start(sys.executable, "blocking.py", where, "waits" if number else "real-time")
    run.wait_to_say("blocked")
    if number:
        run.popen.send_signal(number)
    run.finish(130 if number else 3)
    assert run.err.index("tripped") < run.err.index("closed") and run.err.count("closed") == 1
    assert rtcontrol.read_log("run.rtlog").summary["fault"] == "plant-blocked"
