"""`rtcontrol run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, terminal
from rtcontrol.errors import InputError

if TYPE_CHECKING:
    from rtcontrol.runtime.result import Result


def run(
    chosen: options.Driven,
    source: Annotated[str | None, typer.Option("--from", metavar="A", help="The attractor to start on.")] = None,
    from_state: Annotated[str | None, typer.Option(metavar="X,V,...", help="Start a simulated plant here.")] = None,
    target: Annotated[
        str | None, typer.Option("--to", metavar="B", help="The attractor to switch to, or a lookup table's file.")
    ] = None,
    channel: options.Channel = None,
    law: options.Law = None,
    from_phase: Annotated[int | None, typer.Option(metavar="I", help="Engage at this phase of A.")] = None,
    to_phase: Annotated[int | None, typer.Option(metavar="J", help="Aim at this phase of B, not the soonest.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    realtime: Annotated[bool, typer.Option("--realtime", help="Pace a simulated plant.")] = False,
    stay: Annotated[bool, typer.Option("--stay", help="Keep running afterwards, until Ctrl-C.")] = False,
    guard: Annotated[bool, typer.Option("--guard", help="Stay, and steer back if the rig is knocked off.")] = False,
    hold: Annotated[bool, typer.Option("--hold", help="Keep the feedback on, as an unstable target needs.")] = False,
    simulate: Annotated[bool, typer.Option("--simulate", help="Use the rig's own model. Nothing moves.")] = False,
) -> None:
    """Switch from one attractor to another."""
    rig = chosen.load(channel, law)

    from rtcontrol.procedures.run import able_to_hold, attempt, check_outputs, make_job, on_its_own_model, one_source
    from rtcontrol.runtime.ahead import compile_ahead
    from rtcontrol.runtime.launch import Setup

    check_outputs(chosen.log, plot)
    start = one_source(source, None if from_state is None else _numbers(from_state))
    rig = able_to_hold(rig) if hold and not law else rig
    setup = Setup(**chosen.connection(), realtime=realtime, keep=plot is not None)
    if simulate:
        rig, setup = on_its_own_model(rig, setup)
    compile_ahead(rig)
    if rig.keys.control.law != "delayed" or not rig.keys.link:
        terminal.search(rig)
    job = make_job(rig, start, target, from_phase, to_phase, stay, guard, chosen.seed, hold)
    result = attempt(rig, job, setup)
    terminal.answer(result, as_json, report)
    if plot and result.steps:
        result.plot(plot)
        terminal.say(f"Drew {plot}.")
    result.raise_if_cut_short()
    terminal.finish(bool(result.switched or result.held))


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("()[] ").replace("−", "-").split(",")]
    except ValueError:
        raise InputError(f"--from-state {text}: give numbers with decimal points, parted by commas: 0.5,-1.") from None


def report(result: "Result") -> None:
    from rtcontrol.rig.lab import shown_input

    rig, u = result.rig, shown_input(result.rig)
    most = result.input_bound * u.factor
    rate, rate_unit = (u.factor / rig.scale.si("s"), f" {u.unit}/s") if u.unit else (1.0, "")
    effort, effort_unit = result.effort, ""
    if u.unit:
        effort *= u.factor**2 * rig.scale.si("s")
        effort_unit = f"{u.unit}² s" if u.unit.isalpha() else f"({u.unit})² s"

    def when(tau: float | None) -> str:
        if tau is None:
            return "never"
        time = f"{tau * rig.scale.si('s'):.3f} s" if rig.keys.scale else f"tau = {tau:.2f}"
        return f"{time} ({tau / rig.period:.1f} forcing periods)"

    lines = [result.headline()]
    if not result.switched and not result.max_u and result.release_time is None:
        lines = ["No switch was made."]
    else:
        lines += [
            f"  wait to engage    {when(result.wait_time)}",
            f"  within tolerance  {when(result.reach_time)}",
            f"  input back at 0   {when(result.release_time)}"
            if result.residual_input is None
            else f"  rms u while held  {result.residual_input * u.factor:.3g} {u.unit}".rstrip(),
            f"  greatest |u|      {result.max_u * u.factor:.4g} of {most:.4g} {u.unit}".rstrip(),
            f"  greatest rate     {result.max_rate * rate:.4g} of {rig.bounds.max_rate * rate:.4g}{rate_unit}",
            f"  effort            {effort:.4g} {effort_unit}".rstrip(),
        ]
    lines.append(f"  samples           {result.steps}")
    if result.late_ticks is not None:
        ticks = f"{result.late_ticks} late but covered, {result.uncovered_ticks} uncovered, {result.lost_ticks} lost"
        ticks += f"; {result.device_late_ticks} late on the device" if rig.keys.link else ""
        lines.append(f"  ticks             {ticks}")
    made, reported = sum(switch["switched"] for switch in result.switches), 1 if result.switched else 0
    if made > reported:
        lines.append(f"  switches in all   {made} made, of {len(result.switches)} tried")
    if result.recoveries:
        lines.append(f"  steered back      {result.recoveries} times")
    if result.log:
        lines.append(f"  log               {result.log}")
    terminal.show("\n".join(lines))
