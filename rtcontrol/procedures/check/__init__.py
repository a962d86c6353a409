"""`check`: whether this host, link and rig can do the job, or whether a firmware keeps to the protocol."""

import contextlib
from dataclasses import dataclass, field
from typing import Unpack

from rtcontrol.answer import Answer
from rtcontrol.errors import InputError, RigFault
from rtcontrol.link import spec
from rtcontrol.link.addresses import SOUND_CARD
from rtcontrol.link.bench import Bench
from rtcontrol.link.cards import list_cards
from rtcontrol.link.conformance import Conformance
from rtcontrol.link.messages import TRIPPED, VERSION
from rtcontrol.orbits.attractors import find_attractors
from rtcontrol.plants.linked import open_client, trip_fault
from rtcontrol.procedures.check import sound
from rtcontrol.procedures.check.findings import OK, PROBLEM, Checkup, Finding
from rtcontrol.rig.loading import AnyRig, as_rig
from rtcontrol.runtime.launch import Connection, Setup, device_address, set_up, starts_a_device


@dataclass(frozen=True, eq=False, repr=False)
class Checked(Answer):
    ok: bool
    findings: list[dict[str, str]]  # name, verdict, text
    measured: dict[str, float]
    simulated: bool  # the device was one that was started for lack of a port
    fault: RigFault | None = field(repr=False)  # that cut the check short. It is also the last finding.

    def __repr__(self) -> str:
        return f"<Checked: {self.conclusion()}>"

    def conclusion(self) -> str:
        problems = [finding["name"] for finding in self.findings if finding["verdict"] == PROBLEM]
        if problems:
            return f"To put right: {', '.join(problems)}."
        return "No problem was found with the simulated device." if self.simulated else "No problem was found."


def check(
    rig: AnyRig,
    *,
    channel: str | None = None,
    conformance: bool = False,
    amplifier_off: bool = False,
    **connection: Unpack[Connection],
) -> Checked:
    """Nothing moves, unless `conformance`: that arms the device and drives it to its limits."""
    rig, setup = set_up(rig, connection, channel)
    if setup.port or conformance:
        _ = rig.link  # refuses a rig that has none
    if conformance and (port := setup.port or rig.link.port) and not amplifier_off:
        raise InputError(f"{conformance_warning(port)} Switch the amplifier off, and confirm with --amplifier-off.")
    checkup, fault = Checkup(rig), None
    try:
        (_try_firmware if conformance else _look)(checkup, setup)
    except RigFault as error:
        fault = error
        checkup.findings.append(Finding("device", PROBLEM, str(error)))
    ok = all(finding.verdict != PROBLEM for finding in checkup.findings)
    return Checked(
        ok, [dict(vars(finding)) for finding in checkup.findings], checkup.measured, starts_a_device(rig, setup), fault
    )


def conformance_warning(port: str) -> str:
    return f"The conformance run arms the device at {port} and drives it to its limits."


def _look(checkup: Checkup, setup: Setup) -> None:
    rig = checkup.rig
    attractors = find_attractors(rig) if rig.model.known else None
    setup.tell("Checking. Nothing will move.")
    if attractors is not None:
        checkup.orbits(attractors)
    if identified := rig.keys.identified:
        failed = bool(identified.failed), PROBLEM, "Run `rtcontrol identify` again."
        made = "on a simulated device" if identified.simulated else "on a rig"
        checkup.add("model", f"It was identified {made}{f', where {identified.failed}' * failed[0]}.", failed)
    checkup.actuators()
    checkup.host()
    if rig.keys.link and (setup.port or rig.link.port or "").startswith(SOUND_CARD):
        checkup.add("sound cards", list_cards())
        sound.check_delay(checkup)
        sound.check_coupling(checkup)
    if rig.keys.link and checkup.wire(setup.port or rig.link.port):
        with contextlib.ExitStack() as stack:
            checkup.device(device_address(stack, rig, setup), [a.table for a in attractors or ()])


def _try_firmware(checkup: Checkup, setup: Setup) -> None:
    rig = as_rig(checkup.rig, {"simulation.amplifier_on": False})
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(contextlib.closing(open_client(rig, device_address(stack, rig, setup), VERSION)))
        if problems := spec.mismatches(rig, client.info):
            checkup.findings.append(Finding("handshake", PROBLEM, " ".join(problems)))
            return
        bench = Bench(client, rig.link.lead_samples, spec.horizon(rig), rig.link.block_samples)
        if bench.latest.state == TRIPPED:  # its latch is for a person to clear
            raise trip_fault(bench.latest.trip)
        for name, failure in Conformance(bench, rig.channel, spec.phase_step(rig)).results():
            verdict = OK if failure is None else PROBLEM
            text = str(failure or "as the protocol says.")
            checkup.findings.append(Finding(name, verdict, text[0].upper() + text[1:]))
