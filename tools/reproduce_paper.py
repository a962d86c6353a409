"""Run the paper's eleven switches from every phase, under both laws, and print them beside the paper.

It also computes the paper's bifurcations, and draws them, the basins and each switch. Exits with 1 if an expectation is
missed. With another M1, M2 or h it only draws the switches, since the paper has no figures to compare those with.
"""

import argparse
import itertools
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import published
from paper_figures import draw_all, draw_switches
from published import SWITCHES, Switch
from report import heading, row

import rtcontrol
from rtcontrol.runtime.result import Result

COARSE_STEP = 0.059  # a 9.4 Hz rig sampled at 1 kHz


@dataclass(frozen=True)
class Outcome:
    reach: float
    release: float
    effort: float


def run(switch: Switch, law: str, from_phase: int, to_phase: int | None, step: float = 0.002) -> Result:
    rig = rtcontrol.load_rig(switch.rig, {"control.step": step})
    return rtcontrol.run(
        rig, switch.source, switch.target, channel=switch.channel, law=law, from_phase=from_phase, to_phase=to_phase
    )


def outcome(result: Result) -> Outcome:
    """A switch that failed took for ever."""
    if not result.switched or result.reach_time is None or result.release_time is None:
        return Outcome(np.inf, np.inf, result.effort)
    return Outcome(result.reach_time, result.release_time, result.effort)


def phases(name: str) -> range:
    return range(int(name.split("-")[1]))


def from_every_phase(switch: Switch, law: str, step: float = 0.002) -> list[Outcome]:
    return [outcome(run(switch, law, phase, None, step)) for phase in phases(switch.source)]


def label(switch: Switch) -> str:
    return f"{switch.channel} {switch.source} → {switch.target}".replace("period-", "")


def arrived(outcomes: list[Outcome]) -> str:
    return f"{sum(o.reach < np.inf for o in outcomes)}/{len(outcomes)}"


def paper_law() -> list[str]:
    missed = []
    heading("Switch", "Paper", "Pairs arriving", "Fastest", "Median", "Slowest arrival")
    for switch in SWITCHES:
        pairs = itertools.product(phases(switch.source), phases(switch.target))
        outcomes = [outcome(run(switch, "paper", i, j)) for i, j in pairs]
        times = [o.reach for o in outcomes]
        finite, median = [t for t in times if t < np.inf], statistics.median(times)
        figures = (f"{time:.1f}" for time in (min(times), median, max(finite, default=np.inf)))
        row(label(switch), str(switch.time), arrived(outcomes), *figures)
        may_fail = 2 if (switch.channel, switch.source) == ("gap", "period-5") else 0
        if len(finite) < len(times) - may_fail or median > 2 * switch.time:
            missed.append(f"paper law, {label(switch)}")
    return missed


def marks() -> list[str]:
    force, gap, duffing = (
        run(SWITCHES[0], "paper", 3, 1),
        run(SWITCHES[4], "paper", 3, 1),
        run(SWITCHES[9], "paper", 0, 0),
    )
    # The paper's mark is where the first unbroken rise ends. Later chatter adds one step for one sample.
    first_peak = force.u[np.flatnonzero((np.diff(force.u) <= 0) & (force.u[:-1] > 0))[0]]
    missed = []
    heading("Mark", "Paper", "Here")
    for name, expected, found in (
        ("force 5 → 2: first peak of u", published.FIRST_FORCE_PEAK, first_peak),
        ("gap 5 → 2: greatest u", published.GREATEST_GAP_INPUT, gap.u.max()),
        ("Duffing: distance at the start", published.DUFFING_START_DISTANCE, duffing.distance[0]),
    ):
        row(name, str(expected), f"{found:.3f}")
        missed += [name] * bool(abs(found - expected) > 0.005)
    return missed


def both_laws() -> list[str]:
    """Each law picks the target's phase. Times are release times, from the best to the worst starting phase."""
    missed, gains = [], []
    heading(
        "Switch",
        "Paper",
        "`paper` time",
        "`planned` time",
        "`paper` effort",
        "`planned` effort",
        "Switched",
        f"Switched at h = {COARSE_STEP}",
    )
    for switch in SWITCHES:
        old, new = (from_every_phase(switch, law) for law in ("paper", "planned"))
        coarse = [from_every_phase(switch, law, COARSE_STEP) for law in ("paper", "planned")]
        times = [
            " to ".join(dict.fromkeys(f"{pick(o.release for o in outcomes):.1f}" for pick in (min, max)))
            for outcomes in (old, new)
        ]
        efforts = [f"{statistics.median(o.effort for o in outcomes):.3g}" for outcomes in (old, new)]
        counts = [", ".join(map(arrived, pair)) for pair in ([old, new], coarse)]
        row(label(switch), str(switch.time), *times, *efforts, *counts)
        worst = max(o.release for o in new)
        if switch.rig != "duffing":
            gains.append(switch.time / worst)
        if worst > (old[0].release if switch.rig == "duffing" else 15) or any(o.release == np.inf for o in coarse[1]):
            missed.append(f"planned law, {label(switch)}")
    gain = float(np.exp(np.mean(np.log(np.maximum(gains, 1e-9)))))
    print(f"\nPublished time over the worst planned time, geometric mean of the impact switches: {gain:.1f}")
    return missed + ["the planned law's mean gain"] * (gain < 10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, metavar="FOLDER", default="out", help="for the pictures (out)")
    parser.add_argument("--switches", action="store_true", help="only draw the switches")
    parser.add_argument("--m1", type=float, help="the bound on u, for every switch")
    parser.add_argument("--m2", type=float, help="the bound on its rate")
    parser.add_argument("--h", type=float, help="the step")
    options = parser.parse_args()
    changes = options.m1, options.m2, options.h
    try:
        options.figures.mkdir(parents=True, exist_ok=True)
        draw_switches(options.figures, *changes)
    except (rtcontrol.InputError, OSError) as error:
        parser.error(str(error))
    if options.switches or any(value is not None for value in changes):
        return 0
    missed = paper_law() + marks() + both_laws() + draw_all(options.figures)
    print(f"\nMissed: {'; '.join(missed)}." if missed else "\nEvery expectation holds.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
