"""`replay --plot` and `--out`: from a log, the figure and the table that its command would have made."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtcontrol.errors import InputError, RigFault
from rtcontrol.figures import Figure, check_picture
from rtcontrol.files import AnyPath, check_output
from rtcontrol.link.spec import is_simulated, spelled
from rtcontrol.logs import reader
from rtcontrol.logs.blocks import MEASUREMENTS
from rtcontrol.logs.header import SHOWN, Event
from rtcontrol.logs.switches import main_switch, tables_at, tau_at
from rtcontrol.models.jit import Array
from rtcontrol.procedures.diagrams import Course, Diagram
from rtcontrol.procedures.sweep import Sweep
from rtcontrol.procedures.trace import Trace
from rtcontrol.rig.lab import AMPLITUDE, HZ, find_axis, shown_axis, shown_quantity, shown_state
from rtcontrol.rig.loading import AnyRig, as_rig, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.replay import logged_rig
from rtcontrol.runtime.result import Outcome, Result
from rtcontrol.runtime.targets import Target

if TYPE_CHECKING:
    from rtcontrol.figures.runs import Steered

BEFORE, AFTER = 12, 400  # forcing periods that are read around a switch's request and its end
MOST_SAMPLES = 2_000_000  # in a picture
NOT_OF_A_POINT = ("kind", "row", "index", "tau", "done", "parameter", "span", "own", "jumps", "bifurcations")


class Log(reader.Log):
    """A recorded run. `rig` is needed only if the run had a model of its own, since a log never causes an import."""

    def plot(self, path: AnyPath | None = None, *others: "reader.Log | AnyPath", rig: AnyRig | None = None) -> Figure:
        """The figure that its command would have drawn or, with `others`, all those logs together."""
        check_picture(path)
        if others:
            opened = [other if isinstance(other, reader.Log) else read_log(other) for other in others]
            return _together([self, *opened], path, rig)
        if diagram := diagram_in(self, rig):
            return diagram.plot(path)
        if _points(self):
            return _together([self], path, rig)
        if switch := main_switch(self):
            return switch_in(self, switch, rig).plot(path)
        return _whole_run(self, path, rig)

    def save(self, path: AnyPath, *, rig: AnyRig | None = None) -> None:
        """The table of a sweep or a trace as CSV, as far as it got."""
        check_output(Path(path), (".csv",))
        if not (diagram := diagram_in(self, rig)):
            raise InputError(
                f"{self.path}: it has no step of a sweep or point of a trace. For its samples, use export."
            )
        diagram.save(path)


def read_log(path: AnyPath) -> Log:
    """Open a log. It never runs or imports anything that the log names."""
    return Log(path)


def rig_of(log: reader.Log, given: AnyRig | None) -> Rig:
    """Under the name that it had in the run."""
    rig = logged_rig(log, None if given is None else as_rig(given), law_given=True)
    return dataclasses.replace(rig, name=log.header.rig_name)


def _is_simulated(log: reader.Log) -> bool:
    return bool((log.summary or {}).get("simulated", is_simulated(log.header.device)))


def _points(log: reader.Log) -> list[Event]:
    return [event for event in log.events if event["kind"] in MEASUREMENTS]


def diagram_in(log: reader.Log, given: AnyRig | None) -> Diagram | None:
    """Its sweep or trace. Earlier releases kept neither its jumps and bifurcations nor its Poincaré points."""
    events = [event for event in _points(log) if "done" in event]  # a user's own marks have no end in view
    if not events:
        return None
    rig, last = rig_of(log, given), events[-1]
    axis = find_axis(rig, last["parameter"])
    if "own" in last and last["own"] != rig.parameters[axis.parameter]:  # a sweep arms at its first frequency
        rig = load_rig(rig, {axis.parameter: last["own"]})
    values = [event["value"] / axis.factor for event in events]
    low, high = last.get("span") or (min(values), max(values))
    items = [{k: v for k, v in e.items() if k not in NOT_OF_A_POINT and not k.startswith("shown")} for e in events]
    run: dict[str, Any] = {
        "course": Course(rig, axis, (low, high), None),
        "simulated": _is_simulated(log),
        "log": str(log.path),
    }
    run |= {"complete": log.complete, "notes": log.problems}
    if last["kind"] == "step":
        steps = [
            item | {"settled": item["period"] is not None, "points": item.get("points", [np.nan])} for item in items
        ]
        return Sweep(steps, last.get("jumps", []), **run)
    points = [item | {"leg": item.get("leg", 1)} for item in items]
    return Trace(points, last.get("bifurcations", []), log.samples * rig.interval, **run)


def switch_in(log: reader.Log, switch: Event, given: AnyRig | None) -> Result:
    """As `run` returned it, with only the samples around it."""
    rig, header = rig_of(log, given), log.header
    start = tau_at(log, switch, switch["asked_at"]) - BEFORE * header.period
    end = min(switch["tau"] + AFTER * header.period, start + MOST_SAMPLES * header.step)
    parts = list(log.rows_between(start, end))
    if not (count := sum(map(len, parts))):
        raise InputError(f"{log.path}: the samples of its switch are missing. `rtcontrol replay` plays the others.")
    held = (log.summary or {}).get("held")
    faults = [event for event in log.events if event["kind"] == "fault" and event["index"] >= switch["asked_at"]]
    outcome = Outcome(
        **{key: switch[key] for key in ("law", "look_ahead", "release_time", "engaged_at")},
        switched=switch["switched"] and held is None,
        held=held,
        fault=RigFault(faults[0]["name"], "") if faults else None,
        simulated=_is_simulated(log),
        steps=count,
        log=log.path,
    )
    tables = {table.name: Target.of(table) for table in tables_at(log, switch["row"])}
    source, target = (tables.get(name) or _without_a_table(name) for name in (switch["source"], switch["target"]))
    return Result.of(outcome, rig, header.named(parts, count), source, target)


def _without_a_table(name: str | None) -> Target | None:
    """Chaos has none, and nor has the period that delayed feedback aims at."""
    period = (name or "").removeprefix("period-")
    return Target(name, int(period) if period.isdigit() else 0, None) if name else None


def steered(name: str, result: Result, asked_at: int) -> "Steered":
    from rtcontrol.figures.runs import Steered

    words = [f"{name}: {result.law_in_words()}", f"to {result.names[1]}"]
    released_at = None
    if (result.switched or result.held) and result.release_time is not None:
        released_at = result.engaged_at + result.release_time / result.rig.step
        time = shown_quantity(result.rig, "τ", "s")
        words.append(f"steered for {result.release_time * time.factor:.3g} {time.unit}".rstrip())
    elif not result.held:
        words.append(result.failure())
    return Steered(", ".join(words), result.rig, result.with_its_aim(), asked_at, result.engaged_at, released_at)


def _name(log: reader.Log) -> str:
    return log.header.label or log.path.stem


def _together(logs: Sequence[reader.Log], path: AnyPath | None, given: AnyRig | None) -> Figure:
    from rtcontrol.figures import runs

    if len(logs) > runs.MOST_TOGETHER:
        raise InputError(f"{len(logs)} logs cannot be told apart in one figure. Give at most {runs.MOST_TOGETHER}.")
    simulated = [_is_simulated(log) or is_simulated(log.header.device) for log in logs]
    where = " in simulation" if all(simulated) else ""
    names = [
        _name(log) + (" (simulated)" if own and not where else "") for log, own in zip(logs, simulated, strict=True)
    ]
    if _points(logs[0]):
        responses = [_response(log, given) for log in logs]
        _check_alike(logs, [labels for labels, _ in responses])
        named = [(name + _held(log), each[1]) for name, log, each in zip(names, logs, responses, strict=True)]
        return runs.draw_responses(path, f"Measured responses{where}", *responses[0][0], named)
    switches = []
    for name, log in zip(names, logs, strict=True):
        if not (switch := main_switch(log)):
            raise InputError(f"{log.path}: it has no switch, so it cannot be drawn with one. Draw it apart.")
        switches.append(steered(name, switch_in(log, switch, given), switch["asked_at"]))
    _check_alike(logs, [tuple(log.header.units.get(name, "?")[0] for name in ("tau", "x", "u")) for log in logs])
    return runs.draw_switches(path, f"Switches{where}, aligned on their requests", switches)


def _held(log: reader.Log) -> str:
    """The part of the forcing that a measurement did not vary, as words to follow its name."""
    (hz, *other_hz), (amplitude, *others) = ({point.get(key) for point in _points(log)} for key in (HZ, AMPLITUDE))
    if hz and not other_hz:
        return f", at {hz:.5g} Hz"
    if amplitude and not others and log.header.forcing:
        return f", at {spelled(amplitude, log.header.forcing[0])}"
    return ""


def _check_alike(logs: Sequence[reader.Log], axes: Sequence[tuple[str, ...]]) -> None:
    for log, own in zip(logs, axes, strict=True):
        if own != axes[0]:
            found = f"it has {', '.join(own)}, and {logs[0].path} has {', '.join(axes[0])}"
            raise InputError(f"{log.path}: {found}, so they cannot share axes. Draw them apart.")


def _response(log: reader.Log, given: AnyRig | None) -> tuple[tuple[str, str], list[Event]]:
    """The labels of the two axes, and its points in their units."""
    if not (events := _points(log)):
        raise InputError(f"{log.path}: it has no sweep or trace, so it cannot be drawn with one. Draw it apart.")
    rig = rig_of(log, given)
    axis, size = find_axis(rig, events[0]["parameter"]), shown_state(rig)
    shown = shown_axis(rig, axis.parameter)
    points = [
        event | {"shown": event["value"] / axis.factor * shown.factor, "size": event["peak_to_peak"] * size.factor}
        for event in events
    ]
    return (shown.label, f"peak-to-peak {size.label}"), points


def _whole_run(log: reader.Log, path: AnyPath | None, given: AnyRig | None) -> Figure:
    from rtcontrol.figures.runs import draw_run

    if not log.samples:
        raise InputError(f"{log.path}: it has no samples to draw.")
    shown: Array = log.overview().reshape(-1, len(SHOWN))
    if log.samples <= MOST_SAMPLES:
        shown = np.concatenate([log.header.shown(rows) for _, rows, _ in log.blocks()])
    about = filter(None, (Path(log.header.rig_name).name, log.header.command, log.header.label))
    title = ": ".join(about) + (", in simulation" if _is_simulated(log) else "")
    faults = [event for event in log.events if event["kind"] == "fault"]
    return draw_run(path, title, rig_of(log, given), shown.T, faults)
