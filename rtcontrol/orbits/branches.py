"""Following a periodic orbit in one parameter, and locating its bifurcations."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtcontrol.models.jit import Array
from rtcontrol.orbits.curves import Curve, Point, Stuck
from rtcontrol.orbits.family import Family
from rtcontrol.orbits.motions import Attractor
from rtcontrol.orbits.shooting import period_map
from rtcontrol.rig.rig import Rig

FOLD, DOUBLING, GRAZING, BRANCH_POINT, TORUS = "fold", "period-doubling", "grazing", "branch-point", "torus"
CLOSED = "it has closed on itself"
PRECISION = 1e-8
BREAK = 1e-4  # a step has jumped to another curve if no points can be found in between that are closer than this
FIRST_STEP, LONGEST_STEP = 1e-3, 0.025
MAX_WORK = 2400  # points times forcing periods, in each direction
MAX_MULTIPLIER = 1e5  # beyond this, differences no longer give the other multipliers


@dataclass(frozen=True, eq=False)
class Orbit:
    period: int  # its branch's, or half that where the branch is born in a period doubling
    value: float  # of the parameter
    state: Array  # at forcing phase 0
    multipliers: NDArray[np.complex128]
    contact_time: float
    peak_to_peak: float
    mean: float
    stable: bool  # from here to the next orbit of its walk
    kind: str | None = None  # of bifurcation
    units: tuple[float, float] = 1.0, 1.0  # the natural sizes of the parameter and of x

    def is_same(self, other: "Orbit") -> bool:
        """Whether two walks have met one bifurcation, perhaps at different phases of the orbit."""
        own, others = (np.divide([each.value, each.peak_to_peak], self.units) for each in (self, other))
        alike = np.allclose(own, others, [1e-6, 1e-3], 1e-7)
        return (self.kind, self.period) == (other.kind, other.period) and alike


@dataclass
class Walk:
    """One direction from a start."""

    orbits: list[Orbit] = field(default_factory=list)
    end: str = ""  # why it goes no further, unless it reached the end of the range

    def loss(self) -> Orbit | None:
        """Where it first stops being stable."""
        return next((orbit for orbit in self.orbits if not orbit.stable), None)


@dataclass(frozen=True)
class Branch:
    name: str
    period: int
    walks: list[Walk]  # down, then up; a doubled branch has one

    def stable_span(self) -> tuple[Orbit, Orbit]:
        """The orbits below and above the start at which it stops being stable, or at which the walks end."""
        down, up = (walk.loss() or walk.orbits[-1] for walk in self.walks)
        return down, up

    @property
    def bifurcations(self) -> list[Orbit]:
        return sorted((orbit for walk in self.walks for orbit in walk.orbits if orbit.kind), key=lambda o: o.value)


class _Mark(NamedTuple):
    """Each of these changes at one kind of bifurcation."""

    contacts: int
    rising: bool
    below_minus_one: bool
    above_one: bool
    stable: bool


class _Walker:
    def __init__(self, family: Family) -> None:
        self.family, self.curve = family, Curve(family.equations, PRECISION)
        self._shape = functools.lru_cache(8)(lambda point: family.shape(point.z))

    def multipliers(self, point: Point) -> NDArray[np.complex128]:
        found = np.linalg.eigvals(self.family.monodromy(point.jacobian)).astype(complex)
        return found[np.argsort(-np.abs(found))]

    def mark(self, point: Point) -> _Mark:
        found = self.multipliers(point)
        below, above = (bool(np.prod(1 - sign * found).real < 0) for sign in (-1, 1))
        return _Mark(self._shape(point).contacts, bool(point.tangent[-1] > 0), below, above, bool(abs(found[0]) < 1))

    def orbit(self, point: Point, kind: str | None = None) -> Orbit:
        shape, found, z = self._shape(point), self.multipliers(point), point.z
        value, state, stable = self.family.values(z)[0], self.family.state(z), bool(abs(found[0]) < 1)
        sizes, units = (shape.contact_time, shape.peak_to_peak, shape.mean), (self.family.units[-1], self.family.size)
        return Orbit(self.family.period, value, state, found, *sizes, stable, kind, units)

    def events(self, a: Point, b: Point) -> Iterator[tuple[Point, str | None]]:
        """The point just past each bifurcation between two points, with its kind. None marks a break in the curve."""
        for before, after in self.curve.changes(a, b, lambda point: self.mark(point)._replace(rising=True)):
            old, new = self.mark(before), self.mark(after)
            if np.linalg.norm(after.z - before.z) > BREAK:
                yield after, None
            if old.contacts != new.contacts:
                yield after, GRAZING
            if old.below_minus_one != new.below_minus_one:
                yield after, DOUBLING
            if old.above_one != new.above_one:
                # Their product keeps its sign at a fold. It is judged from afar, since at a branch point it is lost.
                far = self.mark(a), self.mark(b)
                crossed = (far[0].rising != far[1].rising) != (far[0].above_one != far[1].above_one)
                yield after, BRANCH_POINT if crossed else FOLD
            elif old.stable != new.stable and abs(self.multipliers(after)[0].imag) > 1e-3:
                yield after, TORUS

    def walk(self, start: Point, phases: Sequence[Array] = (), only_stable: bool = False) -> Walk:
        """`phases` are the start at each of its phases. A closed branch may come back to any of them."""
        family, walk, point, length = self.family, Walk([self.orbit(start)]), start, FIRST_STEP
        while len(walk.orbits) < max(MAX_WORK // family.period, 200):
            try:
                ahead, length = self.curve.step(point, min(length, self._longest(point)))
            except Stuck:
                walk.end = "no step converges, however short. The orbit may slide along the contact, or end in a corner"
                return walk
            if (last := self._before_halving(point, ahead)) and family.inside(last.z):
                origin = dataclasses.replace(self.orbit(last, DOUBLING), period=family.period // 2, stable=False)
                walk.orbits.append(origin)
                walk.end = f"it joins the period-{origin.period} orbit from which it is born"
                return walk
            if leaving := not family.inside(ahead.z):
                ahead = next(self.curve.changes(point, ahead, lambda p: family.inside(p.z)), (point,))[0]
            homing = len(walk.orbits) > 10 and start.tangent[-1] * point.tangent[-1] > 0
            home = next((z for z in phases if homing and _passes(z - point.z, ahead.z - point.z)), None)
            if closing := home is not None and self.curve.correct(home, point.tangent):
                ahead = closing
            events = list(self.events(point, ahead))
            if any(kind is None for _, kind in events):
                length = float(np.linalg.norm(ahead.z - point.z)) / 4
                continue
            walk.orbits += [*(self.orbit(*event) for event in events), self.orbit(ahead)]
            if closing:
                walk.end = CLOSED
            elif abs(walk.orbits[-1].multipliers[0]) > MAX_MULTIPLIER:
                walk.end = f"it is too unstable to follow, with a multiplier over {MAX_MULTIPLIER:g}"
            if walk.end or leaving or (only_stable and walk.loss()):
                return walk
            point = ahead
        walk.end = f"it has reached the limit of {len(walk.orbits)} points. Narrow the range"
        return walk

    def _longest(self, point: Point) -> float:
        """Near a grazing, a whole loop of bifurcations can fit within a usual step."""
        nearest = np.abs(self._shape(point).extrema[:, 1]).min(initial=np.inf)
        grown = max(float(np.linalg.norm(point.z[:-1])) / 2, 1.0)  # an orbit may become many times as large as it began
        in_parameter = LONGEST_STEP / (abs(point.tangent[-1]) + 1e-9)
        return float(min(LONGEST_STEP * grown, in_parameter, 2 * nearest + FIRST_STEP))

    def _before_halving(self, a: Point, b: Point) -> Point | None:
        """Beyond the point where its two halves are equal, a branch only retraces itself with them swapped."""
        if self.family.period % 2 or (way := self._split(a)) @ self._split(b) >= 0:
            return None
        apart = 1e-4 * np.linalg.norm(way)  # at the point itself the equations are singular
        return next(self.curve.changes(a, b, lambda point: bool(self._split(point) @ way > apart)), (a,))[0]

    def _split(self, point: Point) -> Array:
        state = self.family.state(point.z)
        half_way = period_map(self.family.flow(point.z), state, self.family.period // 2)
        return (half_way - state) / self.family.units[: len(state)]


def _passes(offset: Array, chord: Array) -> bool:
    along = float(offset @ chord) / max(float(chord @ chord), 1e-300)
    return bool(0 < along <= 1 and np.linalg.norm(offset - along * chord) < 0.1 * np.linalg.norm(chord))


def follow(
    rig: Rig, attractor: Attractor, parameter: str, low: float, high: float, only_stable: bool = False
) -> Branch:
    """Both ways from the rig's own value, round folds, until the branch leaves the range."""
    family = Family(rig, attractor.period, {parameter: (low, high)}, attractor)
    walker, walks = _Walker(family), list[Walk]()
    phases = [family.pack(point, rig.parameters[parameter]) for point in family.points(attractor)]
    for direction in (-1, 1):
        normal = direction * np.eye(family.n + 1)[-1]
        start = walker.curve.correct(phases[0], normal)
        if start is None:
            raise rig.error(f"{attractor.name}", f"is at a bifurcation already. Move {parameter} a little")
        walks.append(walker.walk(start, phases, only_stable or any(walk.end == CLOSED for walk in walks)))
    down = walks[0]
    if down.end == CLOSED and down.loss():  # the walk up has the stable stretch by which this one came home
        last = max(k for k, orbit in enumerate(down.orbits) if not orbit.stable)
        down.orbits[last + 1 :] = [dataclasses.replace(down.orbits[last + 1], kind=None, stable=False)]
    return Branch(attractor.name, attractor.period, walks)


def follow_doubled(
    rig: Rig, attractor: Attractor, parent: Branch, at: Orbit, parameter: str, low: float, high: float
) -> Branch:
    """The branch of twice the period that leaves `parent` at a period doubling, along the multiplier -1's vector."""
    single, double = (Family(rig, k * parent.period, {parameter: (low, high)}, attractor) for k in (1, 2))
    z = single.pack(at.state, at.value)
    values, vectors = np.linalg.eig(single.monodromy(single.equations(z)[1]))
    direction = np.append(vectors[:, np.abs(values + 1).argmin()].real, 0)
    walker, walk = _Walker(double), Walk(end="it could not be started")
    for offset in (1e-3, 3e-3, 1e-4, 1e-5):
        if start := walker.curve.correct(z + offset * direction, direction):
            walk = walker.walk(start)
            break
    where = f"{at.value:.5f}" if abs(at.value) >= 0.01 else f"{at.value:.5g}"
    return Branch(f"period-{double.period} from {parameter} = {where}", double.period, [walk])
