"""The learned model: one mode with a free-form force, behind an exciter. All rigs share its compiled code.

With d the delayed drive signal times `gain`, the exciter has three states:

    e₁′ = corner (d − e₁)        e₂′ = frequency e₃        e₃′ = frequency (d − e₁ − e₂ − 2 damping e₃)

They push the mass, and they can also move the springs' far end, as a base does under a sensor of absolute motion:

    x″ = push · (d, e₁, e₂, e₃) − force(q, q′) − joint,        where q = x − shift · (e₁, e₂, e₃)

The force is a cubic spline of q, a stop on each side, and a damping that depends on the speed. The joint is Dahl's
friction. Users' rig files hold these numbers, so a change to their meaning must be a new model.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtcontrol.models.model import Drive, Model
from rtcontrol.models.unknown import unknown_model

MAX_PIECES = 32  # of the spline
SLOW, POSITION, SPEED, JOINT = range(2, 6)  # the states that follow x and v
NO_STOP = 1e6
_SIZES = {
    "delay": 1,
    "range": 2,  # of q, over which it was measured
    "max_speed": 1,  # beyond which the damping is taken to be linear
    "pieces": 1,
    "force": MAX_PIECES + 3,  # the coefficients of evenly spaced B-splines
    "least_stiffness": 1,  # beyond the range
    "damping": 3,  # times 1, |v| and v²
    "stop_above": 5,  # its edge; the force for its depth and for that to the power 1.5; damping, and that for its depth
    "stop_below": 5,
    "joint": 3,  # its force, its slip, and the highest rate at which it follows
    "exciter": 4,  # gain, corner, frequency and damping
    "push": 4,
    "shift": 3,
}
LAYOUT = np.dtype(
    [(name, "f8", (size,) * (size > 1)) for name, size in ({"omega": 1, "amplitude": 1} | _SIZES).items()]
)


def learned_model(rig_name: str, forcing_unit: str, numbers: Mapping[str, Any]) -> Model:
    """`numbers` are a rig file's [learned], with the delay in model units."""
    (low, high), force = numbers["range"], numbers["force"]
    given = {"stop_above": [NO_STOP], "stop_below": [-NO_STOP], "joint": [0, 1, 1], "shift": [], **numbers}
    at_knots = np.convolve(force, [1 / 6, 4 / 6, 1 / 6], "valid")
    given |= {"pieces": len(force) - 3, "least_stiffness": np.ptp(at_knots) / (high - low) / 2}
    constants: dict[str, float] = {}
    for name, size in _SIZES.items():
        values = np.ravel(given[name]).astype(float).tolist()
        constants |= {f"{name}_{k}": value for k, value in enumerate(values + [0.0] * (size - len(values)))}
    drive = Drive(0.0, 0, (0.0, 1.0), JOINT - 1)
    stand_in = unknown_model(rig_name, forcing_unit)
    return dataclasses.replace(stand_in, known=True, learned=True, drive=drive, constants=constants)


def pushes(poles: Any, push: Any, shift: Any, omega: float) -> tuple[complex, complex]:
    """The acceleration that a unit of d amounts to, as phasors: directly, and through a spring that resonates there."""
    (corner, frequency, damping), s = poles, 1j * omega
    position = s / (s + corner) * frequency**2 / (s * (s + 2 * damping * frequency) + frequency**2)
    states = np.array([corner / (s + corner), position, position * s / frequency])
    return complex(np.dot(push, np.append(1, states))), complex(omega**2 * np.dot(shift, states))


def _stretch(y: Any, p: Any) -> Any:
    return y[0] - p.shift[0] * y[SLOW] - p.shift[1] * y[POSITION] - p.shift[2] * y[SPEED]


def _spline(q: float, p: Any) -> Any:
    """Beyond its range it goes on straight, and is stiff enough to keep any motion bounded."""
    inside, width = min(max(q, p.range[0]), p.range[1]), (p.range[1] - p.range[0]) / p.pieces
    place = (inside - p.range[0]) / width
    k = min(int(place), int(p.pieces) - 1) if place > 0 else 0
    s, a, b, c, d = place - k, p.force[k], p.force[k + 1], p.force[k + 2], p.force[k + 3]
    first, second, third = (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    force = (a + 4 * b + c) / 6 + s * (first + s * (second + s * third))
    if q != inside:
        force += (q - inside) * max((first + s * (2 * second + 3 * s * third)) / width, p.least_stiffness)
    return force


def _stop(depth: float, speed: float, stop: Any) -> Any:
    return depth * (stop[1] + stop[2] * math.sqrt(abs(depth))) + speed * (stop[3] + stop[4] * depth)


def make_equations(compiled: Any) -> tuple[Any, Any]:
    """The right-hand side and the depths of the two contacts, for the integrator."""
    stretch, spline, stop = map(compiled, (_stretch, _spline, _stop))

    def depths(tau: float, y: Any, u: Any, p: Any) -> tuple[float, float]:
        q = stretch(y, p)
        return q - p.stop_above[0], p.stop_below[0] - q

    def slope(tau: float, y: Any, u: Any, p: Any, contact: int, out: Any) -> None:
        drive = p.exciter[0] * ((p.amplitude + u.amplitude) * math.sin(p.omega * (tau - p.delay)) + u.drive)
        out[0] = y[1]
        out[SLOW] = p.exciter[1] * (drive - y[SLOW])
        out[POSITION] = p.exciter[2] * y[SPEED]
        out[SPEED] = p.exciter[2] * (drive - y[SLOW] - y[POSITION] - 2 * p.exciter[3] * y[SPEED])
        q, v = stretch(y, p), stretch(out, p)
        out[JOINT] = (p.joint[0] * v - y[JOINT] * abs(v)) / (p.joint[1] + abs(v) / p.joint[2])

        speed = min(abs(v), p.max_speed)
        force = spline(q, p) + y[JOINT] + v * (p.damping[0] + speed * (p.damping[1] + speed * p.damping[2]))
        if contact & 1:
            force += stop(q - p.stop_above[0], v, p.stop_above)
        if contact & 2:
            force -= stop(p.stop_below[0] - q, -v, p.stop_below)
        push = p.push[0] * drive + p.push[1] * y[SLOW] + p.push[2] * y[POSITION] + p.push[3] * y[SPEED]
        out[1] = push - force

    return slope, depths
