"""`identify` for a model that was written: fit its numbers, propose a forcing near the rig file's, and try that."""

import math
from collections.abc import Callable, Sequence
from typing import Any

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
from rtcontrol.fitting.scoring import NOTHING, POOR, PREDICTS_NOTHING, Score, score
from rtcontrol.fitting.wells import find_wells
from rtcontrol.link.spec import forcing_hz, mismatches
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
from rtcontrol.procedures.identify.result import REFUSED, Given, Identification, listed_motions
from rtcontrol.procedures.identify.runs import Runs, keeping_motions
from rtcontrol.procedures.identify.swinging import explore
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import Control, Planned

TRIALS = 4  # forcings that are tried on the rig
LOOKS = 3  # forcings that are checked on the model for each of those
AGREES = 0.02  # of its rms. A measured motion that is this near the model's is not kept in the rig file.


class Search:
    """Fit, propose a forcing and, if there is a rig, try it and move it."""

    def __init__(self, guess: Rig, given: Given, runs: Runs | None, tell: Callable[[str], None]) -> None:
        self.guess, self.wanted, self._runs, self._tell = guess, given.wanted, runs, tell
        self._band_hz = given.band_hz
        self._asked_for = given.wanted  # by the user. Otherwise the rig file's own attractors are wanted.
        self.fit: fitting.Fit | None = None
        self.score: Score | None = None
        self.learning: Learning | None = None  # from swinging the rig, and what that gives as a first guess
        self.placed: dict[str, float] = {}
        self.rig: Rig | None = None
        self.window: Window | None = None
        self.proposed = self.tried = self.ok = False
        self.visited: list[str] = []
        self.failed: str | None = None
        self.motions: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self._cells: list[Cell] = []
        self._starts = np.zeros((0, 0))  # on the motions that a map has at the proposal, which a search may miss
        self._avoid: list[tuple[float, float]] = []

    def run(self, datasets: list[Dataset], progress: Progress) -> None:
        for trial in range(TRIALS):
            fit = self._refit(datasets, progress)
            if not trial and self.rig and (more := self._measure_actuators(self.rig)):
                datasets = [*datasets, *more]
                fit = self._refit(datasets, progress)
            if not self.rig:
                return
            is_loose = any(name in (FREQUENCY, *self.guess.parameters) for name in fit.unfixed)
            if fit.flaws or is_loose or not self._propose(self.rig):
                return
            if not self._runs:
                self.notes.append("The new file is untried. `rtcontrol identify` with --port would try it on the rig.")
                self.ok = True
                return
            listed = with_further_starts(self.rig, self._starts) if len(self._starts) else find_attractors(self.rig)
            tables = [attractor.table for attractor in listed]
            held, dataset = self._runs.try_out(self.rig, tables, self.wanted)
            self.tried, self.visited = True, [table.name for table in tables if table.name in held]
            self.motions = listed_motions(self.rig, [table for table in tables if table.name in self.wanted], held)
            wanted, missing = " and ".join(self.wanted), " and ".join(n for n in self.wanted if n not in self.visited)
            if not missing:
                self.rig = keeping_motions(self.rig, tables, held, 0.0 if self.placed else AGREES)
                self.notes.append(f"Tried on {self._runs.subject}: it was steered to {wanted}, and stayed on each.")
                self.failed = None
                self.ok = True
                return
            self.failed = f"{missing} did not hold"
            self.notes.append(f"Tried on {self._runs.subject}, where {self.failed}. {REFUSED}")
            if not self._runs.has_time():
                return
            self._tell(f"{missing} did not hold there, so the forcing is moved.")
            datasets = [*datasets, dataset]

    def _refit(self, datasets: list[Dataset], progress: Progress) -> fitting.Fit:
        self.fit = fitting.identify(self.guess, datasets, progress, self.fit, self.placed)
        self.rig = self._saved(self.fit, datasets)
        return self.fit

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

    def _saved(self, fit: fitting.Fit, datasets: list[Dataset]) -> Rig | None:
        """The fitted rig, if it describes the data. On a device, the trial is the judge of long runs."""
        try:
            fitted = revision.revise(self.guess, fit, self._band_hz)
        except InputError:  # no rig file could hold such values
            self.score, self.notes = None, list(fit.notes)
        else:
            self.score = judged = score(fitted, datasets)
            if judged.short_error < POOR and (judged.error < NOTHING or datasets[0].turns is not None):
                self.notes = [*describe_fit(fit), *judged.describe("this data"), *describe_unfixed(fit), *fit.flaws]
                return fitted
            self.notes = [*fit.notes, *(judged.describe("this data") if judged.error < 1 else [PREDICTS_NOTHING])]
        self.notes += ["The model does not describe this data, so no rig file is written.", *diagnose(self.guess, fit)]
        return None

    def _propose(self, fitted: Rig) -> bool:
        """Set the forcing of `self.rig` to one at which the wanted attractors coexist. False if none is found."""
        self._tell("Looking for a forcing at which the attractors coexist...")
        forcing, self.proposed, self._starts = str(fitted.model.forcing), False, np.zeros((0, 0))
        of_period_1 = set(periods_of(self.wanted)) <= {1}
        if self.placed and of_period_1 and self._propose_from_the_band(fitted):
            return True
        middle = self._as_meant(fitted)
        most = self._runs.most_forcing(fitted) if self._runs else lambda omega: math.inf
        self.window = find_window(fitted.model, middle, periods_of(self.wanted), _furthest(fitted), most)
        for _ in range(LOOKS):
            if not (self.window and (proposal := self.window.proposal(self._avoid))):
                break
            self._avoid.append(proposal)
            rig = revision.change(fitted, {"parameters.omega": proposal[0], f"parameters.{forcing}": proposal[1]})
            found = find_attractors(rig)
            wanted = self.wanted or [a.name for a in found if a.period in self.window.periods]
            if len(wanted) >= len(self.wanted or self.window.periods) and {a.name for a in found} >= set(wanted):
                self.rig = revision.within_device(rig, self._runs.info) if self._runs else rig
                self.wanted, self.proposed = wanted, True
                self.notes += self._describe(self.rig, *self.window.spans(*proposal))
                return True
        if self.placed and not (of_period_1 or self._asked_for) and self._propose_from_the_band(fitted):
            return True
        if not self.wanted and not self._runs:
            self.notes.append("No nearby forcing has two attractors, so it stays as it was. The file is untried.")
            self.ok = True
        else:
            self.notes.append(
                f"No coexistence was found: no nearby forcing has {' and '.join(self.wanted) or 'two attractors'}"
                f"{' within the limits of the device' * bool(self._runs)}. "
                "Ask for others with --want, or look further with `rtcontrol continue`."
            )
        return False

    def _propose_from_the_band(self, fitted: Rig) -> bool:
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
            return False
        self._cells.append(cell)
        omega, amplitude = (own["omega"], own[name]) if is_kept else (found.omegas[cell[0]], found.amplitudes[cell[1]])
        rig = revision.change(fitted, {"parameters.omega": float(omega), f"parameters.{name}": float(amplitude)})
        self._starts = np.array([orbit.start for orbit in found.orbits[cell]])
        listed = with_further_starts(rig, self._starts)
        names = [a.name for a in listed if a.period == 1 and np.abs(a.table.states[:, 0]).max() < reach]
        if len(names) < 2 or not set(names) >= set(self._asked_for):
            return False
        if is_bare:
            tables = [a.table for a in listed if a.name in names]
            rig = revision.with_the_same_limits(self.guess, rig)
            rig = load_rig(rig, switching_keys(rig, self.learning, tables, _push(drive, omega)))
        self.rig, self.wanted, self.proposed = revision.within_device(rig, self._runs.info), names, True
        self.notes += self._describe(self.rig, *found.spans(cell)[::-1])
        return True

    def _describe(self, rig: Rig, amplitudes: Sequence[float], omegas: Sequence[float]) -> list[str]:
        forcing, omega, amplitude = rig.model.forcing, rig.parameters["omega"], rig.parameters[str(rig.model.forcing)]
        lines = [
            f"Proposed for {', '.join(self.wanted)}: omega = {omega:.5g} ({forcing_hz(rig):.5g} Hz) "
            f"and {forcing} = {amplitude:.5g}. They coexist at least for {forcing} from {amplitudes[0]:.4g} to "
            f"{amplitudes[1]:.4g}, and omega from {omegas[0]:.4g} to {omegas[1]:.4g}."
        ]
        if rig.keys.planned != self.guess.keys.planned:  # only `switching_keys` changes that
            law = rig.keys.control.law
            return [*lines, f"The new file steers by the law {law}, with a tolerance and bounds that suit those."]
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
    search, datasets = Search(rig, given, runs, tell), given.datasets
    if not given.wanted and len(attractors := find_attractors(rig, stage(progress, SEARCHING))) > 1:
        search.wanted = [attractor.name for attractor in attractors]
    rig.refuse(mismatches(rig, runs.info) if runs else [])
    if runs and bare:
        learning = explore(runs, bare, tell, stage(progress, "Learning the force") or (lambda done: None))
        if isinstance(learning, str):
            search.notes = [learning]
        else:
            datasets, search.learning = list(learning.datasets), learning
            search.placed = first_guess(rig, learning) if can_be_measured(rig) else {}  # only one mass was learned
    elif runs:
        tell(f"This rig cannot be swung by feedback. It is forced as its file says, with a random {rig.channel} input.")
        datasets = [measure_actuator(runs, rig, rig.channel, "")]
    if datasets:
        search.run(datasets, progress or (lambda done: None))
    fitted, fit, simulation = search.rig, search.fit, rig.keys.simulation
    if fitted and rig.keys.link:
        has_truth = simulation.truth or simulation.ranges or simulation.mismatch_percent or simulation.as_built
        simulated = has_truth or (runs and runs.is_simulated)
        fitted = revision.keeping_the_simulation(rig, fitted) if simulated else revision.with_a_stand_in(fitted)
    forcing = "omega", str(rig.model.forcing)
    return Identification(
        parameters=fitted_parameters(rig, fit) if fit and fitted else {},
        unfixed=fit.unfixed if fit and fitted else {},
        si=fixed_in_si(fitted, fit) if fit and fitted else {},
        free_simulation_error=min(search.score.error if search.score else 1.0, 1.0) if fit else None,
        score=search.score,
        proposal={name: fitted.parameters[name] for name in forcing} if fitted and search.proposed else None,
        exciter=fit.exciter if fit and fitted else None,
        tried=search.tried,
        visited=search.visited,
        motions=search.motions,
        rig_time_s=runs.seconds if runs else 0.0,
        notes=[*(runs.doubts if runs else ()), *search.notes],
        rig=fitted,
        ok=search.ok,
        failed=search.failed,
        guess=rig,
        source=datasets[0].source if datasets else None,
        fit=fit,
        window=search.window,
    )
