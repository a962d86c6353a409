"""The Duffing oscillator. It has two wells when k is negative."""

from math import sin
from typing import Any

STATES = ("x", "v")
PARAMETERS = ("gamma", "omega", "p1", "p2", "k")
CHANNELS = {"stiffness": "N/m^3", "force": "N", "amplitude": "N"}
FORCING = "gamma"


def rhs(tau: float, y: Any, u: Any, p: Any) -> tuple[float, float]:
    x, v = y[0], y[1]
    forcing = (p.gamma + u.amplitude) * sin(p.omega * tau)
    return v, forcing - p.p1 * v - p.k * x - (p.p2 + u.stiffness) * x**3 + u.force
