"""Finding the coexisting attractors: many starts, each refined by shooting, then named."""

import collections
import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtcontrol.errors import InputError, suggest
from rtcontrol.files import cache_folder, check_output, whole_file
from rtcontrol.models.flow import COARSE, FINE, extent, make_flow, rescaled, trace
from rtcontrol.models.jit import Array, Record, source_digest
from rtcontrol.orbits.shooting import monodromy, period_map, settle, shoot
from rtcontrol.orbits.table import ROWS_PER_PERIOD, Table
from rtcontrol.rig.rig import Rig

Progress = Callable[[float], None]  # is told the fraction done
MAX_SEARCH_STEPS = 2e10
SEARCHING = "Searching for attractors"


@dataclass(frozen=True, eq=False, repr=False)
class Attractor:
    """A stable periodic orbit."""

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
    def period(self) -> int:
        return self.table.period

    @property
    def points(self) -> Array:
        """The state at each phase, in time order from the one with the least x."""
        return self.table.points

    @property
    def peak_to_peak(self) -> float:
        return float(np.ptp(self.table.states[:, 0]))


@dataclass(frozen=True, eq=False, repr=False)
class Attractors(Sequence[Attractor]):
    """What a search found: a sequence that can also be indexed by name."""

    found: Sequence[Attractor]
    aperiodic: float  # share of the starts that settled to no period: chaos, a torus or a long transient
    unbounded: float  # share that escaped

    def __len__(self) -> int:
        return len(self.found)

    def __contains__(self, item: object) -> bool:
        return any(item is a or (isinstance(item, str) and item.lower() == a.name) for a in self.found)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.found[key]
        for attractor in self.found:
            if attractor.name == key.lower():
                return attractor
        hint = suggest(key, (a.name for a in self.found)) if self.found else "It has no periodic ones."
        raise InputError(f"The rig has no attractor '{key}' at these parameters. {hint}")

    def __repr__(self) -> str:
        shares = {a.name: a.share for a in self} | {"aperiodic": self.aperiodic, "unbounded": self.unbounded}
        return f"<Attractors: {', '.join(f'{name} ({share:.0%})' for name, share in shares.items() if share)}>"

    @property
    def attractors(self) -> list[Attractor]:
        return list(self.found)

    @property
    def aperiodic_share(self) -> float:
        return self.aperiodic

    @property
    def unbounded_share(self) -> float:
        return self.unbounded

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        listed = [
            {
                "name": a.name,
                "period": a.period,
                "points": a.points.tolist(),
                "multipliers": [[m.real, m.imag] for m in a.multipliers.tolist()],
                "contacts": a.contacts,
                "peak_to_peak": a.peak_to_peak,
                "share": a.share,
            }
            for a in self.found
        ]
        return {"attractors": listed, "aperiodic_share": self.aperiodic, "unbounded_share": self.unbounded}

    def save(self, folder: str | Path) -> None:
        """Write each attractor's lookup table there, as NAME.npz."""
        paths = [Path(folder, f"{attractor.name}.npz") for attractor in self.found]
        try:
            Path(folder).mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot make that folder ({error.strerror}). Choose another.") from None
        for path in paths:
            check_output(path)
        for attractor, path in zip(self.found, paths, strict=True):
            attractor.table.save(path)


def find_attractors(rig: Rig, progress: Progress | None = None) -> Attractors:
    """Search for the rig's attractors. The result is cached, keyed on all that it depends on."""
    flow = make_flow(rig.model, rig.parameters, accuracy=FINE)
    depends_on = [rig.model.compiled.__name__, source_digest(__file__), rig.parameters, rig.keys.search.model_dump()]
    depends_on += [rig.model.constants]
    key = hashlib.sha256(json.dumps(depends_on, sort_keys=True).encode()).hexdigest()[:24]
    path = cache_folder() / f"attractors-{key}.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return _describe(rig, flow, json.loads(path.read_text()))
    outcome = _search(rig, flow, progress)
    _remember(path, outcome)
    return _describe(rig, flow, outcome)


def _remember(path: Path, outcome: dict[str, Any]) -> None:
    with contextlib.suppress(InputError), whole_file(path, replace=True) as draft:
        draft.write_text(json.dumps(outcome))


