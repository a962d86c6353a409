"""Re-executing a log through the real controller, and comparing every command."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.control.controller import Controller, Timing
from rtcontrol.control.orders import make_order
from rtcontrol.control.requests import Order, Request, unpack_request
from rtcontrol.control.rows import INDEX, U
from rtcontrol.control.tick import tick
from rtcontrol.errors import InputError
from rtcontrol.logs.reader import Log
from rtcontrol.models.jit import Array, Record, kernel
from rtcontrol.models.model import BUILT_IN
from rtcontrol.orbits.attractors import find_attractors
from rtcontrol.orbits.table import Table
from rtcontrol.rig.loading import build_rig
from rtcontrol.rig.rig import LAWS, Rig


@dataclass(frozen=True)
class Difference:
    index: int  # of the sample
    tau: float
    column: str
    logged: float
    replayed: float


@dataclass(frozen=True)
class Verdict:
    samples: int  # that were compared and agree
    complete: bool  # whether the log is whole
    first_difference: Difference | None

    @property
    def identical(self) -> bool:
        return self.first_difference is None and self.samples > 0


@kernel
def _rerun(core: Record, target: Array, plan: Array, rows: Array) -> int:
    for k in range(len(rows)):
        tick(core, target, plan, rows[k])
    return int(core.task.state)


def logged_rig(log: Log, trusted: Rig | None, overrides: Mapping[str, Any] | None = None) -> Rig:
    """The rig as it was run. Python files are taken only from a rig file that the user passes."""
    header = log.header
    tree = {key: value for key, value in header.rig.items() if key != "plant"}
    control = dict(tree.get("control", {}))
    needs_model, needs_law = (tree.get("model") not in BUILT_IN, header.custom_law or control.get("law") not in LAWS)
    if needs_model or needs_law:
        if trusted is None or (needs_law and trusted.keys.control.law in LAWS):
            raise InputError(
                f"{log.path}: the run used a {'model' if needs_model else 'law'} of its own, "
                "and a log never causes an import. Give a rig file that names it with --rig."
            )
        tree["model"] = trusted.keys.model if needs_model else tree["model"]
        tree["control"] = control | {"law": trusted.keys.control.law} if needs_law else control
    return build_rig(str(log.path), trusted.folder if trusted else Path(), tree, overrides)


def _tables(log: Log, rig: Rig) -> list[Table]:
    if len(log.tables) < len(log.header.tables):
        raise InputError(
            f"{log.path}: a lookup table in it is damaged, so it cannot be re-executed. "
            "It can still be played and exported."
        )
    tables = [log.tables[number] for number in range(len(log.tables))]
    if rig.parameters != log.header.rig["parameters"]:
        fresh = {attractor.name: attractor.table for attractor in find_attractors(rig)}
        tables = [fresh.get(table.name, table) for table in tables]
    return tables


def verify(
    log: Log,
    tolerance: float = 0.0,
    overrides: Mapping[str, Any] | None = None,
    trusted: Rig | None = None,
    progress: Callable[[float], None] | None = None,
) -> Verdict:
    """Compare up to the first difference, or the first gap: the controller's state across a gap is unknown."""
    header, rig = log.header, logged_rig(log, trusted, overrides)
    timing = Timing(header.lead, header.horizon, header.resolution)
    controller = Controller(rig, _tables(log, rig), timing)
    if controller.layout.names != header.columns:
        raise InputError(
            f"{log.path}: its states or sensors differ from those of these settings, so its samples do not fit."
        )
    changed = rig.keys != logged_rig(log, trusted).keys
    compared, done = [*range(controller.layout.command, controller.layout.width), U], 0
    for first, rows, events in log.blocks():
        if first != done:
            break
        replayed, start = rows.copy(), 0
        for event in (*(event for event in events if event["kind"] == "request"), None):
            stop = event["row"] - first if event else len(rows)
            controller.state = _rerun(controller.core, controller.target_states, controller.plan, replayed[start:stop])
            start = stop
            if event:
                _repeat(log, controller, event, changed)
        old, new = rows[:, compared], replayed[:, compared]
        same = (old.view(np.int64) == new.view(np.int64)) | (np.abs(old - new) <= tolerance if tolerance else False)
        if not same.all():
            k, j = np.argwhere(~same)[0]
            tau = float(header.tau(rows)[k])
            return Verdict(
                done + int(k),
                log.complete,
                Difference(int(rows[k, INDEX]), tau, header.columns[compared[j]], float(old[k, j]), float(new[k, j])),
            )
        done += len(rows)
        if progress:
            progress(done / max(log.samples, 1))
    return Verdict(done, log.complete, None)


def _repeat(log: Log, controller: Controller, event: dict[str, Any], changed: bool) -> None:
    try:
        request: Request = unpack_request(event)
        if changed and isinstance(request, Order):  # other settings would have made another order
            keys, goal = controller.rig.keys, request.goal
            if keys.control.timeout != log.header.rig["control"]["timeout"]:
                extra = keys.control.timeout - log.header.rig["control"]["timeout"]
                goal = dataclasses.replace(goal, deadline=goal.deadline + round(extra / controller.rig.step))
            request = make_order(
                controller.snapshot(), goal, request.outlook, controller.tables[goal.target], controller.authority
            )
        controller.request(request)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{log.path}: the request at row {event['row']} is malformed ({error}). The log was altered."
        ) from None
