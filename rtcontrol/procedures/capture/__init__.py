"""`capture`: a lookup table from measured motion."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from rtcontrol.answer import Answer
from rtcontrol.files import AnyPath, check_output
from rtcontrol.orbits.attractors import SEARCHING, find_attractors
from rtcontrol.orbits.table import Table, is_copy
from rtcontrol.procedures.capture.averaging import LEAST_REPEATS, average_motion
from rtcontrol.procedures.data import Data, Reading, read_dataset, record_log
from rtcontrol.progress import Progress, stage
from rtcontrol.rig.loading import AnyRig, load_rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Needs, set_up, starts_a_device

RECORDED_PERIODS = 130  # of the forcing


@dataclass(frozen=True, eq=False, repr=False)
class Captured(Answer):
    """Everything but `simulated` and `notes` is None if no motion repeats."""

    period: int | None
    repeats: int | None
    scatter_um: float | None
    matches: str | None  # the model's attractor that it is
    table: Table | None
    simulated: bool  # no outside device was measured, but one that was started for lack of a port
    file: Path | None = field(repr=False)
    notes: list[str] = field(repr=False)

    def __repr__(self) -> str:
        return f"<Captured: {self.notes[0]}>"

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"table": self.file and str(self.file)}


def let_settle(experiment: Experiment) -> None:
    """Ramp up, and let the rig settle where it will."""
    experiment.arm()
    experiment.note(f"Waiting for it to settle, and then recording {RECORDED_PERIODS} forcing periods.")
    experiment.settle()
    experiment.wait(RECORDED_PERIODS)


def capture(
    rig: AnyRig,
    data: Data | None = None,
    *,
    out: AnyPath | None = None,
    offset_mm: float | None = None,
    delay_ms: float | None = None,
    monitor: bool = False,
    progress: Progress | None = None,
    **keywords: Unpack[Reading],
) -> Captured:
    """Average the last steady motion in a log or a recording. With no data, **this moves the rig** to get some."""
    rig, setup = set_up(rig, keywords, kind=Reading, monitor=monitor)
    file = Path(out) if out else None
    if file:
        check_output(file, (".npz",))
    _ = rig.scale if data else rig.link
    simulated = data is None and starts_a_device(rig, setup)
    if data is None:
        # States beyond the first two have to come from the estimator. The model is not trusted enough to trip on.
        tables = [attractor.table for attractor in find_attractors(rig)] if len(rig.model.states) > 2 else []
        trusting = load_rig(rig, {"safety.max_misfit": 1e9, "control.law": "paper"})
        _, data = record_log(trusting, let_settle, setup, Needs(tables, command="capture"))
    dataset = read_dataset(rig, data, keywords, setup, progress)
    found = average_motion(rig, dataset, offset_mm, delay_ms)
    if found is None:
        why = (
            f"{dataset.source}: no stretch of steady forcing ends in motion that repeats {LEAST_REPEATS} times. It is "
            "chaotic, still settling, or too short. Record for longer, or choose a stretch with --start and --end."
        )
        return Captured(None, None, None, None, None, simulated, None, [why])
    attractors = find_attractors(rig, stage(progress, SEARCHING)) if rig.model.known else []
    like = next((a.name for a in attractors if is_copy(a.table, found.table)), None)
    if file:
        found.table.save(file)
    remedy = "Run `rtcontrol identify`"
    if dataset.turns is None:
        remedy += " on it, and pass on the offset and the delay that it finds with --offset-mm and --delay-ms"
    unlike = f"It matches none of the model's attractors, so steering to it may fail. {remedy}."
    unlike = unlike if rig.model.known else "Steering to it needs a model. Run `rtcontrol identify`."
    notes = [found.account, f"It matches the model's {like}." if like else unlike]
    return Captured(found.table.period, found.repeats, found.scatter_um, like, found.table, simulated, file, notes)
