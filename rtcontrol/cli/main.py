"""The `rtcontrol` program."""

from typing import Annotated

import typer

import rtcontrol
from rtcontrol.cli import device, diagrams, logs, measure, orbits, rigs, run
from rtcontrol.cli.options import with_groups
from rtcontrol.cli.terminal import new_app, run_app

app = new_app()


def _version(asked: bool) -> None:
    if asked:
        print(f"rtcontrol {rtcontrol.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Switch an oscillator between its coexisting attractors, in simulation or on a rig."""


for _command in (
    *(orbits.attractors, run.run, rigs.init, device.device, rigs.check, rigs.clear, rigs.keys),
    *(logs.monitor, logs.replay, logs.export, measure.import_, measure.identify, measure.validate, measure.capture),
    *(orbits.basins, orbits.continue_, diagrams.sweep, diagrams.trace),
):
    app.command(_command.__name__.rstrip("_"))(with_groups(_command))


def main() -> None:
    run_app(app)
