"""Branches, regions and basins, against the paper's numbers and scipy."""

import numpy as np
import published
import pytest
from scipy.integrate import solve_ivp
from support import cli, rhs_of, solve

import rtcontrol


def follow(rig, sources, parameter, *words):
    outcome = cli("continue", rig, *(f"--from={name}" for name in sources), "--parameter", parameter, *words, "--json")
    assert outcome.code == 0, outcome.err
    return outcome.json


def assert_has_the_published_points(found, rig):
    for _, name, kind, value in (point for point in published.BIFURCATIONS if point[0] == rig):
        alike = [b for b in found["bifurcations"] if name in b["branch"] and b["kind"] == kind]
        assert sum(abs(b["value"] - value) < 2e-5 for b in alike) == 1


@pytest.fixture(scope="module")
def impact():
    more = ("--doublings", 1, "--second", "e", "--second-range", 1, 3)
    return follow("impact", ("period-2", "period-5"), "a", "--range", 0.6, 1.7, *more)


def test_the_impact_bifurcations_and_doubled_branches(impact):
    assert_has_the_published_points(impact, "impact")
    for period, a in ((4, 0.63), (10, 0.645)):
        (branch,) = (branch for branch in impact["branches"] if branch["period"] == period)
        stable = [orbit["value"] for orbit in branch["orbits"] if orbit["stable"]]
        assert min(stable) < a < max(stable)


def test_the_region_is_a_wedge_that_holds_the_papers_points(impact):
    e, low, high = np.transpose(impact["region"])
    assert np.allclose([low, high], np.outer([0.64564, 0.71258], e / 1.26).clip(0.6, 1.7), atol=1e-4)
    assert all(np.interp(at, e, low) < a < np.interp(at, e, high) and at < e[-1] for a, at in published.COEXISTING)


def test_scipy_confirms_an_unstable_orbit_and_its_multipliers_across_contacts(impact):
    orbit = next(o for o in impact["branches"][0]["orbits"] if not o["stable"] and 1.3 < o["value"] < 1.5)
    rig, point = rtcontrol.load_rig("impact", {"a": orbit["value"]}), np.array(orbit["point"])

    def after(y):
        return solve(rhs_of(rig), 0, 2 * rig.period, y)

    assert np.abs(after(point) - point).max() < 1e-5
    monodromy = [(after(point + nudge) - after(point - nudge)) / 2e-5 for nudge in 1e-5 * np.eye(2)]
    assert np.allclose(sorted(np.linalg.eigvals(monodromy)), sorted(real for real, _ in orbit["multipliers"]), 2e-3)


def test_the_duffing_folds_meet_in_the_cusp_where_the_region_closes():
    more = ("--second", "p2", "--second-range", 0.9, 2, "--plot", "region.png")
    found = follow("duffing", ("period-1-large", "period-1-small"), "p1", "--range", 0.6, 1.3, *more)
    assert_has_the_published_points(found, "duffing")
    assert np.allclose(found["cusps"], [published.CUSP], atol=1e-3) and len(found["branches"]) == 1
    assert np.allclose(found["region"][-1], np.take(published.CUSP, [1, 0, 0]), atol=1e-3)


def test_a_closed_branch_is_walked_once_and_says_so():
    found = follow("impact", ["period-5"], "a", "--range", 0.3, 2)
    assert [b["kind"][0] for b in found["bifurcations"]] == list("fpgpgf") and not found["other_bifurcations"]
    assert "closed on itself" in found["notes"][0]


def test_a_users_model_is_followed_to_where_it_halves_its_period():
    found = follow("two-mass", ["period-2"], "a", "--range", 0.5, 0.8)
    lost = found["stable"]["period-2"][0]
    for shift, name in ((0.004, "period-2"), (-0.002, "period-4")):
        rig = rtcontrol.load_rig("two-mass", {"a": lost + shift, "search.starts": 30})
        assert name in [attractor.name for attractor in rtcontrol.find_attractors(rig)]
    assert "joins the period-1 orbit" in found["notes"][0]


def ends_on(rig, attractors, y, tau=0.0):
    """The place in the list of the attractor that scipy reaches."""
    for _ in range(400):
        y, tau = solve_ivp(rhs_of(rig), (tau, rig.period), y, rtol=1e-7, atol=1e-9).y[:, -1], 0.0
        for place, attractor in enumerate(attractors):
            if np.linalg.norm(attractor.points - y, axis=1).min() < 5e-3:
                return place
    return -1


@pytest.mark.slow
def test_basins_agree_with_scipy_and_a_kick_is_survived_only_up_to_its_size():
    outcome = cli("basins", "duffing", "--size", 120, "--out", "basins.npz", "--plot", "basins.png", "--json")
    rig, saved, draw = rtcontrol.load_rig("duffing"), np.load("basins.npz"), np.random.default_rng(0)
    attractors = rtcontrol.find_attractors(rig)
    for i, j in draw.integers(0, 120, (20, 2)):
        assert ends_on(rig, attractors, [saved["x"][j], saved["v"][i]]) == saved["labels"][i, j]
    assert [basin["share"] for basin in outcome.json["basins"]] == [(saved["labels"] == k).mean() for k in (0, 1)]
    table, kick = attractors.found[0].table, outcome.json["basins"][0]["kick"]
    for factor, survives in ((0.9, True), (1.15, False)):
        starts = [
            (np.add(table.at(0, k / 8), [0, s * factor * kick]), k / 8 * rig.period) for k in range(8) for s in (1, -1)
        ]
        assert all(ends_on(rig, attractors, *start) == 0 for start in starts) == survives


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("continue", "impact", "--from", "period-2", "--parameter", "zta", "--range", 0, 1), "Did you mean 'zeta'"),
        (("continue", "impact", "--from", "period-2", "--parameter", "a", "--range", 1, "nan"), "cannot be used"),
        (("basins", "impact", "--size", 10**6), "--size must be"),
    ],
)
def test_bad_arguments_are_refused(words, message):
    outcome = cli(*words)
    assert outcome.code == 2 and message in outcome.err
