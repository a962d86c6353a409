"""Bringing a controller to where a logged run was, so that the rig's own model can go on from there."""

import numpy as np

from rtcontrol.control.requests import unpack_request
from rtcontrol.control.rows import MEASURED
from rtcontrol.logs.header import Event
from rtcontrol.plants.own_model import OwnModel
from rtcontrol.runtime.session import Session

AVERAGED = 20  # forcing periods, for a rate sensor's offset


def relive(session: Session, requests: list[Event], last: int) -> None:
    """The logged steering shows in the samples, so of the requests only those that inform the estimate are made."""
    plant, controller = session.plant, session.controller
    assert isinstance(plant, OwnModel)
    verdicts, session.on_verdict = session.on_verdict, lambda: None  # what happened cannot be guarded against
    for event in requests:
        if event["request"] in ("tune", "adapt", "retarget"):
            session.until(lambda event=event: session.recorder.index >= event["index"])  # type: ignore[misc]
            session.loop.request(unpack_request(event))
    session.until(lambda: session.recorder.index >= last)
    controller.verdict[:], session.on_verdict = 0, verdicts
    zero = float(controller.core.bias)
    if session.rig.derivative:  # over whole periods, a velocity or an acceleration has no mean of its own
        zero = float(np.mean(session.latest(round(AVERAGED / controller.core.turns))()[:, MEASURED]))
    plant.go_on_from(controller.core, zero, controller.settings()["noise"])
