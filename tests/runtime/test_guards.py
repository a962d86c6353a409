"""The guards that every procedure gets from its experiment, judged by the simulated rig's true motion."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from support import cli, wait_for

import rtcontrol
from rtcontrol.plants.simulated import SimulatedPlant

GAMMA = ("--parameter", "gamma", "--range", 0.05, 1.5)


def words(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def reach(device, rig):
    """As a share of the travel."""
    return 1e3 * np.abs(device.trace()["x_true"]).max() / rig.safety.travel_mm


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(
    "command",
    [
        ("trace", "shaker-beam", *GAMMA),
        ("trace", "shaker-serial", "--parameter", "a", "--range", 0.1, 0.8, "--channel", "force"),
        ("sweep", "shaker-beam", *GAMMA),
        ("sweep", "shaker-beam", "--parameter", "omega", "--range", 1, 1.4),
        ("run", "shaker-serial", "--to", "period-5"),
        ("run", "shaker-serial", "--to", "period-1", "--law", "delayed", "--hold", "--channel", "force"),
        ("capture", "shaker-serial"),
        ("identify", "shaker-table"),
    ],
    ids=lambda command: " ".join(map(str, command[:4])),
)
def test_a_sensor_that_is_stuck_from_the_start_ends_it_inside_half_the_travel(processes, command):
    device = processes.device(command[1], "ipc://rig", "--lockstep", "--stuck-at", 0)
    outcome = cli(*command, "--port", device.port, "--json")
    assert outcome.code == 3 and "sensor-stuck" in outcome.err, outcome
    device.wait_to_say("outputs at zero")
    assert reach(device, rtcontrol.load_rig(command[1])) < 0.5


def test_a_motion_that_is_hardly_above_the_noise_counts_as_a_response_after_a_quiet_start():
    with rtcontrol.connect("shaker-beam", lockstep=True) as experiment:
        experiment.set_forcing(hz=10, amplitude=1.1)
        experiment.arm()
        assert 0.005 < 2 * abs(experiment.record(30).harmonics[1]) < 0.03


@pytest.mark.posix
@pytest.mark.parametrize("failing", ["read", "apply", "disarm"])
def test_a_plant_that_fails_during_the_ramp_down_is_tripped(failing):
    class Fragile(SimulatedPlant):
        ending = False

        def read(self):
            (sample,) = samples = super().read()
            if abs(sample.u) > 0.1 and not self.ending:
                self.ending = True
                signal.raise_signal(signal.SIGINT)
            return samples

        def __getattribute__(self, name):
            if name == failing and self.ending:
                raise OSError("the driver has stopped")
            return super().__getattribute__(name)

    rig = rtcontrol.load_rig("duffing", {"control.step": 0.1, "control.law": "planned"})
    plant = Fragile(rig, rtcontrol.find_attractors(rig)["period-1-large"].points[0])
    with pytest.raises(OSError, match="the driver has stopped"):
        rtcontrol.run(rig, "period-1-large", "period-1-small", plant=plant)
    assert plant.status == "tripped"


@pytest.mark.posix
def test_a_sweep_turns_back_at_the_margin_even_if_no_block_ends_on_a_peak(processes):
    settings = {"omega": 0.7, "safety.travel_mm": 2, "simulation.truth.levelled_hz": 14}
    settings |= {"link.block_samples": 18, "link.lead_samples": 36, "link.horizon_ms": 72}
    device = processes.device("shaker-beam", "ipc://rig", "--lockstep", *words(settings))
    rig = rtcontrol.load_rig("shaker-beam", settings)
    swept = rtcontrol.sweep(rig, "gamma", (0.8, 1.6), steps=9, port=device.port)
    assert "near the travel limit" in swept.notes[0] and swept.steps[-1]["direction"] == "down"
    assert 0.79 < reach(device, rig) < 0.85


@pytest.mark.slow
def test_no_rise_of_the_forcing_is_quicker_than_the_rig_files_ramp():
    rig = rtcontrol.load_rig("shaker-beam", {"safety.ramp_up_ms": 3000})
    swept = rtcontrol.sweep(rig, "gamma", (0.002, 0.5), steps=2, lockstep=True)
    level = rtcontrol.read_log(swept.log).columns()["level"]
    assert level.max() == pytest.approx(2.5) and (level[100:] - level[:-100]).max() < 1.01 * 100 / 3000


@pytest.mark.parametrize(("measure", "error"), [(rtcontrol.sweep, KeyboardInterrupt), (rtcontrol.trace, LookupError)])
def test_an_exception_in_progress_is_raised_after_a_ramp_down_with_the_points_kept(measure, error):
    def progress(done):
        raise error

    with pytest.raises(error):
        measure(
            "shaker-beam", "gamma", (0.3, 1), steps=50, lockstep=True, progress=progress, log="a.rtlog", out="a.csv"
        )
    log = rtcontrol.read_log("a.rtlog")
    assert log.columns()["level"][-1] == 0 and log.summary["fault"] is None
    assert 1 < len(Path("a.csv").read_text().splitlines()) < 30


@pytest.mark.slow
@pytest.mark.posix
def test_a_sweep_in_another_thread_ramps_down_when_the_main_one_ends(processes):
    Path("mine.py").write_text("""
import signal, sys, threading, rtcontrol

signal.signal(signal.SIGINT, signal.default_int_handler)
options = {"steps": 400, "port": "ipc://rig", "out": "a.csv", "progress": lambda _: print("step", file=sys.stderr)}
thread = threading.Thread(target=rtcontrol.sweep, args=("shaker-beam", "gamma", (0.05, 0.4)), kwargs=options)
thread.start()
thread.join()
""")
    device, user = (
        processes.device("shaker-beam", "ipc://rig", "--lockstep"),
        processes.start(sys.executable, "mine.py"),
    )
    user.wait_to_say("step\n", 2)
    user.popen.send_signal(signal.SIGINT)
    wait_for(lambda: user.popen.poll() is not None, "the end")
    device.wait_to_say("disarmed, outputs at zero")
    assert "tripped" not in device.err and 2 < len(Path("a.csv").read_text().splitlines()) < 100
