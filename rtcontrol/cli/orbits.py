"""The commands that study a rig's orbits."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, terminal

if TYPE_CHECKING:
    from rtcontrol.orbits.motions import Attractors


def attractors(
    rig: options.RigName,
    settings: options.Settings = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Save each attractor's lookup table there, as NAME.npz.")
    ] = None,
    unstable: Annotated[int, typer.Option(metavar="N", help="List the unstable orbits too, up to period N.")] = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find and list the coexisting attractors."""
    from rtcontrol.figures import check_picture

    check_picture(plot)
    found = terminal.search(terminal.load(rig, settings), unstable)
    if save:
        found.save(save)
    if as_json:
        terminal.show_json(found.summary())
    else:
        _show(found)
    for note in found.notes:
        (terminal.say if as_json else terminal.show)(note)
    if plot:
        found.plot(plot)
        terminal.say(f"Drew {plot}.")
    raise typer.Exit(terminal.NOT_ACHIEVED if found.flaw and found.unsettled_share else 0)


def _show(found: "Attractors") -> None:
    model = found.rig.model
    count = "turns" if model.angles else "contacts"
    rows = [
        (
            a.name,
            str(getattr(a, count)),
            f"{a.peak_to_peak:.5g}",
            f"{abs(a.multipliers[0]):.5g}",
            f"{a.share:.0%}" if a in found.found else "",
            ", ".join(f"{value:.6g}" for value in a.points[0]),
        )
        for a in (*found, *found.unstable)
    ]
    if rows:
        terminal.show_table(
            ("name", count, f"peak-to-peak {model.states[0]}", "|multiplier|", "starts", "phase 0"), rows
        )
    for a in found.aperiodic:
        terminal.show(
            f"{a.name}: {a.share:.0%} of starts settled to no period. Its Lyapunov exponent is {a.lyapunov:.3g}."
        )
