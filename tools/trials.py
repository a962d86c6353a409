"""Seeded trials against the imperfect simulated rig, with a device process on a pseudo-terminal in lockstep.

Success is judged from the device's true motion, which the controller never sees. Linux only.
Exits with 1 if a target is missed.
"""

import argparse
import concurrent.futures
import contextlib
import math
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from report import heading, row

from firmware_sim.device import Device
from firmware_sim.faults import Faults
from firmware_sim.physics import draw_truth
from rtcontrol import find_attractors, identify, load_rig
from rtcontrol.link.access import Keys
from rtcontrol.link.terms import forcing_hz
from rtcontrol.link.transport import listen
from rtcontrol.models.jit import Array
from rtcontrol.procedures.steering import Switch
from rtcontrol.procedures.switching import attempt, make_job
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.launch import Setup, launch
from rtcontrol.runtime.session import Session
from rtcontrol.signals import on_interrupt

T = TypeVar("T")
RIG = "shaker-serial"
DIRECTIONS = ((2, 5), (5, 2))
# name: how wrong the rig file may be, and the fit, in percent
MISMATCH = {"natural_frequency_hz": (3, 0.1), "e": (5, 0.5), "beta": (20, 3), "zeta": (20, 10)}
KICKS_MM_PER_S = (30, 150)  # each kick is between half its setting and all of it


