"""The plant as the controller imagines it: the model behind an actuator with first-order lag.

Its state z is the model's state followed by the actuator's position.
"""

import math

from rtcontrol.models.flow import advance
from rtcontrol.models.jit import Array, Record, inner
from rtcontrol.models.model import MAX_STATES

WIDTH = MAX_STATES + 1


@inner
def move(flow: Record, lag: float, tau: float, span: float, z: Array, u: float) -> None:
    """Hold the command `u` for `span`. The model feels the actuator's mean position over that time."""
    felt = settled = u
    behind = z[flow.n] - u
    if lag > 0 and abs(behind) > 1e-12:
        decay = math.exp(-span / lag)
        felt, settled = u + behind * (1 - decay) * lag / span, u + behind * decay
    advance(flow, tau, span, z, felt)
    z[flow.n] = settled
