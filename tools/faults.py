"""Seeded faults at random moments of every procedure that moves a rig, on both device cores and both protocols.

The controller, a wire of serial bytes, the core and the simulated rig take turns in one process. Each fault is judged
by the device's real outputs and the rig's true motion. Linux only. Exits with 1 if a rule is broken.
"""

import argparse
import concurrent.futures
import dataclasses
import itertools
import json
import os
import random
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from campaign.boards import build_library
from campaign.judge import Finding
from campaign.labs import LAB_SCENES, LONG_SCENES, lab_scenes
from campaign.mishaps import BLIND, KINDS, SENSOR_GAIN, SUBTLE, Fault
from campaign.performance import Performance
from campaign.scenes import SCENES, Scene
from report import heading, row

from rtcontrol.rig.any_rig import draw_outline
from rtcontrol.rig.schema import MEASURES


class Setting(NamedTuple):
    scene: str
    core: str
    block: int | None  # samples
    lab: int | None = None  # the seed of `shaker-any`

    def __str__(self) -> str:
        link = f"blocks of {self.block}" if self.lab is None else f"lab {self.lab}"
        return f"{self.scene}, {link}, {self.core} core"


class Struck(NamedTuple):
    setting: Setting
    version: int  # of the protocol
    fault: Fault
    finding: Finding


def play(setting: Setting, scene: Scene, kinds: list[str], first_seed: int, library: Path) -> list[Struck]:
    """A first run finds the moments. Each phase of the scene is as likely to be struck."""
    arguments = scene, library if setting.core == "C" else None, setting.block, first_seed
    out, draw = library.with_name(f"from-{first_seed}"), random.Random(first_seed)
    (rehearsal := Performance(*arguments)).play([], out)
    if rehearsal.furthest > 1:
        unstruck = Finding(["the rig left its travel with no fault"], None, None, rehearsal.furthest, False, "")
        return [Struck(setting, rehearsal.version, Fault("none", 0, 0, 0.0, first_seed), unstruck)]
    assert setting.lab is not None or not rehearsal.trouble, rehearsal.trouble  # a drawn rig may not switch
    faults = []
    for number, kind in enumerate(kinds):
        earliest = rehearsal.known_from if kind in SENSOR_GAIN else 0  # until then, nothing could show the gain
        phases = [[tick for tick in ticks if tick >= earliest] for ticks in rehearsal.moments.values()]
        if phases := [ticks for ticks in phases if ticks]:
            from_start = setting.lab is None and number < len(BLIND)
            start = phases[0][0] if from_start else draw.choice(draw.choice(phases))
            faults.append(Fault.draw(kind, first_seed + number, start, rehearsal.rate_hz))
    out.touch()
    Performance(*arguments).play(faults, out)
    lines = map(json.loads, out.read_text().splitlines())
    return [Struck(setting, rehearsal.version, Fault(**fault), Finding(**finding)) for fault, finding in lines]


def in_turn(kinds: Sequence[str], count: int, seed: int) -> list[str]:
    return list(itertools.islice(itertools.cycle(random.Random(seed).sample(kinds, len(kinds))), count))


def play_written(setting: Setting, seeds: range, library: Path) -> list[Struck]:
    kinds = [*BLIND, *in_turn(KINDS, len(seeds) - len(BLIND), seeds.start)]
    return play(setting, SCENES[setting.scene], kinds, seeds.start, library)


def play_lab(lab: int, seeds: range, library: Path, options: argparse.Namespace) -> list[Struck]:
    """Its faults are spread over the scenes that it has. A sweep or a trace is long, and gets half a share."""
    scenes = {name: scene for name, scene in lab_scenes(lab).items() if name in options.only}
    kinds, found = in_turn(options.kinds, len(seeds), seeds.start), []
    shares = [1 if name in LONG_SCENES else 2 for name in scenes]
    for (name, scene), some in zip(scenes.items(), _parts(seeds, shares), strict=True):
        setting, skipped = Setting(name, options.cores[lab % len(options.cores)], None, lab), some.start - seeds.start
        found += play(setting, scene, kinds[skipped : skipped + len(some)], some.start, library)
    return found


