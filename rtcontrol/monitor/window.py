"""What the live and the replay window share: banner, plots, events, a side panel and the stretch of time in view."""

import bisect

from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QCloseEvent, QResizeEvent
from PySide6.QtWidgets import (
    QComboBox,
    QGridLayout,
    QHBoxLayout,
    QListWidget,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from rtcontrol.errors import printable
from rtcontrol.files import dated_name
from rtcontrol.logs.header import Header
from rtcontrol.monitor.banner import Banner
from rtcontrol.monitor.feed import TAU, Feed
from rtcontrol.monitor.look import STYLE, button, label, side_by_side
from rtcontrol.monitor.plots import Plots
from rtcontrol.monitor.status import Status, landmarks, status_after
from rtcontrol.monitor.units import units_of
from rtcontrol.monitor.views import VIEWS

FRAME_MS = 25
SHOWN_PERIODS = 20
SIDE_WIDTH, STRIP_HEIGHT = 230, 84
ROOMY = 1100, 620  # pixels that a window needs to show everything
FRAME = 16, 48  # pixels that a window's border and title bar may take


class Window(QWidget):
    cursor_place = 1.0  # where the present moment is, from the left edge of the time plots to the right

    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self.feed, self.banner, self.plots = feed, Banner(), Plots(self._moved)
        self.now, self.span, self.frames = 0.0, 1.0, 0
        self.status: Status | None = None
        self._header: Header | None = None
        self._folded: object = None
        self._has_diagram = False  # once a run has one, it is shown
        self._drawn: object = None
        self.setWindowTitle("rtcontrol")
        self.setStyleSheet(STYLE)
        room = self.screen().availableGeometry()
        self.resize(min(1360, room.width() - FRAME[0]), min(820, room.height() - FRAME[1]))
        self.grid, self.side = QGridLayout(self), QVBoxLayout()
        self.grid.addWidget(self.banner, 0, 0)
        self.grid.addWidget(self.plots.widget, 1, 0)
        self.grid.setHorizontalSpacing(14)
        self.grid.setColumnStretch(0, 1)
        self.grid.setRowStretch(1, 1)
        panel = QWidget()
        column = QVBoxLayout(panel)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(self.side, 1)
        scroll = QScrollArea(widgetResizable=True)  # on a small screen the panel scrolls, and the stop button stays
        scroll.setFrameShape(QScrollArea.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        scroll.setFixedWidth(SIDE_WIDTH)
        scroll.setWidget(panel)
        self.grid.addWidget(scroll, 1, 1, 2, 1)
        self.marks: list[tuple[float, str]] = []
        self._marked: object = None
        self._read_out: object = None
        self.listed, self.readout = QListWidget(), label(role="readout")
        self.listed.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.listed.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.listed.setFixedHeight(STRIP_HEIGHT)
        self.listed.itemClicked.connect(lambda _: self.go_to(self.marks[self.listed.currentRow()][0]))
        beside, strip = QVBoxLayout(), QHBoxLayout()
        beside.addWidget(self.readout, 1)
        beside.addWidget(self.banner.health)
        strip.addWidget(self.listed, 4)
        strip.addLayout(beside, 5)
        self.readout.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.grid.addLayout(strip, 2, 0)

        self.pause = button("Pause", lambda: None)
        self.pause.setCheckable(True)
        self.saved = label("Drag to go back, scroll to zoom.", "dim")
        self.saved.setWordWrap(True)
        self.cursors = button("Cursors", self._toggle_cursors)
        self.cursors.setCheckable(True)
        self.view = QComboBox()
        self.view.addItems(VIEWS)
        self.view.currentIndexChanged.connect(self._show_view)
        column.addWidget(label("VIEW", "heading"))
        column.addLayout(side_by_side(self.view, self.cursors))
        column.addLayout(side_by_side(self.pause, button("Save a picture", self.save_picture)))
        column.addLayout(side_by_side(button("Show all", self.show_all), button("Reset zoom", self.reset_zoom)))
        column.addWidget(self.saved)
        self.timer = QTimer(self, interval=FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        self.timer.timeout.connect(self.refresh)
        self.timer.start()

    def closeEvent(self, event: QCloseEvent) -> None:
        self.timer.stop()

    def resizeEvent(self, event: QResizeEvent) -> None:
        self.plots.set_compact(self.width() < ROOMY[0] or self.height() < ROOMY[1])
        self._drawn = None

    def begin(self, header: Header) -> None:
        """A run has appeared."""
        about = header.command, header.rig_name, header.label, header.started[:19].replace("T", " ")
        self.setWindowTitle(printable(f"rtcontrol: {', '.join(filter(None, about))}"))
        self.marks, self._marked = [], None
        self.listed.clear()
        self.cursors.setChecked(False)
        self._toggle_cursors()
        self.plots.begin(header, self.feed.orbits)
        self.span, self._has_diagram = SHOWN_PERIODS * header.period, False

    def _show_view(self, number: int) -> None:
        self.plots.show_view(number)
        self._drawn = None

    def _toggle_cursors(self) -> None:
        """They come up within the view, which stops for them."""
        is_on = self.cursors.isChecked() and self._header is not None
        self.plots.cursors.show(is_on)
        self.readout.setText("")
        self._read_out = None
        if is_on and self._header:
            self.pause.setChecked(True)
            start, second = self.now - self.cursor_place * self.span, units_of(self._header)[TAU].factor
            for name, share in (("A", 1 / 3), ("B", 2 / 3)):
                self.plots.cursors.move(name, (start + share * self.span) * second)

    def go_to(self, tau: float) -> None:
        """Stop there, with that moment in view."""
        first, last = self.feed.extent()
        self.pause.setChecked(True)
        self.now = min(max(tau + (self.cursor_place - 0.5) * self.span, first), last)

    def _list_events(self, header: Header) -> None:
        events = self.feed.events
        if (marked := (len(events), id(events))) == self._marked:
            return
        self._marked, marks = marked, landmarks(header, events)
        if marks[: len(self.marks)] != self.marks:
            self.marks = []
            self.listed.clear()
        if new := marks[len(self.marks) :]:
            second = units_of(header)[TAU].factor
            self.listed.addItems([printable(f"{tau * second:.2f}  {' '.join(text.split())}") for tau, text in new])
            self.listed.scrollToBottom()
            self.marks = marks

    def advance(self) -> float:
        """Move `now` on for this frame. Returns the moment of which the banner is to speak."""
        raise NotImplementedError

    def notice(self) -> str:
        return ""

    def refresh(self) -> None:
        """The banner comes first, so that no fault in drawing can leave it stale."""
        feed = self.feed
        feed.poll()
        moment = self.advance() if feed.header else 0.0
        if header := feed.header:
            count = bisect.bisect_right(feed.events, moment, key=lambda event: event["tau"])
            if (folded := (count, id(feed.events))) != self._folded or header is not self._header:
                self._folded, self.status = folded, status_after(header, feed.events[:count])
        stale = feed.staleness()
        self.banner.display(self.status, feed.health(), stale, self.notice())
        self.banner.show_shaker(header, self.status, feed.sample_at(moment) if header and not stale else None)
        if header and header is not self._header:
            self._header = header
            self.begin(header)
            self.advance()
        self.show_controls()
        if header:
            self._list_events(header)
        if header and self.cursors.isChecked() and (places := self.plots.cursors.places()) != self._read_out:
            self._read_out = places
            self.readout.setText(self.plots.cursors.readout(feed))
        self._draw(stale is not None)

    def show_controls(self) -> None:
        """Bring them up to date with `status`."""

    def _draw(self, is_stale: bool) -> None:
        self.plots.set_stale(is_stale)
        if self.status and (drawn := (self.now, self.span, self._folded, self._end_in_view())) != self._drawn:
            if not self._has_diagram and self.status.has_points:
                self._has_diagram = True
                self.view.setCurrentText("Diagram")
            self._drawn, self.frames = drawn, self.frames + 1
            start = self.now - self.cursor_place * self.span
            self.plots.draw(self.feed, start, self.now + (1 - self.cursor_place) * self.span, self.now, self.status)

    def _end_in_view(self) -> float:
        """Of the samples, since a log may grow into the view."""
        return min(self.feed.extent()[1], self.now + (1 - self.cursor_place) * self.span)

    def _moved(self, start: float, end: float) -> None:
        """A zoom goes on following the run, and a drag pauses it."""
        if not self._header:
            return
        (first, last), start, end = self.feed.extent(), float(start), float(end)
        if abs(end - start - self.span) < 1e-3 * self.span:
            self.pause.setChecked(True)
        widest = 2 * (last - first) + SHOWN_PERIODS * self._header.period
        self.span = min(max(end - start, 8 * self._header.step), widest)
        if self.pause.isChecked():
            self.now = min(max(start + self.cursor_place * (end - start), first), last)
        self._drawn = None

    def show_all(self) -> None:
        first, last = self.feed.extent()
        if last > first:
            self.pause.setChecked(True)
            self.span, self.now = last - first, first + self.cursor_place * (last - first)

    def reset_zoom(self) -> None:
        if self._header:
            self.span, self._drawn = SHOWN_PERIODS * self._header.period, None
            self.plots.reset_zoom()

    def save_picture(self) -> None:
        """With no dialog, because one would cover the emergency stop and take its key."""
        path = dated_name(".png")
        self.saved.setText(f"Saved {path}" if self.grab().save(str(path)) else f"Could not write {path}.")
