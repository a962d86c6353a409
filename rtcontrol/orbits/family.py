"""The periodic orbits of one period as some parameters vary: z is the state at phase 0, then those parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtcontrol.models.flow import make_flow, proportions, trace
from rtcontrol.models.jit import Array, Record
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.orbits.motions import Attractor
from rtcontrol.orbits.shooting import linearise
from rtcontrol.orbits.table import natural_size
from rtcontrol.rig.lab import find_axis
from rtcontrol.rig.rig import Rig

ACCURACY = 0.03
TRACE_ROWS = 400  # per forcing period

Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Shape:
    contacts: int
    contact_time: float
    peak_to_peak: float
    mean: float
    extrema: Array  # of the switching function, as rows of (share of the orbit, share of the size). 0 is a grazing.


class Family:
    """Within z, a parameter is measured in widths of its range, and the state in sizes of the attractor."""

    def __init__(self, rig: Rig, period: int, ranges: Ranges, attractor: Attractor) -> None:
        self.rig, self.period, self.ranges, self.n = rig, period, ranges, rig.model.size
        names, values = rig.model.parameters, rig.parameters
        self._flow = make_flow(rig.model, values, accuracy=ACCURACY)
        for name, (low, high) in ranges.items():
            find_axis(rig, name).in_model((low, high))
            for value in (low, high):  # the steps must suit the stiffest case
                other = make_flow(rig.model, values | {name: value}, accuracy=ACCURACY)
                for key in ("free_step", "contact_step"):
                    self._flow[key] = max(min(self._flow[key], other[key]), self._flow[key] / 4)
        self._varied = np.array([(names.index(name), high - low) for name, (low, high) in ranges.items()], float)
        self._omega, self.size = names.index("omega"), natural_size(self._flow, attractor.table)
        self._sizes = self.size * proportions(self._flow)
        self.units = np.append(self._sizes, self._varied[:, 1])

    def points(self, attractor: Attractor) -> Array:
        """Its whole state at each phase."""
        return augmented_table(make_flow(self.rig.model, self.rig.parameters), attractor.table).points

    def pack(self, state: Array, *values: float) -> Array:
        return np.asarray(np.append(state, values) / self.units)

    def state(self, z: Array) -> Array:
        return z[: self.n] * self._sizes

    def values(self, z: Array) -> list[float]:
        return [float(value) for value in (z * self.units)[self.n :]]

    def inside(self, z: Array) -> bool:
        pairs = zip(self.values(z), self.ranges.values(), strict=True)
        return all(low <= value <= high for value, (low, high) in pairs)

    def flow(self, z: Array) -> Record:
        """Valid until the next call."""
        self._flow.p[self._varied[:, 0].astype(int)] = self.values(z)
        self._flow.period = 2 * np.pi / max(self._flow.p[self._omega], 5e-4 * self.rig.parameters["omega"])
        return self._flow

    def equations(self, z: Array) -> tuple[Array, Array]:
        end, jacobian = linearise(self.flow(z), self.state(z), self.period, self._varied, self._omega)
        return end / self._sizes - z[: self.n], jacobian * self.units / self._sizes[:, None] - np.eye(self.n, len(z))

    def monodromy(self, jacobian: Array) -> Array:
        return jacobian[: self.n, : self.n] + np.eye(self.n)

    def shape(self, z: Array) -> Shape:
        states, depths, contact_time = trace(self.flow(z), self.state(z), self.period, TRACE_ROWS)
        before, after = np.roll(depths, 1), np.roll(depths, -1)
        turning = np.flatnonzero((depths > before) != (after > depths))
        slope, bend = (after - before)[turning] / 2, (after + before - 2 * depths)[turning]
        values = depths[turning] - slope**2 / (2 * bend)  # the top of a parabola through three samples
        contacts = int(np.sum(-np.sign(bend)[values > 0]))
        return Shape(
            contacts,
            contact_time,
            float(np.ptp(states[:, 0])),
            float(states[:, 0].mean()),
            np.transpose([turning / len(depths), values / self.size]),
        )
