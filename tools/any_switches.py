"""Seeded trials of `init --port`, `identify` and `run` on rigs whose equations the controller does not have.

They run over pseudo-terminals in lockstep, with no edit to any file. Linux only. Exits with 1 if a target is missed.
"""

import argparse
import contextlib
import itertools
import math
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import tomlkit
import trials
from any_branches import true_branch
from any_trials import by_kind, kind_of, new_lab
from any_witness import size_elsewhere
from report import heading, row
from trials import Trial, quiet, run_parts, spread
from witness import Witness, device

import rtcontrol
from firmware_sim.any_rig.parts import Parts, draw_parts
from rtcontrol.procedures.clear import clear_trip
from rtcontrol.procedures.identify import Identification
from rtcontrol.procedures.init.device import start_from_device
from rtcontrol.rig.any_rig import OSCILLATORS, draw_outline
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import Access

SIZE_ELSEWHERE, INTO_A_STOP = 0.03, 0.1  # the first for a forcing that was not tried, and the second of the travel
SIZE, MEAN = 0.02, 0.1  # by which a listed motion may be off: a share of its size, and of the travel
SIZES = "peak_to_peak_mm", "mean_mm"  # in one of which the two true motions must differ
REACH, WIDTH = 0.7, 0.005  # coexistence counts within this share of the travel, if it is this wide in frequency
PRINTED_PERIODS = 100  # for which the law as printed is tried
MOST_PERIODS, MOST_SECONDS, MEDIAN_PERIODS = 3000, 90, 15
TABLE_FACTS = (6.0, 13.0), 4.5, 0.004  # the band, the travel and the greatest forcing of shaker-table


def has_coexistence(seed: int) -> bool:
    """By harmonic balance of the true rig."""
    parts, sheet = draw_parts(seed), draw_outline(seed).sheet
    if parts.oscillator == "wells":
        return True
    volts = 2e-3 * sheet.max_forcing
    for _ in range(5):
        branch = true_branch(parts, volts, *sheet.band_hz)
        if branch.folds(WIDTH) and branch.reach.max() < 1.03 * REACH:
            return True
        volts = min(volts * min(REACH / branch.reach.max(), 4), sheet.max_forcing)
    return False


def switch(witness: Witness, parts: Parts, source: Trial, target: Trial, law: str) -> Trial:
    """Between two listed motions. It has arrived if the true rig, left forced, ends on one like the target."""
    rig = rtcontrol.load_rig("lab-identified.toml")
    trial: Trial = {"law": law, "claimed": False, "fault": None}
    rig = trials.under_law(rig, law, PRINTED_PERIODS * rig.period)
    try:
        result = rtcontrol.run(rig, source["name"], target["name"])
        periods = ((result.wait_time or 0) + (result.release_time or 0)) / rig.period
        forcing = rig.parameters[str(rig.model.forcing)]
        trial |= {"claimed": result.switched, "periods": periods, "steered": (result.release_time or 0) / rig.period}
        trial |= {"effort": result.effort / (forcing**2 * rig.period / 2), "peak": result.max_u / forcing}
        trial["look_ahead"] = result.look_ahead
    except rtcontrol.RigFault as fault:
        trial["fault"] = fault.name
        clear_trip(rig, witness.port)
    end = witness.seen()[-1]
    size = abs(target["peak_to_peak_mm"] / max(end["peak_to_peak_mm"], 1e-9) - 1)  # a cut forcing leaves it at rest
    is_placed = abs(target["mean_mm"] - parts.sensor_sign * end["mean_mm"]) < MEAN * parts.travel_mm
    second = parts.second
    seen = second.beam_stiffness * (1 + second.at_sensor * second.at_spring / second.second_frequency**2)  # of a well
    crosses = bool(end["peak_to_peak_mm"] > 2 * abs(seen * parts.spring.rest) * parts.travel_mm)
    return trial | {
        "size": size,
        "end": end,
        "crosses": crosses,
        "arrived": end["period"] == target["period"] and size < 0.1 and is_placed,
    }


