"""Holding unstable orbits."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from support import cli

import rtcontrol

SADDLE = (-1.17248, -1.27503)


@pytest.mark.slow
def test_an_unstable_orbit_is_reached_from_chaos_and_held_with_no_input_left():
    result = rtcontrol.run("twin-well", "chaotic", "unstable-period-1-1", hold=True, log="run.rtlog")
    assert result.held and not result.switched and result.residual_input < 1e-6
    assert result.tau[result.distance < 1e-3][[0, -1]] @ [-1, 1] > 200 * 2 * np.pi
    at_phase_0 = 2 * np.pi * (result.tau[-1] // (2 * np.pi) - 1)
    assert [np.interp(at_phase_0, result.tau, y) for y in (result.x, result.v)] == pytest.approx(SADDLE, abs=1e-3)
    assert rtcontrol.verify("run.rtlog").identical


def test_without_hold_an_unstable_target_is_refused_by_name():
    outcome = cli("run", "twin-well", "--from", "chaotic", "--to", "unstable-period-1-1")
    assert outcome.code == 2 and "unstable-period-1-1 is unstable" in outcome.err and "--hold" in outcome.err


def true_slope(tau, y, u):
    return np.array([y[1], 0.32 * np.sin(tau) - 0.16 * y[1] + 1.02 * y[0] - y[0] ** 3 + u])


class OtherWell(rtcontrol.Plant):
    """Its forcing, damping and stiffness all differ from the rig file's."""

    real_time = False

    def __init__(self, step):
        self.h, self.index, self.y, self.u = step, 0, np.array(SADDLE), 0.0

    def read(self):
        cycle, phase = divmod(self.index * self.h / (2 * np.pi), 1)
        return [rtcontrol.Sample(self.index, int(cycle), phase, self.u, tuple(self.y))]

    def apply(self, start, inputs):
        self.u, self.index, tau, h = float(inputs[0]), start + 1, start * self.h, self.h
        k1 = true_slope(tau, self.y, self.u)
        k2 = true_slope(tau + h / 2, self.y + h / 2 * k1, self.u)
        k3 = true_slope(tau + h / 2, self.y + h / 2 * k2, self.u)
        self.y = self.y + h / 6 * (k1 + 2 * k2 + 2 * k3 + true_slope(tau + h, self.y + h * k3, self.u))


def test_the_orbit_that_is_held_is_the_rigs_own_and_not_the_models():
    rig = rtcontrol.load_rig("twin-well", {"control.step": 2 * np.pi / 100})
    result = rtcontrol.run(rig, None, "unstable-period-1-1", hold=True, plant=OtherWell(rig.step))
    own = fsolve(lambda y: solve_ivp(true_slope, (0, 2 * np.pi), y, args=(0,), rtol=1e-10).y[:, -1] - y, SADDLE)
    last = np.flatnonzero(result.columns["index"] % 100 == 0)[-2]
    assert result.held and result.residual_input < 1e-3 and np.abs(own - SADDLE).max() > 0.01
    assert (result.x[last], result.v[last]) == pytest.approx(own, abs=1e-3)
