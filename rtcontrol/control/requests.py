"""All that can be asked of a controller. A log holds each request, so a replay can ask it again."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtcontrol.models.jit import Array


@dataclass(frozen=True)
class Outlook:
    """The state that is expected at a coming sample: the model's, then the actuator's."""

    index: int
    cycle: int
    phase: float
    state: list[float]


@dataclass(frozen=True)
class Goal:
    target: int  # which of the controller's tables
    to_phase: int | None  # of the target at the start, or None for whichever is soonest
    deadline: int  # the sample at which to give up
    retry: bool = False  # goes on with a switch, and so keeps its score
    probe: bool = False  # the plan is an experiment's input, to be played wherever the plant goes


@dataclass(frozen=True, eq=False)
class Order:
    """Steer from `outlook.index` on, by the plan if there is one and else by the feedback law."""

    goal: Goal
    outlook: Outlook
    offset: int
    plan: Array | None = None


@dataclass(frozen=True)
class Signal:
    """`release`, `stop` or `clear`."""

    name: str


@dataclass(frozen=True)
class Tune:
    """New settings. Bounds can be set no wider than the rig file's."""

    tolerance: float | None = None
    max_input: float | None = None
    max_rate: float | None = None
    noise: float | None = None


Request = Order | Signal | Tune


def pack_request(request: Request) -> dict[str, Any]:
    if not isinstance(request, Order):
        return {"request": type(request).__name__.lower(), **dataclasses.asdict(request)}
    plan = None if request.plan is None else request.plan.astype("<f8", copy=False).tobytes()
    return {
        "request": "order",
        "goal": vars(request.goal),
        "outlook": vars(request.outlook),
        "offset": request.offset,
        "plan": plan,
    }


def unpack_request(fields: dict[str, Any]) -> Request:
    if fields["request"] == "signal":
        return Signal(fields["name"])
    if fields["request"] == "tune":
        return Tune(**{field.name: fields[field.name] for field in dataclasses.fields(Tune)})
    plan = None if fields["plan"] is None else np.frombuffer(fields["plan"], "<f8").astype(float)
    return Order(Goal(**fields["goal"]), Outlook(**fields["outlook"]), fields["offset"], plan)
