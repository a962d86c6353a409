"""Seeded trials of `identify` on recordings, which scipy makes. Exits with 1 if a target is missed.

Each oscillator is recorded as displacement, velocity and acceleration, both forced and ringing down. The error that
`identify` reports is compared with that of scipy's own free run of the saved model.
"""

import argparse
import contextlib
import itertools
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from report import heading, row
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.signal import butter, sosfilt
from trials import Trial, quiet, run_parts, spread

import rtcontrol
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig

SENSORS = "x (mm)", "v (mm/s)", "a (mm/s^2)"
INPUTS = "random", "sweep", "hammer"  # the forced runs take these in turn
FREQUENCY, DAMPING, ERROR, FIXED = 0.005, 0.1, 0.1, 0.9
Acceleration = Callable[..., Any]  # of t, x and v, in seconds and millimetres


@dataclass(frozen=True)
class Oscillator:
    hertz: float
    ratio: float  # of damping
    size_mm: float
    cubic: float  # as a share of the linear force at that size
    per_period: float  # samples
    noise: float  # as a share of the rms
    guess_hz: float

    @staticmethod
    def of(seed: int) -> "Oscillator":
        random = np.random.default_rng(seed)
        ranges = (2, 300), (0.002, 0.05), (0.01, 10), (8, 80), (0.003, 0.05)
        hertz, ratio, size, per_period, noise = (math.exp(random.uniform(*np.log(ends))) for ends in ranges)
        cubic = random.choice([0.0, random.uniform(0.05, 0.4), -random.uniform(0.03, 0.1)])
        return Oscillator(hertz, ratio, size, cubic, per_period, noise, hertz * random.uniform(0.8, 1.25))


def motion(acceleration: Acceleration, t: Array, start: Array) -> Array:
    """Its three derivatives, as rows."""
    size, step = np.abs(start).max() + 1e-3, t[1] - t[0]
    x, v = odeint(lambda y, now: (y[1], acceleration(now, *y)), start, t, rtol=1e-7, atol=1e-8 * size, hmax=step).T
    return np.array([x, v, acceleration(t, x, v)])


def force_of(kind: str, own: Oscillator, t: Array, random: np.random.Generator) -> Callable[[Array], Array]:
    """The acceleration that it causes."""
    omega, fine = 2 * math.pi * own.hertz, np.arange(8 * len(t)) * (t[1] - t[0]) / 8
    if kind == "random":
        noise = sosfilt(butter(8, 2 * own.hertz, fs=1 / fine[1], output="sos"), random.normal(size=len(fine)))
        pushes = noise / noise.std() * math.sqrt(own.ratio)
    elif kind == "sweep":
        pushes = np.sin(omega * fine * (0.6 + 0.4 * fine / fine[-1])) * max(2 * own.ratio, 0.04)
    else:
        pushes = np.exp(-((omega * fine - 20) ** 2) / 2) * 0.66 * (kind == "hammer")
    return CubicSpline(fine, omega**2 * own.size_mm * pushes)


