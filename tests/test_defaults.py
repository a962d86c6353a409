"""With no setting changed, nothing of the user's is lost, and a simulation never passes for the rig."""

import asyncio
import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from lab import Lab
from support import FIXTURES, PATIENT, PROGRAM, cli, wait_for

import rtcontrol
from rtcontrol.plants.simulated import SimulatedPlant

LEARNED = FIXTURES / "release-3" / "learned.toml"
SWITCH = (
    rtcontrol.load_rig("duffing", {"control.step": 0.02, "control.law": "planned"}),
    "period-1-large",
    "period-1-small",
)


@pytest.mark.parametrize("name", ["a.png", "a.pdf", "a.svg"])
def test_a_picture_replaces_only_one_that_rtcontrol_drew_and_nobody_has_changed(name):
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    result, path = rtcontrol.run(*SWITCH), Path(name)
    result.plot(path)
    result.plot(path)
    assert path.suffix != ".png" or imread(path).ndim == 3
    edited = path.read_bytes().replace(b"a", b"b", 1)
    Figure().savefig(f"mine-{name}")
    for content in (edited, Path(f"mine-{name}").read_bytes()):
        path.write_bytes(content)
        with pytest.raises(rtcontrol.InputError, match="will not be overwritten"):
            result.plot(path)
        assert path.read_bytes() == content


@pytest.mark.posix
def test_a_full_disk_stops_identify_before_the_swing():
    import resource

    lab, usual = Lab(16), resource.getrlimit(resource.RLIMIT_FSIZE)
    file = lab.init()

    def fill_the_disk(lab, reading):
        if lab.armed:
            resource.setrlimit(resource.RLIMIT_FSIZE, (Path("run.rtlog").stat().st_size, usual[1]))
            time.sleep(0.001)  # as a rig would, so that the writer's thread keeps up
        return reading

    lab.spoil = fill_the_disk
    try:
        with pytest.raises(rtcontrol.RigFault, match=r"log-failed.*Free some space"):
            rtcontrol.identify(file, port=lab.port, log="run.rtlog")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert lab.reach < 0.2 and not lab.armed


@pytest.mark.posix
def test_a_log_that_is_deleted_during_the_run_is_saved_again():
    class Tidy(SimulatedPlant):
        def read(self):
            Path("run.rtlog").unlink(missing_ok=True)
            return super().read()

    result = rtcontrol.run(SWITCH[0], None, SWITCH[2], plant=Tidy(SWITCH[0], [0, 0]), log="run.rtlog")
    assert result.log_problem is None and rtcontrol.read_log(result.log).samples == len(result.u)


def test_an_interrupted_identify_says_how_to_go_on_from_its_log():
    def press(lab, reading):
        if lab.reach > 0.6 and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        return reading

    lab, pressed = Lab(16, press), []
    outcome = cli("identify", lab.init(), "--port", lab.port, "--log", "run.rtlog")
    assert outcome.code == 130 and "run: rtcontrol identify lab.toml run.rtlog" in outcome.err
    assert rtcontrol.read_log("run.rtlog").complete


INSIDE_THE_COMPILER = """
import signal
from rtcontrol.cli.terminal import new_app, run_app, say
from rtcontrol.signals import last_words

app = new_app()

@app.command()
def work():
    with last_words(lambda: say("What was measured is kept.")):
        exec("signal.raise_signal(signal.SIGINT)", {"__name__": "numba.core", "signal": signal})

signal.signal(signal.SIGINT, signal.default_int_handler)
run_app(app)
"""


def test_such_advice_is_given_even_if_ctrl_c_has_to_end_the_compiler():
    ended = subprocess.run([sys.executable, "-c", INSIDE_THE_COMPILER], capture_output=True, text=True, check=False)
    assert ended.returncode == 130 and ended.stderr.count("What was measured is kept.") == 1


@pytest.mark.posix
@pytest.mark.parametrize("number", ["SIGTERM", "SIGHUP"])
def test_an_export_that_is_terminated_leaves_nothing(processes, number):
    Path("out").mkdir()
    rig = rtcontrol.load_rig("impact", {"control.watch_periods": 200})
    rtcontrol.run(rig, "period-5", "period-2", log="run.rtlog")
    export = processes.start(*PROGRAM, "export", "run.rtlog", "out/run.csv")
    wait_for(lambda: any(Path("out").iterdir()), "a draft")
    export.popen.send_signal(getattr(signal, number))
    export.finish(130)
    assert not any(Path("out").iterdir())


def test_a_map_that_would_take_for_ever_is_refused():
    outcome = cli("basins", "duffing", "--size", 4, "--x-range", -1e5, 1e5)
    assert outcome.code == 2 and "Narrow --x-range" in outcome.err


