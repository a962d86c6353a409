"""Seeded trials of a sound card as the device, in real time, through JACK at 48 kHz. Linux only.

The rigs are those of `shaker-any` that resonate at 15 Hz or more and have coexistence. Each card's loop has 5 to 20 ms
of delay. The commands run as a user types them, with no edit to any file. Exits with 1 if a target is missed.
"""

import argparse
import concurrent.futures
import itertools
import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from any_switches import MEAN, has_coexistence
from any_trials import kind_of
from jack_rig import EVERY, FRAME_RATE, NAME, Lab, lab
from report import heading, row
from trials import Trial

from firmware_sim.any_rig.parts import draw_parts

LEAST_HZ, DELAYS_MS = 15, (5, 20)
FREE_PERIODS = 150  # for which the rig is left forced after a switch, before its true motion is judged
JUDGED = 12  # forcing periods


def command(folder: Path, *words: object) -> tuple[int, dict[str, Any], str]:
    """Its exit code, its JSON and the last thing that it said."""
    line = [sys.executable, "-m", "rtcontrol", *map(str, words)]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode == 3:
        subprocess.run([*line[:3], "clear", "lab.toml"], cwd=folder, capture_output=True, check=False)
    answer = json.loads(done.stdout) if done.stdout.startswith("{") else {}
    return done.returncode, answer, done.stderr.strip().rpartition("\n")[2]


def true_motion(rig: Lab, hz: float) -> tuple[float, float]:
    """Its size and its mean in mm, just before the forcing was last ramped down."""
    volts, x, _ = rig.witness()
    period = round(FRAME_RATE / EVERY / hz)
    last_forced = np.flatnonzero(volts)[-1]
    steady = np.abs(volts[last_forced - FRAME_RATE // EVERY :][:period]).max()  # a second before that
    end = np.flatnonzero(np.abs(volts) > 0.98 * steady)[-1] - period
    judged = 1e3 * x[end - JUDGED * period : end]
    return float(np.ptp(judged)), float(judged.mean())


def switch(rig: Lab, seed: int, hz: float, source: Trial, target: Trial, settings: list[str]) -> Trial:
    words = "--from", source["name"], "--to", target["name"], "--set", f"control.watch_periods={FREE_PERIODS}"
    code, answer, said = command(rig.folder, "run", "lab-identified.toml", *words, *settings, "--json")
    if code:
        return {"claimed": False, "arrived": False, "said": said}
    parts, (size, mean) = draw_parts(seed), true_motion(rig, hz)
    is_placed = abs(target["mean_mm"] - parts.sensor_sign * mean) < MEAN * parts.travel_mm
    error = abs(target["peak_to_peak_mm"] / size - 1)
    return {"claimed": True, "arrived": error < 0.1 and is_placed, "size": error, "drops": answer["device_late_ticks"]}


def audio_rig(seed: int, max_dropouts: int | None) -> Trial:
    settings = [f"--set=audio.max_dropouts={max_dropouts}"] * bool(max_dropouts)
    delay_ms = random.Random(seed).uniform(*DELAYS_MS)
    trial: Trial = kind_of(seed) | {"delay_ms": delay_ms, "switches": [], "said": []}
    with tempfile.TemporaryDirectory() as name, lab(seed, delay_ms, folder := Path(name)) as rig:
        steps: dict[str, list[str]] = {
            "init": ["--port", f"audio:{NAME}", *rig.facts],
            "trace": [*settings, "--json"],
            "identify": ["--out", "lab-identified.toml", *settings, "--json"],
        }
        for step, words in steps.items():
            code, found, said = command(folder, step, "lab.toml", *words)
            trial[step] = code == 0
            trial["said"] += [*found.get("notes", ()), said] * bool(code)
        if trial["identify"] and len(measured := [motion for motion in found["motions"] if motion["measured"]]) > 1:
            pairs = (measured[-1], measured[0]), (measured[0], measured[-1])
            trial["switches"] = [switch(rig, seed, found["proposal"]["forcing_hz"], *pair, settings) for pair in pairs]
        return trial | {"reach": rig.witness()[2]}


def arrivals(trial: Trial) -> int:
    return sum(each["claimed"] and each["arrived"] for each in trial["switches"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--at-once", type=int, default=1, help="how many rigs run side by side")
    parser.add_argument("--max-dropouts", type=int, help="for a virtual machine whose host keeps pausing it")
    options = parser.parse_args()
    fast = (seed for seed in itertools.count(options.first_seed) if draw_parts(seed).natural_frequency_hz >= LEAST_HZ)
    seeds, done = list(itertools.islice(filter(has_coexistence, fast), options.rigs)), list[Trial]()
    heading("Seed", "Rig", "Sensor", "Resonance", "Delay", "`trace`", "`identify`", "Switches", "Share of the travel")
    with concurrent.futures.ProcessPoolExecutor(options.at_once) as pool:
        for trial in pool.map(audio_rig, seeds, itertools.repeat(options.max_dropouts)):
            done.append(trial)
            facts = f"{draw_parts(trial['seed']).natural_frequency_hz:.0f} Hz", f"{trial['delay_ms']:.0f} ms"
            steps = ("yes" if trial[step] else "no" for step in ("trace", "identify"))
            results = *steps, f"{arrivals(trial)}/2", f"{trial['reach']:.0%}"
            row(str(trial["seed"]), trial["oscillator"], trial["sensor"], *facts, *results)
            print(json.dumps(trial), file=sys.stderr, flush=True)
    good = sum(trial["trace"] and arrivals(trial) == 2 for trial in done)
    false = sum(each["claimed"] and not each["arrived"] for trial in done for each in trial["switches"])
    print(f"\nEvery step worked on {good} of {len(done)} rigs. False successes: {false}.")
    return int(good < 0.8 * len(done) or false or max(trial["reach"] for trial in done) >= 1)


if __name__ == "__main__":
    sys.exit(main())
