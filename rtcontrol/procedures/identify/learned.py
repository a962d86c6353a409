"""`identify` for a rig with no equations: explore it, and learn a model."""

import dataclasses
import functools
from collections.abc import Callable

from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.learning import Learning, learn, learn_more
from rtcontrol.fitting.learning.refining import refined
from rtcontrol.fitting.learning.reporting import describe_learning, diagnose_learning, learned_in_si, learning_details
from rtcontrol.fitting.scoring import score
from rtcontrol.orbits.attractors import SEARCHING, find_attractors
from rtcontrol.orbits.measured import counterpart, table_of, twins_of
from rtcontrol.procedures.identify.bare import scaled_to, through_the_shaker, without_what_was_learned
from rtcontrol.procedures.identify.forcing import Chooser, lab_forcing, set_for_switching
from rtcontrol.procedures.identify.result import Given, Identification, listed_motions
from rtcontrol.procedures.identify.runs import Held, Runs, keeping_motions
from rtcontrol.procedures.identify.swinging import explore
from rtcontrol.procedures.identify.trying import Proposal, propose_and_try
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import LAB_NAMES

FROM_A_RECORDING = (
    "The recording's input is taken as the shaker's signal, and its delay as the link's. Check those before the new "
    "file drives a rig."
)


def learn_model(
    rig: Rig, given: Given, runs: Runs | None, tell: Callable[[str], None], progress: Progress | None
) -> Identification:
    """From the datasets, or else from the rig. A model that was learned before is set aside."""
    bare, learning_stage = without_what_was_learned(rig), stage(progress, "Learning the model") or (lambda done: None)
    if runs:
        learning = explore(runs, through_the_shaker(bare, runs.info), tell, learning_stage)
    else:
        learning = learn(scaled_to(through_the_shaker(bare, None), given.datasets), given.datasets, learning_stage)
        learning = dataclasses.replace(learning, band_hz=given.band_hz)
    if isinstance(learning, str):
        return Identification(guess=rig).answered(False, [learning])
    return propose_and_try(Learned(rig, learning, given.wanted, tell, progress), runs, tell)


def _refined(learning: Learning) -> Learning:
    """With one mode, the balance of forces is as good, and far quicker."""
    return refined(learning) if learning.modes and not learning.is_poor else learning


class Learned:
    most_periods = 2000.0

    def __init__(
        self, guess: Rig, learning: Learning, wanted: list[str], tell: Callable[[str], None], progress: Progress | None
    ) -> None:
        self._guess, self._wanted, self._tell, self._progress = guess, wanted, tell, progress
        self._learning = _refined(learning)

    def described(self) -> Identification:
        learning = self._learning
        judged = score(learning.rig, learning.datasets)
        has_rig = not learning.is_poor
        is_ring_down = not learning.datasets[0].is_driven and not judged.is_poor
        return Identification(
            si=learned_in_si(learning) if has_rig or is_ring_down else {},
            rig=learning.rig if has_rig else None,
            guess=self._guess,
            source=learning.data.source,
            learning=learning,
            causes=diagnose_learning(learning),
        ).scored(judged, self._remarks() if has_rig else [], learning_details(learning))

    def _remarks(self) -> list[str]:
        remarks = [*self._learning.data.notes, *self._learning.data.flaws, *describe_learning(self._learning)]
        return remarks if self._learning.is_of_the_link else [*remarks, FROM_A_RECORDING]

    @functools.cached_property
    def _chooser(self) -> Chooser:
        self._tell("Mapping where motions coexist.")
        return Chooser(self._learning, self._wanted, stage(self._progress, "Mapping") or (lambda done: None))

    def propose(self) -> Proposal | None:
        return None if self._learning.is_poor else self._chooser.propose(self._learning)

    def lack(self, found: Identification) -> Identification:
        is_answered, lack = self._chooser.lack(self._learning)
        return dataclasses.replace(found, coexistence=self._chooser.map).answered(is_answered, [lack])

    def correct(self, dataset: Dataset, has_failed: bool) -> None:
        """After a failure, the model's parts are chosen afresh, and so is the map."""
        later = learn_more(self._learning, [dataset], (lambda done: None) if has_failed else None)
        if later is not self._learning:
            self._learning = _refined(later)
            if has_failed:
                self._chooser.map_again(self._learning)

    def settle(self, found: Identification, proposal: Proposal, held: Held) -> Identification:
        """The motions get the names that a search of the corrected model gives them, since `run` goes by those.

        One that was asked for by name keeps that name, if it is free.
        """
        forcing = lab_forcing(proposal.rig)
        rig = keeping_motions(set_for_switching(self._learning, forcing, proposal.tables), proposal.tables, held)
        tables = [a.table for a in find_attractors(rig, stage(self._progress, SEARCHING)) if not a.guessed]
        renamed = Held()
        for table in proposal.tables:
            if orbit := held.get(table.name):
                keeps_name = table.name in self._wanted and all(other.name != table.name for other in tables)
                measured = table_of(rig, table.name if keeps_name else f"measured-{table.name}", orbit)
                if (place := counterpart(measured, tables)) is None or tables[place].name in renamed:
                    twins = twins_of(measured, [other for other in tables if other.name not in renamed])
                    tables = [*(other for other in tables if other not in twins), measured]  # only the rig has it
                    place = len(tables) - 1
                elif keeps_name:
                    tables[place] = measured
                renamed[tables[place].name] = orbit
        rig = keeping_motions(rig, tables, renamed)
        in_model_units = {name: rig.parameters[name] for name in ("omega", "amplitude")}
        return dataclasses.replace(
            found,
            rig=rig,
            coexistence=self._chooser.map,
            proposal=in_model_units | dict(zip(LAB_NAMES, forcing, strict=True)),
            visited=list(renamed),
            motions=listed_motions(rig, tables, renamed),
        )
