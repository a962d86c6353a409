"""A learned model: its force, how well it predicts, and where its motions coexist."""

from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rtcontrol.figures import BLUE, GREEN, ORANGE, RED, SKY
from rtcontrol.figures.canvas import logarithmic, picture
from rtcontrol.fitting.learning import FREE_PERIODS, Learning
from rtcontrol.fitting.learning.balance import spline
from rtcontrol.orbits.coexistence import Coexistence
from rtcontrol.orbits.measured import measured_tables
from rtcontrol.rig.lab import shown_axis
from rtcontrol.rig.rig import Rig

SHOWN_PERIODS = 15
REGIONS = {"white": "none within the range", "0.9": "one motion", SKY: "two", BLUE: "three or more"}


def draw_learning(path: str | Path | None, learning: Learning, found: Coexistence | None, forced: Rig | None) -> Figure:
    """`forced` has the forcing that was chosen."""
    layout = ("aaa;bbb;cde" if forced and forced.keys.motions else "aa;bb;cd") if found else "a;b;c"
    with picture(path, 12, 9) as figure:
        axes = figure.subplot_mosaic(layout, height_ratios=[1, 1, 2])
        figure.suptitle(f"{Path(learning.guess.name).name}: the model learned from {learning.data.source.name}")
        _draw_data(axes["a"], axes["b"], learning)
        _draw_force(axes["c"], learning)
        if found:
            _draw_map(axes["d"], learning.rig, found, forced)
        if forced and "e" in axes:
            _draw_motions(axes["e"], forced)
    return figure


def _draw_data(whole: Axes, part: Axes, learning: Learning) -> None:
    data, scale = learning.data, learning.guess.scale
    x, simulated = ((values - learning.zero) * scale.length_mm for values in (learning.balance.x, learning.simulated))
    x[~np.isfinite(simulated)] = np.nan  # where a stretch begins, an integral's drift is not known
    t, count = np.arange(len(x)) * data.h * scale.si("s"), round(SHOWN_PERIODS * data.per_period)
    whole.plot(t, x, color=BLUE, linewidth=0.4)
    whole.set(title="(a) The data, end to end", xlabel="time (s)", ylabel="x (mm)")
    first = max(min(int(np.nanargmax(np.abs(x[: data.ends[0]]))) - count // 2, data.ends[0] - count), 0)
    shown = slice(first, first + count)
    whole.axvspan(t[shown][0], t[shown][-1], color="0.88", zorder=0)
    part.plot(t[shown], x[shown], color=BLUE, label="measured")
    part.plot(t[shown], simulated[shown], color=ORANGE, linestyle="--", label="simulated")
    part.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, borderpad=0)
    title = (
        f"(b) Free simulation, restarted every {FREE_PERIODS} periods. On held-out data it is {learning.error:.2%} off"
    )
    part.set(title=title, xlabel="time (s)", ylabel="x (mm)")


def _draw_force(axes: Axes, learning: Learning) -> None:
    balance, scale, rows = learning.balance, learning.guess.scale, learning.data.rows
    (low, high), unit = balance.numbers["range"], scale.si("m/s^2")

    def place(q: np.ndarray) -> np.ndarray:
        return np.asarray((q - learning.zero) * scale.length_mm)

    q = balance.q[rows]
    left = np.convolve(balance.unbalanced, np.hanning(7) / 3, "same")[rows]
    axes.plot(place(q), (learning.force(q) - left) * unit, ".", color=SKY, markersize=1.5, label="measured")
    inside = np.linspace(low, high, 600)
    axes.plot(place(inside), learning.force(inside) * unit, color=BLUE, label="model")
    for side, end in ((-1, low), (1, high)):
        beyond = end + side * np.linspace(0, 0.08 * (high - low), 20)
        slope = max(float(spline(balance.numbers)(end, 1)), learning.rig.model.constants["least_stiffness_0"])
        straight = spline(balance.numbers)(end) + slope * (beyond - end) - spline(balance.numbers)(beyond)
        label = "a guess" if side > 0 else None
        axes.plot(place(beyond), (learning.force(beyond) + straight) * unit, ":", color=RED, label=label)
    axes.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    axes.legend(loc="upper left", markerscale=5)
    axes.set(title="(c) The restoring force", xlabel="x (mm)", ylabel="force over mass (m/s²)")


def _draw_map(axes: Axes, rig: Rig, found: Coexistence, forced: Rig | None) -> None:
    across, up = shown_axis(rig, "omega"), shown_axis(rig, "amplitude")
    counts, colours = np.minimum(found.counts, 3).T, ListedColormap(list(REGIONS))
    axes.pcolormesh(found.omegas * across.factor, found.amplitudes * up.factor, counts, cmap=colours, vmin=0, vmax=3)
    logarithmic(axes)
    handles: list[Artist] = [Patch(facecolor=colour, edgecolor="0.6", label=label) for colour, label in REGIONS.items()]
    if forced:
        chosen = forced.parameters["omega"] * across.factor, forced.parameters["amplitude"] * up.factor
        handles += axes.plot(*chosen, "o", color=RED, label="chosen")
    axes.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, columnspacing=1)
    axes.set(title="(d) Where motions of period 1 coexist", xlabel=across.label, ylabel=up.label)


def _draw_motions(axes: Axes, rig: Rig) -> None:
    for table, colour in zip(measured_tables(rig), (BLUE, ORANGE, GREEN, RED), strict=False):
        x, v = table.states.T
        axes.plot(x * rig.scale.length_mm, v * rig.scale.si("m/s") * 1e3, color=colour, label=table.name)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    axes.set(title="(e) The motions, as measured", xlabel="x (mm)", ylabel="v (mm/s)")
