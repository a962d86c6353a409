"""Re-executing a log through the real controller, and comparing every command."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import rtcontrol
from rtcontrol.answer import Answer
from rtcontrol.control.controller import Controller
from rtcontrol.control.requests import Engage, Request, Signal, unpack_request
from rtcontrol.control.rows import INDEX, U
from rtcontrol.control.setup import Features, Timing
from rtcontrol.control.strategies.custom import Law
from rtcontrol.errors import InputError
from rtcontrol.files import AnyPath
from rtcontrol.logs.reader import Log, read_log
from rtcontrol.models.probing import responses
from rtcontrol.orbits.attractors import find_attractors
from rtcontrol.orbits.table import Table
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import AnyRig, as_rig, build_rig
from rtcontrol.rig.rig import LAWS, MODELS, Rig


@dataclass(frozen=True)
class Difference:
    index: int  # of the sample
    tau: float
    column: str
    logged: float
    replayed: float


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Answer):
    identical: bool
    samples: int  # that were compared and agree
    complete: bool  # whether the log is whole
    first_difference: dict[str, Any] | None  # index, tau, column
    text: str = field(repr=False)

    def __repr__(self) -> str:
        return f"<Verdict: {self.text}>"


class _Unreadable(Exception):
    """The log holds a request that this controller does not take."""

    agreed = 0  # samples in the blocks before it


def logged_rig(log: Log, trusted: Rig | None, law_given: bool, overrides: Mapping[str, Any] | None = None) -> Rig:
    """The rig as it was run. Python files are taken only from a rig file that the user passes."""
    header = log.header
    tree = {key: value for key, value in header.rig.items() if key != "plant"}
    control = dict(tree.get("control", {}))
    needs_model = tree.get("model") not in MODELS
    needs_law = (
        (header.custom_law or control.get("law") not in LAWS) and bool(header.tables or log.tables) and not law_given
    )
    if needs_model or needs_law:
        if trusted is None or (needs_law and trusted.keys.control.law in LAWS):
            raise InputError(
                f"{log.path}: the run used a {'model' if needs_model else 'law'} of its own, "
                "and a log never causes an import. Give a rig file that names it with --rig."
            )
        tree["model"] = trusted.keys.model if needs_model else tree["model"]
        tree["control"] = control | {"law": trusted.keys.control.law} if needs_law else control
    folder, functions = (trusted.folder, trusted.functions) if trusted else (Path(), None)
    return build_rig(str(log.path), folder, tree, overrides, functions)


def logged_tables(log: Log, rig: Rig) -> list[Table]:
    if len(log.tables) < len(log.header.tables):
        raise InputError(f"{log.path}: a lookup table in it is damaged, so it can only be played and exported.")
    tables = [log.tables[number] for number in range(len(log.tables))]
    if tables and rig.parameters != log.header.rig["parameters"]:
        fresh = {attractor.name: attractor.table for attractor in find_attractors(rig)}
        tables = [fresh.get(table.name, table) for table in tables]
    return tables


def verify(
    log: Log | AnyPath,
    *,
    tolerance: float = 0.0,
    settings: Mapping[str, Any] | None = None,
    law: str | Law | None = None,
    rig: AnyRig | None = None,
    progress: Progress | None = None,
) -> Verdict:
    """Re-execute a log, and compare every command. `rig` or `law` supplies the run's own model or law, if it had one.

    With `settings`, as for `load_rig`, it finds where those would first have acted differently.
    """
    log = log if isinstance(log, Log) else read_log(log)
    overrides = dict(settings or {}) | ({"control.law": law} if isinstance(law, str) else {})
    custom, trusted = None if isinstance(law, str) else law, None if rig is None else as_rig(rig)
    if _model_has_changed(log, as_run := logged_rig(log, trusted, bool(custom))):
        text = "The model is not the one that was run: its equations, or a value that they use, have changed since."
        return Verdict(False, 0, log.complete, None, text)
    now = logged_rig(log, trusted, bool(custom), overrides)
    changed = now.keys != as_run.keys or bool(custom and not log.header.custom_law)
    try:
        done, difference = _compare(log, now, custom, changed, tolerance, progress)
    except _Unreadable as error:
        if log.header.software == rtcontrol.__version__:
            raise InputError(f"{log.path}: {error}. The log was altered.") from None
        text = f"Only its first {error.agreed} samples can be re-executed. {_of_another_release(log)}"
        return Verdict(False, error.agreed, log.complete, None, text)
    first = difference and {"index": difference.index, "tau": difference.tau, "column": difference.column}
    text = _explain(log, done, difference, tolerance, bool(overrides))
    return Verdict(difference is None and done > 0, done, log.complete, first or None, text)


def _model_has_changed(log: Log, rig: Rig) -> bool:
    """A digest also changes with the version of Python, so where two differ the model's responses decide."""
    logged = log.header.model_responses
    if logged is None or log.header.model_digest == rig.model.digest:
        return False
    now = responses(rig.oscillator, rig.parameters, dict.fromkeys(rig.oscillator.channels, 0.1))
    return len(now) != len(logged) or not np.allclose(now, logged, rtol=1e-11, atol=1e-14)


