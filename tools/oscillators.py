"""Trials on the field's best-known multistable oscillators, and the gallery's pictures. Exits with 1 if one misses."""

import argparse
import functools
import itertools
import math
import sys
import time
from typing import Any

import numpy as np
from report import heading, row
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import rtcontrol
from rtcontrol.models.jit import Array
from rtcontrol.rig.loading import BUNDLED
from rtcontrol.rig.rig import Rig

GALLERY = ("twin-well", "harvester", "pendulum", "rigid-impact")


def ueda(tau: float, y: Any, u: Any, p: Any) -> tuple[float, float]:
    return y[1], p.f * math.cos(p.omega * tau) - 0.08 * y[1] - y[0] ** 3 + u.force


def systems() -> dict[str, Rig]:
    weak = {"force": {"max_input": 0.1, "max_rate": 1}}
    hardening = {"gamma": 0.2, "omega": 1.4, "p1": 0.02, "p2": 0.1, "k": 1}
    return {
        "hardening Duffing": rtcontrol.load_rig("twin-well", hardening),
        **{f"Ueda, {f}": rtcontrol.make_rig(ueda, {"f": f, "omega": 1}, weak, forcing="f") for f in (0.15, 0.2)},
        **{name: rtcontrol.load_rig(name) for name in GALLERY},
        "harvester, f = 0.06": rtcontrol.load_rig("harvester", {"f": 0.06}),
    }


def pairs() -> bool:
    heading("System", "Attractors", "Search, s", "Ordered pairs switched by `planned`", "Longest switch")
    met = True
    for name, rig in systems().items():
        rtcontrol.find_attractors(rtcontrol.load_rig(rig, {"search.starts": 3}))  # compiles
        began = time.perf_counter()
        found = rtcontrol.find_attractors(rtcontrol.load_rig(rig, {"search.settle_periods": 1501 + int(began) % 99}))
        took = time.perf_counter() - began
        results = [rtcontrol.run(rig, a.name, b.name) for a, b in itertools.permutations(found, 2)]
        times = [r.release_time or 0 for r in results if r.switched and r.law == "planned"]
        longest = f"{max(times) / rig.period:.1f} periods" if times else ""
        row(name, str(len(found) + len(found.aperiodic)), f"{took:.1f}", f"{len(times)}/{len(results)}", longest)
        met &= took < 10 and len(times) == len(results)
    return met


def chaos() -> bool:
    heading("From chaos to period-1", "Switched", "Median time")
    met = True
    for name in ("twin-well", "harvester"):
        results = [rtcontrol.run(name, "chaotic", "period-1", seed=seed) for seed in range(100)]
        times = [r.release_time or 0 for r in results if r.switched]
        row(name, f"{len(times)}/100", f"{np.median(times):.1f}")
        met &= len(times) >= 99
    return met


def weak() -> bool:
    rig = rtcontrol.load_rig("harvester", {"f": 0.06, "channels.force.max_input": 0.03})
    *_, largest = by_size = sorted(rtcontrol.find_attractors(rig), key=lambda orbit: orbit.peak_to_peak)
    results = [rtcontrol.run(rig, small, largest) for small in by_size[:2]]
    print(f"\nThe harvester at f = 0.06, with a bound of 0.03: {results}")
    return all(result.switched and result.law == "planned" for result in results)


def _scipy(p: dict[str, float], starts: Array, periods: Array) -> Array:
    """As [start, each of `periods`, state]."""

    def slope(tau: float, flat: Array) -> Array:
        x, v = flat.reshape(2, -1)
        return np.concatenate(
            [v, p["gamma"] * math.sin(p["omega"] * tau) - p["p1"] * v - x * (p["k"] + p["p2"] * x * x)]
        )

    times = 2 * math.pi / p["omega"] * periods
    ends = solve_ivp(slope, (0, times[-1]), starts.T.ravel(), "DOP853", times, rtol=1e-7, atol=1e-7).y
    return np.asarray(ends.reshape(2, len(starts), -1).transpose(1, 2, 0))


def _miss(p: dict[str, float], periods: Array, y: Array) -> Array:
    return np.asarray(_scipy(p, y[None], periods)[0, 0] - y)


def _unknown_ends(p: dict[str, float], starts: Array, known: Array) -> Array:
    """Points of the orbits, up to period 8, that the starts end on and that are not among the `known` points."""
    ends = _scipy(p, starts, math.ceil(5 * p["omega"] / p["p1"]) + np.arange(9.0))
    repeats = np.linalg.norm(ends[:, 1:] - ends[:, :1], axis=2) < 1e-3
    unknown = list[Array]()
    for y, period in zip(ends[:, 0], repeats.argmax(axis=1) + 1.0, strict=True):
        if (
            np.linalg.norm(known - y, axis=1).min() > 0.02
            and np.linalg.norm(_scipy(p, y[None], period[None]) - y) < 1e-3
        ):
            # With no linear stiffness, motion creeps so slowly that it only seems to repeat.
            y = least_squares(functools.partial(_miss, p, period[None]), y, gtol=None, max_nfev=30).x
            unknown += [y] if np.linalg.norm(known - y, axis=1).min() > 0.02 else []
    return np.array(unknown)


def random_duffing() -> bool:
    random, missed, orbits = np.random.default_rng(0), 0, 0
    for _ in range(50):
        p = {"k": float(random.choice([1, 1, 0, -1])), "omega": random.uniform(0.5, 3)}
        p |= {
            name: 10 ** random.uniform(*ends)
            for name, ends in (("gamma", (-1.3, 0.3)), ("p1", (-1.8, -0.6)), ("p2", (-1.5, 0)))
        }
        found = rtcontrol.find_attractors(rtcontrol.load_rig("twin-well", p))
        reach = 2 * max(p["omega"], 1) / math.sqrt(p["p2"])  # twice the size of the resonant orbit
        points = np.concatenate([np.full((1, 2), np.inf), *(orbit.points for orbit in found)])
        unknown = _unknown_ends(p, ends := random.uniform(-1, 1, (200, 2)) * [reach, reach * p["omega"]], points)
        orbits += len(found)
        if len(unknown) > 0.02 * len(ends):
            missed += 1
            print(f"At {p}, {len(unknown) / len(ends):.1%} of scipy's starts end on an orbit such as {unknown[0]}.")
    print(f"\nOn 50 random Duffing settings, {orbits} orbits were found. {missed} settings lack one that scipy finds.")
    return not missed


def pictures() -> bool:
    for name in GALLERY:
        found = rtcontrol.find_attractors(rtcontrol.load_rig(name), unstable=int(name == "twin-well"))
        found.plot().savefig(BUNDLED.parent / "docs" / "images" / f"{name}.png", dpi=80)
    return True


def main() -> int:
    parts = {part.__name__: part for part in (pairs, chaos, weak, random_duffing, pictures)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=parts)
    missed = [name for name in parser.parse_args().only or list(parts)[:-1] if not parts[name]()]
    print(f"\nMissed: {', '.join(missed)}." if missed else "\nEvery target holds.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
