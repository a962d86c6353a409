"""The state of a run at some moment, from its events up to then."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rtcontrol.logs.blocks import MEASUREMENTS
from rtcontrol.logs.header import Event, Header
from rtcontrol.monitor.feed import AMPLITUDE
from rtcontrol.monitor.units import units_of
from rtcontrol.rig.lab import HZ

_OF_STATES = {
    "steering": "steering to {}",
    "holding": "holding {}",
    "lost": "lost the target",
    "failed": "switch failed",
}
_OF_THE_PLANT = {"armed": "armed", "stopping": "ramping down", "disarmed": "shaker off"}
_SAID = {"watching": "The input is back at 0. Watching whether it stays on {}.", "lost": "It has left {}."}


@dataclass
class Status:
    tolerance: float
    max_input: float
    max_rate: float
    omega: float
    level: float = 1.0  # the forcing's amplitude over the rig file's
    plant: str = "armed"
    state: str = "idle"
    target: str | None = None
    recognised: str | None = None
    recognises: bool = True  # the run has attractors to compare the motion with
    fault: str | None = None
    message: str = ""
    has_points: bool = False  # of a measurement
    tripped_at: float | None = None  # the tau of the fault
    absent: Sequence[str] = ()  # the motions that do not exist at the present forcing

    @property
    def headline(self) -> str:
        if self.fault or self.plant == "tripped":
            return "TRIPPED"
        return (self.state if self.plant == "armed" else self.plant).upper()


def _named(header: Header, events: Iterable[Event]) -> Iterator[Event]:
    """Each order gets the name of its `target`, from the tables that were then in use."""
    names = header.tables
    for event in events:
        if event.get("request") == "retarget":
            names = event["names"]
        elif event.get("request") == "order":
            number = event["goal"]["target"]
            event = event | {"target": None if number is None else names[number]}
        yield event


def place_of(event: Event) -> tuple[str, float, str]:
    """Of a measurement: what was varied, its value and its unit. Early logs have only the model's."""
    if "shown" in event:
        return event["shown_name"], event["shown"], event["shown_unit"]
    return (
        ("forcing frequency", event["value"], "Hz")
        if event["parameter"] == HZ
        else (event["parameter"], event["value"], "")
    )


def forcing_units(header: Header) -> dict[str, tuple[str, float]]:
    """For `omega` and for `level`: the unit in which it is shown, and how many of those make one."""
    units = {"omega": ("Hz", header.rig["scale"]["natural_frequency_hz"])} if header.rig.get("scale") else {}
    if header.forcing and header.forcing[1]:
        unit, amplitude = header.forcing
        units["level"] = ("mm", amplitude * 1e3) if unit == "m" else (unit, amplitude)
    return units


def _progress(header: Header, first: Event, last: Event) -> str:
    name, value, unit = place_of(last)
    said = f"At {value:.4g} {unit}" if unit else f"At {name} = {value:.4g}"
    if "done" not in last:  # a user's own mark
        return f"{said}."
    said += f": {last['done']:.0%} done"
    if not first["done"] < last["done"] < 1:
        return f"{said}."
    left = (last["tau"] - first["tau"]) * (1 - last["done"]) / (last["done"] - first["done"])
    return f"{said}, with about {left * header.units['tau'][1]:.0f} s left."


def status_after(header: Header, events: Iterable[Event]) -> Status:
    control = header.rig["control"]
    bounds = header.rig["channels"][control["channel"]]
    status = Status(control["tolerance"], bounds["max_input"], bounds["max_rate"], header.rig["parameters"]["omega"])
    status.recognises = bool(header.tables)
    first: Event | None = None  # of the measurements
    for event in _named(header, events):
        kind = event["kind"]
        if kind in ("plant", "state", "recognised"):
            setattr(status, kind, event["name"])
            if kind == "state" and status.target and event["name"] in _SAID:
                status.message = _SAID[event["name"]].format(status.target)
        elif kind == "settings":
            vars(status).update({key: event[key] for key in ("tolerance", "max_input", "max_rate")})
        elif kind == "fault":
            status.fault, status.tripped_at = event["text"], event["tau"]
        elif kind == "absent":
            status.absent = event["names"]
        elif kind in ("note", "reply"):
            status.message = event["text"]
        elif kind in MEASUREMENTS:
            first, status.has_points = first or event, True
            status.message = _progress(header, first, event)
        elif kind == "request" and event["request"] == "order":
            status.target = event["target"]
        elif kind == "request" and event["request"] == "forcing":
            status.omega, status.level = event["omega"], event["level"]
        elif kind == "request" and event.get("model") is not None:
            status.recognises = event["model"] and bool(header.tables)
        elif kind == "request" and event.get("name") == "clear":
            status.fault = status.tripped_at = None
    return status


def _forcing_in_words(header: Header, omega: float, level: float) -> str:
    hz, unit = omega * header.rig["scale"]["natural_frequency_hz"], units_of(header)[AMPLITUDE]
    amplitude = level * float(header.amplitude_at(np.array(hz))) * unit.factor
    return f"forcing {hz:.4g} Hz" + (f", {amplitude:.4g} {unit.name}" if np.isfinite(amplitude) else "")


def landmarks(header: Header, events: Sequence[Event]) -> list[tuple[float, str]]:
    """The (tau, label) of each event that is worth seeking to. A measurement changes its forcing too often for that."""
    found: list[tuple[float, str]] = []
    target, probing, forcing = None, True, (header.rig["parameters"]["omega"], 1.0)
    measures = header.command in ("sweep", "trace", "identify") or any("done" in event for event in events)
    for event in _named(header, events):
        kind, name, label = event["kind"], event.get("name"), None
        if event.get("request") == "order":
            target, probing = event["target"], event.get("strategy") == "probe"
        elif event.get("request") == "forcing" and (event["omega"], event["level"]) != forcing and not measures:
            forcing = event["omega"], event["level"]
            label = _forcing_in_words(header, *forcing)
        elif kind == "state" and name in _OF_STATES and (target or name not in ("steering", "holding")):
            label = None if probing and name == "steering" else _OF_STATES[name].format(target)
        elif kind == "plant":
            label = _OF_THE_PLANT.get(str(name))
        elif kind == "fault":
            label = f"trip: {event['text']}"
        elif kind == "guard":
            label = f"guard: {name}"
        elif kind == "note" and (event.get("by_user") or measures):
            label = f"note: {event['text']}" if event.get("by_user") else event["text"]
        if label:
            found.append((event["tau"], label))
    return found
