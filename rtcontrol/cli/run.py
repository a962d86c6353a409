"""`rtcontrol run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, shell
from rtcontrol.errors import InputError

if TYPE_CHECKING:
    from rtcontrol.rig.rig import Rig
    from rtcontrol.runtime.result import Result


def run(
    rig: options.RigName,
    source: Annotated[str | None, typer.Option("--from", metavar="A", help="The attractor to start on.")] = None,
    target: Annotated[
        str | None, typer.Option("--to", metavar="B", help="The attractor to switch to, or a lookup table's file.")
    ] = None,
    channel: options.Channel = None,
    law: options.Law = None,
    from_phase: Annotated[int | None, typer.Option(metavar="I", help="Engage at this phase of A.")] = None,
    to_phase: Annotated[int | None, typer.Option(metavar="J", help="Aim at this phase of B, not the soonest.")] = None,
    settings: options.Settings = None,
    log: options.Log = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    monitor: Annotated[bool, typer.Option("--monitor", help="Open the monitor beside the run.")] = False,
    realtime: Annotated[bool, typer.Option("--realtime", help="Pace a simulated plant.")] = False,
    port: options.Port = None,
    stay: Annotated[bool, typer.Option("--stay", help="Keep running afterwards, until Ctrl-C.")] = False,
    guard: Annotated[
        bool, typer.Option("--guard", help="Stay, and steer back whenever the rig is knocked off.")
    ] = False,
    lockstep: options.Lockstep = False,
    seed: options.Seed = 0,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
) -> None:
    """Switch from one attractor to another."""
    from rtcontrol.figures import check_picture

    access = options.access(key=key, server_key=server_key, allow=allow, insecure=insecure)
    loaded = shell.load(rig, settings, {"control.channel": channel, "control.law": law, **access})
    check_picture(plot)
    if plot and log and plot.resolve() == log.resolve():
        raise InputError(f"{log}: --plot and --log name the same file. Give each its own.")

    from rtcontrol.api import make_job
    from rtcontrol.runtime.launch import Setup, launch
    from rtcontrol.runtime.result import summarise

    tables, job = make_job(loaded, shell.search(loaded), source, target, from_phase, to_phase, stay, guard)
    setup = Setup(
        port=port,
        log=log,
        realtime=realtime,
        monitor=monitor,
        lockstep=lockstep,
        seed=seed,
        keep=plot is not None,
        say=shell.say,
    )
    result = launch(loaded, tables, job, setup)
    if as_json:
        shell.show_json(summarise(result))
    else:
        shell.show(_report(loaded, result, None if job.target is None else tables[job.target].name))
    if plot and result.steps:
        from rtcontrol.figures.switch import draw_switch

        draw_switch(plot, loaded, result, *(None if k is None else tables[k] for k in (job.source, job.target)))
        shell.say(f"Drew {plot}.")
    finish(result)
    raise typer.Exit(0 if result.switched else shell.NOT_ACHIEVED)


def finish(result: "Result") -> None:
    """End the command if the run was cut short."""
    if result.log_problem:
        shell.say(result.log_problem)
    if result.fault:
        raise result.fault
    if result.interrupted:
        raise typer.Exit(shell.INTERRUPTED)


def _report(rig: "Rig", result: "Result", target: str | None) -> str:
    def when(tau: float | None) -> str:
        if tau is None:
            return "never"
        seconds = f", {tau * rig.scale.si('s'):.3f} s" if rig.keys.scale else ""
        return f"tau = {tau:.2f} ({tau / rig.period:.1f} forcing periods{seconds})"

    verdict = "Switched" if result.switched else "Did not switch"
    lines = [f"{verdict}{f' to {target}' if target else ''}: channel {rig.channel}, law {rig.keys.control.law}."]
    if not result.switched and not result.max_u and result.release_time is None:
        lines = ["No switch was made."]
    else:
        lines += [
            f"  within tolerance  {when(result.reach_time)}",
            f"  input back at 0   {when(result.release_time)}",
            f"  greatest |u|      {result.max_u:.4g} of {rig.bounds.max_input:g}",
            f"  greatest rate     {result.max_rate:.4g} of {rig.bounds.max_rate:g}",
            f"  effort            {result.effort:.4g}",
        ]
    lines.append(f"  samples           {result.steps}")
    if result.late_ticks is not None:
        ticks = f"{result.late_ticks} late but covered, {result.uncovered_ticks} uncovered, {result.lost_ticks} lost"
        lines.append(
            f"  ticks             {ticks}{f'; {result.device_late_ticks} late on the device' if rig.keys.link else ''}"
        )
    if result.recoveries:
        lines.append(f"  steered back      {result.recoveries} times")
    if result.log:
        lines.append(f"  log               {result.log}")
    return "\n".join(lines)
