"""One switch for the record, in the lab's units."""

from typing import Any

from rtcontrol.control.controller import Score
from rtcontrol.link import spec
from rtcontrol.logs.listing import OF_A_SWITCH
from rtcontrol.runtime.forcing import Shaker
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.steering.free import Free
from rtcontrol.runtime.targets import Target


class SwitchRecord:
    """It is begun when the switch is asked for. Where the rig is on no known motion, it has the `source` given."""

    def __init__(
        self, session: Session, way: Free, source: Target | None, to_phase: int | None, shaker: Shaker
    ) -> None:
        self._session, self._way, rig = session, way, session.rig
        self._engaged_before = int(session.controller.core.tally.since)
        name = session.loop.recogniser.name or (source.name if source else None)
        self._fields: dict[str, Any] = {"source": name, "target": way.target.name, "to_phase": to_phase}
        self._fields["asked_at"] = session.recorder.index + 1
        if rig.keys.scale and rig.model.forcing:
            self._fields |= dict(zip(("forcing_hz", "forcing_amplitude"), shaker.in_lab_units(), strict=True))

    def close(self, problem: str | None) -> dict[str, Any]:
        """Log it, and return it as `logs` lists it. With no scale, `max_u` stays in model units."""
        session, way, rig = self._session, self._way, self._session.rig
        engaged_at = int(session.controller.core.tally.since)
        has_steered = engaged_at != self._engaged_before
        score = way.score() if has_steered else Score()
        fields = self._fields | {"law": way.law, "look_ahead": way.look_ahead, "switched": not problem}
        fields |= {"problem": problem, "engaged_at": engaged_at if has_steered else None}
        fields |= {"release_time": score.release_time, "max_u": score.max_u, "release_time_s": None, "effort_si": None}
        if rig.keys.scale:
            seconds, unit = rig.scale.si("s"), spec.drive_si(rig, rig.channel)
            fields |= {"max_u": score.max_u * unit, "effort_si": score.effort * unit**2 * seconds}
            fields["release_time_s"] = score.release_time and score.release_time * seconds
        session.recorder.event("switch", **fields)
        return {key: fields[key] for key in OF_A_SWITCH}
