"""All that `rtcontrol continue` finds: branches, their bifurcations and, with two parameters, loci and a region."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rtcontrol.models.jit import Array
from rtcontrol.orbits.attractors import Attractor
from rtcontrol.orbits.branches import DOUBLING, FOLD, GRAZING, Branch, Orbit, follow, follow_doubled
from rtcontrol.orbits.family import Family, Ranges
from rtcontrol.orbits.regions import Locus, boundary, coexistence, follow_locus
from rtcontrol.rig.rig import Rig


@dataclass(frozen=True, eq=False)
class Survey:
    ranges: Ranges
    branches: list[Branch]
    loci: list[Locus]
    region: Array  # rows of (second parameter, least first, greatest first)
    notes: list[str]

    @property
    def cusps(self) -> list[list[float]]:
        """Two folds that meet in a cusp both find it."""
        distinct: list[list[float]] = []
        for cusp in (cusp for locus in self.loci for cusp in locus.cusps):
            distinct += [] if any(np.allclose(cusp, other, 1e-3) for other in distinct) else [cusp]
        return distinct


def survey(
    rig: Rig, attractors: Sequence[Attractor], ranges: Ranges, doublings: int, progress: Callable[[float], None]
) -> Survey:
    Family(rig, 1, ranges, 1.0)  # refuses bad names and ranges
    notes, wide = [], {}
    for name, (low, high) in ranges.items():
        wide[name] = min(low, rig.parameters[name]), max(high, rig.parameters[name])
        if wide[name] != (low, high):
            notes.append(f"The range of {name} is widened to take in the rig's own value, {rig.parameters[name]:g}.")
    (parameter, (low, high)), *second = wide.items()
    chosen, branches, loci, region = [], list[Branch](), list[Locus](), np.zeros((0, 3))
    for count, attractor in enumerate(attractors):
        progress(count / len(attractors))
        generation = [follow(rig, attractor, parameter, low, high)]
        chosen.append((attractor, generation[0]))
        for depth in range(doublings + 1):
            branches += generation
            generation = [
                follow_doubled(rig, attractor, parent, orbit, parameter, low, high)
                for parent in (generation if depth < doublings else [])
                for orbit in _felt(parent)
                if orbit.kind == DOUBLING
            ]
        if second:
            branch = chosen[-1][1]
            ends = [end for end in map(boundary, branch.walks) if end and end.kind in (FOLD, DOUBLING, GRAZING)]
            origins = dict.fromkeys([*ends, *(o for o in _felt(branch) if o.kind in (FOLD, DOUBLING, GRAZING))])
            loci += [follow_locus(rig, attractor, branch, origin, wide) for origin in origins]
    for branch in branches:
        for walk in branch.walks:
            place = f" at {parameter} = {walk.orbits[-1].value:.6g}" if walk.orbits else ""
            notes += [f"{branch.name} stops{place}: {walk.end}."] * bool(walk.end)
    for locus in loci:
        for end, point in dict(zip(locus.ends, locus.points[[0, -1]], strict=True)).items():
            notes += [
                f"The {locus.origin.kind} of {locus.branch} stops at ({point[0]:.5g}, {point[1]:.5g}): {end}."
            ] * bool(end)
    if second:
        region, note = coexistence(rig, chosen, loci, wide)
        notes += [note] * bool(note)
    return Survey(wide, branches, loci, region, notes)


def _felt(branch: Branch) -> list[Orbit]:
    """The bifurcations that an experiment can meet: those with a stable orbit on at least one side."""
    return [
        orbit
        for walk in branch.walks
        for before, orbit in zip(walk.orbits, walk.orbits[1:], strict=False)
        if orbit.kind and (before.stable or orbit.stable)
    ]
