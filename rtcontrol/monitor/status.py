"""The state of a run at some moment, from its events up to then."""

from collections.abc import Iterable
from dataclasses import dataclass

from rtcontrol.logs.header import Event, Header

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
    fault: str | None = None
    message: str = ""

    @property
    def headline(self) -> str:
        if self.fault or self.plant == "tripped":
            return "TRIPPED"
        return (self.state if self.plant == "armed" else self.plant).upper()


def _target(header: Header, request: Event) -> str | None:
    number = request["goal"]["target"]
    return None if number is None else header.tables[number]


def status_after(header: Header, events: Iterable[Event]) -> Status:
    control = header.rig["control"]
    bounds = header.rig["channels"][control["channel"]]
    status = Status(control["tolerance"], bounds["max_input"], bounds["max_rate"], header.rig["parameters"]["omega"])
    for event in events:
        kind = event["kind"]
        if kind in ("plant", "state", "recognised"):
            setattr(status, kind, event["name"])
            if kind == "state" and status.target and event["name"] in _SAID:
                status.message = _SAID[event["name"]].format(status.target)
        elif kind == "settings":
            status.tolerance, status.max_input, status.max_rate = (
                event[key] for key in ("tolerance", "max_input", "max_rate")
            )
        elif kind == "fault":
            status.fault = event["text"]
        elif kind in ("note", "reply"):
            status.message = event["text"]
        elif kind == "request" and event["request"] == "order":
            status.target = _target(header, event)
        elif kind == "request" and event["request"] == "forcing":
            status.omega, status.level = event["omega"], event["level"]
        elif kind == "request" and event.get("name") == "clear":
            status.fault = None
    return status


def landmarks(header: Header, events: Iterable[Event]) -> list[tuple[float, str]]:
    """The (tau, label) of each event that is worth seeking to."""
    found: list[tuple[float, str]] = []
    target, probing = None, True
    for event in events:
        kind, name = event["kind"], event.get("name")
        if kind == "request" and event["request"] == "order":
            target, probing = _target(header, event), event.get("strategy", "probe") == "probe"
        elif kind == "state" and not (target or probing) and name in ("steering", "holding"):
            continue  # a trace engages again at every step
        labels = {
            ("state", "steering"): f"steering to {target}" if target else "probing",
            ("state", "holding"): f"holding {target}" if target else "probed",
            ("state", "lost"): "lost the target",
            ("state", "failed"): "switch failed",
            ("plant", "armed"): "armed",
            ("plant", "stopping"): "ramping down",
            ("fault", name): f"trip: {name}",
        }
        if (kind, name) in labels:
            found.append((event["tau"], labels[kind, name]))
    return found
