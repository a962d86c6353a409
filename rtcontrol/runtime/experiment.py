"""`Experiment`: the only way to move a rig. Its verbs apply every guard, so that no procedure can forget one."""

import concurrent.futures
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from rtcontrol.analysis.motion import CLIPPED, Motion
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.setup import NEVER
from rtcontrol.control.strategies.excite import Excitation
from rtcontrol.control.strategies.reference import Aim
from rtcontrol.errors import InputError, NearLimit, RigFault
from rtcontrol.logs.header import Event, Header
from rtcontrol.models.jit import Array
from rtcontrol.orbits.measured import Periodic
from rtcontrol.orbits.table import Table
from rtcontrol.plants.own_model import OwnModel
from rtcontrol.progress import Progress
from rtcontrol.rig.lab import HZ
from rtcontrol.rig.loading import load_rig
from rtcontrol.runtime.forcing import Shaker, check_forcing
from rtcontrol.runtime.guarding import Guarding
from rtcontrol.runtime.interlock import State
from rtcontrol.runtime.measuring import latest_motion, latest_swing, measure_orbit, record
from rtcontrol.runtime.monitor_requests import Requested
from rtcontrol.runtime.probing import Band, Probe, Prober
from rtcontrol.runtime.recorder import Keeper
from rtcontrol.runtime.reliving import relive
from rtcontrol.runtime.result import Outcome, Result
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.steering import Steering
from rtcontrol.runtime.targets import AnyOrbit, Target, gather_targets

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
Phases = tuple[int | None, int | None]  # of a switch's source and of its target, or None for the soonest
# Lengths are in forcing periods.
CHANGE = 10  # a quicker change of forcing can throw the rig out of a small basin
FIRST_LOOK, LOOK_EVERY = 16, 5
LOOK_LATER = 0.15  # of the wait so far
USUAL_WAIT = 150  # after which a motion that shows no sign of settling is given up
LONGEST_WAIT = 2000  # at a damping ratio of 0.002, what a jump leaves behind can last for half of this
SHOWN_REPEATS = 8  # of a motion's own period, in which an instability has time to show
MAX_SAMPLES = 4_000_000  # in one `Motion`
_VERBS: dict[str, Callable[..., Any]] = {}


def verb(method: F) -> F:
    """It runs where the loop does, with the guards around it."""

    @functools.wraps(method)
    def performed(self: "Experiment", *arguments: Any, **keywords: Any) -> Any:
        return self._perform(method.__name__, arguments, keywords)

    _VERBS[method.__name__] = method
    return cast(F, performed)


