"""From the names that a user gives to lookup tables and a checked job."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.orbits.attractors import Attractor, Attractors, find_attractors
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import Rig

Motion = Attractor | str | Path | Table  # an attractor, its name, a table's file, or a table


def gather_tables(rig: Rig, attractors: Attractors, *motions: Motion | None) -> tuple[list[Table], list[int | None]]:
    """All the tables for a run with the first motion's first, and each motion's place among them."""
    wanted = [None if motion is None else find_table(rig, motion, attractors) for motion in motions]
    tables: list[Table] = []
    places: dict[Table, int] = {}
    for table in (*wanted, *(attractor.table for attractor in attractors)):
        if table is not None and table not in places:
            places[table] = len(tables)
            taken = {other.name for other in tables} | {a.name for a in attractors if a.table is not table}
            tables.append(
                dataclasses.replace(table, name=f"{table.name} (table {len(tables) + 1})")
                if table.name in taken
                else table
            )
    if not tables:
        raise InputError(f"{rig.name}: no periodic attractor was found at these parameters. Change them.")
    return tables, [None if table is None else places[table] for table in wanted]


def find_table(rig: Rig, motion: Motion, attractors: Attractors | None = None) -> Table:
    if not isinstance(motion, Motion):
        raise InputError(f"{motion!r:.60} is no motion. Give an attractor, its name, a Table or a table's file.")
    if isinstance(motion, Attractor):
        same = [a.table for a in attractors or () if np.array_equal(a.table.states, motion.table.states)]
        motion = same[0] if same else motion.table
    if (
        isinstance(motion, str)
        and not motion.lower().endswith(".npz")
        and (motion.lower().startswith("period-") or not Path(motion).is_file())
    ):
        attractor: Attractor = (find_attractors(rig) if attractors is None else attractors)[motion]
        return attractor.table
    table = motion if isinstance(motion, Table) else Table.load(motion)
    label = table.name if isinstance(motion, Table) else motion
    if table.states.shape[1] != len(rig.model.states) or table.parameters.keys() != rig.parameters.keys():
        raise InputError(
            f"{label}: the table is for the model {table.model}, not {rig.keys.model}. Make one for this rig."
        )
    for name, value in rig.parameters.items():
        if not math.isclose(table.parameters[name], value, rel_tol=1e-9):
            raise InputError(
                f"{label}: the table is for {name} = {table.parameters[name]:.10g}, but {rig.name} has {value:.10g}. "
                "Use the rig file that it was made with, or make the table again."
            )
    return table


def check_phase(flag: str, phase: int | None, table: Table | None) -> None:
    if phase is not None and table is None:
        raise InputError(f"{flag}-phase needs {flag}. Name the attractor too.")
    if phase is not None and table is not None and not 0 <= phase < table.period:
        raise InputError(f"{flag}-phase is {phase}, but {table.name} has the phases 0 to {table.period - 1}.")
