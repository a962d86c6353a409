"""How a run went."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from rtcontrol.control.controller import Score
from rtcontrol.errors import RigFault
from rtcontrol.figures import Figure
from rtcontrol.files import AnyPath
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.targets import Target


@dataclass(frozen=True, kw_only=True)
class Report(Score):
    """What a procedure achieved. Times count from engaging, in model units."""

    switched: bool = False
    recoveries: int = 0  # times that the guard brought the rig back
    wait_time: float | None = None  # from the request to engaging
    law: str | None = None  # the one that steered
    look_ahead: float | None = None  # of the paper's law, in forcing periods. At 0 it is the law as printed.
    held: bool | None = None  # whether it stayed with the feedback on, if that was asked for
    residual_input: float | None = None  # the rms of u meanwhile
    switches: list[dict[str, Any]] = field(default_factory=list)  # each one that was tried, as `logs` lists it
    engaged_at: int = field(default=0, repr=False)  # the index of the sample at which the switch began


@dataclass(frozen=True, kw_only=True)
class Outcome(Report):
    """The same, with what the session saw."""

    simulated: bool  # no outside device was driven
    steps: int
    late_ticks: int | None = None  # these four are None unless the run was paced or linked
    uncovered_ticks: int | None = None
    lost_ticks: int | None = None
    device_late_ticks: int | None = None
    log: Path | None
    log_problem: str | None = None
    fault: RigFault | None = None
    interrupted: bool = False
    error: BaseException | None = field(default=None, repr=False)  # from a plant, a law or a callback
    notes: list[str] = field(default_factory=list, repr=False)  # that belong in a procedure's result

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints and that ends a log."""
        keys = ("switched", *(item.name for item in dataclasses.fields(Outcome) if item.repr))
        summary = {key: getattr(self, key) for key in keys}
        summary |= {"log": self.log and str(self.log), "fault": self.fault and self.fault.name}
        return {key: value for key, value in summary.items() if value is not None or not key.endswith("_ticks")}

    def raise_if_cut_short(self) -> None:
        """A signal that had to break into a blocked plant is still the cause."""
        if self.error and not (self.fault and isinstance(self.error, RigFault)):
            raise self.error
        if self.fault and not (self.interrupted and self.fault.name == "plant-blocked"):
            raise self.fault
        if self.interrupted:
            raise KeyboardInterrupt


def _column(name: str) -> Any:
    return property(lambda trajectory: trajectory.columns[name])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory:
    """The arrays have one entry for each sample, in model units."""

    rig: Rig
    columns: dict[str, Array]  # as in an exported CSV file

    def __repr__(self) -> str:
        return f"<Trajectory of {self.rig.name}: {len(self.tau)} samples, to tau = {self.tau[-1]:.5g}>"

    def plot(self, path: AnyPath | None = None) -> Figure:
        """x against time, and the phase plane. With a `path`, the picture is also saved."""
        from rtcontrol.figures.switch import draw_motion

        return draw_motion(path, f"{Path(self.rig.name).name}: free motion", self.rig, self.columns)

    tau, x, v, u, distance = map(_column, ("tau", "x", "v", "u", "distance"))
    x_desired, v_desired = _column("x_desired"), _column("v_desired")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Outcome, Trajectory):
    """How a switch went."""

    source: Table | None
    target: Table | None
    names: tuple[str | None, str | None]  # of those two, which may have no tables
    delay: int | None  # in forcing periods, under delayed feedback

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of(cls, run: Outcome, rig: Rig, columns: dict[str, Array], start: Target | None, end: Target | None) -> Self:
        source, target = start.table if start else None, end.table if end else None
        names = start.name if start else None, end.name if end else None
        delay = end.period if end and run.law == "delayed" else None
        return cls(**vars(run), rig=rig, columns=columns, source=source, target=target, names=names, delay=delay)

    def __repr__(self) -> str:
        released = f", released at tau = {self.release_time:.2f}" if self.switched and self.release_time else ""
        return f"<Result: {self.headline().removesuffix('.')}{released}>"

    def headline(self) -> str:
        verdict = "Switched" if self.switched else "Did not switch"
        target = f" to {self.names[1]}" if self.names[1] else ""
        if self.held is not None:
            verdict, target = "Held" if self.held else "Did not hold", target.removeprefix(" to")
        return f"{verdict}{target}{' in simulation' * self.simulated}: {self.means()}."

    @property
    def input_bound(self) -> float:
        """The M₁ of the law that steered."""
        return self.rig.bounds.max_input * (self.rig.keys.paper.authority if self.law == "paper" else 1.0)

    def failure(self) -> str:
        return f"fault: {self.fault.name}" if self.fault else "did not switch"

    def means(self) -> str:
        return f"channel {self.rig.channel}, {self.law_in_words()}"

    def law_in_words(self) -> str:
        """The one that really steered."""
        if self.look_ahead is None:
            return f"law {self.law}" if self.law else "no steering"
        return f"law paper looking {self.look_ahead:.3g} periods ahead" if self.look_ahead else "law paper as printed"

    def with_its_aim(self) -> dict[str, Array]:
        """The columns. Delayed feedback has no table, so its desired motion is worked out here."""
        from rtcontrol.figures.switch import against_the_past

        return against_the_past(self.columns, self.delay * self.rig.period) if self.delay else self.columns

    def plot(self, path: AnyPath | None = None) -> Figure:
        """The paper's six panels. With a `path`, the picture is also saved."""
        from rtcontrol.figures.switch import draw_switch

        names = " → ".join(filter(None, self.names))
        failed = "" if self.switched or self.held else f" ({self.failure()})"
        title = f"{Path(self.rig.name).name}: {names}{' in simulation' * self.simulated}, {self.means()}{failed}"
        release = self.release_time if self.switched else None
        columns = self.with_its_aim()
        tables = self.source, self.target
        return draw_switch(path, title, self.rig, columns, *tables, self.engaged_at, release, self.input_bound)
