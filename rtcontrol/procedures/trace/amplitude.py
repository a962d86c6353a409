"""Finding a forcing amplitude that suits a rig whose gain and damping are unknown."""

import contextlib

from rtcontrol.errors import LostControl
from rtcontrol.procedures.trace.balance import FORCING, OMEGA
from rtcontrol.procedures.trace.continuation import Continuation
from rtcontrol.rig.rig import Rig

STEPS = 18  # across the guard's room
REACH = 0.7  # of that room. A sweep that jumps to this motion can overshoot it by 40%.
SHIFT = 0.3  # of the resonance
SOFTENING = 0.4  # beyond this, the unstable motions are hard to hold
SOFT = 0.12  # a rig that has softened by this much is also hard to hold where it begins to stiffen, as past a magnet
INSIDE = 1.1  # the resonance stays this far from the range's ends
JOINT = 1.06  # a slipping joint lowers the resonance by up to this, before any spring raises it
OF_GREATEST = 0.4  # of shaker.max_forcing, which leaves the rest for the feedback


def find_amplitude(walker: Continuation, rig: Rig, low: float, high: float) -> float:
    """Hold the rig at resonance, and let it grow. Returns the model's forcing that sustains it at the end of that."""
    assert rig.keys.shaker
    most, natural = OF_GREATEST * rig.keys.shaker.max_forcing / rig.command_per_forcing(), walker.response.natural
    least_omega = max(min(low * INSIDE, natural / JOINT), natural * (1 - SHIFT))
    most_omega = min(max(high / INSIDE, natural * 1.02), natural * (1 + SHIFT))
    steps = walker.resonate(STEPS)
    forcing, softest = float(walker.point[FORCING]), 0.0
    with contextlib.suppress(LostControl):
        for _ in steps:
            if walker.point[FORCING] > most or not least_omega < walker.point[OMEGA] < most_omega:
                break
            forcing, softest = float(walker.point[FORCING]), max(softest, walker.softening)
            is_turning = softest > SOFT and walker.softening < 0.7 * softest
            if walker.reach > REACH or walker.softening > SOFTENING or is_turning:
                break
    command = min(forcing, most) * rig.command_per_forcing()
    return float(f"{command:.2g}") / rig.command_per_forcing()
