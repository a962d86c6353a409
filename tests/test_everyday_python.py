"""Caches, worker processes, interrupts and two commands at once."""

import os
import pickle
import signal
import subprocess
import sys
from math import cos
from pathlib import Path

import numba
import numpy as np
import pytest
from support import PROGRAM, cli

import rtcontrol

SWEEP = "sweep", "duffing", "--parameter", "p1", "--range", 0.8, 0.9
STIFFNESS = 1.0


def test_a_damaged_cache_changes_no_answer_and_is_mended(processes, monkeypatch):
    script = "import rtcontrol; print(rtcontrol.simulate(rtcontrol.load_rig('duffing'), (1, 0), 3).x[-1])"
    listening = f"import rtcontrol.models.jit as jit; jit.announce_compiling(print); {script}"

    def answer():
        return subprocess.run([sys.executable, "-c", listening], capture_output=True, text=True, check=True).stdout

    monkeypatch.setenv("RTCONTROL_CACHE", str(Path("cache").absolute()))
    first = answer()
    files = sorted(Path("cache").rglob("*.nbc"))
    assert len(files) >= 3 and "Compiling" in first
    contents = [file.read_bytes() for file in files]
    for k, (file, whole) in enumerate(zip(files, contents, strict=True)):
        flipped = whole[:-300] + bytes([whole[-300] ^ 1]) + whole[-299:]
        file.write_bytes((flipped, b"", contents[k - 1])[k % 3])
    assert answer() == first and answer() == first.splitlines(keepends=True)[-1]


def test_a_cache_that_cannot_be_written_stops_nothing(processes, monkeypatch):
    Path("file").touch()
    monkeypatch.setenv("RTCONTROL_CACHE", "file/cache")
    script = "from rtcontrol.cache import *; remember('a', b'b'); assert recall('a') == b'b' and not recall('c')"
    processes.start(sys.executable, "-c", script).finish()


@numba.njit
def spring(x):
    return STIFFNESS * x


def linear(tau, y, u, p):
    return y[1], cos(p.omega * tau) - 0.2 * y[1] - spring(y[0]) + u.force


def test_a_constant_in_the_users_own_compiled_helper_is_never_stale(monkeypatch):
    for stiffness in (1.0, 3.0):
        monkeypatch.setitem(globals(), "STIFFNESS", stiffness)
        rig = rtcontrol.make_rig(linear, {"omega": 2.0}, {"force": {"max_input": 1, "max_rate": 1}})
        size = np.ptp(rtcontrol.simulate(rig, (0, 0), 100).x[-1000:])
        assert size == pytest.approx(2 / np.hypot(stiffness - 4, 0.4), rel=1e-3)


def test_rigs_and_results_pass_to_and_from_another_process():
    rig = rtcontrol.load_rig("duffing", {"p1": 0.85})
    work = "rtcontrol.sweep(rig, 'p2', (1, 1.1), steps=2)"
    script = (
        f"import pickle, sys, rtcontrol; rig = pickle.load(sys.stdin.buffer); pickle.dump({work}, sys.stdout.buffer)"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(rig), capture_output=True, check=True)
    assert pickle.loads(done.stdout).summary() == rtcontrol.sweep(rig, "p2", (1, 1.1), steps=2).summary()


@pytest.mark.posix
def test_an_interrupted_sweep_of_a_model_keeps_its_steps():
    def progress(done):
        if done >= 0.5:
            signal.default_int_handler(signal.SIGINT, None)

    with pytest.raises(KeyboardInterrupt):
        rtcontrol.sweep("duffing", "p1", (0.8, 0.9), steps=20, out="steps.csv", progress=progress)
    assert 15 < len([line for line in Path("steps.csv").read_text().splitlines() if line.startswith("up")]) <= 20


def test_two_sweeps_in_one_folder_both_save(processes):
    sweeps = [processes.start(*PROGRAM, *SWEEP, "--steps", 30, "--set", f"p2={p2}") for p2 in (1.0, 1.1)]
    assert [sweep.popen.wait() for sweep in sweeps] == [0, 0]
    assert len({path.read_bytes() for path in Path().glob("*.csv")}) == 2


@pytest.mark.posix
def test_a_serial_link_works_with_over_1024_files_open(processes):
    resource = pytest.importorskip("resource", reason="It needs POSIX.")
    device = processes.device("shaker-serial", Path("port").absolute(), "--lockstep")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    held = [os.open(os.devnull, os.O_RDONLY) for _ in range(1100)]
    try:
        outcome = cli("run", "shaker-serial", "--port", device.port, "--to", "period-5", "--json")
    finally:
        for descriptor in held:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert outcome.code == 0 and outcome.json["switched"], outcome.err


def test_what_is_compiled_ahead_is_what_a_run_needs(processes):
    script = """if True:
        import rtcontrol
        from rtcontrol.runtime.ahead import calls_of
        assert rtcontrol.run("shaker-zmq", "period-5", "period-2", lockstep=True).switched
        assert rtcontrol.run("impact", "period-5", "period-2").switched
        for entry, *examples in (call for part in ("tick", "planned", "link") for call in calls_of(part)):
            assert tuple(map(entry.typeof_pyval, examples)) in entry.signatures, entry
        from rtcontrol.control import planner, pumping
        kernels = pumping._apply, pumping._arrival, pumping._miss
        assert [len(each.signatures) for each in kernels] == [1, 1, 1]
        planner.Planner.search = lambda *_: None
        assert rtcontrol.run("shaker-zmq", "period-5", "period-2", lockstep=True).switched
        assert [len(each.signatures) for each in kernels] == [1, 1, 1]
    """
    processes.start(sys.executable, "-c", script).finish()
