"""`rtcontrol device`, which is also `python -m firmware_sim`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from rtcontrol.cli import options, terminal


def _fault(text: str, most: float = 1e6) -> typer.models.OptionInfo:
    return typer.Option(help=text, min=0, max=most, callback=options.finite)  # type: ignore[no-any-return]


@dataclasses.dataclass
class Served(options.Chosen):
    key: options.Key = None
    allow: options.Allow = None
    insecure: options.Insecure = False
    seed: options.Seed = 0


def device(
    chosen: Served,
    port: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A serial port, a new pseudo-terminal's path, tcp:// or ipc://."),
    ] = None,
    lockstep: options.Lockstep = False,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every tick's true state and outputs to this CSV file.")
    ] = None,
    delay_ms: Annotated[float, _fault("Extra round-trip time.", 1e4)] = 0,
    jitter_ms: Annotated[float, _fault("Up to this much more, at random.", 1e4)] = 0,
    loss: Annotated[float, _fault("The share of packets lost each way: 0.01 is 1%.", 1)] = 0,
    corrupt: Annotated[float, _fault("The share of packets damaged each way.", 1)] = 0,
    boot_garbage: Annotated[bool, typer.Option("--boot-garbage", help="Send junk on booting or connecting.")] = False,
    reboot_at: Annotated[float | None, _fault("Reboot this many seconds after arming.")] = None,
    stuck_at: Annotated[float | None, _fault("The sensor sticks this many seconds after arming.")] = None,
    nan_at: Annotated[float | None, _fault("The sensor gives NaN this many seconds after arming.")] = None,
    stop_at: Annotated[float | None, _fault("The stop button is pressed this many seconds after arming.")] = None,
    first_index: Annotated[int, _fault("Start the counters here, to try their wrap-around.", 2**32 - 1)] = 0,
    with_parent: Annotated[bool, typer.Option("--with-parent", hidden=True)] = False,
) -> None:
    """Serve the simulated rig on a serial port or over ZeroMQ."""
    from firmware_sim.faults import Faults
    from firmware_sim.process import serve

    rig = chosen.load()
    faults = Faults(delay_ms, jitter_ms, loss, corrupt, boot_garbage, reboot_at, stuck_at, nan_at, stop_at)
    serve(rig, port, faults, lockstep, chosen.seed, first_index, trace, with_parent)


def main() -> None:
    app = terminal.new_app()
    app.command()(options.with_groups(device))
    terminal.run_app(app)
