"""Free-running runs, as a user starts them, judged from their logs."""

import itertools
import json
import math
import multiprocessing
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zmq

from benchmarks import PROGRAM, SWITCH, Rows, resident_mb, with_display
from rtcontrol import read_log, verify
from rtcontrol.control.rows import LATE, UNCOVERED
from rtcontrol.files import free_name
from rtcontrol.models.jit import Array
from rtcontrol.timing import real_time

HELD_FOR, PRIORITY = 30, 40  # seconds, and the bundled rigs' host.priority
TOP_RATE = 100_000
KICKS = ["--guard", "--set", "simulation.kick_mm_per_s=60", "--set", "simulation.kick_every_s=12"]


class Stay(NamedTuple):
    summary: dict[str, Any]
    columns: dict[str, Array]
    memory: list[float]  # the controller's MB, after each tenth of the time
    seconds: float
    busy: float  # the share of a core that all the controller's threads took meanwhile
    log: Path


def processor_seconds(pid: int) -> float:
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13])) / os.sysconf(
        "SC_CLK_TCK"
    )


def stay(seconds: float, *words: str, watched: bool = False) -> Stay:
    log, memory, address = free_name(Path("run.rtlog")), list[float](), f"ipc://{Path.cwd()}/monitor"
    command = [
        *PROGRAM,
        "run",
        *words,
        "--stay",
        "--json",
        "--log",
        str(log),
        "--set",
        f"host.monitor_address={address}",
    ]
    with (
        subprocess.Popen([*PROGRAM, "monitor", address] if watched else ["true"], env=with_display()) as monitor,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run,
    ):
        while not log.exists() and run.poll() is None:
            time.sleep(0.1)
        began, worked = time.perf_counter(), processor_seconds(run.pid)
        while len(memory) < 10 and run.poll() is None:
            memory.append(resident_mb(run.pid))
            time.sleep(seconds / 10)
        took = time.perf_counter() - began
        busy = math.nan if run.returncode is not None else (processor_seconds(run.pid) - worked) / took
        run.send_signal(signal.SIGINT)
        summary = json.loads(run.communicate()[0])
        monitor.terminate()
    return Stay(summary, read_log(log).columns(), memory, took, busy, log)


def _sleep_loop(seconds: int, then: Callable[[], object] = lambda: None, priority: int = PRIORITY) -> Array:
    """Microseconds after its best wake-up, which is how a log counts lateness."""
    late, deadline = [], time.perf_counter()
    with real_time(priority):
        for _ in range(1000 * seconds):
            deadline += 1e-3
            time.sleep(max(deadline - time.perf_counter(), 0))
            late.append(time.perf_counter() - deadline)
            then()
    return np.asarray(1e6 * (np.array(late) - min(late)))


def _send_on_time(address: str, seconds: int) -> None:
    with zmq.Context() as context, context.socket(zmq.PAIR) as socket:
        socket.connect(address)
        _sleep_loop(seconds, lambda: socket.send(b"sample"), PRIORITY + 1)


def _heard(seconds: int) -> Array:
    """The same for a process that only listens to that loop over ZeroMQ, as a host listens to its device."""
    with zmq.Context() as context, context.socket(zmq.PAIR) as socket:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        (sender := multiprocessing.get_context("fork").Process(target=_send_on_time, args=(address, seconds))).start()
        with real_time(PRIORITY):
            late = [time.perf_counter() - 1e-3 * k for k in range(1000 * seconds) if socket.recv()][1000:]
        sender.join()
    return np.asarray(1e6 * (np.array(late) - min(late)))


def _stolen_and_all() -> Array:
    """Processor time so far that a hypervisor gave to other machines, and in all."""
    ticks = np.array(Path("/proc/stat").read_text().split()[1:9], float)
    return np.array([ticks[-1], ticks.sum()])


