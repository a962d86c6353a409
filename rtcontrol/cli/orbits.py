"""The commands that study a rig's orbits."""

from pathlib import Path
from typing import Annotated

import typer

from rtcontrol.cli import options, shell
from rtcontrol.errors import InputError


def attractors(
    rig: options.RigName,
    settings: options.Settings = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Save each attractor's lookup table there, as NAME.npz.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find and list the coexisting attractors."""
    loaded = shell.load(rig, settings)
    found = shell.search(loaded)
    if save:
        from rtcontrol.files import check_output

        try:
            save.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{save}: cannot make that folder ({error.strerror}). Choose another.") from None
        for attractor in found:
            check_output(save / f"{attractor.name}.npz")
        for attractor in found:
            attractor.table.save(save / f"{attractor.name}.npz")
    if as_json:
        listed = [
            {
                "name": a.name,
                "period": a.period,
                "points": a.points.tolist(),
                "multipliers": [[m.real, m.imag] for m in a.multipliers.tolist()],
                "contacts": a.contacts,
                "peak_to_peak": a.peak_to_peak,
                "share": a.share,
            }
            for a in found
        ]
        shell.show_json({"attractors": listed, "aperiodic_share": found.aperiodic, "unbounded_share": found.unbounded})
    elif found:
        shell.show_table(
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
    tell, limits = shell.say if as_json else shell.show, loaded.keys.search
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
