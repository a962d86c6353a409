"""Opening and listing long logs. They are a real linked run's last seconds, repeated with the clock moving on."""

import concurrent.futures
import os
import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks import PROGRAM, Rows, cost
from rtcontrol import read_log
from rtcontrol.control.rows import CYCLE, INDEX, PHASE
from rtcontrol.logs.blocks import pack_block, scan
from rtcontrol.logs.writer import rows_block

BLOCK = 250  # rows, as a run at 1 kHz writes them
# As `rtcontrol replay` does, but leaving once the first frame is drawn.
OPEN = """
from rtcontrol.cli.main import main
from rtcontrol.monitor.player import Player

def once(window, refresh=Player.refresh):
    refresh(window)
    window.grab()
    window.close()

Player.refresh = once
main()
"""


def long_logs() -> Rows:
    cost(*PROGRAM, "run", "shaker-zmq", "--to", "period-5", "--lockstep", "--log", "real.rtlog")
    real = read_log("real.rtlog")
    header, sample = real.header, np.concatenate([rows for _, rows, _ in real.blocks()])[-2500:-500]
    with real.path.open("rb") as file:
        blocks = [block for *_, block in scan(file, real.path.stat().st_size) if block]

    def packed(first: int) -> bytes:
        rows = sample[first % len(sample) :][:BLOCK].copy()
        rows[:, INDEX] = first + np.arange(BLOCK)
        rows[:, CYCLE], rows[:, PHASE] = np.divmod(rows[:, INDEX] * header.step / header.period, 1)
        return pack_block(rows_block(header, first, rows, []))

    for hours in (1, 10):
        path = Path(f"{hours}.rtlog")
        with path.open("wb") as out, concurrent.futures.ThreadPoolExecutor() as pool:
            out.writelines(pack_block(block) for block in blocks if block["kind"] in ("header", "table"))
            for minute in range(60 * hours):
                out.writelines(pool.map(packed, range(60_000 * minute, 60_000 * (minute + 1), BLOCK)))
            out.write(pack_block(blocks[-1] | {"rows": 3_600_000 * hours, "entry": None}))
        seconds, peak = sorted(cost(sys.executable, "-c", OPEN, "replay", str(path)) for _ in range(3))[1]
        work = f"Opening {hours} h at 1 kHz ({path.stat().st_size / 1e6:.0f} MB) in the monitor"
        target = "under 3 s, 500 MB" if hours == 1 else "under 30 s, 500 MB"
        yield work, f"{seconds:.1f} s, {peak:.0f} MB", "", target, seconds < 3 * hours and peak < 500
        if hours == 1:
            yield _listing(path, real.path)
        path.unlink()


def _listing(long: Path, short: Path) -> tuple[str, str, str, str, bool]:
    """A tenth of them are an hour long, and half of those were killed."""
    (folder := Path("many")).mkdir()
    shutil.copy(long, killed := Path("killed.rtlog"))
    os.truncate(killed, killed.stat().st_size - 5000)
    for number in range(200):
        os.link(short if number % 10 else (long, killed)[number // 10 % 2], folder / f"{number}.rtlog")
    seconds, peak = sorted(cost(*PROGRAM, "logs", str(folder)) for _ in range(3))[1]
    shutil.rmtree(folder)
    killed.unlink()
    return (
        "Listing 200 logs, of which 20 are that long",
        f"{seconds:.2f} s, {peak:.0f} MB",
        "",
        "under 2 s",
        seconds < 2,
    )
