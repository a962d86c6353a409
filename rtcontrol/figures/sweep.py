"""The bifurcation diagram of a sweep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtcontrol.figures.canvas import picture
from rtcontrol.orbits.branches import Branch
from rtcontrol.rig.rig import Rig

LOOKS = {"up": ("#0072b2", "^"), "down": ("#d55e00", "v")}


def draw_sweep(
    path: str | Path | None,
    rig: Rig,
    parameter: str,
    steps: Sequence[Mapping[str, Any]],
    jumps: Sequence[Mapping[str, Any]],
    branches: Sequence[Branch],
) -> Figure:
    with picture(path, 8, 6.4) as figure:
        sizes, points = figure.subplots(2, sharex=True)
        small = 5.0 if len(steps) < 150 else 2.5
        for direction, (colour, marker) in LOOKS.items():
            leg = [step for step in steps if step["direction"] == direction]
            for periodic, face, label in ((True, colour, direction), (False, "none", f"{direction}, with no period")):
                if some := [(s["value"], s["peak_to_peak"]) for s in leg if bool(s["period"]) == periodic]:
                    sizes.plot(*np.transpose(some), marker, color=colour, mfc=face, ms=small, mew=0.6, label=label)
            values = [step["value"] for step in leg for _ in step["points"]]
            points.plot(values, [x for step in leg for x in step["points"]], ".", color=colour, ms=0.7 * small, mew=0)
            for k, value in enumerate(jump["value"] for jump in jumps if jump["direction"] == direction):
                sizes.axvline(value, color=colour, lw=0.7, ls=":", label=None if k else f"jump, going {direction}")
                points.axvline(value, color=colour, lw=0.7, ls=":")
        sizes.set_xlim(sizes.get_xlim())
        for k, walk in enumerate(walk for branch in branches for walk in branch.walks):
            values, spans, stable = np.transpose([(o.value, o.peak_to_peak, o.stable) for o in walk.orbits])
            sizes.plot(values, spans, "--", color="0.7", lw=0.7, zorder=1, label=None if k else "model, unstable")
            sizes.plot(values, np.where(stable, spans, np.nan), color="0.4", zorder=1, label=None if k else "model")
        state = rig.model.states[0]
        sizes.set(title=f"{Path(rig.name).name}: a sweep of {parameter}", ylabel=f"peak-to-peak {state}")
        points.set(xlabel=parameter, ylabel=f"{state} at forcing phase 0")
        sizes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
