"""`validate`: a saved model run through data that it has not seen, with no new fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack

from rtcontrol.answer import Answer
from rtcontrol.errors import InputError
from rtcontrol.figures import Figure, check_picture
from rtcontrol.files import AnyPath
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.preparation import check_dataset
from rtcontrol.fitting.scoring import Score, score
from rtcontrol.procedures.data import Columns, Data, checked_band, of_one_mode, read_datasets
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
    stretch_periods: int | None  # of a run, on average, if the motion is too sensitive for one long run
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
    band_hz = checked_band(band_hz)
    if not band_hz and datasets[0].turns is None and rig.keys.recording and (band_hz := rig.keys.recording.band_hz):
        notes.append(f"The data is kept to {band_hz[0]:g} to {band_hz[1]:g} Hz, as it was for the fit.")
    datasets = of_one_mode(rig, datasets, band_hz, setup)
    for dataset in datasets:
        check_dataset(rig, dataset)
    notes += _on_the_input(rig, datasets[0])
    judged = score(rig, datasets)
    notes += [*judged.notes, *judged.describe(" and ".join(dict.fromkeys(each.source.name for each in datasets)))]
    if not (ok := not judged.is_poor):
        notes.append("That is poor. Check the columns and their units, or fit the model to this data too.")
    result = Validation(judged.error, *judged.rms, judged.unit, judged.run_periods, ok, notes, rig, judged)
    if plot:
        result.plot(plot)
    return result


def _on_the_input(rig: Rig, dataset: Dataset) -> list[str]:
    """What has to be assumed of a recorded one."""
    how = rig.keys.recording
    if dataset.turns is not None or not dataset.is_driven:
        return []
    if how and (how.input_unit is None or not how.gain_is_fixed):
        raise InputError(
            f"{dataset.source}: the data that {rig.name} was fitted to did not fix how strongly an input drives it. "
            "Fit it to a recording with such an input, or give --input none for a ring-down."
        )
    if how and how.input_unit and not dataset.input_unit:
        return [f"The input names no known unit, so it is taken to be in {how.input_unit}, as for the fit."]
    is_by_mass = not how and rig.model.written
    return [f"The rig file has no gain for the input, so it acts on {rig.scale.mass_kg:g} kg."] * is_by_mass
