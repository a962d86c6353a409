"""The parts that a learned model may have besides its spring, its damper, its exciter and further modes."""

import itertools
import math
from typing import Any

import numpy as np

from rtcontrol.fitting.learning.balance import Balance, Frame, Numbers, Part
from rtcontrol.fitting.learning.solving import improve, screen
from rtcontrol.models.jit import Array, kernel


class Stop(Part):
    EDGES = 60  # that are tried across the range
    LEAST = 0.05  # of the spring's stiffness, that it must add. Less is a kink in a smooth spring, and no stop.

    def __init__(self, side: str, sign: float) -> None:
        self.side, self.sign, self.words = side, sign, f"a stop {side}"
        self.linear, self._edge = self.names = f"stop_{side}", f"edge_{side}"

    def edge(self, numbers: Numbers) -> float:
        return float(numbers[self._edge][0])

    def _terms(self, q: Array, v: Array, edge: float) -> Array:
        depth = np.maximum(self.sign * (q - edge), 0)
        touching = np.clip(0.5 + self.sign * (q - edge) / (np.abs(np.gradient(q)) + 1e-100), 0, 1)  # of the sample
        return np.array([self.sign * depth, self.sign * depth * np.sqrt(depth), v * touching, v * depth])

    def terms(self, balance: Balance) -> Array:
        return self._terms(balance.q, balance.v, self.edge(balance.numbers))

    def spring(self, numbers: Numbers, q: Array) -> Array:
        return np.asarray(numbers[self.names[0]] @ self._terms(q, 0 * q, self.edge(numbers)))

    def damping(self, numbers: Numbers, q: Array, v: Array) -> float:
        return float(numbers[self.names[0]] @ self._terms(q, v, self.edge(numbers)) @ v / (v @ v))

    def added(self, balance: Balance) -> Balance:
        """Together with its fellow on the other side, since either would pull the other off its place.

        They start at the best pair of a grid. The spline is made one cubic, or it would take their part.
        """
        stiff = improve(balance.without(STOPS[0]).without(STOPS[1]).regridded(1), 1, ())
        low, high = stiff.numbers["range"]
        edges = np.linspace(low, high, self.EDGES + 2)[1:-1]
        middle = np.clip(np.median(stiff.q), edges[1], edges[-2])
        depths = (np.maximum(np.sign(edge - middle) * (stiff.q - edge), 0) for edge in edges)
        effects = np.array([stiff.summing @ np.transpose([each, each * np.sqrt(each)]) for each in depths])
        pairs = list(
            itertools.product(np.flatnonzero(edges > middle).tolist(), np.flatnonzero(edges < middle).tolist())
        )
        best = pairs[np.argmin(screen(stiff, stiff.linear, effects, pairs))]
        for stop, place in zip(STOPS, best, strict=True):
            stiff = stiff.having(stop, **{stop.names[0]: np.zeros(4), stop.names[1]: [edges[place]]})
        return improve(improve(stiff, 1, ()), 4, enough=0.02)

    def ranges(self, balance: Balance) -> dict[str, Any]:
        return {self._edge: balance.numbers["range"]}

    def is_physical(self, balance: Balance) -> bool:
        """It pushes back from the start, and the spring as a whole is the stiffer for it."""
        edge, (low, high) = self.edge(balance.numbers), balance.numbers["range"]
        depth = min(high - edge if self.sign > 0 else edge - low, (high - low) / 8)
        if not depth > 0:
            return False
        before, at, beyond = balance.spring(edge + self.sign * depth * np.array([-1.0, 0.0, 1.0]))
        stiffness = np.ptp(balance.spring(np.linspace(low, high, 50))) / (high - low)
        own = self.spring(balance.numbers, edge + self.sign * depth * np.array([0.0, 1.0]))[1]
        return bool(min(self.sign * own, self.sign * (before - 2 * at + beyond)) > self.LEAST * stiffness * depth)

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys[self.names[0]] = np.append(self.edge(numbers) - frame.zero, numbers[self.names[0]])


@kernel
def _joint_force(v: Array, h: float, slip: float, fastest: float) -> Array:
    """As a share of that at which it slips."""
    state = np.zeros(len(v))
    for k in range(1, len(v)):
        speed = (v[k - 1] + v[k]) / 2
        share = 1 - math.exp(-h * abs(speed) / (slip + abs(speed) / fastest))
        state[k] = state[k - 1] + share * (math.copysign(1, speed) - state[k - 1])
    return state


