"""Fits and captured tables, from recordings that scipy simulates in SI and from the simulated device."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import FIXTURES, cli

import rtcontrol
from firmware_sim.truth import draw_truth

TRUE = {"natural_frequency_hz": 9.6, "e": 1.21, "beta": 32.0, "zeta": 0.0115}
WITHIN = {"natural_frequency_hz": 0.001, "e": 0.005, "beta": 0.03, "zeta": 0.1}


def record(push, signal, heading, seconds=8, truth=TRUE, start=(0, 0)):
    """Write data.csv at 2 kHz, with noise and an offset of 0.3 mm. `push` is an acceleration in mm/s²."""
    w, e, beta, zeta = 2 * np.pi * truth["natural_frequency_hz"], truth["e"], truth["beta"], truth["zeta"]

    def rhs(t, y):
        return y[1], push(t) - 2 * zeta * w * y[1] - w**2 * (y[0] + beta * max(y[0] - e, 0))

    t = np.arange(2000 * seconds) / 2000
    x = solve_ivp(rhs, (0, seconds), start, t_eval=t, rtol=1e-7, atol=1e-7).y[0]
    x += 0.3 + np.random.default_rng(0).normal(0, 0.002, len(t))
    np.savetxt("data.csv", np.transpose([t, x, signal(t)]), "%.7g", ",", header=f"t (s),x (mm),{heading}", comments="")


def chirp(t):
    return np.sin(2 * np.pi * (6 * t + 0.4 * t**2))


def assert_recovered(fit, truth, names=WITHIN):
    for name in names:
        found = fit["parameters"][name]
        assert found["value"] == pytest.approx(truth[name], rel=WITHIN[name])
        assert abs(found["value"] - truth[name]) < 8 * found["uncertainty"] < WITHIN[name] * truth[name]


@pytest.mark.slow
def test_a_chirp_in_volts_gives_the_model_its_gain_and_its_offset():
    record(lambda t: 1500 * chirp(t), lambda t: 2 * chirp(t), "drive (V)")
    outcome = cli("identify", "shaker-serial", "data.csv", "--out", "new.toml", "--json")
    assert outcome.code == 0, outcome.err
    assert_recovered(outcome.json, TRUE)
    assert outcome.json["parameters"]["forcing_gain"]["value"] == pytest.approx(0.75, rel=0.01)
    assert outcome.json["parameters"]["offset_mm"]["value"] == pytest.approx(0.3, abs=0.002)
    assert outcome.json["free_simulation_error"] < 0.05 and Path("new.png").stat().st_size > 10_000
    assert {a.name for a in rtcontrol.find_attractors(rtcontrol.load_rig("new.toml"))} >= {"period-2", "period-5"}


@pytest.mark.slow
def test_without_contact_the_gap_and_the_stiffness_get_a_message_and_no_number():
    record(lambda t: 60 * chirp(t), chirp, "drive (V)")
    outcome = cli("identify", "shaker-serial", "data.csv", "--json")
    assert outcome.code == 1 and set(outcome.json["unfixed"]) == {"e", "beta"} and "no clear contact" in outcome.err
    assert not {"e", "beta"} & set(outcome.json["parameters"])
    assert_recovered(outcome.json, TRUE, ("natural_frequency_hz", "zeta"))


def test_data_that_the_model_cannot_describe_writes_no_rig_file():
    t, draw = np.arange(3000) / 1000, np.random.default_rng(0)
    np.savez("data.npz", t=t, x_mm=np.convolve(draw.normal(size=3000), np.hanning(30), "same") / 3, u=np.sin(50 * t))
    outcome = cli("identify", "shaker-serial", "data.npz")
    assert outcome.code == 1 and "no model to steer by" in outcome.out and not list(Path().glob("*.toml"))


@pytest.mark.slow
def test_an_experiment_on_a_rig_that_differs_from_its_file_leads_to_a_switch():
    wrong = {"natural_frequency_hz": 3, "e": 5, "beta": 20, "zeta": 20}
    wrong = {f"simulation.mismatch_percent.{name}": percent for name, percent in wrong.items()}
    words = ("--lockstep", "--seed", 2, "--json")
    outcome = cli("identify", "shaker-serial", *words, *(f"--set={key}={value}" for key, value in wrong.items()))
    assert outcome.code == 0, outcome.err
    assert_recovered(outcome.json, draw_truth(rtcontrol.load_rig("shaker-serial", wrong), 2))
    assert cli("run", outcome.json["rig_file"], "--from", "period-2", "--to", "period-5", *words).json["switched"]


def test_a_captured_table_is_the_models_orbit_and_can_be_steered_to():
    rig = rtcontrol.load_rig("shaker-serial")
    orbit, w = rtcontrol.find_attractors(rig)["period-5"], 2 * np.pi * 9.4
    truth, start = rig.parameters | {"natural_frequency_hz": 9.4}, orbit.points[2] * [1, w]

    def sine(t):
        return np.sin(0.85 * w * t)

    record(lambda t: 0.68 * (0.85 * w) ** 2 * sine(t), sine, "drive (V)", 5, truth, start)
    data = np.loadtxt("data.csv", delimiter=",", skiprows=1)
    np.savez("data.npz", t=data[:, 0], x_mm=data[:, 1] - 0.3, drive=data[:, 2])
    found = cli("capture", "shaker-serial", "data.npz", "--out", "table.npz", "--json").json
    assert (found["period"], found["matches"]) == (5, "period-5") and 1 < found["scatter_um"] < 4
    assert np.abs(rtcontrol.Table.load("table.npz").states - orbit.table.states).max() < 0.03
    assert cli("run", "shaker-serial", "--to", "table.npz", "--lockstep", "--json").json["switched"]


def test_a_recording_with_ramps_an_offset_and_a_delay_is_captured():
    columns = rtcontrol.read_log(FIXTURES / "version-1" / "run.rtlog").columns()
    drive = columns["level"] * (0.68 + columns["u"]) * np.sin(0.85 * columns["tau"])
    np.savez("scope.npz", fs=1000, x_mm=columns["x_measured"] + 0.4, drive=drive)
    blind = cli("capture", "shaker-zmq", "scope.npz", "--json")
    assert blind.json["matches"] is None and "--delay-ms" in blind.err
    told = cli("capture", "shaker-zmq", "scope.npz", "--offset-mm", 0.4, "--delay-ms", 2, "--json").json
    assert told["matches"] == "period-5"


def test_chaos_is_not_captured():
    w = 2 * np.pi * 9.6

    def sine(t):
        return np.sin(0.85 * 2 * np.pi * 9.4 * t)

    record(lambda t: 0.53 * (0.85 * w) ** 2 * sine(t), sine, "drive (V)", 4)
    outcome = cli("capture", "shaker-serial", "data.csv")
    assert outcome.code == 1 and "chaotic" in outcome.err and not Path("captured.npz").exists()
