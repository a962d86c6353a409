"""The soft impact oscillator: a mass that meets a second, stiffer spring beyond the gap e."""

from math import sin
from typing import Any

STATES = ("x", "v")
PARAMETERS = ("zeta", "e", "a", "beta", "omega")
CHANNELS = {"force": "N", "amplitude": "m", "gap": "m"}
FORCING = "a"


def rhs(tau: float, y: Any, u: Any, p: Any, contact: bool) -> tuple[float, float]:
    x, v = y[0], y[1]
    forcing = (p.a + u.amplitude) * p.omega**2 * sin(p.omega * tau)
    spring = p.beta * (x - p.e - u.gap) if contact else 0.0
    return v, forcing - 2 * p.zeta * v - x - spring + u.force


def switching(tau: float, y: Any, u: Any, p: Any) -> Any:
    return y[0] - p.e - u.gap
