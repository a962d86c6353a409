"""Compiling the controller on a second core, while the first compiles the model and searches for attractors.

A helper process fills the cache. If it fails, or is slow, the run compiles what it lacks by itself.
"""

import atexit
import contextlib
import os
import subprocess
import sys
from typing import Any

import numpy as np

from rtcontrol.cache import cache_folder, recall, remember
from rtcontrol.control import landing, planner, recognition, rehearsal, tick, tracking
from rtcontrol.control.core import Core
from rtcontrol.control.estimator import attach_estimator
from rtcontrol.control.kalman import Filter
from rtcontrol.control.pumping import compile_pumping
from rtcontrol.control.setup import watch_address
from rtcontrol.control.strategies.base import find_strategy
from rtcontrol.fitting import prediction
from rtcontrol.models import flow
from rtcontrol.models.jit import compile_for, holder, new_record, source_digest
from rtcontrol.orbits import table
from rtcontrol.rig.rig import LAWS, Rig

TICK, LINK = "tick", "link"  # the parts, besides each law


def compile_ahead(rig: Rig) -> None:
    """Start on what a switch of this rig will need, unless that was done before."""
    law = rig.keys.control.law
    parts = [part for part in (TICK, *[law] * (law in LAWS), *[LINK] * bool(rig.keys.link)) if not recall(_mark(part))]
    if not parts or (os.cpu_count() or 1) < 2:
        return
    command, quiet = [sys.executable, "-P", "-m", __name__, *parts], subprocess.DEVNULL
    with contextlib.suppress(OSError):
        environment = os.environ | {"RTCONTROL_CACHE": str(cache_folder())}
        helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)
        atexit.register(helper.wait)
        atexit.register(helper.kill)


def _mark(part: str) -> str:
    return f"kernels/{source_digest(__file__)}/{part}-{sys.implementation.cache_tag}"


def calls_of(part: str) -> list[tuple[Any, ...]]:
    """Each kernel with arguments of the kinds that it will get, in the order in which a run needs them."""
    core, problem, model = Core.new(), new_record(landing.PROBLEM), new_record(flow.FLOW)
    vector, matrix, matrices = (np.zeros((1,) * dimensions) for dimensions in (1, 2, 3))
    played = model, prediction.Wiring.new(), prediction.Signals(*[vector] * 4)
    calls: dict[str, list[tuple[Any, ...]]] = {
        TICK: [
            (table.state_at, matrix, 0, 0, 0, 0.0),
            (rehearsal.run_model, core, matrix, 0, 0.0, 0, 0.0, 0.0),
            (tick.signal, core, 0),
            (tick.run_ticks, holder(core), matrix, matrix, 0, 0),
            (recognition.furthest, matrix, 0, 0, matrix, 0),
            (recognition.best_offset, matrix, 0, 0, matrix),
            (recognition.repeat_error, matrix, 0, 0, 0),
        ],
        "planned": [
            (planner.goals_along, matrix, 0, 0, 0, 0.0, 0.0, 0, vector),
            (flow.is_odd, model),
            (landing.land, problem, vector, vector, 0.0),
            (planner.grow_cloud, problem, problem, matrices, 0, 0.0, 0.0, 0.0),
            (tracking.linearise_along, core, 0.0, matrix, vector),
            (tracking.add_gains, core, matrix, matrices, 0, 0.0),
        ],
        LINK: [(prediction.find_gains, *played, Filter.new()), (prediction.prediction_errors, *played, matrix, 0)],
    }
    return calls.get(part, [])


def _compile(part: str) -> None:
    for entry, *examples in calls_of(part):
        compile_for(entry, *examples)
    if part in LAWS:
        find_strategy(part).compiled()
    if part == LINK:
        attach_estimator(Core.new(), is_ideal=False)
        watch_address()
        compile_pumping()
    remember(_mark(part), b"done")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        _compile(name)
