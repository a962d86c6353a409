"""The scenes of the README's path, on a rig that `shaker-any` draws from a seed."""

import contextlib
import math
import tempfile
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import rtcontrol
from campaign.scenes import Prepared, Scene
from rtcontrol import Experiment
from rtcontrol.orbits.table import Table
from rtcontrol.procedures import sweep
from rtcontrol.procedures.diagrams import Course
from rtcontrol.procedures.identify.runs import Runs
from rtcontrol.procedures.run import make_job, switch
from rtcontrol.procedures.trace import STEPS
from rtcontrol.procedures.trace.route import Route, follow_branch
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import Needs

IDENTIFY = {"": "identify, first swing", "-further": "identify, further swing", "-trial": "identify, trial"}
SWEEP_STEPS, PAPER_PERIODS = 12, 60
LONG_SCENES = ("first trace", "first sweep", "sweep of a learned file")
LAB_SCENES = (*IDENTIFY.values(), *LONG_SCENES, "planned", "paper")
CHANGES = ("amplitude", "frequency")


def _tracing(rig: Rig) -> Prepared:
    route = Route(Course.of(rig, None, None), STEPS, None)
    return lambda experiment: follow_branch(experiment, route), Needs(follows=True, changes=CHANGES)


def _sweeping(rig: Rig) -> Prepared:
    course = Course.of(rig, None, None)
    legs = sweep.legs_of(course, SWEEP_STEPS, False)
    needs = Needs(follows=True, changes=CHANGES)
    return lambda experiment: list(sweep.stepped_sine(experiment, course, legs, None, None)), needs


def _there_and_back(names: list[str]) -> Callable[[Rig], Prepared]:
    def prepare(rig: Rig) -> Prepared:
        jobs = [make_job(rig, None, name) for name in names]

        def procedure(experiment: Experiment) -> None:
            for job in jobs:
                switch(experiment, job)

        return procedure, Needs(jobs[0].tables)

    return prepare


def lab_scenes(seed: int) -> dict[str, Scene]:
    """`identify` is run first, with no fault. Each of its runs is then a scene, and so is the use of its file."""
    bare, record = rtcontrol.load_rig("shaker-any", seed=seed), Runs.record
    scenes = {
        "first trace": Scene(bare, _tracing, ticks=math.inf, has_reference=False),
        "first sweep": Scene(bare, _sweeping, ticks=math.inf, has_reference=False),
    }

    def recorded(runs: Runs, rig: Rig, procedure: Any, suffix: str, tables: Sequence[Table] = ()) -> Any:
        prepared = procedure, Needs(tables, follows=not rig.model.known)
        scenes[IDENTIFY[suffix]] = Scene(rig, lambda _: prepared, ticks=math.inf, has_reference=bool(suffix))
        return record(runs, rig, procedure, suffix, tables)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Runs, "record", recorded),
        contextlib.suppress(rtcontrol.RigFault),
    ):
        found = rtcontrol.identify(bare, lockstep=True, seed=seed, log=f"{folder}/run.rtlog", say=lambda _: None)
        names = [motion["name"] for motion in found.motions if motion["measured"]]
        if found.rig and found.ok and len(names) > 1:
            switching, paper = _there_and_back([names[0], names[-1]]), {"control.law": "paper"}
            paper_keys = paper | {"control.timeout": PAPER_PERIODS * found.rig.period}
            scenes["sweep of a learned file"] = Scene(found.rig, _sweeping, ticks=math.inf)
            scenes["planned"] = Scene(found.rig, switching, ticks=math.inf)
            scenes["paper"] = Scene(found.rig, switching, paper_keys, ticks=math.inf)
    return scenes
