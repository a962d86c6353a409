"""The replay window: the shared one, with play, speed, a seek bar and the log's events."""

import time
from collections.abc import Callable

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QKeySequence, QMouseEvent, QPainter, QPaintEvent, QShortcut
from PySide6.QtWidgets import QComboBox, QSizePolicy, QWidget

from rtcontrol.errors import InputError
from rtcontrol.figures import BLUE, ORANGE, RED
from rtcontrol.monitor.feed import TAU
from rtcontrol.monitor.logged import LogFeed
from rtcontrol.monitor.look import DIM, INK, LINE, label
from rtcontrol.monitor.units import units_of
from rtcontrol.monitor.window import Window

SPEEDS = (0.02, 0.1, 0.25, 1, 4, 20, 100)


class SeekBar(QWidget):
    """Places along it are shares of the log, from 0 to 1."""

    def __init__(self, seek: Callable[[float], None]) -> None:
        super().__init__()
        self._seek, self.place = seek, 0.0
        self.marks: list[tuple[float, str]] = []
        self.setFixedHeight(26)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._seek(min(max(event.position().x() / self.width(), 0.0), 1.0))

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self.mousePressEvent(event)

    def paintEvent(self, event: QPaintEvent) -> None:
        width = self.width() - 4
        with QPainter(self) as painter:
            painter.fillRect(QRectF(0, 10, self.width(), 6), QColor(LINE))
            painter.fillRect(QRectF(0, 10, self.place * width, 6), QColor(BLUE))
            for place, text in self.marks:
                colour = RED if text.startswith("trip") else ORANGE if text.startswith("steering") else DIM
                painter.fillRect(QRectF(place * width, 4, 2, 18), QColor(colour))
            painter.fillRect(QRectF(self.place * width, 0, 4, 26), QColor(INK))


class Player(Window):
    cursor_place = 0.5

    def __init__(self, feed: LogFeed) -> None:
        super().__init__(feed)
        header = feed.log.header
        self._unit, self._factor = units_of(header)[TAU] if header.units else ("τ", 1.0)
        self._pace = 1 / self._factor if header.units else header.rig["host"]["pace"]  # tau per second
        self.now, self._ticked, self._problem = feed.extent()[0], time.perf_counter(), ""
        self._barred: object = None
        self.bar = SeekBar(lambda place: self.seek(self._first + place * (self._last - self._first)))
        self.grid.addWidget(self.bar, 3, 0, 1, 2)
        self.clock, self.speed = label(role="large"), QComboBox()
        self.clock.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.grid.addWidget(self.clock, 0, 1)
        self.speed.addItems([f"speed × {speed:g}" for speed in SPEEDS])
        self.speed.setCurrentIndex(SPEEDS.index(1))
        self.speed.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        about = label("\n".join(filter(None, (feed.log.path.name, header.command, header.label))), "dim")
        about.setWordWrap(True)
        about.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.side.addWidget(about)
        self.side.addStretch()
        self.side.addWidget(self.speed)
        self.pause.toggled.connect(self._rewind_at_end)
        for key, action in (
            (Qt.Key.Key_Space, self.pause.toggle),
            (Qt.Key.Key_Left, lambda: self.seek(self.now - self.span / 4)),
            (Qt.Key.Key_Right, lambda: self.seek(self.now + self.span / 4)),
        ):
            QShortcut(QKeySequence(key), self).activated.connect(action)

    @property
    def _first(self) -> float:
        return self.feed.extent()[0]

    @property
    def _last(self) -> float:
        return self.feed.extent()[1]

    def seek(self, tau: float) -> None:
        self.now = min(max(tau, self._first), self._last)

    def _rewind_at_end(self, paused: bool) -> None:
        if not paused and self.now >= self._last:
            self.now = self._first

    def advance(self) -> float:
        before, self._ticked = self._ticked, time.perf_counter()
        if not self.pause.isChecked():
            self.seek(self.now + min(self._ticked - before, 0.2) * self._pace * SPEEDS[self.speed.currentIndex()])
            self.pause.setChecked(self.now >= self._last)
        self.pause.setText("Play" if self.pause.isChecked() else "Pause")
        self.clock.setText(f"REPLAY\n{self.now * self._factor:.2f} of {self._last * self._factor:.2f} {self._unit}")
        first, length = self._first, (self._last - self._first) or 1.0
        if (barred := (self.now, length, len(self.marks))) != self._barred:
            self._barred, self.bar.place = barred, (self.now - first) / length
            self.bar.marks = [(max(tau - first, 0) / length, text) for tau, text in self.marks]
            self.bar.update()
        return self.now

    def notice(self) -> str:
        return self._problem

    def refresh(self) -> None:
        try:
            super().refresh()
        except InputError as error:  # the file changed or went away
            self._problem = str(error)
            self.pause.setChecked(True)
