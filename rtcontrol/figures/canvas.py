"""The look that all pictures share."""

import contextlib
import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator, NullFormatter

from rtcontrol.errors import printable
from rtcontrol.figures import check_picture
from rtcontrol.figures.signing import sign
from rtcontrol.files import atomic_write
from rtcontrol.models.angles import broken_at_wraps
from rtcontrol.models.jit import Array
from rtcontrol.rig.lab import Axis

_LOOK: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.limits": (-3, 5),  # beyond these, a common factor keeps the labels short
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "text.parse_math": False,  # a dollar sign in a user's name stays a dollar sign
    "agg.path.chunksize": 20_000,
}


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it, even if pyplot was never imported."""
        self.savefig(data := io.BytesIO(), format="png")
        return data.getvalue()


@contextlib.contextmanager
def picture(path: str | Path | None, width: float, height: float) -> Iterator[Figure]:
    """Yield a figure of this size in inches. With a `path`, save it afterwards."""
    check_picture(path)
    with matplotlib.rc_context(_LOOK):
        figure = _Picture((width, height), layout="constrained")
        yield figure
        for axes in figure.axes:  # narrow ranges make long labels
            low, high = axes.get_xlim()
            if axes.get_xscale() == "linear" and abs(high - low) < 0.1 * max(abs(low), abs(high), 1):
                axes.locator_params(axis="x", nbins=4)
        for text in figure.findobj(Text):  # a name may hold bytes that no font can draw
            text.set_text(printable(text.get_text()))
        if path is not None:
            with atomic_write(Path(path), replace=True) as draft:
                figure.savefig(draft, dpi=130)
                sign(draft)


def drawn(values: Array, angles: int, state: int) -> Array:
    """A state's values along a line."""
    return broken_at_wraps(values) if angles >> state & 1 else values


def logarithmic(axes: Axes) -> None:
    """A log scale with plain numbers. The usual labels are mathtext, which `picture` turns off."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


class _Ticks(AutoLocator):
    """Round numbers in the lab's units, on an axis whose data are in the model's."""

    def __init__(self, factor: float) -> None:
        super().__init__()
        self._factor = factor

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.asarray(super().tick_values(vmin * self._factor, vmax * self._factor)) / self._factor


def in_units(axes: Axes, across: Axis | None, up: Axis | None) -> None:
    """Label the axes of what was drawn in model units."""
    for side, shown in ((axes.xaxis, across), (axes.yaxis, up)):
        if shown:
            side.set_label_text(shown.label)
        if shown and shown.factor != 1:
            side.set_major_locator(_Ticks(shown.factor))
            side.set_major_formatter(functools.partial(_tick_text, shown.factor))


def _tick_text(factor: float, value: float, _: int) -> str:
    return f"{value * factor + 0.0:.6g}".replace("-", "−")
