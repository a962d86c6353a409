"""The switches in a log, whichever release wrote it."""

from typing import Any

from rtcontrol.logs.header import Event
from rtcontrol.logs.reader import Log
from rtcontrol.orbits.table import Table, unpack_table


def tables_at(log: Log, row: int) -> list[Table]:
    """Those that were in use there, before any adaptation."""
    given = (event for event in reversed(log.events) if event.get("request") == "retarget" and event["row"] <= row)
    if latest := next(given, None):
        return [unpack_table(packed) for packed in latest["tables"]]
    return [log.tables[number] for number in sorted(log.tables)]


def main_switch(log: Log) -> Event | None:
    """The one that its summary reports, or else the last one that steered. It has the keys of a `switch` event."""
    steered = [event for event in log.events if event["kind"] == "switch" and event["engaged_at"] is not None]
    unfinished = _from_its_order(log)
    if unfinished and not (steered and steered[-1]["row"] >= unfinished["row"]):
        return unfinished
    summary = log.summary or {}
    reported = [event for event in steered if event["release_time"] == summary.get("release_time")]
    return next(reversed(reported or steered), None)


def _begins_a_switch(event: Event) -> bool:
    if event.get("request") != "order" or event.get("strategy") in ("probe", "hold") or event["goal"].get("probe"):
        return False
    return event["goal"]["target"] is not None and not event["goal"].get("retry")


def _from_its_order(log: Log) -> Event | None:
    """Earlier releases kept no `switch` event, and nor does a run that is killed while it steers."""
    found: dict[str, Any] | None = None
    source, names = None, log.header.tables
    for event in log.events:
        if event["kind"] == "recognised":
            source = event["name"]
        elif event.get("request") == "retarget":
            names = event["names"]
        elif _begins_a_switch(event):
            law = event.get("strategy", log.header.rig["control"]["law"])
            found = {key: event[key] for key in ("row", "index", "tau")} | {"asked_at": event["index"] + 1}
            found |= {"source": source, "target": names[event["goal"]["target"]], "law": law}
            found |= {"engaged_at": event["outlook"]["index"], "to_phase": event["goal"]["to_phase"]}
            found["look_ahead"] = event["goal"].get("look_ahead", 0.0) if law == "paper" else None
    summary = log.summary or {}
    return found and found | {"switched": summary.get("switched", False), "release_time": summary.get("release_time")}


def tau_at(log: Log, event: Event, index: int) -> float:
    """Of the sample with that index, counted from an event near it."""
    return float(event["tau"] + (index - event["index"]) * log.header.step)
