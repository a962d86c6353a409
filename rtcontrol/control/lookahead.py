"""Running the model ahead of the plant. This is slow work, done on a snapshot of the core and outside the tick."""

import math

from rtcontrol.control.core import Core, acting_input, predict_sample, tau_at
from rtcontrol.control.limits import limit
from rtcontrol.control.requests import PredictedState
from rtcontrol.models.flow import clock
from rtcontrol.models.jit import kernel


@kernel
def _coast(core: Core, start: int) -> tuple[int, float]:
    u = acting_input(core, core.index - 1)
    for index in range(core.index, start):
        if index <= core.index + max(core.lead + core.block - 2, 0) + core.input_delay:  # it is too late to change
            u = acting_input(core, index)
        else:
            u = limit(u, 0.0, core.max_input, core.max_change, core.resolution)
        predict_sample(core, tau_at(core, index), core.z, u)
    return clock(core.cycle, core.phase, start - core.index, core.turns)


def predict_state(snapshot: Core, start: int) -> PredictedState:
    """Where the plant will be at sample `start` if it is let go now."""
    cycle, phase = _coast(snapshot, start)
    return PredictedState(start, cycle, phase, snapshot.z[: snapshot.order + 1].tolist())


def samples_to_let_go(core: Core) -> int:
    """After this many samples the input is surely 0."""
    return int(2 * (core.lead + core.block) + core.input_delay + math.ceil(abs(core.u) / core.max_change))
