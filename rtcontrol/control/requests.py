"""All that can be asked of a controller. A log holds each request, so a replay can ask it again."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table, pack_table, unpack_table


@dataclass(frozen=True)
class PredictedState:
    """The state that is expected at a coming sample: the model's, then the actuator's."""

    index: int
    cycle: int
    phase: float
    state: list[float]


@dataclass(frozen=True)
class Goal:
    target: int | None  # which of the controller's tables, or None for an experiment
    to_phase: int | None  # of the target at the start, or None for whichever is soonest
    deadline: int  # the sample at which to give up
    retry: bool = False  # goes on with a switch, and so keeps its score
    may_wait: bool = False  # a later start will be offered if the strategy finds no way from this one
    look_ahead: float = 0.0  # forcing periods, for the paper's law
    rehearsed: bool = False  # that was chosen because it arrives on the model


@dataclass(frozen=True, eq=False)
class Engage:
    """Let a strategy drive the input from the sample `start.index` on."""

    strategy: str
    goal: Goal
    start: PredictedState
    offset: int = 0  # added to the forcing cycle to give the target's
    plan: Array | None = None  # whatever the strategy worked out beforehand
    spare: int = 0  # rows at the end of the plan that go on along the target, in case the landing is off
    slack: float = 0.0  # the share of its distance from the target by which the rig may also stray from the plan


@dataclass(frozen=True)
class Signal:
    """`release`, `stop` or `clear`; or the watch's verdict, `held` or `lost`."""

    name: str


@dataclass(frozen=True)
class Tune:
    """New settings. Bounds can be set no wider than the rig file's."""

    tolerance: float | None = None
    max_input: float | None = None
    max_rate: float | None = None
    noise: float | None = None  # the rms of the first sensor's white noise
    floor: float | None = None  # and of all that it shows at rest
    restless: bool | None = None  # whether its reading keeps changing then
    model: bool | None = None  # whether the model and the tables are in use
    room: float | None = None  # the greatest |u| that the shaker can take besides its forcing
    afresh: bool | None = None  # the check for a response forgets what the sensor showed before now
    shift: float | None = None  # of the estimated displacement, into another well
    zero: float | None = None  # what the first state's sensor has been found to read at 0
    gain: float | None = None  # how strongly the reading has been found to answer the input, over what it should
    excuse: float | None = None  # as in `Witness`
    taps: list[float] | None = None  # for the witness: from the shaker's signal to the push, as a probe found that
    probed_period: float | None = None  # these three go with those, as in `Witness`
    carried: list[float] | None = None
    loss: float | None = None
    further: float | None = None  # the omega of a further mode that the probe has found, or 0
    stays_stiff: bool | None = None  # as in `Guard`
    cutting: float | None = None  # samples from a request until the forcing is as good as gone


@dataclass(frozen=True, eq=False)
class Adapt:
    """What has been learnt of the rig during the run."""

    values: dict[str, float]  # of the model's parameters
    bias: float  # what the first state's sensor reads at 0
    starts: list[list[float] | None]  # of each table's orbit at those values, or None to keep the table
    tables: list[Table] | None = None  # that follow from those. A log leaves them out.


@dataclass(frozen=True, eq=False)
class Forcing:
    """The forcing has changed to this. `starts` and `tables` are as for `Adapt`. With none, the model stays behind."""

    omega: float
    level: float  # its amplitude over the rig file's
    starts: list[list[float] | None]
    tables: list[Table] | None = None


@dataclass(frozen=True, eq=False)
class Retarget:
    """These take the place of the tables."""

    tables: list[Table]


Request = Engage | Signal | Tune | Adapt | Forcing | Retarget


def pack_request(request: Request) -> dict[str, Any]:
    if isinstance(request, Adapt):
        return {"request": "adapt", "values": request.values, "bias": request.bias, "starts": request.starts}
    if isinstance(request, Forcing):
        return {"request": "forcing", "omega": request.omega, "level": request.level, "starts": request.starts}
    if isinstance(request, Retarget):
        names = [table.name for table in request.tables]
        return {"request": "retarget", "names": names, "tables": [pack_table(table) for table in request.tables]}
    if not isinstance(request, Engage):
        return {"request": type(request).__name__.lower(), **dataclasses.asdict(request)}
    plain = {key: getattr(request, key) for key in ("strategy", "offset", "spare", "slack")}
    plan = None if request.plan is None else request.plan.astype("<f8", copy=False).tobytes()
    return {"request": "order", **plain, "goal": vars(request.goal), "outlook": vars(request.start), "plan": plan}


def unpack_request(fields: dict[str, Any]) -> Request:
    if fields["request"] == "signal":
        return Signal(fields["name"])
    if fields["request"] == "adapt":
        return Adapt(fields["values"], fields["bias"], fields["starts"])
    if fields["request"] == "forcing":
        return Forcing(fields["omega"], fields["level"], fields["starts"])
    if fields["request"] == "retarget":
        return Retarget([unpack_table(packed) for packed in fields["tables"]])
    if fields["request"] == "tune":
        return Tune(**{field.name: fields.get(field.name) for field in dataclasses.fields(Tune)})
    goal, start = Goal(**fields["goal"]), PredictedState(**fields["outlook"])
    plan = None if fields["plan"] is None else np.frombuffer(fields["plan"], "<f8").astype(float)
    return Engage(fields["strategy"], goal, start, fields["offset"], plan, fields["spare"], fields["slack"])
