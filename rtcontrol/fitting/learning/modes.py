"""A learned model's modes besides the first."""

import math
from typing import Any

import numpy as np
from scipy import fft

from rtcontrol.fitting.learning.balance import Balance, Frame, Numbers, Part
from rtcontrol.fitting.learning.solving import improve
from rtcontrol.models.jit import Array
from rtcontrol.models.learned import MAX_MODES


class Mode(Part):
    """A further mode: a linear resonator that the measured motion and the exciter drive.

    It pushes the mass, and it moves the spring beside the sensor. Given the measured motion, it resonates where that
    has an antiresonance. Motion at the data's mean frequency does not drive it, so there the model is as with one mode.
    Its numbers are the logarithms of its own frequency and of the antiresonance's, with the latter's damping ratio;
    its other sources; and its push for its speed, with its shift.
    """

    LOWEST, HIGHEST = 0.35, 4.5  # times the data's mean frequency
    STARTS = 3
    EXPLAINS = 0.6  # the share to which its first steps must bring the errors
    OBSERVED = 0.12  # the damping ratio with which it counts in the errors, as if an observer corrected it

    def __init__(self, number: int) -> None:
        self._needs = f"mode_{number - 1}_poles" if number else "poles"  # modes are numbered as they are found
        self._poles, self._sources, self._acts = self.names = tuple(
            f"mode_{number}_{name}" for name in ("poles", "sources", "acts")
        )

    def _frequencies(self, numbers: Numbers) -> tuple[float, float, float]:
        """Its own, and that of the antiresonance with its damping ratio."""
        own, ratio, damping = numbers[self._poles]
        return math.exp(own), math.exp(own + ratio), math.copysign(max(abs(damping), 1e-3), damping)

    def _coefficients(self, numbers: Numbers, omega: float) -> tuple[Array, Array, float]:
        """Its sources, from x, x′, x″ and the exciter; its push; and its shift."""
        (own, anti, _), (of_speed, *of_exciter) = self._frequencies(numbers), numbers[self._sources]
        (by_speed, shift), coupling = numbers[self._acts], (own / anti) ** 2 - 1
        sources = np.array([coupling, of_speed / omega, coupling / omega**2, *of_exciter])
        return sources, omega**2 * np.array([1 + shift, by_speed]), shift

    def weighted(self, balance: Balance, kernel: Array) -> Array:
        """An error of force moves the sensor little at the antiresonance, and much at the mode's own frequency.

        Unweighted, a fit could shrink all its errors by moving the antiresonance far away.
        """
        (own, anti, damping), h = self._frequencies(balance.numbers), balance.data.h
        times = np.arange(len(kernel)) * h
        ringing = np.exp(-self.OBSERVED * own * times) * np.sin(own * times) * h / own
        fading = np.minimum(times[::-1] * balance.data.omega / 3, 1) ** 3
        moved = np.convolve(kernel, ringing)[: len(kernel)] * fading
        fade, angle = math.exp(-damping * anti * h), anti * h * math.sqrt(1 - damping**2)
        return np.convolve(moved, [1 / fade, -2 * math.cos(angle), fade], "same") / h**2

    def states(self, balance: Balance) -> Array:
        """How each stretch starts it is unknown, so its free motion is taken out."""
        data, s, (_, anti, damping) = balance.data, balance.data.s, self._frequencies(balance.numbers)
        of_x, of_v, of_a, *of_exciter = self._coefficients(balance.numbers, data.omega)[0]
        source = (of_x + s * (of_v + s * of_a)) * fft.rfft(balance.x, data.length) + of_exciter @ balance.spectra
        position = source * anti**2 / (s * (s + 2 * damping * anti) + anti**2)
        found = balance.in_time(np.array([position, position * s / anti]))
        root = anti * complex(-damping, math.sqrt(1 - damping**2))
        for first, end in zip([0, *data.ends[:-1]], data.ends, strict=True):
            growth = root * data.h * np.arange(end - first)
            free = np.exp(growth - growth.real.max())
            positions, speeds = (np.array([each.real, each.imag]) for each in (free, free * root / anti))
            shares = np.linalg.solve(positions @ positions.T, positions @ found[0, first:end])
            found[:, first:end] -= shares @ positions, shares @ speeds
        return found

    def shift(self, balance: Balance) -> Array:
        return np.asarray(balance.numbers[self._acts][1] * balance.states[self][0])

    def force(self, balance: Balance) -> Array:
        return np.asarray(self._coefficients(balance.numbers, balance.data.omega)[1] @ balance.states[self])

    def ranges(self, balance: Balance) -> dict[str, Any]:
        lowest, highest = np.log(np.multiply((self.LOWEST, self.HIGHEST), balance.data.omega))
        return {self._poles: ([lowest, -1.5, -0.3], [highest, 1.5, 0.3])}

    def added(self, balance: Balance) -> Balance:
        """From a probe's frequency for it, or else from the best few of a grid. At first it is idle."""
        data = balance.data
        if self._needs not in balance.numbers:
            return balance

        def idle_at(logarithm: float, antiresonance: float = 0.0) -> Balance:
            poles = [logarithm, antiresonance, 0.02]
            return balance.having(self, **{self._poles: poles, self._sources: np.zeros(5), self._acts: np.zeros(2)})

        if data.further and self._needs == "poles":
            starts = [idle_at(math.log(data.further), ratio) for ratio in (-0.1, 0.0, 0.15)]
            steps, names = 6, None
        else:
            grid = math.log(data.omega) + np.arange(math.log(self.LOWEST), math.log(self.HIGHEST), self.OBSERVED)
            starts = sorted(map(idle_at, grid), key=lambda each: each.cost())[: self.STARTS]
            steps, names = 3, self.names
        starts = [improve(each, 1, ()) for each in starts]
        best = min((improve(each, steps, names, 0.03) for each in starts), key=lambda each: each.cost())
        # Its weighting alone hides any peak of the errors, such as hum. So it must do clearly better than when idle.
        if not best.cost() < self.EXPLAINS * min(balance.cost(), *(each.cost() for each in starts)):
            return balance
        return improve(best, 15, enough=0.01)

    def stored(self, numbers: Numbers, frame: Frame) -> Array:
        """As `models/learned.py` has it. It is scaled so that its position is its part in the displacement."""
        own, anti, damping = self._frequencies(numbers)
        sources, push, shift = self._coefficients(numbers, frame.omega)
        size = max(abs((own / frame.omega) ** 2 - 1), 1)
        sources = np.append(sources[:3], sources[3:] / frame.gain) / size
        return np.array([anti, damping, *sources, *push * size, shift * size])

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys["modes"] = [*keys.get("modes", []), self.stored(numbers, frame)]


MODES = tuple(Mode(number) for number in range(MAX_MODES))
