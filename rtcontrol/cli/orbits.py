"""The commands that study a model's orbits."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcontrol.cli import options, terminal

if TYPE_CHECKING:
    from rtcontrol.orbits.motions import Attractors
    from rtcontrol.procedures.basins import BasinMap
    from rtcontrol.procedures.continue_orbit import Continuation

Range = Annotated[tuple[float, float] | None, typer.Option(metavar="LO HI")]
Measure = enum.StrEnum("Measure", "contact-time peak-to-peak")


def attractors(
    chosen: options.Chosen,
    save: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Save each lookup table, as NAME.npz.")] = None,
    unstable: Annotated[int, typer.Option(metavar="N", help="List the unstable orbits too, up to period N.")] = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find and list the coexisting attractors."""
    from rtcontrol.figures import check_picture

    check_picture(plot)
    found = terminal.search(chosen.load(), unstable)
    if save:
        found.save(save)
    terminal.answer(found, as_json, _show_attractors, found.notes)
    if plot:
        found.plot(plot)
    terminal.finish(not (found.flaw and found.unsettled_share), drew=plot)


def _show_attractors(found: "Attractors") -> None:
    from rtcontrol.rig.lab import shown_state

    model, rows, x = found.rig.model, [], shown_state(found.rig)
    count = "turns" if model.angles else "contacts"
    for a in (*found, *found.unstable):
        share, point = f"{a.share:.0%}" * (a in found.found), ", ".join(f"{value:.6g}" for value in a.points[0])
        size, multiplier = f"{a.peak_to_peak * x.factor:.5g}", f"{abs(a.multipliers[0]):.5g}"
        rows.append((a.name, str(getattr(a, count)), size, multiplier, share, point))
    terminal.show_table(("name", count, f"peak-to-peak {x.label}", "|multiplier|", "starts", "phase 0"), rows)
    for cloud in found.aperiodic:
        exponent = f"Its Lyapunov exponent is {cloud.lyapunov:.3g}."
        terminal.show(f"{cloud.name}: {cloud.share:.0%} of starts settled to no period. {exponent}")


def basins(
    chosen: options.Chosen,
    size: Annotated[int, typer.Option(metavar="N", help="Starts along each side.")] = 500,
    x_range: Range = None,
    v_range: Range = None,
    plot: options.Plot = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new .npz file for the array.")] = None,
    as_json: options.Json = False,
) -> None:
    """Map the basins of attraction."""
    from rtcontrol.procedures.basins import find_basins

    rig, plot, out = chosen.load(), chosen.file(plot, "basins.png", as_json), chosen.file(out, "basins.npz", as_json)
    with terminal.computing("Mapping the basins") as update:
        found = find_basins(rig, size=size, x_range=x_range, v_range=v_range, out=out, plot=plot, progress=update)
    terminal.answer(found, as_json, _show_basins)
    terminal.finish(True, found.notes, out, plot)


def _show_basins(found: "BasinMap") -> None:
    speed = found.rig.scale.si("m/s") * 1e3 if found.rig.keys.scale else 0
    rows = [(basin["name"], f"{basin['share']:.1%}", _kick(basin["kick"], speed)) for basin in found.basins]
    others = {cloud["name"]: cloud["share"] for cloud in found.aperiodic}
    others |= {"unsettled": found.unsettled_share, "unbounded": found.unbounded_share}
    rows += [(name, f"{share:.1%}", "") for name, share in others.items() if share]
    terminal.show_table(("attractor", "share", "survives a kick in v of"), rows)


def _kick(kick: float | None, mm_per_s: float) -> str:
    return "all tried" if kick is None else f"{kick:.3g}" + f" ({kick * mm_per_s:.3g} mm/s)" * bool(mm_per_s)


def continue_(
    chosen: options.Chosen,
    sources: Annotated[list[str], typer.Option("--from", metavar="A", help="An attractor to follow. Repeat for more.")],
    parameter: Annotated[str, typer.Option(metavar="P", help="The parameter to vary.")],
    span: Annotated[tuple[float, float], typer.Option("--range", metavar="LO HI")],
    doublings: Annotated[int, typer.Option(min=0, max=4, metavar="N", help="Follow so many period doublings.")] = 0,
    second: Annotated[str | None, typer.Option(metavar="Q", help="Map coexistence over this parameter too.")] = None,
    second_range: Range = None,
    measure: Annotated[Measure | None, typer.Option(case_sensitive=False, help="What goes up the diagram.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new .csv file for the branches.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Follow orbits as a parameter varies, and locate their bifurcations."""
    from rtcontrol.procedures.continue_orbit import continue_orbit

    rig, plot = chosen.load(), chosen.file(plot, "branches.png", as_json)
    terminal.search(rig)
    with terminal.progress("Following the branches") as update:
        found = continue_orbit(
            rig, sources, parameter, span,
            doublings=doublings, second=second, second_range=second_range, measure=measure,
            out=out, plot=plot, progress=update,
        )  # fmt: skip
    terminal.answer(found, as_json, _show_branches)
    terminal.finish(True, found.notes, wrote=out, drew=plot)


def _show_branches(result: "Continuation") -> None:
    import numpy as np

    from rtcontrol.rig.lab import shown_axis, shown_quantity

    found, measure, rig = result.survey, result.measure, result.rig
    first, *second = (shown_axis(rig, name) for name in found.ranges)
    up = shown_quantity(rig, measure.replace("_", "-"), "s" if measure == "contact_time" else rig.model.units[0])
    rows = []
    for branch in found.branches:
        for o in branch.bifurcations:
            numbers = (
                f"{o.value * first.factor:.7g}",
                f"{abs(o.multipliers[0]):.4g}",
                f"{getattr(o, measure) * up.factor:.5g}",
            )
            rows.append((branch.name, str(o.kind), *numbers))
    terminal.show_table(("branch", "bifurcation", first.label, "|multiplier|", up.label), rows)
    located = [orbit.value for branch in found.branches for orbit in branch.bifurcations]
    for name, ends in found.spans.items():
        low, high = (
            f"{end * first.factor:.6g}" + " (or further)" * (not np.isclose(end, located).any()) for end in ends
        )
        terminal.show(f"{name} is stable for {first.label} from {low} to {high}.")
    for cusp in found.cusps:
        terminal.show(f"Cusp at {first.spell(cusp[0])}, {second[0].spell(cusp[1])}.")
    if count := len(found.region):
        picked = found.region[sorted({round(k * (count - 1) / 8) for k in range(9)})]
        cells = [[f"{v:.6g}" for v in row] for row in picked * [second[0].factor, first.factor, first.factor]]
        terminal.show_table((second[0].label, f"coexist from {first.label}", "to"), cells)
