"""How far the paper's law looks ahead on each way from one motion to another, and saying when it finds no way."""

import numpy as np

from rtcontrol.control.controller import Controller
from rtcontrol.control.core import Core
from rtcontrol.control.rehearsal import Choice, choose_look_ahead, look_aheads_for
from rtcontrol.models.jit import copy_record
from rtcontrol.runtime.session import Session

LOOSER = 3.0  # times a bound or the tolerance, that is tried in search of a remedy


class LookAheads:
    """For one forcing and one set of tables. Under any other law it has nothing to do."""

    def __init__(self, session: Session) -> None:
        self._session, self._controller = session, session.controller
        self._chosen: dict[tuple[int, int], Choice] = {}

    def from_here(self, target: int) -> float:
        """From the motion that the rig is on, or else is nearest to."""
        controller, rig = self._controller, self._session.rig
        if controller.law != "paper" or not rig.chooses_look_ahead:
            return (rig.keys.paper.look_ahead or 0.0) if controller.law == "paper" else 0.0
        core = controller.core

        def distance(number: int) -> float:
            table = controller.tables[number]
            states = np.array([table.at(cycle, core.phase) for cycle in range(table.period)])
            return float(np.linalg.norm(states - core.z[: core.n], axis=1).min())

        return self._choice(min(self._sources(target), key=distance), target).look_ahead

    def rehearse(self, source: int | None, target: int) -> bool:
        """Before arming. False if the law has no way to the target: from the source, or else from any motion."""
        session, controller, rig = self._session, self._controller, self._session.rig
        if controller.law != "paper" or not rig.keys.link:
            return True
        sources = self._sources(target) if source in (None, target) else [source]
        hopeless = [each for each in sources if not self._choice(each, target).arrivals]
        for each in hopeless:
            route = f"from {controller.tables[each].name} to {controller.tables[target].name}"
            remedy = session.compute(_remedy, controller, controller.snapshot(), each, target)
            session.note(f"In rehearsal on the model, the paper's law does not get {route}. {remedy}", keep=True)
        return len(hopeless) < len(sources) or not rig.chooses_look_ahead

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
    if not rig.chooses_look_ahead and _choose(controller, snapshot, source, target, any_look_ahead=True).arrivals:
        return "It does with another look-ahead. Leave paper.look_ahead out, to have that chosen."
    bounds = f"channels.{rig.channel}"
    faster = copy_record(snapshot, max_change=LOOSER * snapshot.max_change)
    stronger = copy_record(faster, max_input=LOOSER * snapshot.max_input)
    for keys, core in ((f"{bounds}.max_rate", faster), (f"{bounds}.max_input and max_rate", stronger)):
        if _choose(controller, core, source, target).arrivals:
            return f"It does with {LOOSER:g} times {keys}, if the rig can bear that. Or use --law planned."
    return f"Nor does it with {LOOSER:g} times the bounds. Use --law planned, or another channel or forcing."
