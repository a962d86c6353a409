"""The commands that show where switching applies."""

import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtcontrol.cli import options, shell
from rtcontrol.errors import InputError

if TYPE_CHECKING:
    from rtcontrol.orbits.survey import Survey

Range = Annotated[tuple[float, float] | None, typer.Option(metavar="LO HI")]


class Measure(enum.StrEnum):
    CONTACT_TIME = "contact-time"
    PEAK_TO_PEAK = "peak-to-peak"


def _output(given: Path | None, default: str, as_json: bool) -> Path | None:
    """With --json, only the files that are asked for are written."""
    from rtcontrol.files import free_name

    return given or (None if as_json else free_name(Path(default)))


def basins(
    rig: options.RigName,
    size: Annotated[int, typer.Option(metavar="N", help="Starts along each side.")] = 500,
    x_range: Range = None,
    v_range: Range = None,
    plot: options.Plot = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new .npz file for the array.")] = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Map the basins of attraction."""
    import numpy as np

    from rtcontrol.figures import check_picture
    from rtcontrol.files import check_output, whole_file
    from rtcontrol.orbits.basins import APERIODIC, UNBOUNDED, default_box, find_basins

    loaded = shell.load(rig, settings)
    plot, out = (
        _output(path, f"{Path(rig).stem}-basins{end}", as_json) for path, end in ((plot, ".png"), (out, ".npz"))
    )
    check_picture(plot)
    if out:
        check_output(out, (".npz",))
    attractors = shell.search(loaded)
    box = default_box(attractors)
    with shell.progress("Mapping the basins") as update:
        found = find_basins(loaded, attractors, (x_range or box[0], v_range or box[1]), size, update)
    names = [attractor.name for attractor in attractors]
    others = {"aperiodic": found.share(APERIODIC), "unbounded": found.share(UNBOUNDED)}
    if as_json:
        listed = [
            {"name": name, "share": found.share(k), "kick": kick if math.isfinite(kick) else None}
            for k, (name, kick) in enumerate(zip(names, found.kicks, strict=True))
        ]
        shell.show_json({"basins": listed, **{f"{name}_share": share for name, share in others.items()}})
    else:
        speed = loaded.scale.si("m/s") * 1e3 if loaded.keys.scale else 0
        kicks = [
            f"{k:.3g}" + f" ({k * speed:.3g} mm/s)" * bool(speed) if math.isfinite(k) else "all tried"
            for k in found.kicks
        ]
        rows = [(name, f"{found.share(k):.1%}", kicks[k]) for k, name in enumerate(names)]
        rows += [(name, f"{share:.1%}", "") for name, share in others.items() if share]
        shell.show_table(("attractor", "share", "survives a kick in v of"), rows)
    if out:
        with whole_file(out) as draft:
            np.savez(draft, version=1, x=found.x, v=found.v, labels=found.labels, names=np.array(names, str))
        shell.say(f"Wrote {out}.")
    if plot:
        from rtcontrol.figures.orbits import draw_basins

        draw_basins(plot, loaded, attractors, found)
        shell.say(f"Drew {plot}.")


def continue_(
    rig: options.RigName,
    sources: Annotated[
        list[str], typer.Option("--from", metavar="A", help="The attractor to follow. Repeat for more.")
    ],
    parameter: Annotated[str, typer.Option(metavar="P", help="The parameter to vary.")],
    span: Annotated[tuple[float, float], typer.Option("--range", metavar="LO HI")],
    doublings: Annotated[
        int, typer.Option(min=0, max=4, metavar="N", help="Follow doubled branches too, through N doublings.")
    ] = 0,
    second: Annotated[
        str | None,
        typer.Option(metavar="Q", help="Follow the bifurcations in this parameter too, and map coexistence."),
    ] = None,
    second_range: Range = None,
    measure: Annotated[Measure | None, typer.Option(case_sensitive=False, help="What goes up the diagram.")] = None,
    plot: options.Plot = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Follow orbits as a parameter varies, and locate their bifurcations."""
    from rtcontrol.figures import check_picture
    from rtcontrol.orbits.survey import survey
    from rtcontrol.rig.loading import spelled

    loaded = shell.load(rig, settings)
    ranges = {spelled(parameter, loaded.parameters): span}
    if second and second_range and spelled(second, loaded.parameters) not in ranges:
        ranges[spelled(second, loaded.parameters)] = second_range
    elif second or second_range:
        raise InputError("Give --second with another parameter, and --second-range with it.")
    plot = _output(plot, f"{Path(rig).stem}-branches.png", as_json)
    check_picture(plot)
    attractors = shell.search(loaded)
    with shell.progress("Following the branches") as update:
        found = survey(loaded, list(dict.fromkeys(attractors[name] for name in sources)), ranges, doublings, update)
    measure = measure or (Measure.CONTACT_TIME if loaded.model.switching else Measure.PEAK_TO_PEAK)
    if as_json:
        shell.show_json(_summary(found))
    else:
        _report(found, measure)
    for note in found.notes:
        shell.say(note)
    if plot:
        from rtcontrol.figures.orbits import draw_survey

        draw_survey(plot, loaded, found, measure.name.lower())
        shell.say(f"Drew {plot}.")


def _report(found: "Survey", measure: Measure) -> None:
    import numpy as np

    first, *second = found.ranges
    rows = [
        (
            b.name,
            str(o.kind),
            f"{o.value:.6f}",
            f"{abs(o.multipliers[0]):.4g}",
            f"{getattr(o, measure.name.lower()):.4f}",
        )
        for b in found.branches
        for o in b.bifurcations
    ]
    if rows:
        shell.show_table(("branch", "bifurcation", first, "|multiplier|", measure), rows)
    located = [orbit.value for branch in found.branches for orbit in branch.bifurcations]
    for name, ends in found.spans.items():
        low, high = (f"{end:.6g}" + " (or further)" * (not np.isclose(end, located).any()) for end in ends)
        shell.show(f"{name} is stable for {first} from {low} to {high}.")
    for cusp in found.cusps:
        shell.show(f"Cusp at {first} = {cusp[0]:.5f}, {second[0]} = {cusp[1]:.5f}.")
    if count := len(found.region):
        picked = found.region[sorted({round(k * (count - 1) / 8) for k in range(9)})]
        shell.show_table((second[0], f"coexist from {first}", "to"), [[f"{v:.5f}" for v in row] for row in picked])


def _summary(found: "Survey") -> dict[str, Any]:
    from rtcontrol.orbits.branches import DOUBLING, FOLD, GRAZING

    points = [
        {"kind": orbit.kind, "value": orbit.value, "branch": branch.name}
        for branch in found.branches
        for orbit in branch.bifurcations
    ]
    branches = []
    for branch in found.branches:
        *down, up = branch.walks
        orbits = [
            {
                "value": o.value,
                "point": o.state.tolist(),
                "multipliers": [[m.real, m.imag] for m in o.multipliers.tolist()],
                "stable": o.stable,
                "contact_time": o.contact_time,
                "peak_to_peak": o.peak_to_peak,
            }
            for o in (*(down[0].orbits[:0:-1] if down else ()), *up.orbits)
        ]
        branches.append({"name": branch.name, "period": branch.period, "orbits": orbits})
    return {
        "bifurcations": [point for point in points if point["kind"] in (FOLD, DOUBLING, GRAZING)],
        "other_bifurcations": [point for point in points if point["kind"] not in (FOLD, DOUBLING, GRAZING)],
        "stable": found.spans,
        "branches": branches,
        "loci": [{"kind": c.origin.kind, "branch": c.branch, "points": c.points.tolist()} for c in found.loci],
        "cusps": found.cusps,
        "region": found.region.tolist(),
        "notes": found.notes,
    }
