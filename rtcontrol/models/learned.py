"""The learned model: a free-form force on one mode, behind an exciter. All rigs share its compiled code.

With d the delayed drive signal, after the amplifier's `saturation` and times `gain`, the exciter has three states:

    e₁′ = corner (d − e₁)        e₂′ = frequency e₃        e₃′ = frequency (d − e₁ − e₂ − 2 damping e₃)

They push the mass, and they can also move the springs' far end, as a base does under a sensor of absolute motion:

    x″ = push · (d, e₁, e₂, e₃) − force(q, q′) − joint,        where q = x − shift · (e₁, e₂, e₃)

The force is a cubic spline of q, a stop on each side, and a damping that depends on the speed. The joint is Dahl's
friction. Each further mode adds two states, and takes its own push · (m₁, m₂) from x″ and its own shift × m₁ from q:

    m₁′ = frequency m₂        m₂′ = frequency (sources · (x, x′, x″, d, e₁, e₂, e₃) − m₁ − 2 damping m₂)

Users' rig files hold these numbers, so a change to their meaning must be a new model.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtcontrol.models.model import Drive, Model
from rtcontrol.models.unknown import unknown_model

MAX_PIECES = 32  # of the spline
MAX_MODES = 2  # besides the first
NO_STOP, NO_SATURATION = 1e6, 0.0
# A mode's numbers: its frequency and damping, its seven sources, its push and its shift.
FREQUENCY, DAMPING, SOURCES, PUSH, SHIFT, MODE_SIZE = 0, 1, 2, 9, 11, 12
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
    "saturation": 1,
    "modes": MAX_MODES * MODE_SIZE,
}
LAYOUT = np.dtype(
    [(name, "f8", (size,) * (size > 1)) for name, size in ({"omega": 1, "amplitude": 1} | _SIZES).items()]
)


def learned_model(rig_name: str, forcing_unit: str, numbers: Mapping[str, Any]) -> Model:
    """`numbers` are a rig file's [learned], with the delay in model units."""
    modes, stand_in = len(numbers.get("modes", ())), unknown_model(rig_name, forcing_unit)
    drive = Drive(0.0, 0, (0.0, 1.0), 2 * modes + 4, modes)
    return dataclasses.replace(stand_in, known=True, learned=True, drive=drive, constants=constants_of(numbers))


def constants_of(numbers: Mapping[str, Any]) -> dict[str, float]:
    """In the order of LAYOUT, after the forcing's two."""
    (low, high), force = numbers["range"], numbers["force"]
    given: dict[str, Any] = {"stop_above": [NO_STOP], "stop_below": [-NO_STOP], "joint": [0, 1, 1], "shift": []}
    given |= {"saturation": NO_SATURATION, "modes": [], **numbers}
    at_knots = np.convolve(force, [1 / 6, 4 / 6, 1 / 6], "valid")
    given |= {"pieces": len(force) - 3, "least_stiffness": np.ptp(at_knots) / (high - low) / 2}
    constants: dict[str, float] = {}
    for name, size in _SIZES.items():
        values = np.ravel(given[name]).astype(float).tolist()
        constants |= {f"{name}_{k}": value for k, value in enumerate(values + [0.0] * (size - len(values)))}
    return constants


