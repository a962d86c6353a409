"""What a search finds: periodic orbits, aperiodic attractors, and the list of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rtcontrol.errors import InputError, suggest
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table
from rtcontrol.rig.lab import sizes
from rtcontrol.rig.rig import Rig

GUESSED = "guessed-"  # starts the name of a motion that leaves the range over which its model was learned


@dataclass(frozen=True, eq=False, repr=False)
class Attractor:
    """A periodic orbit. It is stable, unless its name says otherwise."""

    table: Table
    multipliers: NDArray[np.complex128]  # Floquet, over the whole orbit, largest first
    contacts: int  # per orbit
    share: float  # of the search's starts that ended here

    def __repr__(self) -> str:
        point = ", ".join(f"{value:.5g}" for value in self.points[0])
        return f"<Attractor {self.name} through ({point}), peak-to-peak {self.peak_to_peak:.4g}>"

    @property
    def name(self) -> str:
        return self.table.name

    @property
    def guessed(self) -> bool:
        return GUESSED in self.name

    @property
    def period(self) -> int:
        return self.table.period

    @property
    def points(self) -> Array:
        """The state at each phase, in time order from the one with the least x."""
        return self.table.points

    @property
    def turns(self) -> int:
        """The net rotations of its first angle in one period."""
        states, angles = self.table.states, self.table.angles
        first = (angles & -angles).bit_length() - 1
        return round((states[-1, first] - states[0, first]) / (2 * np.pi)) if angles else 0

    def summary(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in ("name", "period", "contacts", "peak_to_peak", "share", "turns")}
        multipliers = [[m.real, m.imag] for m in self.multipliers.tolist()]
        return plain | {"points": self.points.tolist(), "multipliers": multipliers}

    @property
    def peak_to_peak(self) -> float:
        return float(np.ptp(self.table.states[:, 0]))


@dataclass(frozen=True, eq=False, repr=False)
class Aperiodic:
    """A chaotic or quasi-periodic attractor."""

    name: str
    lyapunov: float  # the largest exponent, in unit time
    share: float
    points: Array  # some thousands of its states at forcing phase 0, in time order
    start: Array  # the first of those, with any exciter's states

    def __repr__(self) -> str:
        return f"<Aperiodic attractor {self.name}, with the Lyapunov exponent {self.lyapunov:.3g}>"

    def summary(self) -> dict[str, Any]:
        return {"name": self.name, "lyapunov": self.lyapunov, "share": self.share}


class AperiodicList(float):
    """The aperiodic attractors. As a number, it is the share of starts that settled to no period."""

    _items: Sequence[Aperiodic]

    def __new__(cls, share: float, items: Sequence[Aperiodic] = ()) -> Self:
        made = super().__new__(cls, share)
        made._items = items
        return made

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Aperiodic]:
        return iter(self._items)

    def __getitem__(self, place: int) -> Aperiodic:
        return self._items[place]


@dataclass(frozen=True, eq=False, repr=False)
class Attractors(Sequence[Attractor]):
    """What a search found: a sequence of the periodic attractors. By name, it also gives the other motions."""

    found: Sequence[Attractor]
    aperiodic: AperiodicList
    unbounded: float  # share of the starts that escaped
    unsettled_share: float  # of which nothing can be told
    unstable: Sequence[Attractor]
    searched: dict[str, list[float]]  # state: the least and greatest start
    notes: list[str]
    flaw: str  # why the model's motion cannot be followed, or empty
    rig: Rig

    @property
    def motions(self) -> list[Attractor | Aperiodic]:
        return [*self.found, *self.aperiodic, *self.unstable]

    def __len__(self) -> int:
        return len(self.found)

    def __contains__(self, item: object) -> bool:
        return any(item is a or (isinstance(item, str) and item.lower() == a.name) for a in self.motions)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.found[key]
        for attractor in self.motions:
            if attractor.name == key.lower():
                return attractor
        hint = suggest(key, (a.name for a in self.motions)) if self.motions else "None was found."
        if key.lower().endswith(("-large", "-small")) and self.found:  # the nearest spelling may be the opposite motion
            ordered = sorted(self.found, key=lambda attractor: -attractor.peak_to_peak)
            hint = f"From the largest motion to the smallest, choose from: {', '.join(a.name for a in ordered)}."
        raise InputError(f"The rig has no attractor '{key}' at these parameters. {hint}")

    def __repr__(self) -> str:
        shares = {a.name: a.share for a in self.motions}
        shares |= {"unsettled": self.unsettled_share, "unbounded": self.unbounded}
        return f"<Attractors: {', '.join(f'{name} ({share:.0%})' for name, share in shares.items() if share)}>"

    @property
    def attractors(self) -> list[Attractor]:
        return list(self.found)

    @property
    def aperiodic_share(self) -> float:
        return float(self.aperiodic)

    @property
    def unbounded_share(self) -> float:
        return self.unbounded

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        lists = {key: [a.summary() for a in getattr(self, key)] for key in ("attractors", "aperiodic", "unstable")}
        for listed, a in zip([*lists["attractors"], *lists["unstable"]], [*self.found, *self.unstable], strict=True):
            listed |= sizes(self.rig, a.peak_to_peak, float(a.table.states[:, 0].mean()))
        if self.rig.model.learned:
            lists["guessed"] = [listed for listed in lists["attractors"] if GUESSED in listed["name"]]
            lists["attractors"] = [listed for listed in lists["attractors"] if GUESSED not in listed["name"]]
        plain = ("aperiodic_share", "unbounded_share", "unsettled_share", "searched", "notes")
        return lists | {key: getattr(self, key) for key in plain}