def sizes_elsewhere(seed: int, lab: Rig, found: Identification, switches: list[Trial]) -> list[float]:
    """By how much the model's motions are off the true ones, at three forcings within the ranges that it claims."""
    if not (found.rig and found.proposal and found.coexisting):
        return []
    random, errors, model = np.random.default_rng(seed), [], rtcontrol.load_rig(found.rig, {"motions": None})
    own = {name: found.proposal[name] for name in found.coexisting}
    for name in ("forcing_hz", "forcing_amplitude", "forcing_hz"):
        low, high = found.coexisting[name]
        forcing = own | {name: random.uniform(low, high)}
        listed = rtcontrol.find_attractors(rtcontrol.load_rig(model, forcing))
        sizes = np.array([each.peak_to_peak for each in listed]) * model.scale.length_mm
        for end in (each["end"] for each in switches if trials.succeeded(each)):
            true = size_elsewhere(lab, end["left"], forcing["forcing_hz"], forcing["forcing_amplitude"])
            errors.append(float(np.abs(sizes / true - 1).min(initial=1)))
    return errors


def wrong_stops(parts: Parts, found: Identification) -> int:
    """How many stops were invented, or were denied although the motion went clearly into them."""
    said = {side for side in ("above", "below") if f"stop_{side}_m" in found.si}
    true = {"above": parts.spring.stop_above, "below": parts.spring.stop_below}
    if not said and all(abs(place) > 1 for place in true.values()):
        return 0
    half_range = (found.si.get("highest_m", 0) - found.si.get("lowest_m", 0)) / 2e-3 / parts.travel_mm
    present, reached = (sum(abs(place) < most for place in true.values()) for most in (1, half_range - INTO_A_STOP))
    return max(len(said) - present, reached - len(said), 0)


def learned_rig(seed: int, with_paper: bool = False, second_mode: bool = False) -> Trial:
    parts, found = draw_parts(seed, second_mode), None
    trial: Trial = kind_of(seed) | {"switches": [], "told": False, "periods": 0.0}
    with new_lab(seed, second_mode=second_mode) as witness:
        began = time.process_time()
        try:
            found = rtcontrol.identify("lab.toml", out="lab-identified.toml", say=quiet)
            measured = [motion for motion in found.motions if motion["measured"]] * found.ok
            trial |= {"wrong_stops": wrong_stops(parts, found), "si": found.si}
            trial |= {"note": found.notes[-1], "told": found.ok and "Nothing coexists" in found.notes[-1]}
            trial |= {"periods": found.rig_time_s * parts.natural_frequency_hz, "error": found.free_simulation_error}
        except rtcontrol.RigFault as fault:
            measured, trial["note"] = [], str(fault)
        trial["computing"] = time.process_time() - began
        laws = list(trials.LAWS) if with_paper else ["planned"]
        for law in laws if len(measured) > 1 else []:
            large, small = measured[0], measured[-1]
            trial["switches"] += [switch(witness, parts, *pair, law) for pair in ((small, large), (large, small))]
        trial["reach"] = max(seen["reach"] for seen in witness.seen())
    lab = rtcontrol.load_rig("shaker-modes" if second_mode else "shaker-any", seed=seed)
    trial["elsewhere"] = sizes_elsewhere(seed, lab, found, by_law(trial, "planned")) if found else []
    for each in trial["switches"]:
        del each["end"]["left"]
    # The harmonic balance has no second mode, so every such rig counts.
    return trial | {"coexist": second_mode or both_ways(trial) or has_coexistence(seed)}


def by_law(trial: Trial, law: str) -> list[Trial]:
    return [each for each in trial["switches"] if each["law"] == law]


def both_ways(trial: Trial) -> bool:
    switches = by_law(trial, "planned")
    crosses = trial["oscillator"] != "wells" or any(each["crosses"] for each in switches)
    if not (len(switches) == 2 and all(map(trials.succeeded, switches))):
        return False
    large, small = (each["end"] for each in switches)
    return crosses and any(abs(large[key] - small[key]) > 0.1 * large["peak_to_peak_mm"] for key in SIZES)


