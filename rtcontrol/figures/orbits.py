"""Basins, bifurcation diagrams and coexistence regions."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rtcontrol.figures import PALETTE
from rtcontrol.figures.canvas import drawn, in_units, picture
from rtcontrol.figures.switch import draw_orbit
from rtcontrol.models.contact import contact_boundary
from rtcontrol.orbits.basins import BLOCKED, UNBOUNDED, UNSETTLED, Basins
from rtcontrol.orbits.branches import BRANCH_POINT, DOUBLING, FOLD, GRAZING, TORUS
from rtcontrol.orbits.motions import Attractors
from rtcontrol.orbits.survey import Survey
from rtcontrol.rig.lab import shown_axis, shown_quantity, shown_state
from rtcontrol.rig.rig import Rig

_MARKERS = {FOLD: "o", DOUBLING: "s", GRAZING: "^", BRANCH_POINT: "D", TORUS: "P"}
_GREYS = ("0.35", "0.6")
_STYLES = {FOLD: "-", DOUBLING: "--", GRAZING: "-."}


def draw_attractors(path: str | Path | None, attractors: Attractors) -> Figure:
    rig = attractors.rig
    v = min(1, len(rig.model.states) - 1)
    with picture(path, 8.6, 5.6) as figure:
        axes = figure.subplots()
        for orbit, colour in zip(attractors, itertools.cycle(PALETTE)):
            draw_orbit(axes, orbit.table, colour, orbit.name)
        for cloud, grey in zip(attractors.aperiodic, itertools.cycle(_GREYS)):
            axes.plot(*cloud.points.T[[0, v]], ".", color=grey, markersize=1.5, label=cloud.name, zorder=1)
        for k, orbit in enumerate(attractors.unstable):
            states, label = orbit.table.states, None if k else "unstable"
            axes.plot(drawn(states[:, 0], rig.model.angles, 0), states[:, v], "k--", linewidth=0.6, label=label)
            axes.plot(*orbit.points.T[[0, v]], "kx", markersize=5)
        if (wall := contact_boundary(rig.model, rig.parameters)) is not None:
            axes.axvline(wall, color="grey", linestyle=":", label="contact")
        in_units(axes, shown_state(rig), shown_state(rig, 1))
        axes.set_title(f"{Path(rig.name).name}: orbits, and states at forcing phase 0\n{_settings(rig)}")
        if attractors.motions:
            figure.legend(loc="outside right upper", markerscale=5)
    return figure


def _settings(rig: Rig) -> str:
    return ", ".join(shown_axis(rig, name).spell(value) for name, value in list(rig.parameters.items())[:6])


def draw_basins(path: str | Path | None, rig: Rig, basins: Basins) -> Figure:
    attractors = basins.attractors
    named = {BLOCKED: ("", "0.92"), UNBOUNDED: ("unbounded", "white"), UNSETTLED: ("unsettled", "0.3")}
    periodic = zip((a.name for a in attractors), itertools.cycle(PALETTE))
    aperiodic = zip((a.name for a in attractors.aperiodic), itertools.cycle(("0.75", "0.6")))
    named |= dict(enumerate((*periodic, *aperiodic)))
    colours = np.array([to_rgb(colour) for _, colour in named.values()])
    with picture(path, 8.6, 6.6) as figure:
        axes = figure.subplots()
        box = basins.x[0], basins.x[-1], basins.v[0], basins.v[-1]
        axes.imshow(colours[basins.labels - BLOCKED], origin="lower", extent=box, aspect="auto")
        handles: list[Patch | Line2D] = [
            Patch(facecolor=colour, edgecolor="0.3", label=f"{name}: {basins.share(k):.1%}")
            for k, (name, colour) in named.items()
            if k >= 0 or (name and basins.share(k))
        ]
        for attractor, marker in zip(attractors, itertools.cycle("os^Dv")):
            x, v = attractor.points[:, :2].T
            handles += axes.plot(x, v, marker, color="white", markeredgecolor="black", label=f"{attractor.name} points")
        for cloud in attractors.aperiodic:
            handles += axes.plot(*cloud.points.T[:2], "k.", markersize=1, label=f"{cloud.name} points")
        axes.set(xlim=box[:2], ylim=box[2:])
        in_units(axes, shown_state(rig), shown_state(rig, 1))
        axes.set_title(f"{Path(rig.name).name}: basins at forcing phase 0\n{_settings(rig)}")
        figure.legend(handles=handles, loc="outside right upper")
    return figure


def draw_survey(path: str | Path | None, rig: Rig, survey: Survey, measure: str) -> Figure:
    """`measure` is the attribute of an orbit that goes up the diagram."""
    two = len(survey.ranges) == 2
    with picture(path, 13 if two else 9, 6) as figure:
        panels = figure.subplots(1, 1 + two, squeeze=False)[0]
        colours = dict(zip((branch.name for branch in survey.branches), itertools.cycle(PALETTE)))
        _draw_branches(panels[0], rig, survey, measure, colours)
        if two:
            _draw_region(panels[1], rig, survey, colours)
    return figure


def _legend(axes: Axes, handles: list[Line2D | Patch]) -> None:
    axes.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2)


def _draw_branches(axes: Axes, rig: Rig, survey: Survey, measure: str, colours: dict[str, str]) -> None:
    parameter, kinds = next(iter(survey.ranges)), set()
    hollow: dict[str, Any] = {"color": "black", "fillstyle": "none", "linestyle": ""}
    for branch in survey.branches:
        for walk in branch.walks:
            points, first = np.array([(o.value, getattr(o, measure)) for o in walk.orbits]), 0
            for stable, run in itertools.groupby(orbit.stable for orbit in walk.orbits):
                last = first + len(list(run))
                style = {"linewidth": 2.0} if stable else {"linewidth": 1.0, "dashes": (4, 3)}
                axes.plot(*points[first : last + 1].T, color=colours[branch.name], **style)
                first = last
        for orbit in branch.bifurcations:
            kinds.add(kind := str(orbit.kind))
            axes.plot(orbit.value, getattr(orbit, measure), _MARKERS[kind], **hollow)
    axes.axvline(rig.parameters[parameter], color="grey", linestyle=":")
    up = shown_quantity(rig, "time in contact, per orbit", "s")
    up = up if measure == "contact_time" else shown_quantity(rig, "peak-to-peak x", rig.model.units[0])
    title = f"{Path(rig.name).name}: stable solid, unstable dashed, the rig file dotted"
    axes.set_title(title)
    in_units(axes, shown_axis(rig, parameter), up)
    lines = [Line2D([], [], color=colour, linewidth=2, label=name) for name, colour in colours.items()]
    marks = [Line2D([], [], marker=marker, label=kind, **hollow) for kind, marker in _MARKERS.items() if kind in kinds]
    _legend(axes, [*lines, *marks])


def _draw_region(axes: Axes, rig: Rig, survey: Survey, colours: dict[str, str]) -> None:
    (first, across), (second, up) = survey.ranges.items()
    handles: dict[str, Line2D | Patch] = {"region": Patch(color="0.85", label="coexistence")}
    axes.fill_betweenx(*survey.region.T, color="0.85", linewidth=0)
    for locus in survey.loci:
        branch = next(names for names in colours if locus.branch in names.split(", "))
        name, style = f"{locus.origin.kind} of {branch}", _STYLES[str(locus.origin.kind)]
        (handles[name],) = axes.plot(*locus.points.T, linestyle=style, color=colours[branch], label=name)
    for cusp in survey.cusps:
        (handles["cusp"],) = axes.plot(*cusp, "*", color="black", markersize=10, label="cusp")
    (handles["rig"],) = axes.plot(rig.parameters[first], rig.parameters[second], "x", color="black", label="rig file")
    axes.set(xlim=across, ylim=up, title="Where the attractors coexist")
    in_units(axes, shown_axis(rig, first), shown_axis(rig, second))
    _legend(axes, list(handles.values()))
