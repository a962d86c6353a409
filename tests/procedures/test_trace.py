"""Control-based continuation, against scipy's branches of the simulated rig."""

import csv
from pathlib import Path

import numpy as np
import pytest
from instrument import judge_contact, judge_trace, meets_targets
from support import cli
from true_branches import beam_curve

import rtcontrol
from firmware_sim.truth import draw_truth
from rtcontrol.errors import LostControl
from rtcontrol.procedures.trace.feedback import Feedback
from rtcontrol.procedures.trace.folds import TracedPoint, find_bifurcations
from rtcontrol.procedures.trace.gains import Gains
from rtcontrol.procedures.trace.stability import Stability, judge_stability
from rtcontrol.runtime.launch import Needs, Setup, conduct

BEAM = ("trace", "shaker-beam", "--lockstep", "--parameter", "gamma")


@pytest.mark.slow
def test_the_whole_s_curve_is_traced_with_a_wrong_model_and_the_log_re_executes():
    wrong = {"p2": -0.3, "p1": 0.2, "simulation.truth.p2": 0.1, "simulation.truth.p1": 0.02}
    rig = rtcontrol.load_rig("shaker-beam", wrong)
    traced = rtcontrol.trace(rig, "gamma", (0.05, 1.5), steps=7, lockstep=True, seed=1, out="points.csv")
    judged = judge_trace(traced, beam_curve(draw_truth(rig, 1)))
    assert meets_targets(judged), judged
    assert sum(point["stable"] is False for point in traced.points) > 5
    rows = list(csv.DictReader(Path("points.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == [point["value"] for point in traced.points]
    assert rtcontrol.verify(traced.log).identical


def test_the_branch_goes_on_into_a_contact_that_makes_it_unstable():
    """No step lands on the grazing at a = 0.485, where the orbit's basin is smaller than the nudge."""
    rig = rtcontrol.load_rig("shaker-serial", {"link.rate_hz": 500, "link.lead_samples": 1, "sensor.delay_samples": 1})
    traced = rtcontrol.trace(rig, "a", (0.40, 0.62), steps=3, channel="force", lockstep=True)
    judged = judge_contact(traced, draw_truth(rig, 0))
    assert judged["whole"] and judged["size"] < 0.012 and not judged["wrong"], judged
    assert [traced.points[k]["stable"] for k in (0, -1)] == [True, False]


def test_losing_control_ends_in_a_ramp_down_with_the_points_kept():
    """Damping alone cannot hold a saddle."""
    gains = ("--channel", "force", "--gains", 0, 0.2, "--set", "simulation.truth.sensor_sign=1")
    outcome = cli(*BEAM, "--range", 0.9, 1.5, "--steps", 4, *gains, "--json", "--out", "a.csv", "--plot", "a.png")
    points = outcome.json["points"]
    assert outcome.code == 1 and not outcome.json["complete"] and "lost control" in outcome.err
    assert len(points) > 2 and {(point["kp"], round(point["kd"], 9)) for point in points} == {(0, 0.2)}
    assert len(Path("a.csv").read_text().splitlines()) == len(points) + 1 and Path("a.png").exists()
    log = rtcontrol.read_log(outcome.json["log"])
    assert log.summary["fault"] is None and log.columns()["level"][-1] == log.columns()["u"][-1] == 0


def test_feedback_that_insists_lets_go_well_before_the_margin_if_it_pumps_the_rig_up():
    rig = rtcontrol.load_rig("shaker-beam", {"control.channel": "force", "simulation.truth.sensor_sign": 1, "p2": 0})
    rig = rtcontrol.load_rig(rig, {"simulation.truth.p2": 0, "omega": 1, "channels.force.max_input": 0.6})

    def pump(experiment):
        feedback, reference = Feedback(experiment, experiment.probe((1.0, 1.0), 1.0)), np.array([0, 0.5 + 0j])
        feedback.move(reference, Gains(0j), 1.0, 1e-3)
        feedback.move(reference, Gains(-0.1j), 1.0, 1e-3, insist=True)
        with pytest.raises(LostControl):
            experiment.wait(100)

    outcome, _ = conduct(rig, pump, Setup(lockstep=True), Needs(follows=True, changes={"amplitude"}))
    assert not (outcome.fault or outcome.error)
    assert 0.2 < np.abs(rtcontrol.read_log(outcome.log).columns()["x"]).max() / rig.travel < 0.4
    assert rtcontrol.verify(outcome.log).identical


@pytest.mark.parametrize(
    ("rig", "parameter", "options", "cause"),
    [
        ("duffing", "gamma", {}, "use `continue`"),
        ("shaker-serial", "a", {}, "--channel drive or force"),
        ("shaker-beam", "p1", {}, "only gamma or omega"),
        ("shaker-beam", "gamma", {"gains": (1, np.nan)}, "two finite numbers"),
    ],
)
def test_what_cannot_be_traced_is_refused(rig, parameter, options, cause):
    with pytest.raises(rtcontrol.InputError, match=cause):
        rtcontrol.trace(rig, parameter, (0.1, 0.5), **options)


@pytest.mark.parametrize(
    ("multiplier", "stable"), [(0.97 * np.exp(1j), True), (1.03 * np.exp(1j), False), (-1.05, False), (1.0, None)]
)
def test_stability_is_told_from_a_free_motion_with_noise_and_hum(multiplier, stable):
    turns, random = np.arange(860) / 35.7, np.random.default_rng(0)
    x = ((1 + 0.05 * complex(multiplier) ** turns) * np.exp(2j * np.pi * turns)).real
    x += random.normal(0, 0.002, len(x)) + 0.005 * np.sin(2 * np.pi * turns * 50 / 28)
    found = judge_stability(turns, x, np.array([0, 1 + 0j]), escaped=False)
    assert found.stable is stable
    assert stable is None or abs(found.multiplier) == pytest.approx(abs(multiplier), abs=0.01)


def test_a_change_of_stability_with_no_fold_is_named_by_its_multiplier():
    multipliers = (-0.9, -0.95, -1.1, -1.2, -0.8, 0.9j, 1.1j, 1.2j)
    points = [
        TracedPoint(k, 1.0, Stability(abs(m) < 1, complex(m)), (0, 0), np.ones(2), None)
        for k, m in enumerate(multipliers)
    ]
    found = [item[:2] for item in find_bifurcations(points, 7)]
    assert found == [("period-doubling", 1.5), ("period-doubling", 3.5), ("torus", 5.5)]
