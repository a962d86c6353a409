"""Plan the whole switch beside the loop, then follow the plan with feedback."""

import numpy as np

from rtcontrol.control.core import Core
from rtcontrol.control.planner import Planner
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.strategies.base import Strategy, target_offsets
from rtcontrol.control.supervisor import ARRIVE, NOTHING, STRAY
from rtcontrol.control.tracking import follow, off_plan, plan_width
from rtcontrol.models.angles import apart
from rtcontrol.models.jit import Struct, floats_at, inner
from rtcontrol.orbits.table import Table

STRAY_RADII = 3.0  # a plan is given up this many hold radii away from it
ON_TARGET = 0.6  # of the tolerance: a landing that is further off is corrected by the plan's spare rows
CHECK = 0.3  # forcing periods after landing, by when the estimate shows how well it went


class Plan(Struct):
    address: int
    rows: int
    width: int
    landing: int  # the first of the spare rows
    slack: float


@inner
def has_strayed(plan: Plan, core: Core) -> bool:
    row = floats_at(plan.address, plan.rows * plan.width)[core.now.elapsed * plan.width :]
    allowed = STRAY_RADII * core.rules.radius + (plan.slack * core.now.distance if plan.slack else 0.0)
    return off_plan(row, core) > allowed


@inner
def _landed(plan: Plan, core: Core) -> bool:
    return core.now.elapsed >= plan.landing and core.now.distance <= ON_TARGET * core.rules.tolerance


def _verdict(plan: Plan, core: Core) -> float:
    now, allowed = core.now, STRAY_RADII * core.rules.radius
    if now.elapsed >= plan.rows:
        return ARRIVE if now.distance <= allowed else STRAY
    if _landed(plan, core) and (now.elapsed - plan.landing) * core.turns >= CHECK:
        return ARRIVE
    return STRAY if now.elapsed < 0 or has_strayed(plan, core) else NOTHING


def _step(plan: Plan, core: Core) -> float:
    now = core.now
    row = floats_at(plan.address, plan.rows * plan.width)[now.elapsed * plan.width :]
    if core.flow.rigid and apart(row[1:], now.z, core.n, core.angles) > STRAY_RADII * core.rules.radius:
        return float(row[0])  # only one of the two has had its impact
    return 0.0 if _landed(plan, core) else follow(row, now.z, now.u, core.order, core.angles)


class Planned(Strategy):
    name = "planned"
    State = Plan
    step = _step
    verdict = _verdict
    plans_ahead = True

    def reset(self, request: Engage) -> None:
        width = plan_width(self.rig.model.size)
        self._plan = np.ascontiguousarray(request.plan, float).reshape(-1, width)
        self.state.address = self._plan.ctypes.data
        self.state.rows = len(self._plan)
        self.state.width = width
        self.state.landing = len(self._plan) - request.spare
        self.state.slack = request.slack

    def prepare(self, snapshot: Core, goal: Goal, start: PredictedState, target: Table) -> Engage | None:
        planner = Planner(snapshot, self.rig, start, target)
        offsets = target_offsets(goal, start, target)
        found = planner.search(offsets) or planner.pump(offsets, goal.deadline - start.index)
        return Engage(self.name, goal, start, *found, planner.spare, planner.slack) if found else None

    def refit(self, core: Core, prepared: Engage, goal: Goal, start: PredictedState, target: Table) -> Engage | None:
        assert prepared.plan is not None
        sooner = prepared.start.cycle + prepared.start.phase - start.cycle - start.phase
        offset = (prepared.offset + round(sooner)) % target.period
        planner = Planner(core, self.rig, start, target)
        plan = planner.refit(prepared.plan[: len(prepared.plan) - prepared.spare, 0], offset)
        return None if plan is None else Engage(self.name, goal, start, offset, plan, planner.spare, planner.slack)
