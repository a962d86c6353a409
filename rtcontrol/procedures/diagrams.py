"""What `sweep` and `trace` share: their course, the fields of a measured point, and their files."""

import cmath
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rtcontrol.analysis.motion import Motion
from rtcontrol.answer import Answer
from rtcontrol.errors import InputError
from rtcontrol.figures import Figure
from rtcontrol.files import AnyPath, save_csv
from rtcontrol.link.spec import device_forcing, spelled
from rtcontrol.orbits.attractors import find_attractors
from rtcontrol.orbits.branches import Branch
from rtcontrol.orbits.survey import survey
from rtcontrol.rig.lab import AMPLITUDE, HZ, Axis, find_axis, shown_axis, sizes
from rtcontrol.rig.rig import ACCELEROMETER_COUPLING_HZ, Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Say
from rtcontrol.runtime.result import Outcome


@dataclass
class Course:
    """What is to be varied, and how far. Its numbers are in model units."""

    rig: Rig
    axis: Axis  # as the user named it
    span: tuple[float, float]
    forcing: float | None  # None until it has been found, if the rig file leaves it open

    @staticmethod
    def of(rig: Rig, parameter: str | None, given: tuple[float, float] | None) -> "Course":
        """By default, the forcing's frequency goes across the rig file's band."""
        if parameter is None and not rig.keys.shaker:
            raise InputError("Say what to vary with --parameter, and between which values with --range.")
        axis = find_axis(rig, parameter or HZ)
        if given is None and not (rig.keys.shaker and axis.parameter == "omega"):
            raise InputError(f"Give the lower and the upper end of {axis.name} with --range.")
        is_open = axis.parameter == "omega" and bool(rig.model.forcing) and not rig.has_amplitude
        forcing = None if is_open else rig.parameters.get(str(rig.model.forcing), 0.0)
        return Course(rig, axis, rig.band if given is None else axis.in_model(given), forcing)

    @property
    def shown(self) -> Axis:
        return shown_axis(self.rig, self.axis.parameter)

    @property
    def omegas(self) -> tuple[float, float]:
        return self.span if self.axis.parameter == "omega" else (self.rig.parameters["omega"],) * 2

    def changes(self) -> tuple[str, ...]:
        """On a linked rig, for `Needs`."""
        rig, parameter, forcing = self.rig, self.axis.parameter, str(self.rig.model.forcing)
        if parameter not in (forcing, "omega"):
            remedy = "use its model: `continue`, or `sweep` on a rig file with no [link]"
            raise InputError(f"A rig can change only {forcing} or omega. For {parameter}, {remedy}.")
        if not rig.parameters[forcing]:
            problem = "is 0, but the forcing is set as a multiple of it. Give a usual value"
            raise rig.error(f"parameters.{forcing}", problem)
        return ("amplitude", "frequency") if parameter == "omega" else ("amplitude",)

    def device_forcing(self, value: float) -> tuple[float, float]:
        """The hertz and the amplitude at this value."""
        found = {} if self.forcing is None else {str(self.rig.model.forcing): self.forcing}
        return device_forcing(self.rig, found | {self.axis.parameter: value})

    def check(self, experiment: Experiment) -> None:
        for end in self.span:
            experiment.check_forcing(*self.device_forcing(end))
        amplitudes = [self.device_forcing(value)[1] for value in np.linspace(*self.span, 50).tolist()]
        if self.axis.parameter == "omega" and max(amplitudes) > 1.01 * min(amplitudes):
            least, most = (spelled(each, self.rig.forcing_unit()) for each in (min(amplitudes), max(amplitudes)))
            held = f"To make up for the exciter and hold {self.rig.model.forcing}"
            experiment.note(f"{held}, the commanded amplitude goes between {least} and {most}.", keep=True)
        lowest_hz = 7 * ACCELEROMETER_COUPLING_HZ
        is_low = self.device_forcing(self.span[0])[0] < lowest_hz
        if is_low and self.rig.derivative == 2 and not self.rig.keys.sensor.coupling_hz:
            doubt = f"Below {lowest_hz:g} Hz, an accelerometer's AC coupling may understate sizes by over 1%."
            experiment.note(f"{doubt} Set sensor.coupling_hz from its data sheet.", keep=True)

    def in_lab_units(self, value: float) -> dict[str, float]:
        """The forcing at this value, as JSON keys. A rig with no scale has none."""
        if not (self.rig.keys.scale and self.rig.parameters.get(str(self.rig.model.forcing))):
            return {}
        return {
            name: float(f"{number:.10g}")
            for name, number in zip((HZ, AMPLITUDE), self.device_forcing(value), strict=True)
        }

    def event(self, point: dict[str, Any], **found: list[dict[str, Any]]) -> dict[str, Any]:
        """A point for a log and a monitor, with all else that its diagram needs: such as the jumps `found` so far."""
        shown = self.shown
        lab = {
            "shown": point["value"] / self.axis.factor * shown.factor,
            "shown_name": shown.words,
            "shown_unit": shown.unit,
        }
        course = {"parameter": self.axis.name, "span": self.span, "own": self.rig.parameters[self.axis.parameter]}
        return point | course | lab | found


