"""The balance of forces in a learned model, evaluated along measured motion.

No simulation is needed, so there is nothing to diverge, and most numbers enter linearly. `models/learned.py` has the
same equations for the integrator.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BSpline

from rtcontrol.fitting.learning.stretches import Stretches, bsplines
from rtcontrol.models.jit import Array

LINEAR = ("force", "damping", "push", "hum")  # of the numbers that belong to no part
OF_THE_EXCITER = ("poles", "delay", "saturation")
NUDGE = 1e-6


Numbers = dict[str, Array]  # by name. Those of a part that the model lacks are left out.


class Frame(NamedTuple):
    """How a rig file's numbers stand to those of a fit."""

    omega: float  # the data's mean frequency
    zero: float = 0.0  # from which the file counts q
    gain: float = 1.0  # by which it multiplies the drive
    offset: float = 0.0  # that it adds to the force


class Part:
    """Something that a model may have or lack, such as a stop, a friction or a mode.

    It owns some of the model's numbers. It knows what it adds to the balance, where to look for itself in the data, how
    the rig file holds it, and what to tell the user.
    """

    names: tuple[str, ...]  # of its numbers
    linear: str | None = None  # the one that multiplies its `terms`
    words: str = ""

    def added(self, balance: "Balance") -> "Balance":
        """The best fit that it can find with itself in it, or else `balance`."""
        raise NotImplementedError

    def is_physical(self, balance: "Balance") -> bool:
        """Whether its fitted numbers are those of the thing that it is named for."""
        return True

    def ranges(self, balance: "Balance") -> dict[str, Any]:
        """The least and the greatest values of its numbers, by name."""
        return {}

    def weighted(self, balance: "Balance", kernel: Array) -> Array:
        """The `kernel` by which an error of force counts, as this part changes it."""
        return kernel

    def states(self, balance: "Balance") -> Array:
        """Its own, along the motion, as rows."""
        return np.zeros(0)

    def shift(self, balance: "Balance") -> Array | float:
        """By how much the sensor moves further than the spring."""
        return 0.0

    def terms(self, balance: "Balance") -> Array:
        """The force for a unit of each of its linear numbers, as rows."""
        raise NotImplementedError

    def force(self, balance: "Balance") -> Array | float:
        return balance.numbers[self.linear] @ self.terms(balance) if self.linear else 0.0

    def spring(self, numbers: Numbers, q: Array) -> Array | float:
        """Its force at rest."""
        return 0.0

    def damping(self, numbers: Numbers, q: Array, v: Array) -> float:
        """That of a linear damper which would lose as much in this period of a sine."""
        return 0.0

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        """Into the `keys` of [learned]."""
        raise NotImplementedError


def _as_arrays(numbers: dict[str, Any]) -> Numbers:
    return {name: np.asarray(each, float) for name, each in numbers.items()}


def _rate(values: Array, h: float) -> Array:
    return np.convolve(values, np.array([-1, 8, 0, -8, 1]) / (12 * h), "same")


def _second_rate(values: Array, h: float) -> Array:
    return np.convolve(values, np.array([-1, 16, -30, 16, -1]) / (12 * h * h), "same")


