"""Choosing the feedback's gains, by simulating what follows a knock on the linearised rig."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtcontrol.analysis.response import TAPS, Response
from rtcontrol.control.strategies.reference import BANDWIDTH
from rtcontrol.models.jit import Array, kernel

JUDGED_PERIODS = 14
LATE_WEIGHT = 1.4  # each period counts this many times as much as the one before
EFFORT = 8.0  # the weight of the force that is used, against that of the motion
MARGINS = np.array([0.85 - 0.12j, 1.15 + 0.16j])  # a gain must also do at these multiples of itself
SEARCHES = 10
BOLD = 0.3  # of the spring. Larger gains lean more on the simulation than it deserves.


class Added(NamedTuple):
    """The stiffness that a motion adds to the linear rig's."""

    secant: float = 0.0  # for each unit of its first harmonic
    tangent: float = 0.0  # for each further unit


class Gains(NamedTuple):
    """As in `Aim`. On a stiffening or softening rig, an error of amplitude soon becomes one of phase. Both then have
    to be met in their own way."""

    gain: complex
    skew: complex = 0j


def choose_gains(response: Response, omega: float, motions: Sequence[Added], through: float = 0.0) -> Gains:
    """For a rig that may be on any of these motions, though most likely on the first.

    This share of the input acts `through` the spring, and so varies as that does.
    """
    angle, added = omega * response.step, np.array(motions, float)
    ringing = math.sqrt(max(response.natural**2 + motions[0].secant / response.step**2, response.natural**2 / 4))
    size = response.inertia(ringing) / abs(response.drive(ringing))
    unit, led = cmath.rect(size, -cmath.phase(response.drive(omega))), cmath.exp(1j * omega * response.lead)
    corrections = [3 * BANDWIDTH - BANDWIDTH**3, 1 - 3 * BANDWIDTH**2, BANDWIDTH**3]
    slopes = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]]) - np.outer(corrections, [1, 0, 1])
    warped = math.tan(angle / 2) * slopes  # the strategy's filter, by the bilinear rule
    inverse = np.linalg.inv(np.eye(3) - warped)
    loop = response.poles, response.taps, inverse @ (np.eye(3) + warped), inverse @ -warped[:, 2], angle

    def best(tried: Array) -> Array:
        """Each row has the gain on amplitude, then that on phase."""
        costs = _costs(*loop, added, through / response.spring, tried * unit * led, EFFORT / size**2)
        boldness = np.abs(tried.real).sum(axis=1) / BOLD + np.abs(tried).max(axis=1) / (3 * BOLD)
        return np.asarray(tried[np.argmin(costs * (1 + boldness**6))])

    even = np.outer([0.08, 0.2, 0.45], np.exp(2j * math.pi * np.arange(16) / 16)).ravel()
    starts, ways, step = np.column_stack([even, even]), np.array([[1, 1], [1j, 1j]]), 0.06
    if np.abs(added[:, 1] - added[:, 0]).max() > 0.1 * response.inertia(omega):
        # The phase is then steered through the amplitude, by a gain that just outweighs the rig's own detuning.
        detuning = (response.own(omega) + motions[0].secant).real / abs(size * response.drive(omega))
        reals = [share * -detuning + more for share in (0, 1) for more in (-0.06, -0.02, 0.02, 0.06)]
        starts = np.vstack([starts, [[0.35j, real + imaginary] for real in reals for imaginary in (0.04j, 0.15j)]])
        ways = np.array([[1j, 0], [0, 1j], [1, 0], [0, 0.5], [0, 0.15], [1j, -1j]])
    found = best(starts)
    for _ in range(SEARCHES):
        better = best(found + step * np.vstack([[0, 0], ways, -ways]))
        found, step = better, step / 2 if (better == found).all() else step
    return Gains(complex(unit * found.mean()), complex(unit * (found[0] - found[1]) / 2))


def warm_up_gains() -> None:
    """Compile their choice before a rig is armed."""
    choose_gains(Response(0.5, 0.0, np.zeros(2), np.ones(TAPS), 0.0), 1.0, [Added()])


@kernel
def _costs(
    poles: Array, taps: Array, carry: Array, feed: Array, angle: float,
    added: Array, through: float, gains: Array, effort: float,
) -> Array:  # fmt: skip
    """The worst for each row of `gains`. The motion about which the rig is linearised is a cosine.

    A deviation meets the secant stiffness, and the part of it that is one of amplitude meets the tangent.
    """
    count = int(JUDGED_PERIODS * 2 * math.pi / angle)
    costs, pushes, growth = np.zeros(len(gains)), np.zeros(count + TAPS), LATE_WEIGHT ** (angle / (2 * math.pi))
    turns, sine = np.exp(1j * angle * np.arange(-1, count)), math.sin(angle)
    for place in range(len(gains)):
        for case in range(len(added) * len(MARGINS)):
            (secant, tangent), margin, cost = added[case // len(MARGINS)], MARGINS[case % len(MARGINS)], 0.0
            for phase in (0.0, math.pi / 2):
                x, before, weight = math.cos(phase), math.cos(phase - angle), 1.0
                real = imaginary = mean = pushes[:] = 0.0
                for n in range(count):
                    turn, error = turns[n + 1], complex(real, imaginary) * turns[n + 1].conjugate()
                    u = (margin * (gains[place, 0] * error.real + 1j * gains[place, 1] * error.imag) * turn).real
                    coming = pushes[n : n + TAPS]
                    for m in range(TAPS):
                        coming[m] += taps[m] * u
                    amplitude = (before * turn.imag - x * turns[n].imag) / sine
                    stiffness = (secant + tangent) / 2 + (tangent - secant) * (turn * turn).real
                    force = (
                        pushes[n] * (1 + through * stiffness) - secant * x - (tangent - secant) * amplitude * turn.real
                    )
                    x, before = poles[0] * x + poles[1] * before + force, x
                    real, imaginary, mean = (
                        carry[0, 0] * real + carry[0, 1] * imaginary + carry[0, 2] * mean - feed[0] * (x + before),
                        carry[1, 0] * real + carry[1, 1] * imaginary + carry[1, 2] * mean - feed[1] * (x + before),
                        carry[2, 0] * real + carry[2, 1] * imaginary + carry[2, 2] * mean - feed[2] * (x + before),
                    )
                    weight *= growth
                    cost += weight * (x * x + effort * u * u)
            if not cost <= costs[place]:
                costs[place] = cost if math.isfinite(cost) else math.inf
    return costs
