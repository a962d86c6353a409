"""Compiling the controller on a second core, while the first compiles the model and searches for attractors.

A helper process fills the cache. If it fails, or is slow, the run compiles what it lacks by itself.
"""

import atexit
import contextlib
import os
import subprocess
import sys

import numpy as np

from rtcontrol.cache import cache_folder, recall, remember
from rtcontrol.control.core import Core
from rtcontrol.control.landing import PROBLEM, land
from rtcontrol.control.lookahead import rehearse
from rtcontrol.control.planner import grow_cloud
from rtcontrol.control.tick import run_ticks
from rtcontrol.control.tracking import add_gains, linearise_along
from rtcontrol.models.jit import compile_for, holder, new_record, source_digest
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.helpers import PYTHON

TICK, PLANNER = "tick", "planner"


def compile_ahead(rig: Rig) -> None:
    """Start on what a switch of this rig will need, unless that was done before."""
    parts = [TICK, *[PLANNER] * (rig.keys.control.law == "planned")]
    if (os.cpu_count() or 1) < 2 or not (parts := [part for part in parts if recall(_mark(part)) is None]):
        return
    quiet = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        environment = os.environ | {"RTCONTROL_CACHE": str(cache_folder())}
        helper = subprocess.Popen([*PYTHON, __name__, *parts], stdin=quiet, stdout=quiet, stderr=quiet, env=environment)
        atexit.register(lambda: (helper.kill(), helper.wait()))  # type: ignore[func-returns-value]


def _mark(part: str) -> str:
    return f"kernels/{source_digest(__file__)}/{part}-{sys.implementation.cache_tag}"


def compile_part(part: str) -> None:
    core, problem = Core.new(), new_record(PROBLEM)
    vector, matrix, matrices = (np.zeros((1,) * dimensions) for dimensions in (1, 2, 3))
    if part == TICK:
        compile_for(rehearse, core, matrix, 0, 0.0)
        compile_for(run_ticks, holder(core), matrix, matrix, 0, 0)
    else:
        compile_for(land, problem, vector, vector, 0.0)
        compile_for(grow_cloud, problem, problem, matrices, 0, 0.0, 0.0, 0.0)
        compile_for(linearise_along, core, 0.0, matrix, vector)
        compile_for(add_gains, core, matrix, matrices, 0, 0.0)
    remember(_mark(part), b"")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        compile_part(name)
