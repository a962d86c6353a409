"""Where the motion from many starts ends, and how wide those starts must be."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rtcontrol.models.angles import is_angle, wrap
from rtcontrol.models.flow import (
    COARSE,
    FINE,
    distances,
    extent,
    fastest_motion,
    lengths,
    proportions,
    rescaled,
    suited_to,
    trace,
)
from rtcontrol.models.jit import Array, Record
from rtcontrol.orbits.aperiodic import Clouds, find_flaw, is_blocked, joins, wander
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.orbits.measured import measured_tables
from rtcontrol.orbits.shooting import monodromy, period_map, settle, shoot
from rtcontrol.rig.rig import Rig

MAX_SEARCH_STEPS = 2e10
QUIET_WIDENINGS, MAX_WIDENINGS = 2, 14  # doublings of the starts: that must find nothing new, and in all
SPELL = 150  # forcing periods between looks at the known aperiodic attractors
LONG_RUN, LONG_RUNS = 20_000, 60  # forcing periods that an aperiodic attractor must last, and how many such are made
MAX_APERIODIC = 8
NEUTRAL = 3e-3  # a Lyapunov exponent, for one forcing period, that counts as 0
UNBOUNDED, UNSETTLED = "unbounded", "unsettled"

End = tuple[str, int] | str  # ("orbit" or "cloud", its place in the list), UNBOUNDED or UNSETTLED


def least_orbit(flow: Record, guess: Array, period: int) -> tuple[Array, float] | None:
    """The orbit near `guess`: its points over its least period, from its least x, and its greatest |multiplier|."""
    y = shoot(flow, guess, period)
    if y is None or is_blocked(flow, y):
        return None
    close = 1e-6 * (lengths(flow, y) + 1e-3 * flow.units[0])
    periods = (p for p in range(1, period) if period % p == 0 and lengths(flow, period_map(flow, y, p) - y) < close)
    period = next(periods, period)
    points = wrap(trace(flow, y, period, 1)[0], flow.angles)
    growth = float(np.abs(np.linalg.eigvals(np.nan_to_num(monodromy(flow, y, period)))).max())
    return np.roll(points, -int(points[:, 0].argmin()), axis=0), growth


def stable_orbit(flow: Record, guess: Array, period: int) -> Array | None:
    found = least_orbit(flow, guess, period)
    return found[0] if found and found[1] <= 1 - 1e-6 else None


def place_among(flow: Record, orbits: list[Array], y: Array, closeness: float, period: int) -> int | None:
    for place, points in enumerate(orbits):
        if period % len(points) == 0 and distances(flow, points, y).min() < closeness:
            return place
    return None


class Search:
    """`flow` is the fine one. `earlier` is the outcome of a search to go on from."""

    def __init__(self, rig: Rig, flow: Record, earlier: dict[str, Any] | None = None) -> None:
        self._rig, self._flow, self._own, self._keys = rig, flow, len(rig.model.states), rig.keys.search
        self._coarse, self._near_rest = rescaled(flow, COARSE / FINE), extent(flow)
        self._closeness = 1e-3 * float(lengths(flow, self._near_rest))
        earlier = earlier or {"orbits": [], "clouds": [], "flaw": None}
        self.orbits = [wrap(trace(flow, np.array(y), period, 1)[0], flow.angles) for y, period, _ in earlier["orbits"]]
        self.aperiodic = [(np.array(y), exponent) for y, exponent, _ in earlier["clouds"]]  # a state, and the exponent
        self.flaw: str | None = earlier["flaw"]
        self._clouds, self._long_runs = Clouds(proportions(flow)[: self._own]), 0
        for y, _ in self.aperiodic:
            self._clouds.add(cloud_of(flow, y))

    def run(self, progress: Callable[[float], None]) -> dict[str, Any]:
        keys, flow, random = self._keys, self._flow, np.random.default_rng(0)
        if flow.period / self._coarse.free_step * keys.starts * keys.settle_periods > MAX_SEARCH_STEPS:
            problem = "make motion so much faster than the forcing that a search would take hours"
            raise self._rig.error("parameters", f"{problem}. Check their scale, or lower search.starts")
        counts, region = collections.Counter[End](), np.zeros((2, flow.n))

        def try_starts(halves: list[Array], done: float, share: float) -> None:
            for k, half in enumerate(halves):
                low, high = self._bounds(half)
                region[:] = (np.minimum(region[0], low), np.maximum(region[1], high)) if counts else (low, high)
                draws = ((low + high) / 2 + (high - low) / 2 * random.uniform(-1, 1, flow.n) for _ in range(100))
                if (y := next((y for y in draws if not is_blocked(flow, y)), None)) is None:
                    raise self._rig.error("search.ranges", "must reach this side of the model's rigid wall. Set them")
                counts[self.follow(y)] += 1
                progress(done + share * (k + 1) / len(halves))

        try_starts([self._near_rest * (0.5, 1.0, 2.0)[k % 3] for k in range(keys.starts)], 0.0, 0.5)
        if not (self.flaw or keys.ranges.keys() >= set(self._rig.model.states[:2])):
            quiet = 0
            for count, (half, is_needed) in enumerate(self._wider()):
                if not is_needed and quiet >= QUIET_WIDENINGS:
                    break
                before, escaped = len(self.orbits) + len(self.aperiodic), counts[UNBOUNDED]
                try_starts([half] * (starts := math.ceil(keys.starts / 6)), 1 - 0.5 * 0.7**count, 0.15 * 0.7**count)
                quiet = quiet + 1 if len(self.orbits) + len(self.aperiodic) == before else 0
                if counts[UNBOUNDED] - escaped > 0.97 * starts:
                    break
        for table in measured_tables(self._rig):  # its basin may be too small for a random start to hit
            self._orbit_near(augmented_table(flow, table).points[0], table.period)
        shares = {end: count / counts.total() for end, count in counts.items()}
        return self.outcome(shares) | {"region": region.T[: self._own].tolist(), "starts": counts.total()}

    def outcome(self, shares: dict[End, float]) -> dict[str, Any]:
        return {
            "orbits": [[p[0].tolist(), len(p), shares.get(("orbit", k), 0.0)] for k, p in enumerate(self.orbits)],
            "clouds": [[y.tolist(), e, shares.get(("cloud", k), 0.0)] for k, (y, e) in enumerate(self.aperiodic)],
            "flaw": self.flaw,
        } | {name: shares.get(name, 0.0) for name in (UNBOUNDED, UNSETTLED)}

    def _bounds(self, half: Array) -> tuple[Array, Array]:
        half = np.where(is_angle(self._flow.angles, len(half)), np.pi, half)
        low, high = -half, half.copy()
        for name, ends in self._keys.ranges.items():
            place = self._rig.model.states.index(name)
            low[place], high[place] = ends
        return low, high

    def _kicked(self, speed: float) -> Array:
        """The motion just after a kick from rest, in both directions."""
        flow, kick = self._coarse, speed * np.eye(self._flow.n)[min(1, self._own - 1)]
        states = np.concatenate([trace(rescaled(flow, 0.1), sign * kick, 1, 48)[0] for sign in (1, -1)])
        return np.asarray(wrap(states[np.abs(states / flow.units[: flow.n]).max(axis=1) < 1e5], flow.angles))

    def _wider(self) -> Iterator[tuple[Array, bool]]:
        """The half-widths of ever wider boxes, each as far as a kick twice as hard carries the motion.

        A box is needed until the oscillator's own frequency has passed well beyond the forcing's, or has changed and
        then stopped changing: resonances lie below that, however small the motion near rest is.
        """
        base = self._near_rest[min(1, self._own - 1)]
        motions = [self._kicked(base * 2.0**k) for k in range(MAX_WIDENINGS + 2)]
        motions = motions[: next((k for k, states in enumerate(motions) if not len(states)), None)]
        rates = [fastest_motion(self._flow, states) for states in motions]
        omega, needed = 2 * math.pi / self._flow.period, 0
        for k, rate in enumerate(rates):
            has_changed = k > 2 and abs(rates[k - 2] / (rates[0] + 1e-300) - 1) > 0.2
            has_stopped = has_changed and abs(rate / rates[k - 2] - 1) < 0.05
            if rate > 3 * max(omega, min(rates)) or has_stopped:
                needed = k + (rate < 6 * omega)
                break
        for k in range(2, len(motions)):
            if rates[k] > 30 * max(omega, rates[0]):
                return
            self.allow_for(motions[k])
            yield np.maximum(np.abs(motions[k]).max(axis=0), 2 * self._near_rest), k <= needed

    def allow_for(self, states: Array) -> None:
        """Shorten the steps for starts as far out as these."""
        self._coarse = suited_to(self._coarse, states, self._own, 2.5 * COARSE)

    def follow(self, y: Array) -> End:
        """Where the motion from `y` ends. A new attractor is added to its list."""
        end = self._settle(y, self._keys.settle_periods)
        for _ in range(4):  # it may be a long transient
            if end != UNSETTLED or self.flaw or self._long_runs >= LONG_RUNS:
                break
            self.flaw = find_flaw(self._flow, y)
            if not self.flaw and (end := self._run_long(y)) == UNSETTLED:
                end = self._settle(y, 3 * SPELL)
        return end

    def _settle(self, y: Array, periods: int) -> End:
        keys, flow, clouds, closeness = self._keys, self._flow, self._clouds, self._closeness
        spell, streaks = max(SPELL, 5 * keys.max_period) if self.aperiodic else periods, np.zeros(len(self.aperiodic))
        periods = min(periods, 2 * SPELL) if self.flaw else periods
        while periods > 0:
            period = settle(self._coarse, y, min(spell, periods), keys.max_period, closeness)
            if period < 0:
                return UNBOUNDED
            if period == 0:
                if self.aperiodic and (k := joins(self._coarse, y, SPELL, clouds.cells, clouds.visited, streaks)) >= 0:
                    return "cloud", k
                periods -= spell + SPELL
            elif (place := self._orbit_near(y, period)) is not None:
                return "orbit", place
            elif (closeness := closeness / 100) < 1e-5 * self._closeness:  # motion can linger near an unstable orbit
                self.flaw = self.flaw or find_flaw(flow, y)
                break
        return UNSETTLED

    def _orbit_near(self, y: Array, period: int) -> int | None:
        if (known := place_among(self._flow, self.orbits, y, 3 * self._closeness, period)) is not None:
            return known
        if (points := stable_orbit(self._flow, y, period)) is None:
            return None
        if (known := place_among(self._flow, self.orbits, points[0], 1e-3 * self._closeness, len(points))) is not None:
            return known
        self.flaw = self.flaw or find_flaw(self._flow, points[0])
        self.orbits.append(points)
        return len(self.orbits) - 1

    def _run_long(self, y: Array) -> End:
        """An aperiodic attractor lasts, keeps its extent, and has no negative exponent."""
        self._long_runs += 1
        scale, flow = 1e3 * self._closeness, _for_clouds(self._flow)
        for _ in range(4):  # most transients end early
            if settle(self._coarse, y, LONG_RUN // 8, self._keys.max_period, self._closeness):
                return UNSETTLED
        start = y.copy()
        points, exponent = wander(flow, y, LONG_RUN, scale)
        if not np.isfinite(points).all():
            return UNBOUNDED
        early = lengths(flow, points[: LONG_RUN // 4].std(axis=0))
        late = lengths(flow, points[-LONG_RUN // 20 :].std(axis=0))
        repeats = settle(flow, y.copy(), 3 * SPELL, self._keys.max_period, self._closeness)
        if repeats or exponent < -NEUTRAL or late < (0.5 if exponent > NEUTRAL else 0.9) * early:
            return UNSETTLED
        clouds = self._clouds
        if (known := joins(flow, y.copy(), 1000, clouds.cells, clouds.visited, np.zeros(len(self.aperiodic)))) >= 0:
            return "cloud", known
        if len(self.aperiodic) >= MAX_APERIODIC:
            self._long_runs = LONG_RUNS
            return UNSETTLED
        self.aperiodic.append((start, exponent))
        clouds.add(points)
        return "cloud", len(self.aperiodic) - 1


def _for_clouds(flow: Record) -> Record:
    return rescaled(flow, 0.1 / FINE)


def cloud_of(flow: Record, start: Array, periods: int = LONG_RUN) -> Array:
    """The states of an aperiodic attractor at forcing phase 0. `flow` is the fine one."""
    return wander(_for_clouds(flow), start.copy(), periods, float(flow.units[0]))[0]


def find_unstable(flow: Record, period: int, region: Array, clouds: list[Array], starts: int) -> list[Array]:
    """The points of each unstable orbit with just that period, by Newton's method.

    It starts all over `region`, at several scales, and wherever aperiodic motion nearly repeats.
    """
    random, middle, half = np.random.default_rng(period), region.mean(axis=1), np.ptp(region, axis=1) / 2
    guesses = [middle + half * random.uniform(-1, 1, len(half)) * 0.5 ** (k % 6) for k in range(starts)]
    guesses = [np.pad(guess, (0, flow.n - len(guess))) for guess in guesses]
    for points in clouds:
        misses = distances(flow, points[period:], points[:-period])
        guesses += list(points[np.argsort(misses)[: starts // 2]])
    rough, orbits, seen = rescaled(flow, 0.1 / FINE), list[Array](), list[Array]()
    closeness = 1e-6 * float(lengths(flow, half))
    for guess in guesses:
        y = None if is_blocked(flow, guess) else shoot(rough, guess, period)
        if y is None or place_among(flow, seen, y, closeness, period) is not None:
            continue
        seen.append(y[None])
        found = least_orbit(flow, y, period)
        is_wanted = found and len(found[0]) == period and found[1] > 1 + 1e-6
        if found and is_wanted and place_among(flow, orbits, found[0][0], closeness, period) is None:
            orbits.append(found[0])
    return orbits
