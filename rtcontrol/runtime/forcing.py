"""Arming, and changing the forcing within the rig file's ramps. A level is an amplitude over the rig file's."""

import math
import numbers

import numpy as np

from rtcontrol.analysis.noise import floor_of, noise_of, without_ringing
from rtcontrol.control.guard.state import QUIET
from rtcontrol.control.rate_sensor import SETTLING
from rtcontrol.control.requests import Forcing, Tune
from rtcontrol.control.rows import MEASURED
from rtcontrol.errors import InputError, RigFault
from rtcontrol.fitting.wells import find_wells
from rtcontrol.link import spec
from rtcontrol.link.messages import LONGEST_RAMP, MAX_LEAD
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.interlock import FORCED, State
from rtcontrol.runtime.session import Session

LISTEN_SAMPLES, LISTEN_TIME = 200, 0.2  # at least, before arming. Those seconds tell 50 Hz from 60 Hz.
STILL = 0.002  # of the travel: a sensor that shows more at rest, apart from hum, sees a rig that is still ringing
CHANGE_TRIES, CUT_TRIES = 8, 3
BACK_PERIODS = 5  # over which the guard takes the forcing back to its last setting
CUT_PERIODS = 0.25, 2.0  # and the fewest and the most over which it cuts the forcing, if the device allows that

Setting = tuple[float, float]  # omega and level


def check_forcing(session: Session, omega: float, level: float, armed: bool = True) -> LinkedPlant:
    """Refuse a forcing that the plant cannot change to."""
    if not isinstance(session.plant, LinkedPlant):
        raise InputError("Only a linked rig's forcing can change during a run. Start another run with --set.")
    session.plant.check_forcing(omega, level, armed)
    return session.plant