def _median_periods(switches: list[Trial]) -> float:
    return float(np.median([each["periods"] for each in switches if trials.succeeded(each)] or [np.nan]))


def compare_laws(done: list[Trial]) -> bool:
    """True if the paper's law makes nine in ten of the switches that `planned` makes.

    The effort counts in forcing periods of the forcing's own, and the peak in its amplitudes.
    """
    heading("Law", "Switches made", "With one well", "With two wells", "Periods", "Effort", "Peak input")
    one_well, two_wells = ([t for t in done if (t["oscillator"] == "wells") == wanted] for wanted in (False, True))
    for law, name in trials.LAWS.items():
        groups = [[each for trial in some for each in by_law(trial, law)] for some in (done, one_well, two_wells)]
        counts = [f"{sum(map(trials.succeeded, group))}/{len(group)}" for group in groups]
        good = [each for each in groups[0] if trials.succeeded(each)]
        row(name, *counts, *(f"{trials.median_of(good, key):.1f}" for key in ("steered", "effort", "peak")))
    pairs = [pair for trial in done for pair in zip(by_law(trial, "planned"), by_law(trial, "paper"), strict=True)]
    also = [trials.succeeded(paper) for planned, paper in pairs if trials.succeeded(planned)]
    print(f"\nOf the {len(also)} switches that `planned` made, the paper's law made {sum(also)}.")
    return sum(also) >= 0.9 * len(also)


def modes(seeds: range, options: argparse.Namespace) -> bool:
    return learned(seeds, options, second_mode=True)


def learned(seeds: range, options: argparse.Namespace, second_mode: bool = False) -> bool:
    def cells(some: list[Trial]) -> list[str]:
        fair, switches = [t for t in some if t["coexist"]], [each for t in some for each in by_law(t, "planned")]
        size = max((each["size"] for each in switches if trials.succeeded(each)), default=0)
        figures = f"{_median_periods(switches):.1f}", f"{size:.2%}", f"{max(t['reach'] for t in some):.0%}"
        return [f"{sum(map(both_ways, fair))}/{len(fair)}", str(len(some) - len(fair)), *figures]

    chosen = [seed for seed in seeds if kind_of(seed)["oscillator"] in options.oscillators]
    with_paper = [k < options.paper_seeds for k in range(len(chosen))]
    done = spread(learned_rig, options.details, chosen, with_paper, [second_mode] * len(chosen))
    heading("Kind", "Switched both ways", "No coexistence", "Median periods", "Worst size", "Share of the travel")
    by_kind(done, cells)
    fair, apart = ([trial for trial in done if trial["coexist"] == wanted] for wanted in (True, False))
    planned = [each for trial in done for each in by_law(trial, "planned")]
    false = sum(each["claimed"] and not each["arrived"] for trial in done for each in trial["switches"])
    keeps_up = compare_laws([trial for trial in done if by_law(trial, "paper")])
    print(
        f"False successes: {false}. Of {len(apart)} with no coexistence, {sum(t['told'] for t in apart)} were told so."
    )
    print(
        f"{sum(trial['told'] for trial in fair)} were told that nothing coexists, although the true rig has a window."
    )
    wrong, off = sum(trial.get("wrong_stops", 0) for trial in done), [e for trial in done for e in trial["elsewhere"]]
    print(f"Stops that were invented or denied: {wrong}.")
    print(f"At other forcings, {sum(e < SIZE_ELSEWHERE for e in off)} of {len(off)} sizes were within 3%.")
    most = {key: max(trial[key] for trial in done) for key in ("periods", "computing", "reach")}
    for key, words in (("periods", "natural periods of the rig's time"), ("computing", "s of computing")):
        print(
            f"identify took {np.median([t[key] for t in done]):.0f} {words} at the median, and {most[key]:.0f} at most."
        )
    for trial in (trial for trial in fair if not both_ways(trial)):
        print(f"Seed {trial['seed']}, {trial['oscillator']}: {trial['note']} {by_law(trial, 'planned')}")
    return (
        sum(map(both_ways, fair)) >= (0.85 if second_mode else 0.96) * len(fair)
        and not wrong
        and max(off, default=0) < SIZE_ELSEWHERE
        and len(apart) <= len(done) / 5
        and all(trial["told"] for trial in apart)
        and all(each["size"] < SIZE for each in planned if each["claimed"])
        and _median_periods(planned) <= MEDIAN_PERIODS
        and keeps_up
        and not false
        and most["periods"] <= MOST_PERIODS
        and most["computing"] <= MOST_SECONDS
        and most["reach"] < 1
    )


