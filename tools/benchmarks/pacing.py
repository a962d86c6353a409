"""Free-running runs, as a user starts them, judged from their logs."""

import json
import multiprocessing
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from benchmarks import PROGRAM, SWITCH, Rows, resident_mb, with_display
from rtcontrol import read_log
from rtcontrol.control.rows import LATE, UNCOVERED
from rtcontrol.files import free_name
from rtcontrol.models.jit import Array

KICKS = ["--guard", "--set", "simulation.kick_mm_per_s=60", "--set", "simulation.kick_every_s=12"]


def stay(seconds: float, *words: str, watched: bool = False) -> tuple[dict[str, Any], dict[str, Array], list[float]]:
    """The summary, the log's columns, and the controller's MB after each tenth of the time."""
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
        while len(memory) < 10 and run.poll() is None:
            memory.append(resident_mb(run.pid))
            time.sleep(seconds / 10)
        run.send_signal(signal.SIGINT)
        summary = json.loads(run.communicate()[0])
        monitor.terminate()
    return summary, read_log(log).columns(), memory


def _sleep_loop(seconds: int, then: Callable[[], object] = lambda: None) -> Array:
    """Microseconds after its best wake-up, which is how a log counts lateness."""
    late, deadline = [], time.perf_counter()
    for _ in range(1000 * seconds):
        deadline += 1e-3
        time.sleep(max(deadline - time.perf_counter(), 0))
        late.append(time.perf_counter() - deadline)
        then()
    return np.asarray(1e6 * (np.array(late) - min(late)))


def _send_on_time(address: str, seconds: int) -> None:
    with zmq.Context() as context, context.socket(zmq.PAIR) as socket:
        socket.connect(address)
        _sleep_loop(seconds, lambda: socket.send(b"sample"))


def _heard(seconds: int) -> Array:
    """The same for a process that only listens to that loop over ZeroMQ, as a host listens to its device."""
    with zmq.Context() as context, context.socket(zmq.PAIR) as socket:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        (sender := multiprocessing.get_context("fork").Process(target=_send_on_time, args=(address, seconds))).start()
        late = [time.perf_counter() - 1e-3 * k for k in range(1000 * seconds) if socket.recv()][1000:]
        sender.join()
    return np.asarray(1e6 * (np.array(late) - min(late)))


def _stolen_and_all() -> Array:
    """Processor time so far that a hypervisor gave to other machines, and in all."""
    ticks = np.array(Path("/proc/stat").read_text().split()[1:9], float)
    return np.array([ticks[-1], ticks.sum()])


def wake_up() -> Rows:
    """Every round is shown, because a few stolen milliseconds decide a 99th percentile. The median ratio counts."""
    for name, words in (("a paced simulation", ["impact", "--set", "control.step=0.01"]), ("ZeroMQ", ["shaker-zmq"])):
        rounds = []
        for _ in range(3):
            before, began = _sleep_loop(10), _stolen_and_all()
            _, columns, _ = stay(25, *words, *SWITCH, watched=True)
            stolen, total = _stolen_and_all() - began
            lates = [columns["wake_us"][5000:], np.append(before, _sleep_loop(10))]
            lates += [_heard(21)] if name == "ZeroMQ" else []
            rounds.append([100 * stolen / total, *(np.percentile(late, 99) for late in lates)])
        shares, here, baseline, *wire = (", ".join(f"{value:.0f}" for value in row) for row in np.transpose(rounds))
        yield (
            f"Wake-up lateness at 1 kHz, 99th percentile, log and monitor on: {name}",
            f"{here} µs, with {shares}% of the time stolen",
            f"`time.sleep` loop: {baseline} µs" + "".join(f"; heard over a bare socket: {heard} µs" for heard in wire),
            "no worse",
            bool(np.median([ours / theirs for _, ours, theirs, *_ in rounds]) <= 1),
        )


def top_rate() -> Rows:
    """A rate is held if the switch succeeds with no fault, nothing is lost, and the device keeps 98% of real time."""
    held, failure = 0, "not tried higher"
    for rate in (20_000, 16_000, 12_000, 8000, 5000, 2000, 1000):
        settings = [f"--set=link.rate_hz={rate}", f"--set=link.lead_samples={rate // 500}"]
        summary, columns, _ = stay(60, "shaker-zmq", *SWITCH, *settings)
        kept = len(columns["index"]) / rate / 60
        if summary["switched"] and not summary["fault"] and not summary["lost_ticks"] and kept > 0.98:
            held = rate
            break
        failure = f"at {rate} Hz: {summary['fault'] or f'the device kept {kept:.0%} of real time'}"
    yield "Highest rate held for 60 s over ZeroMQ", f"{held} Hz ({failure})", "", "5000 Hz", held >= 5000


def soak() -> Rows:
    for rig in ("shaker-serial", "shaker-zmq"):
        summary, columns, memory = stay(600, rig, "--to", "period-5", *KICKS)
        flags, missing = columns["flags"].astype(int), int(np.ptp(columns["index"]) + 1 - len(columns["index"]))
        stalls = np.flatnonzero(np.diff(flags & UNCOVERED) > 0) + 1
        early = sum(not (flags[k - 23 : k] & (LATE | UNCOVERED)).all() for k in stalls)
        here = (
            f"{len(flags)} samples, {missing} missing; {summary['uncovered_ticks']} uncovered in {len(stalls)} stalls, "
            f"{early} of them within the horizon; {summary['recoveries']} kicks steered back; "
            f"{memory[len(memory) // 4]:.0f} MB, then {memory[-1]:.0f} MB; fault: {summary['fault'] or 'none'}"
        )
        met = not (summary["fault"] or missing or early) and memory[-1] < 1.03 * memory[len(memory) // 4]
        yield f"Ten minutes at 1 kHz, `{rig}`", here, "", "none within the horizon, none missing, level memory", met
