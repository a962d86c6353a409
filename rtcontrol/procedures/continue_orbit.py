"""`continue`: a model's branches and bifurcations. `orbits/branches.py` follows them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.answer import Answer
from rtcontrol.errors import InputError, suggest
from rtcontrol.figures import Figure, check_picture
from rtcontrol.files import AnyPath, check_output, save_csv
from rtcontrol.orbits.attractors import find_attractors
from rtcontrol.orbits.branches import DOUBLING, FOLD, GRAZING, Branch
from rtcontrol.orbits.motions import Attractor
from rtcontrol.orbits.survey import Survey, survey
from rtcontrol.progress import Progress
from rtcontrol.rig.lab import Axis, find_axis, sizes
from rtcontrol.rig.loading import AnyRig, as_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.targets import find_orbit

MEASURES = ("contact-time", "peak-to-peak")


@dataclass(frozen=True, eq=False, repr=False)
class Continuation(Answer):
    bifurcations: list[dict[str, Any]]  # folds, period doublings and grazings: kind, value, branch
    other_bifurcations: list[dict[str, Any]]
    stable: dict[str, list[float]]  # attractor: the least and greatest value at which it is stable
    branches: list[dict[str, Any]]
    loci: list[dict[str, Any]]
    cusps: list[list[float]]
    region: list[list[float]]
    notes: list[str]
    rig: Rig = field(repr=False)
    survey: Survey = field(repr=False)
    measure: str = field(repr=False)  # the attribute of an orbit that goes up the diagram

    def __repr__(self) -> str:
        points = ", ".join(f"{point['kind']} at {point['value']:.6g}" for point in self.bifurcations)
        parameter = next(iter(self.survey.ranges))
        return f"<Continuation of {', '.join(self.stable)} in {parameter}: {points or 'no bifurcation'}>"

    def plot(self, path: AnyPath | None = None) -> Figure:
        from rtcontrol.figures.orbits import draw_survey

        return draw_survey(path, self.rig, self.survey, self.measure)

    def save(self, path: AnyPath) -> None:
        """The branches as CSV, with one row for each orbit."""
        rows = []
        for branch in self.branches:
            for orbit in branch["orbits"]:
                plain = {key: value for key, value in orbit.items() if not isinstance(value, list)}
                largest = {"largest_multiplier": max(math.hypot(*each) for each in orbit["multipliers"])}
                rows.append({"branch": branch["name"], "period": branch["period"]} | plain | largest)
        save_csv(path, rows)


def continue_orbit(
    rig: AnyRig,
    source: str | Attractor | Sequence[str | Attractor],
    parameter: str,
    range: tuple[float, float],
    *,
    doublings: int = 0,
    second: str | None = None,
    second_range: tuple[float, float] | None = None,
    measure: str | None = None,
    out: AnyPath | None = None,
    plot: AnyPath | None = None,
    progress: Progress | None = None,
) -> Continuation:
    """Follow one attractor, or several, as a parameter varies, and locate their bifurcations."""
    rig = as_rig(rig)
    axes = [find_axis(rig, name) for name in (parameter, second) if name]
    ranges = {axes[0].parameter: axes[0].in_model(range)}
    if second and second_range and axes[1].parameter not in ranges:
        ranges[axes[1].parameter] = axes[1].in_model(second_range)
    elif second or second_range:
        raise InputError("Give --second with another parameter, and --second-range with it.")
    measure = (measure or MEASURES[rig.model.switching is None]).replace("_", "-")
    if measure not in MEASURES:
        raise InputError(f"There is no measure '{measure}'. {suggest(measure, MEASURES)}")
    check_picture(plot)
    if out:
        check_output(Path(out), (".csv",))
    attractors, sources = find_attractors(rig), [source] if isinstance(source, str | Attractor) else source
    chosen = dict.fromkeys(find_orbit(rig, attractors, getattr(each, "name", str(each))) for each in sources)
    found = survey(rig, list(chosen), ranges, doublings, progress or (lambda done: None))
    factors = np.array([axis.factor for axis in axes])
    points = [
        {"kind": o.kind, "value": o.value * axes[0].factor, "branch": b.name}
        for b in found.branches
        for o in b.bifurcations
    ]
    result = Continuation(
        bifurcations=[point for point in points if point["kind"] in (FOLD, DOUBLING, GRAZING)],
        other_bifurcations=[point for point in points if point["kind"] not in (FOLD, DOUBLING, GRAZING)],
        stable={name: [end * axes[0].factor for end in ends] for name, ends in found.spans.items()},
        branches=[_describe(rig, branch, axes[0]) for branch in found.branches],
        loci=[{"kind": c.origin.kind, "branch": c.branch, "points": (c.points * factors).tolist()} for c in found.loci],
        cusps=(np.reshape(found.cusps, (-1, 2)) * factors).tolist(),
        region=(found.region * factors[[-1, 0, 0]]).tolist(),
        notes=[*found.notes, *_guessed_parts(rig, found.branches, axes[0])],
        rig=rig,
        survey=found,
        measure=measure.replace("-", "_"),
    )
    if out:
        result.save(out)
    if plot:
        result.plot(plot)
    return result


def _guessed_parts(rig: Rig, branches: Sequence[Branch], axis: Axis) -> Iterator[str]:
    """Where a learned model's orbits are wider than the range that was measured."""
    low, high = rig.known_range
    for branch in branches:
        orbits = (orbit for walk in branch.walks for orbit in walk.orbits)
        if values := [orbit.value for orbit in orbits if orbit.peak_to_peak > high - low]:
            between = f"between {axis.spell(min(values))} and {axis.spell(max(values))}"
            yield f"The branch of {branch.name} is only a guess {between}, where it leaves the measured range."


def _describe(rig: Rig, branch: Branch, axis: Axis) -> dict[str, Any]:
    *down, up = branch.walks
    orbits, n = [], len(rig.model.states)
    for orbit in (*(down[0].orbits[:0:-1] if down else ()), *up.orbits):
        plain = {"value": orbit.value * axis.factor, "stable": orbit.stable, "contact_time": orbit.contact_time}
        plain |= sizes(rig, orbit.peak_to_peak, orbit.mean)
        multipliers = [[m.real, m.imag] for m in orbit.multipliers[:n].tolist()]
        orbits.append(plain | {"point": orbit.state[:n].tolist(), "multipliers": multipliers})
    return {"name": branch.name, "period": branch.period, "orbits": orbits}
