from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from support import cli, rhs_of, solve

import rtcontrol
from rtcontrol.models.flow import clock


@pytest.fixture
def rig():
    return rtcontrol.load_rig("impact")


@pytest.fixture
def table(rig):
    return rtcontrol.find_attractors(rig)["period-5"].table


def test_interpolation_agrees_with_scipy_between_rows(rig, table):
    for turns in (*np.random.default_rng(0).uniform(0, 5, 8), 5 - 1e-9):
        expected = solve(rhs_of(rig), 0, turns * rig.period, table.points[0])
        assert table.at(int(turns) - 15, turns % 1) == pytest.approx(expected, abs=2e-5)


def test_there_is_no_drift_after_a_billion_steps(rig, table):
    steps = 10**9 + 7
    turns = steps * Fraction(rig.step) / Fraction(rig.period)
    expected = solve(rhs_of(rig), 0, float(turns % 5) * rig.period, table.points[0])
    cycle, phase = clock(0, 0.0, steps, rig.step / rig.period)
    assert abs(cycle + Fraction(phase) - turns) < 1e-10
    assert table.at(cycle, phase) == pytest.approx(expected, abs=2e-5)


def test_a_saved_table_is_a_target_only_at_its_own_parameters(table):
    assert cli("attractors", "impact", "--save", "tables").code == 0
    loaded = rtcontrol.Table.load("tables/period-5.npz")
    assert np.array_equal(loaded.states, table.states)
    assert (loaded.period, loaded.parameters) == (5, table.parameters)
    switch = ("run", "impact", "--from", "period-2", "--to", "tables/period-5.npz")
    assert cli(*switch).code == 0
    assert "the table is for a = 0.7" in cli(*switch, "--set", "a=0.68").err
    assert "already exists" in cli("attractors", "impact", "--save", "tables").err


@pytest.mark.parametrize("damage", ["cut", "text", "pickle"])
def test_a_bad_table_is_refused(table, damage):
    table.save("good.npz")
    Path("bad.npz").write_bytes({"cut": Path("good.npz").read_bytes()[:999]}.get(damage, b"x,v\n1,2\n"))
    if damage == "pickle":
        np.savez("bad.npz", about=np.array([{}], object), states=table.states)
    with pytest.raises(rtcontrol.InputError, match=r"bad\.npz: not a usable lookup table"):
        rtcontrol.Table.load("bad.npz")
