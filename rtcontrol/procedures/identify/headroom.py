"""How much input a motion has room for, if the amplifier is turned up while the rig is on it.

The guard needs about half a period to notice that and let go of u, and a whole one to cut the forcing. The extra work
that they do meanwhile must not lift the motion to the travel limit.
"""

import math
from collections.abc import Callable

import numpy as np

from rtcontrol.fitting.wells import free_accelerations
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array
from rtcontrol.orbits.coexistence import Coexistence
from rtcontrol.rig.rig import Rig

TURNED_UP = 3.0  # times: the most that is allowed for
FORCING_SHARE = 0.5  # of the spare energy, that the forcing should take at most


class Headroom:
    """`x` is a motion's displacement over its period. Inputs are given as the acceleration that they cause."""

    def __init__(self, rig: Rig) -> None:
        self._places = np.linspace(-rig.travel, rig.travel, 2001) - rig.offset
        flow, forcing = make_flow(rig.model, rig.parameters), rig.model.parameters.index(str(rig.model.forcing))
        pulls = free_accelerations(flow, forcing, self._places, np.zeros_like(self._places))
        self._energies = -np.cumsum(pulls) * (self._places[1] - self._places[0])

    def _spare_energy(self, x: Array) -> float:
        """A spring that softens may have a barrier before the travel limit, and then that is what has to be climbed."""
        ends = np.interp([x.min(), x.max()], self._places, self._energies)
        below = self._energies[self._places < x.min()].max(initial=ends[0])
        above = self._energies[self._places > x.max()].max(initial=ends[1])
        return max(float(min(below, above) - ends.max()), 1e-12)

    def share_of_forcing(self, x: Array, push: float) -> float:
        """Of the spare energy: the extra work of one period."""
        return (TURNED_UP - 1) * math.pi * push * float(np.ptp(x)) / 2 / self._spare_energy(x)

    def most_input(self, x: Array, forcing_push: float) -> float:
        """Its extra work in one swing takes what the forcing leaves, but never so little that nothing can switch."""
        share = max(1 - self.share_of_forcing(x, forcing_push), FORCING_SHARE / 2)
        return share * self._spare_energy(x) / ((TURNED_UP - 1) * float(np.ptp(x)))


def prefer_headroom(found: Coexistence, rig: Rig, push: Callable[[float], float]) -> None:
    """Lower the worth of each forcing that takes more than its share. `push` is for a unit of forcing, at an omega."""
    headroom = Headroom(rig)
    for (row, column), orbits in found.orbits.items():
        if found.worth[row, column]:
            share = headroom.share_of_forcing(orbits[0].x, found.amplitudes[column] * push(found.omegas[row]))
            found.worth[row, column] *= min(FORCING_SHARE / share, 1) ** 4
