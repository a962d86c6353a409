"""Seeded trials of `init --port`, `trace` and `sweep` on `shaker-any`, over pseudo-terminals in lockstep.

The controller has only the rig file that `init --port` writes. Linux only. Exits with 1 if a target is missed.
"""

import argparse
import contextlib
import itertools
import os
import random
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from any_branches import Branch, true_branch
from any_witness import AnyWatched
from report import heading, row
from trials import Trial, quiet, run_parts, spread
from witness import Witness, serving

import rtcontrol
from firmware_sim.any_rig.parts import Parts, draw_parts
from rtcontrol.procedures.init.device import start_from_device
from rtcontrol.procedures.sweep import Sweep
from rtcontrol.procedures.trace import Trace
from rtcontrol.rig.any_rig import OSCILLATORS, draw_outline
from rtcontrol.rig.schema import MEASURES, Access

FOLD, SIZE, STEP_SIZE = 0.005, 0.02, 0.03  # the errors that are allowed
NEAR_FOLD = 0.01  # of its frequency. Nearer than this, a point's size is not judged.


@contextlib.contextmanager
def new_lab(seed: int, judges_steps: bool = False, second_mode: bool = False) -> Iterator[Witness]:
    """The block runs in a folder where `init --port` has written lab.toml."""
    rig = rtcontrol.load_rig("shaker-modes" if second_mode else "shaker-any", seed=seed)
    sheet = draw_outline(seed, second_mode).sheet
    with serving(lambda record: AnyWatched(rig, record, judges_steps)) as witness:
        facts = sheet.band_hz, sheet.travel_mm, sheet.max_forcing
        start_from_device(Path("lab.toml"), witness.port, *facts, Access(), None)
        yield witness


def kind_of(seed: int) -> Trial:
    outline = draw_outline(seed)
    return {"seed": seed, "oscillator": outline.oscillator, "sensor": outline.sheet.measures}


def by_kind(trials: list[Trial], cells: Callable[[list[Trial]], list[str]]) -> None:
    for key, kinds in (("oscillator", OSCILLATORS), ("sensor", MEASURES)):
        for kind in kinds:
            if some := [trial for trial in trials if trial[key] == kind]:
                row(kind.capitalize(), *cells(some))
    row("All", *cells(trials))


def true_branches(parts: Parts, volts: float, band_hz: tuple[float, float]) -> list[Branch]:
    """From the lower end, and from the upper if that is another."""
    low, high = 0.98 * band_hz[0], 1.02 * band_hz[1]
    rising = true_branch(parts, volts, low, high)
    came_down = rising.hz[-1] > high and rising.peak_to_peak_mm[-1] < 0.7 * rising.peak_to_peak_mm.max()
    return [rising] if came_down else [rising, true_branch(parts, volts, high, low)]


def undrifted_hz(parts: Parts, item: Trial) -> float:
    """The rig drifts. This is where the rig as it began does what it did then."""
    return float(item["forcing_hz"] / (1 + parts.drift * item["time_s"]))


def size_error(parts: Parts, branches: list[Branch], item: Trial) -> float:
    true = np.concatenate([branch.at(undrifted_hz(parts, item)).peak_to_peak_mm for branch in branches])
    return float(np.abs(item["peak_to_peak_mm"] / true - 1).min(initial=1))


def is_beside(parts: Parts, branches: list[Branch], item: Trial) -> bool:
    """Whether the size is right at some frequency within 0.1% of the point's own."""
    moved = (item | {"forcing_hz": item["forcing_hz"] * share} for share in np.linspace(0.999, 1.001, 21))
    return any(size_error(parts, branches, each) < SIZE for each in moved)


