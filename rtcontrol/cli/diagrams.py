"""`rtcontrol sweep` and `rtcontrol trace`."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtcontrol.cli import options, terminal

if TYPE_CHECKING:
    from rtcontrol.procedures.diagrams import Diagram
    from rtcontrol.procedures.sweep import Sweep
    from rtcontrol.procedures.trace import Trace

Call = Callable[[Any], Any]
Range = Annotated[
    tuple[float, float] | None, typer.Option("--range", metavar="LO HI", help="[default: the rig's band]")
]
Parameter = Annotated[
    str | None,
    typer.Option(metavar="P", help="forcing_hz, forcing_amplitude or the model's name. [default: forcing_hz]"),
]
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="A new .csv file for the points.")]


def sweep(
    chosen: options.Driven,
    parameter: Parameter = None,
    span: Range = None,
    steps: Annotated[int | None, typer.Option(metavar="N", help="Across the range: 200, or 40 on a rig.")] = None,
    source: Annotated[
        str | None, typer.Option("--from", metavar="A", help="Go each way from this attractor, steering to it first.")
    ] = None,
    dwell: Annotated[float | None, options.number("Stay this long at each step, settled or not.", "SECONDS")] = None,
    channel: options.Channel = None,
    out: Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Step a parameter up and back down, and mark the jumps. This moves a linked rig."""
    from rtcontrol.procedures.diagrams import Course
    from rtcontrol.procedures.sweep import attempt

    work = functools.partial(attempt, Course.of(chosen.load(channel), parameter, span), steps, source, dwell)
    out, plot = chosen.file(out, "sweep.csv", as_json), chosen.file(plot, "sweep.png", as_json)
    _measure("Sweeping", work, _report_sweep, chosen, out, plot, as_json)


def trace(
    chosen: options.Driven,
    parameter: Parameter = None,
    span: Range = None,
    steps: Annotated[int | None, typer.Option(metavar="N", help="At least this many across the range: 15.")] = None,
    gains: Annotated[
        tuple[float, float] | None, typer.Option(metavar="KP KD", help="The feedback's, in place of a probe's choice.")
    ] = None,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="The input that steers: drive or force.")] = None,
    out: Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Measure a rig's periodic response through its folds, under feedback. This moves the rig."""
    from rtcontrol.procedures.diagrams import Course
    from rtcontrol.procedures.trace import attempt

    work = functools.partial(attempt, Course.of(chosen.load(channel), parameter, span), steps, gains)
    out, plot = chosen.file(out, "trace.csv", as_json), chosen.file(plot, "trace.png", as_json)
    _measure("Tracing", work, _report_trace, chosen, out, plot, as_json)


def _measure(
    label: str, work: Call, report: Call, chosen: options.Driven, out: Path | None, plot: Path | None, as_json: bool
) -> None:
    from rtcontrol.procedures.run import check_outputs
    from rtcontrol.runtime.launch import Setup

    check_outputs(chosen.log, plot, out)
    with terminal.computing(label) as update:
        result = work(Setup(**chosen.connection(), progress=update))
    terminal.answer(result, as_json, report if result._rows() else None)
    for note in result.notes[len(result.outcome.notes) if result.outcome else 0 :]:
        terminal.say(note)  # a run has said the others as it went
    result._finish(out, plot, terminal.say)
    terminal.finish(result.complete)


def _stretch(result: "Diagram", items: list[dict[str, Any]]) -> tuple[str, str]:
    """The parameter and the size, from the first of these to the last."""
    course, ends = result.course, (items[0], items[-1])
    values = (f"{item['value'] / course.axis.factor * course.shown.factor:.5g}" for item in ends)
    return " to ".join(values), " to ".join(f"{item.get('peak_to_peak_mm', item['peak_to_peak']):.4g}" for item in ends)


def _headings(result: "Diagram", item: dict[str, Any]) -> tuple[str, str]:
    return result.course.shown.label, "peak-to-peak" + " (mm)" * ("peak_to_peak_mm" in item)


def _place(result: "Diagram", item: dict[str, Any]) -> str:
    return result.course.shown.spell(item["value"] / result.course.axis.factor)


def _report_trace(result: "Trace") -> None:
    """One row for each run of points with one stability."""
    from rtcontrol.rig.lab import shown_input

    rows, words, u = [], {True: "stable", False: "unstable", None: "in doubt"}, shown_input(result.rig)
    for (stable, _), group in itertools.groupby(result.points, lambda point: (point["stable"], point["leg"])):
        points = list(group)
        left = u.factor * max(point["residual_input"] for point in points)
        rows.append((words[stable], str(len(points)), *_stretch(result, points), f"{left:.2g}"))
    terminal.show_table(("motion", "points", *_headings(result, result.points[0]), f"most rms u left ({u.unit})"), rows)
    for found in result.bifurcations:
        terminal.show(f"{found['kind'].capitalize()} at {_place(result, found)}.")
    terminal.show(f"It took {result.rig_time_s:.0f} s of the {'simulated ' * result.simulated}rig's time.")


def _report_sweep(result: "Sweep") -> None:
    """One row for each run of steps with one period and no jump."""

    def kind(step: dict[str, Any]) -> tuple[str, str, int]:
        below = sum(j["direction"] == step["direction"] and j["value"] < step["value"] for j in result.jumps)
        unsettled = "clipped" if step.get("clipped") else "not settled" if result.outcome else "none"
        return step["direction"], str(step["period"] or unsettled), below

    groups = itertools.groupby(result.steps, kind)
    rows = [(direction, period, *_stretch(result, list(group))) for (direction, period, _), group in groups]
    terminal.show_table(("going", "period", *_headings(result, result.steps[0])), rows)
    for jump in result.jumps:
        terminal.show(f"Going {jump['direction']}, it jumps at {_place(result, jump)}.")
