"""What a strategy is, and finding one by its name."""

import importlib
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from rtcontrol.control.core import Core, Hooks
from rtcontrol.control.rehearsal import rehearse
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.supervisor import ARRIVE, NOTHING
from rtcontrol.models.jit import Struct, address_of
from rtcontrol.orbits.table import Table
from rtcontrol.rig.rig import LAWS, Rig

Hook = Callable[[Any, Core], float]  # gets the strategy's own state, and the core


class Strategy:
    """The hooks are plain functions that numba can compile without allocating. They may write only their own state.

    `step` and `verdict` are asked about `core.now`: once for each sample that is answered, and then, on a copy of the
    state, for each predicted sample of the horizon. `observe` sees every real sample, as `core.index` and `core.z`,
    even while the strategy is not steering.
    """

    name: ClassVar[str]
    State: ClassVar[type[Struct]]
    step: ClassVar[Hook]  # returns the wanted input, which the limiter then bounds
    verdict: ClassVar[Hook]  # returns NOTHING to go on, ARRIVE or STRAY
    observe: ClassVar[Hook | None] = None
    needs_model: ClassVar[bool] = True
    plans_ahead: ClassVar[bool] = False  # whether `refit` is quick, so that switches are worth preparing in advance

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        words = math.ceil(self.State.dtype.itemsize / 8)
        self._memory = np.zeros((2, words))
        self.state: Any = np.frombuffer(self._memory[0].data, self.State.dtype, 1).view(np.recarray)[0]
        self.hooks = Hooks.new(
            **self.compiled(), state=self._memory[0].ctypes.data, imagined=self._memory[1].ctypes.data, words=words
        )

    @classmethod
    def compiled(cls) -> dict[str, int]:
        """The address of each hook, or 0."""
        hooks = {"step": cls.step, "verdict": cls.verdict, "observe": cls.observe}
        return {name: address_of(hook, cls.State, Core) if hook else 0 for name, hook in hooks.items()}

    def reset(self, request: Engage) -> None:
        """Get ready to steer. This runs between two ticks, so it must be quick."""

    def failure(self) -> Exception | None:
        """What went wrong in a hook, since no exception can cross compiled code."""
        return None

    def prepare(self, snapshot: Core, goal: Goal, start: PredictedState, target: Table) -> Engage | None:
        """Slow work beside the loop, on an instance of its own. This picks the target's phase that arrives soonest."""
        offsets, state = target_offsets(goal, start, target), start.state[: snapshot.n]
        offsets.sort(key=lambda offset: math.dist(target.at(start.cycle + offset, start.phase), state))
        requests = [Engage(self.name, goal, start, offset) for offset in offsets]
        if len(requests) == 1 or not self.needs_model:
            return requests[0]
        return self.soonest(snapshot, requests, target) or requests[0]

    def soonest(self, snapshot: Core, requests: list[Engage], target: Table) -> Engage | None:
        """The one that arrives first in rehearsal, if any does before its deadline."""
        best, least = None, (requests[0].goal.deadline - requests[0].start.index) * snapshot.turns
        for request in requests:
            if (periods := rehearse(snapshot, self, request, target, least)) < least:
                best, least = request, periods
        return best

    def refit(self, core: Core, prepared: Engage, goal: Goal, start: PredictedState, target: Table) -> Engage | None:
        """`prepared` again, from a start that is close to its own in phase and state."""
        return None


def find_strategy(name: str) -> type[Strategy]:
    """Only listed names are looked up, so a log cannot cause any other import."""
    if name not in (*LAWS, "probe", "excite", "hold", "reference"):
        raise ValueError(f"there is no strategy '{name}'")
    module = importlib.import_module(f"rtcontrol.control.strategies.{name}")
    kinds = (kind for kind in vars(module).values() if isinstance(kind, type) and issubclass(kind, Strategy))
    return next(kind for kind in kinds if getattr(kind, "name", None) == name)


def target_offsets(goal: Goal, start: PredictedState, target: Table) -> list[int]:
    """The cycle offsets that the goal allows."""
    phases = range(target.period) if goal.to_phase is None else [goal.to_phase]
    return [(phase - start.cycle) % target.period for phase in phases]


def feedback_verdict(state: Any, core: Core) -> float:
    """For a law that steers until it is within the tolerance."""
    return ARRIVE if core.now.distance <= core.rules.tolerance else NOTHING
