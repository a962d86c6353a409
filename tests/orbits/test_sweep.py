"""Sweeps of a model and of a linked rig, against the paper's bifurcations and scipy."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import cli, port_for
from witness import device

import rtcontrol
from firmware_sim.physics import Physics

LINKED = ("shaker-zmq", "--lockstep", "--parameter", "a", "--json")


def test_a_sweep_of_the_model_jumps_at_the_papers_two_folds():
    found = rtcontrol.sweep("duffing", "p1", (0.6, 1.0), steps=201, out="points.csv", plot="sweep.png")
    assert [jump["direction"] for jump in found.jumps] == ["up", "down"] and found.complete
    assert [jump["value"] for jump in found.jumps] == pytest.approx([0.90352, 0.69494], abs=0.003)
    assert {step["period"] for step in found.steps} == {1} and Path("sweep.png").exists()
    rows = list(csv.DictReader(Path("points.csv").read_text().splitlines()))
    assert [float(row["point"]) for row in rows] == [step["points"][0] for step in found.steps]
    p, step = rtcontrol.load_rig("duffing").parameters, found.steps[-1]

    def slope(tau, y):
        return y[1], p["gamma"] * np.sin(p["omega"] * tau) - 0.6 * y[1] - p["k"] * y[0] - p["p2"] * y[0] ** 3

    times = 2 * np.pi / p["omega"] * np.linspace(30, 31, 400)
    x = solve_ivp(slope, (0, times[-1]), [0, 0], t_eval=times, rtol=1e-9, atol=1e-9).y[0]
    assert (step["points"][0], step["peak_to_peak"]) == pytest.approx((x[0], np.ptp(x)), abs=2e-3)


def test_from_an_attractor_both_ends_of_an_isolated_branch_are_found_and_a_doubling_is_no_jump():
    found = rtcontrol.sweep("impact", "a", (0.642, 0.72), steps=79, source="period-5")
    values = [step["value"] for step in found.steps if step["period"] == 5]
    assert (min(values), max(values)) == pytest.approx((0.64564, 0.71258), abs=0.002)
    assert [jump["direction"] for jump in found.jumps] == ["up"] and found.steps[-1]["period"] == 10


def judged(turns, x):
    return rtcontrol.Motion(turns, x, 0 * x, turns)


def test_settling_bears_noise_and_spikes_and_is_not_fooled_by_a_slow_transient():
    turns, random = np.arange(5000) / 125.3, np.random.default_rng(0)
    x = np.sin(2 * np.pi * turns) + 0.3 * np.sin(2 * np.pi * turns / 3)
    flawed = x + random.normal(0, 0.002, len(x)) + 0.2 * (np.arange(len(x)) % 700 == 350)
    step = judged(turns, flawed)
    assert step.period == 3 and step.peak_to_peak == pytest.approx(np.ptp(x), rel=0.005)
    assert judged(turns, x * (1 + 0.002 * turns)).period is None


def test_coarse_steps_find_both_jumps_where_the_two_ways_part():
    up, down = rtcontrol.sweep("duffing", "p1", (0.6, 1.0), steps=5).jumps
    assert (up["value"], down["value"]) == pytest.approx((0.90352, 0.69494), abs=0.05)


@pytest.mark.parametrize(
    ("span", "steps"), [((0.6, 0.7, 0.8), 3), (0.6, 3), (("a", "b"), 3), ((1, 1), 3), ((0, 1), 3.0)]
)
def test_a_range_that_is_not_one_is_refused(span, steps):
    with pytest.raises(rtcontrol.InputError, match="Give"):
        rtcontrol.sweep("impact", "a", span, steps=steps)


def test_neither_hum_nor_a_dying_beat_is_taken_for_a_subharmonic():
    turns, random = np.arange(9000) / 35.7, np.random.default_rng(0)
    x = np.sin(2 * np.pi * turns) + random.normal(0, 0.002, len(turns))
    beating = x + 0.1 * 0.97**turns * np.sin(2 * np.pi * turns * 5 / 7)
    assert judged(turns[:1500], beating[:1500]).period is None
    hummed = x - 0.95 * np.sin(2 * np.pi * turns) + 0.005 * np.sin(2 * np.pi * turns * 60 / 28)
    early = judged(turns[:1500], hummed[:1500])  # too short to rule out a light transient under that noise
    assert (early.period == 1 or early.settling) and judged(turns, hummed).period == 1


def test_a_rig_is_swept_with_no_model_and_turns_back_before_the_travel_limit():
    wrong = ("--set", "beta=3", "--set", "simulation.truth.beta=28", "--set", "safety.travel_mm=1.2")
    outcome = cli("sweep", *LINKED, "--range", 0.1, 0.5, "--steps", 5, *wrong)
    steps = outcome.json["steps"]
    assert outcome.code == 1 and not outcome.json["complete"] and "near the travel limit" in outcome.err
    assert [step["value"] for step in steps] == pytest.approx([0.1, 0.2, 0.3, 0.3, 0.2, 0.1])
    gain = 2 * 0.85**2 / abs(1 - 0.85**2 + 0.017j)
    assert [step["peak_to_peak"] / step["value"] for step in steps] == pytest.approx([gain] * 6, rel=0.02)
    assert rtcontrol.verify(outcome.json["log"]).identical


def test_what_a_rig_cannot_sweep_is_refused_before_it_is_armed(processes):
    served = processes.device("shaker-zmq", port_for("zmq"), "--lockstep")
    for words, cause in ((("a", "--range", 0.5, 9), "the device allows"), (("e", "--range", 1, 2), "only a or omega")):
        outcome = cli("sweep", "shaker-zmq", "--port", served.port, "--parameter", *words)
        assert outcome.code == 2 and cause in outcome.err
    assert "armed" not in served.err and "tripped" not in served.err


@pytest.mark.parametrize("detuning", [0.002, 0.01, 0.2, 1 / 3, 2 / 3])
def test_a_light_transient_is_not_called_settled_until_it_hardly_matters(detuning):
    """At a damping ratio of 0.002. The last three beats repeat after 5, 3 and 3 forcing periods."""
    random = np.random.default_rng(0)
    for periods in (16, 40, 100, 200, 400, 700):
        turns = np.arange(round(periods * 50.3)) / 50.3
        left = 0.5 * np.exp(-2 * np.pi * 0.002 * turns)
        x = np.sin(2 * np.pi * turns) + left * np.sin(2 * np.pi * (1 - detuning) * turns)
        motion = judged(turns, x + random.normal(0, 0.001, len(x)))
        assert motion.period is None or (motion.period == 1 and left[-1] < 0.03)
        assert motion.peak_to_peak == pytest.approx(2, rel=0.02) if motion.settled else periods < 700
        assert motion.settled or motion.settling or periods < 100


@pytest.mark.parametrize("steps", [3, 4, 7, 12, 41])
def test_a_sharp_linear_resonance_is_no_jump_however_many_steps_there_are(steps):
    rig = rtcontrol.load_rig("duffing", {"p2": 0, "k": 1, "p1": 0.01, "gamma": 0.01, "search.settle_periods": 3000})
    assert rtcontrol.sweep(rig, "omega", (0.7, 1.35), steps=steps).jumps == []


def light_linear_rig(**more):
    bare = {"simulation.ranges": {}, "simulation.choices": {}, "simulation.truth.levelled_hz": 0, "link.rate_hz": 500}
    return rtcontrol.load_rig("shaker-beam", bare | {"p2": 0, "p1": 0.004, "gamma": 0.03} | more)


@pytest.mark.slow
def test_a_light_linear_rig_shows_no_hysteresis_and_a_short_dwell_is_marked():
    swept = rtcontrol.sweep(light_linear_rig(), "forcing_hz", (19, 21.1), steps=4, lockstep=True, log="a.rtlog")
    true = [0.06 / abs(1 - (s["value"] / 20) ** 2 + 0.004j * s["value"] / 20) for s in swept.steps]
    assert {step["period"] for step in swept.steps} == {1} and not swept.jumps
    assert [step["peak_to_peak_mm"] for step in swept.steps] == pytest.approx(true, rel=0.015)
    hasty = rtcontrol.sweep(light_linear_rig(), "forcing_hz", (19, 21.1), steps=4, dwell_s=1.5, lockstep=True)
    assert not any(step["settled"] for step in hasty.steps[1:]) and not hasty.jumps
    assert np.diff([step["time_s"] for step in hasty.steps]).max() < 2.2


@pytest.mark.posix
def test_clipping_is_named_and_the_sweep_turns_back(monkeypatch):
    """An amplifier ahead of the converter saturates at 1.5 mm, and the rig file does not know."""
    read = Physics.read
    monkeypatch.setattr(Physics, "read", lambda physics: [min(x, 1.5e-3) for x in read(physics)])
    with device(rig := light_linear_rig(p1=0.1, gamma=1, omega=0.7), 0) as witness:
        swept = rtcontrol.sweep(rig, "gamma", (0.3, 1.2), steps=4, port=witness.port)
        with pytest.raises(rtcontrol.InputError, match="the sensor is clipped"):
            rtcontrol.capture(rig, port=witness.port, log="capture.rtlog")
    assert [(step["clipped"], step["settled"]) for step in swept.steps[1:4]] == [
        (False, True),
        (True, False),
        (False, True),
    ]
    assert not swept.complete and not swept.jumps and "sensor is clipped" in swept.notes[0]