class Friction(Part):
    """Dahl's, as in a bolted joint. Its slip is held as a logarithm."""

    names, linear, words = ("joint", "slip"), "joint", "friction"
    RATE = 4.0  # times the motion's frequency. A quicker joint would need shorter steps of the integrator.
    SLIPS = (0.004, 0.01, 0.025)  # that are tried, as shares of the range

    def terms(self, balance: Balance) -> Array:
        data = balance.data
        return _joint_force(balance.v, data.h, math.exp(balance.numbers["slip"][0]), self.RATE * data.omega)[None]

    def ranges(self, balance: Balance) -> dict[str, Any]:
        return {"slip": np.log(np.multiply((0.003, 0.1), np.ptp(balance.numbers["range"])))}

    def damping(self, numbers: Numbers, q: Array, v: Array) -> float:
        slipping = max(1 - 2 * math.exp(numbers["slip"][0]) / np.ptp(q), 0)
        return float(numbers["joint"][0] * slipping * np.abs(v).sum() / (v @ v))

    def added(self, balance: Balance) -> Balance:
        slips = np.log(np.multiply(self.SLIPS, np.ptp(balance.numbers["range"])))
        tried = [improve(balance.having(self, joint=[0], slip=[slip]), 1, ()) for slip in slips]
        best = improve(min(tried, key=lambda each: each.cost()), 2, ["slip"], 0.02)
        return best if self.is_physical(best) else balance

    def is_physical(self, balance: Balance) -> bool:
        return bool(balance.numbers["joint"][0] > 0)

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        if numbers["joint"][0] > 0:
            keys["joint"] = [numbers["joint"][0], math.exp(numbers["slip"][0]), self.RATE * frame.omega]


class Drag(Part):
    names, linear, words = ("drag",), "drag", "damping that changes with speed"

    def terms(self, balance: Balance) -> Array:
        return np.array([balance.v * np.abs(balance.v), balance.v * balance.v * balance.v])

    def damping(self, numbers: Numbers, q: Array, v: Array) -> float:
        return float(numbers["drag"] @ [np.abs(v), v * v] @ (v * v) / (v @ v))

    def added(self, balance: Balance) -> Balance:
        return improve(balance.having(self, drag=[0, 0]), 1, ())

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys["damping"] = np.append(keys["damping"], numbers["drag"])


class Warming(Part):
    """The spring's stiffness and the sensor's zero drift while they are measured. The file gets the last of each."""

    names, linear = ("warming",), "warming"

    def terms(self, balance: Balance) -> Array:
        return np.asarray(balance.data.ages * [balance.spring(balance.q), balance.spline(balance.q, 1)])

    def added(self, balance: Balance) -> Balance:
        """In a ring-down, time goes with the size, and so a drift cannot be told from the spring."""
        return improve(balance.having(self, warming=[0, 0]), 1, ()) if balance.data.is_driven else balance

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        pass


class MovingBase(Part):
    """The exciter moves the spring's far end, as a base does under a sensor of absolute motion."""

    names = ("shift",)
    SHOWS = 0.85  # the share to which it must bring the errors at its first try
    ARMATURES = ((0.06, 0.6, 1.3), (0.06, 1.2, 1.0))  # the exciter's poles, with the data's mean frequency as the unit

    def shift(self, balance: Balance) -> Array:
        return np.asarray(balance.numbers["shift"] @ balance.exciter[1:])

    def added(self, balance: Balance) -> Balance:
        """From the exciter as it is. Where a base is likely, also from an armature that does all the pushing."""
        best = improve(balance.having(self, shift=np.zeros(3)), 4, enough=0.02)
        if not (balance.data.order or best.cost() < self.SHOWS * balance.cost()):  # most rate sensors see a base
            return best
        omega, pushes = balance.data.omega, balance.numbers["push"] @ balance.exciter
        for poles in np.multiply(self.ARMATURES, [omega, omega, 1]):
            bare = balance.changed(poles=np.log(poles))
            moved = np.linalg.lstsq(bare.exciter[2:].T, pushes / omega**2, rcond=None)[0]
            start = bare.having(self, shift=[0, *moved], push=np.zeros(4))
            best = min(best, improve(improve(start, 1, ()), 6, enough=0.02), key=lambda each: each.cost())
        return best

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys["shift"] = numbers["shift"] / frame.gain


class Saturation(Part):
    """Of the amplifier, as a tanh. Its level is held as a logarithm."""

    names, words = ("saturation",), "an amplifier that saturates"

    def ranges(self, balance: Balance) -> dict[str, Any]:
        return {"saturation": np.log(np.multiply((0.2, 20), np.abs(balance.data.drive).max()))}

    def added(self, balance: Balance) -> Balance:
        if not (most := np.abs(balance.data.drive).max()):
            return balance
        return improve(improve(balance.having(self, saturation=[math.log(2 * most)]), 1, ()), 3, ["saturation"], 0.01)

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys["saturation"] = math.exp(numbers["saturation"][0])


STOPS = Stop("above", 1.0), Stop("below", -1.0)
OF_ONE_MODE = (MovingBase(), *STOPS, Warming(), Saturation(), Friction(), Drag())  # first those that can hide others
