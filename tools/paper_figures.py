"""The paper's switch figures, basin pictures and bifurcation diagrams, and the laws side by side behind a shaker."""

import tempfile
from pathlib import Path

import numpy as np
import published
from report import heading, row

import rtcontrol
from rtcontrol.figures import BLUE, ORANGE, RED
from rtcontrol.figures.canvas import logarithmic, picture
from rtcontrol.orbits.survey import Survey
from rtcontrol.rig.lab import shown_input

RANGES = {"impact": {"a": (0.55, 1.7), "e": (1.0, 3.0)}, "duffing": {"p1": (0.6, 1.2), "p2": (0.9, 1.6)}}


def draw_all(folder: Path) -> list[str]:
    """Returns the expectations that were missed."""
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


def draw_switches(folder: Path, max_input: float | None, max_rate: float | None, step: float | None) -> None:
    """Each from the paper's own phases, and with its own M₁, M₂ and h unless others are given."""
    heading("Picture", "M₁", "M₂", "h", "Paper's time", "Time here")
    for switch in published.SWITCHES:
        bounds = f"channels.{switch.channel}"
        given = {f"{bounds}.max_input": max_input, f"{bounds}.max_rate": max_rate, "control.step": step}
        changes = {key: value for key, value in given.items() if value is not None}
        rig = rtcontrol.load_rig(switch.rig, changes | {"control.channel": switch.channel})
        path = folder / f"{switch.rig}-{switch.channel}-{switch.source}-to-{switch.target}.png"
        from_phase, to_phase = switch.phases
        result = rtcontrol.run(rig, switch.source, switch.target, from_phase=from_phase, to_phase=to_phase, plot=path)
        time = f"{result.reach_time:.1f}" if result.switched and result.reach_time else "did not switch"
        settings = (f"{value:g}" for value in (rig.bounds.max_input, rig.bounds.max_rate, rig.step))
        row(str(path), *settings, str(switch.time), time)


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
    """The paper's oscillator on a simulated shaker table, with a fitted model and one noisy sensor."""
    laws = (("paper", 0, RED), ("paper", None, ORANGE), ("planned", None, BLUE))
    with tempfile.TemporaryDirectory() as folder, picture(path, 9, 6) as figure:
        fitted = rtcontrol.identify("shaker-table", lockstep=True, log=f"{folder}/fit.rtlog", say=lambda _: None).rig
        assert fitted
        above, *below = figure.subplots(1 + len(laws), sharex=True, height_ratios=(3.5, 1, 1, 1))
        for axes, (law, look_ahead, colour) in zip(below, laws, strict=True):
            rig = rtcontrol.load_rig(fitted, {"paper.look_ahead": look_ahead, "control.timeout": 150})
            log = f"{folder}/{colour}.rtlog"
            result = rtcontrol.run(rig, "period-2", "period-5", law=law, lockstep=True, log=log, say=lambda _: None)
            seconds, shown = (result.columns["index"] - result.engaged_at) * rig.interval, shown_input(rig)
            above.plot(seconds, result.distance, color=colour, label=result.law_in_words())
            axes.plot(seconds, result.u * shown.factor, color=colour, linewidth=0.8)
            axes.set(ylabel=f"u ({shown.unit})", ylim=(-0.35, 0.35))
        logarithmic(above)
        above.set(ylabel="distance from the target", ylim=(1e-3, 30))
        above.set_title("On a simulated shaker table: from period-2 to period-5, by the amplitude")
        above.legend(loc="upper center", ncols=3)
        below[-1].set(xlabel="time since engaging (s)", xlim=(0, 1.2))
