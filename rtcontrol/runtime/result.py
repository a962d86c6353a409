"""How a run went."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtcontrol.errors import RigFault
from rtcontrol.models.jit import Array


@dataclass(frozen=True, eq=False)
class Result:
    """Times count from engaging, in model units. The arrays have one entry for each sample of the run."""

    switched: bool
    reach_time: float | None
    release_time: float | None
    max_u: float
    max_rate: float
    effort: float
    steps: int
    recoveries: int  # times that the guard brought the rig back
    late_ticks: int | None  # these four are None unless the run was paced or linked
    uncovered_ticks: int | None
    lost_ticks: int | None
    device_late_ticks: int | None
    log: Path | None
    log_problem: str | None
    fault: RigFault | None
    interrupted: bool
    engaged_at: int = field(repr=False)  # the index of the sample at which the switch began
    columns: dict[str, Array] = field(repr=False)  # as in an exported CSV file

    @property
    def tau(self) -> Array:
        return self.columns["tau"]

    @property
    def x(self) -> Array:
        return self.columns["x"]

    @property
    def v(self) -> Array:
        return self.columns["v"]

    @property
    def x_desired(self) -> Array:
        return self.columns["x_desired"]

    @property
    def v_desired(self) -> Array:
        return self.columns["v_desired"]

    @property
    def u(self) -> Array:
        return self.columns["u"]

    @property
    def distance(self) -> Array:
        return self.columns["distance"]


def summarise(result: Result) -> dict[str, Any]:
    """The object that `--json` prints and that ends a log."""
    summary = {item.name: getattr(result, item.name) for item in dataclasses.fields(result) if item.repr}
    summary |= {"log": result.log and str(result.log), "fault": result.fault and result.fault.name}
    return {key: value for key, value in summary.items() if value is not None or not key.endswith("_ticks")}