def _parts(seeds: range, shares: list[int]) -> list[range]:
    ends = [len(seeds) * end // sum(shares) for end in itertools.accumulate(shares)]
    return [seeds[start:end] for start, end in itertools.pairwise([0, *ends])]


def campaign(settings: list[Setting], options: argparse.Namespace) -> list[Struck]:
    seeds = range(options.seed * options.count, (options.seed + 1) * options.count)
    with tempfile.TemporaryDirectory() as folder, concurrent.futures.ProcessPoolExecutor() as pool:
        library, found = itertools.repeat(build_library(Path(folder))), []
        if options.labs:
            labs = range(options.labs[0], options.labs[1] + 1)
            parts = pool.map(play_lab, labs, _parts(seeds, [1] * len(labs)), library, itertools.repeat(options))
        else:
            parts = pool.map(play_written, settings, _parts(seeds, [1] * len(settings)), library)
        for part in parts:
            found += part
            with open(options.details or os.devnull, "a") as file:
                for setting, _, fault, finding in part:
                    print(json.dumps(setting._asdict() | vars(fault) | vars(finding)), file=file)
    return found


def print_table(title: str, groups: dict[str, list[Finding]]) -> None:
    heading(title, "Tried", "Tripped", "Latest start (ms)", "Longest ramp (ms)", "Furthest", "Rules broken")
    for name, findings in groups.items():
        if not findings:
            continue
        tripped = [finding for finding in findings if finding.stopping is not None]
        latest, longest = (max((getattr(f, key) for f in tripped), default="") for key in ("reaction", "stopping"))
        furthest = f"{max((finding.reach for finding in findings), default=0):.0%}"
        figures = len(findings), len(tripped), latest, longest, furthest, sum(bool(f.broken) for f in findings)
        row(name, *map(str, figures))
    print()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--labs", type=int, nargs=2, metavar=("FIRST", "LAST"), help="strike the README's path on these of shaker-any"
    )
    parser.add_argument("--only", nargs="+", choices=(*SCENES, *LAB_SCENES), metavar="SCENE")
    parser.add_argument(
        "--kinds",
        nargs="+",
        choices=(*KINDS, *SUBTLE),
        default=(*KINDS, *SUBTLE * 5),
        metavar="KIND",
        help="for --labs",
    )
    parser.add_argument("--cores", nargs="+", choices=("Python", "C"), default=("Python", "C"))
    parser.add_argument("--blocks", nargs="+", type=int, default=(1, 4), metavar="SAMPLES")
    parser.add_argument("--unguarded", action="store_true", help="without the travel guard, to show that it can fail")
    parser.add_argument("--details", help="a file that gets a line of JSON for each fault")
    options = parser.parse_args()
    if options.unguarded:
        mock.patch("rtcontrol.control.setup.watch_address", lambda: 0).start()
    options.only = options.only or (LAB_SCENES if options.labs else SCENES)
    settings = list(itertools.starmap(Setting, itertools.product(options.only, options.cores, options.blocks)))
    if not options.labs and options.count < len(BLIND) * len(settings):
        parser.error(f"--count must be at least {len(BLIND) * len(settings)}")
    found = campaign(settings, options)
    print_table("Fault", {kind: [s.finding for s in found if s.fault.kind == kind] for kind in (*KINDS, *SUBTLE)})
    print_table("Procedure", {name: [s.finding for s in found if s.setting.scene == name] for name in options.only})
    if options.labs:
        sensors = [(draw_outline(s.setting.lab or 0).sheet.measures, s.finding) for s in found]
        print_table("Sensor", {kind: [finding for own, finding in sensors if own == kind] for kind in MEASURES})
    if blind := [s.finding.reach for s in found if s.fault.kind in BLIND and s.finding.from_start]:
        print(f"With no sensor from the start, {len(blind)} runs reached at most {max(blind):.0%} of the travel.")
    print(f"{sum(s.version == 1 for s in found)} faults were on version 1 of the protocol, and the rest on version 2.")
    broken = [struck for struck in found if struck.finding.broken]
    for setting, _, fault, finding in broken[:40]:
        print(f"{setting}, {dataclasses.astuple(fault)}: {'; '.join(finding.broken)}.")
    print(f"{len(broken)} of {len(found)} faults broke a rule.")
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
