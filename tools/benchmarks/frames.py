"""The live monitor beside a rig at 30 kHz. It uses DISPLAY if that is set."""

import contextlib
import os
import subprocess
import time

from benchmarks import PROGRAM, SWITCH, Rows, resident_mb, with_display
from rtcontrol.link.access import Keys

SECONDS = 20  # in each half. By the second, the monitor's history is full.


def frames() -> Rows:
    os.environ.update(with_display())
    from PySide6.QtCore import QEventLoop, QTimer
    from PySide6.QtWidgets import QApplication

    from rtcontrol.monitor.console import Console
    from rtcontrol.monitor.live import LiveFeed

    address, application = f"ipc://{os.getcwd()}/monitor", QApplication(["benchmark"])
    settings = ["--set", f"host.monitor_address={address}"]
    with (
        subprocess.Popen(
            [*PROGRAM, "run", "shaker-fast", *SWITCH, "--stay", *settings],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as run,
        contextlib.closing(LiveFeed(address, Keys())) as feed,
    ):
        (window := Console(feed)).show()
        marks = []
        for seconds in (10, SECONDS, SECONDS):
            QTimer.singleShot(1000 * seconds, (waiting := QEventLoop()).quit)
            waiting.exec()
            assert feed.header
            samples = feed.extent()[1] / feed.header.step
            marks.append((time.perf_counter(), window.frames, samples, resident_mb(os.getpid())))
        window.close()
        run.terminate()
    application.shutdown()
    rate, stream = ((marks[2][k] - marks[0][k]) / (marks[2][0] - marks[0][0]) for k in (1, 2))
    before, after = marks[1][3], marks[2][3]
    here = f"{rate:.0f} frames a second; {before:.0f} MB, then {after:.0f} MB"
    met = rate >= 30 and stream > 29_000 and after < 1.03 * before
    yield f"The monitor, at {stream:.0f} samples a second", here, "", "30, with level memory", met
