"""The balance of a periodic motion's first harmonic, learnt point by point, and the branch that follows from it.

With A that harmonic's amplitude, γ the forcing and U the input's first harmonic, any steady motion has

    A L(ω) + N = D(ω) (c γ + U) exp(−iφ)

L and D are the probe's `Response`, and c is the forcing as an input. N is the force that the linear rig lacks. It
depends on little but the motion's size, and `Plane` keeps what is known of it. On the branch U is 0,
so errors in L and D do not move the branch.

Against a stiff stop A hardly grows while N does. So the size is taken as A plus a share of N, which grows in any rig.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np

from rtcontrol.analysis.harmonics import moved
from rtcontrol.analysis.response import Response
from rtcontrol.models.jit import Array
from rtcontrol.orbits.newton import newton
from rtcontrol.procedures.trace.feedback import Steady
from rtcontrol.procedures.trace.gains import Added
from rtcontrol.procedures.trace.plane import Plane, nonlinear

SIZE, PHASE, FORCING, OMEGA = range(4)  # a point. Its phase is the motion's less the drive's, so −π/2 at resonance.
# Of N, as a deflection of the linear spring, the share that counts towards the size. A very stiff stop can even make A
# shrink, which needs the second. That does not suit a rig that softens.
FORCE_SHARE, STIFF_FORCE_SHARE = 0.15, 0.6
CLEAR = 30.0  # times the noise of a harmonic: a smaller change of size says little about the wave's slope


class Balance:
    def __init__(self, response: Response, forcing: Callable[[float], complex], plane: Plane, has_stop: bool) -> None:
        """`forcing` gives c at each omega."""
        self._response, self._forcing, self.plane = response, forcing, plane
        self._share = STIFF_FORCE_SHARE if has_stop else FORCE_SHARE
        self._wave, self._wave_slope = np.array([response.rest, plane.size + 0j]), np.zeros(2, complex)

    def _drive(self, omega: float) -> complex:
        return self._response.drive(omega) * self._forcing(omega)

    def _push(self, point: Array) -> complex:
        """The balance's right-hand side, with no input."""
        return abs(self._drive(point[OMEGA])) * self.plane.forcing_gain * cmath.rect(point[FORCING], -point[PHASE])

    def _motion(self, point: Array) -> tuple[float, complex]:
        """A and N."""
        force = self.plane.force(point[SIZE], point[OMEGA], self._push(point))
        return float(point[SIZE]) - self._share * force.real / self._response.spring, force

    def _lack(self, point: Array) -> complex:
        amplitude, force = self._motion(point)
        return complex(amplitude * self._response.own(point[OMEGA]) + force - self._push(point))

    def at_size(self, size: float, omega: float) -> Array:
        """The point of this size and frequency, with whatever forcing that takes."""
        needed = self._lack(np.array([size, 0, 0, omega])) / self.plane.forcing_gain / abs(self._drive(omega))
        lag = (cmath.phase(needed) + math.pi / 2) % (2 * math.pi) - math.pi / 2
        return np.array([size, -lag, abs(needed), omega])

    def added(self, point: Array) -> Added:
        (amplitude, force), slope, share = self._motion(point), self.plane.slope, nonlinear(self._response, point[SIZE])
        tangent = slope / max(1 - self._share * slope / self._response.spring, 0.4)
        return Added(share * force.real / amplitude, share * tangent)

    def as_input(self, point: Array) -> float:
        """The amplitude of u that would do the forcing's work."""
        return float(abs(self.plane.forcing_gain * self._forcing(point[OMEGA])) * point[FORCING])

    def _force_noise(self, point: Array, steady: Steady) -> complex:
        """In N's real and imaginary part. The feedback follows the sensor's noise, and that takes a force."""
        own, (secant, tangent) = self._response.own(point[OMEGA]), self.added(point)
        to_follow = self._response.inertia(point[OMEGA]) / steady.motion.averaged
        return steady.noise * complex(abs(own + tangent) + to_follow, abs(own + secant) + to_follow)

    def input_noise(self, point: Array, steady: Steady) -> float:
        """The first harmonic that noise leaves in the input."""
        return abs(self._force_noise(point, steady) / self._response.drive(point[OMEGA]))

    def reference(self, point: Array) -> Array:
        """The harmonics of the motion at `point`."""
        wave = self._wave + self._wave_slope * (point[SIZE] - self.plane.size)
        wave[1] = 1
        phase = point[PHASE] + cmath.phase(self._drive(point[OMEGA]))
        return moved(wave, cmath.rect(self._motion(point)[0], phase))

    def learn(self, aim: Array, steady: Steady) -> Array:
        """`steady` is what the rig did at that point's forcing. Returns it as a point."""
        (_, _, forcing, omega), response, plane = aim.tolist(), self._response, self.plane
        amplitude, angle = cmath.polar(steady.harmonics[1])
        forced = self._drive(omega) * cmath.rect(forcing, -angle)
        by_input = response.drive(omega) * steady.inputs[1] * cmath.exp(-1j * angle)
        by_input += 1j * self._work_above(steady, omega)
        push = forced * plane.forcing_gain + by_input
        force = push - amplitude * response.own(omega)
        size = max(amplitude + self._share * force.real / response.spring, amplitude / 3)
        seen = np.array([size, aim[PHASE] + cmath.phase(steady.harmonics[1] / self.reference(aim)[1]), forcing, omega])

        unsettled = abs(plane.slope) * (0.5 * self.disturbance(steady, aim) + 2e-4 * size)
        noise = 0.7 * self._force_noise(aim, steady) + 0.02 * abs(by_input) * (1 + 1j) + unsettled * (1 + 0.1j)
        self.plane = plane.moved_to(size, omega, push).corrected(force, forced, noise)

        wave, further = moved(self._without_input(steady, omega, self.added(seen).secant), amplitude), size - plane.size
        before, slope = (np.pad(each, (0, len(wave)))[: len(wave)] for each in (self._wave, self._wave_slope))
        least = CLEAR * steady.noise + 0.01 * size
        self._wave = wave
        self._wave_slope = slope + (wave - before - slope * further) * further / (further**2 + least**2)
        return seen

    def _higher(self, steady: Steady, omega: float) -> range:
        """The harmonics above the first that an input can move."""
        return range(2, min(len(steady.harmonics), math.ceil(math.pi / 2 / (omega * self._response.step))))

    def _work_above(self, steady: Steady, omega: float) -> float:
        """The input's work on the higher harmonics, as the force on the first that would do as much."""
        drive, x, u = self._response.drive, steady.harmonics, steady.inputs
        return float(
            sum(k * (drive(k * omega) * u[k] * x[k].conjugate()).imag for k in self._higher(steady, omega)) / abs(x[1])
        )

    def _without_input(self, steady: Steady, omega: float, added: float) -> Array:
        """The motion's harmonics, less the part of its higher ones that the input causes."""
        harmonics, response = steady.harmonics.copy(), self._response
        for k in self._higher(steady, omega):
            stiffness = response.own(k * omega) + added
            stiffness += 0.04j * self._response.spring  # near a resonance of its own, a harmonic is corrected by less
            harmonics[k] -= steady.inputs[k] * response.drive(k * omega) / stiffness
        return harmonics

    def disturbance(self, steady: Steady, point: Array) -> float:
        """How far the input's higher harmonics may move the rig. One that is near the resonance may be on it."""
        omega, secant, moves = point[OMEGA], self.added(point).secant, []
        for k in self._higher(steady, omega):
            stiffness = max(
                abs(self._response.own(k * omega) + secant) - 0.04 * self._response.spring, 0.01 * self._response.spring
            )
            moves.append(abs(steady.inputs[k] * self._response.drive(k * omega)) / stiffness)
        return math.hypot(*moves)

    def _slopes(self, point: Array, scales: Array) -> Array:
        slopes = np.array([self._lack(point + way) - self._lack(point - way) for way in np.diag(1e-6 * scales)]) / 2e-6
        return np.array([slopes.real, slopes.imag])

    def nearest(self, point: Array, scales: Array, within: float = math.inf) -> Array | None:
        """The nearest point on the branch, with distances in units of `scales`. What has the scale 0 stays as it is."""

        def equations(way: Array) -> tuple[Array, Array]:
            here = point + scales * way
            return np.array([self._lack(here)]).view(float), self._slopes(here, scales)

        def damping(way: Array, step: Array, miss: Array) -> float:
            """No step turns the phase by over half a radian, or changes anything else by over a third."""
            most = np.abs(point + scales * way) / 3
            most[PHASE] = 0.5
            return 1 / max(1, float(np.max(np.abs(scales * step) / most)))

        found = newton(equations, np.zeros(4), 1e-6, 20, damping=damping)
        return point + scales * found[0] if found and np.linalg.norm(found[0]) < within else None

    def tangent(self, point: Array, scales: Array) -> Array:
        """A unit step along the branch in units of `scales`, always in the same sense. One of those is 0."""
        free, way = scales > 0, np.zeros(4)
        way[free] = np.cross(*self._slopes(point, scales)[:, free])
        return np.asarray(way / np.linalg.norm(way))
