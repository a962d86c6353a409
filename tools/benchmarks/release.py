"""This checkout beside earlier releases, which git supplies. Both run in the same environment, in turn."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

from benchmarks import PROGRAM, SWITCH, Rows
from benchmarks.pacing import processor_seconds

RELEASE, FIRST_RELEASE = "682767a", "1da6d2d"
ROOT = Path(__file__).resolve().parents[2]
TRACE = ["trace", "shaker-beam", "--parameter", "gamma", "--range", "0.05", "1.5", "--lockstep", "--json"]


class Version:
    def __init__(self, name: str, source: Path) -> None:
        self._cache = Path.cwd() / f"cache-{name}"
        self._environment = os.environ | {"PYTHONPATH": str(source), "RTCONTROL_CACHE": str(self._cache)}
        self._environment.pop("PYTHONDONTWRITEBYTECODE", None)
        subprocess.run(
            [PROGRAM[0], "-m", "compileall", "-q", source / "rtcontrol", source / "firmware_sim"], check=True
        )

    def seconds(self, *words: str) -> float:
        began = time.perf_counter()
        subprocess.run([*PROGRAM, *words], env=self._environment, capture_output=True, check=True)
        return time.perf_counter() - began

    def first_runs(self) -> tuple[float, float]:
        shutil.rmtree(self._cache, ignore_errors=True)
        first = self.seconds("run", "impact", *SWITCH)
        return first, first + self.seconds("run", "shaker-zmq", *SWITCH, "--lockstep")

    def busy(self, *words: str, seconds: float = 12) -> tuple[float, float, bool]:
        """The host's and the simulated device's shares of a core, and whether it switched with nothing lost."""
        log = Path("busy.rtlog")
        log.unlink(missing_ok=True)
        command = [*PROGRAM, "run", *words, *SWITCH, "--stay", "--json", "--log", str(log)]
        with subprocess.Popen(command, env=self._environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            while not log.exists() and run.poll() is None:
                time.sleep(0.1)
            children = map(int, Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split())
            pids = (
                run.pid,
                next(pid for pid in children if b"firmware_sim" in Path(f"/proc/{pid}/cmdline").read_bytes()),
            )
            before = [processor_seconds(pid) for pid in pids]
            time.sleep(seconds)
            if run.poll() is not None:
                return 1.0, 1.0, False
            host, device = ((processor_seconds(pid) - then) / seconds for pid, then in zip(pids, before, strict=True))
            run.send_signal(signal.SIGINT)
            summary = json.loads(run.communicate()[0])
        return host, device, summary["switched"] and not summary["fault"] and not summary["lost_ticks"]


def exported(commit: str) -> Version:
    (folder := Path.cwd() / commit).mkdir()
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return Version(commit, folder)


def release() -> Rows:
    def compared(work: str, here: float, then: float, unit: str, most: float) -> tuple[str, str, str, str, bool]:
        baseline = f"`{RELEASE}`: {then:.1f}{unit} ({then / here:.1f}×)"
        return work, f"{here:.1f}{unit}", baseline, f"{1 / most:.0f}×", here <= most * then

    both = Version("here", ROOT), exported(RELEASE)
    first, linked = zip(*(version.first_runs() for version in both), strict=True)
    yield compared("The first `run impact`, from an empty cache", first[0], first[1], " s", 1 / 3)
    yield compared("That and a first linked run", linked[0], linked[1], " s", 1 / 3)
    host, device, _ = zip(*(version.busy("shaker-fast") for version in both), strict=True)
    yield compared("The host's share of a core at 30 kHz", 100 * host[0], 100 * host[1], "%", 1 / 3)
    yield compared("The simulated device's", 100 * device[0], 100 * device[1], "%", 1 / 3)
    here, then = (min(version.seconds(*TRACE) for _ in range(2)) for version in both)
    yield compared("A trace of `shaker-beam` in lockstep", here, then, " s", 1 / 2)


def single_packets() -> Rows:
    both = Version("here", ROOT), exported(FIRST_RELEASE)
    for rate in (8000, 12_000):
        link = f"--set=link.rate_hz={rate}", f"--set=link.lead_samples={rate // 500}"
        measured = [version.busy("shaker-zmq", *link, seconds=20) for version in both]
        here, then = (
            f"{'held' if held else 'not held'}, with {host:.0%} of a core for the host and {device:.0%} for the device"
            for host, device, held in measured
        )
        is_no_worse = measured[0][2] or not measured[1][2]
        yield f"A packet for each sample at {rate} Hz", here, f"`{FIRST_RELEASE}`: {then}", "no worse", is_no_worse