def _search(rig: Rig, flow: Record, progress: Progress | None) -> dict[str, Any]:
    settings, coarse, box = rig.keys.search, rescaled(flow, COARSE / FINE), extent(flow)
    if flow.period / coarse.free_step * settings.starts * settings.settle_periods > MAX_SEARCH_STEPS:
        raise rig.error(
            "parameters",
            "make motion so much faster than the forcing that a search would take hours. Check their scale, "
            "or lower search.starts",
        )
    random = np.random.default_rng(0)
    orbits: list[Array] = []
    counts: collections.Counter[int | str] = collections.Counter()
    for k in range(settings.starts):
        y = box * random.uniform(-1, 1, flow.n) * (0.5, 1.0, 2.0)[k % 3]
        counts[_follow(flow, coarse, y, rig, 1e-3 * float(np.linalg.norm(box)), orbits)] += 1
        if progress:
            progress((k + 1) / settings.starts)
    return {
        "orbits": [[points[0].tolist(), len(points), counts[i] / settings.starts] for i, points in enumerate(orbits)],
        "aperiodic": counts["aperiodic"] / settings.starts,
        "unbounded": counts["unbounded"] / settings.starts,
    }


def _follow(flow: Record, coarse: Record, y: Array, rig: Rig, closeness: float, orbits: list[Array]) -> int | str:
    """Where the motion from `y` ends: its place in `orbits`, to which a new one is added."""
    settings = rig.keys.search
    # Motion can linger near an unstable orbit, so a repeat that proves false earns a stricter try.
    for strictness in (1, 1e-2, 1e-4):
        period = settle(coarse, y, settings.settle_periods, settings.max_period, closeness * strictness)
        if period <= 0:
            return "unbounded" if period else "aperiodic"
        known = _known(orbits, y, 3 * closeness, period)
        if known is not None:
            return known
        points = stable_orbit(flow, y, period)
        if points is not None:
            known = _known(orbits, points[0], 1e-3 * closeness, len(points))
            if known is None:
                orbits.append(points)
            return len(orbits) - 1 if known is None else known
    return "aperiodic"


def _known(orbits: list[Array], y: Array, closeness: float, period: int) -> int | None:
    for i, points in enumerate(orbits):
        if period % len(points) == 0 and np.linalg.norm(points - y, axis=1).min() < closeness:
            return i
    return None


def stable_orbit(flow: Record, guess: Array, period: int) -> Array | None:
    """The points of the stable orbit near `guess`, over its least period and from its least x."""
    y = shoot(flow, guess, period)
    if y is None:
        return None
    period = next(
        p for p in range(1, period + 1) if period % p == 0 and np.allclose(period_map(flow, y, p), y, 1e-6, 1e-6)
    )
    if np.abs(np.linalg.eigvals(monodromy(flow, y, period))).max() > 1 - 1e-6:
        return None
    points = trace(flow, y, period, 1)[0]
    return np.roll(points, -int(points[:, 0].argmin()), axis=0)


def _describe(rig: Rig, flow: Record, outcome: dict[str, Any]) -> Attractors:
    orbits, own = [], len(rig.model.states)
    for point, period, share in outcome["orbits"]:
        states, depths, _ = trace(flow, np.array(point).reshape(flow.n), period, ROWS_PER_PERIOD)
        orbits.append((period, round(float(np.ptp(states[:, 0])), 4), states, depths > 0, share))
    orbits.sort(key=lambda orbit: (orbit[0], -orbit[1], orbit[2][0, 0]))
    found = []
    for name, (period, _, states, touching, share) in zip(_names([o[:2] for o in orbits]), orbits, strict=True):
        multipliers = np.linalg.eigvals(monodromy(flow, states[0], period)).astype(complex)
        found.append(
            Attractor(
                Table(name, period, np.ascontiguousarray(states[:, :own]), rig.keys.model, dict(rig.parameters)),
                multipliers[np.argsort(-np.abs(multipliers), kind="stable")][:own],
                int((touching & ~np.roll(touching, 1)).sum()),
                share,
            )
        )
    return Attractors(found, outcome["aperiodic"], outcome["unbounded"])


def _names(orbits: list[tuple[int, float]]) -> Iterator[str]:
    """Names for (period, peak-to-peak) pairs that are sorted by period, the larger first."""
    for period in sorted({period for period, _ in orbits}):
        sizes = [size for p, size in orbits if p == period]
        if len(sizes) == 1:
            yield f"period-{period}"
        elif len(sizes) == 2 and sizes[0] - sizes[1] > 2e-4:
            yield from (f"period-{period}-large", f"period-{period}-small")
        else:
            yield from (f"period-{period}-{k + 1}" for k in range(len(sizes)))
