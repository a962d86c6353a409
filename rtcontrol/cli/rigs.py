"""The commands that set a rig up, and check it."""

import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, terminal
from rtcontrol.errors import InputError

if TYPE_CHECKING:
    from rtcontrol.procedures.check import Checked


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new rig file.")],
    port: options.Port = None,
    band_hz: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="With --port: it resonates in here.")
    ] = None,
    travel_mm: Annotated[float | None, options.number("With --port: how far it may move each way.", "MM")] = None,
    max_forcing: Annotated[float | None, options.number("With --port: the greatest signal, as in volts.", "A")] = None,
    coupling_hz: Annotated[
        float | None,
        options.number("With --port: the corner of an accelerometer's or a vibrometer's AC coupling.", "HZ"),
    ] = None,
    baud: Annotated[int | None, typer.Option(min=1200, metavar="N", help="With --port, if not 921600.")] = None,
    sensor: Annotated[
        str | None, typer.Option(metavar="WHAT", help="For a sound card: displacement, velocity or acceleration.")
    ] = None,
    sensor_full_scale: Annotated[
        float | None, options.number("For a sound card: the m, m/s or m/s^2 at which its input clips.", "SI")
    ] = None,
    output_full_scale_v: Annotated[float | None, options.number("For a sound card: its greatest peak.", "V")] = None,
    allow_default_output: Annotated[
        bool, typer.Option("--allow-default-output", help="Use a sound card that the desktop's sounds may reach.")
    ] = False,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
    like: Annotated[
        str | None, typer.Option(metavar="RIG", help="A rig with a model, to copy. [default: impact]")
    ] = None,
    natural_frequency_hz: Annotated[float | None, options.number("From a ring-down.")] = None,
    gap_mm: Annotated[float | None, options.number("From rest to the contact.")] = None,
    stiffness_ratio: Annotated[float | None, options.number("The contact's stiffness over the main spring's.")] = None,
    damping_ratio: Annotated[float | None, options.number("As a share of critical damping, such as 0.01.")] = None,
    forcing_hz: Annotated[float | None, options.number("The forcing's frequency.")] = None,
    forcing_mm: Annotated[float | None, options.number("The forcing's amplitude.")] = None,
) -> None:
    """Write a rig file: for the device at --port, with no model, or else as a copy of another."""
    from rtcontrol.procedures.init.device import SoundCard, start_from_device
    from rtcontrol.procedures.init.like import DataSheet, start_rig
    from rtcontrol.rig.schema import BAUD, Access

    sheet = DataSheet(natural_frequency_hz, gap_mm, stiffness_ratio, damping_ratio, forcing_hz, forcing_mm)
    card = SoundCard(sensor and sensor.lower(), sensor_full_scale, output_full_scale_v, allow_default_output)
    if card != SoundCard() or port or band_hz or (travel_mm, max_forcing, coupling_hz) != (None, None, None):
        if not (port and band_hz and travel_mm is not None and max_forcing is not None):
            raise InputError("A rig file for a device needs all of --port, --band-hz, --travel-mm and --max-forcing.")
        if like or any(value is not None for value in sheet):
            raise InputError("--port writes a file with no model, so it takes neither --like nor a model's values.")
        own, servers = (str(path.absolute()) if path else None for path in (key, server_key))
        access = Access(key_file=own, server_key_file=servers, insecure=insecure)

        def corner(measures: str) -> float | None:
            if coupling_hz is None and measures == "acceleration" and sys.stdin and sys.stdin.isatty():
                question = "The corner of the accelerometer's AC coupling in Hz, from its data sheet, or 0 if unknown"
                return float(typer.prompt(question, default=0.0, err=True))
            return coupling_hz

        rig = start_from_device(file, port, band_hz, travel_mm, max_forcing, access, baud, card, corner)
        terminal.say(f"The device measures {rig.keys.sensor.measures}, {rig.link.rate_hz} times a second.")
        if rig.derivative and rig.assumed_coupling_hz != rig.keys.sensor.coupling_hz:
            assumed = f"so the travel is guarded as if that were {rig.assumed_coupling_hz:g} Hz"
            terminal.say(f"The corner of its AC coupling was not given with --coupling-hz, {assumed}.")
        if rig.link.baud > (baud or BAUD):
            terminal.say(f"That is more than {BAUD} baud can carry, so link.baud is set for native USB.")
        terminal.say(f"Wrote {file}. Next, run: rtcontrol check {file}")
        return
    rig, written = start_rig(file, like or "impact", sheet)
    if rig.keys.scale:
        terminal.say(rig.describe_forcing())
    edit = "Set its safety.travel_mm and its bounds to what the rig can bear" if rig.keys.link else "Edit it"
    terminal.say(f"Wrote {' and '.join(map(str, written))}. {edit}, then run: rtcontrol attractors {file}")


def keys(name: Annotated[Path, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")]) -> None:
    """Make a CURVE key pair for ZeroMQ across a network."""
    from rtcontrol.link.access import make_keys

    public, secret = make_keys(name)
    terminal.say(f"Wrote {secret}, to keep here for --key, and {public}, to give to the other end.")


def check(
    chosen: options.Linked,
    channel: options.Channel = None,
    conformance: Annotated[
        bool, typer.Option("--conformance", help="Try the firmware instead. This arms it and drives it to its limits.")
    ] = False,
    amplifier_off: Annotated[
        bool, typer.Option("--amplifier-off", help="Confirm, for --conformance, that nothing can move.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Say whether this host, link and rig can do the job."""
    rig, port = chosen.load(channel), chosen.port

    from rtcontrol.procedures import check as checking

    if rig.model.known and not conformance:
        terminal.search(rig)
    if conformance and (address := port or rig.link.port) and not amplifier_off and sys.stdin.isatty():
        question = f"{checking.conformance_warning(address)} Is the amplifier switched off?"
        if not (amplifier_off := typer.confirm(question, err=True)):
            raise InputError("Switch the amplifier off first. Nothing was sent.")
    checked = checking.check(
        rig, port=port, seed=chosen.seed, conformance=conformance, amplifier_off=amplifier_off, say=terminal.say
    )
    terminal.answer(checked, as_json, _show_findings)
    raise typer.Exit(terminal.FAULT if checked.fault else 0 if checked.ok else terminal.NOT_ACHIEVED)


def _show_findings(checked: "Checked") -> None:
    width = max(len(finding["name"]) for finding in checked.findings)
    for finding in checked.findings:
        head = f"{finding['verdict']:7}  {finding['name']:{width}}  "
        terminal.show(textwrap.fill(finding["text"], 110, initial_indent=head, subsequent_indent=" " * len(head)))
    terminal.show(f"\n{checked.conclusion()}")


def clear(chosen: options.Linked) -> None:
    """Clear a device's latched trip. It stays disarmed."""
    from rtcontrol.procedures.clear import clear_trip

    trip = clear_trip(chosen.load(), chosen.port)
    terminal.show(f"Cleared the trip ({trip}). The device is disarmed." if trip else "The device was not tripped.")
