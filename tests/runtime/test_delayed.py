"""Time-delayed feedback."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rtcontrol

COARSE = {"control.step": 2 * np.pi / 0.85 / 400, "control.law": "delayed"}


def test_it_switches_with_the_gain_times_the_change_of_velocity_and_replays():
    result = rtcontrol.run(rtcontrol.load_rig("impact", COARSE), "period-5", "period-2", log="run.rtlog")
    assert result.switched and result.law == "delayed" and rtcontrol.verify("run.rtlog").identical
    late = np.arange(3000, 8000)
    assert result.u[late] == pytest.approx(0.2 * (result.v[late - 800] - result.v[late]), abs=1e-9)
    assert np.abs(result.u[late]).max() > 0.01
    points = rtcontrol.find_attractors("impact")["period-2"].points
    last = np.flatnonzero(result.columns["index"] % 400 == 0)[-1]
    assert np.abs(points - [result.x[last], result.v[last]]).max(axis=1).min() < 1e-3
    assert "period-2" in result.plot().get_suptitle()


def test_an_unstable_orbit_is_held_but_is_no_switch():
    rig, said = rtcontrol.load_rig("impact", COARSE), []
    assert not rtcontrol.run(rig, "period-5", "period-1", say=said.append).switched and "add --hold" in said[-1]
    result = rtcontrol.run(rig, "period-5", "period-1", hold=True)
    assert result.held and result.residual_input < 1e-3
    last = np.flatnonzero(result.columns["index"] % 400 == 0)[-2]

    def slope(tau, y):
        return y[1], 0.7 * 0.85**2 * np.sin(0.85 * tau) - 0.02 * y[1] - y[0] - 28 * max(y[0] - 1.26, 0)

    start = [result.x[last], result.v[last]]
    assert solve_ivp(slope, (0, rig.period), start, rtol=1e-9, max_step=0.02).y[:, -1] == pytest.approx(start, abs=1e-3)


def test_a_linked_rig_needs_no_model():
    wrong = {"beta": 0, "simulation.truth.beta": 28, "control.law": "delayed", "control.channel": "force"}
    result = rtcontrol.run(rtcontrol.load_rig("shaker-zmq", wrong), None, "period-1", hold=True, lockstep=True)
    assert result.held and result.residual_input < 0.01 and not rtcontrol.read_log(result.log).header.tables
    assert rtcontrol.verify(result.log).identical


def test_another_motion_of_the_same_period_is_no_success():
    said, rig = [], rtcontrol.load_rig("duffing", {"control.channel": "force", "control.step": 0.02})
    result = rtcontrol.run(rig, "period-1-small", "period-1-large", law="delayed", say=said.append)
    assert not result.switched and "cannot choose" in said[-1] and result.reach_time is None


@pytest.mark.parametrize(
    ("target", "options", "cause"),
    [("period-17", {}, "up to period 16"), ("period-2", {"channel": "gap"}, "pushes"), (None, {"stay": True}, "--to")],
)
def test_what_it_cannot_do_is_refused(target, options, cause):
    with pytest.raises(rtcontrol.InputError, match=cause):
        rtcontrol.run("impact", "period-5", target, law="delayed", **options)
