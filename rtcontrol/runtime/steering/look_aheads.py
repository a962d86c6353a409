"""How far the paper's law looks ahead on each way from one motion to another, and saying when it finds no way."""

import dataclasses
import math

from rtcontrol.control.controller import Controller
from rtcontrol.control.core import Core
from rtcontrol.control.rehearsal import PATIENCE, Choice, choose_look_ahead, look_aheads_for
from rtcontrol.control.requests import Goal
from rtcontrol.models.jit import copy_record
from rtcontrol.runtime.session import Session

LOOSER = 3.0  # times a bound or the tolerance, that is tried in search of a remedy


class LookAheads:
    """For one forcing and one set of tables. Under any other law it has nothing to do."""

    def __init__(self, session: Session) -> None:
        self._session, self._controller = session, session.controller
        self._chosen: dict[tuple[int, int], Choice] = {}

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
        """Note each way that the law cannot go: from the source, or else from any motion."""
        session, controller = self._session, self._controller
        if controller.law != "paper" or not session.rig.keys.link or len(controller.tables) < 2:
            return
        for start in self._sources(target) if source is None or source == target else [source]:
            if not self._choice(start, target).arrivals:
                way = f"from {controller.tables[start].name} to {controller.tables[target].name}"
                found = f"On the model, the paper's law does not get {way} within {PATIENCE} forcing periods."
                remedy = session.compute(_remedy, controller, controller.snapshot(), start, target)
                session.note(f"{found} {remedy}", keep=True)

    def _distance_from(self, number: int) -> float:
        table, core = self._controller.tables[number], self._controller.core
        return min(math.dist(table.at(cycle, core.phase), core.z[: core.n]) for cycle in range(table.period))

    def _sources(self, target: int) -> list[int]:
        return [number for number in range(len(self._controller.tables)) if number != target] or [target]

    def _choice(self, source: int, target: int) -> Choice:
        session, controller = self._session, self._controller
        if (source, target) not in self._chosen:
            if session.plant.real_time:
                session.tick()  # from its first sample on, it is served while the worker computes
            self._chosen[source, target] = session.compute(_choose, controller, controller.snapshot(), source, target)
        return self._chosen[source, target]


def _choose(controller: Controller, snapshot: Core, source: int, target: int, any_look_ahead: bool = False) -> Choice:
    given, tables = controller.rig.keys.paper.look_ahead, controller.tables
    among = look_aheads_for(snapshot) if given is None or any_look_ahead else (given,)
    snapshot.flow = controller.flow_with(controller.learnt)  # at full forcing
    return choose_look_ahead(snapshot, controller.new_strategy("paper"), tables[source], tables[target], among)


def _remedy(controller: Controller, snapshot: Core, source: int, target: int) -> str:
    """Only what helps in a further rehearsal is named."""
    rig = controller.rig
    is_set = rig.keys.paper.look_ahead is not None
    if is_set and _choose(controller, snapshot, source, target, any_look_ahead=True).arrivals:
        return "It does with another look-ahead. Leave paper.look_ahead out, to have that chosen."
    bounds = f"channels.{rig.channel}"
    faster = copy_record(snapshot, max_change=LOOSER * snapshot.max_change)
    stronger = copy_record(faster, max_input=LOOSER * snapshot.max_input)
    for keys, core in ((f"{bounds}.max_rate", faster), (f"{bounds}.max_input and max_rate", stronger)):
        if _choose(controller, core, source, target).arrivals:
            return f"It does with {LOOSER:g} times {keys}, if the rig can bear that. Or use --law planned."
    return f"Nor does it with {LOOSER:g} times the bounds. Use --law planned, or another channel or forcing."
