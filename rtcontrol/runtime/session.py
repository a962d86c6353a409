"""Ticking, and all that can break into it: faults, a stop, the guard's verdicts and a monitor's requests."""

import collections
import concurrent.futures
import math
from collections.abc import Callable
from typing import Any, TypeVar

from rtcontrol.control import supervisor
from rtcontrol.control.requests import Signal, Tune
from rtcontrol.errors import InputError, LostControl, NearLimit, RigFault
from rtcontrol.models.jit import Array
from rtcontrol.runtime.interlock import OBEY_TIME, Interlock, State
from rtcontrol.runtime.loop import Loop
from rtcontrol.runtime.recorder import History
from rtcontrol.runtime.watchdog import Blocked
from rtcontrol.signals import Stop

T = TypeVar("T")
LONGEST_RAMP_DOWN = 10.0  # seconds
REMEMBERED = 24  # forcing periods of rows that are always at hand


class Stopped(Exception):
    """A stop was asked for."""


class Session:
    def __init__(self, loop: Loop, worker: concurrent.futures.Executor, stop: Stop) -> None:
        self.loop, self._worker, self.stop = loop, worker, stop
        self.controller, self.plant, self.recorder = loop.controller, loop.plant, loop.recorder
        self.rig = loop.controller.rig
        self.interlock = Interlock(self.plant, self.rig.interval * self.plant.block)
        self.ending, self._cycle = False, -1
        self._handled: RigFault | None = None  # the latest
        self.following = False  # a reference, whose loss ends the verb in hand
        self.absent: list[str] = []  # the tables whose motions the model lacks at the present forcing
        self.kept_notes: list[str] = []  # for the result
        self.inbox: collections.deque[Callable[[], None]] = collections.deque()  # to be called between ticks
        self.each_period: Callable[[], None] = lambda: None
        self.on_verdict: Callable[[], None] = lambda: None  # of the travel guard
        self.watched: Callable[[], bool] = lambda: False  # whether a monitor is attached
        self._history = History(self.controller.layout.width)
        self.recorder.sinks.append(self._history)
        self.remember(0)

    @property
    def per_period(self) -> int:
        """Samples in a forcing period."""
        return math.ceil(2 * math.pi / self.controller.omega / self.rig.step)

    def remember(self, periods: float) -> None:
        """From now on, keep the rows of so many forcing periods."""
        self._history.capacity = math.ceil((periods + REMEMBERED) * self.per_period)

    def latest(self, samples: int) -> Callable[[], Array]:
        self.recorder.flush()
        return self._history.latest(samples)

    def conduct(self, procedure: Callable[[], object]) -> None:
        """However the procedure ends, the plant is ramped down. A fault is kept in `interlock`, an error in `stop`."""
        try:
            self.tune(Tune())
            self._attend()
            procedure()
        except Stopped:
            self.note("Interrupted. Ramping down." if self.stop.interrupted else "Ramping down.")
        except (InputError, NearLimit) as error:
            self.stop.fail(error)
        except BaseException as error:
            self.trip(error)
        for last_try in (False, True):  # after one failure, the plant may still take a ramp of u
            try:
                self._ramp_down()
                break
            except BaseException as error:
                self.trip(error, disconnected=last_try)
        self.recorder.flush()

    def tick(self) -> None:
        """One tick, then whatever must break into the work in hand."""
        self._advance(self.loop.advance)
        if self.controller.verdict.item():
            self.on_verdict()
        if self.following and self.controller.state == supervisor.LOST:
            self.following = False
            raise LostControl("the feedback lost control. Try more --steps, wider bounds on u, or other --gains")
        self._attend()
        if self.loop.cycle != self._cycle:
            self._cycle = self.loop.cycle
            self.each_period()

    def _attend(self) -> None:
        if self.stop.asked:
            raise Stopped
        if self.inbox:
            self.inbox.popleft()()

    def _advance(self, tick: Callable[[], None]) -> None:
        """Raises any new fault, once the plant is tripped."""
        try:
            tick()
        except (RigFault, Blocked) as error:
            raise self.trip(error.fault if isinstance(error, Blocked) else error, disconnected=True) from None
        was_latched = self.interlock.fault is not None
        if shown := self.interlock.update(self.loop.sample):
            raise self.trip(shown)
        if self.interlock.fault:
            return
        if was_latched:  # the plant has cleared its trip
            self.loop.health.fault = None
            self.loop.request(Signal("clear"))
        if self.controller.state == supervisor.STOPPED or self.loop.health.fault:
            stopped = RigFault("stopped", "the controller was stopped.")
            raise self.trip(self.controller.fault() or self.loop.health.fault or stopped)
        if failure := self.controller.strategy.failure():
            raise self.trip(failure)

    def until(self, done: Callable[[], Any], samples: float = math.inf) -> bool:
        """Tick until `done`, or for at most so many samples."""
        end = self.recorder.rows + samples
        while not done():
            if self.recorder.rows >= end:
                return False
            self.tick()
        return True

    def wait(self, periods: float) -> None:
        end = self.recorder.rows + periods * self.per_period
        while self.recorder.rows < end:
            self.tick()

    def submit(self, work: Callable[..., T], *arguments: Any) -> concurrent.futures.Future[T]:
        """Start work beside the loop."""
        try:
            return self._worker.submit(work, *arguments)
        except RuntimeError:  # Python is exiting
            self.stop.interrupt()
            raise Stopped from None

    def wait_for(self, future: concurrent.futures.Future[T]) -> T:
        """A plant with a clock of its own is served meanwhile. Any other stands still."""
        if self.plant.real_time and self.recorder.rows:
            self.until(future.done)
        while concurrent.futures.wait([future], 0.05).not_done:
            self.plant.wait()
            self.recorder.flush()
            self._attend()
        return future.result()

    def compute(self, work: Callable[..., T], *arguments: Any) -> T:
        return self.wait_for(self.submit(work, *arguments))

    def note(self, text: str, keep: bool = False) -> None:
        self.recorder.event("note", text=text)
        self.kept_notes += [text] * keep

    def set_absent(self, names: list[str]) -> None:
        if names != self.absent:
            self.absent = names
            self.recorder.event("absent", names=names)

    def tune(self, tune: Tune) -> None:
        self.loop.request(tune)
        self.recorder.event("settings", **self.controller.settings())

    def release(self) -> None:
        """Ramp u to 0."""
        self.following = False
        if self.controller.state not in (supervisor.IDLE, supervisor.STOPPED):
            self.loop.request(Signal("release"))

    def trip(self, cause: BaseException, disconnected: bool = False) -> RigFault:
        """Returns the fault. A cause that is none also ends the run, and is raised after the ramp-down."""
        if not isinstance(fault := cause, RigFault):
            fault = RigFault("controller-fault", f"{type(cause).__name__}: {cause}")
            self.stop.fail(cause)
        if fault is not self._handled or disconnected or self.interlock.state is State.CLEARING:
            self.interlock.trip(fault, disconnected)
        if fault is not self._handled:
            self._handled, self.following = fault, False
            self.loop.request(Signal("stop"))
            self.recorder.event("fault", name=fault.name, text=str(fault))
        return fault

    def _ramp_down(self) -> None:
        """Bring the plant to rest and record it. If the link is dead, the device's watchdog does that."""
        controller, self.ending = self.controller, True
        if controller.state in (supervisor.WAITING, supervisor.STEERING):
            self.release()
        self.interlock.disarm()
        if not self.plant.at_rest():
            self.release()
        ramp_of_u = self.rig.bounds.max_input / controller.core.max_change
        end = self.recorder.rows + (OBEY_TIME + LONGEST_RAMP_DOWN) / self.rig.interval + ramp_of_u
        while self.interlock.state is not State.DISCONNECTED and not (self.plant.at_rest() and controller.core.u == 0):
            if self.recorder.rows >= end:
                remedy = "the plant did not confirm that it is at rest. Check the rig before touching it."
                self.note(remedy[0].upper() + remedy[1:])
                self.trip(RigFault("refused", remedy), disconnected=True)
                break
            try:
                self._advance(self.loop.tick)
                if self.inbox:
                    self.inbox.popleft()()
            except RigFault as fault:
                self.trip(fault)
