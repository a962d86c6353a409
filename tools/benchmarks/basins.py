"""Basins of `impact`. Each peer gets the cheapest of its settings that agrees with the reference on 98% of the cells.

Rates are per second of processor time, so the number of cores that a program uses does not count.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from pynamicalsys import ContinuousDynamicalSystem
from scipy.integrate import solve_ivp

import rtcontrol
from benchmarks import Rows
from rtcontrol.models.jit import Array
from rtcontrol.orbits.basins import default_box, map_basins

SIZE, CELLS, AGREEMENT = 500, 200, 0.98
NEAR = 0.01  # to an attractor's point, at which scipy stops
RIG = rtcontrol.load_rig("impact")
ZETA, E, A, BETA, OMEGA = map(RIG.parameters.__getitem__, RIG.model.parameters)


def slope(tau: float, y: Any, _: Any = None) -> Array:
    forcing = A * OMEGA**2 * math.sin(OMEGA * tau)
    return np.array([y[1], forcing - 2 * ZETA * y[1] - y[0] - BETA * max(y[0] - E, 0.0)])


def basins() -> Rows:
    attractors = rtcontrol.find_attractors(RIG)
    points = np.concatenate([attractor.points for attractor in attractors])
    owners = np.repeat(np.arange(len(attractors)), [attractor.period for attractor in attractors])
    map_basins(RIG, attractors, default_box(attractors), 2, lambda done: None)  # compiles
    began, worked = time.perf_counter(), time.process_time()
    found = map_basins(RIG, attractors, default_box(attractors), SIZE, lambda done: None)
    took, here = time.perf_counter() - began, SIZE**2 / (time.process_time() - worked)
    i, j = np.random.default_rng(0).integers(0, SIZE, (2, CELLS))
    starts = np.transpose([found.x[j], found.v[i]])

    def with_scipy(tolerance: float) -> list[int]:
        labels = []
        for y in starts:
            for _ in range(1000):
                y = solve_ivp(slope, (0, RIG.period), y, rtol=tolerance, atol=tolerance).y[:, -1]
                if (away := np.linalg.norm(points - y, axis=1)).min() < NEAR:
                    break
            labels.append(owners[away.argmin()])
        return labels

    system = ContinuousDynamicalSystem(equations_of_motion=numba.njit(slope), system_dimension=2, parameters=[0.0])

    def with_pynamicalsys(steps: int, periods: int) -> list[int]:
        system.integrator("rk4", time_step=RIG.period / steps)
        ends = system.stroboscopic_map(starts, 1, RIG.period, transient_time=periods * RIG.period)[:, -1, 1:]
        return list(owners[np.linalg.norm(ends[:, None] - points, axis=2).argmin(axis=1)])

    reference = np.array(with_scipy(1e-8))

    def cheapest(settings: Iterable[Callable[[], list[int]]]) -> float:
        for classify in settings:
            worked = time.process_time()
            if np.mean(classify() == reference) >= AGREEMENT:
                return CELLS / (time.process_time() - worked)
        raise AssertionError("a peer never agrees with the reference")

    agreement = np.mean(found.labels[i, j] == reference)
    yield f"Basins, {SIZE} × {SIZE}", f"{took:.1f} s", "", "under 30 s", took < 30
    yield f"The same, on {CELLS} cells", f"{agreement:.1%} agree", "`solve_ivp` at 1e-8", "98%", agreement >= AGREEMENT
    with_pynamicalsys(10, 1)  # compiles
    ladder = sorted(itertools.product((50, 75, 100, 150, 200, 300, 400, 800), (10, 20, 30, 50, 80, 120)), key=math.prod)
    for name, least, settings in (
        ("pynamicalsys", 5, [functools.partial(with_pynamicalsys, *rung) for rung in ladder]),
        ("`solve_ivp`", 200, [functools.partial(with_scipy, 10.0**-digits) for digits in range(4, 9)]),
    ):
        rate = cheapest(settings)
        baseline = f"{name}: {rate:.0f} ({here / rate:.0f}×)"
        yield "The same, cells a second", f"{here:.0f}", baseline, f"{least}×", here / rate >= least


def twin_well(tau: float, y: Any, _: Any = None) -> Array:
    return np.array([y[1], 0.3 * math.sin(tau) - 0.15 * y[1] + y[0] - y[0] ** 3])


def chaos() -> Rows:
    """The peer calls a start chaotic if it has not come to the periodic orbit, and so must run each to the end."""
    rig = rtcontrol.load_rig("twin-well")
    point = rtcontrol.find_attractors(rig)[0].points[0]
    rtcontrol.find_basins(rig, size=2)  # compiles
    began, worked = time.perf_counter(), time.process_time()
    found = rtcontrol.find_basins(rig, size=300)
    took, here = time.perf_counter() - began, 300**2 / (time.process_time() - worked)
    yield "Basins of `twin-well`, chaos included, 300 × 300", f"{took:.1f} s", "", "under 15 s", took < 15
    i, j = np.random.default_rng(0).integers(0, 300, (2, CELLS))
    system = ContinuousDynamicalSystem(equations_of_motion=numba.njit(twin_well), system_dimension=2, parameters=[0.0])
    for steps, periods in ((10, 1), *sorted(itertools.product((25, 40, 60, 100), (5, 10, 20, 40)), key=math.prod)):
        system.integrator("rk4", time_step=rig.period / steps)
        worked, starts = time.process_time(), np.transpose([found.x[j], found.v[i]])
        ends = system.stroboscopic_map(starts, 1, rig.period, transient_time=periods * rig.period)[:, -1, 1:]
        rate = CELLS / (time.process_time() - worked)
        if (
            periods > 1
            and np.mean((np.linalg.norm(ends - point, axis=1) < 0.2) == (found.labels[i, j] == 0)) >= AGREEMENT
        ):
            yield (
                "The same, cells a second",
                f"{here:.0f}",
                f"pynamicalsys: {rate:.0f} ({here / rate:.1f}×)",
                "faster",
                here > rate,
            )
            return
    raise AssertionError("the peer never agrees")
