"""`validate`: a saved model run through data that it has not seen, with no new fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack

from rtcontrol.answer import Answer
from rtcontrol.figures import Figure, check_picture
from rtcontrol.files import AnyPath
from rtcontrol.fitting.preparation import check_dataset
from rtcontrol.fitting.scoring import POOR, SHORT_PERIODS, Score, score
from rtcontrol.procedures.data import Columns, Data, of_one_mode, read_datasets
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import AnyRig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import set_up


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Answer):
    validation_error: float  # `error_rms` over `motion_rms`
    error_rms: float
    motion_rms: float
    unit: str  # of those two
    stretch_periods: int | None  # of each prediction, if the motion is too sensitive for one long run
    ok: bool
    notes: list[str]
    rig: Rig = field(repr=False)
    score: Score = field(repr=False)

    def __repr__(self) -> str:
        return f"<Validation: off by {self.validation_error:.2%}; ok: {self.ok}>"

    def plot(self, path: AnyPath | None = None) -> Figure:
        from rtcontrol.figures.fit import draw_fit

        return draw_fit(path, f"{Path(self.rig.name).name} run through", self.score)


def validate(
    rig: AnyRig,
    data: Data | Sequence[Data],
    *,
    band_hz: Sequence[float] | None = None,
    plot: AnyPath | None = None,
    progress: Progress | None = None,
    **keywords: Unpack[Columns],
) -> Validation:
    """Run the rig's model free through logs or recordings. Only the state from which it starts is fitted.

    A model that was fitted within a band is judged within it too, unless `band_hz` gives another.
    """
    rig, setup = set_up(rig, keywords, kind=Columns)
    rig.model.require()
    check_picture(plot)
    datasets, notes = read_datasets(rig, data, keywords, setup, progress), []
    if not band_hz and datasets[0].turns is None and rig.keys.recording and (band_hz := rig.keys.recording.band_hz):
        notes.append(f"The data is kept to {band_hz[0]:g} to {band_hz[1]:g} Hz, as it was for the fit.")
    datasets = of_one_mode(rig, datasets, band_hz, setup)
    for dataset in datasets:
        check_dataset(rig, dataset)
    judged = score(rig, datasets)
    notes += [*judged.notes, *judged.describe(" and ".join(dict.fromkeys(each.source.name for each in datasets)))]
    if not (ok := judged.error < POOR):
        notes.append("That is poor. Check the columns and their units, or fit the model to this data too.")
    periods = SHORT_PERIODS if judged.is_sensitive else None
    result = Validation(judged.error, *judged.rms, judged.unit, periods, ok, notes, rig, judged)
    if plot:
        result.plot(plot)
    return result
