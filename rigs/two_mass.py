"""An example model: the impact oscillator carrying a second, small mass on a spring."""

from math import sin

STATES = ("x", "v", "x2", "v2")
PARAMETERS = ("zeta", "e", "a", "beta", "omega", "mass2", "stiffness2", "damping2")
CHANNELS = {"force": "N", "amplitude": "m", "gap": "m"}
FORCING = "a"


def rhs(tau, y, u, p, contact):
    x, v, x2, v2 = y
    forcing = (p.a + u.amplitude) * p.omega**2 * sin(p.omega * tau)
    stop = p.beta * (x - p.e - u.gap) if contact else 0.0
    coupling = p.stiffness2 * (x2 - x) + p.damping2 * (v2 - v)
    return v, forcing - 2 * p.zeta * v - x - stop + coupling + u.force, v2, -coupling / p.mass2


def switching(tau, y, u, p):
    """Positive in contact."""
    return y[0] - p.e - u.gap