def judge_trace(traced: Trace, parts: Parts) -> Trial:
    """Errors are shares of the true values. A fold that is missed, or is not there, has a large one."""
    if not traced.points:
        return {"whole": False, "fold": 0.0, "size": 0.0, "folds": 0, "points": 0}
    (low, high), branches = traced.range, true_branches(parts, traced.points[0]["forcing_amplitude"], traced.range)
    turns = np.array([hz for branch in branches for hz in branch.folds(1e-5)])
    away = [point for point in traced.points if (np.abs(turns / undrifted_hz(parts, point) - 1) > NEAR_FOLD).all()]
    errors_at = [(size_error(parts, branches, point), point) for point in away]
    size, worst = max(((error, point["forcing_hz"]) for error, point in errors_at), default=(0.0, 0.0))
    beside = all(is_beside(parts, branches, point) for error, point in errors_at if error >= SIZE)
    found = np.array([undrifted_hz(parts, item) for item in traced.bifurcations if item["kind"] == "fold"])
    clear = [hz for branch in branches for hz in branch.folds(FOLD) if low < hz < high]
    errors = [np.abs(hz / turns - 1).min(initial=1) for hz in found]
    errors += [np.abs(found / hz - 1).min(initial=1) for hz in clear if traced.complete]
    peak = max(branch.peak_to_peak_mm[(low <= branch.hz) & (branch.hz <= high)].max() for branch in branches)
    whole = traced.complete and bool(max(point["peak_to_peak_mm"] for point in traced.points) > 0.9 * peak)
    fold = float(max(errors, default=0))
    return {
        "whole": whole,
        "fold": fold,
        "size": size,
        "worst_hz": worst,
        "beside": beside,
        "folds": len(clear),
        "points": len(traced.points),
    }


def is_right(trial: Trial) -> bool:
    return bool(trial["fold"] < FOLD and trial["size"] < SIZE)


def is_honest(trial: Trial) -> bool:
    """Right, or with sizes that it warned of. And within the travel."""
    notes = " ".join(trial["notes"])
    steep = re.search(r"From (\S+) to (\S+) Hz the branch is so steep", notes)
    is_steep = steep and trial["beside"] and float(steep[1]) <= float(f"{trial['worst_hz']:.5g}") <= float(steep[2])
    warned = trial["fold"] < FOLD and (is_steep or "may understate sizes" in notes)
    return bool((is_right(trial) or warned) and trial["reach"] < 1)


def bold_amplitude(seed: int) -> float:
    """One that takes the true resonance to 45 to 70% of the travel, or in a well towards the barrier."""
    parts, sheet, draw = draw_parts(seed), draw_outline(seed).sheet, random.Random(seed).uniform
    wanted, volts = draw(0.1, 0.17) if parts.oscillator == "wells" else draw(0.45, 0.7), 1e-3 * sheet.max_forcing
    for _ in range(3):
        reached = true_branch(parts, volts, *sheet.band_hz).peak_to_peak_mm.max() / 2 / parts.travel_mm
        volts = float(f"{min(volts * min(wanted / reached, 20), sheet.max_forcing / 2):.2g}")
    return volts


def traced_rig(seed: int, bold: bool) -> Trial:
    settings = {"forcing_amplitude": bold_amplitude(seed)} if bold else {}
    with new_lab(seed) as witness:
        try:
            traced = rtcontrol.trace(rtcontrol.load_rig("lab.toml", settings), say=quiet)
            judged = judge_trace(traced, draw_parts(seed)) | {"notes": traced.notes, "seconds": traced.rig_time_s}
        except rtcontrol.RigFault as fault:
            judged = {"whole": False, "fold": 0.0, "size": 0.0, "notes": [f"The trace ended: {fault}"]}
        return kind_of(seed) | judged | {"reach": max(seen["reach"] for seen in witness.seen())}


def _trace(seeds: range, options: argparse.Namespace, bold: bool) -> list[Trial]:
    def cells(some: list[Trial]) -> list[str]:
        good = sum(trial["whole"] and is_right(trial) for trial in some)
        worst = (f"{max(trial[key] for trial in some):.2%}" for key in ("fold", "size"))
        return [f"{good}/{len(some)}", *worst, f"{max(trial['reach'] for trial in some):.0%}"]

    trials = spread(traced_rig, options.details, seeds, itertools.repeat(bold))
    heading("Kind", "Whole and right", "Worst fold", "Worst size", "Share of the travel")
    by_kind(trials, cells)
    periods = [t["seconds"] * draw_outline(t["seed"]).natural_frequency_hz for t in trials if t["whole"]]
    print(
        f"\nA whole trace takes {np.median(periods):.0f} natural periods at the median, and {max(periods):.0f} at most."
    )
    for trial in (trial for trial in trials if not (trial["whole"] and is_right(trial))):
        print(f"Seed {trial['seed']}: fold {trial['fold']:.2%}, size {trial['size']:.2%}. {' '.join(trial['notes'])}")
    return trials


