"""A rig's linear response to the input, from a short probe.

The model is a difference equation on a coarse grid: a second-order oscillator behind a filter of any shape. The filter
stands for the link, the amplifier, the table and the sensor, with their delays and signs. A further mode is
taken out of the motion first.
"""

import cmath
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from rtcontrol.control.notch import WIDTH, coefficients, notch_gain
from rtcontrol.models.jit import Array

GRID = 12  # points in the shortest period that matters
TAPS, FREE_TAPS = 120, 30
TAILS = (0.035, 0.08, 0.2)  # the rates, for each tap, of exponentials that stand for AC coupling and other slow parts
REFITS = 5
CLEARER = 0.8  # the share to which taking a further mode out must bring what is unexplained
LIGHT = 0.07  # the damping ratio under which a resonance rings for longer than the filter can hold
RIDGE = 1e-5  # keeps the filter small at frequencies that the probe lacks


@dataclass(frozen=True, eq=False)
class Response:
    """x[n + 1] = poles · (x[n], x[n − 1]) + Σ taps[m] u[n − m], with u timed by the sample that it answers."""

    step: float  # of the grid
    lead: float  # by which u acts after the sample that it answers
    poles: Array
    taps: Array
    unexplained: float  # the share of the motion's changes that the input should explain, and does not
    rest: float = 0.0  # the position
    size: float = 0.0  # the amplitude of the motion that it was fitted to
    further: float = 0.0  # the omega of a further mode, which a notch has taken out of x, or 0
    _drives: dict[float, complex] = field(default_factory=dict)

    @staticmethod
    def fit(
        tau: Array,
        x: Array,
        u: Array,
        lead: float,
        band: tuple[float, float],
        hums: Sequence[float],
        delay: float = 0.0,
    ) -> "Response":
        """`band` has the frequencies that matter, and `hums` those at which the mains may show.

        The loop may have up to this much `delay`, beyond what any shaker and sensor have.
        """
        step = max(2 * math.pi / band[1] / GRID, float(np.median(np.diff(tau))))
        grid = np.arange(tau[0] + step, tau[-1] - lead - step, step)
        x, u = _smoothed(tau, x, grid, step), _smoothed(tau - lead, u, grid, step)
        angles = np.outer(grid[TAPS:], hums)
        others = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        free_taps = min(FREE_TAPS + math.ceil(delay / step), TAPS - 10)
        rest, size = float(x.mean()), math.sqrt(2) * float(x.std())
        poles, taps, unexplained = _identified(x, u, others, free_taps, 2)
        if further := _further_mode(x, u, others, free_taps, band[0] * step):
            gain, first, second = coefficients(further)
            without = _identified(lfilter([gain, first, gain], [1, first, second], x - rest), u, others, free_taps, 2)
            if without[2] < CLEARER * unexplained:
                poles, taps, unexplained = without
            else:  # two spare poles will fit noise too
                further = 0.0
        return Response(step, lead, poles, taps, unexplained, rest, size, further / step)

    def drive(self, omega: float) -> complex:
        """What a unit input at this frequency adds to x[n + 1], as a phasor."""
        if omega not in self._drives:
            notched = complex(self.taps @ np.exp(-1j * omega * (np.arange(TAPS) * self.step - self.lead)))
            self._drives[omega] = notched / (notch_gain(self.further, omega) or 1e-9)
        return self._drives[omega]

    def push(self, omega: float) -> complex:
        """The same as an acceleration."""
        return self.drive(omega) / self.step**2

    def own(self, omega: float) -> complex:
        """What a unit motion at this frequency needs to have added to x[n + 1]."""
        turn = cmath.exp(1j * omega * self.step)
        return complex(turn - self.poles[0] - self.poles[1] / turn)

    @property
    def natural(self) -> float:
        """The omega at which the rig resonates."""
        return math.acos(min(max(self.poles[0] / (1 - self.poles[1]), -1), 1 - 1e-6)) / self.step

    @property
    def damping(self) -> float:
        """As a ratio."""
        return float((1 + self.poles[1]) / (2 * self.step * self.natural))

    @functools.cached_property
    def spring(self) -> float:
        """The size of the linear spring's part in `own`."""
        return self.inertia(self.natural)

    def inertia(self, omega: float) -> float:
        """The size of the mass's part in `own`."""
        return (omega * self.step) ** 2


