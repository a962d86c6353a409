"""`identify` for a rig with no equations: explore it, learn a model, find where motions coexist, and try those."""

import dataclasses
from collections.abc import Callable
from typing import Any

from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.learning import Learning, learn, learn_more
from rtcontrol.fitting.learning.reporting import describe_learning, diagnose_learning, learned_in_si
from rtcontrol.orbits.attractors import SEARCHING, find_attractors
from rtcontrol.orbits.measured import counterpart, table_of
from rtcontrol.procedures.identify.forcing import Chooser, Proposal, set_for_switching
from rtcontrol.procedures.identify.result import Identification, listed_motions, validated
from rtcontrol.procedures.identify.runs import Held, Runs, keeping_motions
from rtcontrol.procedures.identify.swinging import explore, through_the_shaker
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import NO_MODEL

TRIALS = 3  # forcings that are tried on the rig
MOST_PERIODS = 2000  # of the rig's time, after which no further trial is begun
UNTRIED = "The new file is untried. `rtcontrol identify` with no data would try it on the rig."


def learn_model(
    rig: Rig,
    datasets: list[Dataset],
    unseen: Dataset | None,
    wanted: list[str],
    runs: Runs | None,
    tell: Callable[[str], None],
    progress: Progress | None,
) -> Identification:
    """From the datasets, or else from the rig. A model that was learned before is set aside."""
    bare = load_rig(rig, {"model": NO_MODEL, "learned": None})
    learning_stage = stage(progress, "Learning the model") or progress or (lambda done: None)
    if runs:
        learning = explore(runs, through_the_shaker(bare, runs.info), tell, learning_stage)
    else:
        learning = learn(through_the_shaker(bare, None), datasets, learning_stage)
    if isinstance(learning, str):
        return Identification(notes=[learning], guess=rig, rig_time_s=runs.seconds if runs else 0.0)
    found = Identification(notes=[], guess=rig, learning=learning)
    if learning.is_poor:
        found.notes.append("No model of one mode describes this data, so no rig file is written.")
    elif learning.is_of_the_link:
        found = _choose_and_try(found, learning, wanted, runs, tell, progress)
    else:
        found = dataclasses.replace(found, rig=learning.rig, ok=True, notes=[FROM_A_RECORDING])
    assert found.learning
    learning, validation = found.learning, None
    notes = [*describe_learning(learning), *diagnose_learning(learning), *found.notes]
    if found.rig and unseen:
        validation, note = validated(unseen, *learning.free_run_error(unseen), "mm")
        notes.append(note)
    return dataclasses.replace(
        found,
        si=learned_in_si(learning) if found.rig else {},
        free_simulation_error=learning.error,
        validation_error=validation,
        rig_time_s=runs.seconds if runs else 0.0,
        notes=notes,
        source=learning.data.source,
    )


FROM_A_RECORDING = (
    "The recording's input is taken as the shaker's signal, and its delay as the link's. Check those before the new "
    "file drives a rig, or run `rtcontrol identify` on the rig itself."
)


def _choose_and_try(
    found: Identification,
    learning: Learning,
    wanted: list[str],
    runs: Runs | None,
    tell: Callable[[str], None],
    progress: Progress | None,
) -> Identification:
    tell("Mapping where motions coexist.")
    chooser = Chooser(learning, wanted, stage(progress, "Mapping") or (lambda done: None))
    found = dataclasses.replace(found, rig=learning.rig, coexistence=chooser.map, ok=not wanted, notes=[chooser.lack()])
    for _ in range(TRIALS):
        if not (proposal := chooser.propose(learning)):
            break
        held = Held()
        if runs:
            tell(proposal.account)
            held, dataset = runs.try_out(proposal.rig, proposal.tables, [table.name for table in proposal.tables])
            learning = learn_more(learning, [dataset])
        missing = [table.name for table in proposal.tables if runs and table.name not in held]
        found = dataclasses.replace(
            found, learning=learning, tried=bool(runs), ok=not missing, notes=[proposal.account]
        )
        out_of_time = runs and runs.seconds * learning.natural_hz > MOST_PERIODS
        if missing and not out_of_time:
            tell(f"{' and '.join(missing)} did not hold there. The model is corrected, and the forcing is moved.")
        found = _with_motions(found, proposal, held, progress)
        if not missing or out_of_time:
            break
    return found


def _with_motions(found: Identification, proposal: Proposal, held: Held, progress: Progress | None) -> Identification:
    """The motions get the names that a search of the corrected model gives them, since `run` goes by those."""
    assert found.learning
    rig = keeping_motions(set_for_switching(found.learning, proposal.forcing, proposal.tables), proposal.tables, held)
    tables = [a.table for a in find_attractors(rig, stage(progress, SEARCHING)) if not a.guessed]
    named, missing = Held(), list[str]()
    for table in proposal.tables:
        orbit = held.get(table.name)
        place = counterpart(table_of(rig, table.name, orbit) if orbit else table, tables)
        if place is None and orbit:  # only the rig has it
            tables.append(dataclasses.replace(table, name=f"measured-{table.name}"))
        name = tables[place].name if place is not None else tables[-1].name if orbit else table.name
        named |= {name: orbit} if orbit else {}
        missing += [name] * (not orbit)
    rig = keeping_motions(rig, tables, named)
    if not found.tried:
        verdict = UNTRIED
    elif missing:
        verdict = f"Tried on the rig, where {' and '.join(missing)} did not hold. Do not rely on the new file."
    else:
        verdict = f"Tried on the rig: it was steered to {' and '.join(named)}, and stayed on each."
    others = [table.name for table in tables if table.name not in (*named, *missing)]
    notes = [f"The model also has {', '.join(others)} there, which nothing has measured."] * bool(
        others and found.tried
    )
    forcing: dict[str, Any] = {name: rig.parameters[name] for name in ("omega", "amplitude")}
    forcing |= {"forcing_hz": proposal.forcing[0], "forcing_amplitude": proposal.forcing[1]}
    changes: dict[str, Any] = {
        "proposal": forcing,
        "visited": list(named),
        "motions": listed_motions(rig, tables, named),
    }
    return dataclasses.replace(found, rig=rig, notes=[*found.notes, *notes, verdict], **changes)
