"""The force N that the linear rig lacks, as a plane about the motion that was last measured. A Kalman filter keeps it.

    N = size × (STIFFNESS + BY_SIZE × the size's relative change + BY_OMEGA × omega's)

A sensor of absolute motion on a moving base does not see how far the spring is stretched. That is the motion less the
base's, and the base moves by the push over the linear spring. THROUGH_SPRING is 1 on such a rig, and else 0.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from rtcontrol.analysis.response import Response
from rtcontrol.models.jit import Array

STIFFNESS, BY_SIZE, BY_OMEGA, FORCING_GAIN, THROUGH_SPRING = VALUES = range(5)  # each is complex
SURPRISE = 2.5  # standard deviations, beyond which the plane is taken to have a corner


def nonlinear(response: Response, size: float) -> float:
    """From 0 to 1. What a motion as small as the probe's seems to add is mostly an error in the `response`."""
    return min(float(size / response.size) ** 2 / 4, 1.0)


def _as_real(matrix: Array) -> Array:
    """The matrix that multiplies real parts, and then imaginary parts."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _bend(larger: float) -> Array:
    """The covariance from a unit change of BY_SIZE, which may have come anywhere on a way of this length."""
    bend = np.zeros((len(VALUES), len(VALUES)))
    bend[:2, :2] = [[larger**2 / 3, larger / 2], [larger / 2, 1]]
    return bend


@dataclass(frozen=True, eq=False)
class Plane:
    response: Response
    size: float
    omega: float
    push: complex
    values: Array
    covariance: Array  # of their real parts, and then of their imaginary parts
    larger: float = 0.0  # than the motion before, as a share

    @staticmethod
    def linear(
        response: Response, size: float, omega: float, gain_doubt: float, through: tuple[float, float]
    ) -> "Plane":
        """`through` is THROUGH_SPRING, and the doubt in that."""
        lacking = 0.03 * response.spring + 0.2 * abs(response.own(omega))
        doubts = np.array([lacking, 0.01 * response.spring, lacking, gain_doubt, through[1]])
        covariance = np.diag(np.concatenate([doubts, doubts * [1, 0.2, 1, 1, 0]]) ** 2)
        return Plane(
            response, size, omega, size * response.own(omega), np.array([0, 0, 0, 1 + 0j, through[0]]), covariance
        )

    @property
    def forcing_gain(self) -> complex:
        """The forcing's true effect over what was expected of it."""
        return complex(self.values[FORCING_GAIN])

    @property
    def through(self) -> tuple[float, float]:
        return float(self.values[THROUGH_SPRING].real), math.sqrt(self.covariance[THROUGH_SPRING, THROUGH_SPRING])

    @property
    def slope(self) -> float:
        """Of N's real part, over the size."""
        return float((self.values[STIFFNESS] + self.values[BY_SIZE]).real)

    def _by_base(self, size: float, push: complex) -> tuple[float, complex]:
        """For each unit of THROUGH_SPRING: the share by which the spring stretches less, and the gain in STIFFNESS."""
        base = (push - self.push) / self.response.spring / size * nonlinear(self.response, size)
        return base.real, -complex(self.slope * base.real, self.values[STIFFNESS].real * base.imag)

    def _stiffness(self, size: float, omega: float, push: complex) -> complex:
        changes = [1, size / self.size - 1, omega / self.omega - 1, 0, self._by_base(size, push)[1]]
        return complex(self.values @ changes)

    def force(self, size: float, omega: float, push: complex) -> complex:
        return size * self._stiffness(size, omega, push)

    def moved_to(self, size: float, omega: float, push: complex) -> "Plane":
        """The filter's prediction. Losses change far less than stiffness does."""
        (less, by_base), spring, slope = self._by_base(size, push), self.response.spring, self.values[BY_SIZE]
        larger, faster = size / self.size - 1 - self.through[0] * less, omega / self.omega - 1
        move = np.eye(len(VALUES), dtype=complex)
        move[STIFFNESS], move[BY_SIZE, BY_SIZE] = [1, larger, faster, 0, by_base], min(1 + larger, 1.5)
        values = move @ self.values
        values[STIFFNESS] = self._stiffness(size, omega, push)
        bends = np.array([2 * abs(slope.real) + 0.1 * spring, 2 * abs(slope.imag) + 0.01 * spring]) * larger
        needed = abs(self.response.own(omega) + self.values[STIFFNESS])  # errors in the response are a share of this
        of_gain = 2 * abs(self.forcing_gain) * (self.covariance[FORCING_GAIN, FORCING_GAIN] > 0)
        wander = np.array([0.3 * needed, 0, 3 * needed + 0.1 * spring, of_gain, 0]) * faster
        wander[STIFFNESS] = math.hypot(wander[STIFFNESS], 1e-4 * spring)
        covariance = _as_real(move) @ self.covariance @ _as_real(move).T
        covariance += np.kron(np.diag(bends**2), _bend(larger)) + np.diag(np.tile(wander**2, 2))
        return Plane(self.response, size, omega, push, values, covariance, larger)

    def corrected(self, force: complex, forced: complex, noise: complex) -> "Plane":
        """By a measured N, of which `forced` times FORCING_GAIN is a part. `noise` has that of each of its parts."""
        rows = _as_real(np.array([[self.size, 0, 0, -forced, 0]]))
        error = np.array([force - self.size * self.values[STIFFNESS]]).view(float)
        doubts = np.diag([noise.real**2 + 1e-30, noise.imag**2 + 1e-30])
        beyond = (
            np.maximum(error**2 - SURPRISE**2 * np.diag(rows @ self.covariance @ rows.T + doubts), 0) / self.size**2
        )
        # A surprise is a corner. After hardly any change of size, though, it is the level that was wrong.
        corner = _bend(self.larger) / (self.larger**2 / 3 + 1e-4)
        corner[BY_SIZE, BY_SIZE] *= self.larger**2 / (self.larger**2 + 1e-4)
        corner[STIFFNESS, STIFFNESS] = 1
        covariance = self.covariance + np.kron(np.diag(beyond), corner)
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + doubts)
        values = self._plausible(self.values + [1, 1j] @ (gain @ error).reshape(2, -1))
        return dataclasses.replace(self, values=values, covariance=covariance - gain @ rows @ covariance)

    def _plausible(self, values: Array) -> Array:
        """Losses grow with the motion, and a small motion is linear. Other slopes would mislead the steps."""
        share, slope = nonlinear(self.response, self.size), values[BY_SIZE]
        loss = share * abs((self.response.own(self.omega) + values[STIFFNESS]).imag)
        most = share * self.response.spring if share < 1 else math.inf
        values[BY_SIZE] = complex(np.clip(slope.real, -most, most), np.clip(slope.imag, -0.8 * loss, 5 * loss))
        values[THROUGH_SPRING] = np.clip(values[THROUGH_SPRING].real, 0, 1)
        return values
