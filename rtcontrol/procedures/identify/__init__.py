"""`identify`: from rough numbers to a rig file that has been seen to work."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack

from rtcontrol.answer import Answer
from rtcontrol.control.margins import STEADY
from rtcontrol.errors import InputError
from rtcontrol.figures import Figure, check_picture
from rtcontrol.files import AnyPath, check_output
from rtcontrol.fitting import fit as fitting
from rtcontrol.fitting import revision
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.physical import in_si
from rtcontrol.fitting.preparation import check_dataset
from rtcontrol.fitting.reporting import describe_fit, diagnose, fitted_parameters
from rtcontrol.link.spec import forcing_hz
from rtcontrol.models.contact import contact_boundary
from rtcontrol.orbits.attractors import SEARCHING, find_attractors
from rtcontrol.orbits.window import Window, find_window
from rtcontrol.procedures.data import Data, Reading, read_dataset
from rtcontrol.procedures.identify.runs import Runs
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.loading import AnyRig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.saving import check_saving, save_rig
from rtcontrol.runtime.launch import set_up

TRIALS = 4  # forcings that are tried on the rig
LOOKS = 3  # forcings that are checked on the model for each of those


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Answer):
    parameters: dict[str, dict[str, float]]  # name: its value and uncertainty
    unfixed: dict[str, str]  # name: why the data does not fix it
    si: dict[str, float]  # the oscillator's values, under names that end in their units
    free_simulation_error: float | None  # these two are shares of the motion
    validation_error: float | None
    proposal: dict[str, float] | None
    rig_file: str | None
    exciter: str | None  # "base" or "force", if the data shows its dynamics
    tried: bool  # whether the proposal was tried on the rig
    visited: list[str]  # the attractors that the rig was then seen to stay on
    rig_time_s: float
    notes: list[str]
    rig: Rig | None = field(repr=False)  # the fitted rig, unless the model does not describe the data
    ok: bool = field(repr=False)
    guess: Rig = field(repr=False)
    fit: fitting.Fit | None = field(repr=False)
    window: Window | None = field(repr=False)

    def __repr__(self) -> str:
        values = [f"{name} = {found['value']:.5g}" for name, found in self.parameters.items()]
        return f"<Identification: {', '.join(values[:6]) or 'no fit'}{', ...' * (len(values) > 6)}; ok: {self.ok}>"

    def plot(self, path: AnyPath | None = None) -> Figure:
        from rtcontrol.figures.fit import draw_fit

        if self.fit is None:
            raise InputError("Nothing was fitted, so there is nothing to draw. See the result's notes.")
        proposal = tuple(self.proposal.values()) if self.proposal else None
        return draw_fit(path, self.guess, self.fit, self.window, proposal)


class _Search:
    """Fit, propose a forcing and, if there is a rig, try it and move it."""

    def __init__(self, guess: Rig, wanted: list[str], runs: Runs | None, tell: Callable[[str], None]) -> None:
        self.guess, self.wanted, self._runs, self._tell = guess, wanted, runs, tell
        self.fit: fitting.Fit | None = None
        self.rig: Rig | None = None
        self.window: Window | None = None
        self.proposed = self.tried = self.ok = False
        self.visited: list[str] = []
        self.notes: list[str] = []
        self._avoid: list[tuple[float, float]] = []

    def run(self, datasets: list[Dataset], progress: Progress) -> None:
        for _ in range(TRIALS):
            self.fit = fit = fitting.identify(self.guess, datasets, progress, self.fit)
            self.notes = describe_fit(self.guess, fit)
            if not fit.error < fitting.POOR:
                self.rig = None
                self.notes.append("The model does not describe this data, so no rig file is written.")
                self.notes += diagnose(self.guess, fit)
                return
            self.rig = revision.revise(self.guess, fit)
            for name, why in fit.unfixed.items():
                ending = "." if fit.flaws else f": {why}"
                self.notes.append(f"{name} is not fixed by this data, and stays as it was{ending}")
            self.notes += fit.flaws
            if fit.flaws or any(name in self.guess.parameters for name in fit.unfixed) or not self._propose(self.rig):
                return
            if not self._runs:
                self.notes.append("The new file is untried. `rtcontrol identify` with --port would try it on the rig.")
                self.ok = True
                return
            self.tried, (self.visited, dataset) = True, self._runs.try_out(self.rig, self.wanted)
            wanted, missing = " and ".join(self.wanted), " and ".join(n for n in self.wanted if n not in self.visited)
            if not missing:
                self.notes.append(f"Tried on the rig: it was steered to {wanted}, and stayed on each.")
                self.ok = True
                return
            self.notes.append(f"Tried on the rig, where {missing} did not hold. Do not rely on the new file.")
            if not self._runs.has_time():
                return
            self._tell(f"{missing} did not hold there, so the forcing is moved.")
            datasets = [*datasets, dataset]

    def _propose(self, fitted: Rig) -> bool:
        """Set the forcing of `self.rig` to one at which the wanted attractors coexist. False if none is found."""
        self._tell("Looking for a forcing at which the attractors coexist...")
        forcing, self.proposed = str(fitted.model.forcing), False
        walls = [contact_boundary(rig.oscillator, rig.parameters) for rig in (fitted, self.guess)]
        scaled = self.guess.parameters[forcing] * (walls[0] / walls[1] if walls[0] and walls[1] else 1)
        middle = fitted.parameters | {"omega": self.guess.parameters["omega"], forcing: scaled}
        most = self._runs.most_forcing(fitted) if self._runs else lambda omega: math.inf
        self.window = find_window(fitted.model, middle, _periods(self.wanted), STEADY * fitted.travel, most)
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
                self.notes += self._describe(self.rig, self.window, *proposal)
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

    def _describe(self, rig: Rig, window: Window, omega: float, amplitude: float) -> list[str]:
        forcing, (amplitudes, omegas) = rig.model.forcing, window.spans(omega, amplitude)
        lines = [
            f"Proposed for {', '.join(self.wanted)}: omega = {omega:.5g} ({forcing_hz(rig):.5g} Hz) "
            f"and {forcing} = {amplitude:.5g}. They coexist at least for {forcing} from {amplitudes[0]:.4g} to "
            f"{amplitudes[1]:.4g}, and omega from {omegas[0]:.4g} to {omegas[1]:.4g}."
        ]
        for name, bounds in rig.keys.channels.items():
            before = self.guess.keys.channels[name]
            if (bounds.max_input, bounds.max_rate) != (before.max_input, before.max_rate):
                lines.append(
                    f"At this gain the device gives less than the bounds on {name}, so they are lowered to "
                    f"max_input = {bounds.max_input:g} and max_rate = {bounds.max_rate:g}."
                )
        return lines


def _periods(names: Sequence[str]) -> list[int]:
    """A name such as period-1-large needs two attractors of that period, and period-1-3 three."""
    counts: dict[int, int] = {}
    for name in names:
        if not (parts := re.fullmatch(r"period-([1-9]\d{0,2})(?:-(large|small|[1-9]))?", name)):
            raise InputError(f"--want {name}: name an attractor by its period, as period-5 or period-1-large.")
        needed = max(int(parts[2]), 2) if (parts[2] or "").isdigit() else 2 if parts[2] else 1
        counts[int(parts[1])] = max(counts.get(int(parts[1]), 0), needed)
    return [period for period, count in counts.items() for _ in range(count)]


def identify(
    rig: AnyRig,
    data: Data | None = None,
    *,
    out: AnyPath | None = None,
    want: Sequence[str] | None = None,
    plot: AnyPath | None = None,
    validate: float | None = None,
    progress: Progress | None = None,
    **keywords: Unpack[Reading],
) -> Identification:
    """Fit the model to a log or a recording. With no data, **this moves the rig**, to measure it and try the fit."""
    rig, setup = set_up(rig, keywords, kind=Reading)
    if not rig.model.known:
        remedy = 'Add one, such as model = "duffing", with rough [parameters]. docs/your-rig.md shows how'
        raise rig.error("model", f"is missing, and `identify` can only fit equations that it is given. {remedy}")
    if out:
        check_output(Path(out), (".toml",))
        check_saving(rig)
    check_picture(plot)
    _ = rig.scale if data else rig.link
    wanted = list(dict.fromkeys(name.lower() for name in ([want] if isinstance(want, str) else want or ())))
    _periods(wanted)
    datasets, unseen = list[Dataset](), None
    if data is not None:
        datasets = [dataset := read_dataset(rig, data, keywords, setup, progress)]
        if validate is not None:
            if not dataset.start < validate < dataset.start + (len(dataset.readings) - 2) * dataset.step:
                raise InputError(f"{dataset.source}: --validate {validate:g} is not a time within it. Give seconds.")
            datasets, unseen = [dataset.between(-math.inf, validate)], dataset.between(validate + 1e-9, math.inf)
            check_dataset(rig, unseen)
        check_dataset(rig, datasets[0])
    elif validate is not None:
        raise InputError("--validate parts a log or a recording. Give one, or leave it out.")
    if not wanted and len(attractors := find_attractors(rig, stage(progress, SEARCHING))) > 1:
        wanted = [attractor.name for attractor in attractors]
    with contextlib.ExitStack() as stack:
        runs = Runs(stack, rig, setup) if data is None else None
        search = _Search(rig, wanted, runs, setup.tell)
        if runs:
            datasets, search.notes = runs.measure()
        if datasets:
            search.run(datasets, progress or (lambda done: None))
    fitted, fit, simulation = search.rig, search.fit, rig.keys.simulation
    if fitted and rig.keys.link:
        has_truth = simulation.truth or simulation.ranges or simulation.mismatch_percent or simulation.as_built
        simulated = has_truth or (runs and runs.info.name == "firmware_sim")
        fitted = revision.keeping_the_simulation(rig, fitted) if simulated else revision.with_a_stand_in(fitted)
    validation, forcing = None, ("omega", str(rig.model.forcing))
    if fitted and fit and unseen:
        error, motion = fitting.free_run_error(rig, fit, unseen)
        validation, unit = min(error / motion, 1e3), "mm/s" if unseen.order else "mm"
        search.notes.append(
            f"Run free through all that follows {validate:g} s, it is off by {error * 1e3:.3g} {unit} rms, "
            f"in a motion of {motion * 1e3:.3g} {unit} rms."
        )
    if fitted and out:
        save_rig(fitted, Path(out), [f"Fitted to {datasets[0].source.name} by `rtcontrol identify`.", *search.notes])
    result = Identification(
        parameters=fitted_parameters(rig, fit) if fit and fitted else {},
        unfixed=fit.unfixed if fit and fitted else {},
        si=in_si(fitted) if fitted else {},
        free_simulation_error=fit.error if fit else None,
        validation_error=validation,
        proposal={name: fitted.parameters[name] for name in forcing} if fitted and search.proposed else None,
        rig_file=str(out) if fitted and out else None,
        exciter=fit.exciter if fit and fitted else None,
        tried=search.tried,
        visited=search.visited,
        rig_time_s=runs.seconds if runs else 0.0,
        notes=search.notes,
        rig=fitted,
        ok=search.ok,
        guess=rig,
        fit=fit,
        window=search.window,
    )
    if plot and fit:
        result.plot(plot)
    return result