def free_run_error(
    rig: Rig, t: Array, force: Callable[[Array], Array], readings: Array, order: int, start: Array
) -> float:
    """Of the saved model, from the start that suits it best."""
    p, how, forces = rig.parameters, rig.keys.recording, rig.keys.forces
    assert how
    omega, cubic = 2 * math.pi * rig.scale.natural_frequency_hz, p["p2"] + (forces.cubic if forces else 0)

    def acceleration(now: Array, x: Array, v: Array) -> Array:
        push = 1e3 * (how.input_gain or 0) * (force(now - how.delay_ms * 1e-3) - how.input_offset)
        friction = forces.friction * v / np.hypot(v, 0.02 * omega) if forces else 0
        return np.asarray(push - omega * p["p1"] * v - omega**2 * (p["k"] * x + cubic * x**3 + friction))

    def misses(change: Array, count: int) -> Array:
        run = motion(acceleration, t[:count], start + (change - 1) * unit)[order]
        missed = readings[:count] - run - (how.offset_mm or 0)
        return np.asarray((missed - missed.mean() * bool(order)) / readings.std())

    unit = np.array([1, omega]) * readings.std() / omega**order
    change = np.ones(2)
    # A lightly damped motion can be so sensitive to its start that only a growing stretch leads to the best one.
    for count in (len(t) // 8, len(t) // 4, len(t) // 2, 3 * len(t) // 4, len(t)):
        best = least_squares(misses, change, diff_step=[1e-4] * 2, max_nfev=6, args=(count,))
        change = best.x
    return float(np.sqrt(np.mean(best.fun**2)))


def recorded(seed: int, is_forced: bool) -> Trial:
    own, random, kind = Oscillator.of(seed), np.random.default_rng([seed, 1]), INPUTS[seed % 3] if is_forced else "none"
    periods = 120 if kind in ("random", "sweep") else min(max(0.5 / own.ratio, 20), 150)
    t, omega = np.arange(round(periods * own.per_period)) / (own.hertz * own.per_period), 2 * math.pi * own.hertz
    push, mass, start = (
        force_of(kind, own, t, random),
        random.uniform(0.05, 5),
        np.array([own.size_mm * (not is_forced), 0]),
    )

    def acceleration(now: Array, x: Array, v: Array) -> Array:
        return np.asarray(
            push(now) - 2 * own.ratio * omega * v - omega**2 * x * (1 + own.cubic * (x / own.size_mm) ** 2)
        )

    def force(now: Array) -> Array:
        return np.asarray(mass * 1e-3 * push(now))

    clean = motion(acceleration, t, start)
    readings = clean + clean.std(axis=1)[:, None] * (
        own.noise * random.normal(size=clean.shape) + random.normal(size=(3, 1)) / 5
    )
    guess = {"scale.natural_frequency_hz": own.guess_hz, "scale.length_mm": 1, "k": 1, "gamma": 0.01, "p1": 0.02}
    fits = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt(
            "data.csv",
            np.transpose([t, force(t), *readings]),
            "%.9g",
            ",",
            header=",".join(("t (s)", "force (N)", *SENSORS)),
            comments="",
        )
        for order, sensor in enumerate(SENSORS):
            began, rig = time.process_time(), rtcontrol.load_rig("duffing", guess)
            found = rtcontrol.identify(
                rig, "data.csv", x=sensor, input="force" if is_forced else "none", out=f"{order}.toml", say=quiet
            )
            fit: Trial = {"seed": seed, "input": kind, "order": order, "computing": time.process_time() - began}
            fit |= {"reported": found.free_simulation_error, "unfixed": list(found.unfixed), "notes": found.notes}
            for name, true in (("natural_frequency_hz", own.hertz), ("damping_ratio", own.ratio)):
                fit[name] = abs(found.si[name] / true - 1) if name in found.si else None
            if Path(f"{order}.toml").exists():
                fit["independent"] = free_run_error(
                    rtcontrol.load_rig(f"{order}.toml"), t, force, readings[order], order, start
                )
            fits.append(fit)
    return {"fits": fits}


def written(seeds: range, options: argparse.Namespace) -> bool:
    trials = spread(recorded, options.details, *zip(*itertools.product(seeds, (True, False)), strict=True))
    fits = [fit for trial in trials for fit in trial["fits"]]

    def figures(some: list[Trial]) -> tuple[int, float, float, float]:
        fixed = sum(fit["natural_frequency_hz"] is not None and fit["damping_ratio"] is not None for fit in some)
        frequency, damping = (max(fit[key] or 0 for fit in some) for key in ("natural_frequency_hz", "damping_ratio"))
        return (
            fixed,
            frequency,
            damping,
            max(abs(fit.get("independent", fit["reported"]) / fit["reported"] - 1) for fit in some),
        )

    heading("Recording", "Sensor", "Fixed", "Worst frequency", "Worst damping", "Worst difference in the error")
    for is_forced, (order, sensor) in itertools.product(
        (True, False), enumerate(("Displacement", "Velocity", "Acceleration"))
    ):
        some = [fit for fit in fits if (fit["input"] != "none", fit["order"]) == (is_forced, order)]
        fixed, *worst = figures(some)
        row("Forced" if is_forced else "Ring-down", sensor, f"{fixed}/{len(some)}", *(f"{each:.2%}" for each in worst))
    print(f"\n`identify` took a median of {np.median([fit['computing'] for fit in fits]):.1f} s.")
    fixed, frequency, damping, error = figures(fits)
    return fixed >= FIXED * len(fits) and frequency <= FREQUENCY and damping <= DAMPING and error <= ERROR


if __name__ == "__main__":
    sys.exit(run_parts(argparse.ArgumentParser(description=__doc__), "oscillators", written))
