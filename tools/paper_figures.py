"""The paper's basin pictures and bifurcation diagrams, and the two laws side by side."""

from pathlib import Path

import numpy as np
import published
from report import heading, row

import rtcontrol
from rtcontrol.figures import BLUE, ORANGE
from rtcontrol.figures.canvas import logarithmic, picture
from rtcontrol.orbits.survey import Survey

RANGES = {"impact": {"a": (0.55, 1.7), "e": (1.0, 3.0)}, "duffing": {"p1": (0.6, 1.2), "p2": (0.9, 1.6)}}


def draw_all(folder: Path) -> list[str]:
    """Returns the expectations that were missed."""
    folder.mkdir(parents=True, exist_ok=True)
    draw_laws(folder / "laws.png")
    surveys: dict[str, Survey] = {}
    for name in ("impact", "impact-three", "duffing"):
        rig = rtcontrol.load_rig(name)
        rtcontrol.find_basins(rig, plot=folder / f"{name}-basins.png")
        if name in RANGES:
            (first, span), (second, second_span) = RANGES[name].items()
            sources, plot = rtcontrol.find_attractors(rig), folder / f"{name}-branches.png"
            surveys[name] = rtcontrol.continue_orbit(
                rig, sources, first, span, doublings=1, second=second, second_range=second_span, plot=plot
            ).survey
    return compare(surveys)


def compare(surveys: dict[str, Survey]) -> list[str]:
    missed = []
    heading("Point", "Paper", "Here")
    for rig, name, kind, expected in published.BIFURCATIONS:
        branch = next(branch for branch in surveys[rig].branches if name in branch.name)
        values = [orbit.value for orbit in branch.bifurcations if orbit.kind == kind]
        found = values[int(np.argmin(np.abs(np.subtract(values, expected))))]
        row(f"{rig}, {name}: {kind}", str(expected), f"{found:.6f}")
        missed += [f"{kind} of {name}"] * (abs(found - expected) > 2e-5)
    (cusp,) = surveys["duffing"].cusps
    row("duffing: cusp", str(published.CUSP), f"({cusp[0]:.5f}, {cusp[1]:.5f})")
    missed += ["the cusp"] * (not np.allclose(cusp, published.CUSP, 0, 1e-3))
    levels, *sides = surveys["impact"].region.T
    for a, e in published.COEXISTING:
        low, high = (np.interp(e, levels, side, np.nan, np.nan) for side in sides)
        row(f"impact: coexistence at e = {e}", f"a = {a}", f"a from {low:.4f} to {high:.4f}")
        missed += [f"coexistence at e = {e}"] * (not low < a < high)
    return missed


def draw_laws(path: Path) -> None:
    """Each law picks the target's phase, from the paper's own start."""
    rig = rtcontrol.load_rig("impact")
    with picture(path, 9, 4.6) as figure:
        above, below = figure.subplots(2, sharex=True)
        for law, colour in (("paper", ORANGE), ("planned", BLUE)):
            result = rtcontrol.run(rig, "period-5", "period-2", channel="amplitude", law=law, from_phase=3)
            label = f"{law}: released at {result.release_time:.1f}"
            above.plot(result.tau, result.distance, color=colour, label=label)
            below.plot(result.tau, result.u, color=colour)
        logarithmic(above)
        above.axhline(rig.keys.control.tolerance, color="grey", linestyle=":", label="tolerance")
        above.set(ylabel="distance", ylim=(1e-4, 5), title="impact, amplitude channel: period-5 to period-2")
        above.legend(loc="upper right")
        below.set(xlabel="τ", ylabel="u", xlim=(0, 90))
