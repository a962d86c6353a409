"""Follow a plan to an orbit, and then keep the feedback on. The request's spare rows go once round the orbit."""

from rtcontrol.control.core import Core
from rtcontrol.control.strategies.planned import STRAY_RADII, Plan, Planned, has_strayed
from rtcontrol.control.supervisor import NOTHING, STRAY
from rtcontrol.control.tracking import follow
from rtcontrol.models.angles import wrapped
from rtcontrol.models.jit import floats_at


def _verdict(plan: Plan, core: Core) -> float:
    now = core.now
    if now.elapsed < 0:
        return STRAY
    if now.elapsed < plan.landing:
        return STRAY if has_strayed(plan, core) else NOTHING
    return NOTHING if now.distance <= STRAY_RADII * core.rules.radius else STRAY


def _step(plan: Plan, core: Core) -> float:
    now, rows = core.now, floats_at(plan.address, plan.rows * plan.width)
    if now.elapsed < plan.landing:
        return follow(rows[now.elapsed * plan.width :], now.z, now.u, core.order, core.angles)
    count = plan.rows - plan.landing
    place = ((now.cycle + core.offset) % core.period + now.phase) / core.period * count
    row = rows[(plan.landing + int(place) % count) * plan.width :]
    following = rows[(plan.landing + (int(place) + 1) % count) * plan.width :]
    wanted = follow(row, now.z, now.u, core.order, core.angles)
    for i in range(core.order):  # the sample falls between two rows
        further = now.desired[i] - row[1 + i] if i < core.n else (following[1 + i] - row[1 + i]) * (place % 1)
        wanted += row[core.order + 3 + i] * wrapped(further, core.angles, i)
    return wanted


class Hold(Planned):
    name = "hold"
    State = Plan
    step = _step
    verdict = _verdict
