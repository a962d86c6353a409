"""A short sample of tools/faults.py, and proof that its judge can fail."""

import shutil
import subprocess
import sys

import pytest
from campaign.mishaps import BLIND, KINDS
from campaign.scenes import SCENES
from support import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("cc") or sys.platform != "linux", reason="it needs Linux and cc")


EVERY_KIND = len(BLIND) + len(KINDS)


def campaign(count, scene, *words, sabotage=""):
    script = f"import sys, faults, firmware_sim.core as core\n{sabotage}\nsys.exit(faults.main())"
    command = [sys.executable, "-c", script, "--count", str(count), "--only", scene, *words]
    return subprocess.run(command, cwd=ROOT / "tools", capture_output=True, text=True)


def test_no_kind_of_fault_breaks_a_rule_on_either_core_or_protocol():
    done = campaign(8 * EVERY_KIND, "switch by amplitude")
    assert done.returncode == 0 and f"0 of {8 * EVERY_KIND} faults" in done.stdout, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("number", "scene"), list(enumerate(SCENES))[1:])
def test_nor_in_any_other_procedure(number, scene):
    done = campaign(8, scene, "--cores", ("Python", "C")[number % 2], "--blocks", "4")
    assert done.returncode == 0 and "0 of 8 faults" in done.stdout, done.stdout + done.stderr


def test_a_core_with_no_checks_on_its_travel_or_its_host_is_caught():
    sabotage = """
def unchecked(self, *arguments, tick=core.Core.tick):
    self.board.since_command, self.board.travel = 0, float("inf")
    return tick(self, *arguments)
core.Core.tick = unchecked
"""
    done = campaign(4 * EVERY_KIND, "capture", sabotage=sabotage)
    assert done.returncode == 1 and "Python core, ('killed host'" in done.stdout and "C core" not in done.stdout


def test_a_host_that_pushes_on_with_a_dead_sensor_is_caught():
    sabotage = "import functools, rtcontrol.runtime.launch as launch\n"
    sabotage += "launch.Features = functools.partial(launch.Features, watched_sensors=0)"
    done = campaign(2, "delayed feedback", "--cores", "C", "--blocks", "4", sabotage=sabotage)
    assert done.returncode == 1 and "it ran on with no sensor" in done.stdout, done.stdout + done.stderr


FALLING = "--labs", "502", "502", "--kinds", "sensor's gain at once", "sensor's gain over a second", "held reading"


@pytest.mark.slow
def test_no_subtle_fault_takes_a_drawn_rig_out_of_its_travel_unless_the_guard_is_removed():
    done = campaign(12, "identify, first swing", *FALLING)
    assert done.returncode == 0 and "0 of 12 faults" in done.stdout, done.stdout + done.stderr
    done = campaign(12, "identify, first swing", *FALLING, "--unguarded")
    assert done.returncode == 1 and "the rig left its travel" in done.stdout, done.stdout + done.stderr
