"""How well a model predicts measured motion and, for a written one, where the wanted attractors then coexist."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from rtcontrol.figures import BLUE, ORANGE, RED, SKY
from rtcontrol.figures.canvas import picture
from rtcontrol.fitting.scoring import Score
from rtcontrol.orbits.window import Window
from rtcontrol.rig.schema import MEASURES

SHOWN_PERIODS = 15


def draw_fit(
    path: str | Path | None,
    title: str,
    score: Score,
    window: Window | None = None,
    proposal: tuple[float, ...] | None = None,
    forcing: str = "",
) -> Figure:
    """The data's name follows the `title`. `proposal` is omega and the amplitude, whose name is `forcing`."""
    with picture(path, 12, 7.5) as figure:
        axes = figure.subplot_mosaic("aaa;bbd;ccd" if window else "a;b;c")
        figure.suptitle(f"{title} {score.parts[0].dataset.source.name}")
        draw_predictions(score, axes["a"], axes["b"], axes["c"])
        if window:
            colours = ListedColormap(["white", SKY])
            axes["d"].pcolormesh(window.amplitudes, window.omegas, window.coexist, cmap=colours, vmin=0)
            if proposal:
                axes["d"].plot(proposal[1], proposal[0], "o", color=RED, label="proposed")
                axes["d"].legend(loc="upper right")
            axes["d"].set(title="(d) Where the attractors coexist", xlabel=forcing, ylabel="omega")
    return figure


def draw_predictions(score: Score, whole: Axes, part: Axes, errors: Axes | None = None) -> None:
    """The datasets are put end to end. `part` shows the largest motion in the later half of the first."""
    first = score.parts[0]
    readings = 1e3 * np.concatenate([each.dataset.sensed for each in score.parts])
    misses = 1e3 * np.concatenate([each.misses for each in score.parts])
    t, label = (
        first.dataset.start + np.arange(len(readings)) * first.dataset.step,
        f"{MEASURES[first.dataset.order]} ({score.unit})",
    )
    rows, count, length = (
        np.flatnonzero(np.isfinite(readings)),
        round(SHOWN_PERIODS * first.per_period),
        len(first.misses),
    )
    loudest = length // 2 + np.nanargmax(np.abs(np.append(readings[length // 2 : length] - np.nanmean(readings), 0)))
    start = max(min(int(loudest) - count // 2, length - count), 0)
    shown = rows[(start <= rows) & (rows < start + count)]
    whole.plot(t[rows], readings[rows], color=BLUE, linewidth=0.4, label="measured")
    whole.plot(t[rows], misses[rows], color=RED, linewidth=0.4, label="measured less predicted")
    whole.axvspan(t[start], t[min(start + count, length) - 1], color="0.88", zorder=0)
    whole.set(
        title=f"(a) The data{', end to end' * (len(score.parts) > 1)}. The model is off by {score.error:.2%} of it"
    )
    part.plot(t[shown], readings[shown], color=BLUE, label="measured")
    part.plot(t[shown], (readings - misses)[shown], color=ORANGE, linestyle="--", label="predicted")
    how = (
        f"runs free for about {score.run_periods} periods at a time"
        if first.runs > 1
        else "has run free from the start"
    )
    part.set(title=f"(b) The shaded stretch. The model {how}")
    for axes in (whole, part):
        axes.set(xlabel="time (s)", ylabel=label)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, borderpad=0)
    if errors:
        errors.plot(t[shown], misses[shown], color=RED, linewidth=0.6)
        errors.set(title="(c) Its error there", xlabel="time (s)", ylabel=f"error ({score.unit})")
