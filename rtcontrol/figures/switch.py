"""Motion over time: the paper's six panels for one switch, and free motion."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtcontrol.figures import BLUE, GREEN, ORANGE, RED
from rtcontrol.figures.canvas import drawn, in_units, logarithmic, picture
from rtcontrol.models.contact import contact_boundary
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table
from rtcontrol.rig.lab import Axis, shown_input, shown_quantity, shown_state
from rtcontrol.rig.rig import Rig

MOST_PERIODS = 25  # of x and v that are drawn, since more would only fill the panel


def _time(rig: Rig, since: str = "") -> Axis:
    return shown_quantity(rig, ("time" if rig.keys.scale else "τ") + since, "s")


def draw_orbit(axes: Axes, table: Table, colour: str, label: str | None = None) -> None:
    v = min(1, table.states.shape[1] - 1)
    axes.plot(drawn(table.states[:, 0], table.angles, 0), table.states[:, v], color=colour, label=label)
    axes.plot(table.points[:, 0], table.points[:, v], "o", color=colour, markeredgecolor="black", markersize=5)


def draw_motion(path: str | Path | None, title: str, rig: Rig, columns: dict[str, Array]) -> Figure:
    tau, x, v = columns["tau"], drawn(columns["x"], rig.model.angles, 0), columns["v"]
    with picture(path, 11, 4.2) as figure:
        history, plane = figure.subplots(1, 2, width_ratios=(3, 2))
        figure.suptitle(title)
        history.plot(tau, x, color=BLUE, linewidth=0.7)
        history.set_title("(a) Displacement")
        in_units(history, _time(rig), shown_state(rig))
        plane.plot(x, v, color=BLUE, linewidth=0.5)
        strobes = np.arange(0, tau[-1], rig.period)
        plane.plot(np.interp(strobes, tau, x), np.interp(strobes, tau, v), "o", color=ORANGE, markersize=3)
        plane.set_title("(b) Phase plane, with its Poincaré points")
        in_units(plane, shown_state(rig), shown_state(rig, 1))
    return figure


def against_the_past(columns: dict[str, Array], delay: float) -> dict[str, Array]:
    """Delayed feedback aims at the motion one delay before."""
    tau = columns["tau"]
    x, v = (np.interp(tau - delay, tau, columns[name], left=np.nan) for name in ("x", "v"))
    return columns | {"x_desired": x, "v_desired": v, "distance": np.hypot(x - columns["x"], v - columns["v"])}


def _show_bounds(axes: Axes, rig: Rig, most: float, greatest: float) -> None:
    """Bounds that are far beyond the input would flatten it, so those are only named."""
    shown = shown_input(rig)
    if 0 < greatest < most / 2:
        bound = f"{most * shown.factor:.3g} {shown.unit}".rstrip()
        axes.set_title(f"(f) Input, whose bound is {bound}")
        return
    axes.set_title("(f) Input, and its bounds")
    for sign in (-1, 1):
        axes.axhline(sign * most, color=RED, linestyle=":")


def draw_switch(
    path: str | Path | None,
    title: str,
    rig: Rig,
    columns: dict[str, Array],
    source: Table | None,
    target: Table | None,
    engaged_at: int,
    release_time: float | None,
    input_bound: float,
) -> Figure:
    """From the sample `engaged_at` until a few forcing periods after the release, or else to the end."""
    columns = columns | {name: drawn(columns[name], rig.model.angles, 0) for name in ("x", "x_desired")}
    first = min(int(np.searchsorted(columns["index"], engaged_at)), len(columns["tau"]) - 1)
    tau = columns["tau"] - columns["tau"][first]
    end = tau[-1] if release_time is None else release_time + 3 * rig.period
    shown = slice(first, int(np.searchsorted(tau, end)) + 1)
    early = slice(first, min(shown.stop, int(np.searchsorted(tau, MOST_PERIODS * rig.period))))
    steered = tau[shown][columns["u"][shown] != 0].max(initial=0)
    aimed = None if target else "one delay earlier"
    with picture(path, 12, 7.5) as figure:
        (start, x, v), (plane, distance, u) = figure.subplots(2, 3)
        figure.suptitle(title)
        start.set_title("(a) Start orbit, with its Poincaré points")
        plane.set_title("(d) Phase plane")
        if source:
            draw_orbit(start, source, GREEN)
        else:
            before = slice(max(first - round(10 * rig.period / rig.step), 0), first + 1)
            start.plot(columns["x"][before], columns["v"][before], color=GREEN)
            start.plot(columns["x"][first], columns["v"][first], "o", color=GREEN, markeredgecolor="black")
            start.set_title("(a) The start, and any motion before it")
        plane.plot(columns["x"][shown], columns["v"][shown], color=BLUE, linewidth=0.6, label="actual")
        if target:
            draw_orbit(plane, target, ORANGE, "desired")
        for axes in (start, plane):
            in_units(axes, shown_state(rig), shown_state(rig, 1))
            if (boundary := contact_boundary(rig.model, rig.parameters)) is not None:
                axes.axvline(boundary, color="grey", linestyle=":", label="contact")
        for axes, name, heading in ((x, "x", "(b) Displacement"), (v, "v", "(c) Velocity")):
            axes.plot(tau[early], columns[name][early], color=BLUE)
            axes.plot(tau[early], columns[f"{name}_desired"][early], "--", color=ORANGE, label=aimed)
            axes.set_title(heading)
            in_units(axes, None, shown_state(rig, "xv".index(name)))
        length = shown_quantity(rig, "‖d‖", rig.model.units[0])
        distance.plot(tau[shown], np.maximum(columns["distance"][shown], 1e-7) * length.factor, color=BLUE)
        distance.axhline(rig.keys.control.tolerance * length.factor, color=RED, linestyle=":")
        logarithmic(distance)
        distance.set(title="(e) Distance from the target, and the tolerance", ylabel=length.label)
        u.plot(tau[shown], columns["u"][shown], color=BLUE, linewidth=0.8)
        _show_bounds(u, rig, input_bound, float(np.abs(columns["u"][shown]).max()))
        in_units(u, None, shown_input(rig))
        for axes in (x, v, distance, u):
            in_units(axes, _time(rig, " since engaging"), None)
            axes.axvspan(0, min(steered, axes.get_xlim()[1]), color="0.93", zorder=0, label="control on")
        span = x.get_legend_handles_labels()[0]
        figure.legend(handles=[*plane.get_legend_handles_labels()[0], *span], loc="outside lower center", ncols=4)
    return figure
