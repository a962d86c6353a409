"""Measure each kind of work beside its baseline, and print the figures for docs/performance.md. Linux only.

It takes about 40 minutes, and wants an idle machine. The peers come with `python3 tools/dev.py bench`.
"""

import argparse
import importlib
import os
import sys
import tempfile

from report import heading, row

PACED = ("wake_up", "top_rate", "fast", "soak")
BESIDE_RELEASES = ("release", "single_packets")
PARTS = (
    *BESIDE_RELEASES,
    "offline",
    "tick",
    "round_trip",
    "basins",
    "chaos",
    "commands",
    "long_logs",
    "frames",
    *PACED,
)
MODULES = {"chaos": "basins"} | dict.fromkeys(PACED, "pacing") | dict.fromkeys(BESIDE_RELEASES, "release")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS)
    parts, missed = parser.parse_args().only or PARTS, 0
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    heading("Work", "Here", "Baseline", "Target", "Met")
    for part in parts:
        module = importlib.import_module(f"benchmarks.{MODULES.get(part, part)}")
        with tempfile.TemporaryDirectory(prefix="rtcontrol-") as folder:
            os.chdir(folder)
            for *cells, met in getattr(module, part)():
                row(*cells, "yes" if met else "**no**")
                missed += not met
            os.chdir("/")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
