"""`rtcontrol sweep`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, terminal

if TYPE_CHECKING:
    from rtcontrol.procedures.sweeping import Sweep


def sweep(
    rig: options.RigName,
    parameter: Annotated[
        str, typer.Option(metavar="P", help="What to step. On a linked rig, the forcing's amplitude or omega.")
    ],
    span: Annotated[tuple[float, float], typer.Option("--range", metavar="LO HI")],
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Across the range: 200, or 40 on a linked rig.")
    ] = None,
    source: Annotated[
        str | None, typer.Option("--from", metavar="A", help="Go each way from this attractor, steering to it first.")
    ] = None,
    channel: options.Channel = None,
    settings: options.Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new .csv file for the points.")] = None,
    plot: options.Plot = None,
    log: options.Log = None,
    as_json: options.Json = False,
    monitor: options.Monitor = False,
    port: options.Port = None,
    lockstep: options.Lockstep = False,
    seed: options.Seed = 0,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
) -> None:
    """Step a parameter up and back down, and mark the jumps. This moves a linked rig."""
    access = terminal.access(key=key, server_key=server_key, allow=allow, insecure=insecure)
    loaded = terminal.load(rig, settings, {"control.channel": channel, **access})

    from rtcontrol.procedures.sweeping import attempt, check_files
    from rtcontrol.runtime.launch import Setup

    out = terminal.output_file(out, f"{Path(rig).stem}-sweep.csv", as_json)
    plot = terminal.output_file(plot, f"{Path(rig).stem}-sweep.png", as_json)
    check_files(out, plot, log)
    setup = Setup(port=port, log=log, monitor=monitor, lockstep=lockstep, seed=seed, say=terminal.say)
    with terminal.computing("Sweeping") as update:
        result = attempt(loaded, parameter, span, steps, source, setup, update)
    if as_json:
        terminal.show_json(result.summary())
    elif result.steps:
        _report(result)
    for note in result.notes:
        terminal.say(note)
    for verb, path, write in (("Wrote", out, result.save), ("Drew", plot, result.plot)):
        if path and result.steps:
            write(path)
            terminal.say(f"{verb} {path}.")
    if result.outcome:
        result.outcome.raise_if_cut_short()
    raise typer.Exit(0 if result.complete else terminal.NOT_ACHIEVED)


def _report(result: "Sweep") -> None:
    """One row for each run of steps with one period."""
    rows = []
    for (direction, period), group in itertools.groupby(result.steps, lambda step: (step["direction"], step["period"])):
        first, *_, last = [*group] * 2
        ends = (f"{first[key]:.5g} to {last[key]:.5g}" for key in ("value", "peak_to_peak"))
        rows.append((direction, str(period or "none"), *ends))
    terminal.show_table(("going", "period", result.parameter, "peak-to-peak"), rows)
    for jump in result.jumps:
        terminal.show(f"Going {jump['direction']}, it jumps at {result.parameter} = {jump['value']:.5g}.")
