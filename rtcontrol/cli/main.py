"""The `rtcontrol` program."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import rtcontrol
from rtcontrol.cli import device, diagrams, logs, measure, orbits, rigs, run
from rtcontrol.cli.options import with_groups
from rtcontrol.cli.terminal import new_app, run_app

JOBS: dict[str, tuple[Callable[..., None], ...]] = {
    "From a data sheet to a switch": (rigs.init, measure.identify, run.run),
    "Measure a rig": (diagrams.sweep, diagrams.trace, measure.capture),
    "Look after a rig and its link": (rigs.check, rigs.clear, rigs.keys, device.device),
    "Watch a run, and use its log": (logs.monitor, logs.logs, logs.replay, logs.export),
    "Use recordings from other instruments": (measure.import_, measure.validate),
    "Study a model": (orbits.attractors, orbits.basins, orbits.continue_),
}


def _name(command: Callable[..., None]) -> str:
    return command.__name__.rstrip("_")


class _ByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for job, commands in JOBS.items():
            with formatter.section(job):
                summaries = [str(command.__doc__).partition("\n")[0] for command in commands]
                formatter.write_dl([(f"{_name(c):10}", text) for c, text in zip(commands, summaries, strict=True)])


app = new_app()


def _version(asked: bool) -> None:
    if asked:
        print(f"rtcontrol {rtcontrol.__version__}")
        raise typer.Exit


@app.callback(cls=_ByJob)
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Move a shaker rig from one of its stable motions to another, or rehearse that in simulation."""


for _commands in JOBS.values():
    for _command in _commands:
        app.command(_name(_command))(with_groups(_command))


def main() -> None:
    run_app(app)
