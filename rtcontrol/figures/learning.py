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
from rtcontrol.figures.fit import draw_predictions
from rtcontrol.fitting.learning import Learning
from rtcontrol.fitting.scoring import Score
from rtcontrol.orbits.coexistence import Coexistence
from rtcontrol.orbits.measured import measured_tables
from rtcontrol.rig.lab import shown_axis
from rtcontrol.rig.rig import Rig

REGIONS = {"white": "none within the range", "0.9": "one motion", SKY: "two", BLUE: "three or more"}


def draw_learning(
    path: str | Path | None,
    learning: Learning,
    score: Score,
    found: Coexistence | None,
    forced: Rig | None,
    simulated: bool,
) -> Figure:
    """`forced` has the forcing that was chosen."""
    layout = ("aaa;bbb;cde" if forced and forced.keys.motions else "aa;bb;cd") if found else "a;b;c"
    source = learning.data.source.name + ", in simulation" * simulated
    with picture(path, 12, 9) as figure:
        axes = figure.subplot_mosaic(layout, height_ratios=[1, 1, 2])
        figure.suptitle(f"{Path(learning.guess.name).name}: the model learned from {source}")
        draw_predictions(score, axes["a"], axes["b"])
        _draw_force(axes["c"], learning)
        if found:
            _draw_map(axes["d"], learning.rig, found, forced)
        if forced and "e" in axes:
            _draw_motions(axes["e"], forced)
    return figure


def _draw_force(axes: Axes, learning: Learning) -> None:
    balance, scale, rows = learning.balance, learning.guess.scale, learning.data.rows
    (low, high), unit = balance.numbers["range"], scale.si("m/s^2")

    def place(q: np.ndarray) -> np.ndarray:
        return np.asarray((q - learning.zero) * scale.length_mm)

    q = balance.q[rows]
    left = np.convolve(balance.unbalanced, np.hanning(7) / 3, "same")[rows]
    axes.plot(place(q), (balance.spring(q) - left) * unit, ".", color=SKY, markersize=1.5, label="measured")
    inside = np.linspace(low, high, 600)
    axes.plot(place(inside), balance.spring(inside) * unit, color=BLUE, label="model")
    for side, end in ((-1, low), (1, high)):
        beyond = end + side * np.linspace(0, 0.08 * (high - low), 20)
        slope = max(float(balance.spline(end, 1)), learning.rig.model.constants["least_stiffness_0"])
        straight = balance.spline(end) + slope * (beyond - end) - balance.spline(beyond)
        label = "a guess" if side > 0 else None
        axes.plot(place(beyond), (balance.spring(beyond) + straight) * unit, ":", color=RED, label=label)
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
