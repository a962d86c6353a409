"""The paper's law behind a shaker, judged by scipy and by the true motion of simulated rigs."""

import numpy as np
import pytest
from lab import Lab
from scipy.integrate import solve_ivp
from support import FIXTURES, cli, rhs_of

import rtcontrol

LEARNED, ITS_SEED = FIXTURES / "release-3" / "learned.toml", 7
IMPACT, DUFFING = ("impact", "period-5", "period-2"), ("duffing", "period-1-large", "period-1-small")


def on_a_plain_model(channel, look_ahead):
    name, *names = DUFFING if channel == "stiffness" else IMPACT
    rig = rtcontrol.load_rig(name, {"control.channel": channel, "control.step": 0.02, "paper.look_ahead": look_ahead})
    return rig, rtcontrol.run(rig, *names)


@pytest.mark.parametrize("channel", ["force", "amplitude", "gap", "stiffness"])
def test_it_switches_on_every_channel_within_both_bounds(channel):
    rig, result = on_a_plain_model(channel, 0.5)
    assert result.switched and result.look_ahead == 0.5 and "looking 0.5 periods ahead" in result.headline()
    assert np.abs(result.u).max() <= rig.bounds.max_input
    assert np.abs(np.diff(result.u)).max() <= rig.bounds.max_rate * rig.step * (1 + 1e-12)


def test_each_change_is_the_least_that_brings_the_motion_near_enough_there():
    """By brute force on a grid of the allowed inputs, with scipy's predictions."""
    rig, r = on_a_plain_model("amplitude", 0.125)
    span, most, step = 0.125 * rig.period, rig.bounds.max_input, rig.bounds.max_rate * rig.step

    def squared_distance_ahead(k, u):
        y = [r.x[k], r.v[k]]
        for piece in range(4):
            times = r.tau[k] + span * np.array([piece, piece + 1]) / 4
            rhs = rhs_of(rig, "amplitude", u * (1 - (piece + 0.5) / 4))
            y = solve_ivp(rhs, times, y, rtol=1e-8, atol=1e-10).y[:, -1]
        desired = [np.interp(r.tau[k] + span, r.tau, values) for values in (r.x_desired, r.v_desired)]
        return np.sum((desired - y) ** 2)

    steering = np.flatnonzero((r.tau < r.reach_time) & (r.distance > 0.05))[1:]
    inside = steering[np.abs(r.u[steering]) < most]
    groups = inside[np.abs(r.u[inside] - r.u[inside - 1]) < 0.99 * step], steering  # the first meets neither bound
    for k in np.concatenate([np.random.default_rng(0).choice(group, 8) for group in groups]):
        inputs = np.clip(r.u[k - 1] + step * np.linspace(-1, 1, 21), -most, most)
        allowed = np.exp(-2.2 * 0.125) * r.distance[k] ** 2
        excess = np.maximum([squared_distance_ahead(k, u) - allowed for u in inputs], 0)
        expected = inputs[np.lexsort((np.abs(inputs - r.u[k - 1]), excess))[0]]
        assert r.u[k] == pytest.approx(expected, abs=0.15 * step)


def test_a_plain_model_runs_the_printed_law_and_says_so():
    outcome = cli("run", *("impact", "--from", "period-5", "--to", "period-2"), "--set", "control.step=0.01", "--json")
    assert outcome.json["look_ahead"] == 0 and outcome.json["law"] == "paper"
    assert "law paper as printed" in on_a_plain_model("force", 0)[1].headline()
    assert rtcontrol.run(*IMPACT, law="planned").look_ahead is None


def test_behind_a_shaker_it_is_chosen_and_the_true_rig_switches_both_ways():
    true, sizes, names = [], [], ("period-1-small", "period-1-large")
    lab = Lab(ITS_SEED, lambda lab, reading: true.append(lab.x) or reading)
    for source, name in (names, names[::-1]):
        result = rtcontrol.run(LEARNED, source, name, law="paper", port=lab.port, log=f"{name}.rtlog")
        assert result.switched and result.look_ahead > 0
        assert cli("replay", result.log, "--verify").code == 0
        assert rtcontrol.read_log(result.log).summary["look_ahead"] == result.look_ahead
        last = np.flatnonzero(result.columns["level"] == 1)[-1] - len(result.u)
        sizes.append(np.ptp(true[last - 300 : last]) * lab.travel * 1e3)
        assert sizes[-1] == pytest.approx(np.ptp(result.target.states[:, 0]) * result.rig.scale.length_mm, rel=0.1)
    assert sizes[0] > 2 * sizes[1] and lab.reach < 0.85


def test_the_laws_own_share_of_the_bound_is_kept():
    rig = rtcontrol.load_rig("impact", {"control.channel": "amplitude", "control.step": 0.02, "paper.authority": 0.5})
    assert rtcontrol.run(rig, *IMPACT[1:]).max_u == pytest.approx(0.15)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"paper.look_ahead": 0, "control.channel": "gap", "control.tolerance": 0.001}, "Leave paper.look_ahead out"),
        ({"channels.amplitude.max_input": 1e-4}, "Wider bounds did not help"),
        ({"paper.authority": 0.05, "channels.amplitude.max_input": 0.05}, "paper.authority = 1"),
    ],
)
def test_a_switch_that_fails_in_rehearsal_is_said_before_arming(settings, remedy):
    said, rig = [], rtcontrol.load_rig("shaker-serial", settings | {"control.timeout": 30})
    rtcontrol.run(rig, "period-5", "period-2", law="paper", lockstep=True, say=said.append)
    told, armed = (
        next(k for k, line in enumerate(said) if words in line)
        for words in ("got from period-5 to period-2 in", "Arming")
    )
    assert told < armed and remedy in said[told]


def test_so_it_is_in_a_users_procedure():
    said, rig = [], rtcontrol.load_rig("shaker-serial", {"channels.amplitude.max_input": 1e-4, "control.timeout": 30})
    with rtcontrol.connect(rig, law="paper", lockstep=True, say=said.append) as experiment:
        assert not experiment.switch("period-5").switched
    told = [k for k, line in enumerate(said) if "in 0 of 6 rehearsals" in line]
    assert len(told) == 1 and told[0] < next(k for k, line in enumerate(said) if "Arming" in line)


@pytest.mark.slow
def test_identify_tries_the_law_that_the_file_names_and_keeps_it():
    lab = Lab(16)
    outcome = cli("identify", lab.init(), "--law", "paper", "--port", lab.port, "--log", "run.rtlog")
    assert outcome.code == 0 and rtcontrol.load_rig("lab-identified.toml").names_its_law
    assert rtcontrol.load_rig("lab-identified.toml").keys.control.law == "paper"
    orders = [event for event in rtcontrol.read_log("run-trial.rtlog").events if event.get("request") == "order"]
    assert {order["strategy"] for order in orders} - {"probe"} == {"paper"}
    assert cli("identify", "lab.toml", "--law", "delayed").code == 2


@pytest.mark.slow
def test_the_demo_identifies_a_rig_behind_a_link_and_draws_its_switch(tmp_path, capfd):
    import demo

    demo.main(tmp_path / "demo.png")
    assert "Switched to period-1-large: channel drive, law paper looking" in capfd.readouterr().out
    assert (tmp_path / "demo.png").stat().st_size > 50_000
