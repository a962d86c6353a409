"""The commands that study a rig's orbits."""

from pathlib import Path
from typing import Annotated

import typer

from rtcontrol.cli import options, terminal


def attractors(
    rig: options.RigName,
    settings: options.Settings = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Save each attractor's lookup table there, as NAME.npz.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find and list the coexisting attractors."""
    loaded = terminal.load(rig, settings)
    found = terminal.search(loaded)
    if save:
        found.save(save)
    if as_json:
        terminal.show_json(found.summary())
    elif found:
        terminal.show_table(
            ("name", "contacts", "peak-to-peak x", "|multiplier|", "starts", "phase 0"),
            [
                (
                    a.name,
                    str(a.contacts),
                    f"{a.peak_to_peak:.4f}",
                    f"{abs(a.multipliers[0]):.4f}",
                    f"{a.share:.0%}",
                    ", ".join(f"{value:.5f}" for value in a.points[0]),
                )
                for a in found
            ],
        )
    tell, limits = terminal.say if as_json else terminal.show, loaded.keys.search
    if found.aperiodic:
        tell(
            f"{found.aperiodic:.1%} of starts settled to no period up to {limits.max_period} within "
            f"{limits.settle_periods} "
            "forcing periods: chaotic or quasi-periodic motion, or a long transient."
        )
    if found.unbounded:
        tell(
            f"{found.unbounded:.1%} of starts grew without bound."
            + " Check the signs of the damping and the stiffness." * (not found)
        )
