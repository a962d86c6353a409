"""The commands that learn from measured motion."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, terminal

if TYPE_CHECKING:
    from rtcontrol.procedures.identify import Identification


Source = Annotated[Path | None, typer.Argument(metavar="[DATA]", help="A log or recording; else the rig is run.")]
Band = Annotated[tuple[float, float] | None, typer.Option(metavar="LO HI", help="Keep a recording to one mode's band.")]


def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, .lvm, .tdms, .mat, .npz, .uff or .wav.")],
    timed: options.Timed,
    as_json: options.Json = False,
) -> None:
    """Show how a recording is understood."""
    from rtcontrol.recordings.recording import read_recording

    with terminal.progress("Reading") as update:
        recording = read_recording(file, **vars(timed), progress=update)
    terminal.answer(recording, as_json, lines=recording.account())
    if not as_json:
        rows = [(str(number), *map(str, channel.values())) for number, channel in enumerate(recording.channels, 1)]
        terminal.show_table(("", "channel", "unit", "least", "greatest"), rows)


def identify(
    chosen: options.Driven,
    measured: options.Measured,
    data: Annotated[
        list[Path] | None, typer.Argument(metavar="[DATA]...", help="Logs or recordings; else the rig is run.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The new rig file: RIG-identified.toml.")] = None,
    want: Annotated[
        list[str] | None, typer.Option(metavar="A", help="An attractor that must exist. [default: RIG's, or any two]")
    ] = None,
    law: Annotated[str | None, typer.Option(metavar="NAME", help="For the new file: paper or planned.")] = None,
    validate: Annotated[float | None, options.number("Fit up to here, and run free after it.", "SECONDS")] = None,
    band_hz: Band = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Learn or fit a model, find where motions coexist, and write a new rig file."""
    from rtcontrol.files import free_name
    from rtcontrol.procedures.identify import identify

    rig, given = chosen.load(), vars(measured) | chosen.connection()
    out = out or free_name(Path(f"{Path(chosen.rig).stem}-identified.toml"))
    plot = plot or free_name(out.with_suffix(".png"))
    with terminal.computing("Fitting") as update:
        found = identify(
            rig,
            data or None,
            out=out,
            want=want,
            law=law,
            plot=plot,
            validate=validate,
            band_hz=band_hz,
            progress=update,
            **given,
        )
    terminal.answer(found, as_json, _show_identification, [*found.answer, *found.remarks] if as_json else [])
    terminal.finish(found.ok, wrote=out if found.rig_file else None, drew=plot if found.can_plot else None)


def _show_identification(found: "Identification") -> None:
    """The answer first, then what to do next, and then how far to trust it."""
    terminal.show("\n".join(["", *found.answer, ""]))
    if found.motions:
        _show_motions(found)
    if found.ok and found.visited:
        terminal.show(f"Next, switch it: rtcontrol run {shlex.quote(str(found.rig_file))} --to {found.visited[0]}\n")
    if found.parameters:
        _show_parameters(found)
    if found.si and (found.fit or not found.motions):
        terminal.show_table(("in SI", ""), [(name, f"{value:.6g}") for name, value in found.si.items()])
        terminal.show("")
    for line in found.remarks:
        terminal.show(line)


def _show_motions(found: "Identification") -> None:
    sources = {True: "the simulated device" if found.simulated else "the rig", False: "the model"}
    rows = [
        (m["name"], f"{m['peak_to_peak_mm']:.4g}", f"{m['mean_mm']:.3g}", sources[m["measured"]]) for m in found.motions
    ]
    terminal.show_table(("motion", "peak-to-peak (mm)", "mean (mm)", "from"), rows)
    terminal.show("")


def _show_parameters(found: "Identification") -> None:
    assert found.fit
    unit = found.fit.problem.datasets[0].input_unit
    names = {} if unit is None else {"forcing_gain": f"gain (m/s² per {unit or 'unit'} of input)"}
    names["input_offset"] = f"input_offset ({unit or 'its own unit'})"
    rows = [(names.get(n, n), f"{p['value']:.6g}", f"{p['uncertainty']:.2g}") for n, p in found.parameters.items()]
    if not found.fit.problem.by_velocity:
        rows.append(("noise_um", f"{found.fit.tuning.noise * found.guess.scale.length_mm * 1e3:.3g}", ""))
    terminal.show_table(("parameter", "fitted", "± (1σ)"), rows)
    terminal.show("")


def validate(
    chosen: options.Chosen,
    measured: options.Measured,
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="Logs or recordings.")],
    band_hz: Band = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Run a fitted model free through other data, with no new fit."""
    from rtcontrol.procedures.validate import validate

    rig, plot = chosen.load(), chosen.file(plot, "validation.png", as_json)
    with terminal.computing("Validating") as update:
        found = validate(rig, data, band_hz=band_hz, plot=plot, progress=update, say=terminal.say, **vars(measured))
    terminal.answer(found, as_json, lines=found.notes)
    terminal.finish(found.ok, drew=plot)


def capture(
    chosen: options.Driven,
    measured: options.Measured,
    data: Source = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The new table. [default: captured.npz]")] = None,
    offset_mm: Annotated[float | None, options.number("What a recording's displacement reads at x = 0.")] = None,
    delay_ms: Annotated[float | None, options.number("How far that displacement lags its input.")] = None,
    as_json: options.Json = False,
) -> None:
    """Take a lookup table from measured motion."""
    from rtcontrol.files import free_name
    from rtcontrol.procedures.capture import capture

    rig, given, out = chosen.load(), vars(measured) | chosen.connection(), out or free_name(Path("captured.npz"))
    with terminal.computing("Capturing") as update:
        found = capture(rig, data, out=out, offset_mm=offset_mm, delay_ms=delay_ms, progress=update, **given)
    if found.table is None:
        terminal.finish(False, found.notes)
    wrote = f"Wrote {out}. Steer to it with `rtcontrol run` and --to {out}."
    terminal.answer(found, as_json, lines=[*found.notes, wrote])
