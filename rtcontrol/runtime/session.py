"""A session as in a lab: arm, recognise, steer, watch, ramp down. Requests and faults break in between ticks."""

import collections
import concurrent.futures
import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.controller import Score
from rtcontrol.control.orders import look_ahead, make_order, only_watch, samples_to_let_go
from rtcontrol.control.requests import Goal, Order, Outlook, Signal, Tune
from rtcontrol.errors import RigFault
from rtcontrol.measure.noise import noise_of
from rtcontrol.plants.simulated import SimulatedPlant
from rtcontrol.runtime.loop import Loop

SETTLE_PERIODS = 40  # that a rig is given to reach an attractor by itself
LISTEN_SAMPLES = 200  # over which the sensor's noise is measured before arming
THINKING_TIME = 0.25  # seconds allowed for making an order, doubled whenever that proves too short
OBEY_TIME = 2.0  # seconds that a plant is given, beyond its ramp, to do as asked
CLEAR_TIME = 0.25  # seconds for which a clear is repeated. It is short, so that it cannot undo a later stop.


@dataclass(frozen=True)
class Job:
    """Attractors are numbers of the controller's tables."""

    source: int | None = None
    target: int | None = None
    from_phase: int | None = None
    to_phase: int | None = None
    stay: bool = False
    guard: bool = False


class Interrupted(Exception):
    """A signal came."""


class Redirect(Exception):
    """Drop what is being done, and switch to `target` or, if that is None, just let go."""

    def __init__(self, target: int | None) -> None:
        self.target = target