def _explain(log: Log, samples: int, difference: Difference | None, tolerance: float, changed: bool) -> str:
    if difference is None:
        text = f"All {samples} commands are {f'within {tolerance:g}' if tolerance else 'identical, bit for bit'}."
        if samples < log.samples:
            text += f" The {log.samples - samples} samples after the gap cannot be re-executed."
        return text if samples else "There are no samples to compare."
    text = (
        f"{'The changed settings first act differently' if changed else 'The replay first differs'} at sample "
        f"{difference.index} (tau = {difference.tau:.4f}): {difference.column} was {difference.logged!r}, "
        f"and is now {difference.replayed!r}."
    )
    if log.header.software != rtcontrol.__version__:
        text += f" {_of_another_release(log)}"
    elif not changed and not tolerance and abs(difference.logged - difference.replayed) < 1e-4:
        text += " If it is from another machine, try --tolerance 1e-4."
    return text


def _of_another_release(log: Log) -> str:
    return (
        f"The log is from release {log.header.software}, and this is {rtcontrol.__version__}, whose controller may "
        "act otherwise. So that shows no fault in the run. Only the release that wrote a log repeats it exactly."
    )


def _features(log: Log) -> Features:
    """Another release may have recorded others too."""
    known = {field.name for field in dataclasses.fields(Features)}
    return Features(**{name: value for name, value in (log.header.features or {}).items() if name in known})


def _compare(
    log: Log, rig: Rig, law: Law | None, changed: bool, tolerance: float, progress: Progress | None
) -> tuple[int, Difference | None]:
    """Up to the first difference, or the first gap: the controller's state across a gap is unknown."""
    header = log.header
    timing = Timing(header.lead, header.horizon, header.resolution)
    controller = Controller(rig, logged_tables(log, rig), timing, _features(log), law)
    layout = controller.layout
    if (list(layout.states), list(layout.sensors)) != (header.states, header.sensors):
        raise InputError(f"{log.path}: its states or sensors differ from these settings', so its samples do not fit.")
    compared, done = [*range(layout.command, layout.width), U], 0
    for first, stored, events in log.blocks():
        if first != done:
            break
        replayed = np.zeros((len(stored), layout.width))
        for place, name in enumerate(layout.names):
            if name in header.places:
                replayed[:, place] = stored[:, header.places[name]]
        old, start = replayed[:, compared], 0
        for event in (*(event for event in events if event["kind"] == "request"), None):
            stop = event["row"] - first if event else len(replayed)
            controller.step_rows(replayed[start:stop])
            start = stop
            try:
                if event:
                    _repeat(log, controller, event, changed)
            except _Unreadable as error:
                error.agreed = done
                raise
        new = replayed[:, compared]
        same = (old.view(np.int64) == new.view(np.int64)) | (np.abs(old - new) <= tolerance if tolerance else False)
        if not same.all():
            k, j = np.argwhere(~same)[0]
            index, tau, column = int(replayed[k, INDEX]), float(header.tau(stored)[k]), layout.names[compared[j]]
            return done + int(k), Difference(index, tau, column, float(old[k, j]), float(new[k, j]))
        done += len(replayed)
        if progress:
            progress(done / max(log.samples, 1))
    return done, None


def _repeat(log: Log, controller: Controller, event: dict[str, Any], changed: bool) -> None:
    try:
        request: Request = unpack_request(event)
        if changed and isinstance(request, Engage) and request.strategy != "probe":  # it would have been another
            keys, goal = controller.rig.keys, request.goal
            if keys.control.timeout != log.header.rig["control"]["timeout"]:
                longer = keys.control.timeout - log.header.rig["control"]["timeout"]
                goal = dataclasses.replace(goal, deadline=goal.deadline + round(longer / controller.rig.step))
            if keys.paper.look_ahead is not None:
                goal = dataclasses.replace(goal, look_ahead=keys.paper.look_ahead, rehearsed=False)
            request = controller.prepare(controller.snapshot(), goal, request.start) or Signal("release")
        controller.request(request)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise _Unreadable(f"the request at row {event['row']} is malformed ({error})") from None
