"""From the names that a user gives to lookup tables."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtcontrol.control.strategies.delayed import LONGEST, MAX_SAMPLES
from rtcontrol.errors import InputError
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array
from rtcontrol.orbits.aperiodic import is_blocked
from rtcontrol.orbits.attractors import find_attractors, with_measured
from rtcontrol.orbits.augmented import augmented_state
from rtcontrol.orbits.measured import twins_of
from rtcontrol.orbits.motions import GUESSED, Aperiodic, Attractor, Attractors
from rtcontrol.orbits.shooting import ESCAPED
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import Rig

AnyOrbit = Attractor | str | Path | Table  # an attractor, its name, a table's file, or a table
Source = AnyOrbit | Aperiodic | Sequence[float] | Array  # a run may also start on these, or at a state


@dataclasses.dataclass(frozen=True)
class Target:
    name: str
    period: int
    table: Table | None  # delayed feedback needs none, and only judges by one

    @staticmethod
    def of(table: Table) -> "Target":
        return Target(table.name, table.period, table)


def _delayed_target(rig: Rig, motion: AnyOrbit) -> Target:
    """A name such as period-3 needs no model."""
    if isinstance(motion, str) and (bare := re.fullmatch(r"period-([1-9]\d{0,5})", motion.lower())):
        wanted = Target(bare[0], int(bare[1]), None)
    else:
        wanted = Target.of(find_table(rig, motion, with_measured(find_attractors(rig)) if rig.keys.motions else None))
    if wanted.period > (most := min(LONGEST, int((MAX_SAMPLES - 2) * rig.step / rig.period))):
        raise InputError(f"{wanted.name}: at this step the law 'delayed' goes up to period {most}. Use another law.")
    return wanted


def gather_targets(
    rig: Rig, motions: Sequence[AnyOrbit | None], holds: bool = False
) -> tuple[list[Table], list[Target | None]]:
    """The tables for a run, with those of these motions first, and each motion as a target.

    Delayed feedback takes a bare period, and then needs no tables. Only a first motion that is held may be unstable.
    """
    delayed = rig.keys.control.law == "delayed"
    bare = [_delayed_target(rig, motion) if delayed and motion is not None else None for motion in motions]
    named = [motion if target is None else target.table for motion, target in zip(motions, bare, strict=True)]
    if any(bare) and not any(named):
        return [], bare
    attractors = with_measured(find_attractors(rig))
    wanted = [None if motion is None else find_table(rig, motion, attractors) for motion in named]
    if wanted and wanted[0] and wanted[0].name.startswith("unstable-") and not holds:
        raise InputError(f"{wanted[0].name} is unstable, so the rig would not stay. `run --hold` can keep it there.")
    if guessed := [table.name for table in wanted if table and GUESSED in table.name]:
        problem = "goes beyond the range that was measured, so nothing steers there"
        raise InputError(f"{guessed[0]} {problem}. Choose a motion from `rtcontrol attractors` that is no guess.")
    tables: dict[Table, Table] = {}  # each as it is named in the run
    for table in (*wanted, *(attractor.table for attractor in attractors if not attractor.guessed)):
        if table is not None and table not in tables:
            taken = {other.name for other in tables.values()} | {a.name for a in attractors if a.table is not table}
            name = f"{table.name} (table {len(tables) + 1})"
            tables[table] = dataclasses.replace(table, name=name) if table.name in taken else table
    if not tables:
        why = attractors.flaw or "Change them."
        raise InputError(f"{rig.name}: no periodic attractor was found at these parameters. {why}")
    return list(tables.values()), [Target.of(tables[t]) if t else other for t, other in zip(wanted, bare, strict=True)]


def find_orbit(rig: Rig, attractors: Attractors, name: str) -> Attractor:
    """A periodic one, stable or not."""
    if unstable := re.match(r"unstable-period-(\d{1,3})", name.lower()):
        attractors = find_attractors(rig, unstable=int(unstable[1]))
    if not isinstance(found := attractors[name], Attractor):
        raise InputError(f"{name} does not repeat, so it has no table. Name a periodic orbit.")
    return found


def find_start(rig: Rig, source: Source | None, number: int) -> Array | None:
    """The whole state, if `source` is a state or an aperiodic attractor. `number` picks one of that's points."""
    if isinstance(source, str) and re.match("chaotic|quasi-periodic", source.lower()) and not Path(source).is_file():
        source = find_attractors(rig)[source]
    if source is None or isinstance(source, AnyOrbit):
        return None
    try:
        y = source.points[number % len(source.points)] if isinstance(source, Aperiodic) else np.array(source, float)
    except (TypeError, ValueError):
        raise InputError(f"{source!r:.60} is no motion. Give an attractor, its name, a table or a state.") from None
    names, flow = rig.model.states, make_flow(rig.model, rig.parameters)
    if y.shape != (len(names),) or not (np.abs(y) < ESCAPED * flow.units[: len(names)]).all():
        raise InputError(f"The start is {y.tolist()}. Give one finite number for each of {', '.join(names)}.")
    if is_blocked(flow, y := augmented_state(flow, y)) and not isinstance(source, Aperiodic):
        raise InputError(f"The start {y.tolist()} is beyond the model's rigid wall. Give one on this side.")
    return y


def find_table(rig: Rig, motion: AnyOrbit, attractors: Attractors | None = None) -> Table:
    if not isinstance(motion, AnyOrbit):
        raise InputError(f"{motion!r:.60} is no motion. Give an attractor, its name, a Table or a table's file.")
    if isinstance(motion, Attractor):
        same = [a.table for a in attractors or () if np.array_equal(a.table.states, motion.table.states)]
        same += [a.table for a in attractors or () if a.table.measured and _stands_for(a.table, motion.table)]
        motion = same[0] if same else motion.table
    name = motion if isinstance(motion, str) and not motion.lower().endswith(".npz") else None
    if name is not None and (name.lower().startswith("period-") or not Path(name).is_file()):
        return find_orbit(rig, find_attractors(rig) if attractors is None else attractors, name).table
    table = motion if isinstance(motion, Table) else Table.load(motion)
    label = table.name if isinstance(motion, Table) else motion
    if table.states.shape[1] != len(rig.model.states) or table.parameters.keys() != rig.parameters.keys():
        raise InputError(f"{label}: the table is for the model {table.model}, not {rig.keys.model}. Make another.")
    for name, value in rig.parameters.items():
        if not math.isclose(table.parameters[name], value, rel_tol=1e-9):
            raise InputError(
                f"{label}: the table is for {name} = {table.parameters[name]:.10g}, but {rig.name} has {value:.10g}. "
                "Use the rig file that it was made with, or make the table again."
            )
    return table


def _stands_for(measured: Table, table: Table) -> bool:
    return measured.parameters == table.parameters and (
        measured.name == table.name or bool(twins_of(measured, [table]))
    )


def check_phase(flag: str, phase: int | None, table: Table | None) -> None:
    if phase is not None and table is None:
        raise InputError(f"{flag}-phase needs {flag}. Name the attractor too.")
    if phase is not None and table is not None and not 0 <= phase < table.period:
        raise InputError(f"{flag}-phase is {phase}, but {table.name} has the phases 0 to {table.period - 1}.")
