"""How far the paper's law looks ahead on each way from one motion to another, and saying when it finds no way."""

import dataclasses
import math

from rtcontrol.control.controller import Controller
from rtcontrol.control.core import FILTERED, Core
from rtcontrol.control.rehearsal import PATIENCE, TIMING_ERRORS, Choice, choose_look_ahead, look_aheads_for
from rtcontrol.control.requests import Goal
from rtcontrol.models.jit import copy_record
from rtcontrol.runtime.session import Session

WIDER = 3.0  # times a bound, that is tried in search of a remedy
UNSURE = "On the model, the paper's law"


class LookAheads:
    """For one set of tables. Under any other law it has nothing to do."""

    def __init__(self, session: Session) -> None:
        self._session, self._controller = session, session.controller
        self._chosen: dict[tuple[int, int, float, float], Choice] = {}  # by the two tables and the forcing

    def forget(self) -> None:
        self._chosen.clear()

    def added_to(self, goal: Goal) -> Goal:
        """A plain model has no shaker to look past, so there the law is the printed one unless the file says so."""
        rig = self._session.rig
        if self._controller.law != "paper":
            return goal
        if rig.keys.paper.look_ahead is not None or not rig.keys.link:
            return dataclasses.replace(goal, look_ahead=rig.keys.paper.look_ahead or 0.0)
        assert goal.target is not None
        choice = self._choice(min(self._sources(goal.target), key=self._distance_from), goal.target)
        return dataclasses.replace(goal, look_ahead=choice.look_ahead, rehearsed=choice.arrivals > 0)

    def rehearse(self, source: int | None, target: int) -> None:
        """From the source, or else from every other motion."""
        if self._controller.law == "paper" and self._session.rig.keys.link:
            for start in self._sources(target) if source is None or source == target else [source]:
                self._choice(start, target)

    def _distance_from(self, number: int) -> float:
        table, core = self._controller.tables[number], self._controller.core
        return min(math.dist(table.at(cycle, core.phase), core.z[: core.n]) for cycle in range(table.period))

    def _sources(self, target: int) -> list[int]:
        return [number for number in range(len(self._controller.tables)) if number != target] or [target]

    def _choice(self, source: int, target: int) -> Choice:
        session, controller = self._session, self._controller
        key = source, target, controller.omega, controller.level
        if key not in self._chosen:
            if session.plant.real_time:
                session.tick()  # from its first sample on, it is served while the worker computes
            self._chosen[key] = choice = session.compute(_choose, controller, controller.snapshot(), source, target)
            if not choice.is_sure and source != target:
                way = f"from {controller.tables[source].name} to {controller.tables[target].name}"
                found = f"in {choice.arrivals} of {len(TIMING_ERRORS)} rehearsals of {PATIENCE} forcing periods"
                remedy = session.compute(_remedy, controller, controller.snapshot(), source, target)
                session.note(f"{UNSURE} got {way} {found}. {remedy}", keep=True)
        return self._chosen[key]


def _choose(controller: Controller, snapshot: Core, source: int, target: int, any_look_ahead: bool = False) -> Choice:
    given, tables = controller.rig.keys.paper.look_ahead, controller.tables
    among = look_aheads_for(snapshot) if given is None or any_look_ahead else (given,)
    snapshot.flow = controller.flow_with(controller.learnt)  # at full forcing
    snapshot.estimation = FILTERED  # even if the model is not in use yet
    return choose_look_ahead(snapshot, controller.new_strategy("paper"), tables[source], tables[target], among)


def _remedy(controller: Controller, snapshot: Core, source: int, target: int) -> str:
    """Only what helps in further rehearsals is named."""
    paper, bounds = controller.rig.keys.paper, f"channels.{controller.rig.channel}"
    if paper.look_ahead is not None and _choose(controller, snapshot, source, target, any_look_ahead=True).is_sure:
        return "Another look-ahead would help. Leave paper.look_ahead out, to have that chosen."
    faster = copy_record(snapshot, max_change=WIDER * snapshot.max_change)
    changes = {f"{WIDER:g} times {bounds}.max_rate": faster}
    if paper.authority < 1:
        changes["paper.authority = 1"] = copy_record(snapshot, max_input=snapshot.max_input / paper.authority)
    changes[f"{WIDER:g} times both bounds of {bounds}"] = copy_record(faster, max_input=WIDER * snapshot.max_input)
    for words, core in changes.items():
        if _choose(controller, core, source, target).is_sure:
            return f"It would help to give it {words}, if the rig can safely bear that. Or use --law planned."
    return "Wider bounds did not help either. Use --law planned, or another channel or forcing."
