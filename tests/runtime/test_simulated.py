from pathlib import Path

import numpy as np
import pytest
from support import cli, rhs_of, solve, solve_with_input

import rtcontrol
from rtcontrol.plants.simulated import SimulatedPlant
from rtcontrol.rig.loading import BUNDLED

SWITCH = ("--from", "period-5", "--to", "period-2")


@pytest.mark.slow
def test_the_exported_input_lands_on_the_target_under_scipy():
    summary = cli("run", "impact", "--channel", "amplitude", *SWITCH, "--json", "--log", "run.rtlog").json
    assert cli("export", "run.rtlog", "run.csv").code == 0
    rows, rig = np.genfromtxt("run.csv", delimiter=",", names=True), rtcontrol.load_rig("impact")
    tau, u = rows["tau"], rows["u"]
    assert summary["switched"] and summary["steps"] == len(rows)
    assert summary["max_u"] == np.abs(u).max() <= 0.3
    assert summary["max_rate"] == pytest.approx(np.abs(np.diff(u)).max() / 0.002)
    assert summary["effort"] == pytest.approx(np.sum(u**2) * 0.002)
    assert summary["reach_time"] == pytest.approx(tau[np.argmax(rows["distance"] <= 0.001)])
    assert summary["release_time"] == pytest.approx(tau[np.flatnonzero(u)[-1] + 1])
    assert tau[-1] - summary["release_time"] >= 20 * rig.period
    assert "late_ticks" not in summary

    y = solve_with_input(rig, "amplitude", tau, u, [rows["x"][0], rows["v"][0]])
    assert y == pytest.approx([rows["x_desired"][-1], rows["v_desired"][-1]], abs=2e-3)
    y = solve(rhs_of(rig), tau[-1], np.ceil(tau[-1] / rig.period) * rig.period, y)
    assert min(np.linalg.norm(y - point) for point in ([-0.618641, 1.02202], [0.152367, 0.798941])) < 2e-3


class Stepwise(SimulatedPlant):
    """A subclass is not fused, so it goes through the same loop as a real rig."""


@pytest.mark.parametrize("law", ["paper", "planned"])
def test_the_fused_loop_equals_the_plain_one(law):
    rig = rtcontrol.load_rig("impact", {"control.step": 0.01, "control.law": law})
    start = rtcontrol.find_attractors(rig)["period-5"].points[0]
    fused, plain = (rtcontrol.run(rig, "period-5", "period-2", plant=plant) for plant in (None, Stepwise(rig, start)))
    assert fused.switched and fused.release_time == plain.release_time
    for name in ("tau", "x", "v", "u", "state"):
        assert np.array_equal(fused.columns[name], plain.columns[name])


def test_pacing_changes_nothing_but_adds_the_counts():
    words = ("run", "impact", *SWITCH, "--set", "control.step=0.02", "--set", "host.pace=200", "--json")
    flat_out, paced = cli(*words).json, cli(*words, "--realtime").json
    assert paced["uncovered_ticks"] == 0 <= paced["late_ticks"]
    assert flat_out.items() <= paced.items()


def test_a_time_out_ramps_down_and_fails():
    outcome = cli(
        "run", "impact", *SWITCH, "--set", "control.timeout=2.5", "--json", "--log", "run.rtlog", "--plot", "run.svg"
    )
    u = rtcontrol.read_log("run.rtlog").columns()["u"]
    assert (outcome.code, outcome.json["switched"], outcome.json["reach_time"]) == (1, False, None)
    assert "failed" in outcome.err
    assert abs(u[1249]) > 0.1 and u[-1] == 0 and np.abs(np.diff(u)).max() <= 0.002 * 3


def test_arriving_is_not_switching():
    outcome = cli("run", "impact", *SWITCH, "--set", "control.tolerance=5", "--set", "control.timeout=50", "--json")
    assert (outcome.code, outcome.json["reach_time"], outcome.json["switched"]) == (1, 0, False)


