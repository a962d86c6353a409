"""A short sample of tools/faults.py, and proof that its judge can fail."""

import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("cc") or sys.platform != "linux", reason="it needs Linux and cc")


def campaign(count, sabotage=""):
    script = f"import sys, faults, firmware_sim.core as core\n{sabotage}\nsys.exit(faults.main())"
    command = [sys.executable, "-c", script, "--count", str(count)]
    return subprocess.run(command, cwd=ROOT / "tools", capture_output=True, text=True)


def test_no_fault_breaks_a_rule():
    done = campaign(168)
    assert done.returncode == 0 and "0 of 168 faults" in done.stdout, done.stdout + done.stderr


def test_a_core_with_no_checks_on_its_sensor_or_its_host_is_caught():
    done = campaign(72, "core.Core._supervise = lambda self, readings, stop: stop and self._trip(4)")
    assert done.returncode == 1 and "Python core, ('killed host'" in done.stdout and "C core" not in done.stdout