def test_a_simulated_identify_says_so_and_its_file_is_refused_for_another_device(monkeypatch):
    outcome = cli("identify", "shaker-any", "--seed", 16, "--lockstep", "--out", "new.toml", "--json")
    assert outcome.json["simulated"] and "Tried on the rig" not in Path("new.toml").read_text()
    again = rtcontrol.identify(rtcontrol.load_rig("shaker-any", seed=16), sorted(Path().glob("*.rtlog")))
    assert again.simulated and again.rig.keys.identified.simulated
    lab = Lab(16)
    monkeypatch.setattr("rtcontrol.link.spec.is_simulated", lambda name: False)
    outcome = cli("run", "new.toml", "--to", "period-1-large", "--port", lab.port)
    assert outcome.code == 2 and "identified.simulated" in outcome.err and lab.reach < 0.01


def test_a_file_that_failed_its_trial_arms_nothing():
    lab, rig = Lab(7), rtcontrol.load_rig(LEARNED, {"identified.failed": "period-1-large did not hold"})
    with pytest.raises(rtcontrol.InputError, match=r"identified\.failed says that period-1-large did not hold"):
        rtcontrol.run(rig, None, "period-1-large", port=lab.port)
    assert lab.reach < 0.01
    assert "did not hold" in cli("check", LEARNED, "--set", "identified.failed=it did not hold", *PATIENT).out
    with pytest.raises(rtcontrol.InputError, match=r"identified\.failed"):
        rtcontrol.run(
            mine := rtcontrol.load_rig(SWITCH[0], {"identified.failed": "it was poor"}),
            None,
            SWITCH[2],
            plant=SimulatedPlant(mine, [0, 0]),
        )


def test_an_accelerometers_coupling_is_asked_for_and_otherwise_allowed_for():
    lab = Lab(7)
    words = "--port", lab.port, "--band-hz", 4, 9, "--travel-mm", 5, "--max-forcing", 1
    assert "guarded as if that were 1 Hz" in cli("init", "unknown.toml", *words).err
    assert "guarded as if" not in cli("init", "known.toml", *words, "--coupling-hz", 0.4).err
    assert [rtcontrol.load_rig(f"{name}.toml").assumed_coupling_hz for name in ("unknown", "known")] == [1, 0.4]


def test_numpys_integers_do_as_pythons():
    result = rtcontrol.run(*SWITCH, to_phase=np.int64(0), from_phase=np.int64(0), log="run.rtlog")
    assert rtcontrol.read_log("run.rtlog").samples == len(result.u) and rtcontrol.verify("run.rtlog").identical
    assert rtcontrol.load_rig("shaker-any", seed=np.int64(3)).keys == rtcontrol.load_rig("shaker-any", seed=3).keys


@pytest.mark.parametrize("key", ["simulation.truth.forcing_gain", "simulation.shaker_headroom"])
def test_a_key_that_would_do_nothing_to_a_drawn_rig_is_refused(key):
    with pytest.raises(rtcontrol.InputError, match="would do nothing"):
        rtcontrol.load_rig("shaker-any", {key: 3})


@pytest.mark.parametrize("steps", [20, 21])
def test_a_forcing_that_passes_through_0_is_no_jump(steps):
    assert not rtcontrol.sweep("duffing", "gamma", (-0.1, 0.1), steps=steps).jumps


NOTEBOOK = """
import os, signal, sys, time, rtcontrol

with rtcontrol.connect("shaker-beam", "ipc://rig") as experiment:
    experiment.arm()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # as Jupyter does for each cell
    try:
        print("next cell", file=sys.stderr, flush=True)
        time.sleep(1000)
    except KeyboardInterrupt:
        while not os.path.exists("seen"):
            time.sleep(0.01)
"""


@pytest.mark.posix
def test_an_interrupt_in_a_later_cell_of_a_notebook_ramps_down(processes):
    Path("cells.py").write_text(NOTEBOOK)
    device = processes.device("shaker-beam", "ipc://rig", "--lockstep")
    user = processes.start(sys.executable, "cells.py")
    user.wait_to_say("next cell")
    before = device.err.count("disarmed, outputs at zero")
    user.popen.send_signal(signal.SIGINT)
    device.wait_to_say("disarmed, outputs at zero", before + 1)
    Path("seen").touch()
    user.finish()


def test_a_verb_that_times_out_is_no_ctrl_c():
    async def impatient():
        with rtcontrol.connect("shaker-beam", lockstep=True, log="run.rtlog") as experiment:
            experiment.arm()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.to_thread(experiment.record, 100_000), 0.3)
        return "went on"

    assert asyncio.run(impatient()) == "went on"
    assert rtcontrol.read_log("run.rtlog").columns()["level"][-1] == 0
