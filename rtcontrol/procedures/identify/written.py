"""`identify` for a model that was written: fit its numbers, propose a forcing near the rig file's, and try that."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rtcontrol.control.guard.state import room
from rtcontrol.errors import InputError
from rtcontrol.fitting import fit as fitting
from rtcontrol.fitting import revision
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.learning import Learning
from rtcontrol.fitting.learning.first_guess import first_guess
from rtcontrol.fitting.problem import FREQUENCY
from rtcontrol.fitting.reporting import describe_fit, describe_unfixed, diagnose, fitted_parameters, fixed_in_si
from rtcontrol.fitting.scoring import Score, score
from rtcontrol.fitting.wells import find_wells
from rtcontrol.link.spec import mismatches
from rtcontrol.models.contact import contact_boundary
from rtcontrol.models.flow import make_flow
from rtcontrol.models.model import Drive
from rtcontrol.orbits.attractors import SEARCHING, find_attractors, with_further_starts
from rtcontrol.orbits.coexistence import Cell, map_coexistence
from rtcontrol.orbits.measured import can_be_measured
from rtcontrol.orbits.window import Window, find_window, periods_of
from rtcontrol.procedures.identify.actuators import measure_actuator, other_actuators
from rtcontrol.procedures.identify.bare import without_its_model
from rtcontrol.procedures.identify.forcing import OF_ROOM, amplitudes_to_map, switching_keys
from rtcontrol.procedures.identify.headroom import prefer_headroom
from rtcontrol.procedures.identify.result import Given, Identification, listed_motions
from rtcontrol.procedures.identify.runs import Held, Runs, keeping_motions
from rtcontrol.procedures.identify.swinging import explore
from rtcontrol.procedures.identify.trying import Proposal, propose_and_try
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import Control, Planned

LOOKS = 3  # forcings that are checked on the model for each of those
STAYS = "No nearby forcing has two attractors, so it stays as it was. The file is untried."
AGREES = 0.02  # of its rms. A measured motion that is this near the model's is not kept in the rig file.


class Written:
    most_periods = 1400.0

    def __init__(self, guess: Rig, given: Given, runs: Runs | None, tell: Callable[[str], None]) -> None:
        self.guess, self.wanted, self._runs, self._tell = guess, given.wanted, runs, tell
        self._band_hz = given.band_hz
        self._asked_for = given.wanted  # by the user. Otherwise the rig file's own attractors are wanted.
        self.learning: Learning | None = None  # from swinging the rig, and what that gives as a first guess
        self.placed: dict[str, float] = {}
        self._proposed: tuple[fitting.Fit, Rig | None, Score | None] | None = None
        self._window: Window | None = None
        self._cells: list[Cell] = []
        self._avoid: list[tuple[float, float]] = []

    def fit(self, datasets: list[Dataset], progress: Progress) -> None:
        self._datasets, self._progress = datasets, progress
        self._refit(None)
        if self._fitted and (more := self._measure_actuators(self._fitted)):
            self._datasets = [*datasets, *more]
            self._refit(self._fit)

    def _refit(self, start: fitting.Fit | None) -> None:
        self._fit = fitting.identify(self.guess, self._datasets, self._progress, start, self.placed)
        try:
            self._fitted: Rig | None = revision.revise(self.guess, self._fit, self._band_hz)
        except InputError:  # no rig file could hold such values
            self._fitted = None
        self._score = score(self._fitted, self._datasets) if self._fitted else None

    def described(self) -> Identification:
        fit, fitted = self._fit, self._fitted
        found = Identification(
            guess=self.guess, source=self._datasets[0].source, fit=fit, causes=diagnose(self.guess, fit)
        )
        if not fitted:
            return found.scored(None, fit.notes, [])
        found = dataclasses.replace(found, parameters=fitted_parameters(self.guess, fit), si=fixed_in_si(fitted, fit))
        found = dataclasses.replace(found, rig=fitted, unfixed=fit.unfixed, exciter=fit.exciter)
        is_poor = self._score and self._score.is_poor
        return found.scored(self._score, fit.notes if is_poor else describe_fit(fit), [])

    def correct(self, dataset: Dataset, has_failed: bool) -> None:
        if has_failed:
            self._datasets = [*self._datasets, dataset]
            self._refit(self._fit)

    def settle(self, found: Identification, proposal: Proposal, held: Held) -> Identification:
        rig, wanted = proposal.rig, [table for table in proposal.tables if table.name in proposal.wanted]
        return dataclasses.replace(
            found.remarked([*describe_unfixed(self._fit), *self._changed_settings(rig)]),
            rig=keeping_motions(rig, proposal.tables, held, 0.0 if self.placed else AGREES),
            proposal={name: rig.parameters[name] for name in ("omega", str(rig.model.forcing))},
            window=self._window,
            visited=[table.name for table in wanted if table.name in held],
            motions=listed_motions(rig, wanted, held),
        )

    def _measure_actuators(self, fitted: Rig) -> list[Dataset]:
        """Those that the swing did not use. The fit has shown what forcing the rig file meant."""
        if not (self._runs and self.learning):
            return []
        name, meant = str(fitted.model.forcing), self._as_meant(fitted)
        amplitude = min(meant[name], self._runs.most_forcing(fitted)(meant["omega"]))
        rig = revision.change(fitted, {"parameters.omega": meant["omega"], f"parameters.{name}": amplitude})
        return [measure_actuator(self._runs, rig, each, f"-{each}") for each in other_actuators(self._runs, rig)]

    def _as_meant(self, fitted: Rig) -> dict[str, float]:
        """Its parameters, with a forcing that stands to the resonance and to any wall as the rig file's does."""
        forcing = str(fitted.model.forcing)
        walls = [contact_boundary(rig.oscillator, rig.parameters) for rig in (fitted, self.guess)]
        scaled = self.guess.parameters[forcing] * (walls[0] / walls[1] if walls[0] and walls[1] else 1)
        return fitted.parameters | {"omega": self.guess.parameters["omega"], forcing: scaled}

    @property
    def _is_unsure(self) -> bool:
        """Of the oscillator's own numbers, or of the data."""
        return bool(self._fit.flaws) or any(name in (FREQUENCY, *self.guess.parameters) for name in self._fit.unfixed)

    def propose(self) -> Proposal | None:
        """If there is no further one, the fit goes back to that of the last, which is the one that will be saved."""
        if proposal := self._best_forcing():
            self._proposed = self._fit, self._fitted, self._score
        elif self._proposed:
            self._fit, self._fitted, self._score = self._proposed
        return proposal

    def _best_forcing(self) -> Proposal | None:
        if not self._fitted or self._is_unsure or (self._score and self._score.is_poor):
            return None
        self._tell("Looking for a forcing at which the attractors coexist...")
        of_period_1 = set(periods_of(self.wanted)) <= {1}
        if self.placed and of_period_1:
            return self._from_the_band(self._fitted) or self._near_its_own(self._fitted)
        if self.placed and not self._asked_for:
            return self._near_its_own(self._fitted) or self._from_the_band(self._fitted)
        return self._near_its_own(self._fitted)

    def lack(self, found: Identification) -> Identification:
        if self._is_unsure:
            return found.answered(False, [*self._fit.flaws, *describe_unfixed(self._fit)])
        found = dataclasses.replace(found.remarked(describe_unfixed(self._fit)), window=self._window)
        if not self.wanted and not self._runs:
            return found.answered(True, [STAYS])
        limits = " within the limits of the device" if self._runs else ""
        lack = (
            f"No coexistence was found: no nearby forcing has {' and '.join(self.wanted) or 'two attractors'}{limits}. "
            "Ask for others with --want, or look further with `rtcontrol continue`."
        )
        return found.answered(False, [lack])

    def _near_its_own(self, fitted: Rig) -> Proposal | None:
        forcing, middle = str(fitted.model.forcing), self._as_meant(fitted)
        most = self._runs.most_forcing(fitted) if self._runs else lambda omega: math.inf
        self._window = window = find_window(fitted.model, middle, periods_of(self.wanted), _furthest(fitted), most)
        for _ in range(LOOKS):
            if not (window and (best := window.proposal(self._avoid))):
                break
            self._avoid.append(best)
            rig = revision.change(fitted, {"parameters.omega": best[0], f"parameters.{forcing}": best[1]})
            found = find_attractors(rig)
            wanted = self.wanted or [a.name for a in found if a.period in window.periods]
            if len(wanted) >= len(self.wanted or window.periods) and {a.name for a in found} >= set(wanted):
                self.wanted, (amplitudes, omegas) = wanted, window.spans(*best)
                rig = revision.within_device(rig, self._runs.info) if self._runs else rig
                return Proposal(rig, [a.table for a in found], wanted, (list(omegas), list(amplitudes)))
        return None

    def _from_the_band(self, fitted: Rig) -> Proposal | None:
        """For a rig that was swung across its whole range. The rig file's own forcing is taken if it has a margin."""
        assert self._runs and self.learning and fitted.composed.drive
        name, own, reach = str(fitted.model.forcing), fitted.parameters, _furthest(fitted)
        most, wells = self._runs.most_forcing(fitted), find_wells(fitted, make_flow(fitted.model, own))
        drive, is_bare = fitted.composed.drive, _was_left_bare(self.guess)
        allowed = max(map(most, np.geomspace(*fitted.band, 9)))
        if is_bare:  # its forcing is no guide, and no motion should be much larger than those that were measured
            amplitudes = amplitudes_to_map(self.learning, _push(drive, self.learning.data.omega), allowed)
            reach = min(reach, np.ptp(self.learning.rig.known_range) / 2)
        else:
            highest = min(allowed, 4 * abs(own[name]))
            amplitudes = highest / 60, highest
        found = map_coexistence(fitted, (-reach, reach), wells or [0.0], amplitudes, lambda done: None)
        found.worth[found.amplitudes > np.array([most(omega) for omega in found.omegas])[:, None]] = 0
        prefer_headroom(found, fitted, lambda omega: _push(drive, omega))
        nearest = found.cell_at(own["omega"], abs(own[name]))
        is_kept = not self._cells and found.worth[nearest] and found.margins[nearest] > 1
        if not (cell := nearest if is_kept else found.proposal(self._cells)):
            return None
        self._cells.append(cell)
        omega, amplitude = (own["omega"], own[name]) if is_kept else (found.omegas[cell[0]], found.amplitudes[cell[1]])
        rig = revision.change(fitted, {"parameters.omega": float(omega), f"parameters.{name}": float(amplitude)})
        listed = with_further_starts(rig, np.array([orbit.start for orbit in found.orbits[cell]]))
        names = [a.name for a in listed if a.period == 1 and np.abs(a.table.states[:, 0]).max() < reach]
        if len(names) < 2 or not set(names) >= set(self._asked_for):
            return None
        if is_bare:
            tables = [a.table for a in listed if a.name in names]
            rig = revision.with_the_same_limits(self.guess, rig)
            rig = load_rig(rig, switching_keys(rig, self.learning, tables, _push(drive, omega)))
        self.wanted = names
        return Proposal(
            revision.within_device(rig, self._runs.info), [a.table for a in listed], names, found.spans(cell)
        )

    def _changed_settings(self, rig: Rig) -> list[str]:
        if rig.keys.planned != self.guess.keys.planned:  # only `switching_keys` changes that
            return [f"The new file steers by the law {rig.keys.control.law}, with a tolerance and bounds that suit it."]
        lines = []
        for name, bounds in rig.keys.channels.items():
            before = self.guess.keys.channels[name]
            if (bounds.max_input, bounds.max_rate) != (before.max_input, before.max_rate):
                lines.append(
                    f"At this gain the device gives less than the bounds on {name}, so they are lowered to "
                    f"max_input = {bounds.max_input:g} and max_rate = {bounds.max_rate:g}."
                )
        return lines


