"""Opening a window, or saying why none can be opened."""

import contextlib
import os
import sys
from typing import TYPE_CHECKING, Any

from rtcontrol.errors import InputError
from rtcontrol.logs.reader import Log
from rtcontrol.signals import on_interrupt

if TYPE_CHECKING:
    from PySide6.QtWidgets import QApplication, QWidget

    from rtcontrol.link.access import Keys

_LIBRARIES = (
    "On Debian or Ubuntu: apt install libegl1 libgl1 libglib2.0-0 libdbus-1-3 libfontconfig1 libxkbcommon-x11-0 "
    "libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0"
)


def watch(address: str, keys: "Keys") -> int:
    """Returns the exit code."""
    from rtcontrol.monitor.live import LiveFeed

    if keys.secret and not (keys.server or keys.insecure):
        raise InputError(f"A key protects {address} only together with --server-key. Give that too.")
    with contextlib.closing(LiveFeed(address, keys)) as feed:
        application = _application()
        from rtcontrol.monitor.console import Console

        if sys.platform != "win32":
            os.nice(10)  # drawing must never take the processor from a controller
        return _show(application, Console(feed))


def play(log: Log) -> int:
    application = _application()
    from rtcontrol.monitor.logged import LogFeed
    from rtcontrol.monitor.player import Player

    with log.kept_open():
        return _show(application, Player(LogFeed(log)))


def _application() -> "QApplication":
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise InputError(
            "The monitor needs a display, and DISPLAY is not set. Use a desktop or `ssh -X`. "
            "A run needs none, and `run --plot` draws without one."
        )
    try:
        from PySide6 import QtCore, QtWidgets
    except ImportError as error:
        raise InputError(f"The monitor cannot load Qt ({error}). {_LIBRARIES}") from None

    def hear(kind: QtCore.QtMsgType, _: Any, text: str) -> None:
        if kind == QtCore.QtMsgType.QtFatalMsg:  # Qt would abort as soon as this returns
            problem = f"The monitor cannot open a window on the display '{os.environ.get('DISPLAY', '')}'."
            remedy = f"Check that it is running, and that Qt has its system libraries. {_LIBRARIES}"
            print(f"error: {problem} {remedy}", file=sys.stderr, flush=True)
            os._exit(2)

    QtCore.qInstallMessageHandler(hear)
    application = QtWidgets.QApplication(["rtcontrol"])
    QtCore.qInstallMessageHandler(None)
    return application


def _show(application: "QApplication", window: "QWidget") -> int:
    window.show()
    with on_interrupt(lambda: application.exit(130)):
        return application.exec()