def pushes(poles: Any, push: Any, shift: Any, modes: Any, omega: float) -> tuple[complex, complex]:
    """The acceleration that a unit of d amounts to, as phasors: directly, and through a spring that resonates there.

    With further modes, it is the acceleration of the mass that the motion at that frequency seems to have.
    """
    (corner, frequency, damping), s = poles, 1j * omega
    position = s / (s + corner) * frequency**2 / (s * (s + 2 * damping * frequency) + frequency**2)
    exciter = np.array([1, corner / (s + corner), position, position * s / frequency])

    def of_modes(s: complex, sources: Any) -> tuple[complex, complex]:
        """Their push and their shift."""
        pushed = shifted = 0j
        for mode in modes:
            ratio = s / mode[FREQUENCY]
            moved = np.dot(mode[SOURCES:PUSH], sources) / (1 + ratio * (ratio + 2 * mode[DAMPING]))
            pushed += (mode[PUSH] + mode[PUSH + 1] * ratio) * moved
            shifted += mode[SHIFT] * moved
        return pushed, shifted

    def stiffness(omega: float) -> tuple[complex, complex]:
        """Of a spring that resonates there, and its stretch for a unit of x."""
        s = 1j * omega
        pushed, shifted = of_modes(s, [1, s, s * s, 0, 0, 0, 0])
        return (omega**2 - pushed) / (1 - shifted), 1 - shifted

    spring, stretch = stiffness(omega)
    mass = stretch * (stiffness(omega * (1 + 1e-6))[0] - spring) / (2e-6 * omega**2) if len(modes) else 1.0
    pushed, shifted = of_modes(s, [0, 0, 0, *exciter])
    direct, carried = np.dot(push, exciter) - pushed + spring * shifted, spring * np.dot(shift, exciter[1:])
    return complex(direct / mass), complex(carried / mass)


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


def make_equations(compiled: Any, modes: int) -> tuple[Any, Any]:
    """The right-hand side and the depths of the two contacts, for the integrator.

    The states are x and v, those of the further modes, those of the exciter, and the joint's force.
    """
    slow, position, speed, joint = range(2 + 2 * modes, 6 + 2 * modes)
    spline, stop = compiled(_spline), compiled(_stop)

    def plain_stretch(y: Any, p: Any) -> Any:
        q = y[0] - p.shift[0] * y[slow] - p.shift[1] * y[position] - p.shift[2] * y[speed]
        for k in range(modes):
            q -= p.modes[k * MODE_SIZE + SHIFT] * y[2 + 2 * k]
        return q

    stretch = compiled(plain_stretch)

    def depths(tau: float, y: Any, u: Any, p: Any) -> tuple[float, float]:
        q = stretch(y, p)
        return q - p.stop_above[0], p.stop_below[0] - q

    def slope(tau: float, y: Any, u: Any, p: Any, contact: int, out: Any) -> None:
        drive = (p.amplitude + u.amplitude) * math.sin(p.omega * (tau - p.delay)) + u.drive
        if p.saturation != NO_SATURATION:
            drive = p.saturation * math.tanh(drive / p.saturation)
        drive *= p.exciter[0]
        out[0] = y[1]
        out[slow] = p.exciter[1] * (drive - y[slow])
        out[position] = p.exciter[2] * y[speed]
        out[speed] = p.exciter[2] * (drive - y[slow] - y[position] - 2 * p.exciter[3] * y[speed])
        for k in range(modes):
            out[2 + 2 * k] = p.modes[k * MODE_SIZE + FREQUENCY] * y[3 + 2 * k]
        q, v = stretch(y, p), stretch(out, p)
        out[joint] = (p.joint[0] * v - y[joint] * abs(v)) / (p.joint[1] + abs(v) / p.joint[2])

        bounded = min(abs(v), p.max_speed)
        force = spline(q, p) + y[joint] + v * (p.damping[0] + bounded * (p.damping[1] + bounded * p.damping[2]))
        if contact & 1:
            force += stop(q - p.stop_above[0], v, p.stop_above)
        if contact & 2:
            force -= stop(p.stop_below[0] - q, -v, p.stop_below)
        for k in range(modes):
            force += p.modes[k * MODE_SIZE + PUSH] * y[2 + 2 * k] + p.modes[k * MODE_SIZE + PUSH + 1] * y[3 + 2 * k]
        push = p.push[0] * drive + p.push[1] * y[slow] + p.push[2] * y[position] + p.push[3] * y[speed]
        out[1] = push - force

        for k in range(modes):
            first, source = k * MODE_SIZE, 0.0
            for i, value in enumerate((y[0], y[1], out[1], drive, y[slow], y[position], y[speed])):
                source += p.modes[first + SOURCES + i] * value
            left = source - y[2 + 2 * k] - 2 * p.modes[first + DAMPING] * y[3 + 2 * k]
            out[3 + 2 * k] = p.modes[first + FREQUENCY] * left

    return slope, depths
