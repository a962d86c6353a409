"""The live window: the shared one, with controls for the run."""

import functools
import math
import re
from collections.abc import Callable

from PySide6.QtCore import QEvent, QLocale, QObject, Qt
from PySide6.QtGui import QKeyEvent, QMouseEvent, QValidator
from PySide6.QtWidgets import QApplication, QComboBox, QDoubleSpinBox, QFormLayout, QLineEdit, QPushButton, QVBoxLayout

from rtcontrol.logs.header import Header
from rtcontrol.monitor.banner import HEIGHT
from rtcontrol.monitor.feed import TAU, U, X
from rtcontrol.monitor.live import LiveFeed
from rtcontrol.monitor.look import button, label, side_by_side
from rtcontrol.monitor.status import forcing_units
from rtcontrol.monitor.units import units_of
from rtcontrol.monitor.window import SIDE_WIDTH, Window
from rtcontrol.runtime.telemetry import CHOICE_OF_LAWS, MAX_NOTE

FORCING = {"omega": "frequency", "level": "amplitude"}  # these are offered only if the rig file allows a change
SETTINGS = {"tolerance": "tolerance", "max_input": "max input", "max_rate": "max rate", **FORCING}
AFTER_A_TRIP = 0.15  # of the view, that shows what followed it
RESTING = "Between two runs. The shaker is off while the command computes, and it may arm again."


