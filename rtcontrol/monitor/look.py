"""The window's colours, and widgets that show any text as plain text."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHBoxLayout, QLabel, QPushButton, QWidget

from rtcontrol.errors import printable
from rtcontrol.figures import BLUE, GREEN, ORANGE, RED, YELLOW

PAPER, PANEL, LINE, DIM, INK = "#14181d", "#1e242b", "#39424d", "#97a3b0", "#e8edf2"
ALARM = "#c62f16"
_STATE_COLOURS = {"TRIPPED": ALARM, "FAILED": RED, "LOST": ORANGE, "HOLDING": GREEN, "WATCHING": BLUE}
STYLE = f"""
QWidget {{ background: {PAPER}; color: {INK}; font-size: 13px; }}
QPushButton, QDoubleSpinBox, QComboBox, QLineEdit, QListWidget {{
    background: {PANEL}; border: 1px solid {LINE}; border-radius: 4px; padding: 4px 8px; }}
QPushButton:hover {{ border-color: {DIM}; }}
QPushButton:pressed, QPushButton:checked, QListWidget::item:selected {{ background: {BLUE}; }}
QPushButton:disabled, QDoubleSpinBox:disabled {{ color: #5c6772; }}
QLabel#heading {{ color: {DIM}; font-size: 11px; font-weight: bold; padding-top: 4px; }}
QLabel#dim {{ color: {DIM}; }}
QLabel#readout {{ font-family: monospace; font-size: 12px; }}
QLabel#large {{ font-size: 17px; }}
QPushButton#stop {{
    background: {ALARM}; border: 3px solid {YELLOW}; color: white; font-size: 17px; font-weight: bold; }}
QPushButton#stop:pressed {{ background: #8e2010; }}
"""


def state_style(headline: str) -> str:
    active = headline in ("WAITING", "STEERING", "RELEASING")
    colour = ORANGE if active else _STATE_COLOURS.get(headline, LINE)
    ink = "black" if colour == ORANGE else "white"
    return f"background: {colour}; color: {ink}; font-size: 15px; font-weight: bold; border-radius: 4px;"


def shaker_style(is_on: bool | None, size: int) -> str:
    """Nothing else in the window is a field of yellow."""
    paper, ink = (YELLOW, "black") if is_on else (PANEL, ORANGE if is_on is None else DIM)
    return f"background: {paper}; color: {ink}; font-size: {size}px; font-weight: bold;"


def label(text: str = "", role: str = "") -> QLabel:
    widget = QLabel(printable(text))
    widget.setTextFormat(Qt.TextFormat.PlainText)
    widget.setObjectName(role)
    return widget


def button(text: str, action: Callable[[], object]) -> QPushButton:
    """It takes no focus, so that no stray space bar can press it."""
    widget = QPushButton(printable(text).replace("&", "&&"))
    widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    widget.clicked.connect(lambda: action())
    return widget


def side_by_side(*widgets: QWidget) -> QHBoxLayout:
    row = QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row
