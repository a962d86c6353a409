"""Finding a rig's attractors and unstable orbits, keeping them in the cache, and naming them."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from rtcontrol.cache import recall, remember
from rtcontrol.errors import InputError
from rtcontrol.models.flow import FINE, make_flow, trace
from rtcontrol.models.jit import Array, Record, source_digest
from rtcontrol.orbits.measured import counterpart, in_place_of, measured_tables, twins_of
from rtcontrol.orbits.motions import GUESSED, Aperiodic, AperiodicList, Attractor, Attractors
from rtcontrol.orbits.search import NEUTRAL, UNBOUNDED, UNSETTLED, Search, cloud_of, find_unstable
from rtcontrol.orbits.shooting import monodromy
from rtcontrol.orbits.table import ROWS_PER_PERIOD, Table
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig

SEARCHING = "Searching for attractors"
MAX_UNSTABLE_PERIOD = 8
CLOUD_POINTS = 4000


def find_attractors(rig: Rig, progress: Progress | None = None, *, unstable: int = 0) -> Attractors:
    """With the unstable orbits up to the period `unstable`. It is cached, keyed on all that it depends on."""
    if not 0 <= unstable <= MAX_UNSTABLE_PERIOD:
        raise InputError(f"--unstable is {unstable}. Give a longest period of up to {MAX_UNSTABLE_PERIOD}.")
    flow, tell = make_flow(rig.model, rig.parameters, accuracy=FINE), progress or (lambda done: None)
    outcome = _cached(_entry(rig), lambda: Search(rig, flow).run(tell))

    def search_unstable(period: int) -> dict[str, Any]:
        tell((period - 1) ** 2 / unstable**2)
        clouds = [cloud_of(flow, np.array(y)) for y, *_ in outcome["clouds"]]
        orbits = find_unstable(flow, period, np.array(outcome["region"]), clouds, max(rig.keys.search.starts // 2, 2))
        return {"orbits": [[points[0].tolist(), period, 0.0] for points in orbits]}

    others = [_cached(_entry(rig, p), functools.partial(search_unstable, p))["orbits"] for p in range(1, unstable + 1)]
    return _describe(rig, flow, outcome, [orbit for orbits in others for orbit in orbits])


def with_further_starts(rig: Rig, starts: Array) -> Attractors:
    """The rig's list, and whatever else these starts lead to. That is not kept, so later commands name as before."""
    flow = make_flow(rig.model, rig.parameters, accuracy=FINE)
    outcome = _cached(_entry(rig), lambda: Search(rig, flow).run(lambda done: None))
    search = Search(rig, flow, outcome)
    search.allow_for(starts)
    for start in starts:
        search.follow(start.copy())
    wider = search.outcome({})
    outcome |= {key: outcome[key] + wider[key][len(outcome[key]) :] for key in ("orbits", "clouds")}
    return _describe(rig, flow, outcome, [])


def with_measured(attractors: Attractors) -> Attractors:
    """Each motion that the rig file has measured stands in for the model's, or else joins the list.

    It keeps its own name, unless the model gives that to a motion of its own.
    """
    found, tables = list(attractors.found), [attractor.table for attractor in attractors.found]
    names, twins = {table.name for table in tables}, list[Table]()
    for table in measured_tables(attractors.rig):
        if (k := counterpart(table, tables)) is not None and not found[k].table.measured:
            name = tables[k].name if table.name in names else table.name
            found[k] = dataclasses.replace(
                found[k], table=dataclasses.replace(in_place_of(table, tables[k]), name=name)
            )
        elif table.name not in names - {twin.name for twin in twins_of(table, tables)}:
            found.append(Attractor(table, np.full(2, complex(np.nan)), 0, 0.0))
            twins += twins_of(table, tables)
    return dataclasses.replace(attractors, found=[attractor for attractor in found if attractor.table not in twins])


def _entry(rig: Rig, unstable_period: int = 0) -> str:
    depends_on: list[Any] = [rig.model.compiled.__name__, source_digest(__file__), rig.parameters]
    depends_on += [rig.keys.search.model_dump(), rig.model.constants, unstable_period]
    depends_on += [table.points[0].tolist() for table in measured_tables(rig)]
    key = hashlib.sha256(json.dumps(depends_on, sort_keys=True).encode()).hexdigest()[:24]
    return f"attractors-{key}"