class Balance:
    """For one set of numbers."""

    def __init__(
        self, data: Stretches, numbers: Numbers, parts: tuple[Part, ...] = (), like: "Balance | None" = None
    ) -> None:
        """`like` may lend what it has already worked out."""
        self.data, self.numbers, self.parts = data, numbers, parts
        if like and all(like.numbers.get(name) is numbers.get(name) for name in OF_THE_EXCITER):
            self.spectra: Array = like.spectra
            self.exciter: Array = like.exciter
        else:
            self.spectra = self._exciter_spectra()
            self.exciter = self.in_time(self.spectra)
        self.kernel = functools.reduce(lambda kernel, part: part.weighted(self, kernel), self.parts, data.kernel)
        is_alike = like and np.array_equal(like.kernel, self.kernel)
        self.summing: sparse.csr_array = like.summing if like and is_alike else data.summing(self.kernel)
        self.x = data.x + data.drift @ numbers["drift"] + numbers.get("coupling", 0.0) * data.integral
        self.states = {part: part.states(self) for part in self.parts}
        self.q = self.x - sum(part.shift(self) for part in self.parts)
        self.v = _rate(self.q, data.h)

    def changed(self, **numbers: Any) -> "Balance":
        return Balance(self.data, self.numbers | _as_arrays(numbers), self.parts, self)

    def having(self, part: Part, **numbers: Any) -> "Balance":
        return Balance(self.data, self.numbers | _as_arrays(numbers), (*self.parts, part), self)

    def without(self, part: Part) -> "Balance":
        numbers = {name: each for name, each in self.numbers.items() if name not in part.names}
        return Balance(self.data, numbers, tuple(other for other in self.parts if other is not part), self)

    def bounded(self, numbers: Numbers) -> Numbers:
        """Those of the numbers that have bounds are kept within them.

        The exciter's own motion must die soon, and be slow enough for the integrator's steps.
        """
        data, omega = self.data, self.data.omega
        ranges: dict[str, Any] = {
            "poles": np.log([[0.04 * omega, 0.3 * omega, 0.08], [1.5 * omega, 4 * omega, 2.5]]),
            "delay": (0.0 if data.held else -math.inf, math.inf),
            "coupling": data.couplings,
        }
        for part in self.parts:
            ranges |= part.ranges(self)
        kept = numbers | {name: np.clip(numbers[name], *ends) for name, ends in ranges.items() if name in numbers}
        if "poles" in kept:
            kept["poles"][2] = max(kept["poles"][2], math.log(0.12 * omega) - kept["poles"][1])
        return kept

    def stepped(self, names: list[str], step: Array) -> Numbers:
        """The named numbers, moved by a step that runs through them all."""
        changes = np.split(step, np.cumsum([len(self.numbers[name]) for name in names]))
        return self.bounded({name: self.numbers[name] + each for name, each in zip(names, changes, strict=False)})

    def regridded(self, pieces: int) -> "Balance":
        """About the same force, as a spline of so many pieces across the motion as it now lies."""
        low, high = self.data.range_of(self.q)
        places = np.linspace(low, high, 4 * pieces + 4)
        wanted = self.spline(np.clip(places, *self.numbers["range"]))
        force = np.linalg.lstsq(bsplines(places, low, high, pieces).toarray(), wanted, rcond=None)[0]
        return self.changed(range=[low, high], force=force)

    def in_time(self, spectra: Array) -> Array:
        return np.asarray(fft.irfft(spectra, self.data.length)[..., : len(self.data.x)])

    def _exciter_spectra(self) -> Array:
        """As rows: the delayed drive signal, and the three states."""
        data, (corner, frequency, damping) = self.data, np.exp(self.numbers["poles"])
        s, drive = data.s, data.spectrum
        if "saturation" in self.numbers:
            level = math.exp(self.numbers["saturation"][0])
            drive = fft.rfft(level * np.tanh(data.drive / level), data.length)
        drive = drive * np.exp(-s * (self.numbers["delay"][0] + data.held))
        slow = drive * corner / (s + corner)
        position = (drive - slow) * frequency**2 / (s * (s + 2 * damping * frequency) + frequency**2)
        return np.array([drive, slow, position, position * s / frequency])

    @functools.cached_property
    def spline(self) -> BSpline:
        (low, high), pieces = self.numbers["range"], len(self.numbers["force"]) - 3
        return BSpline(low + (high - low) / pieces * np.arange(-3, pieces + 4), self.numbers["force"], 3)

    def spring(self, q: Array) -> Array:
        """The restoring force at rest."""
        return np.asarray(self.spline(q) + sum(part.spring(self.numbers, q) for part in self.parts))

    @property
    def linear(self) -> list[str]:
        """The names of the numbers that the errors are linear in."""
        return [name for name in LINEAR if name in self.numbers] + [part.linear for part in self.parts if part.linear]

    def terms(self, name: str) -> Array | sparse.csc_array:
        """The force for a unit of each of these linear numbers, as rows."""
        if name == "force":
            low, high = self.numbers["range"]
            return bsplines(self.q, low, high, len(self.numbers["force"]) - 3).T
        if name == "damping":
            return self.v[None]
        if name == "hum":
            return self.data.hum.T
        if name == "push":
            return -self.exciter
        return next(part for part in self.parts if part.linear == name).terms(self)

    @functools.cached_property
    def unbalanced(self) -> Array:
        """The acceleration that the model does not explain."""
        others = [self.numbers[name] @ self.terms(name) for name in LINEAR[1:] if name in self.numbers]
        others += [part.force(self) for part in self.parts]
        return np.asarray(_second_rate(self.x, self.data.h) + self.spline(self.q) + sum(others))

    @functools.cached_property
    def errors(self) -> Array:
        return np.asarray(self.summing @ self.unbalanced)

    def effects(self, name: str) -> Array:
        """[row, number]: on the errors."""
        data, values = self.data, self.numbers[name]
        if name in self.linear:
            summed: Any = self.summing @ self.terms(name).T
            return np.asarray(summed if isinstance(summed, np.ndarray) else summed.toarray())
        if name == "drift":  # it is too slow to meet the damping
            stiffness = sparse.diags_array((self.changed(drift=values + NUDGE).unbalanced - self.unbalanced) / NUDGE)
            forces = sparse.csr_array(stiffness @ data.drift + data.drift_accelerations)
            return np.asarray((self.summing @ forces).toarray())
        nudged = (self.changed(**{name: values + NUDGE * step}) for step in np.eye(len(values)))
        return np.transpose([each.errors - self.errors for each in nudged]) / NUDGE

    def cost(self, held_out: bool = False) -> float:
        """The typical size of the errors, which a few large ones hardly change."""
        return float(np.sqrt(np.abs(self.errors[self.data.held_out == held_out])).mean() ** 2)
