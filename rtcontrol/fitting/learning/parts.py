"""The parts that a learned model may have besides its spring, its damper and its exciter. Each is one object.

A part owns some of the model's numbers. It knows what it adds to the balance of forces, where to look for it in the
data, how the rig file holds it, and what to tell the user.
"""

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import fft

from rtcontrol.fitting.learning.solving import improve, screen
from rtcontrol.models.jit import Array, kernel
from rtcontrol.models.learned import MAX_MODES

if TYPE_CHECKING:
    from rtcontrol.fitting.learning.balance import Balance

Numbers = dict[str, Array]  # by name. Those of a part that the model lacks are left out.


class Frame(NamedTuple):
    """How a rig file's numbers stand to those of a fit."""

    omega: float  # the data's mean frequency
    zero: float = 0.0  # from which the file counts q
    gain: float = 1.0  # by which it multiplies the drive
    offset: float = 0.0  # that it adds to the force


class Part:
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

    def terms(self, balance: "Balance") -> Array:
        return self._terms(balance.q, balance.v, self.edge(balance.numbers))

    def spring(self, numbers: Numbers, q: Array) -> Array:
        return np.asarray(numbers[self.names[0]] @ self._terms(q, 0 * q, self.edge(numbers)))

    def damping(self, numbers: Numbers, q: Array, v: Array) -> float:
        return float(numbers[self.names[0]] @ self._terms(q, v, self.edge(numbers)) @ v / (v @ v))

    def added(self, balance: "Balance") -> "Balance":
        """Together with its fellow on the other side, since either would pull the other off its place.

        They start at the best pair of a grid. The spline is made one cubic, or it would take their part.
        """
        stiff = improve(balance.without(STOPS[0]).without(STOPS[1]).regridded(1), 1, ())
        low, high = stiff.numbers["range"]
        edges = np.linspace(low, high, self.EDGES + 2)[1:-1]
        middle = np.clip(np.median(stiff.q), edges[1], edges[-2])
        depths = (np.maximum(np.sign(edge - middle) * (stiff.q - edge), 0) for edge in edges)
        effects = np.array([stiff.summing @ np.transpose([each, each * np.sqrt(each)]) for each in depths])
        pairs = list(itertools.product(np.flatnonzero(edges > middle), np.flatnonzero(edges < middle)))
        best = pairs[np.argmin(screen(stiff, stiff.linear, effects, pairs))]
        for stop, place in zip(STOPS, best, strict=True):
            stiff = stiff.changed(**{stop.names[0]: np.zeros(4), stop.names[1]: [edges[place]]})
        return improve(improve(stiff, 1, ()), 4, enough=0.02)

    def ranges(self, balance: "Balance") -> dict[str, Any]:
        return {self._edge: balance.numbers["range"]}

    def is_physical(self, balance: "Balance") -> bool:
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

    def terms(self, balance: "Balance") -> Array:
        data = balance.data
        return _joint_force(balance.v, data.h, math.exp(balance.numbers["slip"][0]), self.RATE * data.omega)[None]

    def ranges(self, balance: "Balance") -> dict[str, Any]:
        return {"slip": np.log(np.multiply((0.003, 0.1), np.ptp(balance.numbers["range"])))}

    def damping(self, numbers: Numbers, q: Array, v: Array) -> float:
        slipping = max(1 - 2 * math.exp(numbers["slip"][0]) / np.ptp(q), 0)
        return float(numbers["joint"][0] * slipping * np.abs(v).sum() / (v @ v))

    def added(self, balance: "Balance") -> "Balance":
        slips = np.log(np.multiply(self.SLIPS, np.ptp(balance.numbers["range"])))
        tried = [improve(balance.changed(joint=[0], slip=[slip]), 1, ()) for slip in slips]
        return improve(min(tried, key=lambda each: each.cost()), 2, ["slip"], 0.02)

    def is_physical(self, balance: "Balance") -> bool:
        return bool(balance.numbers["joint"][0] > 0)

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        if numbers["joint"][0] > 0:
            keys["joint"] = [numbers["joint"][0], math.exp(numbers["slip"][0]), self.RATE * frame.omega]


class Drag(Part):
    names, linear, words = ("drag",), "drag", "damping that changes with speed"

    def terms(self, balance: "Balance") -> Array:
        return np.array([balance.v * np.abs(balance.v), balance.v * balance.v * balance.v])

    def damping(self, numbers: Numbers, q: Array, v: Array) -> float:
        return float(numbers["drag"] @ [np.abs(v), v * v] @ (v * v) / (v @ v))

    def added(self, balance: "Balance") -> "Balance":
        return improve(balance.changed(drag=[0, 0]), 1, ())

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys["damping"] = np.append(keys["damping"], numbers["drag"])