class Shaker:
    def __init__(self, session: Session) -> None:
        self._session, self._rig = session, session.rig
        self.own: Setting = (session.rig.parameters["omega"], 1.0)
        self.wanted = self._applied = self.own
        self._fallback: Setting | None = None  # for the guard to go back to
        self._latest_start = 0  # the sample at which the last change was to begin

    @property
    def armed(self) -> bool:
        return self._session.interlock.state in FORCED

    def in_lab_units(self) -> tuple[float, float]:
        """The hertz and the device's amplitude that were last set."""
        omega, level = self.wanted
        return omega * self._rig.scale.natural_frequency_hz, level * spec.forcing_amplitude(self._rig, omega)

    def setting_for(self, hz: float | None, amplitude: float | None) -> Setting:
        """From those units. What is not given stays as it is."""
        rig = self._rig
        if not rig.keys.link:
            check_forcing(self._session, *self.own)
        if not spec.forcing_amplitude(rig):
            problem = "is 0, but the forcing is set as a multiple of it. Give a usual value"
            raise rig.error(f"parameters.{rig.model.forcing}", problem)
        now = self.in_lab_units()
        hz, amplitude = now[0] if hz is None else hz, now[1] if amplitude is None else amplitude
        if not (all(isinstance(value, numbers.Real) for value in (hz, amplitude)) and 0 < hz < math.inf):
            raise InputError(f"The forcing cannot be {amplitude!r:.30} at {hz!r:.30} Hz. Give two positive numbers.")
        omega = _snapped(hz / rig.scale.natural_frequency_hz, self.own[0], self.wanted[0])
        return omega, _snapped(amplitude / spec.forcing_amplitude(rig, omega), 1.0, self.wanted[1])

    def arm(self) -> None:
        """If a request breaks in, a later call goes on."""
        session, interlock, (omega, level) = self._session, self._session.interlock, self.wanted
        session.until(lambda: interlock.state is not State.DISARMING)
        if interlock.state is State.DISARMED:
            if self._rig.keys.link:
                self._listen()
                # A device arms at the rig file's frequency, and must not be forced hard on its way to another.
                most = 1e3 * LONGEST_RAMP / self._rig.safety.ramp_up_ms if omega == self.own[0] else QUIET
                self._applied = self.own[0], min(level, most)
            share = "." if level == 1 else f" to {level:.1%} of its setting."
            session.note(f"Arming, and ramping the forcing up{share}")
            if (session.controller.omega, session.controller.level) != self.own:
                self._tell_controller(*self.own)
            self._fallback = None
            self._leave_room(self._applied)
            if self._rig.keys.link:
                session.tune(Tune(cutting=self._cutting_time()))
            interlock.arm(self._applied[1])
        session.until(lambda: interlock.state is State.ARMED)
        if self._applied[0] != omega:
            self._move(omega, self._applied[1], 1)
        self._move(omega, level, 1)

    def _listen(self) -> None:
        session, rig, count = self._session, self._rig, self._listening_samples()
        if sensor := rig.derivative and session.controller.core.rate_sensor:  # its estimate must be sound by then
            settled = SETTLING / sensor.corner / rig.step
            session.until(lambda: session.recorder.rows + count >= settled)
            if session.controller.in_use and session.controller.features.model:
                session.until(lambda: session.recorder.rows >= settled)  # or a ringing rig would pass for an offset
                self._restart_estimate()
        self.measure_noise()

    def _listening_samples(self) -> int:
        return max(LISTEN_SAMPLES, round(LISTEN_TIME / self._rig.interval))

    def measure_noise(self) -> None:
        """Tell the checks what the sensor shows at rest."""
        session, rig, count = self._session, self._rig, self._listening_samples()
        session.remember(count / session.per_period)
        session.until(lambda: False, count)
        rows, stuck_after = session.latest(count), int(session.controller.core.checks.stuck_after)
        session.tune(session.compute(lambda: _at_rest(rig, rows()[:, MEASURED], stuck_after)))

    def _restart_estimate(self) -> None:
        """That filter has misled it so far. It starts at 0, and between two wells it could stay balanced there."""
        session = self._session
        wells = session.compute(find_wells, self._rig, session.controller.snapshot().flow)
        session.loop.request(Tune(model=True))
        session.tick()
        if len(wells) > 1:
            session.loop.request(Tune(shift=wells[0] - float(session.controller.core.z[0])))

    def disarm(self) -> None:
        session = self._session
        session.release()
        session.interlock.disarm()
        session.until(lambda: session.interlock.state is not State.DISARMING)

    def change(self, omega: float, level: float, periods: float) -> None:
        """Over at least so many forcing periods or, if disarmed, from the next arming on."""
        if (omega, level) != self.wanted:
            check_forcing(self._session, omega, level, self.armed)
            self._fallback = self.wanted if self.wanted[1] <= level else None  # going back must never push harder
            self.wanted = omega, level
        if self.armed:
            self._move(omega, level, periods)

    def samples_to(self, level: float, periods: float) -> int:
        """The rig file's amplitude takes ramp_up_ms to rise, and any amplitude takes ramp_down_ms to fall."""
        safety, now = self._rig.safety, self._session.loop.sample.level
        ms = max((level - now) * safety.ramp_up_ms, (now - level) / max(now, 1) * safety.ramp_down_ms)
        return math.ceil(max(periods * self._session.per_period, ms * 1e-3 / self._rig.interval, 1))

    def _move(self, omega: float, level: float, periods: float) -> None:
        if (omega, level) == self._applied:
            return None
        session, plant = self._session, check_forcing(self._session, omega, level)
        self.leave_model()
        self._leave_room((omega, level), (session.controller.omega, session.loop.sample.level))
        self._applied = math.nan, min(level, session.loop.sample.level)  # until it is there
        reported, lead = plant.blocks.setting(omega, level), 2 * (plant.timing.lead + plant.block) + 2
        for attempt in range(CHANGE_TRIES):  # a request that is lost or late is void
            samples = self.samples_to(level, periods)
            self._ask(plant, (omega, level), lead << attempt, samples)
            if session.until(lambda: plant.blocks.reported == reported, samples + (2 * lead << attempt)):
                self._applied = omega, level
                self._leave_room(self._applied)
                return self._tell_controller(omega, level)
        raise RigFault("refused", "the device did not change its forcing. Run `rtcontrol check`.")

    def _leave_room(self, *settings: Setting) -> None:
        """So that u and any of these forcings together stay within shaker.max_forcing."""
        rig = self._rig
        if rig.keys.shaker and rig.channel in SHAKER_CHANNELS:
            amplitude = max(level * spec.forcing_amplitude(rig, omega) for omega, level in settings)
            room = max(rig.keys.shaker.max_forcing - amplitude, 0.0) / spec.drive_si(rig, rig.channel)
            self._session.tune(Tune(room=room))

    def _tell_controller(self, omega: float, level: float) -> None:
        self.leave_model()
        self._session.loop.request(Forcing(omega, level, []))

    def leave_model(self) -> None:
        """The model and the tables are for one forcing, and for motion that only a switch disturbs."""
        if self._session.controller.in_use and self._session.controller.tables:
            self._session.release()
            self._session.loop.request(Tune(model=False))

    def take_back(self) -> bool:
        """To the last setting. False if there is none, or if that would push harder."""
        fallback, self._fallback = self._fallback, None
        if fallback:
            self.wanted = fallback
            self._move(*fallback, BACK_PERIODS)
        return fallback is not None

    def cut(self, within: float) -> None:
        """Take the forcing away within about so many samples, if the device can change it.

        An ordinary ramp lasts for many periods. But the end of a strong forcing is a blow, so it is no quicker than it
        need be.
        """
        session, plant = self._session, self._changing_plant()
        is_on = session.interlock.state in (State.RAMPING_UP, State.ARMED)
        if plant and is_on and max(session.loop.sample.level, self.wanted[1]) > QUIET:
            periods = min(max(within / session.per_period, CUT_PERIODS[0]), CUT_PERIODS[1])
            omega, samples = session.controller.omega, math.ceil(periods * session.per_period)
            self._applied, reported = (math.nan, 0.0), plant.blocks.setting(omega, 0.0)
            delay, before = plant.timing.lead + plant.block, session.loop.sample.level
            for attempt in range(CUT_TRIES):
                waiting = self._ask(plant, (omega, 0.0), (plant.timing.lead << attempt) + 1, samples)
                if session.until(lambda: session.loop.sample.level < before, waiting + delay):
                    session.until(lambda: plant.blocks.reported == reported, samples + delay)
                    return

    def _ask(self, plant: LinkedPlant, setting: Setting, lead: int, samples: int) -> int:
        """For a change over so many samples. Returns those until it starts, which must be after any earlier one."""
        now = self._session.recorder.index
        self._latest_start = max(now + min(lead, MAX_LEAD[2]), self._latest_start + 1)
        plant.change_forcing(*setting, self._latest_start, samples)
        return self._latest_start - now

    def _changing_plant(self) -> LinkedPlant | None:
        """If its forcing can change while it is armed."""
        plant = self._session.plant
        return plant if isinstance(plant, LinkedPlant) and plant.client.info.limits else None

    def _cutting_time(self) -> float:
        """In samples. A ramp does as much as the whole forcing would in half its time."""
        if self._changing_plant():
            return CUT_PERIODS[0] * self._session.per_period / 2
        return self._rig.safety.ramp_down_ms * 1e-3 / self._rig.interval / 2


def _snapped(value: float, *known: float) -> float:
    """Converting to the lab's units and back must not make another forcing of it."""
    return next((other for other in known if math.isclose(value, other, rel_tol=1e-12)), float(value))


def _at_rest(rig: Rig, readings: Array, stuck_after: int) -> Tune:
    """What the checks should expect of the sensor."""
    if not np.isfinite(readings).all():
        return Tune()
    own_hz = [rig.scale.natural_frequency_hz * omega for omega in (1, rig.parameters["omega"])]
    repeating = (np.count_nonzero(np.diff(readings) == 0) + 1) / len(readings)  # the chance of that, at each sample
    # A light rig rings for long, and may then be forced too gently to outdo that.
    quiet = without_ringing(readings, rig.interval, rig.keys.shaker.band_hz) if rig.keys.shaker else readings
    floor = floor_of(quiet, rig.interval, own_hz, STILL * rig.travel)
    return Tune(noise=noise_of(readings), floor=floor, restless=bool(repeating**stuck_after < 1e-9), afresh=True)
