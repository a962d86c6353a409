"""All that `rtcontrol continue` finds: branches, their bifurcations and, with two parameters, loci and a region."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtcontrol.models.jit import Array
from rtcontrol.orbits.branches import DOUBLING, FOLD, GRAZING, Branch, Orbit, Walk, follow, follow_doubled
from rtcontrol.orbits.family import Ranges
from rtcontrol.orbits.motions import Attractor
from rtcontrol.orbits.regions import Locus, boundary, coexistence, follow_locus, is_soon
from rtcontrol.rig.lab import find_axis
from rtcontrol.rig.rig import Rig


@dataclass(frozen=True, eq=False)
class Survey:
    ranges: Ranges
    branches: list[Branch]
    spans: dict[str, list[float]]  # attractor: the least and greatest value at which it is stable
    loci: list[Locus]
    region: Array  # rows of (second parameter, least first, greatest first)
    notes: list[str]

    @property
    def cusps(self) -> list[list[float]]:
        """Two folds that meet in a cusp both find it."""
        distinct: list[list[float]] = []
        for cusp in (cusp for locus in self.loci for cusp in locus.cusps):
            distinct += [] if any(np.allclose(cusp, other, 1e-3, 0) for other in distinct) else [cusp]
        return distinct


def survey(
    rig: Rig, attractors: Sequence[Attractor], ranges: Ranges, doublings: int, progress: Callable[[float], None]
) -> Survey:
    for name, ends in ranges.items():
        find_axis(rig, name).in_model(ends)  # refuses bad names and ranges
    notes, wide = [], {}
    for name, (low, high) in ranges.items():
        wide[name] = min(low, rig.parameters[name]), max(high, rig.parameters[name])
        if wide[name] != (low, high):
            notes.append(f"The range of {name} is widened to take in the rig's own value, {rig.parameters[name]:g}.")
    (parameter, (low, high)), *second = wide.items()
    chosen, branches, loci, region = [], list[Branch](), list[Locus](), np.zeros((0, 3))
    for count, attractor in enumerate(attractors):
        progress(count / len(attractors))
        branch = follow(rig, attractor, parameter, low, high)
        chosen.append((attractor, branch))
        generation = [] if _merge(branches, branch) else [branch]
        for depth in range(doublings + 1):
            branches += generation
            parents, generation = generation if depth < doublings else [], []
            for parent in parents:
                for walk in parent.walks:
                    doubling = (o for o in _felt(walk) if o.kind == DOUBLING and o.period == parent.period)
                    if orbit := next(doubling, None):
                        doubled = follow_doubled(rig, attractor, parent, orbit, parameter, low, high)
                        generation += [] if _merge(generation, doubled) else [doubled]
        for origin in _worth_following(branch) if second else ():
            if not any(origin.is_same(locus.origin) for locus in loci):
                loci.append(follow_locus(rig, attractor, branch, origin, wide))
    for branch in branches:
        for walk in branch.walks:
            place = f" at {parameter} = {walk.orbits[-1].value:.6g}" if walk.orbits else ""
            notes += [f"{branch.name} stops{place}: {walk.end}."] * bool(walk.end)
    for locus in loci:
        for end, point in dict(zip(locus.ends, locus.points[[0, -1]], strict=True)).items():
            place = f"({point[0]:.5g}, {point[1]:.5g})"
            notes += [f"The {locus.origin.kind} of {locus.branch} stops at {place}: {end}."] * bool(end)
    if second:
        region, note = coexistence(rig, chosen, loci, wide)
        notes += [note] * bool(note)
    spans = {branch.name: [orbit.value for orbit in branch.stable_span()] for _, branch in chosen}
    return Survey(wide, branches, spans, loci, region, notes)


def _merge(branches: list[Branch], new: Branch) -> bool:
    """If `new` is one of `branches` again, as where two attractors lie on one branch, add its name to that."""
    for k, branch in enumerate(branches):
        if branch.period == new.period and any(a.is_same(b) for a in branch.bifurcations for b in new.bifurcations):
            branches[k] = dataclasses.replace(branch, name=f"{branch.name}, {new.name}")
            return True
    return False


def _worth_following(branch: Branch) -> list[Orbit]:
    """Where the attractor is lost, and every fold that it can meet, since two of those may make a cusp."""
    grazings = [orbit for orbit in branch.bifurcations if orbit.kind == GRAZING]
    felt = [orbit for walk in branch.walks for orbit in _felt(walk)]
    folds = [o for o in felt if o.kind == FOLD and not any(is_soon(o, grazing) for grazing in grazings)]
    return [*(end for end in map(boundary, branch.walks) if end and end.kind in (FOLD, DOUBLING, GRAZING)), *folds]


def _felt(walk: Walk) -> list[Orbit]:
    """The bifurcations that an experiment can meet: those with a stable orbit on at least one side."""
    return [orbit for before, orbit in pairwise(walk.orbits) if orbit.kind and (before.stable or orbit.stable)]