def ended_at(motion: Motion) -> float:
    """In seconds, as the log counts them."""
    assert motion.time_s is not None
    return round(float(motion.time_s[-1]), 3)


def describe(rig: Rig, motion: Motion, peak_to_peak: float) -> dict[str, Any]:
    """A measured motion as JSON keys, with its first harmonic against the drive and against any measured excitation."""
    first, drive = complex(motion.harmonics[1]) * rig.scale.length_mm, -1j * 1j ** (4 * rig.forcing_lead)
    fields: dict[str, Any] = sizes(rig, peak_to_peak, motion.mean)
    fields["time_s"] = ended_at(motion)
    fields["mm_per_drive"] = abs(first) / motion.forcing_amplitude if motion.forcing_amplitude else None
    fields["drive_lag_deg"] = math.degrees(cmath.phase(drive * first.conjugate()))
    if motion.excitation_harmonics is not None and motion.excitation_unit:
        excitation = complex(motion.excitation_harmonics[1]) * rig.scale.si(motion.excitation_unit)
        fields |= {"excitation": abs(excitation), "excitation_unit": motion.excitation_unit}
        fields["mm_per_excitation"] = abs(first / excitation) if excitation else None
        fields["excitation_lag_deg"] = math.degrees(cmath.phase(excitation * first.conjugate()))
    return fields


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagram(Answer, ABC):
    complete: bool
    simulated: bool = True
    log: str | None = None
    notes: list[str]
    course: Course = field(repr=False)
    outcome: Outcome | None = field(default=None, repr=False)  # of the run, on a linked rig
    interrupted: bool = field(default=False, repr=False)  # on a model

    @property
    def rig(self) -> Rig:
        return self.course.rig

    @property
    def parameter(self) -> str:
        return self.course.axis.name

    @property
    def range(self) -> tuple[float, float]:
        low, high = map(self.course.axis.as_given, self.course.span)
        return low, high

    @abstractmethod
    def plot(self, path: AnyPath | None = None) -> Figure: ...

    @abstractmethod
    def _rows(self) -> list[dict[str, Any]]:
        """Of its CSV."""

    def save(self, path: AnyPath) -> None:
        """As CSV."""
        save_csv(path, self._rows())

    def _finish(self, out: AnyPath | None, plot: AnyPath | None, say: Say = lambda text: None) -> Self:
        """Write what there is, and only then raise any fault or interrupt."""
        for verb, path, write in (("Wrote", out, self.save), ("Drew", plot, self.plot)):
            if path and self._rows():
                write(path)
                say(f"{verb} {path}.")
        if self.outcome:
            self.outcome.raise_if_cut_short()
        if self.interrupted:
            raise KeyboardInterrupt
        return self

    def _branches(self) -> list[Branch]:
        """The model's, to draw beside what was measured."""
        (low, high), parameter = self.course.span, self.course.axis.parameter
        own, attractors = (
            self.rig.parameters[parameter],
            [a for a in find_attractors(self.rig) if not a.guessed] if self.rig.model.known else [],
        )
        span = min(low, own * 0.999), max(high, own * 1.001)
        return survey(self.rig, attractors, {parameter: span}, 0, lambda done: None).branches if attractors else []


def of_run(outcome: Outcome) -> dict[str, Any]:
    """The fields of a `Diagram` that say how its run went."""
    return {"simulated": outcome.simulated, "log": str(outcome.log), "notes": [*outcome.notes], "outcome": outcome}
