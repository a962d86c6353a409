"""Whole commands with a warm cache, and how their cost grows with the run."""

import time

import published

import rtcontrol
from benchmarks import PROGRAM, SWITCH, Rows, cost


def commands() -> Rows:
    branch = ["continue", "impact", "--from", "period-5", "--parameter", "a", "--range", "0.3", "2", "--json"]
    for work, most, words in (
        ("`rtcontrol --help`", 0.4, ["--help"]),
        ("`rtcontrol run impact`", 3, ["run", "impact", "--channel", "amplitude", *SWITCH, "--json"]),
        ("`rtcontrol continue`, the whole period-5 branch", 10, branch),
    ):
        seconds = sorted(cost(*PROGRAM, *words)[0] for _ in range(3))[1]
        yield work, f"{seconds:.2f} s", "", f"under {most} s", seconds < most

    times = []
    for switch in (published.SWITCHES[0], *published.SWITCHES):
        rig = rtcontrol.load_rig(switch.rig)
        rtcontrol.find_attractors(rig)
        began = time.perf_counter()
        rtcontrol.run(rig, switch.source, switch.target, channel=switch.channel, law="planned")
        times.append(time.perf_counter() - began)
    yield "Planning and running a switch, slowest of 11", f"{max(times[1:]):.2f} s", "", "under 2 s", max(times[1:]) < 2

    endless = [*PROGRAM, "run", "impact", *SWITCH, "--to-phase", "0", "--set", "control.tolerance=1e-300"]
    for work, command in (
        ("`run --log`", lambda tau: [*endless, "--set", f"control.timeout={tau}", "--log", f"{tau}.rtlog"]),
        ("`replay --verify`", lambda tau: [*PROGRAM, "replay", f"{tau}.rtlog", "--verify"]),
        ("`export` to CSV", lambda tau: [*PROGRAM, "export", f"{tau}.rtlog", f"{tau}.csv"]),
    ):
        # The first, short run compiles.
        _, (short, small), (long, large) = (cost(*command(tau)) for tau in (25, 250, 2500))  # type: ignore[no-untyped-call]
        here, baseline = f"{long:.1f} s, {large:.0f} MB", f"a tenth of it: {short:.1f} s, {small:.0f} MB"
        yield (
            f"{work}, 1.25 million steps",
            here,
            baseline,
            "no faster than the run",
            long < 10 * short and large < 1.5 * small,
        )
