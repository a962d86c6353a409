"""What a monitor may ask of a session. Each request is answered, and logged, as a `reply` event."""

import math
from typing import Any

from rtcontrol.control.requests import Tune
from rtcontrol.errors import InputError, RigFault, suggest
from rtcontrol.link import messages, terms
from rtcontrol.runtime.session import Redirect, Session

ACTIONS = ("switch", "release", "tune", "clear", "stop")
MAX_WAITING = 32


def submit(session: Session, request: dict[str, Any]) -> bool:
    """Queue a request from another thread. A stop goes first, and voids those that wait."""
    if request.get("action") == "stop":
        session.inbox.appendleft(lambda: _obey(session, request))
    elif len(session.inbox) < MAX_WAITING:
        session.inbox.append(lambda: _obey(session, request))
    else:
        return False
    return True


def _obey(session: Session, request: dict[str, Any]) -> None:
    action = str(request.get("action"))[:40]
    try:
        text, consequence = _decide(session, action, request)
        accepted = True
    except InputError as error:
        text, consequence, accepted = str(error), None, False
    session.loop.recorder.event("reply", name=action, id=str(request.get("id"))[:40], accepted=accepted, text=text)
    if consequence:
        raise consequence


def _decide(session: Session, action: str, request: dict[str, Any]) -> tuple[str, Exception | None]:
    if action == "stop":
        session.inbox.clear()
        return "Emergency stop.", RigFault(
            "emergency-stop", "the emergency stop was pressed in the monitor. When it is safe, clear the trip."
        )
    if session.ending:
        raise InputError("The run is ending.")
    if action == "clear":
        if session.fault is None:
            raise InputError("There is no trip to clear.")
        if not session.plant.at_rest():
            raise InputError("The rig is still ramping down. Clear the trip once it is at rest.")
        session.allow_clear()
        return "Clearing the trip.", None
    if action not in ACTIONS:
        raise InputError(f"Unknown request. {suggest(action, ACTIONS)}")
    if session.fault:
        raise InputError("The rig has tripped. Clear the trip first.")
    if action == "release":
        return "Releasing.", Redirect(None)
    if action == "tune":
        session.tune(_tuning(session, request))
        return "Settings changed.", None
    names = [table.name for table in session.controller.tables]
    if (target := str(request.get("target"))[:80]) not in names:
        raise InputError(f"Unknown target. {suggest(target, names)}")
    return f"Switching to {target}.", Redirect(names.index(target))


def _tuning(session: Session, request: dict[str, Any]) -> Tune:
    rig, values = session.rig, {}
    # Tiny bounds would make the ramp to zero, which obeys them, endless.
    least_rate = max(
        0.01 * rig.bounds.max_rate,
        terms.MIN_COUNTS_PER_STEP * rig.bounds.max_input / messages.FULL_SCALE / rig.step * bool(rig.keys.link),
    )
    for key, least, most in (
        ("tolerance", 1e-9, max(min(session.controller.radii), rig.keys.control.tolerance)),
        ("max_input", 0.01 * rig.bounds.max_input, rig.bounds.max_input),
        ("max_rate", least_rate, rig.bounds.max_rate),
    ):
        if (value := request.get(key)) is not None:
            if type(value) not in (int, float) or not math.isfinite(value) or not least <= value <= most * (1 + 1e-9):
                raise InputError(f"{key} must lie between {least:.3g} and {most:.3g}.")
            values[key] = float(value)
    return Tune(**values)
