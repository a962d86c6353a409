import numpy as np
import published
import pytest
from support import rhs_of

import rtcontrol


def switch(channel, name="impact", names=("period-5", "period-2"), phases=(3, 1), **overrides):
    rig = rtcontrol.load_rig(name, overrides | {"control.channel": channel})
    return rig, rtcontrol.run(rig, *names, from_phase=phases[0], to_phase=phases[1])


DUFFING = {"name": "duffing", "names": ("period-1-large", "period-1-small"), "phases": (0, 0)}


@pytest.mark.parametrize("channel", ["force", "amplitude", "gap", "stiffness"])
def test_each_rate_is_the_one_that_the_algorithm_describes(channel):
    """By brute force: the least feasible rate on a grid of allowed ones, or else the least infeasible."""
    rig, r = switch(channel, **(DUFFING if channel == "stiffness" else {}))
    h, m1, m2 = rig.step, rig.bounds.max_input, rig.bounds.max_rate
    moved = np.flatnonzero(np.diff(r.u[: round(r.reach_time / h)])) + 1
    random = np.random.default_rng(0)
    for k in (*random.choice(moved, 150), *random.integers(1, round(r.reach_time / h), 150)):
        y, desired, u = np.array([r.x[k], r.v[k]]), np.array([r.x_desired[k], r.v_desired[k]]), r.u[k - 1]
        f = np.array(rhs_of(rig, channel, u)(r.tau[k], y))
        nudge = 1e-8 if channel == "gap" else 1.0  # the other channels are linear
        b = (np.array(rhs_of(rig, channel, u + nudge)(r.tau[k], y)) - f) / nudge
        d, g = desired - y, np.array(rhs_of(rig)(r.tau[k], desired)) - f
        rates = np.append(np.linspace(max(-m2, (-m1 - u) / h), min(m2, (m1 - u) / h), 2001), 0)
        shortfall = np.maximum(2 * d @ g + g @ g * h - d @ b * h * rates, 0)
        expected = rates[np.lexsort((np.abs(rates), shortfall))[0]]
        assert (r.u[k] - u) / h == pytest.approx(expected, abs=m2 / 900)


def test_the_marks_that_do_not_depend_on_rounding():
    u = switch("force")[1].u
    assert u[np.flatnonzero((np.diff(u) <= 0) & (u[:-1] > 0))[0]] == pytest.approx(
        published.FIRST_FORCE_PEAK, abs=0.005
    )
    assert switch("gap")[1].u.max() == pytest.approx(published.GREATEST_GAP_INPUT, abs=0.005)
    assert switch("stiffness", **DUFFING)[1].distance[0] == pytest.approx(published.DUFFING_START_DISTANCE, abs=0.005)


def test_the_drift_term_gives_the_published_gap_time_and_spoils_duffing():
    assert switch("gap", **{"paper.drift_term": True})[1].reach_time == pytest.approx(68.2, abs=0.5)
    assert not switch("stiffness", **DUFFING, **{"paper.drift_term": True})[1].switched


def test_coasting_holds_the_input_whenever_the_distance_falls():
    rig, r = switch("force", **{"paper.coast_when_closing": True, "control.timeout": 30})
    closing = 0
    for k in range(1, 14_000, 7):
        y, desired = np.array([r.x[k], r.v[k]]), np.array([r.x_desired[k], r.v_desired[k]])
        if (desired - y) @ np.subtract(
            rhs_of(rig)(r.tau[k], desired), rhs_of(rig, "force", r.u[k - 1])(r.tau[k], y)
        ) < -1e-12:
            closing += 1
            assert r.u[k] == r.u[k - 1]
    assert closing > 100


def test_without_a_target_phase_the_soonest_is_taken():
    times = [switch("force", names=("period-2", "period-5"), phases=(0, j))[1].reach_time for j in (*range(5), None)]
    assert times[-1] == min(times[:-1]) < max(times)
