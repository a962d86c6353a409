"""Running the product as a user does, and solvers that share no code with it."""

import contextlib
import io
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
PROGRAM = [sys.executable, "-m", "rtcontrol"]
DEADLINE = int(os.environ.get("RTCONTROL_TEST_DEADLINE", 180))  # seconds for any event, which leaves time to compile
# A busy test machine may stall for long. These settings keep that from being a fault.
PATIENT = [
    *("--set", "safety.watchdog_ms=1000", "--set", "host.priority=0"),
    *("--set", "link.max_late_percent=100", "--set", "link.max_uncovered_percent=100"),
]


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def cli(*words):
    """Run a command in this process. An exception that would be a traceback fails the test."""
    from rtcontrol.cli.main import main

    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch("sys.argv", ["rtcontrol", *map(str, words)]),
    ):
        try:
            main()
        except SystemExit as exit:
            return Outcome(exit.code, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")


def wait_for(condition, what):
    end = time.monotonic() + DEADLINE
    while not (value := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


class Process:
    def __init__(self, command, stem):
        self._out, self._err = Path(f"{stem}.out"), Path(f"{stem}.err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(list(map(str, command)), stdout=out, stderr=err, stdin=subprocess.DEVNULL)

    @property
    def err(self):
        return self._err.read_text()

    def wait_to_say(self, text, times=1):
        wait_for(lambda: self.err.count(text) >= times or self.popen.poll() is not None, repr(text))
        assert self.err.count(text) >= times, self.err

    def finish(self, code=0, deadline=DEADLINE):
        assert self.popen.wait(deadline) == code, self.err
        assert "Traceback" not in self.err
        return json.loads(self._out.read_text() or "null")


class Processes:
    def __init__(self):
        self._all, self._folder = [], None

    def start(self, *command):
        self._all.append(Process(command, (self._folder or Path.cwd()) / f"process-{len(self._all)}"))
        return self._all[-1]

    def device(self, rig, port, *words, folder=None):
        self._folder = folder or self._folder
        trace = (self._folder or Path.cwd()) / f"trace-{len(self._all)}.csv"
        device = self.start(*PROGRAM, "device", rig, "--port", port, "--trace", trace, *words)
        device.wait_to_say("ready at")
        device.port = device.err.split("ready at ")[1].split(": ")[0]
        device.trace = lambda: np.genfromtxt(trace, delimiter=",", names=True, skip_footer=1)
        return device

    def run(self, rig, device, *words):
        return self.start(*PROGRAM, "run", rig, "--port", device.port, "--json", *words)

    def kill_all(self):
        for process in self._all:
            process.popen.kill()
            process.popen.wait()


def but_for_the_lead(rig):
    """The keys that `init --like` copies. It lengthens the lead of a serial link, for USB."""
    return rig.keys.model_dump(exclude={"link": {"lead_samples"}})


def port_for(transport):
    return "tcp://127.0.0.1:*" if transport == "zmq" else os.path.abspath("port")


def impact_rhs(p, channel=None, u=0.0):
    force, amplitude, gap = (u * (channel == name) for name in ("force", "amplitude", "gap"))

    def rhs(tau, y):
        forcing = (p["a"] + amplitude) * p["omega"] ** 2 * np.sin(p["omega"] * tau)
        return [y[1], forcing - 2 * p["zeta"] * y[1] - y[0] - p["beta"] * max(0, y[0] - p["e"] - gap) + force]

    return rhs


def duffing_rhs(p, channel=None, u=0.0):
    force, amplitude, stiffness = (u * (channel == name) for name in ("force", "amplitude", "stiffness"))

    def rhs(tau, y):
        forcing = (p["gamma"] + amplitude) * np.sin(p["omega"] * tau)
        return [y[1], forcing - p["p1"] * y[1] - p["k"] * y[0] - (p["p2"] + stiffness) * y[0] ** 3 + force]

    return rhs


def rhs_of(rig, channel=None, u=0.0):
    return {"impact": impact_rhs, "duffing": duffing_rhs}[rig.keys.model](rig.parameters, channel, u)


def solve(rhs, start, end, y, tolerance=1e-11):
    return solve_ivp(rhs, (start, end), y, method="DOP853", rtol=tolerance, atol=tolerance, max_step=0.1).y[:, -1]


def solve_with_input(rig, channel, tau, u, y):
    """The state at tau[-1], with u[k] held from tau[k] to tau[k + 1]."""
    edges = [0, *(np.flatnonzero(np.diff(u[:-1])) + 1), len(tau) - 1]
    for a, b in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        y = solve(rhs_of(rig, channel, u[a]), tau[a], tau[b], y, 1e-10)
    return y
