"""The estimated motion at a few fixed phases of each forcing period, for telling what the plant is doing."""

import math

from rtcontrol.control.core import MODEL_FREE, SECTIONS, Core, acting_input
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.models.flow import copy
from rtcontrol.models.jit import inner, scratch
from rtcontrol.models.model import MAX_STATES


@inner
def cross_sections(core: Core, cycle: int, phase: float) -> None:
    """Record each section between the newest sample and the one that has come at this cycle and phase."""
    before = math.ceil(core.phase * SECTIONS)
    after = (cycle - core.cycle) * SECTIONS + math.ceil(phase * SECTIONS)
    for section in range(before, min(after, before + 2 * SECTIONS)):
        z, span = scratch(WIDTH), (section / SECTIONS - core.phase) * core.forcing_period
        copy(core.z, z, core.order + 1)
        if core.estimation != MODEL_FREE and span > 0:
            move(core.flow, core.lag, core.phase * core.forcing_period, span, z, acting_input(core, core.index))
        place = (core.cycle * SECTIONS + section) % (2 * SECTIONS) * MAX_STATES
        for i in range(0, core.n, 2):
            drift = z[i + 1] * span if core.estimation == MODEL_FREE and i + 1 < core.n else 0.0
            core.sections[place + i // 2] = z[i] + drift