class Warming(Part):
    """The spring's stiffness drifts while it is measured. The rig file gets the spring as it was last."""

    names, linear = ("warming",), "warming"

    def terms(self, balance: "Balance") -> Array:
        return np.array([balance.data.ages * balance.spring(balance.q)])

    def added(self, balance: "Balance") -> "Balance":
        """In a ring-down, time goes with the size, and so a drift cannot be told from the spring."""
        return improve(balance.changed(warming=[0]), 1, ()) if balance.data.is_driven else balance

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        pass


class MovingBase(Part):
    """The exciter moves the spring's far end, as a base does under a sensor of absolute motion.

    The base also gives way to the oscillator's force. Its coil damps it heavily, so that is in step with the speed.
    """

    names = ("shift", "give")
    SHOWS = 0.85  # the share to which it must bring the errors at its first try
    ARMATURES = ((0.06, 0.6, 1.3), (0.06, 1.2, 1.0))  # the exciter's poles, with the data's mean frequency as the unit

    def shift(self, balance: "Balance") -> Array:
        speed = np.gradient(balance.x, balance.data.h)
        return np.asarray(balance.numbers["shift"] @ balance.exciter[1:] + balance.numbers["give"] * speed)

    def added(self, balance: "Balance") -> "Balance":
        """From the exciter as it is. Where a base is likely, also from an armature that does all the pushing."""
        best = improve(balance.changed(shift=np.zeros(3), give=[0]), 4, enough=0.02)
        if not (balance.data.order or best.cost() < self.SHOWS * balance.cost()):  # most rate sensors see a base
            return best
        omega, pushes = balance.data.omega, balance.numbers["push"] @ balance.exciter
        for poles in np.multiply(self.ARMATURES, [omega, omega, 1]):
            bare = balance.changed(poles=np.log(poles))
            moved = np.linalg.lstsq(bare.exciter[2:].T, pushes / omega**2, rcond=None)[0]
            start = bare.changed(shift=[0, *moved], give=[0], push=np.zeros(4))
            best = min(best, improve(improve(start, 1, ()), 6, enough=0.02), key=lambda each: each.cost())
        return best

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys["shift"], keys["give"] = numbers["shift"] / frame.gain, numbers["give"][0]


class Saturation(Part):
    """Of the amplifier, as a tanh. Its level is held as a logarithm."""

    names, words = ("saturation",), "an amplifier that saturates"

    def ranges(self, balance: "Balance") -> dict[str, Any]:
        return {"saturation": np.log(np.multiply((0.2, 20), np.abs(balance.data.drive).max()))}

    def added(self, balance: "Balance") -> "Balance":
        if not (most := np.abs(balance.data.drive).max()):
            return balance
        return improve(improve(balance.changed(saturation=[math.log(2 * most)]), 1, ()), 3, ["saturation"], 0.01)

    def store(self, numbers: Numbers, keys: dict[str, Any], frame: Frame) -> None:
        keys["saturation"] = math.exp(numbers["saturation"][0])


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

    def weighted(self, balance: "Balance", kernel: Array) -> Array:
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

    def states(self, balance: "Balance") -> Array:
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

    def shift(self, balance: "Balance") -> Array:
        return np.asarray(balance.numbers[self._acts][1] * balance.states[self][0])

    def force(self, balance: "Balance") -> Array:
        return np.asarray(self._coefficients(balance.numbers, balance.data.omega)[1] @ balance.states[self])

    def ranges(self, balance: "Balance") -> dict[str, Any]:
        lowest, highest = np.log(np.multiply((self.LOWEST, self.HIGHEST), balance.data.omega))
        return {self._poles: ([lowest, -1.5, -0.3], [highest, 1.5, 0.3])}

    def added(self, balance: "Balance") -> "Balance":
        """From a probe's frequency for it, or else from the best few of a grid. It starts with no part in the motion."""
        data = balance.data
        if self._needs not in balance.numbers:
            return balance

        def idle_at(logarithm: float, antiresonance: float = 0.0) -> "Balance":
            poles = [logarithm, antiresonance, 0.02]
            return balance.changed(**{self._poles: poles, self._sources: np.zeros(5), self._acts: np.zeros(2)})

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


STOPS = Stop("above", 1.0), Stop("below", -1.0)
MODES = tuple(Mode(number) for number in range(MAX_MODES))
OF_ONE_MODE = (Warming(), MovingBase(), *STOPS, Saturation(), Friction(), Drag())  # first those that can hide the others
PARTS: tuple[Part, ...] = (*MODES, *OF_ONE_MODE)