def _furthest(rig: Rig) -> float:
    """That a proposed motion may go."""
    return OF_ROOM * room(rig) - abs(rig.offset)


def _push(drive: Drive, omega: float) -> float:
    """The acceleration for a unit of forcing."""
    return float(abs(drive.shares[1]) * omega**drive.power)


def _was_left_bare(rig: Rig) -> bool:
    """As `init --port` writes a file: with a shaker's limits, and with nothing on how to steer but the law."""
    keys = rig.keys
    untouched = Control(channel=rig.channel, law=keys.control.law)
    is_prepared = keys.control.law in ("paper", "planned")
    return bool(keys.shaker) and is_prepared and (keys.control, keys.planned) == (untouched, Planned())


def fit_model(
    rig: Rig, given: Given, runs: Runs | None, tell: Callable[[str], None], progress: Progress | None
) -> Identification:
    bare = without_its_model(rig, runs.info) if runs else None
    model, datasets = Written(rig, given, runs, tell), given.datasets
    if not given.wanted and len(attractors := find_attractors(rig, stage(progress, SEARCHING))) > 1:
        model.wanted = [attractor.name for attractor in attractors]
    rig.refuse(mismatches(rig, runs.info) if runs else [])
    if runs and bare:
        learning = explore(runs, bare, tell, stage(progress, "Learning the force") or (lambda done: None))
        if isinstance(learning, str):
            return Identification(guess=rig).answered(False, [learning])
        datasets, model.learning = list(learning.datasets), learning
        model.placed = first_guess(rig, learning) if can_be_measured(rig) else {}  # only one mass was learned
    elif runs:
        tell(f"This rig cannot be swung by feedback. It is forced as its file says, with a random {rig.channel} input.")
        datasets = [measure_actuator(runs, rig, rig.channel, "")]
    model.fit(datasets, progress or (lambda done: None))
    found, simulation = propose_and_try(model, runs, tell), rig.keys.simulation
    if not (found.rig and rig.keys.link):
        return found
    has_truth = simulation.truth or simulation.ranges or simulation.mismatch_percent or simulation.as_built
    if has_truth or (runs and runs.is_simulated):
        return dataclasses.replace(found, rig=revision.keeping_the_simulation(rig, found.rig))
    return dataclasses.replace(found, rig=revision.with_a_stand_in(found.rig))
