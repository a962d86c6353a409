"""Fits of recordings as labs make them: coarse, with offsets, of velocity or acceleration, or exported."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import FIXTURES, cli

import rtcontrol

W, GAIN = 2 * np.pi * 20, 15.0
GUESS = {"gamma": 0.05, "omega": 0.5, "p1": 0.13, "p2": 0.2, "k": 1, "search.starts": 20}
GUESS |= {"scale.natural_frequency_hz": 21, "scale.length_mm": 1}
LOG = FIXTURES / "version-1" / "run.rtlog"


def multisine(t):
    hertz, phases = np.arange(5, 45, 0.37), np.random.default_rng(1).uniform(0, 7, 109)
    return 0.03 * np.sin(2 * np.pi * np.multiply.outer(t, hertz) + phases).sum(axis=-1)


def motion(rhs, t, start=(0, 0)):
    x, v = solve_ivp(rhs, (0, t[-1]), start, "DOP853", t, rtol=1e-8, atol=1e-8).y
    return x, v, rhs(t, (x, v))[1]


def duffing(rate):
    def rhs(t, y):
        return y[1], 1e3 * GAIN * multisine(t) - 0.1 * W * y[1] - W**2 * (y[0] + 0.25 * y[0] ** 3)

    t = np.arange(5 * rate) / rate
    return t, *motion(rhs, t)


def noisy(values):
    return values + np.random.default_rng(0).normal(0, 1e-3 * values.std(), len(values))


def fit(**options):
    return rtcontrol.identify(rtcontrol.load_rig("duffing", GUESS), "data.npz", **options)


def assert_is_the_oscillator(found, within=0.01):
    expected = {"natural_frequency_hz": 20, "damping_ratio": 0.05, "cubic_stiffness_n_per_m3": 0.25e6 * W**2}
    assert {name: found.si[name] for name in expected} == pytest.approx(expected, rel=within)
    assert found.parameters["forcing_gain"]["value"] == pytest.approx(GAIN, rel=within)


def test_six_samples_a_period_and_an_offset_on_the_input():
    t, x, _, _ = duffing(120)
    np.savez("data.npz", t_s=t, x_mm=noisy(x) + 0.1, drive_V=multisine(t) + 0.2)
    assert_is_the_oscillator(found := fit(validate=3.0))
    assert found.parameters["input_offset"]["value"] == pytest.approx(0.2, abs=0.003)
    assert "k" not in found.parameters and any(note.startswith("k is held at 1") for note in found.notes)
    assert found.rig.parameters["omega"] * found.rig.scale.natural_frequency_hz == pytest.approx(10.5, rel=1e-5)
    assert found.validation_error < 0.03


def test_a_free_run_shows_when_the_rest_is_another_oscillator():
    t, x, _, _ = duffing(200)
    np.savez("data.npz", t_s=t, x_mm=noisy(x) * np.where(t > 3, 1.5, 1), drive_V=multisine(t))
    assert fit(validate=3.0).validation_error == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("measures", ["velocity", "acceleration"])
def test_a_fit_from_velocity_or_acceleration(measures):
    t, _, v, a = duffing(500)
    response = {"v_m_per_s": noisy(v) / 1e3 + 0.002} if measures == "velocity" else {"tip_g": noisy(a) / 9806.65 + 0.1}
    np.savez("data.npz", t_s=t, drive_V=multisine(t), **response)
    assert_is_the_oscillator(found := fit(), 0.02)
    assert found.plot().axes[0].get_ylabel().startswith(f"{measures} (mm/s")


def impact(push, t, start=(0, 0), w=2 * np.pi * 9.4):
    def rhs(t, y):
        return y[1], push(t) - 0.02 * w * y[1] - w**2 * (y[0] + 28 * np.maximum(y[0] - 1.26, 0))

    return motion(rhs, t, start)


@pytest.mark.slow
def test_an_impact_oscillator_from_an_accelerometer_on_it_and_one_on_its_base():
    def base(t):
        return 1500 * np.sin(2 * np.pi * (6 * t + 0.4 * t**2))

    t = np.arange(16_000) / 2000
    absolute = impact(lambda t: -base(t), t)[2] + base(t)
    np.savez("data.npz", t_s=t, mass_g=noisy(absolute) / 9806.65, base_g=base(t) / 9806.65)
    found = rtcontrol.identify(rtcontrol.load_rig("shaker-serial", {"e": 1.4, "beta": 24}), "data.npz")
    expected = {"natural_frequency_hz": 9.4, "gap_m": 1.26e-3, "contact_stiffness_n_per_m": 28 * (2 * np.pi * 9.4) ** 2}
    assert {name: found.si[name] for name in expected} == pytest.approx(expected, rel=0.03)
    assert any("absolute" in note for note in found.notes)


@pytest.mark.parametrize("order", [1, 2])
def test_a_capture_from_velocity_or_acceleration(order):
    orbit, w = rtcontrol.find_attractors(rtcontrol.load_rig("shaker-serial"))["period-2"], 2 * np.pi * 9.4
    t = np.arange(6000) / 2000
    signals = impact(lambda t: 0.68 * (0.85 * w) ** 2 * np.sin(0.85 * w * t), t, orbit.points[0] * [1, w])
    np.savez("data.npz", t_s=t, CH1_V=noisy(signals[order]) / 50 + 0.3, drive=np.sin(0.85 * w * t))
    words = ("capture", "shaker-serial", "data.npz", "--x", "CH1", "--json")
    assert "--measures" in cli(*words).err
    found = cli(*words, "--x-scale", 50, "--measures", ("velocity", "acceleration")[order - 1]).json
    assert found["matches"] == "period-2"
    assert np.abs(rtcontrol.Table.load(found["table"]).states - orbit.table.states).max() < 0.03


@pytest.mark.parametrize(("name", "units"), [("a.csv", "model"), ("a.mat", "si"), ("a.mcap", "si"), ("a.npz", "model")])
def test_an_export_gives_what_its_log_gives(name, units):
    rtcontrol.export(LOG, name, units=units)
    ours, logs = (rtcontrol.capture("shaker-zmq", data).table for data in (name, LOG))
    assert ours.states == pytest.approx(logs.states, abs=1e-6)


@pytest.mark.slow
def test_an_export_with_lost_samples_is_fitted(linked_log):
    rtcontrol.export(linked_log, "run.csv")
    outcome = cli("identify", "shaker-zmq", "run.csv", "--json")
    assert outcome.code == 0 and "were lost" in outcome.err and "lacks its run's settings" in outcome.err
    assert outcome.json["parameters"]["beta"]["value"] == pytest.approx(28, rel=0.03)


@pytest.mark.parametrize("command", ["identify", "capture"])
def test_bad_data_is_refused_before_any_search(command, monkeypatch):
    monkeypatch.setattr("rtcontrol.orbits.attractors.make_flow", None)
    Path("data.csv").write_text("t,x_mm\n0,1\n0.5,2\n1,1\n")
    outcome = cli(command, "shaker-zmq", "data.csv", "--set", "a=0.6123")
    assert outcome.code == 2 and "data.csv: it covers" in outcome.err
