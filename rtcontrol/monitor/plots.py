"""The plots. They show millimetres and seconds if the rig has a scale, and else model units."""

import html
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from rtcontrol.figures import GREEN, ORANGE, PURPLE, RED, SKY, YELLOW
from rtcontrol.logs.header import Header
from rtcontrol.models.angles import broken_at_wraps
from rtcontrol.models.jit import Array
from rtcontrol.monitor import feed as f
from rtcontrol.monitor.cursors import Cursors
from rtcontrol.monitor.look import DIM, INK, LINE, PAPER
from rtcontrol.monitor.status import Status
from rtcontrol.monitor.units import MODEL_UNITS, factors_of, travel_of, units_of
from rtcontrol.monitor.views import Diagram, Spectrum, legend

BUCKETS = 450  # across a time plot
TRAIL_PERIODS, POINCARE_PERIODS = 14, 16
TRAIL_POINTS = 1800
BAND = "#7d5a0c"  # the target, wide and dark so that the motion shows on top of it
DASHED = Qt.PenStyle.DashLine


class TimeAxis(pg.AxisItem):  # type: ignore[misc]
    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        """With as many decimals as the ticks need, however late in the run they are."""
        decimals = max(math.ceil(-math.log10(spacing) - 1e-9), 0)
        decimals += abs(round(spacing, decimals) - spacing) > 1e-3 * spacing
        return [f"{value:.{decimals}f}" for value in values]


