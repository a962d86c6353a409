"""A piezoelectric beam between two magnets. w is the voltage across its load."""

from math import cos

STATES = {"x": "m", "v": "m/s", "w": "V"}
PARAMETERS = ("f", "omega", "zeta", "chi", "kappa", "leak")
CHANNELS = {"force": "N", "current": "A"}
FORCING = "f"


def rhs(tau, y, u, p):
    x, v, w = y
    acceleration = p.f * cos(p.omega * tau) - 2 * p.zeta * v + x * (1 - x * x) / 2 + p.chi * w + u.force
    return v, acceleration, u.current - p.leak * w - p.kappa * v
