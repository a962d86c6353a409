"""`identify`: from rough numbers, or from none, to a rig file that has been seen to work."""

import contextlib
import dataclasses
import math
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Unpack

from rtcontrol.errors import InputError
from rtcontrol.figures import check_picture
from rtcontrol.files import AnyPath, check_output
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.preparation import check_dataset
from rtcontrol.link.spec import is_simulated
from rtcontrol.orbits.window import periods_of
from rtcontrol.procedures.data import Data, Reading, checked_band, of_one_mode, read_datasets
from rtcontrol.procedures.identify.learned import learn_model
from rtcontrol.procedures.identify.result import Given, validated
from rtcontrol.procedures.identify.result import Identification as Identification
from rtcontrol.procedures.identify.runs import Runs
from rtcontrol.procedures.identify.written import fit_model
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import AnyRig, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.saving import check_saving, save_rig
from rtcontrol.runtime.launch import set_up
from rtcontrol.signals import last_words


def identify(
    rig: AnyRig,
    data: Data | Sequence[Data] | None = None,
    *,
    out: AnyPath | None = None,
    want: Sequence[str] | None = None,
    law: str | None = None,
    plot: AnyPath | None = None,
    validate: float | None = None,
    band_hz: Sequence[float] | None = None,
    monitor: bool = False,
    progress: Progress | None = None,
    **keywords: Unpack[Reading],
) -> Identification:
    """Fit the rig's model to logs or recordings, or learn one if it has none.

    With no data, **this moves the rig**, to measure it and try the result. The trial uses the `law` that the new file
    will have.
    """
    rig, setup = set_up(rig, keywords, law=law, kind=Reading, monitor=monitor)
    if law is not None and rig.keys.control.law not in ("paper", "planned"):
        raise InputError(f"--law {law}: identify prepares the laws paper and planned. Give one of those.")
    if out:
        check_output(Path(out), (".toml",))
        check_saving(rig)
    check_picture(plot)
    _ = rig.scale if data else rig.link
    wanted = list(dict.fromkeys(name.lower() for name in ([want] if isinstance(want, str) else want or ())))
    periods_of(wanted)
    band_hz = checked_band(band_hz)
    datasets, unseen = list[Dataset](), list[Dataset]()
    if data is not None:
        datasets = read_datasets(rig, data, keywords, setup, progress)
        if validate is not None:
            datasets, unseen = _parted(datasets, validate)
        datasets, unseen = (of_one_mode(rig, some, band_hz, setup) for some in (datasets, unseen))
        for dataset in (*datasets, *unseen):
            check_dataset(rig, dataset)
    elif validate is not None or band_hz:
        raise InputError(
            f"--{'band-hz' if band_hz else 'validate'} parts a log or a recording. Give one, or leave it out."
        )
    rig = load_rig(rig, {"motions": None, "recording": None, "identified": None})  # they belong to an earlier fit
    with contextlib.ExitStack() as stack:
        runs = Runs(stack, rig, setup) if data is None else None
        find = fit_model if rig.model.written else learn_model
        with last_words(lambda: _tell_what_is_kept(rig, runs, setup.warn)):
            result = find(rig, Given(datasets, band_hz, wanted), runs, setup.tell, progress)
    if runs:
        result = dataclasses.replace(result.remarked(runs.doubts), rig_time_s=runs.seconds)
    if result.rig and unseen:
        result = validated(result, unseen)
    simulated = runs.is_simulated if runs else any(is_simulated(dataset.device) for dataset in datasets)
    result = dataclasses.replace(_marked(result, simulated), simulated=runs.is_started if runs else simulated)
    if result.rig and result.source and out:
        save_rig(result.rig, Path(out), [f"Fitted to {result.source.name} by `rtcontrol identify`.", *result.notes])
        result = dataclasses.replace(result, rig_file=str(out))
    if plot and result.can_plot:
        result.plot(plot)
    return result


def _tell_what_is_kept(rig: Rig, runs: Runs | None, warn: Callable[[str], None]) -> None:
    if logs := " ".join(shlex.quote(str(log)) for log in (runs.logs if runs else ()) if log.exists()):
        again = f"rtcontrol identify {shlex.quote(rig.name)} {logs}"
        again += f" --law {rig.keys.control.law}" if rig.names_its_law and rig.keys.control.law == "paper" else ""
        warn(f"It was interrupted, and what was measured is kept. To learn from that, run: {again}")


def _marked(found: Identification, simulated: bool) -> Identification:
    """Its rig file then says itself what stands against using it."""
    doubts = {name: value for name, value in (("simulated", simulated), ("failed", found.failed)) if value}
    rig = load_rig(found.rig, {"identified": doubts}) if found.rig and doubts else found.rig
    return dataclasses.replace(found, rig=rig)


def _parted(datasets: list[Dataset], at: float) -> tuple[list[Dataset], list[Dataset]]:
    """What comes before that time, and what follows it."""
    for each in datasets:
        if not each.start < at < each.start + (len(each.readings) - 2) * each.step:
            raise InputError(f"{each.source}: --validate {at:g} is not a time within it. Give seconds.")
    return [each.between(-math.inf, at) for each in datasets], [each.between(at + 1e-9, math.inf) for each in datasets]