def foretold_rig(seed: int) -> Trial:
    """Each switch is first made with `simulate`, and then on the rig."""
    trial: Trial = kind_of(seed) | {"switches": []}
    with new_lab(seed) as witness, contextlib.suppress(rtcontrol.RigFault):
        found = rtcontrol.identify("lab.toml", out="lab-identified.toml", say=quiet)
        measured = [motion for motion in found.motions if motion["measured"] and found.ok]
        pairs = [(measured[-1], measured[0]), (measured[0], measured[-1])] if len(measured) > 1 else []
        for law, (source, target) in itertools.product(("planned", "paper"), pairs):
            foretold: Trial = {"foretold": False}
            with contextlib.suppress(rtcontrol.RigFault):
                model = rtcontrol.run("lab-identified.toml", source["name"], target["name"], law=law, simulate=True)
                foretold = {
                    "foretold": model.switched,
                    "foretold_steered": (model.release_time or 0) / model.rig.period,
                }
            trial["switches"].append(switch(witness, draw_parts(seed), source, target, law) | foretold)
    return trial


def foretold(seeds: range, options: argparse.Namespace) -> bool:
    done, met = spread(foretold_rig, options.details, seeds), True
    heading("Law", "Outcome foretold", "Made on the rig", "Median error in the time")
    for law in ("planned", "paper"):
        switches = [each for trial in done for each in by_law(trial, law)]
        right = sum(each["foretold"] == trials.succeeded(each) for each in switches)
        both = [each for each in switches if each["foretold"] and trials.succeeded(each) and each["steered"]]
        error = float(np.median([abs(each["foretold_steered"] / each["steered"] - 1) for each in both]))
        row(f"`{law}`", f"{right}/{len(switches)}", str(sum(map(trials.succeeded, switches))), f"{error:.1%}")
        met &= right >= 0.9 * len(switches) and (law == "paper" or error <= 0.25)
    return met


MAGNETS = """
from math import sin

STATES, CHANNELS, FORCING = ("x", "v"), ("amplitude",), "a"
PARAMETERS = ("a", "omega", "zeta", "k", "pull", "above", "below", "height")


def rhs(tau, y, u, p):
    x, v = y[0], y[1]
    force = p.k * x + 2 * p.zeta * v
    for place in (p.above, p.below):
        force += 3 * p.pull * (x - place) / p.height / (1 + ((x - place) / p.height) ** 2) ** 2.5
    return v, (p.a + u.amplitude) * sin(p.omega * tau) - force
"""
ROUGH = 0.2  # by which each number that is written may be off