class Plots:
    """`moved` hears of the user's own zooming and dragging, as the first and last tau in view."""

    def __init__(self, moved: Callable[[float, float], None]) -> None:
        self.widget = pg.GraphicsLayoutWidget()
        self.widget.setBackground(PAPER)
        self._moved = moved
        self._inks: list[tuple[Any, str, int]] = []
        self._ranges: dict[Any, tuple[float, float]] = {}
        self._stale = self._is_compact = False
        left, right = self.widget.addLayout(0, 0), self.widget.addLayout(0, 1)
        for column, share in enumerate((4, 6)):
            self.widget.ci.layout.setColumnStretchFactor(column, share)
        right.setSpacing(8)
        self.spectrum, self.diagram = Spectrum(self._plot()), Diagram(self._plot())
        self.plane, self.timing = self._plot(), self._plot(against_time=True)
        self._left, self._right, self._view = left, right, self.plane
        for row, (plot, share) in enumerate(((self.plane, 3), (self.timing, 1))):
            left.addItem(plot, row, 0)
            left.layout.setRowStretchFactor(row, share)
        self.x, self.sensor, self.drive, self.distance, self.u = (self._plot(against_time=True) for _ in range(5))
        self._stacked: list[Any] = []
        self._against_time = (self.x, self.sensor, self.drive, self.distance, self.u, self.timing)
        for plot in self._against_time:
            plot.setMouseEnabled(x=True, y=False)
            plot.vb.sigRangeChangedManually.connect(lambda _, view=plot.vb: self._dragged(view))
        for plot in (self.x, self.sensor, self.drive, self.distance):
            plot.hideAxis("bottom")
        for plot in (self.distance, self.timing):
            plot.getAxis("left").setLogMode(True)
        legend(self.timing, {"— worst wake-up lateness": PURPLE, "— worst work": GREEN})
        self.orbit, self.trail = self._curve(self.plane, BAND, 5), self._curve(self.plane, SKY)
        self.orbit.setCacheMode(self.orbit.CacheMode.DeviceCoordinateCache)  # wide lines are slow to draw
        self.curves = {
            column: self._curve(plot, colour)
            for column, plot, colour in (
                (f.X_DESIRED, self.x, ORANGE),
                (f.X, self.x, SKY),
                (f.SENSOR, self.sensor, INK),
                (f.DRIVE, self.drive, YELLOW),
                (f.DISTANCE, self.distance, SKY),
                (f.U, self.u, SKY),
                (f.WAKE_US, self.timing, PURPLE),
                (f.WORK_US, self.timing, GREEN),
            )
        }
        self.orbit_points = pg.ScatterPlotItem(size=15, pen=pg.mkPen(ORANGE, width=2), brush=None)
        self.points = pg.ScatterPlotItem(size=6, pen=None, brush=INK)
        for item in (self.orbit_points, self.points):
            self.plane.addItem(item)
        self.boundary = self._line(self.plane, 90, DIM)
        self.tolerance = self._line(self.distance, 0, RED, "tolerance")
        self.bounds = [self._line(self.u, 0, RED, text) for text in ("", "bounds")]
        self.travel = [self._line(self.x, 0, RED, text) for text in ("", "travel")]
        self.most_drive = [self._line(self.drive, 0, RED, text) for text in ("", "limit")]
        self.playheads = [self._line(plot, 90, DIM) for plot in self._against_time]
        self.cursors = Cursors(self._against_time[:-1])

    def _plot(self, against_time: bool = False) -> Any:
        plot = pg.PlotItem(enableMenu=False, axisItems={"bottom": TimeAxis("bottom")} if against_time else None)
        plot.hideButtons()
        plot.disableAutoRange()
        plot.getAxis("left").setWidth(74 if against_time else 62)
        for axis in map(plot.getAxis, ("left", "bottom")):
            axis.setPen(LINE)
            axis.setTextPen(DIM)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(maxTickLevel=1)
        return plot

    def _curve(self, plot: Any, colour: str, width: int = 1) -> Any:
        curve = pg.PlotCurveItem(pen=pg.mkPen(colour, width=width), connect="finite", antialias=True)
        plot.addItem(curve)
        self._inks.append((curve, colour, width))
        return curve

    def _line(self, plot: Any, angle: int, colour: str, text: str = "") -> Any:
        pen, look = pg.mkPen(colour, style=DASHED), {"position": 0.01, "color": colour, "anchors": [(0, 0), (0, 0)]}
        line = pg.InfiniteLine(0, angle, pen, label=text or None, labelOpts=look)
        plot.addItem(line)
        return line

    def _dragged(self, view: Any) -> None:
        start, end = view.viewRange()[0]
        self._moved(start / self._factors[f.TAU], end / self._factors[f.TAU])

    def begin(self, header: Header, orbits: dict[str, list[list[float]]]) -> None:
        self._header, self._orbits, self._target = header, orbits, ""
        self._units, self._factors = units_of(header), factors_of(header)
        time = "time" if header.units else "τ"
        for plot, side, name, column in (
            (self.plane, "bottom", "x", f.X),
            (self.plane, "left", "v", f.V),
            (self.x, "left", "x", f.X),
            (self.sensor, "left", "sensor", f.SENSOR),
            (self.drive, "left", "shaker", f.DRIVE),
            (self.distance, "left", "distance", f.DISTANCE),
            (self.u, "left", "u", f.U),
            (self.u, "bottom", time, f.TAU),
            (self.timing, "bottom", time, f.TAU),
        ):
            unit = self._units[column].name.replace(MODEL_UNITS, "model")
            gap = "<br>" if plot in (self.sensor, self.drive, self.distance) else " "  # such a panel is low
            plot.setLabel(side, f"{name}{gap}({html.escape(unit)})")
        self.timing.setLabel("left", "tick (µs)")
        self._travel, x = travel_of(header), self._factors[f.X]
        small = 0.02 * self._travel[1] if self._travel and header.rig.get("link") else 1.0
        self._reach = [max((np.abs(orbit[i]).max() for orbit in orbits.values()), default=small) for i in (0, 1)]
        self._most_drive = (header.rig.get("shaker") or {}).get("max_forcing", 0.0) * self._factors[f.DRIVE]
        _place(self.travel, np.multiply(self._travel, x) if self._travel else None)
        _place(self.most_drive, (-self._most_drive, self._most_drive) if self._most_drive else None)
        _place([self.boundary], None if header.boundary is None else [header.boundary * x])
        self._show_targets(bool(orbits))
        self._ranges.clear()

    def set_compact(self, compact: bool) -> None:
        """A small window shows only what matters to safety, and leaves out the ticks, the distance and the legend."""
        if compact != self._is_compact:
            self._is_compact = compact
            if compact:
                self._left.removeItem(self.timing)
            else:
                self._left.addItem(self.timing, 1, 0)
            self._left.layout.setRowStretchFactor(1, 0 if compact else 1)
            if self._stacked:
                self._show_targets(self._has_targets)

    def _show_targets(self, shown: bool) -> None:
        """A run that steers to no table has no target, and no distance from one."""
        self._has_targets, header = shown, self._header
        for plot in self._stacked:
            self._right.removeItem(plot)
        wanted = {self.sensor: bool(header.device), self.drive: bool(header.forcing)}
        wanted[self.distance] = shown and not self._is_compact
        self._stacked = [plot for plot in self._against_time[:-1] if wanted.get(plot, True)]
        for row in range(len(self._against_time)):
            self._right.layout.setRowStretchFactor(row, 0)
        for row, plot in enumerate(self._stacked):
            self._right.addItem(plot, row, 0)
            self._right.layout.setRowStretchFactor(row, 3 if plot in (self.x, self.u) else 2)
        keys = {"— estimate": SKY} | ({"— target": ORANGE} if shown else {})
        keys["● Poincaré points"] = INK
        keys |= {} if header.boundary is None else {"┆ contact": DIM}
        legend(self.plane, {} if self._is_compact else keys)

    def reset_zoom(self) -> None:
        self._ranges.clear()

    def draw(self, feed: f.Feed, start: float, end: float, cursor: float, status: Status) -> None:
        if status.target and not self._has_targets:
            self._show_targets(True)
        rows = f.decimate(feed.between(start, end), BUCKETS)
        rows = f.broken(rows, feed.gaps(start, end), (end - start) / BUCKETS) * self._factors[:, None]
        tolerance = status.tolerance * self._factors[f.DISTANCE]
        rows[~(np.abs(rows) < 1e15)] = np.nan
        rows[f.DISTANCE] = np.log10(np.maximum(rows[f.DISTANCE], tolerance / 100))
        rows[f.WAKE_US : f.WORK_US + 1] = np.log10(np.maximum(rows[f.WAKE_US : f.WORK_US + 1], 1))
        for column in (f.X, f.X_DESIRED):
            rows[column] = self._unjoined(rows[column])
        for column, curve in self.curves.items():
            if column in (f.WAKE_US, f.WORK_US):  # only the worst ticks matter
                starts = np.arange(0, rows.shape[1], 6)
                curve.setData(rows[f.TAU, starts], np.fmax.reduceat(rows[column], starts))
            else:
                curve.setData(rows[f.TAU], rows[column])
        seconds, bound = self._factors[f.TAU], status.max_input * self._factors[f.U]
        for plot, line in zip(self._against_time, self.playheads, strict=True):
            plot.setXRange(start * seconds, end * seconds, padding=0)
            line.setVisible(cursor < end)
            if cursor < end:
                line.setValue(cursor * seconds)
        x, v = (_room(rows[column], self._reach[i] * self._factors[column]) for i, column in enumerate((f.X, f.V)))
        u = _room(rows[f.U], bound if self._has_targets and bound else 1e-3 * self._factors[f.U])
        allowed = max(map(abs, self._travel)) * self._factors[f.X] if self._travel else 0.0
        whole = _room(rows[f.X], 0.9 * allowed) if allowed else x
        drive = _room(rows[f.DRIVE], self._most_drive or _any_size(rows[f.DRIVE]))
        sensor = _room(rows[f.SENSOR], _any_size(rows[f.SENSOR]))
        for plot, most in ((self.x, whole), (self.drive, drive), (self.sensor, sensor)):
            self._set_range(plot.setYRange, -most, most)
        self._set_range(self.u.setYRange, -u, u)
        self._set_range(self.plane.setXRange, -x, x)
        self._set_range(self.plane.setYRange, -v, v)
        furthest = 4 * max(self._reach) * self._factors[f.DISTANCE]
        self._set_range(self.distance.setYRange, math.log10(tolerance) - 2.1, math.log10(furthest))
        self._set_range(self.timing.setYRange, -0.1, max(4.2, np.ceil(np.fmax.reduce(rows[f.WAKE_US], initial=0))))
        self.tolerance.setValue(math.log10(tolerance))
        for line, sign in zip(self.bounds, (-1, 1), strict=True):
            line.setValue(sign * bound)
        if self._view is self.spectrum.plot:
            self.spectrum.draw(feed, self._header, cursor, self._units[f.X])
        elif self._view is self.diagram.plot:
            self.diagram.draw(feed.events, cursor, self._units[f.X])
        else:
            self._draw_plane(feed, cursor, status)

    def show_view(self, number: int) -> None:
        """One of `VIEWS`."""
        self._left.removeItem(self._view)
        self._view = (self.plane, self.spectrum.plot, self.diagram.plot)[number]
        self._left.addItem(self._view, 0, 0)

    def _unjoined(self, x: Any) -> Any:
        return broken_at_wraps(x) if self._header.angles & 1 else x

    def _set_range(self, setter: Any, low: float, high: float) -> None:
        """Only on a change, which saves redrawing the axis and leaves the user's own zoom alone."""
        if self._ranges.get(setter) != (low, high):
            self._ranges[setter] = low, high
            setter(low, high, padding=0)

    def _draw_plane(self, feed: f.Feed, cursor: float, status: Status) -> None:
        header, factors = self._header, self._factors[f.X : f.V + 1, None]
        recent = feed.between(cursor - POINCARE_PERIODS * header.period, cursor)
        trail = f.cut(recent, cursor - TRAIL_PERIODS * header.period, cursor)
        stride = trail.shape[1] // TRAIL_POINTS + 1
        thinned = f.broken(trail[:, ::stride], f.gaps_in(trail, header.step), 2 * stride * header.step)
        x, v = thinned[f.X : f.V + 1] * factors
        self.trail.setData(self._unjoined(x), v)
        self.points.setData(*np.nan_to_num(f.poincare_points(recent, header.step) * factors))
        target = status.target if status.target and status.state not in ("idle", "stopped") else "none"
        if target != self._target:
            self._target = target
            x, v, *points = self._orbits.get(target, [[]] * 4)
            x, v = np.array([x + x[:1], v + v[:1]]) * factors
            self.orbit.setData(self._unjoined(x), v)
            self.orbit_points.setData(*(np.array(points) * factors))

    def set_stale(self, stale: bool) -> None:
        if stale != self._stale:
            self._stale = stale
            for curve, colour, width in self._inks:
                curve.setPen("#58626d" if stale else colour, width=width)
            for item in (self.points, self.orbit_points):
                item.setOpacity(0.3 if stale else 1.0)


def _room(values: Array, usual: float) -> float:
    """An axis limit that holds the values, and grows in steps so that it is mostly still."""
    ratio = max(np.fmax.reduce(np.abs(values), initial=0.0) / (1.2 * usual), 1.0)
    return float(1.2 * usual * 1.25 ** math.ceil(math.log(ratio, 1.25)))


def _any_size(values: Array) -> float:
    """A power of 2 that is just below the greatest of them."""
    greatest = np.fmax.reduce(np.abs(values), initial=0.0)
    return float(2.0 ** math.floor(math.log2(greatest))) if greatest else 1.0


def _place(lines: list[Any], values: Any) -> None:
    """With no values, they are hidden."""
    for number, line in enumerate(lines):
        line.setVisible(values is not None)
        line.setValue(0.0 if values is None else float(values[number]))