def _identified(x: Array, u: Array, others: Array, free_taps: int, order: int) -> tuple[Array, Array, float]:
    """As `_regress`, but without its bias."""
    poles, taps, unexplained = _regress(x, x, u, others, free_taps, order)
    for _ in range(REFITS):
        # Noise in x passes for damping, unless the fit's own free motion stands in for x. And it is the frequencies
        # about the resonances that should count, not the noise far above them nor the drift below.
        roots = np.roots([1, *-poles]).astype(complex)
        fading = min(0.995 / max(np.abs(roots).max(initial=0), 1e-9), 1.0)
        free = lfilter([0, *taps], [1, *-poles * fading ** np.arange(1, order + 1)], u)
        angles = np.angle(roots[roots.imag > 0]).clip(0.1) if (roots.imag > 0).any() else np.array([0.1])
        about = [1, -1], np.poly(np.exp(np.outer(angles, [-0.4 + 1j, -0.4 - 1j]).ravel()))
        passed = [lfilter(*about, each - each[0]) for each in (x, free, u)]
        poles, taps, unexplained = _regress(passed[0], passed[1], passed[2], others, free_taps, order)
    return poles, taps, unexplained


def _further_mode(x: Array, u: Array, others: Array, free_taps: int, lowest: float) -> float:
    """Its angle in a step, if the rig has two light resonances, or else 0. The first is the lowest in the band."""
    roots = np.roots([1, *-_identified(x, u, others, free_taps, 4)[0]]).astype(complex)
    rates = np.log(roots[roots.imag > 0])
    if len(rates) < 2 or (np.abs(rates.real) > LIGHT * rates.imag).any():
        return 0.0
    slower, faster = np.sort(rates.imag).tolist()
    if faster < (1 + WIDTH) * slower:  # no notch could part them
        return 0.0
    return float(faster if slower > 0.8 * lowest else slower)


def _regress(x: Array, instrument: Array, u: Array, others: Array, free: int, order: int) -> tuple[Array, Array, float]:
    """Returns the poles, the taps, and the share of the input's effect that is left unexplained."""
    shapes = np.hstack(
        [np.eye(TAPS, free), np.exp(-np.outer(np.maximum(np.arange(TAPS) - free + FREE_TAPS, 0), TAILS))]
    )
    inputs, count = np.lib.stride_tricks.sliding_window_view(u[:-1], TAPS)[:, ::-1] @ shapes, shapes.shape[1]
    regressors, instruments = (
        np.column_stack([inputs, *(y[TAPS - lag : -lag] for lag in range(1, order + 1)), others])
        for y in (x, instrument)
    )
    normal = instruments.T @ regressors
    normal[range(free), range(free)] *= 1 + RIDGE
    values = np.linalg.lstsq(normal, instruments.T @ x[TAPS:], rcond=None)[0]
    left = x[TAPS:] - regressors @ values
    unexplained = np.std(left) / max(np.std(left + inputs @ values[:count]), 1e-300)
    return values[count : count + order], shapes @ values[:count], float(unexplained)


def _smoothed(tau: Array, values: Array, grid: Array, width: float) -> Array:
    """Means over `width`, so that what is faster than the grid does not fold into it."""
    sums = np.append(0, np.cumsum(np.diff(tau) * (values[1:] + values[:-1]) / 2))
    return np.asarray((np.interp(grid + width / 2, tau, sums) - np.interp(grid - width / 2, tau, sums)) / width)
