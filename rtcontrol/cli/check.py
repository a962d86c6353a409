"""`rtcontrol check`."""

import contextlib
import dataclasses
import sys
import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, shell
from rtcontrol.errors import InputError, RigFault

if TYPE_CHECKING:
    from rtcontrol.runtime.checkup import Checkup
    from rtcontrol.runtime.launch import Setup


def check(
    rig: options.RigName,
    port: options.Port = None,
    channel: options.Channel = None,
    conformance: Annotated[
        bool, typer.Option("--conformance", help="Try the firmware instead. This arms it and drives it to its limits.")
    ] = False,
    amplifier_off: Annotated[
        bool, typer.Option("--amplifier-off", help="Confirm, for --conformance, that nothing can move.")
    ] = False,
    settings: options.Settings = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
    as_json: options.Json = False,
) -> None:
    """Say whether this host, link and rig can do the job."""
    access = options.access(key=key, server_key=server_key, insecure=insecure)
    loaded = shell.load(rig, settings, {"control.channel": channel, **access})
    if port or conformance:
        link = loaded.link  # refuses a rig that has none
        port = port or link.port
    if conformance and port and not amplifier_off:
        _confirm(port)

    from rtcontrol.runtime.checkup import PROBLEM, Checkup, Finding
    from rtcontrol.runtime.launch import Setup

    checkup, fault = Checkup(loaded), None
    try:
        (_try_firmware if conformance else _look)(checkup, Setup(port=port, say=shell.say))
    except RigFault as error:
        fault = error
        checkup.findings.append(Finding("device", PROBLEM, str(error)))
    problems = [finding.name for finding in checkup.findings if finding.verdict == PROBLEM]
    if as_json:
        findings = [dataclasses.asdict(finding) for finding in checkup.findings]
        shell.show_json({"ok": not problems, "findings": findings, "measured": checkup.measured})
    else:
        width = max(len(finding.name) for finding in checkup.findings)
        for finding in checkup.findings:
            head = f"{finding.verdict:7}  {finding.name:{width}}  "
            shell.show(textwrap.fill(finding.text, 110, initial_indent=head, subsequent_indent=" " * len(head)))
        shell.show(f"\nTo put right: {', '.join(problems)}." if problems else "\nNo problem was found.")
    raise typer.Exit(shell.FAULT if fault else shell.NOT_ACHIEVED if problems else 0)


def _confirm(port: str) -> None:
    warning = f"The conformance run arms the device at {port} and drives it to its limits."
    if not sys.stdin.isatty():
        raise InputError(f"{warning} Switch the amplifier off, and confirm that with --amplifier-off.")
    if not typer.confirm(f"{warning} Is the amplifier switched off?", err=True):
        raise InputError("Switch the amplifier off first. Nothing was sent.")


def _look(checkup: "Checkup", setup: "Setup") -> None:
    from rtcontrol.runtime.launch import device_address

    rig = checkup.rig
    attractors = shell.search(rig)
    shell.say("Checking. Nothing will move.")
    checkup.orbits(attractors)
    checkup.actuators()
    checkup.host()
    if rig.keys.link and checkup.wire(setup.port or rig.link.port):
        with contextlib.ExitStack() as stack:
            checkup.device(device_address(stack, rig, setup), attractors)


def _try_firmware(checkup: "Checkup", setup: "Setup") -> None:
    from rtcontrol.link import terms
    from rtcontrol.link.bench import Bench
    from rtcontrol.link.conformance import Conformance
    from rtcontrol.link.messages import TRIPPED
    from rtcontrol.plants.linked import open_client, trip_fault
    from rtcontrol.rig.loading import change_rig
    from rtcontrol.runtime.checkup import OK, PROBLEM, Finding
    from rtcontrol.runtime.launch import device_address

    rig = change_rig(checkup.rig, {"simulation.amplifier_on": False})
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(contextlib.closing(open_client(rig, device_address(stack, rig, setup))))
        if problems := terms.mismatches(rig, client.info):
            checkup.findings.append(Finding("handshake", PROBLEM, " ".join(problems)))
            return
        bench = Bench(client, rig.link.lead_samples, terms.horizon(rig))
        if bench.latest.state == TRIPPED:  # its latch is for a person to clear
            raise trip_fault(bench.latest.trip)
        for name, failure in Conformance(bench, rig.channel, terms.phase_step(rig)).results():
            text = f"{failure[0].upper()}{failure[1:]}" if failure else "As the protocol says."
            checkup.findings.append(Finding(name, PROBLEM if failure else OK, text))
