"""Preparing switches beside the loop. In idle time, plans are made in advance and the model is adapted to the rig."""

import collections
import concurrent.futures
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

from rtcontrol.control import supervisor
from rtcontrol.control.controller import Controller
from rtcontrol.control.core import Core
from rtcontrol.control.lookahead import predict_state, samples_to_let_go
from rtcontrol.control.requests import Engage, Goal, PredictedState, Tune
from rtcontrol.fitting import wells
from rtcontrol.fitting.adaptation import Adaptation, adapt
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.runtime.interlock import State
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.steering.look_aheads import LookAheads

PLANNING_TIME = 0.25  # seconds allowed for a plan. A device in lockstep gives each idle task just this long.
FITTING_TIME = 0.016  # and for fitting a prepared plan to the state that the rig is really in
STARTS = 3  # of prepared plans, in each forcing period of an attractor
REFITS = 3  # prepared plans that are tried before one is made afresh
ADAPT_FROM, ADAPT_EVERY, LEAST_TO_ADAPT = 20, 32, 8  # forcing periods

Route = tuple[int, int]  # from one table to another

EITHER_WELL = "The sensor does not show which well the rig is in, and the motion would fit either."


class Plans:
    """For one forcing and one set of tables. Idle tasks run one at a time, and are looked at once in each period."""

    def __init__(self, session: Session, look_aheads: LookAheads) -> None:
        self._session, self._controller, core = session, session.controller, session.controller.core
        interval, self._hurried = session.rig.interval, session.plant.real_time or session.rig.keys.link is not None
        self.planning = math.ceil(PLANNING_TIME / interval) * self._hurried  # samples, doubled if too few
        self._unchangeable = int(core.lead + core.block - 1 + core.input_delay)  # samples from the newest on
        self._fitting = math.ceil(FITTING_TIME / interval) + self._unchangeable
        self._allowed = math.ceil(PLANNING_TIME / interval) - session.per_period // 2
        self._routes: list[Route] = []  # that may be asked for, the likeliest first
        self._plans: dict[Route, dict[int, Engage | None]] = collections.defaultdict(dict)  # by their start's number
        self._doing: tuple[concurrent.futures.Future[Any], Callable[[Any], None], int] | None = None
        self._forced = 0  # forcing periods at full forcing since the last adaptation
        self._look_aheads = look_aheads
        self.guarded: int | None = None  # the table whose shrinking margin is worth a warning
        self._warned, rig = False, session.rig
        self._has_wells = (
            rig.derivative and session.controller.features.model and len(wells.find_wells(rig, core.flow)) > 1
        )

    def expect(self, targets: list[int]) -> None:
        """The first is the likeliest, and the second the likeliest to start from."""
        sources = range(len(self._controller.tables) if self._hurried else 0)
        routes = [(source, target) for target in targets for source in sources if source != target]
        self._routes = sorted(routes, key=lambda route: (route[1] != targets[0], route[0] not in targets[1:2]))

    def prepare(self, goal: Goal, start: PredictedState | None) -> Engage | None:
        """Have the worker prepare a switch that starts far enough ahead, ticking meanwhile. None if there is no way."""
        session, controller, recorder = self._session, self._controller, self._session.recorder
        timeout = math.ceil(session.rig.keys.control.timeout / session.rig.step)
        free, goal = start is None and goal.to_phase is None, self._look_aheads.added_to(goal)
        assert goal.target is not None

        def starting_at(index: int) -> Goal:
            return goal if goal.retry else dataclasses.replace(goal, deadline=index + timeout)

        if free and (offset := self._there_already(goal.target)) is not None:  # so it is only watched
            index = recorder.index + samples_to_let_go(controller.core)
            return Engage("probe", starting_at(index), predict_state(controller.snapshot(), index), offset)
        tried, asked = list[Engage](), recorder.index
        while free and len(tried) < REFITS:
            earliest = max(recorder.index, asked + len(tried) * self._fitting)  # in lockstep too
            if not (soonest := self._soonest(goal.target, earliest + self._fitting, tried)):
                break
            index, prepared = soonest
            tried.append(prepared)
            request = session.compute(controller.refit, controller.snapshot(), prepared, starting_at(index), index)
            if request and index > recorder.index + self._unchangeable:
                return request
        while True:
            snapshot = controller.snapshot()
            index = start.index if start else recorder.index + samples_to_let_go(snapshot) + self.planning
            request = session.compute(controller.prepare, snapshot, starting_at(index), start or index)
            if not request or index > recorder.index + self._unchangeable:
                return request
            start, self.planning = None, 2 * max(self.planning, 1)

    def _there_already(self, target: int) -> int | None:
        """The offset, if the rig is on the target. After a miss, that must be at another of its phases."""
        controller, offset = self._controller, self._session.loop.recogniser.offsets.get(target)
        missed = controller.state == supervisor.LOST and controller.target == target
        same_phase = offset is not None and (offset - controller.core.offset) % controller.core.period == 0
        return None if missed and same_phase else offset

    def tend(self) -> None:
        """Take in a task that is done, and start the next if nothing is being steered."""
        session, controller = self._session, self._controller
        if not controller.in_use:
            return
        self._forced = self._forced + 1 if session.interlock.state is State.ARMED else 0
        if self._doing:
            future, _, began = self._doing
            if not (future.done() if session.plant.real_time else session.recorder.rows - began >= self._allowed):
                return
            self._finish()
        idle = controller.state in (supervisor.IDLE, supervisor.WATCHING, supervisor.HOLDING)
        if not idle or session.interlock.fault:
            return
        missing = next(self._missing(), None)
        if controller.features.adaptive and self._forced >= (2 if missing else 1) * ADAPT_EVERY:
            self._start_adapting()
        elif missing:
            self._start_planning(*missing)

    def _start(self, take: Callable[[Any], None], work: Callable[[Core], Any]) -> None:
        self._doing = self._session.submit(work, self._controller.snapshot()), take, self._session.recorder.rows

    def _finish(self) -> None:
        if self._doing:
            future, take, _ = self._doing
            self._doing = None
            take(self._session.wait_for(future))

    def correct_the_well(self) -> bool:
        """A sensor of velocity or acceleration does not show which it is. True if the estimate had to be moved."""
        session, controller = self._session, self._controller
        if not self._has_wells:
            return False
        session.until(lambda: self._forced >= wells.PERIODS)
        rows, snapshot = session.latest(wells.PERIODS * session.per_period), controller.snapshot()
        shift = session.compute(lambda: wells.shift_to_its_well(controller, snapshot, rows()))
        if shift is None:
            session.note(EITHER_WELL, keep=EITHER_WELL not in session.kept_notes)
        elif shift:
            session.loop.request(Tune(shift=shift))
            session.wait(1)
        return bool(shift)

    def adapt_now(self) -> None:
        """After a miss, so that the next attempt does not repeat it."""
        if self._controller.features.adaptive and self._forced >= LEAST_TO_ADAPT:
            self._finish()
            self._start_adapting()
            self._session.until(lambda: self._doing is None)

    def _start_adapting(self) -> None:
        self._forced, rows = 0, self._session.latest(ADAPT_FROM * self._session.per_period)
        self._start(self._take_adaptation, lambda snapshot: adapt(self._controller, snapshot, rows()))

    def _take_adaptation(self, found: Adaptation | None) -> None:
        if found:
            self._session.loop.request(found.request)
        if found and self.guarded is not None and found.fragile[self.guarded] != self._warned:
            self._warned, name = not self._warned, self._controller.tables[self.guarded].name
            warning = f"The rig has drifted, and the margin of {name} is running out. Run `rtcontrol identify` again."
            self._session.note(warning if self._warned else f"The margin of {name} has come back.")

    def _missing(self) -> Iterator[tuple[Route, int]]:
        """Each route gets one start in each forcing period before it gets more."""
        likely = self._session.loop.recogniser.likely
        if self._controller.new_strategy(self._controller.law).plans_ahead:
            for route in sorted(self._routes, key=lambda route: not likely or route[0] != likely[0]):
                numbers = sorted(range(STARTS * self._controller.tables[route[0]].period), key=lambda k: k % STARTS)
                yield from ((route, number) for number in numbers if number not in self._plans[route])

    def _start_planning(self, route: Route, number: int) -> None:
        def take(plan: Engage | None) -> None:
            self._plans[route][number] = plan

        # The first start follows the beginning of a period, where a motion is recognised, as closely as can be.
        turns = number / STARTS + (self._fitting + 2) / self._session.per_period
        self._start(take, lambda snapshot: _plan(self._controller, snapshot, route, turns))

    def _soonest(self, target: int, earliest: int, but: list[Engage]) -> tuple[int, Engage] | None:
        """The sample at which to start, and the prepared plan that ends first from the attractor that the rig is on."""
        core, tables, choices = self._controller.core, self._controller.tables, []
        for source, offset in self._session.loop.recogniser.offsets.items():
            then = core.cycle + offset + core.phase + (earliest - core.index) * core.turns  # along the source's orbit
            for plan in self._plans[source, target].values():
                if plan and plan.plan is not None and not any(plan is other for other in but):
                    turns = (plan.start.cycle + plan.start.phase - then) % tables[source].period
                    start = earliest + round(turns / core.turns)
                    choices.append((start + len(plan.plan), start, plan))
        return min(choices, key=lambda choice: choice[0])[1:] if choices else None


def _plan(controller: Controller, snapshot: Core, route: Route, turns: float) -> Engage | None:
    snapshot.flow = controller.flow_with(controller.learnt)  # at full forcing
    cycle, phase = int(turns), turns % 1
    state = augmented_table(snapshot.flow, controller.tables[route[0]]).at(cycle, phase)
    return controller.prepare(snapshot, Goal(route[1], None, 0), PredictedState(0, cycle, phase, [*state, 0.0]))
