"""Pictures from logs: one whole run, and several switches or measurements together."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rtcontrol.figures import BLUE, PALETTE, RED
from rtcontrol.figures.canvas import drawn, logarithmic, picture
from rtcontrol.files import AnyPath
from rtcontrol.logs.header import SHOWN, Event
from rtcontrol.models.jit import Array
from rtcontrol.rig.lab import Axis, shown_input, shown_quantity, shown_state
from rtcontrol.rig.rig import Rig

COLOURS = (*PALETTE[:-1], "black")  # yellow hardly shows on white
DASHES = ("-", "--", ":")
MOST_TOGETHER = len(COLOURS) * len(DASHES)
AFTER_RELEASE = 3  # forcing periods that are drawn


class Steered(NamedTuple):
    """One switch among several."""

    name: str
    rig: Rig
    columns: Mapping[str, Array]
    asked_at: int  # the index of a sample
    engaged_at: int
    released_at: float | None  # if it switched


def _look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number // len(COLOURS)]}


def _letter(number: int) -> str:
    return chr(ord("a") + number)


def _add_legend(figure: Figure, lines: Sequence[Any], names: Sequence[str]) -> None:
    """The names are given apart, since matplotlib would leave out one that begins with an underscore."""
    legend = figure.legend(lines, ["?"] * len(names), loc="outside lower center")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)


def _time(rig: Rig, words: str = "") -> Axis:
    return shown_quantity(rig, ("time" if rig.keys.scale else "τ") + words, "s")


def draw_switches(path: AnyPath | None, title: str, switches: Sequence[Steered]) -> Figure:
    """From just before each request. The displacements get a panel each, since they would hide one another."""
    first, ends, lines, shade = switches[0].rig, [], [], None
    with picture(path, 9, 4.8 + 1.4 * len(switches)) as figure:
        heights = [*[1] * len(switches), 1.8, 1.8]
        *motions, distance, inputs = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for number, (name, rig, columns, asked_at, engaged_at, released_at) in enumerate(switches):
            second, size, u = _time(rig).factor, shown_state(rig), shown_input(rig)
            times = (columns["index"] - asked_at) * rig.step * second
            # Before the request there was another target or none, and so there is once the forcing is ramped down.
            is_asked = np.where((times >= 0) & (columns["level"] >= columns["level"].max()), 1.0, np.nan)
            look = _look(number) | {"linewidth": 0.9}
            motions[number].plot(times, drawn(columns["x"], rig.model.angles, 0) * size.factor, **look)
            motions[number].set_ylabel(size.label)
            if (steering := times[(columns["u"] != 0) & (columns["index"] >= engaged_at)]).size:
                last = steering[-1] if released_at is None else (released_at - asked_at) * rig.step * second
                shade = motions[number].axvspan(steering[0], last, color="0.93", zorder=0)
            distance.plot(times, is_asked * np.maximum(columns["distance"], 1e-7) * size.factor, **look)
            lines += inputs.plot(times, columns["u"] * u.factor, **look, label=name)
            released = released_at and ((released_at - asked_at) * rig.step + AFTER_RELEASE * rig.period) * second
            ends.append(min(released or np.inf, times[-1]))
        for other in motions[1:]:
            other.sharey(motions[0])
        logarithmic(distance)
        unit = shown_state(first).unit
        distance.set_ylabel(f"distance from\nthe target ({unit})" if unit else "distance from\nthe target")
        inputs.set(xlabel=_time(first, " since the request").label, ylabel=shown_input(first).label)
        inputs.set_xlim(-first.period * _time(first).factor, max(ends))
        figure.suptitle(title)
        names = [f"({_letter(number)}) {switch.name}" for number, switch in enumerate(switches)]
        for number, axes in enumerate(figure.axes):
            axes.set_title(f"({_letter(number)})", pad=2)
        _add_legend(figure, [*lines, shade] if shade else lines, [*names, "control on"] if shade else names)
    return figure


def draw_responses(
    path: AnyPath | None, title: str, across: str, up: str, responses: Sequence[tuple[str, Sequence[Event]]]
) -> Figure:
    """Each is a name and its points, with `shown` and `size` in those axes' units. Lines join them as they came."""
    with picture(path, 8, 5 + 0.2 * len(responses)) as figure:
        axes, lines, kinds = figure.subplots(), [], {}
        for number, (_, points) in enumerate(responses):
            look = _look(number)
            for _, leg in itertools.groupby(points, lambda point: (point.get("direction"), point.get("leg"))):
                (line,) = axes.plot(*np.transpose([(p["shown"], p["size"]) for p in leg]), **look, linewidth=0.8)
            lines.append(line)
            for point in points:
                words, marker, is_filled = _kind_of(point)
                face = look["color"] if is_filled else "white"
                axes.plot(point["shown"], point["size"], marker, color=look["color"], mfc=face, ms=4.5)
                kinds[words] = Line2D([], [], ls="", marker=marker, color="0.3", mfc="0.3" if is_filled else "white")
        axes.set(xlabel=across, ylabel=up, ylim=(0, None), title=title)
        axes.legend(kinds.values(), kinds, loc="upper left", bbox_to_anchor=(1, 1))
        _add_legend(figure, lines, [name for name, _ in responses])
    return figure


def _kind_of(point: Event) -> tuple[str, str, bool]:
    """Its words for a legend, its marker, and whether that is filled."""
    if direction := point.get("direction"):
        settled = point.get("period") is not None
        return f"going {direction}" + ("" if settled else ", not settled"), "^" if direction == "up" else "v", settled
    if "stable" not in point:
        return "measured", "o", True
    return {True: ("stable", "o", True), False: ("unstable", "o", False), None: ("in doubt", "x", True)}[
        point["stable"]
    ]


def draw_run(path: AnyPath | None, title: str, rig: Rig, shown: Array, faults: Sequence[Event]) -> Figure:
    """`shown` has a row for each column in SHOWN."""
    columns, time, size = dict(zip(SHOWN, shown, strict=True)), _time(rig), shown_state(rig)
    sensor = shown_quantity(rig, "sensor", rig.sensor_units()[0])
    panels = [(columns["x"], size), (columns["sensor"], sensor)]
    if np.isfinite(columns["drive"]).any():
        factor, unit = (1e3, "mm") if rig.forcing_unit() == "m" else (1.0, rig.forcing_unit())
        panels.append((columns["drive"], Axis("shaker's signal", "", factor, unit)))
    panels.append((columns["u"], shown_input(rig)))
    with picture(path, 10, 1.2 + 1.6 * len(panels)) as figure:
        every: list[Axes] = figure.subplots(len(panels), sharex=True)
        for axes, (values, axis) in zip(every, panels, strict=True):
            axes.plot(columns["tau"] * time.factor, values * axis.factor, color=BLUE, linewidth=0.5)
            axes.set_ylabel(axis.label)
            for fault in faults:
                axes.axvline(fault["tau"] * time.factor, color=RED, label=f"fault: {fault['name']}")
        if rig.keys.safety:
            for sign, label in ((1, "travel"), (-1, None)):
                every[0].axhline((sign * rig.travel - rig.offset) * size.factor, color=RED, linestyle=":", label=label)
        if every[0].get_legend_handles_labels()[0]:
            every[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
        every[0].set_title(title)
        every[-1].set_xlabel(time.label)
    return figure