class Session:
    def __init__(self, loop: Loop, job: Job, worker: concurrent.futures.Executor) -> None:
        self.loop, self.job, self._worker = loop, job, worker
        self.controller, self.plant, self.rig = loop.controller, loop.plant, loop.controller.rig
        self.interrupted = False  # a signal handler sets this
        self.inbox: collections.deque[Callable[[], None]] = collections.deque()  # to be called between ticks
        self.watched: Callable[[], bool] = lambda: False  # whether a monitor is attached
        self.fault: RigFault | None = None
        self.switched, self.recoveries, self.ending = False, 0, False
        self.score = Score(None, None, 0.0, 0.0, 0.0)
        self.engaged_at = 0  # the sample at which the latest requested switch began
        self.fused = type(self.plant) is SimulatedPlant and not self.plant.real_time
        self._expect_armed, self._link_alive, self._was_clear = False, True, False
        self._ramping = False
        self._held: int | None = None  # the target to stay on
        self._per_period = math.ceil(self.rig.period / self.rig.step)
        hurried = self.plant.real_time or self.rig.keys.link is not None
        self._thinking = math.ceil(THINKING_TIME / self.rig.interval) if hurried else 0

    def conduct(self, work: Callable[[], None] | None = None) -> None:
        """Do the job, or `work` in its place. However that ends, the plant is ramped down."""
        try:
            self._carry_on(work or self._first_job)
        except Interrupted:
            self.note("Interrupted. Ramping down.")
        except RigFault:
            pass  # kept in self.fault
        except BaseException as error:
            self._fail(RigFault("controller-fault", f"{type(error).__name__}: {error}"))
            raise
        finally:
            self._wind_down()

    def _carry_on(self, work: Callable[[], None]) -> None:
        while True:
            try:
                work()
                if self.job.stay:
                    self._attend()
                return
            except Redirect as redirect:
                self._held = None
                self.loop.request(Signal("release"))
                work = functools.partial(self._requested, redirect.target)
            except RigFault as fault:
                self._fail(fault)
                if not (self.job.stay and self._link_alive and self.watched()):
                    raise
                work = self._await_clear

    def tick(self) -> None:
        """One tick, then whatever must break into the work in hand."""
        try:
            (self.loop.run_fused if self.fused else self.loop.tick)()
        except RigFault:
            self._link_alive = False
            raise
        if self.fault is None:
            if self.plant.status != "armed":
                self._check_plant()
            if self.controller.state == supervisor.STOPPED or self.loop.health.fault:
                raise (
                    self.controller.fault()
                    or self.loop.health.fault
                    or RigFault("stopped", "the controller was stopped.")
                )
        if self.controller.custom_law:
            self.controller.custom_law.raise_failure()
        if self.interrupted:
            raise Interrupted
        if self.inbox:
            self.inbox.popleft()()

    def _check_plant(self) -> None:
        if self.plant.status == "tripped":
            raise self.plant.trip_cause()
        if self._expect_armed:
            raise RigFault("disarmed", "the device disarmed by itself. Check why it was shut down.")

    def until(self, done: Callable[[], Any], samples: float = math.inf) -> bool:
        end = self.loop.recorder.rows + samples
        while not done():
            if self.loop.recorder.rows >= end:
                return False
            self.tick()
        return True

    def note(self, text: str) -> None:
        self.loop.recorder.event("note", text=text)

    def tune(self, tune: Tune) -> None:
        self.loop.request(tune)
        self.loop.recorder.event("settings", **self.controller.settings())

    def arm(self) -> None:
        """A request can break into this, so a later call takes it up where it was left."""
        if not self._expect_armed and self.plant.status != "armed":
            readings = []
            for _ in range(LISTEN_SAMPLES if self.rig.keys.link else 0):
                self.tick()
                readings.append(self.loop.sample.measured[0])
            self.tune(Tune(noise=noise_of(np.array(readings))))
            self.note("Arming, and ramping the forcing up.")
            self.plant.arm()
            self._ramping = True
        if self._ramping:
            self._expect_armed |= self.until(lambda: self.plant.status == "armed", self._patience(0))
            if not (self._expect_armed and self.until(lambda: self.loop.sample.level >= 1, self._patience(60))):
                raise RigFault("refused", "the plant did not arm. Run `rtcontrol check --conformance` on its firmware.")
        self._expect_armed, self._ramping = True, False

    def disarm(self) -> None:
        self._expect_armed = False
        self.plant.disarm()

    def _patience(self, ramp_seconds: float) -> float:
        return (OBEY_TIME + ramp_seconds) / self.rig.interval

    def _first_job(self) -> None:
        job, outlook = self.job, None
        self.tune(Tune())
        self.arm()
        if isinstance(self.plant, SimulatedPlant):
            outlook = Outlook(0, 0, 0.0, [*self.plant.start, 0.0])
        elif not self._go_to_source():
            return
        elif job.source is not None and job.from_phase is not None:
            start = self._await_phase(job.source, job.from_phase)
            if start is None:
                return
            outlook = look_ahead(self.controller.snapshot(), start)
        if job.target is not None:
            self._switch(job.target, job.to_phase, outlook)
        elif job.source is not None:
            self._held = job.source
            if job.guard:
                self.steer(job.source, None, outlook)

    def _go_to_source(self) -> bool:
        recogniser, source = self.loop.recogniser, self.job.source
        self.until(lambda: recogniser.offsets, SETTLE_PERIODS * self._per_period)
        self.note(
            f"The rig is on {recogniser.name}." if recogniser.name else "The rig has settled on no known attractor."
        )
        return source is None or source in recogniser.offsets or self.steer(source)

    def _await_phase(self, source: int, phase: int) -> int | None:
        """The sample at which the rig, being on `source`, next passes that phase, once it is near."""
        period, turns = self.controller.tables[source].period, self.rig.step / self.rig.period
        if not self.until(lambda: source in self.loop.recogniser.offsets, (period + SETTLE_PERIODS) * self._per_period):
            self.note("The rig did not stay on the starting attractor, so its phase is unknown.")
            return None
        sample = self.loop.sample
        cycle = sample.cycle + math.ceil(sample.phase + self._thinking * turns + 1e-9)
        cycle += (phase - cycle - self.loop.recogniser.offsets[source]) % period
        start = sample.index + math.ceil((cycle - sample.cycle - sample.phase) / turns + 1e-6)
        self.until(lambda: self.loop.sample.index >= start - self._thinking - samples_to_let_go(self.controller.core))
        return start

    def _requested(self, target: int | None) -> None:
        if target is not None:
            self.arm()
            self._switch(target)

    def _switch(self, target: int, to_phase: int | None = None, outlook: Outlook | None = None) -> None:
        self.switched, self._held = False, target
        try:
            self.switched = self.steer(target, to_phase, outlook)
        finally:
            if self.controller.target == target:
                self.score, self.engaged_at = self.controller.score(), int(self.controller.core.score.since)

    def steer(self, target: int, to_phase: int | None = None, outlook: Outlook | None = None) -> bool:
        """Steer, let go and watch, and try again while there is time. True if the rig stays there."""
        controller, name = self.controller, self.controller.tables[target].name
        self.note(f"Steering to {name}.")
        goal = Goal(target, to_phase, 0)
        while controller.state != supervisor.FAILED or not goal.retry:
            order = self._prepare(goal, outlook)
            self.loop.request(order)
            self.until(lambda: controller.state in (supervisor.HOLDING, supervisor.LOST, supervisor.FAILED))
            if controller.state == supervisor.HOLDING:
                self.note(
                    f"On {name}: it stayed for {self.rig.keys.control.watch_periods} forcing periods with no control."
                )
                return True
            goal, outlook = Goal(target, None, order.goal.deadline, retry=True), None
        self.until(lambda: controller.core.u == 0)
        self.note(f"The switch to {name} failed: control.timeout passed. The input is back at 0.")
        return False

    def _prepare(self, goal: Goal, outlook: Outlook | None) -> Order:
        """Have the worker make an order that starts far enough ahead, ticking meanwhile."""
        controller, control = self.controller, self.rig.keys.control
        free = outlook is None and goal.to_phase is None and controller.state != supervisor.LOST
        offset = self.loop.recogniser.offsets.get(goal.target) if free else None  # it may be there already
        while True:
            snapshot = controller.snapshot()
            start = (
                outlook.index if outlook else self.loop.recorder.index + samples_to_let_go(snapshot) + self._thinking
            )
            if not goal.retry:
                goal = Goal(goal.target, goal.to_phase, start + math.ceil(control.timeout / self.rig.step))
            if offset is None:
                table = controller.tables[goal.target]
                future = self._worker.submit(make_order, snapshot, goal, outlook or start, table, controller.authority)
            else:
                future = self._worker.submit(only_watch, snapshot, goal, start, offset)
            if self.plant.real_time and self.loop.recorder.rows:
                self.until(future.done)
            while concurrent.futures.wait([future], 0.05).not_done:
                self.plant.wait()
                if self.interrupted:
                    raise Interrupted
            order = future.result()
            if order.outlook.index > self.loop.recorder.index + self.plant.timing.lead:
                break
            outlook, self._thinking = None, 2 * max(self._thinking, 1)
        if controller.authority and order.plan is None:
            self.note("No plan was found within the bounds. Falling back to the paper's law.")
        return order

    def _attend(self) -> None:
        while True:
            self.until(lambda: self.controller.state == supervisor.LOST)
            self.switched = False
            if self._held is not None and self.job.guard:
                self.note("Knocked off the target.")
                self.switched = self.steer(self._held)
                self.recoveries += self.switched
                if not self.switched:
                    self.note("The guard has given up. Picking a target in the monitor starts it again.")
            else:
                self.note("The rig has left the target. --guard would steer it back.")
                self.loop.request(Signal("release"))

    def _fail(self, fault: RigFault) -> None:
        self.fault, self._expect_armed, self._held = fault, False, None
        self.plant.trip(fault.name == "emergency-stop")
        self.loop.request(Signal("stop"))
        self.loop.recorder.event("fault", name=fault.name, text=str(fault))

    def _await_clear(self) -> None:
        """A tripped run lives on only for a monitor, from which the trip can be cleared."""
        assert self.fault
        self.note(f"Tripped ({self.fault.name}). Clear the trip in the monitor, or close it to end the run.")
        self._was_clear = False
        self.until(lambda: self._was_clear or not self.watched())
        if not self._was_clear:
            raise self.fault
        self.plant.clear()
        round_trips = 4 * (self.plant.timing.lead + 1)
        if not self.until(lambda: self.plant.status == "disarmed", CLEAR_TIME / self.rig.interval + round_trips):
            raise self.fault
        self.fault = self.loop.health.fault = None
        self.loop.request(Signal("clear"))
        self.note("The trip is cleared. The rig stays disarmed until a switch is asked for.")

    def allow_clear(self) -> None:
        self._was_clear = True

    def _wind_down(self) -> None:
        """Bring the plant to rest and record it. If the link is dead, the device's watchdog does that."""
        self.ending = True
        if self.plant.status != "tripped" and self.controller.state != supervisor.STOPPED:
            self.plant.disarm()
        steering = self.controller.state in (supervisor.WAITING, supervisor.STEERING)
        if steering or (self.controller.state != supervisor.STOPPED and not self.plant.at_rest()):
            self.loop.request(Signal("release"))
        bounds = self.controller.settings()
        end = (
            self.loop.recorder.rows
            + self._patience(10)
            + self.rig.bounds.max_input / (bounds["max_rate"] * self.rig.step)
        )
        with contextlib.suppress(RigFault):
            while self._link_alive and self.loop.recorder.rows < end:
                if self.plant.at_rest() and self.controller.core.u == 0:
                    break
                self.loop.tick()
                try:
                    if self.inbox:
                        self.inbox.popleft()()
                except RigFault as stop:
                    self._fail(stop)
        if self.rig.keys.link and self._link_alive and not self.plant.at_rest():
            self.note("The device did not confirm that it is at rest. Check the rig before touching it.")
        elif self.plant.status == "tripped" and self.fault is None and self.controller.state != supervisor.STOPPED:
            self._fail(self.plant.trip_cause())
        self.loop.recorder.flush()
