"""`identify` for a rig with no equations: explore it, learn a model, find where motions coexist, and try those."""

import dataclasses
from collections.abc import Callable

from rtcontrol.fitting.learning import Learning, learn, learn_more
from rtcontrol.fitting.learning.reporting import DOUBTFUL, describe_learning, diagnose_learning, learned_in_si
from rtcontrol.fitting.scoring import NOTHING, POOR, PREDICTS_NOTHING, score
from rtcontrol.orbits.attractors import SEARCHING, find_attractors
from rtcontrol.orbits.measured import counterpart, table_of, twins_of
from rtcontrol.procedures.identify.bare import through_the_shaker, without_what_was_learned
from rtcontrol.procedures.identify.forcing import Chooser, Proposal, set_for_switching
from rtcontrol.procedures.identify.result import REFUSED, Given, Identification, listed_motions
from rtcontrol.procedures.identify.runs import Held, Runs, keeping_motions
from rtcontrol.procedures.identify.swinging import explore
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import LAB_NAMES

TRIALS = 3  # forcings that are tried on the rig
MOST_PERIODS = 2000  # of the rig's time, after which no further trial is begun
NO_FILE = "This data gives no model that can be trusted, so no rig file is written."
FROM_A_RECORDING = (
    "The recording's input is taken as the shaker's signal, and its delay as the link's. Check those before the new "
    "file drives a rig."
)
UNDER_FEEDBACK = (
    "That compares the rig with a simulation that gets the same input. Feedback held the rig's phase while it was "
    "swung, but nothing holds the simulation's, so the two drift apart. The trial on the rig is the better test."
)
UNTRIED = "The new file is untried. `rtcontrol identify` with no data would try it on the rig."


def learn_model(
    rig: Rig, given: Given, runs: Runs | None, tell: Callable[[str], None], progress: Progress | None
) -> Identification:
    """From the datasets, or else from the rig. A model that was learned before is set aside."""
    bare = without_what_was_learned(rig)
    learning_stage = stage(progress, "Learning the model") or progress or (lambda done: None)
    if runs:
        learning = explore(runs, through_the_shaker(bare, runs.info), tell, learning_stage)
    else:
        learning = learn(through_the_shaker(bare, None), given.datasets, learning_stage)
        learning = dataclasses.replace(learning, band_hz=given.band_hz)
    if isinstance(learning, str):
        return Identification(notes=[learning], guess=rig, rig_time_s=runs.seconds if runs else 0.0)
    found = Identification(notes=[NO_FILE], guess=rig, learning=learning)
    judged = None if runs else score(learning.rig, learning.datasets)
    if not (learning.is_poor or (judged and judged.error > NOTHING and not learning.is_of_the_link)):
        found = _choose_and_try(found, learning, given.wanted, runs, tell, progress)
    assert found.learning
    learning = found.learning
    judged = judged or score(learning.rig, learning.datasets)
    notes = [*diagnose_learning(learning), *(judged.describe("this data") if judged.error < 1 else [PREDICTS_NOTHING])]
    notes += [UNDER_FEEDBACK] * (found.tried and judged.error > POOR / 3)
    if found.rig:
        notes = [*describe_learning(learning), *notes, *[FROM_A_RECORDING] * (not learning.is_of_the_link)]
    is_ring_down = not learning.datasets[0].is_driven and judged.error < POOR
    return dataclasses.replace(
        found,
        si=learned_in_si(learning) if found.rig or is_ring_down else {},
        free_simulation_error=min(judged.error, 1.0),
        score=judged,
        rig_time_s=runs.seconds if runs else 0.0,
        notes=[*notes, *(runs.doubts if runs else ()), *found.notes],
        source=learning.data.source,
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
    is_answered, lack = chooser.lack(learning.unexplained < DOUBTFUL)
    found = dataclasses.replace(found, rig=learning.rig, coexistence=chooser.map, ok=is_answered, notes=[lack])
    for trials_left in reversed(range(TRIALS)):
        if not (proposal := chooser.propose(learning)):
            break
        held = Held()
        if runs:
            tell(proposal.account)
            held, dataset = runs.try_out(proposal.rig, proposal.tables, [table.name for table in proposal.tables])
            learning = learn_more(learning, [dataset])
        found = dataclasses.replace(found, learning=learning, tried=bool(runs))
        found = _at_the_proposal(found, proposal, held, wanted, runs.subject if runs else "", progress)
        if found.ok or not (runs and trials_left) or runs.seconds * learning.natural_hz > MOST_PERIODS:
            break
        tell("Not every motion held there. The model is corrected, and the forcing is moved.")
    return found


def _at_the_proposal(
    found: Identification, proposal: Proposal, held: Held, wanted: list[str], subject: str, progress: Progress | None
) -> Identification:
    """The motions get the names that a search of the corrected model gives them, since `run` goes by those.

    One that was asked for by name keeps that name, if it is free.
    """
    assert found.learning
    rig = keeping_motions(set_for_switching(found.learning, proposal.forcing, proposal.tables), proposal.tables, held)
    tables = [a.table for a in find_attractors(rig, stage(progress, SEARCHING)) if not a.guessed]
    renamed = Held()
    for table in proposal.tables:
        if orbit := held.get(table.name):
            keeps_name = table.name in wanted and all(other.name != table.name for other in tables)
            measured = table_of(rig, table.name if keeps_name else f"measured-{table.name}", orbit)
            if (place := counterpart(measured, tables)) is None or tables[place].name in renamed:
                twins = twins_of(measured, [other for other in tables if other.name not in renamed])
                tables = [*(other for other in tables if other not in twins), measured]  # only the rig has it
                place = len(tables) - 1
            elif keeps_name:
                tables[place] = measured
            renamed[tables[place].name] = orbit
    rig, notes = keeping_motions(rig, tables, renamed), [proposal.account]
    missing = [table.name for table in proposal.tables if table.name not in held]
    failed = f"{' and '.join(missing)} did not hold" if found.tried and missing else None
    if not found.tried:
        notes.append(UNTRIED)
    elif missing:
        notes.append(f"Tried on {subject}, where {failed}. {REFUSED}")
    else:
        if others := [table.name for table in tables if table.name not in renamed]:
            notes.append(f"The model also has {', '.join(others)} there, which nothing has measured.")
        notes.append(f"Tried on {subject}: it was steered to {' and '.join(renamed)}, and stayed on each.")
    forcing = {name: rig.parameters[name] for name in ("omega", "amplitude")}
    return dataclasses.replace(
        found,
        rig=rig,
        ok=not failed,
        failed=failed,
        notes=notes,
        proposal=forcing | dict(zip(LAB_NAMES, proposal.forcing, strict=True)),
        visited=list(renamed),
        motions=listed_motions(rig, tables, renamed),
    )
