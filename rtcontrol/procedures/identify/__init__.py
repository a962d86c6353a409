"""`identify`: from rough numbers, or from none, to a rig file that has been seen to work."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from rtcontrol.errors import InputError
from rtcontrol.figures import check_picture
from rtcontrol.files import AnyPath, check_output
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.preparation import check_dataset
from rtcontrol.orbits.window import periods_of
from rtcontrol.procedures.data import Data, Reading, read_dataset
from rtcontrol.procedures.identify.learned import learn_model
from rtcontrol.procedures.identify.result import Identification as Identification
from rtcontrol.procedures.identify.runs import Runs
from rtcontrol.procedures.identify.written import fit_model
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import AnyRig, load_rig
from rtcontrol.rig.saving import check_saving, save_rig
from rtcontrol.runtime.launch import set_up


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
    """Fit the rig's model to a log or a recording, or learn one if it has none.

    With no data, **this moves the rig**, to measure it and try the result.
    """
    rig, setup = set_up(rig, keywords, kind=Reading)
    if out:
        check_output(Path(out), (".toml",))
        check_saving(rig)
    check_picture(plot)
    _ = rig.scale if data else rig.link
    wanted = list(dict.fromkeys(name.lower() for name in ([want] if isinstance(want, str) else want or ())))
    periods_of(wanted)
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
    rig = load_rig(rig, {"motions": None}) if rig.keys.motions else rig  # they were measured for an earlier fit
    with contextlib.ExitStack() as stack:
        runs = Runs(stack, rig, setup) if data is None else None
        find = fit_model if rig.model.written else learn_model
        result = find(rig, datasets, unseen, wanted, runs, setup.tell, progress)
    if result.rig and result.source and out:
        save_rig(result.rig, Path(out), [f"Fitted to {result.source.name} by `rtcontrol identify`.", *result.notes])
        result = dataclasses.replace(result, rig_file=str(out))
    if plot and result.can_plot:
        result.plot(plot)
    return result
