"""`replay --simulate`: a logged switch made again on the rig's own model, under another law or other settings."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.figures import check_picture
from rtcontrol.files import AnyPath
from rtcontrol.logs.header import Event
from rtcontrol.logs.reader import Log, read_log
from rtcontrol.logs.switches import main_switch, tables_at, tau_at
from rtcontrol.models.flow import make_flow
from rtcontrol.orbits.augmented import augmented_state
from rtcontrol.plants.own_model import OwnModel, samples_in
from rtcontrol.plants.simulated import SimulatedPlant
from rtcontrol.procedures.replay import rig_of, steered, switch_in
from rtcontrol.rig.loading import AnyRig, as_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Needs, Say, Setup, conduct
from rtcontrol.runtime.replay import logged_rig, logged_tables
from rtcontrol.runtime.result import Result
from rtcontrol.runtime.targets import Target

RELIVED = 200_000  # samples before the request, at most, which is ample for the estimate to settle
SETTLING = 40  # forcing periods that it needs at least


def what_if(
    log: Log | AnyPath,
    *,
    law: str | None = None,
    settings: Mapping[str, Any] | None = None,
    rig: AnyRig | None = None,
    plot: AnyPath | None = None,
    seed: int = 0,
    say: Say | None = None,
) -> Result:
    """Go on from the log's state at its request, on the model. Nothing moves. `plot` draws it beside what happened.

    `settings` are as for `load_rig`, and `rig` supplies the run's own model or law, if it had one.
    """
    log = log if isinstance(log, Log) else read_log(log)
    check_picture(plot)
    if not (switch := main_switch(log)):
        raise InputError(f"{log.path}: it has no switch to make again. `rtcontrol logs` shows which logs have one.")
    changes: dict[str, Any] = {"host": {}, "access": {}}  # no log may have an address opened, or a key read
    if law or switch["law"] in ("paper", "planned"):  # a window may have chosen another than the rig file's
        changes["control.law"] = law or switch["law"]
    changed = logged_rig(log, None if rig is None else as_rig(rig), bool(law), changes | dict(settings or {}))
    _check_same_rig(log, switch, rig_of(log, rig), changed)
    tables = logged_tables(log, changed)
    target = next((Target.of(t) for t in tables_at(log, switch["row"]) if t.name == switch["target"]), None)
    if not target or changed.keys.control.law == "delayed" or (log.summary or {}).get("held") is not None:
        raise InputError(f"{log.path}: --simulate makes switches to a table, by --law paper or planned.")

    def procedure(experiment: Experiment) -> None:
        if changed.keys.link:
            before = [e for e in log.events if e["kind"] == "request" and e["index"] < switch["asked_at"]]
            experiment.relive(before, switch["asked_at"] - 1, [target.name])
        experiment.steer(target, None, (None, switch.get("to_phase")))

    setup = Setup(plant=_plant(log, switch, changed, seed), keep=True, say=say)
    outcome, columns = conduct(changed, procedure, setup, Needs(tables, command="replay"))
    happened = switch_in(log, switch, rig)
    source = Target.of(happened.source) if happened.source else None
    result = Result.of(outcome, dataclasses.replace(changed, name=log.header.rig_name), columns, source, target)
    if plot and result.steps:
        from rtcontrol.figures.runs import draw_switches

        asked_at = switch["asked_at"] if changed.keys.link else 0
        changed_to = "".join(f", {key} = {value}" for key, value in (settings or {}).items())
        both = [steered("As logged", happened, switch["asked_at"]), steered(f"Model{changed_to}", result, asked_at)]
        draw_switches(plot, f"{log.header.label or log.path.name}, and what its model would do", both)
    result.raise_if_cut_short()
    return result


def _check_same_rig(log: Log, switch: Event, as_run: Rig, rig: Rig) -> None:
    """Its state at the request belongs to the logged forcing, sensor and step."""
    logged, now = as_run.as_tree(), rig.as_tree()
    for table, key in (("parameters", None), ("scale", None), ("link", "rate_hz"), ("control", "step")):
        before, after = (keys.get(table, {}).get(key) if key else keys.get(table) for keys in (logged, now))
        if before != after:
            name = f"{table}.{key}" if key else f"[{table}]"
            raise InputError(f"{log.path}: its state would not fit another {name}. Use `rtcontrol run --simulate`.")
    changes = [event for event in log.events if event.get("request") == "forcing" and event["row"] <= switch["row"]]
    if changes and (changes[-1]["omega"], changes[-1]["level"]) != (rig.parameters["omega"], 1.0):
        raise InputError(f"{log.path}: its forcing was changed before the switch. Use `rtcontrol run --simulate`.")


def _plant(log: Log, switch: Event, rig: Rig, seed: int) -> OwnModel | SimulatedPlant:
    """A linked rig's estimate has to follow the log up to the request. A plain model's state is in the log itself."""
    header, asked = log.header, tau_at(log, switch, switch["asked_at"])
    if rig.keys.link:
        parts = log.rows_between(_unbroken_since(log, asked), math.inf)
        return OwnModel(rig, [], seed, samples_in(header.columns, header.sensors[: len(rig.measured)], parts))
    whole_periods = math.floor(asked / header.period + 1e-6) * header.period  # a simulation starts at phase 0
    rows = next(rows for rows in log.rows_between(whole_periods - header.step / 2, asked + header.step) if len(rows))
    return SimulatedPlant(rig, augmented_state(make_flow(rig.model, rig.parameters), rows[0, _states(log)]))


def _unbroken_since(log: Log, asked: float) -> float:
    """The tau from which the log has every block up to the request, as far back as is of use."""
    header, (starts, ends) = log.header, log.overview()[:, :, 0].T
    starts, ends = starts[np.isfinite(starts)], ends[np.isfinite(ends)]
    after_gaps = starts[1:][(starts[1:] - ends[:-1] > header.period) & (ends[:-1] < asked)]
    if (len(after_gaps) and asked - after_gaps[-1] < SETTLING * header.period) or not ends.max() >= asked - header.step:
        raise InputError(f"{log.path}: samples are missing just before its switch. Use `rtcontrol run --simulate`.")
    return float(after_gaps.max(initial=asked - RELIVED * header.step))


def _states(log: Log) -> list[int]:
    return [log.header.places[name] for name in log.header.states]
