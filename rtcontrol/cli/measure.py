"""The commands that learn from measured motion."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, shell

if TYPE_CHECKING:
    from rtcontrol.measure.evidence import Evidence
    from rtcontrol.measure.identify import Fit
    from rtcontrol.measure.recording import Recording
    from rtcontrol.rig.rig import Rig
    from rtcontrol.runtime.result import Result


class Mark(enum.StrEnum):
    POINT = "point"
    COMMA = "comma"


Source = Annotated[
    Path | None,
    typer.Argument(metavar="[DATA]", help="A log or a recording. Without one, the rig is run.", show_default=False),
]
Time = Annotated[str | None, typer.Option(metavar="COLUMN", help="A recording's time column, or none.")]
Rate = Annotated[float | None, typer.Option(callback=options.finite, help="A recording's samples per second.")]
Decimal = Annotated[Mark | None, typer.Option(case_sensitive=False, help="A recording's decimal mark.")]
X = Annotated[str | None, typer.Option("--x", metavar="COLUMN", help="A recording's displacement, by name or number.")]
XScale = Annotated[float | None, typer.Option(callback=options.finite, help="Millimetres per unit of that column.")]
Input = Annotated[str | None, typer.Option("--input", metavar="COLUMN", help="What drove the rig in it, or none.")]
Moment = Annotated[float | None, typer.Option(callback=options.finite, metavar="SECONDS", help="Use only part of it.")]


@dataclass(frozen=True)
class _Reading:
    time: str | None
    rate_hz: float | None
    decimal: Mark | None
    x: str | None = None
    x_scale: float | None = None
    drive: str | None = None
    start: float | None = None
    end: float | None = None

    def recording(self, path: Path, tell: Callable[[str], None]) -> "Recording":
        from rtcontrol.measure.recording import read_recording

        mark = None if self.decimal is None else "," if self.decimal is Mark.COMMA else "."
        recording = read_recording(path, self.time, self.rate_hz, mark)
        tell(f"{recording.samples} samples, {recording.step:.7g} s apart ({1 / recording.step:.7g} Hz).")
        for note in recording.notes:
            tell(note)
        return recording

    def evidence(self, rig: "Rig", path: Path) -> "Evidence":
        from rtcontrol.cli.logs import open_log
        from rtcontrol.logs.reader import is_log
        from rtcontrol.measure.evidence import from_log, from_recording

        stretch = -math.inf if self.start is None else self.start, math.inf if self.end is None else self.end
        if is_log(path):
            return from_log(open_log(path), rig, *stretch)
        evidence, taken = from_recording(self.recording(path, shell.say), self.x, self.x_scale, self.drive, *stretch)
        shell.say(taken)
        return evidence


def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV, .lvm, .mat or .npz.", show_default=False)],
    time: Time = None,
    rate_hz: Rate = None,
    decimal: Decimal = None,
    as_json: options.Json = False,
) -> None:
    """Show how a recording is understood."""
    import numpy as np

    recording = _Reading(time, rate_hz, decimal).recording(file, shell.say if as_json else shell.show)
    channels = []
    for column in recording.channels:
        values = column.values[np.isfinite(column.values)]
        least, most = (float(values.min()), float(values.max())) if len(values) else (None, None)
        channels.append({"name": column.name, "unit": column.unit, "min": least, "max": most})
    if as_json:
        shell.show_json(
            {"samples": recording.samples, "step_s": recording.step, "channels": channels, "notes": recording.notes}
        )
    else:
        rows = [(str(number), *map(str, channel.values())) for number, channel in enumerate(channels, 1)]
        shell.show_table(("", "channel", "unit", "least", "greatest"), rows)


def _log_of(result: "Result") -> Path:
    from rtcontrol.cli.run import finish

    finish(result)
    assert result.log
    return result.log


def identify(
    rig: options.RigName,
    data: Source = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The new rig file. [default: RIG-identified.toml]")
    ] = None,
    want: Annotated[
        list[str] | None, typer.Option(metavar="A", help="An attractor that must exist. [default: all of RIG's]")
    ] = None,
    plot: options.Plot = None,
    settings: options.Settings = None,
    x: X = None,
    x_scale: XScale = None,
    drive: Input = None,
    time: Time = None,
    rate_hz: Rate = None,
    decimal: Decimal = None,
    start: Moment = None,
    end: Moment = None,
    port: options.Port = None,
    log: options.Log = None,
    lockstep: options.Lockstep = False,
    seed: options.Seed = 0,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
    as_json: options.Json = False,
) -> None:
    """Fit the model to measured motion, and write a new rig file."""
    from rtcontrol.figures import check_picture
    from rtcontrol.files import check_output, free_name

    loaded = shell.load(rig, settings, options.access(key=key, server_key=server_key, insecure=insecure))
    out = out or free_name(Path(f"{Path(rig).stem}-identified.toml"))
    check_output(out, (".toml",))
    plot = plot or free_name(out.with_suffix(".png"))
    check_picture(plot)
    _ = loaded.scale if data else loaded.link
    attractors = shell.search(loaded)
    wanted = [attractors[name] for name in want] if want else list(attractors)

    from rtcontrol.figures.fit import draw_fit
    from rtcontrol.measure import identify as fitting
    from rtcontrol.measure.revision import revise
    from rtcontrol.rig.saving import save_rig
    from rtcontrol.runtime import experiment
    from rtcontrol.runtime.launch import Setup

    if data is None:
        shell.say(
            "The experiment forces the rig as in a run, "
            f"with an input of up to {experiment.probe_size(loaded):.3g} on {loaded.channel}."
        )
        data = _log_of(experiment.probe(loaded, Setup(port=port, log=log, lockstep=lockstep, seed=seed, say=shell.say)))
    evidence = _Reading(time, rate_hz, decimal, x, x_scale, drive, start, end).evidence(loaded, data)
    shell.say("Fitting...")
    fit = fitting.identify(loaded, evidence)
    sound = fit.error < fitting.POOR
    revised, window = revise(loaded, fit, wanted) if sound else (loaded, None)
    names, forcing = ", ".join(attractor.name for attractor in wanted), str(loaded.model.forcing)
    missing = [name for name in fit.unfixed if name in loaded.parameters]
    lines = [*fit.notes, f"On data that it did not fit, a free simulation is off by {fit.error:.2%} of the motion."]
    if not sound:
        lines.append(
            "The model does not describe this data, so no rig file is written. Check the columns, "
            "their scale and the sensor's sign, and start from a closer rig file."
        )
    else:
        lines += [f"{name} is not fixed by this data, and stays as it was: {why}" for name, why in fit.unfixed.items()]
    if window:
        hertz = revised.parameters["omega"] * revised.scale.natural_frequency_hz
        lines.append(
            f"Proposed for {names}: "
            f"omega = {window.omega:.5g} ({hertz:.5g} Hz) and {forcing} = {window.amplitude:.5g}. "
            "They coexist at least for {} from {:.4g} to {:.4g}, and omega from {:.4g} to {:.4g}.".format(
                forcing, *window.amplitude_range, *window.omega_range
            )
        )
    elif sound and wanted and not missing:
        lines.append(
            f"No nearby forcing has all of {names}. Ask for fewer with --want, "
            "or look further with `rtcontrol continue`."
        )
    draw_fit(plot, loaded, fit, window)
    if sound:
        save_rig(revised, out, [f"Fitted to {data.name} by `rtcontrol identify`.", *lines])
    if as_json:
        shell.show_json(
            {
                "parameters": {
                    n: {"value": v, "uncertainty": fit.uncertainties[n]} for n, v in fit.values.items() if sound
                },
                "unfixed": fit.unfixed,
                "free_simulation_error": fit.error,
                "proposal": window and {name: revised.parameters[name] for name in ("omega", forcing)},
                "rig_file": str(out) if sound else None,
            }
        )
    elif sound:
        _show_fit(fit)
    for line in lines:
        (shell.say if as_json else shell.show)(line)
    shell.say(f"Wrote {f'{out} and ' * sound}{plot}.")
    raise typer.Exit(0 if sound and not missing and (window or not wanted) else shell.NOT_ACHIEVED)


def _show_fit(fit: "Fit") -> None:
    unit = fit.evidence.input_unit
    names = {} if unit is None else {"forcing_gain": f"gain (m/s² per {unit or 'unit'} of input)"}
    rows = [
        (names.get(name, name), f"{value:.6g}", f"{fit.uncertainties[name]:.2g}") for name, value in fit.values.items()
    ]
    shell.show_table(("parameter", "fitted", "± (1σ)"), [*rows, ("noise_um", f"{fit.noise_um:.3g}", "")])


def capture(
    rig: options.RigName,
    data: Source = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The new table. [default: captured.npz]")] = None,
    offset_mm: Annotated[
        float | None, typer.Option(callback=options.finite, help="What a recording's displacement reads at x = 0.")
    ] = None,
    delay_ms: Annotated[
        float | None, typer.Option(callback=options.finite, help="How far that displacement lags its input.")
    ] = None,
    settings: options.Settings = None,
    x: X = None,
    x_scale: XScale = None,
    drive: Input = None,
    time: Time = None,
    rate_hz: Rate = None,
    decimal: Decimal = None,
    start: Moment = None,
    end: Moment = None,
    port: options.Port = None,
    log: options.Log = None,
    lockstep: options.Lockstep = False,
    seed: options.Seed = 0,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
    as_json: options.Json = False,
) -> None:
    """Take a lookup table from measured motion."""
    from rtcontrol.files import check_output, free_name

    loaded = shell.load(rig, settings, options.access(key=key, server_key=server_key, insecure=insecure))
    out = out or free_name(Path("captured.npz"))
    check_output(out, (".npz",))
    _ = loaded.scale if data else loaded.link

    from rtcontrol.measure import capture as capturing
    from rtcontrol.orbits.table import is_copy
    from rtcontrol.runtime import experiment
    from rtcontrol.runtime.launch import Setup

    if data is None:
        data = _log_of(experiment.dwell(loaded, Setup(port=port, log=log, lockstep=lockstep, seed=seed, say=shell.say)))
    evidence = _Reading(time, rate_hz, decimal, x, x_scale, drive, start, end).evidence(loaded, data)
    found = capturing.capture(loaded, evidence, offset_mm, delay_ms)
    if found is None:
        shell.say(
            f"{data}: no stretch of steady forcing ends in motion that repeats {capturing.LEAST_REPEATS} times. It is "
            "chaotic, still settling, or too short. Record for longer, or choose a stretch with --start and --end."
        )
        raise typer.Exit(shell.NOT_ACHIEVED)
    like = next((a.name for a in shell.search(loaded) if is_copy(a.table, found.table)), None)
    found.table.save(out)
    remedy = "Run `rtcontrol identify`"
    if evidence.turns is None:
        remedy += " on it, and pass on the offset and the delay that it finds with --offset-mm and --delay-ms"
    (shell.say if as_json else shell.show)(
        f"Period-{found.table.period} motion, averaged over {found.repeats} repeats from {found.start:.2f} to "
        f"{found.end:.2f} s. "
        f"They scatter by {found.scatter_um:.3g} µm rms; the sensor's noise is {found.noise_um:.3g} µm.\n"
        + (
            f"It matches the model's {like}."
            if like
            else f"It matches none of the model's attractors, so steering to it may fail. {remedy}."
        )
        + f"\nWrote {out}. Steer to it with `rtcontrol run` and --to {out}."
    )
    if as_json:
        shell.show_json(
            {
                "period": found.table.period,
                "repeats": found.repeats,
                "scatter_um": found.scatter_um,
                "matches": like,
                "table": str(out),
            }
        )
