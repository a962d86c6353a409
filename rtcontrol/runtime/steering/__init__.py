"""Switching: recognise the motion, steer to a target, keep the score, and notice when the rig leaves it."""

import dataclasses
import math
from typing import Any

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.controller import Score
from rtcontrol.control.lookahead import predict_state, samples_to_let_go
from rtcontrol.control.requests import Forcing, PredictedState, Retarget, Tune
from rtcontrol.errors import RigFault
from rtcontrol.fitting.adaptation import carry_orbits
from rtcontrol.orbits.table import Table
from rtcontrol.runtime.forcing import Shaker
from rtcontrol.runtime.guarding import Guarding
from rtcontrol.runtime.result import Report
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.steering.delayed import Delayed
from rtcontrol.runtime.steering.free import SETTLE_PERIODS, Free
from rtcontrol.runtime.steering.hold import Hold
from rtcontrol.runtime.steering.look_aheads import LookAheads
from rtcontrol.runtime.steering.plans import Plans
from rtcontrol.runtime.steering.switch_record import SwitchRecord
from rtcontrol.runtime.targets import Target

CUT_SHORT: str | None = "it was cut short"


class Steering:
    def __init__(self, session: Session, shaker: Shaker, guarding: Guarding, holds: bool) -> None:
        """If it `holds`, the feedback stays on at the target."""
        self._session, self._shaker, self._holds, self._controller = session, shaker, holds, session.controller
        self._guarding = guarding
        self._is_delayed = session.rig.keys.control.law == "delayed" and not session.controller.custom_law
        self._given = list(session.controller.tables)  # before any adaptation
        self._look_aheads = LookAheads(session)
        self._plans, self._expected = Plans(session, self._look_aheads), list[str]()
        self._latest: Free | None = None  # the way to the latest target
        self._switches: list[dict[str, Any]] = []
        self._report, self.on_target, self._knocked = Report(), False, False

    def report(self) -> Report:
        residual = self._latest.residual_input if self._latest and self.on_target else None
        switched, held = (False, self.on_target) if self._holds else (self.on_target, None)
        report = dataclasses.replace(self._report, switched=switched, held=held, residual_input=residual)
        return dataclasses.replace(report, switches=list(self._switches))

    def retarget(self, tables: list[Table]) -> None:
        """These are for the forcing that is now wanted."""
        controller, given = self._controller, {table.name: table.states for table in self._given}
        if not all(np.array_equal(table.states, given.get(table.name, ())) for table in tables):
            self._shaker.leave_model()
            self._session.loop.request(Retarget(tables))
            self._session.loop.request(Forcing(*self._shaker.wanted, [None] * len(tables)))
            self._given = list(controller.tables)
            self._look_aheads.forget()
            self._session.set_absent([])

    def _take_over(self) -> None:
        """Arm, bring the model to the forcing, and compare the rig with it."""
        session, controller = self._session, self._controller
        self._expect()
        self._shaker.arm()
        if not controller.in_use or (controller.omega, controller.level) != self._shaker.wanted:
            if controller.features.model:
                forcing, absent = session.compute(self._carried, *self._shaker.wanted)
                session.loop.request(forcing)
                session.set_absent(absent)
            session.tune(Tune(model=True))
            self._plans = Plans(session, self._look_aheads)
            self._expect()
        self._guarding.compare_with_model()

    def expect(self, names: list[str]) -> None:
        """Switches to these are prepared in idle time, the likeliest first."""
        self._expected = names
        self._expect()

    def _expect(self) -> None:
        names = [table.name for table in self._controller.tables]
        self._plans.expect([names.index(name) for name in self._expected if name in names])
        self._session.each_period = self._plans.tend

    def _carried(self, omega: float, level: float) -> tuple[Forcing, list[str]]:
        """The tables at that forcing, and the names of those whose motions are gone there."""
        controller, absent = self._controller, []
        flow = controller.forced(controller.flow_with(controller.learnt), omega, level)
        starts = carry_orbits(controller, flow)
        forcing = omega, float(flow.p[controller.core.forcing])
        for k, table in enumerate(controller.tables):
            own = [table.parameters.get(name, 0) for name in ("omega", str(controller.rig.model.forcing))]
            is_at_its_own = np.allclose(own, forcing, 1e-9, 0)
            if starts[k] is None and not is_at_its_own:
                absent.append(table.name)
            if table.measured and is_at_its_own:  # there it outranks the model's
                starts[k] = None
        return Forcing(omega, level, starts, controller.tables_from(flow, starts)), absent

    def choose_law(self, law: str) -> None:
        if law != self._controller.law:
            self._controller.law, self._plans = law, Plans(self._session, self._look_aheads)

    def _known_start(self) -> PredictedState | None:
        known = None if self._session.recorder.rows else self._session.plant.known_start()
        return PredictedState(0, 0, 0.0, [*known, 0.0]) if known else None

    def rehearse(self, target: Target, source: Target | None) -> None:
        """A forcing other than the rig file's gets its model only once it is on, and is rehearsed then."""
        controller, names = self._controller, [table.name for table in self._controller.tables]
        has_its_model = (controller.omega, controller.level) == self._shaker.wanted
        if has_its_model and target.name in names:
            start = names.index(source.name) if source and source.name in names else None
            self._look_aheads.rehearse(start, names.index(target.name))

    def recognise(self, expected: list[str]) -> list[str] | None:
        session, self._expected = self._session, expected
        self._take_over()
        if self._known_start():
            return None
        recogniser = session.loop.recogniser
        if self._is_delayed:
            session.wait(SETTLE_PERIODS)
            return [recogniser.name] if recogniser.name else []
        self._plans.correct_the_well()
        session.until(lambda: recogniser.offsets, SETTLE_PERIODS * session.per_period)
        name = recogniser.name
        session.note(f"The rig is on {name}." if name else "The rig has settled on no known attractor.")
        return [*filter(None, [name]), *(self._controller.tables[number].name for number in recogniser.offsets)]

    def _way_to(self, target: Target, holds: bool) -> Free:
        if self._is_delayed:
            return Delayed(self._session, self._plans, self._guarding, target, holds=holds)
        return (Hold if holds else Free)(self._session, self._plans, self._guarding, target)

    def _reach(
        self, way: Free, source: Target | None = None, to_phase: int | None = None, start: PredictedState | None = None
    ) -> bool:
        """However it ends, it is put on record."""
        session, name = self._session, way.target.name
        if name in session.absent:
            session.note(f"The model has no {name} at the present forcing, so the rig is not steered there.")
            return False
        session.note(f"Steering to {name}{' by time-delayed feedback' * self._is_delayed}.")
        record, problem = SwitchRecord(session, way, source, to_phase, self._shaker), CUT_SHORT
        try:
            if problem := way.reach(to_phase, start):
                if self._controller.state != supervisor.FAILED:
                    session.release()
                session.until(lambda: self._controller.core.u == 0)
                session.note(f"The switch to {name} failed, and the input is back at 0: {problem}.")
        finally:
            if way.law or problem:  # a rig that was there already has made no switch
                self._switches.append(record.close(problem))
        return not problem

    def approach(self, target: Target) -> bool:
        self._take_over()
        return self._reach(self._way_to(target, False))

    def steer(self, target: Target, source: Target | None, from_phase: int | None, to_phase: int | None) -> bool:
        session, core = self._session, self._controller.core
        self.on_target, self._knocked, asked_at = False, False, session.recorder.index + 1
        was_armed = self._shaker.armed
        self._take_over()
        if not (was_armed or self._is_delayed):
            self._plans.correct_the_well()
        self._latest = way = self._way_to(target, self._holds)
        start = self._known_start()
        if not start and source and from_phase is not None and not self._is_delayed:
            start = self._await_phase(self._way_to(source, False).number, from_phase)
            if not start:
                return False
        before = int(core.tally.since)
        try:
            self.on_target = self._reach(way, source, to_phase, start)
        finally:
            engaged_at = int(core.tally.since)
            score = way.score() if engaged_at != before else Score()
            self._report = Report(
                **vars(score),
                recoveries=self._report.recoveries,
                wait_time=max(engaged_at - asked_at, 0) * session.rig.step if score != Score() else None,
                law=way.law,
                look_ahead=way.look_ahead,
                engaged_at=engaged_at if engaged_at != before else 0,
            )
        return self.on_target

    def steer_back(self) -> bool:
        assert self._latest
        self._take_over()
        self._latest = self._way_to(self._latest.target, self._holds)
        self.on_target = self._reach(self._latest)
        if self.on_target and self._knocked:
            self._report = dataclasses.replace(self._report, recoveries=self._report.recoveries + 1)
            self._knocked = False
        return self.on_target

    def _await_phase(self, source: int, phase: int) -> PredictedState | None:
        """Where the rig, being on `source`, next passes that phase, once it is near."""
        session, loop, core, planning = self._session, self._session.loop, self._controller.core, self._plans.planning
        period, turns = self._controller.tables[source].period, float(core.turns)
        if not session.until(lambda: source in loop.recogniser.offsets, (period + SETTLE_PERIODS) * session.per_period):
            session.note("The rig did not stay on the starting attractor, so its phase is unknown.")
            return None
        sample = loop.sample
        cycle = sample.cycle + math.ceil(sample.phase + planning * turns + 1e-9)
        cycle += (phase - cycle - loop.recogniser.offsets[source]) % period
        start = sample.index + math.ceil((cycle - sample.cycle - sample.phase) / turns + 1e-6)
        session.until(lambda: loop.sample.index >= start - planning - samples_to_let_go(core))
        return predict_state(self._controller.snapshot(), start)

    def await_leaving(self) -> None:
        if not (self._latest and self.on_target):
            return self._session.wait(math.inf)
        try:
            self._latest.await_leaving()
            self.on_target, self._knocked = False, True
        except RigFault as fault:
            self.on_target = fault.name == "emergency-stop"  # after any other, where the rig was is in doubt
            raise
        finally:
            self.on_target &= not self._latest.is_far_off()
