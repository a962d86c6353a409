"""The limiter: every input that the host sends has passed through `limit`."""

import math

import numpy as np

from rtcontrol.models.jit import inner


@inner
def limit(previous: float, wanted: float, max_input: float, max_change: float, resolution: float) -> float:
    """The input nearest to `wanted` that the bounds allow after `previous`.

    A wanted input that is not finite counts as 0. If `previous` is outside the bounds, because they
    were tightened, the rate bound wins and the input ramps back. With a resolution, the result is a
    multiple of it, so that the link carries it exactly.
    """
    if not math.isfinite(previous):
        previous = 0.0
    if not math.isfinite(wanted):
        wanted = 0.0
    u = min(max(wanted, -max_input), max_input)
    u = min(max(u, previous - max_change), previous + max_change)
    if resolution > 0:
        count = np.rint(u / resolution)
        if abs(count * resolution - previous) > max_change:
            count -= math.copysign(1.0, count * resolution - previous)
        elif abs(count * resolution) > max_input >= abs(u):
            count -= math.copysign(1.0, count)
        if abs(count * resolution - previous) <= max_change:
            return float(count * resolution) + 0.0
    while abs(u - previous) > max_change:  # the sum above rounded outwards
        u = float(np.nextafter(u, previous))
    return u + 0.0  # never -0.0
