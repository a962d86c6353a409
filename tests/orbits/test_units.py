"""The units that a model is written in change no answer."""

from math import cos

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import rtcontrol


def beam(tau, y, u, p):
    x, v = y
    return v, p.f * cos(p.omega * tau) - p.c * v - p.w**2 * x * (1 + 0.3 * (x / p.length) ** 2) + u.force


def answers(length, w):
    """With lengths and frequencies taken back to units of 1."""
    parameters = {"f": 0.2 * length * w**2, "omega": 1.4 * w, "c": 0.05 * w, "w": w, "length": length}
    bounds = {"max_input": 0.5 * length * w**2, "max_rate": 5 * length * w**3}
    rig = rtcontrol.make_rig(beam, parameters, {"force": bounds})
    found = rtcontrol.find_attractors(rig, unstable=1)
    branch = rtcontrol.continue_orbit(rig, "period-1-large", "omega", (1.1 * w, 2.0 * w))
    swept = rtcontrol.sweep(rig, "omega", (1.1 * w, 1.8 * w), steps=6)
    return {
        "sizes": [orbit.peak_to_peak / length for orbit in (*found, *found.unstable)],
        "multipliers": [np.abs(orbit.multipliers).max() for orbit in (*found, *found.unstable)],
        "folds": sorted(point["value"] / w for point in branch.bifurcations),
        "sweep": [step["peak_to_peak"] / length for step in swept.steps],
    }


@pytest.fixture(scope="module")
def in_units_of_1():
    return answers(1.0, 1.0)


@settings(max_examples=5)
@given(length=st.floats(-9, 4), w=st.floats(-3, 6))
@example(length=-9, w=6)
@example(length=4, w=-3)
def test_rescaling_length_and_time_changes_no_answer(in_units_of_1, length, w):
    assert [len(in_units_of_1[key]) for key in ("sizes", "folds")] == [3, 2]
    for key, values in answers(10**length, 10**w).items():
        assert values == pytest.approx(in_units_of_1[key], rel=2e-3), key


def parametric(tau, y, u, p):
    x, v = y
    return v, -(0.02 + 0.1 * x * x) * v - (1 - p.depth * cos(p.omega * tau)) * x - x**3 + u.force


def test_a_doubled_branch_leaves_the_state_of_rest():
    bounds = {"force": {"max_input": 0.5, "max_rate": 5}}
    rig = rtcontrol.make_rig(parametric, {"omega": 2.1, "depth": 0.1}, bounds, search={"starts": 60})
    followed = rtcontrol.continue_orbit(rig, "period-1", "omega", (1.85, 2.2), doublings=1)
    orbits = [orbit for branch in followed.branches if branch["period"] == 2 for orbit in branch["orbits"]]
    assert (
        max(orbit["peak_to_peak"] for orbit in orbits) > rtcontrol.find_attractors(rig)["period-2"].peak_to_peak > 0.8
    )
