"""The simulated device as a process: its port, its signals, and what it prints."""

import contextlib
import os
import sys
import threading
from pathlib import Path

from firmware_sim.device import TRACE_COLUMNS, Device, trace_lines
from firmware_sim.faults import Faults
from rtcontrol.background import Background
from rtcontrol.files import check_output
from rtcontrol.link import spec
from rtcontrol.link.access import load_keys
from rtcontrol.link.addresses import is_serial, listen
from rtcontrol.rig.rig import Rig
from rtcontrol.signals import on_interrupt
from rtcontrol.timing import real_time


def _say(lines: list[str]) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not end a ramp-down
        print("\n".join(f"device: {line}" for line in lines), file=sys.stderr, flush=True)


def _data_sheet(rig: Rig, address: str) -> list[str]:
    if not (shaker := rig.keys.shaker):
        return []
    facts = f"--band-hz {shaker.band_hz[0]:g} {shaker.band_hz[1]:g} --travel-mm {rig.safety.travel_mm:g}"
    return [
        f"to start a rig file: rtcontrol init lab.toml --port {address} {facts} --max-forcing {shaker.max_forcing:g}"
    ]


def serve(
    rig: Rig,
    port: str | None,
    faults: Faults,
    lockstep: bool,
    seed: int,
    first_index: int,
    trace: Path | None,
    with_parent: bool,
) -> None:
    """Run until a signal comes or, `with_parent`, until standard input closes."""
    address = port or rig.link.port
    if not address:
        raise rig.error("link.port", "is not set. Give --port, such as /tmp/rig or tcp://127.0.0.1:5870")
    spec.check_link(rig, serial=is_serial(address))
    if trace:
        check_output(trace)
    keys = load_keys(rig.keys.access, rig.folder)
    device = Device(rig, faults, lockstep=lockstep, seed=seed, first_index=first_index)

    def finish() -> None:
        device.quitting = True

    def follow_parent() -> None:
        while os.read(0, 1):
            pass
        finish()

    with contextlib.ExitStack() as stack:
        stack.enter_context(on_interrupt(finish))
        transport = stack.enter_context(contextlib.closing(listen(address, rig.link.baud, keys)))
        device.report = stack.enter_context(Background(_say, 0.02)).put
        if trace:
            file = stack.enter_context(trace.open("x"))
            file.write(TRACE_COLUMNS + "\n")
            writing = Background[str](lambda lines: print(*lines, sep="", end="", file=file, flush=True), 0.05)
            write = stack.enter_context(writing).put
            device.witness = lambda rows, positions: write(trace_lines(rows, positions))
        address = getattr(transport, "address", address)
        if with_parent:
            threading.Thread(target=follow_parent, daemon=True).start()
            print(address, flush=True)
        # One step above the controller, as a real board is never held up by its host.
        refused = stack.enter_context(
            real_time(0 if lockstep or not rig.keys.host.priority else rig.keys.host.priority + 1)
        )
        for line in (
            *_data_sheet(rig, address),
            *refused,
            *transport.advice,
            f"ready at {address}: {rig.name}, {'in lockstep' if lockstep else f'at {rig.link.rate_hz} Hz'}. "
            "Ctrl-C stops it.",
        ):
            device.report(line)
        device.serve(transport)
        device.report(f"stopped. {device.late_ticks} of its own ticks were late.")
