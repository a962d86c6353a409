"""What a monitor may ask of a session. Each request is answered, and logged, as a `reply` event."""

import time
from typing import Any

from rtcontrol.errors import InputError, RigFault
from rtcontrol.runtime.interlock import LATCHED, State
from rtcontrol.runtime.session import Session

MAX_WAITING = 32


def submit(session: Session, request: dict[str, Any], expires: float) -> bool:
    """Queue a request from another thread. A stop goes first and voids those that wait.

    Any other is void after `expires`, on the clock of `time.perf_counter`.
    """
    if request.get("action") == "stop":
        session.inbox.appendleft(lambda: _obey(session, request, expires))
    elif len(session.inbox) < MAX_WAITING:
        session.inbox.append(lambda: _obey(session, request, expires))
    else:
        return False
    return True


def _obey(session: Session, request: dict[str, Any], expires: float) -> None:
    action = str(request.get("action"))[:40]
    try:
        text, consequence = _decide(session, action, request, expires)
        accepted = True
    except InputError as error:
        text, consequence, accepted = str(error), None, False
    session.loop.recorder.event("reply", name=action, id=str(request.get("id"))[:40], accepted=accepted, text=text)
    if consequence:
        raise consequence


def _decide(session: Session, action: str, request: dict[str, Any], expires: float) -> tuple[str, Exception | None]:
    state = session.interlock.state
    if action == "stop":
        session.inbox.clear()
        return "Emergency stop.", RigFault(
            "emergency-stop", "the emergency stop was pressed in the monitor. When it is safe, clear the trip."
        )
    if time.perf_counter() > expires:
        raise InputError(
            f"The request '{action}' was held up on its way, so it is void. Ask again if you still want it."
        )
    if session.ending:
        raise InputError("The run is ending.")
    if action == "clear":
        if state is not State.TRIPPED:
            raise InputError("There is no trip to clear.")
        if not session.plant.at_rest():
            raise InputError("The rig is still ramping down. Clear the trip once it is at rest.")
        session.interlock.clear()
        return "Clearing the trip.", None
    if action not in (accepted := session.procedure.accepts):
        raise InputError(f"This run does not take '{action}'. It takes: {', '.join((*accepted, 'stop', 'clear'))}.")
    if state in LATCHED:
        raise InputError("The rig has tripped. Clear the trip first.")
    return session.procedure.obey(session, action, request)
