"""The bifurcation diagrams of a sweep and of a trace."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtcontrol.figures import BLUE, RED
from rtcontrol.figures.canvas import logarithmic, picture
from rtcontrol.files import AnyPath
from rtcontrol.link.spec import spelled
from rtcontrol.models.jit import Array
from rtcontrol.orbits.branches import Branch
from rtcontrol.rig.lab import AMPLITUDE, HZ, Axis, shown_axis, shown_input, shown_state
from rtcontrol.rig.rig import Rig

Items = Sequence[Mapping[str, Any]]
NAMED = 8  # bifurcations, in the legend
LOOKS = {"up": (BLUE, "^"), "down": (RED, "v")}
STABILITIES = (
    (True, "stable", "o", BLUE, BLUE),
    (False, "unstable", "o", RED, "white"),
    (None, "in doubt", "x", "k", "k"),
)


def _draw_model(axes: Axes, shown: Axis, size: Axis, branches: Sequence[Branch]) -> None:
    axes.set_xlim(axes.get_xlim())
    for k, walk in enumerate(walk for branch in branches for walk in branch.walks):
        orbits = [(o.value * shown.factor, o.peak_to_peak * size.factor, o.stable) for o in walk.orbits]
        values, spans, stable = np.transpose(orbits)
        axes.plot(values, spans, "--", color="0.7", lw=0.7, zorder=1, label=None if k else "model, unstable")
        axes.plot(values, np.where(stable, spans, np.nan), color="0.4", zorder=1, label=None if k else "model")


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _title(rig: Rig, kind: str, shown: Axis, items: Items, simulated: bool) -> str:
    """It names the part of the forcing that stays as it is."""
    title, first = (
        f"{Path(rig.name).name}: a {kind} of {'the ' * bool(shown.unit)}{shown.words}{' in simulation' * simulated}",
        items[0] if items else {},
    )
    if shown.name == HZ and AMPLITUDE in first and first[AMPLITUDE] == items[-1][AMPLITUDE]:
        title += f", at {spelled(first[AMPLITUDE], rig.forcing_unit())}"
    elif shown.name != HZ and HZ in first:
        title += f", at {first[HZ]:.5g} Hz"
    return title


def _draw_excitation(excitation: Axes, ratio: Axes, values: Array, items: Items) -> None:
    """Where the shaker's force drops, a resonance looks blunter against the drive than it is."""
    unit = items[0]["excitation_unit"].replace("^2", "²")
    for axes, key in ((excitation, "excitation"), (ratio, "mm_per_excitation")):
        axes.plot(values, np.array([item[key] for item in items], float), ".", color=BLUE, ms=4)
    excitation.set(ylabel=f"excitation ({unit})", ylim=(0, None))
    ratio.set(ylabel=f"response over\nexcitation (mm per {unit})")
    logarithmic(ratio)


def _panels(figure: Figure, items: Items, heights: tuple[float, float]) -> list[Axes]:
    """The sizes come first. The excitation's two, if it was measured, come before the last."""
    ratios = [heights[0], *[1.4, 1.4] * _has_excitation(items), heights[1]]
    return list(figure.subplots(len(ratios), sharex=True, height_ratios=ratios))


def _has_excitation(items: Items) -> bool:
    return bool(items) and "excitation" in items[0]


def draw_sweep(
    path: AnyPath | None, rig: Rig, axis: Axis, steps: Items, jumps: Items, branches: Sequence[Branch], simulated: bool
) -> Figure:
    shown, size = shown_axis(rig, axis.parameter), shown_state(rig)
    factor, small = shown.factor / axis.factor, 5.0 if len(steps) < 150 else 2.5
    with picture(path, 8, 6.4 + 2.4 * _has_excitation(steps)) as figure:
        sizes, *of_excitation, points = _panels(figure, steps, (3, 3 - 1.2 * bool(rig.keys.link)))
        for direction, (colour, marker) in LOOKS.items():
            leg = [step for step in steps if step["direction"] == direction]
            unsettled = f"{direction}, {'not settled' if rig.keys.link else 'with no period'}"
            for settled, face, label in ((True, colour, direction), (False, "none", unsettled)):
                if some := [
                    (s["value"] * factor, s["peak_to_peak"] * size.factor) for s in leg if s["settled"] == settled
                ]:
                    sizes.plot(*np.transpose(some), marker, color=colour, mfc=face, ms=small, mew=0.6, label=label)
            values = [step["value"] * factor for step in leg for _ in step["points"]]
            xs = [x * size.factor for step in leg for x in step["points"]]
            points.plot(values, xs, ".", color=colour, ms=0.7 * small, mew=0)
            for k, value in enumerate(jump["value"] * factor for jump in jumps if jump["direction"] == direction):
                sizes.axvline(value, color=colour, lw=0.7, ls=":", label=None if k else f"jump, going {direction}")
                points.axvline(value, color=colour, lw=0.7, ls=":")
        if clipped := [(s["value"] * factor, s["peak_to_peak"] * size.factor) for s in steps if s.get("clipped")]:
            sizes.plot(*np.transpose(clipped), "x", color="k", label="clipped")
        if of_excitation:
            _draw_excitation(of_excitation[0], of_excitation[1], np.array([s["value"] for s in steps]) * factor, steps)
        _draw_model(sizes, shown, size, branches)
        sizes.set(title=_title(rig, "sweep", shown, steps, simulated), ylabel=f"peak-to-peak {size.label}")
        points.set(xlabel=shown.label, ylabel=f"{size.label} at forcing phase 0")
        _legend(sizes)
    return figure


def draw_trace(
    path: AnyPath | None,
    rig: Rig,
    axis: Axis,
    points: Items,
    bifurcations: Items,
    branches: Sequence[Branch],
    simulated: bool,
) -> Figure:
    shown, size, u = shown_axis(rig, axis.parameter), shown_state(rig), shown_input(rig)
    values = np.array([point["value"] for point in points]) * shown.factor / axis.factor
    spans = np.array([point["peak_to_peak"] for point in points]) * size.factor
    left = np.array([point["residual_input"] for point in points]) * u.factor
    with picture(path, 8, 4.8 + 2.8 * _has_excitation(points)) as figure:
        sizes, *of_excitation, inputs = _panels(figure, points, (4, 1))
        for leg in {point["leg"] for point in points}:
            chosen = [point["leg"] == leg for point in points]
            sizes.plot(values[chosen], spans[chosen], color="0.8", lw=0.8, zorder=0)
        for stable, label, marker, colour, face in STABILITIES:
            if any(chosen := [point["stable"] is stable for point in points]):
                look = dict[str, Any](color=colour, mfc=face, mew=0.9)
                sizes.plot(values[chosen], spans[chosen], marker, ms=4.5, label=label, **look)
                inputs.plot(values[chosen], left[chosen], marker, ms=3, **look)
        for k, found in enumerate(bifurcations):
            value = found["value"] / axis.factor * shown.factor
            named = f"{found['kind']} at {value:#.4g} {shown.unit}".strip() if k < NAMED else None
            sizes.plot(value, found["peak_to_peak"] * size.factor, "D", color="k", ms=4, label=named)
        if of_excitation:
            _draw_excitation(of_excitation[0], of_excitation[1], values, points)
        _draw_model(sizes, shown, size, branches)
        sizes.set(
            title=_title(rig, "trace", shown, points, simulated), ylabel=f"peak-to-peak {size.label}", ylim=(0, None)
        )
        inputs.set(xlabel=shown.label, ylabel=f"feedback left\n({u.unit} rms)", ylim=(0, None))
        _legend(sizes)
    return figure
