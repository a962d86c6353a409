"""The impact oscillator and Algorithm 2 on its amplitude, in plain numpy, for the baselines."""

import math

import numpy as np

from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import Rig


class Plain:
    def __init__(self, rig: Rig, target: Table) -> None:
        self.h, self.period, self.bounds, self.target = rig.step, rig.period, rig.bounds, target
        self.zeta, self.e, self.a, self.beta, self.omega = map(rig.parameters.__getitem__, rig.model.parameters)

    def slope(self, tau: float, y: Array, u: float) -> Array:
        x, v = y
        forcing = (self.a + u) * self.omega**2 * math.sin(self.omega * tau)
        return np.array([v, forcing - 2 * self.zeta * v - x - self.beta * max(x - self.e, 0.0)])

    def step(self, tau: float, y: Array, u: float) -> Array:
        h = self.h
        k1 = self.slope(tau, y, u)
        k2 = self.slope(tau + h / 2, y + h / 2 * k1, u)
        k3 = self.slope(tau + h / 2, y + h / 2 * k2, u)
        return y + h / 6 * (k1 + 2 * (k2 + k3) + self.slope(tau + h, y + h * k3, u))

    def law(self, tau: float, y: Array, u: float) -> float:
        states, h = self.target.states, self.h
        place, share = divmod(tau / (self.period * self.target.period) % 1 * len(states), 1)
        desired = (1 - share) * states[int(place)] + share * states[(int(place) + 1) % len(states)]
        d, g = desired - y, self.slope(tau, desired, 0.0) - self.slope(tau, y, u)
        needed, say = float(2 * d @ g + g @ g * h), float(d[1]) * self.omega**2 * math.sin(self.omega * tau)
        rate = needed / (say * h) if needed > 0 and say else 0.0
        rate = min(max(rate, -self.bounds.max_rate), self.bounds.max_rate)
        return min(max(u + rate * h, -self.bounds.max_input), self.bounds.max_input)
