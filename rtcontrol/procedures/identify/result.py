"""What `identify` found."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtcontrol.answer import Answer
from rtcontrol.errors import InputError
from rtcontrol.figures import Figure
from rtcontrol.files import AnyPath
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.fit import Fit
from rtcontrol.fitting.learning import Learning
from rtcontrol.fitting.scoring import Score, score
from rtcontrol.orbits.coexistence import Coexistence
from rtcontrol.orbits.measured import Periodic, table_of
from rtcontrol.orbits.table import Table
from rtcontrol.orbits.window import Window
from rtcontrol.rig.lab import sizes
from rtcontrol.rig.rig import Rig

REFUSED = "So no command will switch a rig by the new file."
POOR_FIT = f"The model's error is poor, and its values cannot be relied on. {REFUSED}"
POOR_MODEL = "its model predicted the data poorly"


class Given(NamedTuple):
    """By the user."""

    datasets: list[Dataset]
    band_hz: Sequence[float] | None  # to which they have been kept
    wanted: list[str]  # the attractors that must coexist


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Identification(Answer):
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)  # name: its value and uncertainty
    unfixed: dict[str, str] = field(default_factory=dict)  # name: why the data does not fix it
    si: dict[str, float] = field(default_factory=dict)  # the oscillator's values, under names that end in their units
    free_simulation_error: float | None = None  # these two are shares of the motion
    validation_error: float | None = None
    proposal: dict[str, float] | None = None
    coexisting: dict[str, list[float]] | None = None  # the ranges of forcing_hz and forcing_amplitude through that
    rig_file: str | None = None
    exciter: str | None = None  # "base" or "force", if the data shows a written model its dynamics
    tried: bool = False  # whether the proposal was tried on the rig
    simulated: bool = False  # it is of a device that was started for lack of a port, or of a simulated one's logs
    visited: list[str] = field(default_factory=list)  # the attractors that the rig was then seen to stay on
    motions: list[dict[str, Any]] = field(default_factory=list)  # that coexist there
    rig_time_s: float = 0.0
    notes: list[str] = field(default_factory=list)  # all that there is to say, ending with the answer
    answer: list[str] = field(default_factory=list, repr=False)  # what was found, and what stands in the way
    remarks: list[str] = field(default_factory=list, repr=False)  # on the model and the data, that a user should read
    causes: list[str] = field(default_factory=list, repr=False)  # that are likely, if the model is poor
    rig: Rig | None = field(default=None, repr=False)  # the fitted rig, unless the model does not describe the data
    ok: bool = field(default=False, repr=False)
    failed: str | None = field(default=None, repr=False)  # why the fitted rig must not steer
    guess: Rig = field(repr=False)
    source: Path | None = field(default=None, repr=False)
    score: Score | None = field(default=None, repr=False)
    fit: Fit | None = field(default=None, repr=False)
    window: Window | None = field(default=None, repr=False)
    learning: Learning | None = field(default=None, repr=False)
    coexistence: Coexistence | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        values = [f"{name} = {found['value']:.5g}" for name, found in self.parameters.items()]
        what = f"{', '.join(values[:6])}{', ...' * (len(values) > 6)}" or ("learned" if self.learning else "no fit")
        return f"<Identification: {what}; ok: {self.ok}>"

    def scored(self, judged: Score | None, remarks: list[str], details: list[str]) -> "Identification":
        """`details` are only for the notes."""
        error, *by_file = judged.describe("this data") if judged else [""]
        remarks = [*remarks, error] if judged else remarks
        share = min(judged.error, 1.0) if judged else 1.0
        notes = [*details, *remarks, *by_file]
        return dataclasses.replace(self, score=judged, free_simulation_error=share, remarks=remarks, notes=notes)

    def remarked(self, lines: list[str]) -> "Identification":
        earlier = self.notes[: len(self.notes) - len(self.answer)]
        return dataclasses.replace(self, remarks=[*self.remarks, *lines], notes=[*earlier, *lines, *self.answer[::-1]])

    def answered(self, ok: bool, lines: list[str]) -> "Identification":
        """The first of the lines is the answer itself. Any earlier answer is set aside."""
        earlier = self.notes[: len(self.notes) - len(self.answer)]
        return dataclasses.replace(self, ok=ok, answer=lines, notes=[*earlier, *lines[::-1]])

    def without_a_rig(self) -> "Identification":
        """And without the values of one that was poor. A ring-down's values need no rig."""
        si = {} if self.rig else self.si
        return dataclasses.replace(self, rig=None, parameters={}, unfixed={}, exciter=None, si=si)

    @property
    def can_plot(self) -> bool:
        return self.score is not None

    def plot(self, path: AnyPath | None = None) -> Figure:
        from rtcontrol.figures.fit import draw_fit
        from rtcontrol.figures.learning import draw_learning

        if self.score is None:
            raise InputError("Nothing was fitted, so there is nothing to draw. See the result's notes.")
        if self.learning:
            forced = self.rig if self.proposal else None
            return draw_learning(path, self.learning, self.score, self.coexistence, forced, self.simulated)
        proposal = tuple(self.proposal.values()) if self.proposal else None
        return draw_fit(
            path,
            f"{Path(self.guess.name).name}{', in simulation,' * self.simulated} fitted to",
            self.score,
            self.window,
            proposal,
            str(self.guess.model.forcing),
        )


def listed_motions(rig: Rig, tables: Sequence[Table], held: Mapping[str, Periodic | None]) -> list[dict[str, Any]]:
    """The size of each is the measured one, if there is one."""
    listed = []
    for table in tables:
        orbit = held.get(table.name)
        x = (table_of(rig, table.name, orbit) if orbit else table).states[:, 0]
        about = {"name": table.name, "period": table.period, "measured": bool(orbit)}
        listed.append(about | sizes(rig, float(np.ptp(x)), float(x.mean())))
    return listed


def validated(found: Identification, unseen: list[Dataset]) -> Identification:
    assert found.rig
    judged = score(found.rig, unseen)
    found = found.remarked(judged.describe(f"all that follows {unseen[0].start:g} s"))
    found = dataclasses.replace(found, validation_error=judged.error)
    return dataclasses.replace(found, failed=POOR_MODEL).answered(False, [POOR_FIT]) if judged.is_poor else found
