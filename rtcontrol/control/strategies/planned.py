"""Plan the whole switch beside the loop, then follow the plan with feedback."""

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.control.planner import make_plan
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.sampled import WIDTH
from rtcontrol.control.strategies.base import Strategy, target_offsets
from rtcontrol.control.supervisor import ARRIVE, NOTHING, STRAY
from rtcontrol.control.tracking import follow, off_plan, plan_width
from rtcontrol.models.jit import Struct, floats_at
from rtcontrol.orbits.table import Table

STRAY_RADII = 3.0  # a plan is given up this many hold radii away from it


class Plan(Struct):
    address: int
    rows: int
    width: int


def _verdict(plan: Plan, core: Core) -> float:
    now, allowed = core.now, STRAY_RADII * core.rules.radius
    if now.elapsed >= plan.rows:
        return ARRIVE if now.distance <= allowed else STRAY
    row = floats_at(plan.address, plan.rows * plan.width)[now.elapsed * plan.width :]
    return STRAY if now.elapsed < 0 or off_plan(row, now.z, core.n) > allowed else NOTHING


def _step(plan: Plan, core: Core) -> float:
    now = core.now
    row = floats_at(plan.address, plan.rows * plan.width)[now.elapsed * plan.width :]
    return follow(row, now.z, now.u, core.n)


class Planned(Strategy):
    name = "planned"
    State = Plan
    step = _step
    verdict = _verdict
    fallback = "paper"

    def reset(self, request: Engage) -> None:
        width = plan_width(len(self.rig.model.states))
        self._plan = np.ascontiguousarray(request.plan, float).reshape(-1, width)
        self.state.address = self._plan.ctypes.data
        self.state.rows = len(self._plan)
        self.state.width = width

    def prepare(self, snapshot: Core, goal: Goal, start: PredictedState, target: Table) -> Engage | None:
        z, offsets = np.zeros(WIDTH), target_offsets(goal, start, target)
        z[: len(start.state)] = start.state
        found = make_plan(snapshot, self.rig.keys.planned.authority, start.cycle, start.phase, z, target, offsets)
        return Engage(self.name, goal, start, *found) if found else None
