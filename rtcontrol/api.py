"""Running a switch from Python."""

from collections.abc import Callable
from pathlib import Path

from rtcontrol.control.custom import Law
from rtcontrol.errors import InputError
from rtcontrol.orbits.attractors import Attractors, find_attractors
from rtcontrol.orbits.table import Table
from rtcontrol.plants.plant import Plant
from rtcontrol.rig.loading import change_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import Setup, launch
from rtcontrol.runtime.result import Result
from rtcontrol.runtime.session import Job
from rtcontrol.runtime.targets import Motion, check_phase, gather_tables


def make_job(
    rig: Rig,
    attractors: Attractors,
    source: Motion | None,
    target: Motion | None,
    from_phase: int | None = None,
    to_phase: int | None = None,
    stay: bool = False,
    guard: bool = False,
) -> tuple[list[Table], Job]:
    if target is None and not (stay or guard):
        raise InputError(
            "Nothing to do. Give --to, or --stay to keep running; `rtcontrol attractors` lists the targets."
        )
    if guard and target is None and source is None:
        raise InputError("--guard needs a motion to guard. Give --to.")
    tables, (to, start) = gather_tables(rig, attractors, target, source)
    check_phase("--from", from_phase, None if start is None else tables[start])
    check_phase("--to", to_phase, None if to is None else tables[to])
    return tables, Job(start, to, from_phase, to_phase, stay or guard, guard)


def run(
    rig: Rig,
    source: Motion | None,
    target: Motion,
    *,
    channel: str | None = None,
    law: str | Law | None = None,
    from_phase: int | None = None,
    to_phase: int | None = None,
    plant: Plant | None = None,
    port: str | None = None,
    log: str | Path | None = None,
    realtime: bool = False,
    say: Callable[[str], None] = lambda text: None,
) -> Result:
    """Move the rig from one motion to another, as `rtcontrol run` does.

    A motion is an attractor's name, a `Table` or a table's file. `say` gets the run's messages.
    A switch that fails is a result. A `RigFault` or `KeyboardInterrupt` is raised after the ramp-down.
    """
    choices = {"control.channel": channel, "control.law": law if isinstance(law, str) else None}
    rig = change_rig(rig, {key: value for key, value in choices.items() if value is not None})
    tables, job = make_job(rig, find_attractors(rig), source, target, from_phase, to_phase)
    custom = None if isinstance(law, str) else law
    setup = Setup(plant, custom, port, None if log is None else Path(log), realtime, keep=True, say=say)
    result = launch(rig, tables, job, setup)
    if result.fault:
        raise result.fault
    if result.interrupted:
        raise KeyboardInterrupt
    return result
