"""What can be shown in place of the phase plane."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg

from rtcontrol.figures import ORANGE, PURPLE, SKY
from rtcontrol.logs.blocks import MEASUREMENTS
from rtcontrol.logs.header import Event, Header
from rtcontrol.models.jit import Array
from rtcontrol.monitor import feed as f
from rtcontrol.monitor.status import place_of

VIEWS = ("Phase plane", "Spectrum", "Diagram")
SPECTRUM_PERIODS, MOST_SAMPLES, HARMONICS = 60, 1 << 17, 6
_LOOKS = {
    "up": ("t1", SKY, "▲ up"),
    "down": ("t", ORANGE, "▼ down"),
    True: ("o", SKY, "● stable"),
    False: ("s", ORANGE, "■ unstable"),
    "marked": ("o", SKY, "● measured"),
    None: ("d", PURPLE, "◆ in doubt"),
}


def legend(plot: Any, colours: dict[str, str]) -> None:
    keys = (f"<span style='color:{colour}'>{text}</span>" for text, colour in colours.items())
    plot.setTitle(" &nbsp; ".join(keys), size="9pt")


def spectrum(columns: Array, period: float, step: float) -> tuple[Array, Array]:
    """Frequencies as multiples of 1 / `period`, and the amplitude of x at each. They may be empty.

    It is taken at the samples' own rate, so nothing is folded down. A few lost samples are filled in, and a longer gap
    ends the stretch.
    """
    gaps = f.gaps_in(columns, step)
    columns = f.cut(columns, gaps[gaps[:, 1] - gaps[:, 0] > period / 8, 1].max(initial=-np.inf), np.inf)
    tau, x = columns[f.TAU], np.nan_to_num(columns[f.X])
    if not len(tau) or tau[-1] - tau[0] < period:
        return np.zeros(0), np.zeros(0)
    count = round((tau[-1] - tau[0]) / step)
    even, window = np.interp(tau[-1] - step * np.arange(count)[::-1], tau, x), np.hanning(count + 1)[:-1]
    padded = 1 << count.bit_length()
    amplitudes = 2 * np.abs(np.fft.rfft((even - even.mean()) * window, padded)) / window.sum()
    orders = np.fft.rfftfreq(padded, step / period).astype(float)
    kept = (orders > 0) & (orders <= HARMONICS)
    return orders[kept], amplitudes[kept]


class Spectrum:
    def __init__(self, plot: Any) -> None:
        self.plot, self.curve = plot, pg.PlotCurveItem(pen=pg.mkPen(SKY), antialias=True)
        plot.addItem(self.curve)
        plot.getAxis("left").setLogMode(True)

    def draw(self, feed: f.Feed, header: Header, cursor: float, unit: tuple[str, float]) -> None:
        span = min(SPECTRUM_PERIODS * header.period, MOST_SAMPLES * header.step)
        orders, amplitudes = spectrum(feed.between(cursor - span, cursor), header.period, header.step)
        levels = np.log10(np.maximum(amplitudes * unit[1], 1e-12))
        hz = 1 / (header.period * header.units["tau"][1]) if header.units else 0
        self.curve.setData(orders * (hz or 1), levels)
        self.plot.setXRange(0, HARMONICS * (hz or 1), padding=0.01)
        self.plot.setLabel("bottom", "frequency (Hz)" if hz else "frequency, over the rig file's forcing frequency")
        top = float(np.ceil(levels.max(initial=-12)))
        self.plot.setYRange(top - 5, top, padding=0.02)
        self.plot.setLabel("left", html.escape(f"amplitude of x ({unit[0]})"))


class Diagram:
    """The steps of a sweep, or the points of a trace, so far."""

    def __init__(self, plot: Any) -> None:
        self.plot, self.points = plot, pg.ScatterPlotItem(size=9, pen=None)
        plot.addItem(self.points)
        plot.enableAutoRange()

    def draw(self, events: Sequence[Event], cursor: float, unit: tuple[str, float]) -> None:
        steps = [event for event in events if event["kind"] in MEASUREMENTS and event["tau"] <= cursor]
        if len(steps) != len(self.points.data):
            looks = [_LOOKS[step.get("direction", step.get("stable", "marked"))] for step in steps]
            self.points.setData(
                [place_of(step)[1] for step in steps],
                [step["peak_to_peak"] * unit[1] for step in steps],
                symbol=[symbol for symbol, _, _ in looks],
                brush=[pg.mkBrush(colour) for _, colour, _ in looks],
            )
            legend(self.plot, {text: colour for _, colour, text in looks})
            name, _, own_unit = place_of(steps[0]) if steps else ("", 0, "")
            self.plot.setLabel("bottom", html.escape(f"{name} ({own_unit})" if own_unit else str(name)))
            self.plot.setLabel("left", html.escape(f"peak-to-peak x ({unit[0]})"))
