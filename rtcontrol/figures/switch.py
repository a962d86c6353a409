"""The paper's six panels for one switch."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from rtcontrol.figures import BLUE, GREEN, ORANGE, RED
from rtcontrol.figures.canvas import logarithmic, picture
from rtcontrol.models.flow import contact_boundary
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.result import Result


def draw_orbit(axes: Axes, table: Table, colour: str, label: str | None = None) -> None:
    v = min(1, table.states.shape[1] - 1)
    axes.plot(table.states[:, 0], table.states[:, v], color=colour, label=label)
    axes.plot(table.points[:, 0], table.points[:, v], "o", color=colour, markeredgecolor="black", markersize=5)


def draw_switch(path: Path, rig: Rig, result: Result, source: Table | None, target: Table | None) -> None:
    """From engaging until a few forcing periods after the release."""
    first = min(int(np.searchsorted(result.columns["index"], result.engaged_at)), len(result.tau) - 1)
    tau = result.tau - result.tau[first]
    end = tau[-1] if not result.switched or result.release_time is None else result.release_time + 3 * rig.period
    shown = slice(first, int(np.searchsorted(tau, end)) + 1)
    names = " → ".join(table.name for table in (source, target) if table)
    with picture(path, 12, 7.5) as figure:
        (start, x, v), (plane, distance, u) = figure.subplots(2, 3)
        figure.suptitle(
            f"{Path(rig.name).name}: {names}, channel {rig.channel}, "
            f"law {rig.keys.control.law}{'' if result.switched else ' (did not switch)'}"
        )
        start.set_title("(a) Start orbit, with its Poincaré points")
        plane.set_title("(d) Phase plane")
        if source:
            draw_orbit(start, source, GREEN)
        else:
            before = slice(max(first - round(10 * rig.period / rig.step), 0), first + 1)
            start.plot(result.x[before], result.v[before], color=GREEN)
        plane.plot(result.x[shown], result.v[shown], color=BLUE, linewidth=0.6, label="actual")
        if target:
            draw_orbit(plane, target, ORANGE, "desired")
        for axes in (start, plane):
            axes.set(xlabel="x", ylabel="v")
            if (boundary := contact_boundary(rig.model, rig.parameters)) is not None:
                axes.axvline(boundary, color="grey", linestyle=":", label="contact")
        for axes, name, title in ((x, "x", "(b) Displacement"), (v, "v", "(c) Velocity")):
            axes.plot(tau[shown], result.columns[name][shown], color=BLUE)
            axes.plot(tau[shown], result.columns[f"{name}_desired"][shown], color=ORANGE, linestyle="--")
            axes.set(title=title, ylabel=name)
        distance.plot(tau[shown], np.maximum(result.distance[shown], 1e-7), color=BLUE)
        distance.axhline(rig.keys.control.tolerance, color=RED, linestyle=":")
        logarithmic(distance)
        distance.set(title="(e) Distance from the target, and the tolerance", ylabel="‖d‖")
        u.plot(tau[shown], result.u[shown], color=BLUE, linewidth=0.8)
        for sign in (-1, 1):
            u.axhline(sign * rig.bounds.max_input, color=RED, linestyle=":")
        u.set(title="(f) Input, and its bounds", ylabel="u")
        for axes in (x, v, distance, u):
            axes.set_xlabel("τ since engaging")
            axes.axvspan(
                0,
                min(result.release_time or end, end) if result.max_u else 0,
                color="0.93",
                zorder=0,
                label="control on",
            )
        span = x.get_legend_handles_labels()[0]
        figure.legend(handles=[*plane.get_legend_handles_labels()[0], *span], loc="outside lower center", ncols=4)
