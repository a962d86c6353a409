"""Arguments and options that several commands take."""

import dataclasses
import enum
import functools
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtcontrol.cli import terminal

if TYPE_CHECKING:
    from rtcontrol.rig.rig import Rig


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number.")
    return value


def number(meaning: str, metavar: str = "X") -> Any:
    return typer.Option(callback=finite, metavar=metavar, help=meaning)


RigName = Annotated[
    str,
    typer.Argument(
        metavar="RIG",
        help="A rig file, or a bundled rig: impact, impact-three, duffing, two-mass, twin-well, harvester, pendulum, "
        "rigid-impact, shaker-serial, shaker-zmq, shaker-table, shaker-beam, shaker-fast, shaker-any or shaker-modes.",
    ),
]
LogFile = Annotated[Path, typer.Argument(metavar="LOG", help="A log that `run` wrote.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Override a parameter, forcing_hz, forcing_amplitude, or any key."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Channel = Annotated[
    str | None, typer.Option(metavar="NAME", help="The input that steers: such as amplitude, drive, gap or force.")
]
Law = Annotated[str | None, typer.Option(metavar="NAME", help="The law that steers: paper, planned or delayed.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a picture: .png, .pdf or .svg.")]
Lockstep = Annotated[bool, typer.Option("--lockstep", help="Make the simulated device wait for each command.")]
Seed = Annotated[
    int, typer.Option(min=0, metavar="N", help="Seeds the simulated device's noise, faults and true parameters.")
]

Port = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="The device: a serial port, a pyserial URL, audio:NAME, tcp:// or ipc://."),
]
Key = Annotated[Path | None, typer.Option(metavar="FILE", help="For ZeroMQ: our own .key_secret file.")]
ServerKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The .key file of the end we connect to.")]
Allow = Annotated[list[Path] | None, typer.Option(metavar="FILE", help="The .key file of a client to let in.")]
Insecure = Annotated[bool, typer.Option("--insecure", help="Use a network address without keys.")]


@dataclasses.dataclass
class Chosen:
    """A group of options: a command that takes one of these classes gets an option for each of its fields."""

    rig: RigName
    settings: Settings = None

    def load(self, channel: str | None = None, law: str | None = None) -> "Rig":
        from rtcontrol.rig.loading import access_overrides, load_rig, parse_settings

        flags = access_overrides(vars(self)) | {"control.channel": channel, "control.law": law}
        given = {key: value for key, value in flags.items() if value is not None}
        loaded = load_rig(self.rig, parse_settings(self.settings or []) | given, seed=getattr(self, "seed", 0))
        if loaded.keys.scale:
            terminal.say(loaded.describe_forcing())
        return loaded

    def file(self, given: Path | None, ending: str, as_json: bool) -> Path | None:
        """By default it is named after the rig. With --json, only the files that are asked for are written."""
        from rtcontrol.files import free_name

        return given if given or as_json else free_name(Path(f"{Path(self.rig).stem}-{ending}"))


@dataclasses.dataclass
class Linked(Chosen):
    port: Port = None
    key: Key = None
    server_key: ServerKey = None
    insecure: Insecure = False
    seed: Seed = 0


@dataclasses.dataclass
class Driven(Linked):
    log: Annotated[Path | None, typer.Option(metavar="FILE", help="The new log. A linked rig always logs.")] = None
    label: Annotated[str | None, typer.Option(metavar="TEXT", help="Your own words for this run, in its log.")] = None
    lockstep: Lockstep = False
    monitor: Annotated[bool, typer.Option("--monitor", help="Open the monitor beside the run.")] = False
    allow: Allow = None

    def connection(self) -> dict[str, Any]:
        """As the library's keywords."""
        given = ("port", "log", "label", "lockstep", "seed", "monitor")
        return {name: getattr(self, name) for name in given} | {"say": terminal.say}


Mark = enum.StrEnum("Mark", "point comma")
Moment = Annotated[float | None, number("Use only part of it.", "SECONDS")]


@dataclasses.dataclass
class Timed:
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="A recording's time column, or none.")] = None
    rate_hz: Annotated[float | None, number("A recording's samples per second.")] = None
    decimal: Annotated[Mark | None, typer.Option(case_sensitive=False, help="A recording's decimal mark.")] = None
    start: Moment = None
    end: Moment = None


@dataclasses.dataclass
class Measured(Timed):
    x: Annotated[str | None, typer.Option(metavar="COLUMN", help="A recording's response, by name or number.")] = None
    x_scale: Annotated[float | None, number("mm, mm/s or mm/s² per unit of that.")] = None
    measures: Annotated[
        str | None, typer.Option(metavar="WHAT", help="displacement, velocity or acceleration, if no unit says.")
    ] = None
    input: Annotated[str | None, typer.Option(metavar="COLUMN", help="What drove the rig in it, or none.")] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with each group spread out after the command's own options."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)}

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in dataclasses.fields(group)})
        command(**given)

    shared = [item for group in groups.values() for item in inspect.signature(group).parameters.values()]
    rig = [item for item in shared if item.name == "rig"]  # it is the first argument
    flat = [*rig, *(item for item in own.values() if item.name not in groups), *shared[len(rig) :]]
    spread.__dict__["__signature__"] = inspect.Signature([item.replace(kind=item.KEYWORD_ONLY) for item in flat])
    spread.__annotations__ = {item.name: item.annotation for item in flat}
    return spread