def _cached(name: str, search: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if stored := recall(name):
        return dict(json.loads(stored))
    remember(name, json.dumps(outcome := search()).encode())
    return outcome


def _describe(rig: Rig, flow: Record, outcome: dict[str, Any], unstable: list[Any]) -> Attractors:
    own, clouds = len(rig.model.states), list[Aperiodic]()
    for kind, chaotic in (("chaotic", True), ("quasi-periodic", False)):
        of_kind = (cloud for cloud in outcome["clouds"] if (cloud[1] > NEUTRAL) == chaotic)
        chosen = [(cloud_of(flow, np.array(y), CLOUD_POINTS), exponent, share) for y, exponent, share in of_kind]
        chosen.sort(key=lambda cloud: cloud[0][:, 0].mean())
        for number, (points, exponent, share) in enumerate(chosen, 1):
            name = f"{kind}-{number}" if len(chosen) > 1 else kind
            clouds.append(Aperiodic(name, exponent / flow.period, share, points[:, :own], points[0]))
    found = name_orbits(rig, flow, outcome["orbits"], "")
    searched = dict(zip(rig.model.states, outcome["region"], strict=True))
    no_period = sum(cloud.share for cloud in clouds) + (0.0 if outcome["flaw"] else outcome[UNSETTLED])
    added = [a.name for a in found if not a.share] + [a.name for a in clouds if not a.share]
    notes = list(_notes(rig, outcome, searched, added, bool(found)))
    tables = [a.table for a in found]
    if lacking := [t.name for t in measured_tables(rig) if counterpart(t, tables) is None and not twins_of(t, tables)]:
        notes.append(f"The model lacks {' and '.join(lacking)}, which the rig file has as measured on the rig.")
    if own_names := [t.name for t in measured_tables(rig) if t.name not in (*lacking, *(a.name for a in found))]:
        notes.append(f"Runs use the measured {' and '.join(own_names)} in place of the model's nearest motions.")
    if guessed := [a.name for a in found if a.guessed]:
        notes.append(f"The model is only a guess beyond the range that was measured, as for {', '.join(guessed)}.")
    others = name_orbits(rig, flow, unstable, "unstable-")
    aperiodic, flaw = AperiodicList(no_period, clouds), outcome["flaw"] or ""
    return Attractors(found, aperiodic, outcome[UNBOUNDED], outcome[UNSETTLED], others, searched, notes, flaw, rig)


def _notes(
    rig: Rig, outcome: dict[str, Any], searched: dict[str, list[float]], added: list[str], any_found: bool
) -> Iterator[str]:
    keys = rig.keys.search
    ranges = ", ".join(f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in searched.items())
    yield f"Searched from {outcome['starts']} starts, with {ranges}. search.ranges sets others."
    if added:
        yield f"No start of the search came to {' or '.join(added)}, which was found from elsewhere."
    if outcome["flaw"]:
        yield f"{rig.model.file}: {outcome['flaw']}"
    if outcome[UNSETTLED] and outcome["flaw"]:
        yield f"So where {outcome[UNSETTLED]:.1%} of starts end cannot be told."
    elif outcome[UNSETTLED]:
        yield (
            f"{outcome[UNSETTLED]:.1%} of starts settled to no period up to {keys.max_period}, and on no aperiodic "
            "attractor. Raise search.settle_periods or search.max_period, or check that there is damping."
        )
    if outcome[UNBOUNDED]:
        remedy = " Check the signs of the damping and the stiffness." * (not any_found)
        yield f"{outcome[UNBOUNDED]:.1%} of starts grew without bound.{remedy}"


def name_orbits(rig: Rig, flow: Record, listed: Iterable[Any], prefix: str) -> list[Attractor]:
    orbits, own = [], len(rig.model.states)
    for point, period, share in listed:
        states, depths, contact_time = trace(flow, np.array(point).reshape(flow.n), period, ROWS_PER_PERIOD)
        sticks = bool(flow.rigid and contact_time > 2e-7 * flow.period)
        orbits.append(((period, sticks), float(f"{np.ptp(states[:, 0]):.4e}"), states, depths > 0, share))
    orbits.sort(key=lambda orbit: (orbit[0], -orbit[1], orbit[2][0, 0]))
    found, (low, high) = [], rig.known_range
    known = [orbit for orbit in orbits if low <= orbit[2][:, 0].min() and orbit[2][:, 0].max() <= high]
    guessed = [orbit for orbit in orbits if not any(orbit is other for other in known)]
    unit = float(flow.units[0])
    names = [*_names([o[:2] for o in known], unit), *(GUESSED + n for n in _names([o[:2] for o in guessed], unit))]
    for name, ((period, _), _, states, touching, share) in zip(names, known + guessed, strict=True):
        multipliers = np.linalg.eigvals(monodromy(flow, states[0], period)).astype(complex)
        own_states = np.ascontiguousarray(states[:, :own])
        table = Table(prefix + name, period, own_states, rig.keys.model, dict(rig.parameters), rig.model.angles)
        leading = multipliers[np.argsort(-np.abs(multipliers), kind="stable")][:own]
        found.append(Attractor(table, leading, int((touching & ~np.roll(touching, 1)).sum()), share))
    return found


def _names(orbits: list[tuple[tuple[int, bool], float]], unit: float) -> Iterator[str]:
    """Each orbit is its period with whether it chatters, and its peak-to-peak. They are sorted, the larger first."""
    for kind in sorted({kind for kind, _ in orbits}):
        sizes, stem = [size for other, size in orbits if other == kind], f"period-{kind[0]}{'-chatter' * kind[1]}"
        if len(sizes) == 1:
            yield stem
        elif len(sizes) == 2 and sizes[0] - sizes[1] > 2e-4 * min(sizes[0], unit):
            yield from (f"{stem}-large", f"{stem}-small")
        else:
            yield from (f"{stem}-{k + 1}" for k in range(len(sizes)))
