"""Seeded trials against simulated rigs, each a device process on a pseudo-terminal in lockstep. Linux only.

The device is built from a bundled rig and a seed. The controller has an unedited rig file, and whatever it fits.
Success is judged by where the true rig ends up if it is left forced. Exits with 1 if a target is missed.
"""

import argparse
import concurrent.futures
import contextlib
import itertools
import json
import math
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from published import SWITCHES
from report import heading, row
from witness import Witness, device, truly_coexist

import rtcontrol
from rtcontrol.plants import linked
from rtcontrol.procedures.clear import clear_trip
from rtcontrol.rig.loading import find_rig
from rtcontrol.rig.rig import Rig

linked.LOCKSTEP_PATIENCE = 60.0  # on a busy machine, the witness can hold its device up for seconds

Trial = dict[str, Any]
CHANNELS, DIRECTIONS = ("amplitude", "gap"), ((2, 5), (5, 2))
MEDIANS = {"amplitude": 10, "gap": 20}  # from request to release, in model units
ERRORS: dict[str, dict[str, float]] = {  # of shaker-serial's truth
    **{f"frequency {p:+}%": {"natural_frequency_hz": 9.4 * (1 + p / 100)} for p in (-0.5, 0.5)},
    **{f"gap {p:+}%": {"e": 1.26 * (1 + p / 100)} for p in (-2, 2)},
    **{f"delay {n:+}": {"delay_samples": 2 + n} for n in (-1, 1)},
}
KNOCKS = {"simulation.kick_mm_per_s": 60, "simulation.kick_every_s": 20}
FAST: dict[str, float] = {"scale.natural_frequency_hz": 100, "actuator.lag_ms": 0.2, "safety.ramp_up_ms": 200}
FAST |= {"link.baud": 12_000_000}  # as USB gives
FAST |= {"link.rate_hz": 20_000, "link.block_samples": 20, "link.lead_samples": 40, "link.horizon_ms": 10}
GUARD_SECONDS = 600
PRINTED_TIMEOUT = 400  # it is tried for this long, which is over three times its slowest switch in the paper
LAWS = {"planned": "`planned`", "paper": "`paper`, looking ahead", "printed": "`paper`, as printed"}
PUBLISHED = {(each.channel, each.source): each.time for each in SWITCHES if each.rig == "impact"}


def quiet(text: str) -> None:
    pass


def under_law(rig: Rig | str, law: str, printed_timeout: float) -> Rig:
    """One of LAWS. The law as printed often never arrives, so it is given less time."""
    printed = {"control.law": "paper", "paper.look_ahead": 0, "control.timeout": printed_timeout}
    return rtcontrol.load_rig(rig, printed if law == "printed" else {"control.law": law})


def switch(witness: Witness, rig: Rig | str, channel: str, source: int, target: int, law: str = "planned") -> Trial:
    trial: Trial = {"channel": channel, "source": source, "target": target, "law": law, "claimed": False, "fault": None}
    loaded = under_law(rig, law, PRINTED_TIMEOUT)
    try:
        result = rtcontrol.run(loaded, f"period-{source}", f"period-{target}", channel=channel, port=witness.port)
        trial |= {"claimed": result.switched, "wait": result.wait_time or 0, "release": result.release_time or 0}
        trial |= {"effort": result.effort, "peak": result.max_u, "look_ahead": result.look_ahead}
    except rtcontrol.RigFault as fault:
        trial["fault"] = fault.name
        clear_trip(loaded, witness.port)
    except rtcontrol.InputError as error:
        trial["fault"] = str(error)
    return trial | {"arrived": witness.seen()[-1]["period"] == target}


def unknown_rig(seed: int, with_paper: bool) -> Trial:
    """`init`, `identify` and `run`, with no edits."""
    with device(rtcontrol.load_rig("shaker-table"), seed) as witness:
        Path("mine.toml").write_bytes(find_rig("shaker-table").read_bytes())
        began, trial = time.process_time(), Trial(seed=seed, switches=[], ok=False, told=False, rig_time=0.0)
        try:
            found = rtcontrol.identify("mine.toml", out="fitted.toml", port=witness.port, say=quiet)
            trial |= {"ok": found.ok, "rig_time": found.rig_time_s, "told": "No coexistence" in found.notes[-1]}
            trial |= {"note": found.notes[-1], "trials": len(list(Path().glob("*-trial*.rtlog")))}
        except rtcontrol.RigFault as fault:
            trial["note"] = str(fault)
        trial["computing"] = time.process_time() - began
        for law, channel, pair in itertools.product(LAWS if with_paper else ["planned"], CHANNELS, DIRECTIONS):
            trial["switches"] += [switch(witness, "fitted.toml", channel, *pair, law)] if trial["ok"] else []
        trial["reach_mm"] = max(seen["reach_mm"] for seen in witness.seen())
    return trial | {"coexist": trial["ok"] or truly_coexist(rtcontrol.load_rig("shaker-table"), seed, {2, 5})}


