import json

import numpy as np
import pytest
from support import FIXTURES, cli, rhs_of, solve

import rtcontrol

EXPECTED = json.loads((FIXTURES / "attractor-points.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_the_papers_attractors_are_found(name):
    found = {a["name"]: a for a in cli("attractors", name, "--json").json["attractors"]}
    assert found.keys() == EXPECTED[name].keys()
    for key, points in EXPECTED[name].items():
        assert np.abs(np.subtract(found[key]["points"], points)).max() < 1e-5


@pytest.mark.parametrize(
    ("name", "overrides", "names"),
    [
        ("impact", {"a": 1.1, "e": 2.05}, ["period-2", "period-5"]),
        ("duffing", {"p1": 0.8}, ["period-1-large", "period-1-small"]),
        ("duffing", {"gamma": 0.1}, ["period-1-1", "period-1-2"]),
    ],
)
def test_other_parameters_give_orbits_that_scipy_confirms(name, overrides, names):
    rig = rtcontrol.load_rig(name, overrides)
    found = rtcontrol.find_attractors(rig)
    assert [a.name for a in found] == names
    for a in found:
        assert solve(rhs_of(rig), 0, a.period * rig.period, a.points[0]) == pytest.approx(a.points[0], abs=1e-6)


def test_multipliers_and_contacts_are_right():
    rig = rtcontrol.load_rig("impact")
    for a, contacts in zip(rtcontrol.find_attractors(rig), (1, 3), strict=True):
        span = a.period * rig.period
        ends = [
            [solve(rhs_of(rig), 0, span, a.points[0] + sign * nudge, 1e-12) for sign in (1, -1)]
            for nudge in 1e-5 * np.eye(2)
        ]
        assert a.multipliers.sum().real == pytest.approx(
            sum((p - m)[i] for i, (p, m) in enumerate(ends)) / 2e-5, abs=1e-3
        )
        assert a.multipliers.prod().real == pytest.approx(np.exp(-0.02 * span), abs=1e-5)  # Liouville
        assert a.contacts == contacts


def test_chaos_and_escape_are_reported_as_such():
    few = ("--set", "search.starts=12")
    chaos = cli("attractors", "duffing", *few, "--set", "p1=0.25", "--set", "gamma=0.4", "--set", "omega=1", "--json")
    assert chaos.json["attractors"] == []
    assert [cloud["name"] for cloud in chaos.json["aperiodic"]] == ["chaotic"] and chaos.json["aperiodic_share"] == 1
    assert "without bound" in cli("attractors", "duffing", *few, "--set", "p2=-1").out


def test_the_cache_is_used_and_keyed_on_parameters_and_search():
    def searched(**overrides):
        calls = []
        rtcontrol.find_attractors(
            rtcontrol.load_rig("duffing", {"p1": unique, "search.starts": 5} | overrides), calls.append
        )
        return bool(calls)

    unique = 0.8 + np.random.default_rng().uniform(0, 1e-3)
    assert [searched(), searched(), searched(p2=1.001), searched(**{"search.starts": 6})] == [True, False, True, True]