@contextlib.contextmanager
def device(rig: Rig, seed: int, stop_at: float | None = None) -> Iterator[tuple[Setup, dict[str, Array]]]:
    """Yield how to reach it, and a dictionary that afterwards holds its true `x` and its `level` by sample."""
    simulated = Device(rig, Faults(stop_at=stop_at), lockstep=True, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        transport, lines, truth = listen(f"{folder}/port", rig.link.baud, Keys()), list[str](), dict[str, Array]()

        def serve() -> None:
            simulated.trace = lines.append
            with on_interrupt(lambda: setattr(simulated, "quitting", True)):
                simulated.serve(transport)
            np.save(f"{folder}/trace.npy", np.loadtxt(lines, delimiter=",", usecols=(4, 6)))

        process = multiprocessing.get_context("fork").Process(target=serve)
        process.start()
        try:
            yield Setup(port=f"{folder}/port", log=Path(folder, "run.rtlog")), truth
        finally:
            process.terminate()
            process.join()
            transport.close()
        truth["level"], truth["x"] = np.load(f"{folder}/trace.npy").T


def true_period(rig: Rig, x: Array, end: int) -> int:
    """Of the motion over the 15 forcing periods before sample `end`, or 0 if it has none up to 5."""
    per_period = rig.link.rate_hz / forcing_hz(rig)
    cycles = np.interp(end - per_period * np.arange(15 * 32) / 32, np.arange(len(x)), x).reshape(15, 32)
    return next((p for p in range(1, 6) if np.std(cycles[p:] - cycles[:-p]) < 0.03 * np.std(cycles)), 0)


def there_and_back(rig: Rig, seed: int) -> list[float]:
    """Each direction's release time, or infinity. Whichever law is on trial, a plan brings the rig to the start."""
    tables, job = make_job(rig, "period-2", "period-5")
    number, claims = {2: 1, 5: 0}, []

    class ThereAndBack(Switch):
        def run(self, session: Session) -> None:
            controller, on = session.controller, 0
            session.arm()
            for source, target in DIRECTIONS:
                law, controller.law = controller.law, "planned"
                ready = on == source or self.steer(number[source])
                controller.law, start = law, session.loop.sample.index
                on = target if ready and self.steer(number[target]) else 0
                claims.append((start, session.loop.sample.index, controller.score().release_time if on else None))

    with device(rig, seed) as (setup, truth):
        launch(rig, tables, ThereAndBack(job), setup)
    times = [math.inf] * len(DIRECTIONS)
    for k, (start, end, time) in enumerate(claims):
        if time is not None and tuple(true_period(rig, truth["x"], at) for at in (start, end)) == DIRECTIONS[k]:
            times[k] = time
    return times


def known_rig(seed: int, channel: str, law: str) -> list[float]:
    return there_and_back(load_rig(RIG, {"control.channel": channel, "control.law": law}), seed)


def unknown_rig(seed: int) -> tuple[list[float], bool]:
    """The fit's errors in percent, and whether the rig file that it wrote switches both ways."""
    rig = load_rig(RIG, {f"simulation.mismatch_percent.{name}": wrong for name, (wrong, _) in MISMATCH.items()})
    with device(rig, seed) as (setup, _):
        out = Path(str(setup.log)).with_suffix(".toml")
        found = identify(rig, port=setup.port, log=setup.log, out=out)
        fit, window, written = found.fit, found.window, load_rig(out)
    truth = draw_truth(rig, seed)
    assert all(math.isclose(truth[name], draw_truth(written, seed)[name]) for name in MISMATCH)
    errors = [100 * abs(fit.values.get(name, math.inf) / truth[name] - 1) for name in MISMATCH]
    names = {attractor.name for attractor in find_attractors(written)}
    return errors, bool(window) and names >= {"period-2", "period-5"} and max(there_and_back(written, seed)) < math.inf


def kicked(seed: int) -> tuple[bool, bool, float]:
    """Whether the rig was on its target before a kick and 7 s after, whether it was steered back, and its reach."""
    draw, period = np.random.default_rng(seed), (2, 5)[seed % 2]
    when, size = draw.uniform(9, 10), draw.uniform(*KICKS_MM_PER_S)
    rig = load_rig(RIG, {"simulation.kick_mm_per_s": size, "simulation.kick_every_s": when})
    tables, job = make_job(rig, None, f"period-{period}", guard=True)
    with device(rig, seed, stop_at=when + 7) as (setup, truth):
        result = attempt(rig, tables, job, setup)
    armed, x = int(np.argmax(truth["level"] > 0)), truth["x"]
    moments = [armed + round(seconds * rig.link.rate_hz) - 5 for seconds in (when, when + 7)]
    back = moments[1] < len(x) and all(true_period(rig, x, moment) == period for moment in moments)
    return back, result.recoveries > 0, float(np.abs(x).max() * 1e3)


def _pin(free: "multiprocessing.Queue[int]") -> None:
    """A controller and its device take turns, so they go fastest on one core."""
    os.sched_setaffinity(0, {free.get()})


def spread(trial: Callable[..., T], seeds: int, *settings: str) -> list[T]:
    cores = os.sched_getaffinity(0)
    free: multiprocessing.Queue[int] = multiprocessing.Queue()
    for core in cores:
        free.put(core)
    with concurrent.futures.ProcessPoolExecutor(len(cores), initializer=_pin, initargs=(free,)) as pool:
        return list(pool.map(trial, range(seeds), *([setting] * seeds for setting in settings)))


def switches(seeds: int, law: str) -> bool:
    heading("Law", "Channel", "Switch", "Succeeded", "Median time", "Longest time")
    least = seeds
    for channel in ("amplitude", "gap"):
        for (source, target), times in zip(
            DIRECTIONS, np.transpose(spread(known_rig, seeds, channel, law)), strict=True
        ):
            good = times[times < math.inf]
            figures = [f"{pick(good):.1f}" if len(good) else "" for pick in (np.median, np.max)]
            row(f"`{law}`", channel, f"{source} → {target}", f"{len(good)}/{seeds}", *figures)
            least = min(least, len(good))
    return law == "paper" or least >= 0.99 * seeds


def identification(seeds: int) -> bool:
    results = spread(unknown_rig, seeds)
    errors, switched = np.array([errors for errors, _ in results]), sum(done for _, done in results)
    heading("Parameter", "Rig file wrong by up to", "Median error of the fit", "Worst", "Target")
    for (name, (wrong, most)), column in zip(MISMATCH.items(), errors.T, strict=True):
        row(f"`{name}`", f"{wrong}%", f"{np.median(column):.2g}%", f"{column.max():.2g}%", f"{most}%")
    print(f"\nWith the rig file that it wrote, {switched}/{seeds} seeds switched both ways.")
    if failed := [seed for seed, (_, done) in enumerate(results) if not done]:
        print(f"Those that did not: {failed}.")
    return switched >= 0.95 * seeds and bool((errors <= [most for _, most in MISMATCH.values()]).all())


def guard(seeds: int) -> bool:
    back, steered, reach = np.transpose(spread(kicked, seeds))
    print(
        f"\nAfter a kick of {KICKS_MM_PER_S[0] // 2} to {KICKS_MM_PER_S[1]} mm/s, the rig was back on its target "
        f"{back.sum():.0f}/{seeds} times. {steered.sum():.0f} needed steering. It went out to {reach.max():.2f} mm."
    )
    return bool(back.all())


def main() -> int:
    parts: dict[str, Callable[[int], bool]] = {
        "planned": lambda seeds: switches(seeds, "planned"),
        "paper": lambda seeds: switches(seeds, "paper"),
        "identify": identification,
        "guard": guard,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=parts)
    parser.add_argument("--seeds", type=int, default=100)
    arguments = parser.parse_args()
    missed = [name for name in arguments.only or parts if not parts[name](arguments.seeds)]
    print(f"\nMissed: {', '.join(missed)}." if missed else "\nEvery target holds.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