class Experiment:
    """Get one from `rtcontrol.connect`. docs/extending.md lists the public verbs. The others are our own."""

    def __init__(
        self, session: Session, header: Header, holds: bool, simulated: bool, log: Path | None, progress: Progress
    ) -> None:
        self.rig, self._session, self._header = session.rig, session, header
        self._simulated, self._log, self._progress = simulated, log, progress
        self._shaker = Shaker(session)
        self._prober = Prober(session, self._shaker)
        self._guarding = Guarding(session, self._shaker, self._prober)
        self._steering = Steering(session, self._shaker, self._guarding, holds)
        self._clipped = False  # the latest motion

    def _perform(self, name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        try:
            return _VERBS[name](self, *arguments, **keywords)
        except Requested:
            self._session.release()
            raise
        except RigFault as fault:
            if not isinstance(fault, NearLimit):
                self._session.trip(fault)
            raise

    # The forcing.

    @verb
    def arm(self) -> None:
        """Ramp the forcing up: to the rig file's, or to the last that was set."""
        self._shaker.arm()

    @verb
    def disarm(self) -> None:
        """Ramp the forcing down. The rig can be recorded as it rings down, and armed again."""
        self._shaker.disarm()

    def stop(self) -> None:
        """Ramp down and end the experiment. Any thread may call this."""
        self._session.stop.interrupt()

    @verb
    def set_forcing(self, hz: float | None = None, amplitude: float | None = None, periods: float = CHANGE) -> None:
        """The amplitude is in the device's unit. The change takes so many periods, or longer if the ramps need that."""
        setting = self._shaker.setting_for(hz, amplitude)
        self._check_periods(periods, 0)
        self._shaker.change(*setting, periods)

    @verb
    def check_forcing(self, hz: float, amplitude: float) -> None:
        """Refuse now what `set_forcing` would refuse once armed."""
        check_forcing(self._session, *self._shaker.setting_for(hz, amplitude))

    @property
    @verb
    def forcing(self) -> tuple[float, float]:
        """The hertz and the amplitude that were last set."""
        return self._shaker.in_lab_units()

    @property
    @verb
    def armed(self) -> bool:
        return self._shaker.armed

    @property
    @verb
    def room(self) -> float:
        """How far from the sensor's zero a steady motion may go before the guard acts, in model units."""
        return self._guarding.room

    # Measuring.

    @verb
    def settle(self, longest: float | None = None) -> Motion:
        """Wait until the motion repeats: for at most so many forcing periods, or else while it is still settling."""
        session, first, waited = self._session, self._session.recorder.rows, 0.0
        most = min(LONGEST_WAIT, MAX_SAMPLES // session.per_period) if longest is None else longest
        self._check_periods(most, FIRST_LOOK)
        session.remember(most)
        more: float = FIRST_LOOK
        while True:
            session.wait(more)
            motion, waited = latest_motion(session, session.recorder.rows - first), waited + more
            more = min(max(LOOK_EVERY, round(LOOK_LATER * waited)), most - waited)
            found = motion.period and waited >= SHOWN_REPEATS * motion.period
            hopeless = longest is None and waited >= USUAL_WAIT and not (motion.period or motion.settling)
            if found or hopeless or motion.clipped or more < LOOK_EVERY:
                return self._seen(motion)

    @verb
    def record(self, periods: float) -> Motion:
        """The next so many forcing periods, whether they have settled or not."""
        self._check_periods(periods, 1)
        return self._seen(record(self._session, periods))

    @verb
    def measure_orbit(self, period: int) -> Periodic | None:
        """The orbit of that period that the rig now moves about, if it does."""
        found, motion = measure_orbit(self._session, period)
        self._seen(motion)
        return found

    def _seen(self, motion: Motion) -> Motion:
        """Name any clipping."""
        if motion.clipped and not self._clipped:
            self.note(CLIPPED, keep=True)
        self._clipped = motion.clipped
        return motion

    @verb
    def wait(self, periods: float) -> None:
        self._session.wait(periods)

    @verb
    def look_back(self, more: float, periods: float, tolerance: float) -> Motion:
        """Wait `more` periods, and judge the last `periods` as a motion that should repeat in each one."""
        session = self._session
        session.remember(periods)
        session.wait(more)
        return self._seen(latest_motion(session, math.ceil(periods * session.per_period) + 2, tolerance, 1))

    @property
    @verb
    def noise(self) -> float:
        """The rms of the sensor's white noise."""
        return self._session.controller.settings()["noise"]

    def _check_periods(self, periods: float, least: float) -> None:
        most = MAX_SAMPLES // self._session.per_period
        if not (isinstance(periods, numbers.Real) and least <= periods <= most):
            raise InputError(f"{periods!r:.30} forcing periods cannot be used here. Give {least} to {most}.")

    # Inputs that need no model.

    @verb
    def probe(self, band: Band | None = None, omega: float | None = None) -> Probe:
        """Arm with hardly any forcing at `omega`, wait for rest, and find the linear response within the band.

        From then on the guard holds the reading against the input. By default both are the rig file's.
        """
        low, high = self.rig.band
        return self._guarding.probe(band or (min(low, 1.0), high), omega or self.rig.parameters["omega"])

    @verb
    def probe_again(self, first: Probe, carried: float | None = None) -> None:
        """It is a fault if the rig no longer answers as it did, in this run or in an earlier one.

        The guard then goes by that first probe. `carried` is as for `Prober.adopt`.
        """
        self._prober.adopt(first, carried)
        self._guarding.probe_again()

    @verb
    def close_with_a_probe(self) -> None:
        """After a measurement that began with one, so that a change of the gain spoils no result in silence."""
        self._guarding.close_with_a_probe()

    @verb
    def await_rest(self, below: float) -> float:
        """With no feedback and hardly any forcing, until the amplitude is below that or stops falling. Returns it."""
        self._prober.quieten(self._shaker.wanted[0])
        return self._prober.await_rest(below)

    @verb
    def play_noise(self, size: float, periods: int) -> None:
        """Add a random input of about this size, for so many forcing periods."""
        self._seen(self._prober.play(size, periods))

    @verb
    def excite(self, excitation: Excitation, signal: Array, samples: int) -> Array:
        """Start both, and wait for so many samples. Returns the displacement over twice that many.

        They go on until the signal ends, or until the next call.
        """
        session, sample = self._session, self._session.loop.sample
        self._shaker.leave_model()
        start = PredictedState(session.recorder.index, sample.cycle, sample.phase, [])
        session.loop.request(Engage("excite", Goal(None, None, NEVER, retry=True), start, plan=excitation.plan(signal)))
        session.remember(2 * samples / session.per_period)
        session.until(lambda: False, samples)
        return session.compute(latest_swing(session, 2 * samples))

    @verb
    def follow(self, aim: Aim, periods: float = 0, forcing: tuple[float, float] | None = None) -> None:
        """Hold the rig on a periodic reference by feedback. It and the forcing come in over so many periods."""
        session, sample = self._session, self._session.loop.sample
        omega, level = self._shaker.setting_for(*forcing) if forcing else self._shaker.wanted
        self._shaker.leave_model()
        if session.following and periods:
            aim = dataclasses.replace(aim, ramp=self._shaker.samples_to(level, periods))
        start = PredictedState(session.recorder.index, sample.cycle, sample.phase, [])
        session.loop.request(
            Engage("reference", Goal(None, None, NEVER, retry=True), start, plan=aim.plan(omega * self.rig.step))
        )
        session.following = True
        self._shaker.change(omega, level, periods)

    @verb
    def release(self) -> None:
        """Ramp u to 0. The forcing goes on."""
        self._session.release()

    @verb
    def let_go(self, aim: Aim, periods: float) -> tuple[Motion, bool]:
        """With no feedback until the error passes `aim.free`. Returns the motion, and whether that cut it short."""
        session, first = self._session, self._session.recorder.rows
        self.follow(aim)
        session.remember(periods)
        tracking = session.controller.strategy.state
        escaped = session.until(lambda: not tracking.free, periods * session.per_period)
        motion = latest_motion(session, session.recorder.rows - first, max_period=1)
        self.follow(dataclasses.replace(aim, free=0.0))
        return motion, escaped

    # Switching.

    @verb
    def measure_only(self) -> None:
        """Do without the model until a switch needs it, so that a wrong one can trip nothing."""
        self._shaker.leave_model()
        if self._session.plant.real_time:
            self._session.tick()  # from its first sample on, it is served whenever a verb waits

    def switch(self, target: AnyOrbit) -> Result:
        """Arm if need be, and steer to a motion of the model at the present forcing, as `rtcontrol.run` does."""
        self.rig.model.require()
        self.rig.check_trusted()
        changes = self._changed_parameters()
        rig = load_rig(self.rig, changes) if changes else self.rig
        tables, (wanted,) = gather_targets(rig, [target])
        assert wanted
        return dataclasses.replace(self._switch(tables, wanted), rig=rig)

    @verb
    def _changed_parameters(self) -> dict[str, float]:
        (omega, level), name = self._shaker.wanted, str(self.rig.model.forcing)
        return {} if (omega, level) == self._shaker.own else {"omega": omega, name: level * self.rig.parameters[name]}

    @verb
    def _switch(self, tables: list[Table], target: Target) -> Result:
        session, keeper, first = self._session, Keeper(self._header), self._session.recorder.rows
        self._steering.retarget(tables)
        session.recorder.flush()
        session.recorder.sinks.append(keeper)
        try:
            self.rehearse(target)
            on = self.recognise([target.name]) or []
            self.steer(target)
        finally:
            session.recorder.flush()
            session.recorder.sinks.remove(keeper)
        outcome = dataclasses.replace(self.outcome(), steps=session.recorder.rows - first)
        source = next((Target.of(table) for table in tables if table.name in on), None)
        return Result.of(outcome, self.rig, session.compute(keeper.columns), source, target)

    @verb
    def choose_law(self, law: str) -> None:
        """For the switches from here on. The run must have been set up with a choice of laws."""
        self._steering.choose_law(law)

    @verb
    def exists(self, name: str) -> bool:
        """Whether the model has that motion at the present forcing."""
        return name not in self._session.absent

    @verb
    def rehearse(self, target: Target, source: Target | None = None) -> None:
        """Try the law on the model, which moves nothing, and note it if that finds no way there."""
        self._steering.rehearse(target, source)

    @verb
    def recognise(self, expected: list[str]) -> list[str] | None:
        """Arm, and let the rig settle. Returns the names of its motion, or None for a simulation at its given start.

        Switches to the `expected` tables are prepared in idle time, the likeliest first.
        """
        return self._steering.recognise(expected)

    @verb
    def approach(self, target: Target) -> bool:
        """Steer there on the way to something else. True if the rig stays."""
        return self._steering.approach(target)

    @verb
    def steer(self, target: Target, source: Target | None = None, phases: Phases = (None, None)) -> bool:
        """Make the switch that the outcome reports."""
        return self._steering.steer(target, source, *phases)

    @verb
    def steer_back(self) -> bool:
        """To that switch's target."""
        return self._steering.steer_back()

    @verb
    def await_leaving(self) -> None:
        """Return once the rig has left that target, with the input on its way to 0."""
        self._steering.await_leaving()
        self._session.release()

    @verb
    def relive(self, requests: list[Event], last: int, expected: list[str]) -> None:
        """While the plant plays a log, repeat what the run learnt. After the sample `last`, its model takes over."""
        self._steering.expect(expected)  # so that plans are ready, as they were in the run
        relive(self._session, requests, last)

    @verb
    def await_clear(self) -> bool:
        """After a trip, wait for as long as a monitor could clear it. True if one does."""
        session, interlock = self._session, self._session.interlock
        if not (interlock.fault and interlock.state is State.TRIPPED and session.watched() and not session.stop.asked):
            return False
        session.note(f"Tripped ({interlock.fault.name}). Clear the trip in the monitor, or close it to end the run.")
        session.until(lambda: interlock.state is not State.TRIPPED or not session.watched())
        if interlock.state is State.TRIPPED:
            return False
        session.until(lambda: interlock.state is State.DISARMED)
        session.note("The trip is cleared. The rig stays disarmed until you arm it, or ask for a switch.")
        self._shaker.wanted, self._steering.on_target = self._shaker.own, False
        session.set_absent([])
        return True

    # The record.

    @verb
    def note(self, text: str, keep: bool = False) -> None:
        """For the log, the monitor and `say`. With `keep`, also for a procedure's result."""
        self._session.note(str(text), keep)

    def mark(self, motion: Motion) -> None:
        """Add its size, against the forcing's frequency, to the log and to the monitor's diagram."""
        if not (isinstance(motion, Motion) and motion.forcing_hz):
            raise InputError("mark takes a Motion from `settle` or `record`, on a rig with a [scale].")
        self.add_point("point", parameter=HZ, value=motion.forcing_hz, peak_to_peak=motion.peak_to_peak)

    @verb
    def add_point(self, kind: str, **fields: Any) -> None:
        """A `step` of a sweep or a `point` of a trace. Its field `done` is the share of the work so far."""
        self._session.recorder.event(kind, **fields)
        if "done" in fields:
            self._progress(fields["done"])

    def compute(self, work: Callable[..., T], *arguments: Any) -> T:
        """Our procedures share the loop's thread, so they pass their slow work to another."""
        return self.await_result(self._session.submit(work, *arguments))

    @verb
    def await_result(self, future: concurrent.futures.Future[T]) -> T:
        return self._session.wait_for(future)

    def outcome(self) -> Outcome:
        """So far."""
        session = self._session
        paced, counts = session.plant.real_time or session.plant.timing.lead > 0, session.loop.health.counts
        paced &= not isinstance(session.plant, OwnModel)
        ticks: dict[str, Any] = {f"{name}_ticks": count if paced else None for name, count in counts.items()}
        return Outcome(
            **vars(self._steering.report()),
            **ticks,
            simulated=self._simulated,
            steps=session.recorder.rows,
            log=self._log,
            log_problem=None,
            fault=session.interlock.fault,
            interrupted=session.stop.interrupted,
            error=session.stop.error,
            notes=session.kept_notes,
        )
