"""How a run went."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtcontrol.control.controller import Score
from rtcontrol.errors import RigFault


@dataclass(frozen=True, kw_only=True)
class Report(Score):
    """What a procedure achieved. Times count from engaging, in model units."""

    switched: bool = False
    recoveries: int = 0  # times that the guard brought the rig back
    wait_time: float | None = None  # from the request to engaging
    law: str | None = None  # the one that steered, or several if one took over from another
    held: bool | None = None  # whether it stayed with the feedback on, if that was asked for
    residual_input: float | None = None  # the rms of u meanwhile


@dataclass(frozen=True, kw_only=True)
class Outcome(Report):
    """The same, with what the session saw."""

    simulated: bool  # no outside device was driven
    steps: int
    late_ticks: int | None  # these four are None unless the run was paced or linked
    uncovered_ticks: int | None
    lost_ticks: int | None
    device_late_ticks: int | None
    log: Path | None
    log_problem: str | None
    fault: RigFault | None
    interrupted: bool

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints and that ends a log."""
        summary = {"switched": self.switched} | {f.name: getattr(self, f.name) for f in dataclasses.fields(Outcome)}
        summary |= {"log": self.log and str(self.log), "fault": self.fault and self.fault.name}
        return {key: value for key, value in summary.items() if value is not None or not key.endswith("_ticks")}

    def raise_if_cut_short(self) -> None:
        """A signal that had to break into a blocked plant is still the cause."""
        if self.fault and not (self.interrupted and self.fault.name == "plant-blocked"):
            raise self.fault
        if self.interrupted:
            raise KeyboardInterrupt
