"""Oscillators that users bring. The expected points come from an integration that shares nothing with rtcontrol."""

from pathlib import Path

import numpy as np
import pytest
from oscillators import systems
from scipy.integrate import solve_ivp
from support import cli, rhs_of, solve

import rtcontrol

EXPECTED = {
    "hardening Duffing": [(1, -1.76563, 4.36299), (1, -0.00611, -0.29236)],
    "Ueda, 0.15": [(1, 0.87178, 0.90883), (1, -0.15174, 0.01243), (3, -0.40630, 0.13642)],
    "twin-well": [(1, -1.33273, 1.29635)],
    "harvester": [(1, 1.58874, 0.89189, -0.81320)],
    "pendulum": [(1, -0.96377, 2.42871), (1, 0.96377, -2.42871), (2, -1.31758, 0.26856)],
    "rigid-impact": [(1, -0.6587, 0.0312), (3, -1.0346, 0.1955)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_every_attractor_is_found_and_switched_to(name):
    rig = systems()[name]
    found = rtcontrol.find_attractors(rig)
    assert np.array([(a.period, *a.points[0]) for a in found]) == pytest.approx(np.array(EXPECTED[name]), abs=1e-3)
    assert [a.name for a in found.aperiodic] == ["chaotic"] * (name in ("twin-well", "harvester"))
    assert sum(a.share for a in found.motions) == pytest.approx(1)
    for source, target in ((found.motions[-1], found[0]), (found[0], found[-1])):
        result = rtcontrol.run(rig, source, target)
        assert result.switched and (source is target or result.law == "planned")
        assert result.distance[-1] < 0.01 or name == "rigid-impact"


def test_chaos_is_named_with_its_exponent_and_unstable_orbits_with_their_multipliers():
    shown = cli("attractors", "twin-well", "--unstable", 2, "--save", "tables", "--plot", "a.png", "--json").json
    (chaos,) = shown["aperiodic"]
    assert chaos["lyapunov"] == pytest.approx(0.18, abs=0.015) and chaos["share"] == shown["aperiodic_share"] > 0.5
    rig, unstable = rtcontrol.load_rig("twin-well"), shown["unstable"]
    for point, multiplier in (
        ([-1.17248, -1.27503], 2.723),
        ([0.31261, -0.41431], -13.168),
        ([-0.71091, -0.69753], -13.168),
    ):
        (orbit,) = (orbit for orbit in unstable if np.allclose(orbit["points"][0], point, atol=1e-3))
        assert orbit["multipliers"][0] == pytest.approx([multiplier, 0], abs=0.01)
    assert {orbit["period"] for orbit in unstable} == {1, 2}
    for orbit in unstable:
        start = rtcontrol.Table.load(f"tables/{orbit['name']}.npz").points[0]
        assert solve(rhs_of(rig), 0, orbit["period"] * rig.period, start) == pytest.approx(start, abs=1e-4)
    assert "does not repeat" in cli("run", "twin-well", "--from", "period-1", "--to", "chaotic").err


def test_a_run_starts_at_any_state_and_names_the_chaos_that_it_is_on():
    outcome = cli("run", "twin-well", "--from-state", "0.5,-0.25", "--to", "period-1", "--log", "a.rtlog", "--json")
    assert outcome.json["switched"]
    assert [rtcontrol.read_log("a.rtlog").columns()[name][0] for name in "xv"] == [0.5, -0.25]
    assert "for each of x, v" in cli("run", "twin-well", "--from-state", "0,5,1", "--to", "period-1").err
    idle = rtcontrol.load_rig("twin-well", {"control.timeout": 300})
    rtcontrol.run(idle, "chaotic", "period-1", law=lambda *_: 0.0, log="b.rtlog")
    assert [e["name"] for e in rtcontrol.read_log("b.rtlog").events if e["kind"] == "recognised"] == ["chaotic"]


def test_a_torus_is_not_called_chaos():
    def van_der_pol(tau, y, u, p):
        return y[1], 0.5 * (1 - y[0] ** 2) * y[1] - y[0] + 0.2 * np.sin(p.omega * tau) + u.force

    rig = rtcontrol.make_rig(
        van_der_pol, {"omega": 1.618}, {"force": {"max_input": 1, "max_rate": 1}}, search={"starts": 12}
    )
    found = rtcontrol.find_attractors(rig)
    assert not found and [a.name for a in found.aperiodic] == ["quasi-periodic"] and found.aperiodic == pytest.approx(1)


def test_basins_add_an_orbit_that_a_narrow_search_missed():
    unique = {"search.ranges.x": [-0.5, 0.5 + np.random.default_rng().uniform(0, 1e-3)], "search.ranges.v": [-0.5, 0.5]}
    rig = rtcontrol.load_rig(systems()["hardening Duffing"], unique)
    narrow = rtcontrol.find_attractors(rig)
    assert len(narrow) == 1 and narrow.searched["v"] == [-0.5, 0.5] and "v from -0.5 to 0.5" in narrow.notes[0]
    basins = rtcontrol.find_basins(rig, size=60, x_range=(-5, 5), v_range=(-6, 6))
    assert basins.names == ["period-1-large", "period-1-small"] and "period-1-large" in basins.notes[0]
    assert basins.basins[0]["share"] == pytest.approx(0.42, abs=0.06) and basins.aperiodic_share == 0
    assert len(rtcontrol.find_attractors(rig)) == 1  # a map changes no name for later commands


def test_the_basin_of_chaos_agrees_with_scipy():
    rig, basins = rtcontrol.load_rig("twin-well"), rtcontrol.find_basins("twin-well", size=24)
    assert basins.aperiodic[0]["share"] + basins.basins[0]["share"] == pytest.approx(1)
    starts = np.array(np.meshgrid(basins.x, basins.v)).reshape(2, -1)
    slope = rhs_of(rig)
    ends = solve_ivp(lambda t, y: np.ravel(slope(t, y.reshape(2, -1))), (0, 40 * rig.period), starts.ravel(), rtol=1e-7)
    arrived = np.linalg.norm(ends.y[:, -1].reshape(2, -1).T - [-1.33273, 1.29635], axis=1) < 0.01
    assert np.mean(arrived == (basins.labels.ravel() == 0)) > 0.98
    assert np.array_equal(basins.labels == -1, basins.aperiodic_labels == 0)


def test_angles_wrap_at_every_stage():
    found = rtcontrol.find_attractors(rig := rtcontrol.load_rig("pendulum"))
    assert [a.turns for a in found] == [1, -1, 0]
    found[0].table.save("rotation.npz")
    table = rtcontrol.Table.load("rotation.npz")
    assert table.at(0, 1 - 1e-5) == pytest.approx(table.points[0], abs=1e-3)
    free = rtcontrol.simulate(rig, "period-1-1", 30)
    assert np.abs(free.x).max() <= np.pi and free.distance.max() < 1e-4
    one, other = (rtcontrol.run(rig, "period-2", found[k], from_phase=k, log=f"{k}.rtlog") for k in (0, 1))
    assert one.switched and other.switched and one.u == pytest.approx(-other.u, abs=1e-3)
    assert np.abs(one.x).max() <= np.pi and rtcontrol.verify("0.rtlog", rig=rig).identical
    basins = rtcontrol.find_basins(rig, size=40)
    assert basins.x[-1] == np.pi and basins.basins[0]["share"] == pytest.approx(basins.basins[1]["share"], abs=0.01)
    branch = rtcontrol.continue_orbit(rig, found[0], "shaking", (0.2, 0.7))
    assert [point["kind"] for point in branch.bifurcations] == ["fold"]
    assert one.plot() and basins.plot() and branch.plot()


def test_a_weak_input_pumps_the_harvester_up():
    rig = rtcontrol.load_rig("harvester", {"f": 0.06, "channels.force.max_input": 0.03})
    smallest, *others, largest = sorted(rtcontrol.find_attractors(rig), key=lambda orbit: orbit.peak_to_peak)
    assert len(others) == 3 and largest.points[0] == pytest.approx([1.40731, 1.04711, -0.72923], abs=1e-3)
    result = rtcontrol.run(rig, smallest, largest)
    assert result.switched and result.law == "planned" and result.max_u <= 0.03


def test_a_whole_resonance_curve_is_followed():
    found = rtcontrol.continue_orbit(systems()["hardening Duffing"], "period-1-small", "omega", (0.8, 2))
    values = [orbit["value"] for orbit in found.branches[0]["orbits"]]
    assert not found.notes and sorted([values[0], values[-1]]) == pytest.approx([0.8, 2], abs=1e-4)
    # By harmonic balance, the peak is where omega² = 1 + 0.075 A² and A = 10 / omega.
    assert [point["value"] for point in found.bifurcations] == pytest.approx([1.125, 1.81], abs=0.02)


def test_a_data_sheet_becomes_a_rig_file_and_the_forcing_is_shown_in_its_units():
    sheet = ("--natural-frequency-hz", 20, "--gap-mm", 0.63, "--stiffness-ratio", 28, "--damping-ratio", 0.01)
    assert cli("init", "mine.toml", *sheet, "--forcing-hz", 17, "--forcing-mm", 0.34).code == 0
    assert rtcontrol.load_rig("mine.toml").parameters == rtcontrol.load_rig("shaker-zmq").parameters
    assert "# gap" in Path("mine.toml").read_text()
    assert "0.34 mm at 17 Hz" in cli("attractors", "mine.toml").err
    assert (
        "for 17 Hz, set it to 0.85"
        in cli("attractors", "mine.toml", "--set", "omega=17", "--set", "search.starts=3").err
    )
    assert "--natural-frequency-hz" in cli("init", "other.toml", "--forcing-hz", 17).err
