"""The one loop of `identify`, for a written or a learned model: propose a forcing, try it, and correct the model."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from rtcontrol.fitting.dataset import Dataset
from rtcontrol.link import spec
from rtcontrol.orbits.table import Table
from rtcontrol.procedures.identify.result import POOR_FIT, POOR_MODEL, REFUSED, Identification
from rtcontrol.procedures.identify.runs import Held, Runs
from rtcontrol.rig.rig import Rig

TRIALS = 4  # forcings that are tried on the rig
NOTHING = 0.8  # the error of a model that predicts next to nothing
NO_FILE = "This data gives no model to steer by, so no rig file is written."
UNTRIED = "The new file is untried. `rtcontrol identify` with no data would try it on the rig."

Spans = tuple[list[float], list[float]] | None


@dataclass(frozen=True)
class Proposal:
    rig: Rig  # at the forcing
    tables: list[Table]  # of its motions
    wanted: list[str]  # those of them that must hold
    spans: Spans  # the omegas and the amplitudes between which those go on

    @property
    def forcing(self) -> str:
        volts = spec.spelled(spec.forcing_amplitude(self.rig), self.rig.forcing_unit())
        return f"{volts} and {spec.forcing_hz(self.rig):.5g} Hz"

    @property
    def ranges(self) -> dict[str, list[float]] | None:
        """The spans, in the lab's units."""
        if not self.spans:
            return None
        hertz, per_forcing = self.rig.scale.natural_frequency_hz, self.rig.command_per_forcing()
        return {
            "forcing_hz": [omega * hertz for omega in self.spans[0]],
            "forcing_amplitude": [amplitude * per_forcing for amplitude in self.spans[1]],
        }

    def extent(self) -> list[str]:
        if not (ranges := self.ranges):
            return []
        least, most = (spec.spelled(each, self.rig.forcing_unit()) for each in ranges["forcing_amplitude"])
        slowest, fastest = ranges["forcing_hz"]
        return [f"In the model they go on at least from {slowest:.4g} to {fastest:.4g} Hz, and from {least} to {most}."]


class Modelling(Protocol):
    """A model that has been fitted or learned."""

    most_periods: float  # of the rig's time, after which no further trial is begun

    def described(self) -> Identification:
        """The model as it stands, with its score and its notes. It has no rig if the data gives none."""

    def propose(self) -> Proposal | None:
        """The best forcing that has not been proposed yet, if there is a rig."""

    def lack(self, found: Identification) -> Identification:
        """With its answer, if there was none."""

    def correct(self, dataset: Dataset, has_failed: bool) -> None:
        """By the data of a trial."""

    def settle(self, found: Identification, proposal: Proposal, held: Held) -> Identification:
        """With the rig file and the list of motions for this forcing."""


def propose_and_try(model: Modelling, runs: Runs | None, tell: Callable[[str], None]) -> Identification:
    """With no rig to try it on, the model's error is the verdict. Otherwise the rig has the last word."""
    if runs and (proposal := model.propose()):
        return _try_on_the_rig(model, proposal, runs, tell)
    found = model.described()
    if not (found.rig and found.score and found.score.error < NOTHING):
        return found.without_a_rig().answered(False, [NO_FILE, *found.causes])
    if found.score.is_poor:
        return dataclasses.replace(found, failed=POOR_MODEL).answered(False, [POOR_FIT, *found.causes])
    if runs or not (proposal := model.propose()):
        return model.lack(found)
    found = model.settle(found, proposal, Held())
    lines = [f"In the model, {' and '.join(proposal.wanted)} coexist at {proposal.forcing}.", *proposal.extent()]
    return dataclasses.replace(found, coexisting=proposal.ranges).answered(True, [*lines, UNTRIED])


def _try_on_the_rig(model: Modelling, proposal: Proposal, runs: Runs, tell: Callable[[str], None]) -> Identification:
    for trials_left in reversed(range(TRIALS)):
        tell(f"Trying {proposal.forcing} on {runs.subject}.")
        held, dataset = runs.try_out(proposal.rig, proposal.tables, proposal.wanted)
        missing = " and ".join(name for name in proposal.wanted if name not in held)
        goes_on = bool(missing and trials_left and runs.seconds * spec.forcing_hz(proposal.rig) < model.most_periods)
        if goes_on:
            tell(f"{missing} did not hold there. The model is corrected, and the forcing is moved.")
        model.correct(dataset, goes_on)
        if not (goes_on and (another := model.propose())):
            break
        proposal = another
    found = dataclasses.replace(model.settle(model.described(), proposal, held), tried=True)
    if missing:
        found = dataclasses.replace(found, failed=f"{missing} did not hold")
        return found.answered(False, [f"At {proposal.forcing}, {found.failed} on {runs.subject}. {REFUSED}"])
    said = f"{' and '.join(found.visited)} coexist at {proposal.forcing}"
    lines = [f"{said}: {runs.subject} was steered to each, and stayed on it.", *proposal.extent()]
    return dataclasses.replace(found, coexisting=proposal.ranges).answered(True, lines)
