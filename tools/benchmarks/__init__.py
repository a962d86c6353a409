"""The parts of tools/benchmark.py. Each runs in an empty folder, and yields rows of its table."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

Rows = Iterator[tuple[str, str, str, str, bool]]  # work, here, baseline, target, whether it is met
PROGRAM = [sys.executable, "-m", "rtcontrol"]
SWITCH = ["--from", "period-5", "--to", "period-2"]


def resident_mb(pid: int, field: str = "VmRSS") -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def cost(*command: str) -> tuple[float, float]:
    """A command's seconds, and the most MB that it was seen to hold."""
    began, peak = time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=with_display()) as process:
        while process.poll() is None:
            time.sleep(0.01)
            try:
                peak = resident_mb(process.pid, "VmHWM")
            except IndexError:  # it has just ended
                continue
        assert process.returncode in (0, 1), process.communicate()[1]
    return time.perf_counter() - began, peak


def with_display() -> dict[str, str]:
    return dict(os.environ) | ({} if os.environ.get("DISPLAY") else {"QT_QPA_PLATFORM": "offscreen"})
