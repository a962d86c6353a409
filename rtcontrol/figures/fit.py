"""How well a fitted model describes the data, and where the wanted attractors then coexist."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from rtcontrol.figures import BLUE, ORANGE, RED, SKY
from rtcontrol.figures.canvas import picture
from rtcontrol.measure.identify import FREE_PERIODS, Fit
from rtcontrol.measure.prediction import FREQUENCY
from rtcontrol.orbits.window import Window
from rtcontrol.rig.rig import Rig


def draw_fit(path: str | Path | None, rig: Rig, fit: Fit, window: Window | None) -> Figure:
    """`rig` is the rig before the fit."""
    dataset = fit.dataset
    t, x, simulated = (
        dataset.start + np.arange(len(fit.simulated)) * dataset.step,
        dataset.readings * 1e3,
        fit.simulated * 1e3,
    )
    held = np.flatnonzero(np.isfinite(simulated))
    with picture(path, 12, 7.5) as figure:
        axes = figure.subplot_mosaic("aaa;bbd;ccd" if window else "a;b;c")
        figure.suptitle(f"{Path(rig.name).name} fitted to {dataset.source.name}")
        axes["a"].plot(t, x, color=BLUE, linewidth=0.6)
        axes["a"].set(title="(a) The data. The shaded stretch was not fitted", xlabel="time (s)", ylabel="x (mm)")
        if len(held):
            axes["a"].axvspan(t[held[0]], t[held[-1]], color="0.88", zorder=0)
            shown = held[: round(3 * FREE_PERIODS * rig.period * rig.scale.si("s") / dataset.step)]
            axes["b"].plot(t[shown], x[shown], color=BLUE, label="measured")
            axes["b"].plot(t[shown], simulated[shown], color=ORANGE, linestyle="--", label="simulated")
            axes["b"].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, borderpad=0)
            axes["c"].plot(t[shown], (simulated - x)[shown] * 1e3, color=BLUE, linewidth=0.6)
        axes["b"].set(title=f"(b) Free simulation, restarted every {FREE_PERIODS} periods", ylabel="x (mm)")
        axes["c"].set(title=f"(c) Its error: {fit.error:.2%} of the motion", xlabel="time (s)", ylabel="error (µm)")
        if window:
            forcing = str(rig.model.forcing)
            axes["d"].pcolormesh(window.amplitudes, window.omegas, window.coexist, cmap=ListedColormap(["white", SKY]))
            # The old forcing keeps its frequency in hertz, which is another omega on the fitted scale.
            believed = rig.scale.natural_frequency_hz
            omega = rig.parameters["omega"] * believed / fit.values.get(FREQUENCY, believed)
            axes["d"].plot(rig.parameters[forcing], omega, "x", color="black", label="old forcing")
            axes["d"].plot(window.amplitude, window.omega, "o", color=RED, label="proposed")
            axes["d"].set(title="(d) Where the attractors coexist", xlabel=forcing, ylabel="omega")
            axes["d"].legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2)
    return figure