def written_rig(seed: int) -> Trial:
    """The rig file has the law of the magnets, with rough numbers, and nothing of the shaker or the sensor."""
    parts, random = draw_parts(seed), np.random.default_rng(seed)
    trial: Trial = kind_of(seed) | {"switches": []}
    with new_lab(seed) as witness:
        Path("magnets.py").write_text(MAGNETS)
        keys = tomlkit.parse(Path("lab.toml").read_text()).unwrap()
        bare, spring = rtcontrol.load_rig("lab.toml"), parts.spring
        lengths = {"above": spring.magnet_above, "below": spring.magnet_below, "height": spring.magnet_height}
        lengths["pull"] = spring.pull / spring.magnet_height**4
        numbers = {"zeta": 0.01, "k": spring.stiffness} | {name: value * bare.travel for name, value in lengths.items()}
        numbers = {name: value * random.uniform(1 - ROUGH, 1 + ROUGH) for name, value in numbers.items()}
        keys["parameters"] = numbers | {
            name: bare.parameters[own] for name, own in (("a", "amplitude"), ("omega",) * 2)
        }
        Path("lab.toml").write_text(tomlkit.dumps({"model": "magnets.py"} | keys))
        began = time.process_time()
        try:
            found = rtcontrol.identify("lab.toml", out="lab-identified.toml", say=quiet)
        except rtcontrol.RigFault as fault:
            return trial | {"note": str(fault), "error": None}
        trial |= {
            "note": " ".join(found.notes),
            "computing": time.process_time() - began,
            "error": found.free_simulation_error,
        }
        if len(measured := [motion for motion in found.motions if motion["measured"]] * found.ok) > 1:
            pairs = (measured[-1], measured[0]), (measured[0], measured[-1])
            trial["switches"] = [switch(witness, parts, *pair, "planned") for pair in pairs]
    return trial


def written(seeds: range, options: argparse.Namespace) -> bool:
    """Those of the seeds that have magnets."""
    done = spread(written_rig, options.details, [seed for seed in seeds if kind_of(seed)["oscillator"] == "magnets"])
    heading("Seed", "Sensor", "Error", "Switched both ways")
    for trial in done:
        row(str(trial["seed"]), trial["sensor"], f"{trial['error'] or math.nan:.1%}", str(both_ways(trial)))
    false = sum(each["claimed"] and not each["arrived"] for trial in done for each in trial["switches"])
    print(f"\n{sum(map(both_ways, done))} of {len(done)} switched both ways. False successes: {false}.")
    return all(map(both_ways, done)) and not false


def table_rig(seed: int) -> Trial:
    trial: Trial = {"seed": seed, "switches": [], "ok": False}
    with device(rtcontrol.load_rig("shaker-table"), seed) as witness:
        start_from_device(Path("lab.toml"), witness.port, *TABLE_FACTS, Access(), None)
        began = time.process_time()
        try:
            found = rtcontrol.identify("lab.toml", out="fitted.toml", want=["period-2", "period-5"], say=quiet)
            trial |= {"ok": found.ok, "note": found.notes[-1], "rig_time": found.rig_time_s, "at": found.proposal}
        except rtcontrol.RigFault as fault:
            trial["note"] = str(fault)
        trial["computing"] = time.process_time() - began
        for pair in trials.DIRECTIONS if trial["ok"] else ():
            trial["switches"].append(trials.switch(witness, "fitted.toml", "amplitude", *pair))
        trial["reach_mm"] = max(seen["reach_mm"] for seen in witness.seen())
    return trial


def table(seeds: range, options: argparse.Namespace) -> bool:
    """The paper's rig on a shaker table, between period-2 and period-5."""
    done = spread(table_rig, options.details, seeds)
    met = trials.report_switches(done, {})
    good = [trial for trial in done if sum(map(trials.succeeded, trial["switches"])) == 2]
    heading("Both ways", "Rig's time", "Computing", "Furthest")
    figures = (max(trial.get(key, 0) for trial in done) for key in ("rig_time", "computing", "reach_mm"))
    row(
        f"{len(good)}/{len(done)}",
        *(f"{figure:.3g} {unit}" for figure, unit in zip(figures, ("s", "s", "mm"), strict=True)),
    )
    for trial in (trial for trial in done if trial not in good):
        print(f"Seed {trial['seed']}: {trial['note']}")
    return met and len(good) >= 0.9 * len(done)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper-seeds", type=int, default=10, help="how many also try the paper's law")
    parser.add_argument("--oscillators", nargs="+", choices=OSCILLATORS, default=OSCILLATORS, help="for `learned`")
    return run_parts(parser, "each part takes them all", learned, modes, foretold, table, written)


if __name__ == "__main__":
    sys.exit(main())
