"""What a monitor may ask of a run. Each request is answered, and logged, as a `reply` event."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rtcontrol.control.controller import Controller
from rtcontrol.control.requests import Tune
from rtcontrol.errors import InputError, RigFault, suggest
from rtcontrol.link import messages, spec
from rtcontrol.rig.lab import Axis, shown_axis, shown_input, shown_quantity, shown_state
from rtcontrol.runtime.forcing import check_forcing
from rtcontrol.runtime.interlock import LATCHED, State
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.telemetry import CHOICE_OF_LAWS, HALTS, MAX_NOTE

MAX_WAITING = 32


@dataclass
class Requested(Exception):
    """It ends the verb in hand, so that the procedure can do this instead. With none of them, it is to let go."""

    target: str | None = None
    forcing: tuple[float, float] | None = None  # hertz and amplitude
    armed: bool | None = None
    law: str | None = None  # for the switch to the target


def submit(session: Session, accepts: Sequence[str], request: dict[str, Any], expires: float) -> bool:
    """Queue a request from another thread. A stop of any kind goes first, and voids those that wait.

    Any other is void after `expires`, on the clock of `time.perf_counter`. Every run takes a stop, a clear and a note.
    """
    is_stop = request.get("action") in (*HALTS, "disarm")
    if queued := is_stop or len(session.inbox) < MAX_WAITING:
        put = session.inbox.appendleft if is_stop else session.inbox.append
        put(lambda: _obey(session, accepts, request, expires))
    return queued


def _obey(session: Session, accepts: Sequence[str], request: dict[str, Any], expires: float) -> None:
    action = str(request.get("action"))[:40]
    try:
        _check(session, accepts, action, expires)
        text, consequence = _decide(session, accepts, action, request)
        accepted = True
    except InputError as error:
        text, consequence, accepted = str(error), None, False
    session.recorder.event("reply", name=action, id=str(request.get("id"))[:40], accepted=accepted, text=text)
    if consequence:
        raise consequence


def _check(session: Session, accepts: Sequence[str], action: str, expires: float) -> None:
    if action in (*HALTS, "note"):
        return
    if time.perf_counter() > expires and action != "disarm":
        raise InputError(f"The request '{action}' was held up, so it is void. Ask again if you still want it.")
    if session.ending:
        raise InputError("The run is ending.")
    if action == "clear":
        if session.interlock.state is not State.TRIPPED:
            raise InputError("There is no trip to clear.")
        if not session.plant.at_rest():
            raise InputError("The rig is still ramping down. Clear the trip once it is at rest.")
    elif action not in accepts:
        raise InputError(
            f"This run does not take '{action}'. It takes: {', '.join((*accepts, *HALTS, 'clear', 'note'))}."
        )
    elif session.interlock.state in LATCHED:
        raise InputError("The rig has tripped. Clear the trip first.")


def _decide(
    session: Session, accepts: Sequence[str], action: str, request: dict[str, Any]
) -> tuple[str, Exception | None]:
    if action == "stop":
        session.inbox.clear()
        pressed = "the emergency stop was pressed in the monitor. When it is safe, clear the trip."
        fault = RigFault("emergency-stop", pressed)
        if session.interlock.state is State.TRIPPED:  # a window repeats a stop until it is answered
            session.interlock.trip(fault)
            return "Emergency stop.", None
        return "Emergency stop.", fault
    if action == "finish":
        session.stop.interrupt()
        return "Ending the run.", None
    if action == "note":
        session.recorder.event("note", text=str(request.get("text"))[:MAX_NOTE], by_user=True)
        return "The note is in the log.", None
    if action == "disarm":  # even if the rig is disarmed, since it may be about to arm
        session.inbox.clear()
        return "Ramping down.", Requested(armed=False)
    if action == "arm":
        if session.interlock.state is not State.DISARMED:
            raise InputError("The rig can be armed only once it is at rest.")
        return "Arming.", Requested(armed=True)
    if action == "clear":
        session.interlock.clear()
        return "Clearing the trip.", None
    if action == "tune":
        session.tune(_read_tuning(session.controller, request))
        return "Settings changed.", None
    if action == "force":
        return "Changing the forcing.", Requested(forcing=_read_forcing(session, request))
    if action == "release":
        return "Releasing.", Requested()
    names = [table.name for table in session.controller.tables]
    if (target := str(request.get("target"))[:80]) not in names:
        raise InputError(f"Unknown target. {suggest(target, names)}")
    if target in session.absent:
        raise InputError(f"The model has no {target} at the present forcing.")
    if (law := request.get("law")) is not None and not (law in CHOICE_OF_LAWS and "law" in accepts):
        raise InputError(f"This run cannot steer by the law {law!r:.30}.")
    return f"Switching to {target}.", Requested(target, law=law)


def _read_tuning(controller: Controller, request: dict[str, Any]) -> Tune:
    rig, values = controller.rig, dict[str, Any]()
    # Tiny bounds would make the ramp to zero, which obeys them, endless.
    on_the_wire = spec.MIN_COUNTS_PER_STEP * rig.bounds.max_input / messages.FULL_SCALE / rig.step
    least_rate = max(0.01 * rig.bounds.max_rate, on_the_wire if rig.keys.link else 0)
    u, second = shown_input(rig), shown_quantity(rig, "", "s")
    rate = Axis("", "", u.factor / second.factor, u.unit and f"{u.unit}/s")
    for key, least, most, shown in (
        ("tolerance", 1e-9, max(min(controller.radii), rig.keys.control.tolerance), shown_state(rig)),
        ("max_input", 0.01 * rig.bounds.max_input, rig.bounds.max_input, u),
        ("max_rate", least_rate, rig.bounds.max_rate, rate),
    ):
        if (value := request.get(key)) is not None:
            if type(value) not in (int, float) or not math.isfinite(value) or not least <= value <= most * (1 + 1e-6):
                span = f"{least * shown.factor:.3g} and {most * shown.factor:.4g} {shown.unit}".rstrip()
                raise InputError(f"{key} must lie between {span}.")
            values[key] = float(value)
    return Tune(**values)


def _read_forcing(session: Session, request: dict[str, Any]) -> tuple[float, float]:
    """From a request's `omega`, and its `level`, which is the amplitude over the rig file's."""
    rig, controller, found = session.rig, session.controller, []
    if session.interlock.state is not State.ARMED:
        raise InputError("The forcing can change only while the rig is armed.")
    share = rig.safety.max_forcing_change_percent / 100
    for key, usual, now in (("omega", rig.parameters["omega"], controller.omega), ("level", 1.0, controller.level)):
        value = request.get(key, now)
        if type(value) not in (int, float) or not abs(value / usual - 1) <= share + 1e-9:
            name = "omega" if key == "omega" else str(rig.model.forcing)
            shown, own = shown_axis(rig, name), rig.parameters[name]
            span = f"{shown.spell(own * (1 - share))} and {shown.spell(own * (1 + share))}"
            raise InputError(f"The {shown.words} must lie between {span}. safety.max_forcing_change_percent sets that.")
        found.append(float(value))
    omega, level = found
    check_forcing(session, omega, level)
    return omega * rig.scale.natural_frequency_hz, level * spec.forcing_amplitude(rig, omega)
