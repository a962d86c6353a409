"""A parametrically forced pendulum."""

from math import cos, sin

STATES = ("theta", "v")
ANGLES = ("theta",)
PARAMETERS = ("shaking", "omega", "damping")
CHANNELS = {"force": "N m"}
FORCING = "shaking"


def rhs(tau, y, u, p):
    theta, v = y
    return v, u.force - p.damping * v - (1 + p.shaking * cos(p.omega * tau)) * sin(theta)