def test_the_two_mass_example_switches_and_draws():
    assert cli("run", "two-mass", *SWITCH, "--plot", "run.png").code == 0
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def rig_with(**files):
    text = (BUNDLED / "impact.toml").read_text().replace("step = 0.002", "step = 0.02")
    for name, source in files.items():
        Path(f"{name}.py").write_text(source)
    text = text.replace('law = "paper"', 'law = "law.py"') if "law" in files else 'plant = "plant.py"\n' + text
    Path("rig.toml").write_text(text)
    return "rig.toml"


def test_a_users_law_runs_and_replays_only_with_its_rig_file():
    rig = rig_with(law="def rate(tau, y, desired, u, rig):\n    return (0.5 * (desired[1] - y[1]) - u) / rig.step\n")
    assert cli("run", rig, *SWITCH, "--log", "run.rtlog").code == 0
    assert cli("replay", "run.rtlog", "--verify", "--rig", rig).code == 0
    refused = cli("replay", "run.rtlog", "--verify")
    assert refused.code == 2 and "never causes an import" in refused.err


def test_a_law_that_raises_ends_in_a_ramp_down():
    rig = rig_with(law="def rate(tau, y, desired, u, rig):\n    return 1.0 if u < 0.5 else 1 / 0\n")
    outcome = cli("run", rig, *SWITCH, "--to-phase", "0", "--log", "run.rtlog")
    u = rtcontrol.read_log("run.rtlog").columns()["u"]
    assert outcome.code == 2 and "law.py, line 2: ZeroDivisionError" in outcome.err
    assert u.max() >= 0.5 and u[-1] == 0


PLANT = """
import math, rtcontrol

class Leapfrog(rtcontrol.Plant):
    real_time = False
    def __init__(self, rig):
        self.h, self.k, self.x, self.v, self.u = rig.step, 0, -0.618641, 1.02202, 0.0
    def read(self):
        cycle, phase = divmod(self.k * self.h * 0.85 / math.tau, 1)
        return [rtcontrol.Sample(self.k, int(cycle), phase, self.u, (self.x, self.v))]
    def apply(self, start, inputs):
        self.u, h = float(inputs[0]), self.h / 4
        for j in range(4):
            self.x += h / 2 * self.v
            drive = 0.7 * 0.85**2 * math.sin(0.85 * (self.k * self.h + (j + 0.5) * h))
            self.v += h * (drive - 0.02 * self.v - self.x - 28 * max(0, self.x - 1.26) + self.u)
            self.x += h / 2 * self.v
        self.k += 1

make_plant = Leapfrog
"""


def test_a_users_plant_is_recognised_and_steered():
    outcome = cli("run", rig_with(plant=PLANT), *SWITCH, "--from-phase", "3", "--law", "planned", "--log", "run.rtlog")
    assert outcome.code == 0 and "The rig is on period-2" in outcome.err
    log = rtcontrol.read_log("run.rtlog")
    start = [event for event in log.events if event.get("request") == "order"][-1]["outlook"]["index"]
    assert [log.columns()[name][start] for name in "xv"] == pytest.approx([-0.762608, 1.273274], abs=0.04)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--from", "period-5", "--to", "period-3"), "no attractor 'period-3'"),
        (("--to", "period-2"), "Give --from"),
        (("--from", "period-5"), "Give --to"),
        ((*SWITCH, "--from-phase", "5"), "phases 0 to 4"),
        ((*SWITCH, "--law", "planed"), "Did you mean 'planned'?"),
        ((*SWITCH, "--port", "/nowhere"), "link is missing"),
        ((*SWITCH, "--plot", "run.gif"), ".png"),
        ((*SWITCH, "--plot", "notes.png"), "not a picture"),
        ((*SWITCH, "--log", "notes.png"), "will not be overwritten"),
        ((*SWITCH, "--log", "no/run.rtlog"), "does not exist"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(words, message):
    Path("notes.png").write_text("precious")
    outcome = cli("run", "impact", *words)
    assert outcome.code == 2 and message in outcome.err and "Steering" not in outcome.err
    assert Path("notes.png").read_text() == "precious"
