"""Two cursors across the time plots, and what the samples under them hold."""

import math
from collections.abc import Sequence
from typing import Any

import pyqtgraph as pg

from rtcontrol.figures import GREEN, PURPLE
from rtcontrol.monitor import feed as f
from rtcontrol.monitor.units import MODEL_UNITS, units_of

READ = {"time": f.TAU, "x": f.X, "sensor": f.SENSOR, "shaker": f.DRIVE, "u": f.U}
COLOURS = {"A": GREEN, "B": PURPLE}


class Cursors:
    """Their places are in the time axis's own unit. Dragging one in any plot moves it in all."""

    def __init__(self, plots: Sequence[Any]) -> None:
        self.lines: dict[str, list[Any]] = {name: [] for name in COLOURS}
        for name, colour in COLOURS.items():
            for plot in plots:
                words = {"label": name, "labelOpts": {"position": 0.85, "color": colour}} if plot is plots[0] else {}
                line = pg.InfiniteLine(0, 90, pg.mkPen(colour, width=2), movable=True, **words)
                line.sigDragged.connect(lambda dragged, name=name: self.move(name, dragged.value()))
                line.setZValue(10)
                plot.addItem(line, ignoreBounds=True)
                self.lines[name].append(line)
        self.show(False)

    def show(self, shown: bool) -> None:
        for lines in self.lines.values():
            for line in lines:
                line.setVisible(shown)

    def move(self, name: str, place: float) -> None:
        for line in self.lines[name]:
            line.setValue(place)

    def places(self) -> list[float]:
        return [float(lines[0].value()) for lines in self.lines.values()]

    def readout(self, feed: f.Feed) -> str:
        """A small table, for a font of fixed width. A cursor in a gap, or beyond the ends, has no values."""
        assert feed.header
        units, last = units_of(feed.header), feed.extent()[1] + feed.header.step
        taus = [place / units[f.TAU].factor for place in self.places()]
        samples = [feed.sample_at(tau) if tau <= last else None for tau in taus]
        decimals = max(math.ceil(-math.log10(feed.header.step * units[f.TAU].factor)), 0)
        table = [["", *COLOURS, "B − A"]]
        for name, column in READ.items():
            a, b = (math.nan if each is None else each[column] * units[column].factor for each in samples)
            if not (math.isnan(a) and math.isnan(b)) or column == f.TAU:
                form = f".{decimals}f" if column == f.TAU else ".4g"
                heading = name if units[column].name == MODEL_UNITS else f"{name} ({units[column].name})"
                table.append([heading, *("none" if math.isnan(v) else format(v, form) for v in (a, b, b - a))])
        widths = [max(map(len, cells)) for cells in table]
        rows = zip(*table, strict=True)
        return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
