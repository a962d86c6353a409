"""A linear oscillator with a rigid wall, at which its velocity reverses."""

from math import cos

STATES = ("x", "v")
PARAMETERS = ("f", "omega", "zeta", "wall", "restitution")
CHANNELS = {"force": "N"}
FORCING = "f"


def rhs(tau, y, u, p):
    x, v = y
    return v, p.f * cos(p.omega * tau) - 2 * p.zeta * v - x + u.force


def switching(tau, y, u, p):
    return y[0] - p.wall


def reset(tau, y, u, p):
    return y[0], -p.restitution * y[1]
