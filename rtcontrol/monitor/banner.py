"""The strip across the top: whether the shaker is on, the state, the motion, the link, and the latest word."""

import math

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from rtcontrol.errors import printable
from rtcontrol.link.spec import is_simulated
from rtcontrol.logs.header import Header
from rtcontrol.models.jit import Array
from rtcontrol.monitor import feed as f
from rtcontrol.monitor.look import label, shaker_style, state_style
from rtcontrol.monitor.status import Status
from rtcontrol.monitor.units import units_of

HEIGHT = 76


class Banner(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.shaker, self.forcing, self.state = label(), label(), label()
        self.simulated = label(role="heading")
        self.motion, self.health, self.message = label(role="large"), label(role="dim"), label()
        for widget, width in ((self.shaker, 250), (self.forcing, 250), (self.state, 110)):
            widget.setFixedWidth(width)
            widget.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.health.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.message.setWordWrap(True)
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        tile = QVBoxLayout()
        tile.setSpacing(0)
        tile.addWidget(self.shaker, 3)
        tile.addWidget(self.forcing, 2)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setHorizontalSpacing(14)
        grid.setVerticalSpacing(2)
        grid.addLayout(tile, 0, 0, 2, 1)
        grid.addWidget(self.state, 0, 1)
        grid.addWidget(self.motion, 0, 2)
        grid.addWidget(self.message, 1, 1, 1, 3)
        grid.addWidget(self.simulated, 0, 3)
        for widget in (self.motion, self.health, self.message):  # long text must not widen the window
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        grid.setColumnStretch(2, 1)
        grid.setRowStretch(1, 1)
        self.setFixedHeight(HEIGHT)

    def show_shaker(self, header: Header | None, status: Status | None, sample: Array | None) -> None:
        """From the sample itself, which has what the device applies. With none, nothing is known."""
        is_on, words = None, ""
        if header and status and sample is not None:
            is_on = bool(status.plant in ("armed", "stopping") or sample[f.LEVEL] > 0 or sample[f.U] != 0)
            words = _applied(header, sample) if is_on else ""
        self.shaker.setText({True: "SHAKER ON", False: "SHAKER OFF", None: "SHAKER UNKNOWN"}[is_on])
        self.forcing.setText(printable(words))
        self.simulated.setText("SIMULATION" if header and _is_simulation(header) else "")
        _restyle(self.shaker, shaker_style(is_on, 26))
        _restyle(self.forcing, shaker_style(is_on, 15))

    def display(self, status: Status | None, health: str, stale: str | None, notice: str) -> None:
        headline = "NO DATA" if stale or status is None else status.headline
        self.state.setText(headline)
        _restyle(self.state, state_style(headline))
        motion, words = list[str](), [notice, stale]
        if status:
            if status.recognises and status.plant == "armed":
                motion.append(f"{'Was on' if stale else 'On'} {status.recognised or 'no known attractor'}")
            if status.target and status.state not in ("idle", "stopped"):
                motion.append(f"target {status.target}")
            words.append(status.fault or (None if stale or notice else status.message))
        self.motion.setText(printable("  ·  ".join(motion)))
        self.health.setText(printable(health))
        self.message.setText(printable(" ".join(filter(None, words))))
        self.message.setToolTip(self.message.text().replace("<", "‹"))  # a tip would take that for markup


def _is_simulation(header: Header) -> bool:
    """A simulated plant has no name, and alone has no sensor that could fail."""
    return is_simulated(header.device) or (header.features or {}).get("watched_sensors") == 0


def _applied(header: Header, sample: Array) -> str:
    unit, parts = units_of(header)[f.AMPLITUDE], []
    if math.isfinite(sample[f.AMPLITUDE]):
        parts.append(f"{sample[f.AMPLITUDE] * unit.factor:.3g} {unit.name}")
    if math.isfinite(sample[f.HZ]):
        parts.append(f"at {sample[f.HZ]:.4g} Hz")
    return " ".join(parts) + (", plus u" if sample[f.U] != 0 and parts else "")


def _restyle(widget: QLabel, style: str) -> None:
    if style != widget.styleSheet():
        widget.setStyleSheet(style)