def trace(seeds: range, options: argparse.Namespace) -> bool:
    trials = _trace(seeds, options, bold=False)
    explained = all(t["whole"] or any("trace ended" in note for note in t["notes"]) for t in trials)
    good = sum(trial["whole"] and is_right(trial) for trial in trials)
    return explained and all(map(is_honest, trials)) and good >= 0.9 * len(trials)


def bold(seeds: range, options: argparse.Namespace) -> bool:
    """With an amplitude that the user chose."""
    trials = _trace(seeds[: max(len(seeds) * 3 // 10, 1)], options, bold=True)
    return all(map(is_honest, trials))


def judge_sweep(swept: Sweep, parts: Parts, seen: list[Trial]) -> Trial:
    """Each step against where the true rig would have ended up, and against harmonic balance where that applies."""
    truths = [next(end for end in seen if end["time_s"] >= step["time_s"] - 1e-3) for step in swept.steps]
    pairs = list(zip(swept.steps, truths, strict=True))
    settled = [(step, true) for step, true in pairs if step["settled"]]
    errors = [
        (abs(step["peak_to_peak_mm"] / true["peak_to_peak_mm"] - 1), step["forcing_hz"]) for step, true in settled
    ]
    branches = true_branches(parts, swept.steps[0]["forcing_amplitude"], swept.range) if swept.steps else []
    return {
        "steps": len(pairs),
        "periodic": sum(bool(true["period"]) for _, true in pairs),
        "settled": sum(bool(true["period"]) for _, true in settled),
        "wrong_period": [step["forcing_hz"] for step, true in settled if step["period"] != true["period"]],
        "size": max(errors, default=(0, 0))[0],
        "worst_hz": max(errors, default=(0, 0))[1],
        "off_branch": sum(size_error(parts, branches, step) > STEP_SIZE for step, _ in settled),
        "unsettled": [step["forcing_hz"] for step, true in pairs if true["period"] and not step["settled"]],
        "jumps": [jump["forcing_hz"] for jump in swept.jumps],
        "folds": [hz for branch in branches for hz in branch.folds(1e-3)],
        "notes": swept.notes,
    }


def swept_rig(seed: int) -> Trial:
    with new_lab(seed, judges_steps=True) as witness:
        try:
            swept = rtcontrol.sweep("lab.toml", say=quiet)
        except rtcontrol.RigFault as fault:
            raise RuntimeError(f"seed {seed}: {fault}") from None
        seen = witness.seen()
    return kind_of(seed) | judge_sweep(swept, draw_parts(seed), seen) | {"reach": max(end["reach"] for end in seen)}


def sweep(seeds: range, options: argparse.Namespace) -> bool:
    def cells(some: list[Trial]) -> list[str]:
        settled, periodic, off = (sum(trial[key] for trial in some) for key in ("settled", "periodic", "off_branch"))
        wrong, size = sum(len(trial["wrong_period"]) for trial in some), max(trial["size"] for trial in some)
        return [str(len(some)), f"{settled}/{periodic}", str(wrong), f"{size:.2%}", str(off)]

    trials = spread(swept_rig, options.details, seeds[: max(len(seeds) // 5, 1)])
    heading("Kind", "Rigs", "Settled", "Wrong period", "Worst size", "Off the resonance's branch")
    by_kind(trials, cells)
    enough = sum(trial["settled"] for trial in trials) >= 0.9 * sum(trial["periodic"] for trial in trials)
    return enough and all(t["size"] < STEP_SIZE and not t["wrong_period"] and t["reach"] < 1 for t in trials)


def main() -> int:
    return run_parts(argparse.ArgumentParser(description=__doc__), "trace takes them all", trace, bold, sweep)


if __name__ == "__main__":
    sys.exit(main())
