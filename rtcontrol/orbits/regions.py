"""Following bifurcations in two parameters, and the region between them where attractors coexist."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtcontrol.models.flow import lengths
from rtcontrol.models.jit import Array
from rtcontrol.orbits.branches import DOUBLING, FOLD, GRAZING, Branch, Orbit, Walk
from rtcontrol.orbits.curves import Curve, Point, Stuck
from rtcontrol.orbits.family import Family, Ranges
from rtcontrol.orbits.motions import Attractor
from rtcontrol.orbits.search import stable_orbit
from rtcontrol.rig.rig import Rig

PRECISION = 1e-6
LONGEST_STEP = 0.04
MAX_POINTS = 300  # in each direction
ROWS = 60  # of the region
# An orbit that is lost this soon after grazing, as a share of the parameter, is taken to end at the grazing.
SOON = 1e-3


@dataclass(frozen=True, eq=False)
class Locus:
    """A curve of one kind of bifurcation."""

    branch: str
    origin: Orbit
    points: Array  # rows of the two parameters
    start: int  # the row of `origin`
    cusps: list[list[float]]
    ends: list[str]  # why it stops short of the edge, if it does


class _Tracer:
    def __init__(self, family: Family, kind: str, z: Array) -> None:
        self.family, self.kind, self.curve = family, kind, Curve(self._equations, PRECISION)
        self.when = 0.0  # the share of the orbit at which it grazes
        self.look_at(z)

    def look_at(self, z: Array) -> None:
        if self.kind == GRAZING:
            extrema = self.family.shape(z).extrema
            self.when = extrema[np.abs(extrema[:, 1]).argmin(), 0]

    def _test(self, z: Array) -> float:
        family = self.family
        if self.kind == GRAZING:
            extrema = family.shape(z).extrema
            apart = np.abs((extrema[:, 0] - self.when + 0.5) % 1 - 0.5)
            return float(extrema[apart.argmin(), 1]) if len(extrema) else np.nan
        monodromy = family.monodromy(family.equations(z)[1])
        return float(np.linalg.det(monodromy + (1 if self.kind == DOUBLING else -1) * np.eye(family.n)))

    def _equations(self, z: Array) -> tuple[Array, Array]:
        miss, jacobian = self.family.equations(z)
        if not np.isfinite(jacobian).all():
            return np.append(miss, np.nan), np.full((len(z) - 1, len(z)), np.nan)
        gradient = [(self._test(z + nudge) - self._test(z - nudge)) / 1e-5 for nudge in 5e-6 * np.eye(len(z))]
        return np.append(miss, self._test(z)), np.vstack([jacobian, gradient])

    def walk(self, point: Point, cusps: list[list[float]]) -> tuple[list[list[float]], str]:
        family, points, length, first = self.family, list[list[float]](), 5e-3, point
        for count in range(MAX_POINTS):
            self.look_at(point.z)
            try:
                ahead, length = self.curve.step(point, min(length, LONGEST_STEP))
            except Stuck:
                return points, "no step converges, as where it meets another bifurcation"
            if leaving := not family.inside(ahead.z):
                ahead = next(self.curve.changes(point, ahead, lambda p: family.inside(p.z)), (point,))[0]
            # At a cusp the orbit goes on changing while the parameters stop and turn back.
            heading = point.tangent[-2:]
            if self.kind == FOLD and ahead.tangent[-2:] @ heading < 0:
                for cusp, _ in self.curve.changes(point, ahead, lambda p, way=heading: p.tangent[-2:] @ way > 0):  # type: ignore[misc]
                    cusps.append(family.values(cusp.z))
                    points.append(cusps[-1])
            points.append(family.values((point := ahead).z))
            if leaving:
                return points, ""
            if count > 20 and np.linalg.norm(point.z - first.z) < min(length, LONGEST_STEP):
                return points, "it has closed on itself"
        return points, f"it has reached the limit of {MAX_POINTS} points"


def follow_locus(rig: Rig, attractor: Attractor, branch: Branch, origin: Orbit, ranges: Ranges) -> Locus:
    family = Family(rig, origin.period, ranges, attractor)
    z = family.pack(origin.state, origin.value, rig.parameters[list(ranges)[1]])
    tracer, cusps, halves, ends = _Tracer(family, str(origin.kind), z), list[list[float]](), [], []
    for direction in (-1, 1):
        tracer.look_at(z)
        start = tracer.curve.correct(z, direction * np.eye(len(z))[-1])
        half, end = tracer.walk(start, cusps) if start else ([], "it is too close to another bifurcation to start")
        halves.append(half)
        ends.append(end)
    points = np.array([*halves[0][::-1], family.values(z), *halves[1]])
    return Locus(branch.name, origin, points, len(halves[0]), cusps, ends)


def boundary(walk: Walk) -> Orbit | None:
    """The bifurcation at which the attractor is lost, or None if the walk ends first."""
    loss = walk.loss()
    if loss is None:
        return None
    before = walk.orbits[: walk.orbits.index(loss)]
    return next((orbit for orbit in before if orbit.kind == GRAZING and is_soon(orbit, loss)), loss)


def is_soon(orbit: Orbit, other: Orbit) -> bool:
    return abs(orbit.value - other.value) < SOON * abs(other.value)


def coexistence(
    rig: Rig, chosen: Sequence[tuple[Attractor, Branch]], loci: Sequence[Locus], ranges: Ranges
) -> tuple[Array, str]:
    """Rows of (second parameter, least first, greatest first), and why the region may be larger than that.

    It lies between the loci at which each attractor is lost. Inside it each is checked, in case yet
    another bifurcation cuts in.
    """
    (low, high), (bottom, top) = ranges.values()
    here, sides, note = rig.parameters[list(ranges)[1]], [], ""
    for upper in (False, True):
        ends = [(end, branch) for _, branch in chosen if (end := boundary(branch.walks[upper]))]
        ends.sort(key=lambda pair: pair[0].value, reverse=not upper)
        for rank, (end, branch) in enumerate(ends):
            locus = next((locus for locus in loci if locus.origin.is_same(end)), None)
            if locus is None and rank == 0:
                return np.zeros((0, 3)), f"{branch.name} is lost at a {end.kind}, which cannot be followed."
            if locus:
                piece = _single_valued(locus)
                # A locus that leaves by a side edge bounds nothing further on. One that turns back ends the region.
                free = [np.isclose(p, [low, high], atol=1e-4 * (high - low), rtol=0).any() for p in piece[[0, -1], 0]]
                bottom = bottom if free[0] else max(bottom, piece[0, 1])
                top = top if free[1] else min(top, piece[-1, 1])
                sides.append((upper, piece))
    levels = np.unique([*np.linspace(bottom, top, ROWS), here])
    least, greatest = np.full(len(levels), low), np.full(len(levels), high)
    for upper, piece in sides:
        side = np.interp(levels, piece[:, 1], piece[:, 0])
        least, greatest = (least, np.minimum(greatest, side)) if upper else (np.maximum(least, side), greatest)
    rows, start = np.transpose([levels, least, greatest]), int(np.searchsorted(levels, here))
    reach = []
    for way in (rows[start::-1], rows[start:]):
        wide = list(itertools.takewhile(lambda row: row[2] - row[1] > 1e-4 * (high - low), way))
        held = min(_holds(rig, a, ranges, wide, share) for a, _ in chosen for share in (0.1, 0.5, 0.9))
        reach.append(min(held + (held == len(wide)), len(way)))  # with the tip, where it closes
        if held < len(wide):
            note = "Beyond the shaded rows an attractor is lost in another way. Start from there to map it."
    return rows[start - max(reach[0] - 1, 0) : start + reach[1]], note


def _single_valued(locus: Locus) -> Array:
    """The stretch around the start along which the second parameter only rises."""
    turns = np.flatnonzero(np.diff(locus.points[:, 1]) <= 0)
    first = turns[turns < locus.start].max(initial=-1) + 1
    last = turns[turns >= locus.start].min(initial=len(locus.points))
    return locus.points[first : last + 1]


def _holds(rig: Rig, attractor: Attractor, ranges: Ranges, rows: Sequence[Array], share: float) -> int:
    """For how many of the rows the attractor can be carried along, at this share of their width."""
    family = Family(rig, attractor.period, ranges, attractor)
    at = np.array([rig.parameters[name] for name in ranges])
    state, slope = family.points(attractor)[0], np.zeros(family.n)
    for count, (level, low, high) in enumerate(rows):
        goal, done, part, origin = np.array([low + share * (high - low), level]), 0.0, 1.0, at
        while done < 1:
            part = min(part, 1 - done)
            trial = origin + (done + part) * (goal - origin)
            guess = state + part * slope
            points = stable_orbit(flow := family.flow(family.pack(state, *trial)), guess, attractor.period)
            if points is not None and len(points) == attractor.period:
                found = points[lengths(flow, points - guess).argmin()]
                if lengths(flow, found - guess) < 0.1 * family.size:
                    slope = (found - state) / part * (count > 0)
                    state, at, done, part = found, trial, done + part, 2 * part
                    continue
            if (part := part / 2) < 1e-3:
                return count
    return len(rows)