def _number(text: str) -> float | None:
    """A comma is a decimal mark."""
    plain = re.fullmatch(r"(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text.strip())
    return float(text.replace(",", ".")) if plain else None


class Number(QDoubleSpinBox):
    """Qt drops a key that it cannot use, which would turn 0,3 into 3. This keeps what was typed, and reads it whole."""

    def typed(self) -> float | None:
        return _number(self.text())

    def validate(self, text: str, position: int) -> tuple[QValidator.State, str, int]:
        return QValidator.State.Intermediate if _number(text) is None else QValidator.State.Acceptable, text, position

    def fixup(self, text: str) -> str:
        return text

    def valueFromText(self, text: str) -> float:
        return _number(text) or 0.0

    def textFromValue(self, value: float) -> str:
        return f"{value:.9f}".rstrip("0").rstrip(".")


class _StopFirst(QObject):
    """An open list or menu takes every key and click, and would use Esc or the stop button only to close itself."""

    def __init__(self, stop_button: QPushButton, stop: Callable[[], None]) -> None:
        super().__init__(stop_button)
        self._button, self._stop = stop_button, stop

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if isinstance(event, QKeyEvent):
            is_stop = event.type() == QEvent.Type.KeyPress and event.key() == Qt.Key.Key_Escape
        elif isinstance(event, QMouseEvent) and event.type() == QEvent.Type.MouseButtonPress:
            place = self._button.mapFromGlobal(event.globalPosition().toPoint())
            is_stop = QApplication.activePopupWidget() is not None and self._button.rect().contains(place)
        else:
            return False
        if not (is_stop and self._button.isVisible()):
            return False
        self._stop()
        if popup := QApplication.activePopupWidget():
            popup.close()
        return True


class Console(Window):
    def __init__(self, feed: LiveFeed) -> None:
        super().__init__(feed)
        self._live = feed
        self.stop = button("EMERGENCY STOP\nEsc", lambda: None)
        self.stop.pressed.connect(lambda: feed.request("stop"))  # on the way down, and never disabled
        self.stop.setObjectName("stop")
        self.stop.setFixedSize(SIDE_WIDTH, HEIGHT)
        self.grid.addWidget(self.stop, 0, 1)
        application = QApplication.instance()
        assert application
        application.installEventFilter(_StopFirst(self.stop, lambda: feed.request("stop")))

        self.targets: dict[str, QPushButton] = {}
        self._heading, self._buttons = label("SWITCH TO", "heading"), QVBoxLayout()
        self.release = button("Release u", lambda: feed.request("release"))
        self.clear = button("Clear the trip", lambda: feed.request("clear"))
        # These are two buttons, so that no second click can undo the first.
        self.arm = button("Arm", lambda: feed.request("arm"))
        self.disarm = button("Ramp down", lambda: feed.request("disarm"))
        self.finish = button("End the run", lambda: feed.request("finish"))
        self.law, self.note = (
            QComboBox(),
            QLineEdit(maxLength=MAX_NOTE, placeholderText="A note for the log, then Enter"),
        )
        self.law.addItems([f"by the law {law}" for law in CHOICE_OF_LAWS])
        self.law.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.note.returnPressed.connect(self._send_note)
        self.pause.toggled.connect(feed.pause)
        self._held_for: float | None = None  # the trip that stopped the plots
        self.apply = button("Apply", self._tune)
        self.fields = {name: Number(decimals=9, maximum=1e9) for name in SETTINGS}
        self._in_force: dict[str, float] = {}
        self._labels, self._factors = {name: label(text) for name, text in SETTINGS.items()}, dict[str, float]()
        self._settings_heading = label("SETTINGS", "heading")
        self._form = form = QFormLayout()
        for name, field in self.fields.items():
            field.setLocale(QLocale.c())
            field.setKeyboardTracking(False)
            field.setButtonSymbols(QDoubleSpinBox.ButtonSymbols.NoButtons)
            field.setFixedWidth(84)
            form.addRow(self._labels[name], field)
        self.side.addLayout(side_by_side(self.disarm, self.arm))
        self.side.addLayout(side_by_side(self.finish, self.release))
        for widget in (self.clear, self._heading, self.law):
            self.side.addWidget(widget)
        self.side.addLayout(self._buttons)
        self.side.addWidget(self._settings_heading)
        self.side.addLayout(form)
        self.side.addWidget(self.apply)
        self.side.addWidget(self.note)
        self.side.addStretch()
        self.setFocus()

    def begin(self, header: Header) -> None:
        super().begin(header)
        self.pause.setChecked(False)
        for target in self.targets.values():
            target.deleteLater()
        self.targets = {name: button(name, functools.partial(self._switch, name)) for name in sorted(header.tables)}
        for target in self.targets.values():
            target.setMinimumHeight(34)
            self._buttons.addWidget(target)
        accepted, own_law = header.requests or [], header.rig["control"]["law"]
        for widget in (self._heading, *self.targets.values()):
            widget.setVisible("switch" in accepted)
        self.law.setVisible("law" in accepted)
        self.law.setCurrentIndex(CHOICE_OF_LAWS.index(own_law) if own_law in CHOICE_OF_LAWS else 0)
        for widget in (self.arm, self.disarm):
            widget.setVisible("arm" in accepted)
        self._held_for, units = None, forcing_units(header)
        if header.units:
            second, x, u = (units_of(header)[column] for column in (TAU, X, U))
            units |= {"tolerance": x, "max_input": u, "max_rate": (f"{u.name}/s", u.factor / second.factor)}
        self._factors, self._in_force = {name: units.get(name, ("", 1.0))[1] for name in SETTINGS}, {}
        for name, field in self.fields.items():
            self._labels[name].setText(f"{SETTINGS[name]} ({units[name][0]})" if name in units else SETTINGS[name])
            self._form.setRowVisible(field, ("force" if name in FORCING else "tune") in accepted)
        for widget in (self._settings_heading, self.apply):
            widget.setVisible("tune" in accepted or "force" in accepted)
        self.release.setVisible("release" in accepted)

    def _switch(self, target: str) -> None:
        law = {"law": CHOICE_OF_LAWS[self.law.currentIndex()]} if self.law.isVisibleTo(self) else {}
        self._live.request("switch", target=target, **law)

    def _send_note(self) -> None:
        if text := self.note.text().strip():
            self._live.request("note", text=text)
            self.note.clear()

    def _tune(self) -> None:
        values = {name: field.typed() for name, field in self.fields.items()}
        if unread := [name for name, value in values.items() if value is None]:
            self._live.notice = f"{SETTINGS[unread[0]]} is not a number, so nothing was changed. Type it as 0.3 or 0,3."
            return
        changed = {
            k: (v or 0) / self._factors[k] for k, v in values.items() if v != round(self._in_force.get(k, math.nan), 9)
        }
        forcing = {name: changed.pop(name) for name in FORCING if name in changed}
        if changed or not forcing:
            self._live.request("tune", **changed)
        if forcing and self.fields["omega"].isVisibleTo(self):
            self._live.request("force", **forcing)
        self._in_force = {}  # the fields go back to what is in force, whatever the answer

    def advance(self) -> float:
        """The banner speaks of the present even while the plots are paused."""
        tripped_at = self.status.tripped_at if self.status else None
        if self._held_for is not None and tripped_at is None:  # it has been cleared
            self._held_for = None
            self.pause.setChecked(False)
        if not self.pause.isChecked():
            first, self.now = self.feed.extent()
            if tripped_at is not None and tripped_at != self._held_for and tripped_at >= first:
                self._hold_the_trip(tripped_at)
        return math.inf

    def _hold_the_trip(self, tripped_at: float) -> None:
        """So that what led to it stays on screen."""
        if self.now >= (shown_until := tripped_at + AFTER_A_TRIP * self.span):
            self._held_for, self.now = tripped_at, shown_until
            self.pause.setChecked(True)

    def notice(self) -> str:
        return self._live.notice or (RESTING if self._live.is_resting and not self.feed.staleness() else "")

    def show_controls(self) -> None:
        status = None if self.feed.staleness() else self.status
        tripped = status is not None and status.headline == "TRIPPED"
        settings = [self.apply, *self.fields.values()]
        controls = {
            "switch": self.targets.values(),
            "release": [self.release],
            "tune": settings,
            "disarm": [self.disarm],
        }
        accepted = (self.feed.header and self.feed.header.requests) or []
        for action, widgets in controls.items():
            for widget in widgets:
                widget.setEnabled(status is not None and not tripped and action in accepted)
        self.clear.setEnabled(tripped)
        self.clear.setVisible(tripped)
        self.finish.setEnabled(status is not None)
        self.note.setEnabled(status is not None and not self._live.is_resting)
        self.arm.setEnabled(status is not None and status.headline == "DISARMED")
        self.pause.setText("Go live" if self.pause.isChecked() else "Pause")
        if status:
            for name, target in self.targets.items():
                target.setVisible("switch" in accepted and name not in status.absent)
            self._heading.setText("ARM AND SWITCH TO" if status.plant == "disarmed" else "SWITCH TO")
            for name, field in self.fields.items():
                if self._in_force.get(name) != (value := float(f"{getattr(status, name) * self._factors[name]:.6g}")):
                    self._in_force[name] = value
                    field.setValue(value)