def known_rig(seed: int) -> Trial:
    with device(rtcontrol.load_rig("shaker-zmq"), seed) as witness:
        return {"switches": [switch(witness, "shaker-zmq", c, *pair) for c in CHANNELS for pair in DIRECTIONS]}


def fast_rig(seed: int) -> Trial:
    rig = rtcontrol.load_rig("shaker-zmq", FAST)
    with device(rig, seed) as witness:
        return {"switches": [switch(witness, rig, "amplitude", *pair) for pair in DIRECTIONS]}


def mistaken_rig(seed: int) -> Trial:
    error = list(ERRORS)[seed % len(ERRORS)]
    truth = {f"simulation.truth.{name}": value for name, value in ERRORS[error].items()}
    channel, pair = list(itertools.product(CHANNELS, DIRECTIONS))[seed // len(ERRORS) % 4]
    with device(rtcontrol.load_rig("shaker-serial", truth), seed) as witness:
        return {"seed": seed, "error": error, "switches": [switch(witness, "shaker-serial", channel, *pair)]}


def guarded_rig(seed: int) -> Trial:
    """The rig is identified while nothing knocks it."""
    period, said = (5, 2)[seed % 2], list[str]()
    with device(rtcontrol.load_rig("shaker-table"), seed) as witness:
        fitted = rtcontrol.identify("shaker-table", port=witness.port, say=quiet).rig
    with device(rtcontrol.load_rig("shaker-table", KNOCKS), seed, period, GUARD_SECONDS) as witness:
        with contextlib.suppress(rtcontrol.RigFault):  # the stop button ends it
            assert fitted
            rtcontrol.run(
                fitted, None, f"period-{period}", guard=True, port=witness.port, log="run.rtlog", say=said.append
            )
        seen, summary = witness.seen()[-1], rtcontrol.read_log("run.rtlog").summary or {}
    share = seen["on_target"] * min(summary["steps"] / (1e3 * GUARD_SECONDS), 1)
    warned = any("running out" in line for line in said)
    return {"seed": seed, "period": period, "share": share, "warned": warned, "reach_mm": seen["reach_mm"]} | summary


def _pin(free: "multiprocessing.Queue[int]") -> None:
    """A controller and its device take turns, so they go fastest on one core."""
    os.sched_setaffinity(0, {free.get()})


def spread(trial: Callable[..., Trial], details: Path | None, *arguments: Iterable[Any]) -> list[Trial]:
    cores, done = os.sched_getaffinity(0), []
    free: multiprocessing.Queue[int] = multiprocessing.Queue()
    for core in cores:
        free.put(core)
    with concurrent.futures.ProcessPoolExecutor(len(cores), initializer=_pin, initargs=(free,)) as pool:
        for result in pool.map(trial, *arguments):
            done.append(result)
            with (details or Path(os.devnull)).open("a") as file:
                print(json.dumps(result), file=file)
    return done


def succeeded(switch: Trial) -> bool:
    return bool(switch["claimed"] and switch["arrived"])


def median_of(switches: list[Trial], key: str) -> float:
    return float(np.median([switch[key] for switch in switches])) if switches else math.nan


def report_switches(trials: list[Trial], medians: dict[str, float]) -> bool:
    """True if no success was false, nothing went beyond the travel, and each law met its targets."""
    heading("Switch", "Law", "Succeeded", "False successes", "Wait", "Time", "Effort", "Peak input")
    switches, quick = [switch for trial in trials for switch in trial["switches"]], True
    for channel, (source, target), law in itertools.product(CHANNELS, DIRECTIONS, LAWS):
        if tried := [s for s in switches if (s["law"], s["channel"], s["source"]) == (law, channel, source)]:
            good = [s for s in tried if succeeded(s)]
            wait, release, effort, peak = (median_of(good, key) for key in ("wait", "release", "effort", "peak"))
            false = sum(s["claimed"] and not s["arrived"] for s in tried)
            figures = [f"{wait:.1f}", f"{release:.1f}", f"{effort:.2g}", f"{peak:.2f}"] if good else [""] * 4
            row(f"{channel} {source} → {target}", LAWS[law], f"{len(good)}/{len(tried)}", str(false), *figures)
            if law == "paper":
                quick &= len(good) >= 0.9 * len(tried) and release <= PUBLISHED[channel, f"period-{source}"]
    print()
    for channel, most in medians.items():
        good = [s for s in switches if (s["law"], s["channel"]) == ("planned", channel) and succeeded(s)]
        median = np.median([s["wait"] + s["release"] for s in good]) if good else math.inf
        print(f"From request to release on {channel}, the median is {median:.1f}.")
        quick &= bool(median <= most)
    over = sum(s["fault"] == "over-travel" for s in switches)
    print(f"Over-travel: {over}. Other faults: {sum(bool(s['fault']) for s in switches) - over}.")
    return quick and not over and not any(s["claimed"] and not s["arrived"] for s in switches)


def all_four(trial: Trial) -> bool:
    return sum(succeeded(switch) for switch in trial["switches"] if switch["law"] == "planned") == 4


def unknown(seeds: range, options: argparse.Namespace) -> bool:
    trials = spread(unknown_rig, options.details, seeds, [k < options.paper_seeds for k in range(len(seeds))])
    met, fair = report_switches(trials, dict(MEDIANS)), [trial for trial in trials if trial["coexist"]]
    apart, good = [trial for trial in trials if not trial["coexist"]], sum(map(all_four, fair))
    print(
        f"{good}/{len(fair)} seeds made all four planned switches. Not: {[t['seed'] for t in fair if not all_four(t)]}."
    )
    print(f"{len(apart)} have no coexistence, and {sum(trial['told'] for trial in apart)} of those were told so.")
    spans = {
        key: [pick([trial[key] for trial in trials]) for pick in (np.median, np.max)]
        for key in ("rig_time", "computing", "reach_mm")
    }
    print("identify took a median of {:.0f} s of the rig's time, and at most {:.0f}.".format(*spans["rig_time"]))
    print("It computed for a median of {:.0f} s on one core, and at most {:.0f}.".format(*spans["computing"]))
    print(f"The rig went out to at most {spans['reach_mm'][1]:.2f} mm.")
    in_time = spans["rig_time"][1] <= 180 and spans["computing"][1] <= 60 and spans["reach_mm"][1] < 4.5
    return met and bool(in_time) and good >= 0.95 * len(fair) and all(trial["told"] for trial in apart)


def known(seeds: range, options: argparse.Namespace) -> bool:
    trials = spread(known_rig, options.details, seeds[: max(len(seeds) // 5, 1)])
    return report_switches(trials, {"amplitude": 12}) and all(map(all_four, trials))


def fast(seeds: range, options: argparse.Namespace) -> bool:
    trials = spread(fast_rig, options.details, seeds)
    return report_switches(trials, {}) and sum(all(map(succeeded, t["switches"])) for t in trials) >= 0.99 * len(trials)


def mistaken(seeds: range, options: argparse.Namespace) -> bool:
    trials = spread(mistaken_rig, options.details, seeds)
    met = report_switches(trials, {})
    heading("The truth is off by", "Switched")
    good = [trial for trial in trials if succeeded(trial["switches"][0])]
    for error in ERRORS:
        row(error, "/".join(str(sum(trial["error"] == error for trial in some)) for some in (good, trials)))
    return met and len(good) >= 0.95 * len(trials)


def guard(seeds: range, options: argparse.Namespace) -> bool:
    trials = spread(guarded_rig, options.details, seeds[: max(len(seeds) // 10, 1)])
    heading("Seed", "Target", "On it", "Steered back", "Warned of its margin", "Ended by")
    for t in trials:
        row(
            str(t["seed"]),
            f"period-{t['period']}",
            f"{t['share']:.1%}",
            str(t["recoveries"]),
            str(t["warned"]),
            t["fault"],
        )
    return all(trial["share"] >= 0.9 for trial in trials)


def run_parts(parser: argparse.ArgumentParser, shares: str, *parts: Callable[[range, argparse.Namespace], bool]) -> int:
    """The command line of a tool whose parts each say whether their targets hold. Returns the exit code."""
    named = {part.__name__: part for part in parts}
    parser.add_argument("--only", action="append", choices=named)
    parser.add_argument("--seeds", type=int, default=100, help=shares)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--details", type=lambda name: Path(name).absolute(), help="gets a line of JSON for each trial")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    missed = [name for name in options.only or named if not named[name](seeds, options)]
    print(f"\nMissed: {', '.join(missed)}." if missed else "\nEvery target holds.")
    return int(bool(missed))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper-seeds", type=int, default=10, help="how many also try the paper's law")
    return run_parts(parser, "known takes a fifth as many, and guard a tenth", unknown, known, mistaken, guard, fast)


if __name__ == "__main__":
    sys.exit(main())
