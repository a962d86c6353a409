"""The commands that look at a run, live or logged."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from rtcontrol.cli import options, terminal
from rtcontrol.errors import InputError

if TYPE_CHECKING:
    from rtcontrol.logs.listing import Listing
    from rtcontrol.logs.reader import Log


AnyLog = TypeVar("AnyLog", bound="Log")
Units = enum.StrEnum("Units", "model si")


def open_log(path: Path) -> "Log":
    from rtcontrol.logs.reader import read_log

    return _with_its_problems(read_log(path))


def _with_its_problems(log: "AnyLog") -> "AnyLog":
    for problem in log.problems:
        terminal.say(f"{log.path} is incomplete. {problem}")
    return log


def logs(
    paths: Annotated[list[Path] | None, typer.Argument(metavar="[PATH]...", help="Logs, or folders of them.")] = None,
    as_json: options.Json = False,
) -> None:
    """List the logs in this folder, with what was done in each."""
    from rtcontrol.logs.listing import list_logs

    terminal.answer(list_logs(*paths or ()), as_json, _show_logs)


def _show_logs(found: "Listing") -> None:
    def forcing(log: dict[str, Any]) -> str:
        hz, amplitude, unit = log["forcing_hz"], log["forcing_amplitude"], log["forcing_unit"]
        if amplitude and unit == "m":
            amplitude, unit = amplitude * 1e3, "mm"
        return ", ".join(f"{value:.4g} {name}" for value, name in ((amplitude, unit), (hz, "Hz")) if value)

    def switches(log: dict[str, Any]) -> str:
        if not (tried := log["switches"]):
            return ""
        laws = ", ".join(dict.fromkeys(each["law"] for each in tried if each["law"]))
        count = f"{sum(bool(each['switched']) for each in tried)} of {len(tried)}"
        count += f" by {laws}" if laws else ""
        return f"{count}, last to {tried[-1]['target']}" if tried[-1]["target"] else count

    rows = []
    for log in found.logs:
        started, seconds = (log["started"] or "")[:19].replace("T", " "), log["duration_s"]
        command = (log["command"] or "") + (" (simulated)" if log["simulated"] else "")
        about = started, command, log["label"] or "", "" if seconds is None else f"{seconds:.1f}"
        rows.append((log["file"], *about, forcing(log), switches(log), log["outcome"]))
    terminal.show_table(("file", "started", "command", "label", "seconds", "forcing", "switches", "outcome"), rows)
    for log in found.logs:
        if log["fault"]:
            terminal.show(f"{log['file']}: {log['fault']}")
    if not rows:
        terminal.say("There is no .rtlog file there.")


def export(
    log: options.LogFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .csv, .npz, .mat or .mcap file.")],
    units: Annotated[Units, typer.Option(case_sensitive=False)] = Units.model,
) -> None:
    """Convert a log for other programs."""
    from rtcontrol.logs import export as exporting

    opened = open_log(log)
    with terminal.progress("Exporting") as update:
        exported = exporting.export(opened, file, units=units, progress=update)
    terminal.say(" ".join([f"Wrote {opened.samples} samples to {file}.", *exported.notes]))


def monitor(
    address: Annotated[str | None, typer.Argument(metavar="[ADDRESS]", help="If it is not the usual one.")] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Watch and steer a run."""
    from rtcontrol.link.access import load_keys
    from rtcontrol.monitor.start import watch
    from rtcontrol.rig.schema import MONITOR_ADDRESS, Access

    files = {"key_file": key, "server_key_file": server_key}
    access = Access.model_validate({name: path and str(path) for name, path in files.items()} | {"insecure": insecure})
    raise typer.Exit(watch(address or MONITOR_ADDRESS, load_keys(access, Path())))


def replay(
    paths: Annotated[list[Path], typer.Argument(metavar="LOG...", help="One log, or several to draw together.")],
    verify: Annotated[bool, typer.Option("--verify", help="Re-execute it, and compare every command.")] = False,
    tolerance: Annotated[
        float, typer.Option(min=0, callback=options.finite, help="Let commands differ by this, as between machines.")
    ] = 0.0,
    simulate: Annotated[bool, typer.Option("--simulate", help="Make its switch again, on the rig's model.")] = False,
    settings: options.Settings = None,
    law: options.Law = None,
    rig: Annotated[
        str | None, typer.Option("--rig", metavar="RIG", help="The rig file that names the run's own model or law.")
    ] = None,
    plot: options.Plot = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new .csv file for a sweep or a trace.")] = None,
    as_json: options.Json = False,
) -> None:
    """Play a log in the monitor, draw it, re-execute it, or ask what another law would do."""
    compares = bool(verify or settings or law or as_json or tolerance)
    if len(paths) > 1 and (not plot or out or simulate or compares):
        raise InputError("Several logs can only be drawn together. Give --plot FILE alone, or one log.")
    if simulate and (verify or tolerance or out):
        raise InputError("--simulate makes a new switch. Leave out --verify, --tolerance and --out.")
    if (plot or out) and compares and not simulate:
        raise InputError("--plot and --out show the log as it is. For another law or setting, add --simulate.")
    if simulate:
        _simulate(paths[0], law, settings or [], rig, plot, as_json)
    elif plot or out:
        _draw(paths, rig, plot, out)
    elif compares:
        _verify(open_log(paths[0]), tolerance, settings or [], law, rig, as_json)
    else:
        from rtcontrol.monitor.start import play

        raise typer.Exit(play(open_log(paths[0])))


def _draw(paths: list[Path], rig: str | None, plot: Path | None, out: Path | None) -> None:
    from rtcontrol.procedures.replay import read_log
    from rtcontrol.procedures.run import check_outputs

    check_outputs(None, plot, out)
    first, *others = (_with_its_problems(read_log(path)) for path in paths)
    with terminal.computing("Drawing"):
        if out:
            first.save(out, rig=rig)
        if plot:
            first.plot(plot, *others, rig=rig)
    terminal.finish(True, wrote=out, drew=plot)


def _simulate(
    path: Path, law: str | None, settings: list[str], rig: str | None, plot: Path | None, as_json: bool
) -> None:
    from rtcontrol.cli.run import report
    from rtcontrol.files import free_name
    from rtcontrol.procedures.what_if import what_if
    from rtcontrol.rig.loading import parse_settings

    plot = plot if plot or as_json else free_name(Path(f"{path.stem}-what-if.png"))
    result = what_if(open_log(path), law=law, settings=parse_settings(settings), rig=rig, plot=plot, say=terminal.say)
    terminal.answer(result, as_json, report)
    terminal.finish(result.switched, drew=plot)


def _verify(log: "Log", tolerance: float, settings: list[str], law: str | None, rig: str | None, as_json: bool) -> None:
    from rtcontrol.rig.loading import parse_settings
    from rtcontrol.runtime.replay import verify

    with terminal.progress("Re-executing") as update:
        verdict = verify(log, tolerance=tolerance, settings=parse_settings(settings), law=law, rig=rig, progress=update)
    if settings or law:
        terminal.say("The plant's response is the recorded one. To see what would happen from there, add --simulate.")
    terminal.answer(verdict, as_json, lines=[verdict.text])
    terminal.finish(verdict.identical)
