from pathlib import Path

import numpy as np
import pytest
from support import cli, rhs_of, solve, solve_with_input

import rtcontrol
from rtcontrol.models.flow import make_flow, trace
from rtcontrol.plants.simulated import SimulatedPlant
from rtcontrol.rig.loading import BUNDLED


@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("impact", "force"),
        ("impact", "amplitude"),
        ("impact", "gap"),
        ("duffing", "stiffness"),
        ("duffing", "force"),
        ("duffing", "amplitude"),
    ],
)
@pytest.mark.parametrize("step", [0.059, 0.5])
def test_each_channel_agrees_with_scipy_at_a_coarse_step(name, channel, step):
    rig = rtcontrol.load_rig(name, {"control.step": step, "control.channel": channel})
    u = np.random.default_rng(1).uniform(-0.3, 0.3, round(12 / step))
    plant = SimulatedPlant(rig, [-0.9, 1.3])
    for k in range(len(u)):
        plant.apply(k, u[k:])
    expected = solve_with_input(rig, channel, step * np.arange(len(u) + 1), np.append(u, 0), [-0.9, 1.3])
    assert plant.read()[0].measured == pytest.approx(expected, abs=3e-5)


def test_the_error_is_of_fourth_order_through_contacts():
    rig, start = rtcontrol.load_rig("impact"), np.array([-0.9, 1.3])
    exact = solve(rhs_of(rig), 0, 2 * rig.period, start, 1e-13)
    errors = [
        np.linalg.norm(trace(make_flow(rig.model, rig.parameters, accuracy=accuracy), start, 3, 1)[0][2] - exact)
        for accuracy in (0.2, 0.05)
    ]
    assert errors[0] / errors[1] > 4**3.5


def test_a_graze_inside_one_step_is_found():
    rig = rtcontrol.load_rig("impact", {"a": 0, "zeta": 0, "e": 0.9995, "beta": 1})
    flow = make_flow(rig.model, rig.parameters)
    flow.free_step = 0.3  # the contact lasts a fifth of that
    assert trace(flow, np.array([0.0, 1.0]), 1, 1)[2] == pytest.approx(2 * np.arccos(0.9995), rel=0.1)


def with_model(source):
    Path("two_mass.py").write_text(source)
    Path("rig.toml").write_text((BUNDLED / "two-mass.toml").read_text())
    return "rig.toml"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("p.beta", "p.betta", "two_mass.py, line 14: AttributeError"),
        ("x, v, x2, v2 = y", "x, v, x2 v2 = y", "line 12: SyntaxError"),
        (", v2, -coupling", ", -coupling", "must return 4 numbers"),
        ("sin(p.omega * tau)", "sin(tau)", "must repeat"),
        ("STATES =", "NAMES =", "STATES must be"),
        ('"x2", "v2")', '"u", "v2")', "Rename it"),
        ("    x, v, x2, v2 = y", "    x, v, x2, v2 = eval('y')", "numba cannot compile"),
    ],
)
def test_a_mistake_in_a_users_model_is_named(old, new, message):
    outcome = cli("attractors", with_model((BUNDLED / "two_mass.py").read_text().replace(old, new)))
    assert outcome.code == 2
    assert message in outcome.err


def test_a_users_model_with_one_state_and_a_helper_finds_the_exact_orbit():
    Path("lag.py").write_text(
        "from math import sin\nSTATES = ('y',)\nPARAMETERS = ('omega',)\nCHANNELS = ('force',)\n"
        "def drive(angle):\n    return sin(angle)\n"
        "def rhs(tau, y, u, p):\n    return (drive(p.omega * tau) - y[0] + u.force,)\n"
    )
    Path("lag.toml").write_text(
        'version = 1\nmodel = "lag.py"\nparameters.omega = 2\ncontrol = {channel = "force", step = 0.01}\n'
        "channels.force = {max_input = 1, max_rate = 1}\n"
    )
    (orbit,) = rtcontrol.find_attractors(rtcontrol.load_rig("lag.toml"))
    assert orbit.points[0, 0] == pytest.approx(-2 / 5, abs=1e-7)
    assert orbit.multipliers[0] == pytest.approx(np.exp(-np.pi), abs=1e-6)
    assert cli("run", "lag.toml", "--from", "period-1", "--to", "period-1", "--plot", "lag.png").code == 0
