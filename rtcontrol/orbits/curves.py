"""Pseudo-arclength continuation of a curve F(z) = 0, where z has one entry more than F."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from rtcontrol.models.jit import Array

Equations = Callable[[Array], tuple[Array, Array]]  # z -> F and its Jacobian
MAX_TURN = 0.2  # radians in one step
LEAST_STEP = 1e-9


class Stuck(Exception):
    """No step, however short, converges."""


@dataclass(frozen=True, eq=False)
class Point:
    z: Array
    tangent: Array
    jacobian: Array


@dataclass(frozen=True)
class Curve:
    equations: Equations
    precision: float  # of z

    def correct(self, guess: Array, normal: Array) -> Point | None:
        """Newton's method in the plane through `guess`. The tangent found points along `normal`."""
        z, last, previous = guess, np.eye(len(guess))[-1], np.inf
        for _ in range(8):
            miss, jacobian = self.equations(z)
            system = np.vstack([jacobian, normal])
            if not (np.isfinite(system).all() and np.isfinite(miss).all()):
                return None
            try:
                step, tangent = np.linalg.solve(system, np.transpose([np.append(-miss, 0), last])).T
            except np.linalg.LinAlgError:
                return None
            z, length = z + step, float(np.linalg.norm(step))
            if length < self.precision:
                return Point(z, tangent / np.linalg.norm(tangent), jacobian)
            if length > 0.7 * previous:
                return None
            previous = length
        return None

    def step(self, point: Point, length: float) -> tuple[Point, float]:
        """The next point, at most `length` on, and the length to try after it."""
        while length > LEAST_STEP:
            guess = point.z + length * point.tangent
            if found := self.correct(guess, point.tangent):
                turn = np.arccos(min(float(found.tangent @ point.tangent), 1.0))
                drift = float(np.linalg.norm(found.z - guess)) / length
                # At a true corner no step is short enough, so a very short one may turn as it likes.
                if max(turn, 2 * drift) < MAX_TURN or (length < 100 * self.precision and drift < 10):
                    return found, length * (1.8 if turn < MAX_TURN / 2 else 1.0)
            length /= 2
        raise Stuck

    def changes(self, a: Point, b: Point, mark: Callable[[Point], Hashable]) -> Iterator[tuple[Point, Point]]:
        """Close pairs of points between `a` and `b` across which `mark` changes, in order."""
        marks = {a: mark(a), b: mark(b)}
        pending = [(a, b)]
        for _ in range(400):
            if not pending:
                return
            a, b = pending.pop()
            if marks[a] != marks[b]:
                chord = b.z - a.z
                length = np.linalg.norm(chord)
                middle = self.correct(a.z + chord / 2, chord / length) if length > 10 * self.precision else None
                if middle is None or np.linalg.norm(middle.z - a.z - chord / 2) > length:
                    yield a, b
                else:
                    marks[middle] = mark(middle)
                    pending += [(middle, b), (a, middle)]
