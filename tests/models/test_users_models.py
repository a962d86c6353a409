"""Models as people write them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import cli

import rtcontrol

RIG = """version = 1
model = "mine.py"
parameters = { f = %g, omega = %g }
control = { channel = "force", law = "planned", step = 0.01 }
channels.force = { max_input = 0.5, max_rate = 5 }
search.starts = 24
"""
HEAD = (
    'from math import *\nSTATES = ("x", "v")\nPARAMETERS = ("f", "omega")\nCHANNELS = {"force": "N"}\nFORCING = "f"\n'
)
LINEAR = "def rhs(tau, y, u, p):\n    return y[1], p.f * cos(p.omega * tau) - 0.1 * y[1] - %s * y[0] + u.force\n"
LINK = {"link.rate_hz": 1000, "scale.natural_frequency_hz": 4, "scale.length_mm": 1, "safety.travel_mm": 5}
LINK |= {"sensor.states": ["x"], "sensor.noise_um": 2, "sensor.delay_samples": 2, "control.step": None}


def rig_with(source, f=1.0, omega=1.3, **overrides):
    Path("mine.py").write_text(HEAD + source)
    Path("mine.toml").write_text(RIG % (f, omega))
    return rtcontrol.load_rig("mine.toml", overrides)


def test_a_stop_on_each_side():
    rig = rig_with(
        "def switching(tau, y, u, p):\n    return y[0] - 0.5, -0.8 - y[0]\n"
        "def rhs(tau, y, u, p, contact):\n    right, left = contact\n"
        "    stops = 30 * (y[0] - 0.5) * right + 10 * (y[0] + 0.8) * left\n"
        "    return y[1], p.f * cos(p.omega * tau) - 0.1 * y[1] - y[0] - stops + u.force\n"
    )

    def slope(tau, y):
        return y[1], np.cos(1.3 * tau) - 0.1 * y[1] - y[0] - 30 * max(y[0] - 0.5, 0) - 10 * min(y[0] + 0.8, 0)

    free = rtcontrol.simulate(rig, [0, 2], 3)
    assert free.x.max() > 0.6 and free.x.min() < -0.9
    assert free.x == pytest.approx(
        solve_ivp(slope, free.tau[[0, -1]], [0, 2], t_eval=free.tau, rtol=1e-10, atol=1e-10).y[0], abs=1e-4
    )


def test_rigid_walls_on_each_side_agree_with_scipys_events():
    rig = rig_with(
        LINEAR % 1 + "def switching(tau, y, u, p):\n    return y[0] - 0.5, -0.8 - y[0]\n"
        "def reset(tau, y, u, p):\n    return y[0], -0.8 * y[1]\n"
    )

    def wall(tau, y):
        return (y[0] - 0.5) * (y[0] + 0.8)

    wall.terminal, wall.direction = True, 1
    free, tau, y, impacts = rtcontrol.simulate(rig, [0, 3], 1), 0, [0, 3], -1
    while tau < free.tau[-1]:
        flight = solve_ivp(
            lambda t, y: (y[1], np.cos(1.3 * t) - 0.1 * y[1] - y[0]), (tau, free.tau[-1]), y,
            events=wall, rtol=1e-11, atol=1e-11, max_step=0.02,
        )  # fmt: skip
        tau, y, impacts = flight.t[-1], flight.y[:, -1] * [1, -0.8 if flight.status else 1], impacts + 1
    assert impacts > 3 and [free.x[-1], free.v[-1]] == pytest.approx(y, abs=1e-5)


def test_chatter_ends_in_sticking_and_has_a_name():
    rig = rtcontrol.load_rig("rigid-impact", {"omega": 0.3, "restitution": 0.5, "search.starts": 12})
    (orbit,) = rtcontrol.find_attractors(rig)
    assert orbit.name == "period-1-chatter" and orbit.table.states[:, 0].max() < 1e-9
    assert orbit.table.at(0, 0.2) == pytest.approx([0, 0], abs=1e-6)  # it is pressed on until the force reverses
    since = np.pi / 0.3 * 0.2
    leaving = solve_ivp(lambda t, y: (y[1], -np.sin(0.3 * t) - 0.02 * y[1] - y[0]), (0, since), [0, 0], rtol=1e-9)
    assert orbit.table.at(0, 0.35) == pytest.approx(leaving.y[:, -1], abs=1e-3)


@pytest.mark.slow
def test_a_rigid_impact_with_a_cosine_is_switched_and_captured_through_one_noisy_sensor():
    rig = rtcontrol.load_rig("rigid-impact", LINK | {"control.tolerance": 0.02})
    result = rtcontrol.run(rig, "period-1", "period-3", lockstep=True, log="run.rtlog")
    assert result.switched and rtcontrol.verify("run.rtlog", rig=rig).identical
    assert np.median(result.distance[-3000:-1000]) < 0.02
    assert rtcontrol.capture(rig, "run.rtlog").period == 3


def test_a_cosine_forcing_is_captured_from_a_recording():
    rig = rig_with(LINEAR % 1, **{"scale.natural_frequency_hz": 10, "scale.length_mm": 1})
    t = np.arange(4000) / 1000
    turning = np.exp(1.3j * 2 * np.pi * 10 * t + 0.4j)
    np.savez("data.npz", t_s=t, x_mm=(turning / (1 - 1.3**2 + 0.13j)).real, drive=turning.real)
    assert rtcontrol.capture(rig, "data.npz").matches == "period-1"


@pytest.mark.slow
@pytest.mark.parametrize("surface", ["", "def switching(tau, y, u, p):\n    return y[1]\n"])
def test_friction_that_sticks_gets_a_message(surface):
    rig_with(LINEAR % "(0.5 if y[1] > 0 else -0.5) - 1" + surface, f=0.7, omega=0.3)
    outcome = cli("attractors", "mine.toml", "--json")
    assert ("sticks to" if surface else "no surface is declared") in outcome.err
    assert not outcome.json["aperiodic"] and not outcome.json["aperiodic_share"] and "aperiodic" not in outcome.err


def test_a_name_that_is_nearly_ours_gets_a_message(caplog):
    rig_with(LINEAR % "ANGLE" + 'ANGLE = 1\nangles = ("x",)\ndef swiching(tau, y, u, p):\n    return y[0]\n')
    assert [record.message.split(": ")[1] for record in caplog.records[:2]] == [
        "angles has no effect. If ANGLES is meant, rename it.",
        "swiching has no effect. If switching is meant, rename it.",
    ]


@pytest.mark.parametrize(
    ("file", "text", "source"),
    [
        ("k.txt", "{}", 'K = float(open(__file__[:-7] + "k.txt").read())\n'),
        ("values.py", "K = {}", "from values import K\n"),
    ],
)
def test_a_constant_from_elsewhere_is_never_stale(file, text, source):
    for k in (1, 2):
        Path(file).write_text(text.format(k))
        rig = rig_with(source + LINEAR % "K")
        assert rtcontrol.find_attractors(rig)[0].peak_to_peak == pytest.approx(2 / abs(k - 1.69 + 0.13j), rel=1e-4)
        if k == 1:
            rtcontrol.run(rig, [0, 0], "period-1", log="run.rtlog")
        verdict = rtcontrol.verify("run.rtlog", rig="mine.toml")
        assert (verdict.identical, "not the one that was run" in verdict.text) == (k == 1, k == 2)


def test_a_channel_is_read_if_calling_shows_it():
    rig_with(LINEAR.replace("u.force", 'getattr(u, "for" + "ce")') % 1)
    with pytest.raises(rtcontrol.InputError, match="never reads"):
        rig_with(LINEAR.replace("u.force", "0 * u.force") % 1)


def test_electrical_units_reach_an_export():
    scale = {"scale.natural_frequency_hz": 10, "scale.length_mm": 10, "scale.voltage_v": 20}
    rig = rtcontrol.load_rig("harvester", scale | {"control.channel": "current", "control.timeout": 5})
    result = rtcontrol.run(rig, "period-1", "period-1", log="run.rtlog")
    rtcontrol.export("run.rtlog", "run.npz", units="si")
    assert np.load("run.npz")["w_V"] == pytest.approx(20 * result.columns["w"]) and "u_A" in np.load("run.npz")
