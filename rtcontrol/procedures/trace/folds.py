"""The points of a branch that was traced on a rig, and the bifurcations between them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import find_peaks

from rtcontrol.analysis.motion import Motion
from rtcontrol.models.jit import Array
from rtcontrol.orbits.branches import BRANCH_POINT, DOUBLING, FOLD, TORUS
from rtcontrol.procedures.diagrams import Course, describe
from rtcontrol.procedures.trace.stability import Stability

PROMINENCE = 0.002  # of the range. A branch that turns back by less may only be noise.
UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class TracedPoint:
    value: float
    peak_to_peak: float
    stability: Stability
    gains: tuple[float, float]  # kp and kd
    first: Array  # the size and the unwrapped phase, as `Balance` has them
    motion: Motion

    def summary(self, course: Course) -> dict[str, Any]:
        residual, (kp, kd) = math.sqrt(np.mean(self.motion.u**2)), self.gains
        first: dict[str, Any] = {"value": course.axis.as_given(self.value), "peak_to_peak": self.peak_to_peak}
        first |= {"stable": self.stability.stable, "residual_input": residual, "kp": kp, "kd": kd}
        return first | describe(course.rig, self.motion, self.peak_to_peak) | course.in_lab_units(self.value)


def find_bifurcations(points: Sequence[TracedPoint], span: float) -> list[tuple[str, float, float, Motion]]:
    """Folds, where the branch turns back, and any other change of stability. They are in the branch's order.

    Each is its kind, its value, its peak-to-peak, and the nearest motion that was measured.
    """
    values = np.array([point.value for point in points])
    turns = [int(k) for sign in (1, -1) for k in find_peaks(sign * values, prominence=PROMINENCE * span)[0]]
    found = {k: (FOLD, *_vertex(points[k - 1 : k + 2])) for k in turns}
    judged = [k for k, point in enumerate(points) if point.stability.stable is not None]
    for k, following in itertools.pairwise(judged):
        one, other = points[k], points[following]
        if one.stability.stable != other.stability.stable and not any(k - 1 <= turn <= following + 1 for turn in turns):
            kind = _kind((other if one.stability.stable else one).stability.multiplier)
            if kind == BRANCH_POINT and following == len(points) - 1:  # or a fold, had the trace gone on
                kind = UNKNOWN
            found[k] = kind, (one.value + other.value) / 2, (one.peak_to_peak + other.peak_to_peak) / 2
    return [(*found[k], points[k].motion) for k in sorted(found)]


def _vertex(three: Sequence[TracedPoint]) -> tuple[float, float]:
    """The value and the peak-to-peak at the tip of the parabola through them."""
    places = np.array([point.first / [three[1].first[0], 1] for point in three])
    along = (places - places[1]) @ (places[2] - places[0])
    if not along[0] < 0 < along[2]:
        return three[1].value, three[1].peak_to_peak
    parabola = np.polyfit(along, [point.value for point in three], 2)
    tip = -parabola[1] / (2 * parabola[0])
    return float(np.polyval(parabola, tip)), float(np.interp(tip, along, [point.peak_to_peak for point in three]))


def _kind(multiplier: complex | None) -> str:
    if multiplier is None:
        return UNKNOWN
    if abs(multiplier.imag) > 0.05 * abs(multiplier):
        return TORUS
    return DOUBLING if multiplier.real < 0 else BRANCH_POINT
