"""The strip across the top: the state, the attractor, the link, and the latest word from the controller."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QSizePolicy, QWidget

from rtcontrol.errors import printable
from rtcontrol.monitor.look import label, state_style
from rtcontrol.monitor.status import Status


class Banner(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.state, self.motion, self.health, self.message = label(), label(role="large"), label(role="dim"), label()
        self.state.setFixedWidth(180)
        self.state.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.health.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.message.setWordWrap(True)
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setHorizontalSpacing(16)
        grid.addWidget(self.state, 0, 0, 2, 1)
        grid.addWidget(self.motion, 0, 1)
        grid.addWidget(self.health, 0, 2)
        grid.addWidget(self.message, 1, 1, 1, 2)
        for widget in (self.motion, self.health, self.message):  # long text must not widen the window
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        grid.setColumnStretch(1, 1)
        grid.setColumnStretch(2, 1)
        self.setFixedHeight(68)

    def display(self, status: Status | None, health: str, stale: str | None, notice: str) -> None:
        headline = "NO DATA" if stale or status is None else status.headline
        self.state.setText(headline)
        if (style := state_style(headline)) != self.state.styleSheet():
            self.state.setStyleSheet(style)
        motion, words = "", [notice, stale]
        if status:
            if status.recognises:
                motion = f"{'Was on' if stale else 'On'} {status.recognised or 'no known attractor'}"
            elif status.forcing and status.plant == "armed":
                motion = f"Forcing at {status.forcing}"
            if status.target and status.state not in ("idle", "stopped"):
                motion += f"  ·  target {status.target}"
            words.append(status.fault or (None if stale or notice else status.message))
        self.motion.setText(printable(motion))
        self.health.setText(printable(health))
        self.message.setText(printable(" ".join(filter(None, words))))
