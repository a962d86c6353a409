"""Arguments and options that several commands take."""

import math
from pathlib import Path
from typing import Annotated

import typer

from rtcontrol.errors import InputError


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number.")
    return value


RigName = Annotated[
    str,
    typer.Argument(
        metavar="RIG",
        help="A rig file, or a bundled rig: impact, impact-three, duffing, two-mass, twin-well, harvester, pendulum, "
        "rigid-impact, shaker-serial, shaker-zmq, shaker-table, shaker-beam or shaker-fast.",
        show_default=False,
    ),
]
LogFile = Annotated[Path, typer.Argument(metavar="LOG", help="A log that `run` wrote.", show_default=False)]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Override a model parameter, or any key by its dotted path."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Channel = Annotated[
    str | None, typer.Option(metavar="NAME", help="The input that steers: such as amplitude, drive, gap or force.")
]
Law = Annotated[str | None, typer.Option(metavar="NAME", help="The law that steers: paper, planned or delayed.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a picture: .png, .pdf or .svg.")]
Log = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the log here. A linked rig always logs.")]
Port = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="The device: a serial port, a pyserial URL, tcp:// or ipc://.")
]
Monitor = Annotated[bool, typer.Option("--monitor", help="Open the monitor beside the run.")]
Lockstep = Annotated[bool, typer.Option("--lockstep", help="Make the simulated device wait for each command.")]
Seed = Annotated[
    int, typer.Option(min=0, metavar="N", help="Seeds the simulated device's noise, faults and true parameters.")
]

Key = Annotated[Path | None, typer.Option(metavar="FILE", help="For ZeroMQ: our own .key_secret file.")]
ServerKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The .key file of the end we connect to.")]
Allow = Annotated[list[Path] | None, typer.Option(metavar="FILE", help="The .key file of a client to let in.")]
Insecure = Annotated[bool, typer.Option("--insecure", help="Use a network address without keys.")]


def numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("()[] ").replace("−", "-").split(",")]
    except ValueError:
        raise InputError(
            f"{flag} {text}: give numbers with decimal points, parted by commas, such as 0.5,-1."
        ) from None