def wake_up() -> Rows:
    """Every round is shown, because a few stolen milliseconds decide a 99th percentile. The median ratio counts."""
    for name, words, against, baseline in (
        ("a paced simulation", ["impact", "--set", "control.step=0.01"], "`time.sleep` loop", _sleep_loop),
        ("ZeroMQ", ["shaker-zmq"], "heard over a bare socket", _heard),
    ):
        rounds = []
        for _ in range(3):
            began = _stolen_and_all()
            lates = stay(15, *words, *SWITCH, watched=True).columns["wake_us"][5000:], baseline(11)
            stolen, total = _stolen_and_all() - began
            rounds.append([100 * stolen / total, *(np.percentile(late, 99) for late in lates)])
        shares, here, theirs = (", ".join(f"{value:.0f}" for value in row) for row in np.transpose(rounds))
        yield (
            f"Wake-up lateness at 1 kHz, 99th percentile, log and monitor on: {name}",
            f"{here} µs, with {shares}% of the time stolen",
            f"{against}: {theirs} µs",
            "no worse",
            bool(np.median([ours / other for _, ours, other in rounds]) <= 1),
        )


def top_rate() -> Rows:
    """It holds if the switch succeeds with no fault, nothing is lost, and the device keeps 98% of real time."""
    link = {"rate_hz": TOP_RATE, "block_samples": 61, "lead_samples": 300, "horizon_ms": 10}
    run = stay(HELD_FOR, "shaker-zmq", *SWITCH, *(f"--set=link.{key}={value}" for key, value in link.items()))
    summary, identical = run.summary, verify(run.log).identical
    kept = summary["steps"] / TOP_RATE / run.seconds
    here = f"{_account(summary, identical)}; {kept:.0%} of real time; {run.busy:.0%} of a core"
    met = identical and summary["switched"] and not (summary["fault"] or summary["lost_ticks"]) and kept > 0.98
    yield f"`shaker-zmq` at {TOP_RATE // 1000} kHz for {HELD_FOR} s, log on", here, "", "none lost", met


def _account(summary: dict[str, Any], identical: bool) -> str:
    return (
        f"{summary['steps']} samples, {summary['lost_ticks']} lost, {summary['uncovered_ticks']} uncovered; "
        f"{'' if summary['switched'] else 'not '}switched; {'' if identical else 'not '}replayed identically"
    )


def fast() -> Rows:
    run = stay(60, "shaker-fast", *SWITCH, watched=True)
    summary, identical = run.summary, verify(run.log).identical
    here = _account(summary, identical)
    met = (
        identical
        and summary["switched"]
        and not summary["lost_ticks"]
        and summary["steps"] > 0.98 * 30_000 * run.seconds
    )
    yield "`shaker-fast` for 60 s, log and monitor on", here, "", "none lost", met
    yield "The same, the host's share of a core", f"{run.busy:.0%}", "", "under half", run.busy < 0.5
    pairs = itertools.product(("force", "amplitude", "gap"), (("period-5", "period-2"), ("period-2", "period-5")))
    lines = [["run", "shaker-fast", "--channel", c, "--from", a, "--to", b, "--json"] for c, (a, b) in pairs]
    made = sum(subprocess.run([*PROGRAM, *line], capture_output=True).returncode == 0 for line in lines)
    yield "The paper's six switches there, free-running", f"{made} made", "", "6", made == 6


def soak() -> Rows:
    for rig in ("shaker-serial", "shaker-zmq"):
        summary, columns, memory, *_, log = stay(600, rig, "--to", "period-5", *KICKS)
        flags, missing = columns["flags"].astype(int), int(np.ptp(columns["index"]) + 1 - len(columns["index"]))
        stalls = np.flatnonzero(np.diff(flags & UNCOVERED) > 0) + 1
        unflagged = read_log(log).header.lead - 2  # the next command can have come, for a later sample
        early = sum(not (flags[k - 23 : k - unflagged] & (LATE | UNCOVERED)).all() for k in stalls)
        here = (
            f"{len(flags)} samples, {missing} missing; {summary['uncovered_ticks']} uncovered in {len(stalls)} stalls, "
            f"{early} of them within the horizon; {summary['recoveries']} kicks steered back; "
            f"{memory[len(memory) // 4]:.0f} MB, then {memory[-1]:.0f} MB; fault: {summary['fault'] or 'none'}"
        )
        met = not (summary["fault"] or missing or early) and memory[-1] < 1.03 * memory[len(memory) // 4]
        yield f"Ten minutes at 1 kHz, `{rig}`", here, "", "none within the horizon, none missing, level memory", met
