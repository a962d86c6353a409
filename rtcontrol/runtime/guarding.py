"""Carrying out the travel guard's verdicts, and settling its doubts about the sensor."""

import contextlib
import math
from collections.abc import Callable, Iterator

from rtcontrol.control.core import MODEL_FREE, Core
from rtcontrol.control.guard.state import CLIPPED, DOUBT, GO_ON, LET_GO, TAKE_BACK, VERDICTS, room
from rtcontrol.control.guard.witness import GAIN
from rtcontrol.control.requests import Tune
from rtcontrol.errors import NearLimit, RigFault, SensorChecked
from rtcontrol.fitting import comparison
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.forcing import Shaker
from rtcontrol.runtime.probing import Band, Probe, Prober
from rtcontrol.runtime.session import Session

COMPARISONS = 4  # after which a poor fit is put down to the model
NOTED = 0.1  # a change of the gain that is no fault, but more than a probe errs by
MOST_EXCUSED = 3.0  # a factor
LET_GO_NOTE = "The motion was heading for the travel limit, so the feedback let go."


class Guarding:
    def __init__(self, session: Session, shaker: Shaker, prober: Prober) -> None:
        self._session, self._shaker, self._prober = session, shaker, prober
        self._guard = session.controller.core.guard
        self._witness = self._guard.witness
        self._is_settling_a_doubt = self._is_ramping_down = False
        self.times_let_go = 0
        session.on_verdict = self._carry_out

    @property
    def room(self) -> float:
        return room(self._session.rig) * min(float(self._witness.measured_gain), 1.0)

    def _carry_out(self) -> None:
        """It ticks while a remedy lasts, so a graver verdict can break into it."""
        session, verdict, cause = self._session, int(self._guard.verdict), int(self._guard.cause)
        self._guard.verdict = GO_ON
        if self._is_ramping_down or not self._shaker.armed:
            return
        if cause == DOUBT:
            self._settle_doubt()
            return
        is_measuring = session.controller.core.estimation == MODEL_FREE and not session.following
        if verdict == TAKE_BACK and is_measuring and self._is_settling_a_doubt:  # the forcing is being cut already
            return
        share = float(self._guard.foreseen / self._guard.travel)
        session.recorder.event("guard", name=VERDICTS[verdict], foreseen=share)
        if verdict == LET_GO:  # the tick has done that
            if not self.times_let_go:
                session.note(LET_GO_NOTE)
            self.times_let_go += 1
            return
        if verdict == TAKE_BACK and is_measuring and self._shaker.take_back():
            raise self._noted(cause, "the forcing was taken back to its last setting")
        fault = self._noted(cause, "the rig was ramped down")  # first, in case a stop breaks into the ramp
        self._ramp_down()
        raise fault

    def _ramp_down(self) -> None:
        self._is_ramping_down = True
        try:
            self._session.release()
            self._shaker.cut(self._samples_to_spare())
        finally:
            self._is_ramping_down = False
            self._session.interlock.disarm()
        self._shaker.disarm()

    def _samples_to_spare(self) -> float:
        """Half of those until the motion would reach the travel, if it went on growing as it does."""
        guard, gain = self._guard, min(float(self._witness.state[GAIN]), 1.0)
        spare = guard.travel * gain / (1 + guard.clipping.understated) - guard.reach
        return float(spare / guard.growth - guard.delay) / 2 if guard.growth else math.inf

    def _noted(self, cause: int, done: str) -> NearLimit:
        if cause == CLIPPED:
            name, text = "sensor-clipped", f"reading was clipped or held, which hides the motion, so {done}."
            remedy = "Widen the sensor's range, centre it, or lower safety.travel_mm to that range."
        elif self._model_is_far_off():
            name, text = "sensor-mismatch", f"reading was too far from the model to foresee the motion, so {done}."
            remedy = "Check the sensor's sign and gain, then run `rtcontrol identify`."
        else:
            name, text = "near-limit", f"motion was heading for safety.travel_mm, so {done}."
            remedy = "Use less forcing there, or check the sensor's zero."
        self._session.note(f"The {text}")
        return NearLimit(name, f"the {text} {remedy}")

    def _model_is_far_off(self) -> bool:
        core = self._session.controller.core
        return bool(core.estimation != MODEL_FREE and min(core.misfit.errors[1:]) > core.checks.max_misfit)

    def _settle_doubt(self) -> None:
        """By the input, the rig may be moving further than the sensor shows. No feedback is on by now."""
        session, seemed, to_spare = self._session, float(self._witness.state[GAIN]), self._samples_to_spare()
        is_measuring = session.controller.core.estimation == MODEL_FREE
        if is_measuring:  # so that the guard lets the probe play
            session.release()
            session.loop.request(Tune(gain=float(self._witness.measured_gain)))
        if self._is_settling_a_doubt:
            return
        session.recorder.event("guard", name="doubt")
        session.note("The input does not explain the reading. Letting go, to check the sensor.")
        with self._settling_doubts():
            if not is_measuring:
                self.compare_with_model(after_a_doubt=True)
                return
            with contextlib.suppress(NearLimit):  # if the rig has to be ramped down, it is probed all the same
                self._shaker.cut(to_spare)
                self._prober.quieten(session.controller.omega)
            self.probe_again()
        # The witness was wrong about this motion by so much, and will be so again.
        excuse = min(float(self._witness.measured_gain) / max(seemed, 1e-9), MOST_EXCUSED)
        session.loop.request(Tune(excuse=max(excuse, float(self._witness.excuse))))
        raise SensorChecked("the guard let go to check the sensor, which was sound")

    @contextlib.contextmanager
    def _settling_doubts(self) -> Iterator[None]:
        """While the gain is being measured, a further doubt about it needs no answer of its own."""
        before, self._is_settling_a_doubt = self._is_settling_a_doubt, True
        try:
            yield
        finally:
            self._is_settling_a_doubt = before

    def probe(self, band: Band, omega: float) -> Probe:
        """Any but the first is only compared with that, and the first is returned."""
        self._prober.quieten(omega)
        if self._prober.first:
            self.probe_again()
            return self._prober.first
        found = self._prober.probe(band)
        self._accept(found.gain, "the rig file's model says")
        return found

    def probe_again(self) -> float:
        """Returns the gain beside the first probe's. It leaves the rig almost at rest, with hardly any forcing."""
        first = self._prober.first
        assert first
        with self._settling_doubts():
            self._prober.quieten(self._session.controller.omega)
            change = self._prober.gain_since_first()
        self._accept(change * first.gain, "it did when it was first probed")
        return change

    def close_with_a_probe(self) -> None:
        if self._prober.first and abs((change := self.probe_again()) - 1) > NOTED:
            said = f"A probe at the end was answered {abs(change):.2f} times as strongly as the one at the start"
            self._session.note(f"{said}, so the later sizes or forcings may be off by that much.", keep=True)

    def compare_with_model(self, after_a_doubt: bool = False) -> None:
        """From the latest periods. A zero that has moved is allowed for, and a gain that has is a fault.

        Periods in which the gain has changed fit no model, so fresh ones are then compared, and more after a doubt.
        """
        session, controller, rig = self._session, self._session.controller, self._session.rig
        if controller.core.estimation == MODEL_FREE or not self._guard.compares:
            return
        for tries in range(COMPARISONS if after_a_doubt else 2):
            if after_a_doubt or tries:
                session.wait(comparison.PERIODS)
            rows, core = session.latest(comparison.PERIODS * session.per_period), controller.snapshot()
            found = session.compute(_compare, rig, core, controller.omega, rows)
            if not found.is_unclear:
                break
        self._accept(found.gain, "the rig file's model says")
        if found.zero is not None:
            moved_mm = (found.zero - float(core.bias)) * rig.scale.length_mm if rig.keys.scale else math.nan
            session.loop.request(Tune(zero=found.zero))
            if abs(found.zero - core.bias) > controller.settings()["tolerance"]:
                seen = f"The reading is off the model by {moved_mm:.2g} mm, as if the sensor's zero had moved."
                session.note(f"{seen} That is allowed for.")

    def _accept(self, gain: float, reference: str) -> None:
        if comparison.is_unchanged(gain):
            self._session.loop.request(Tune(gain=gain))
            return
        answers = f"answers the input {abs(gain):.2g} times as strongly as {reference}"
        if not gain:
            answers = f"no longer follows the input as {reference}"
        elif gain < 0:
            answers += ", and with the opposite sign"
        remedy = (
            "Check the gain and the sign of the sensor and of the amplifier. If they are right, run identify again."
        )
        raise RigFault("sensor-mismatch", f"the reading {answers}. {remedy}")


def _compare(rig: Rig, core: Core, omega: float, rows: Callable[[], Array]) -> comparison.Found:
    return comparison.compare(rig, core, omega, rows())
