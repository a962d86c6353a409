"""Fits to recordings as labs have them, and `validate`. scipy makes the motion, in seconds and millimetres."""

from pathlib import Path

import numpy as np
import pytest
import recording_trials
from scipy.integrate import odeint
from support import cli

import rtcontrol

RATE, HERTZ, RATIO = 400, 12.0, 0.01
OMEGA = 2 * np.pi * HERTZ
GUESS = {"scale.natural_frequency_hz": 11, "scale.length_mm": 1, "k": 1, "gamma": 0.01, "p1": 0.05}
SET = [f"--set={key}={value}" for key, value in GUESS.items()]


def tones(seed, size):
    random = np.random.default_rng(seed)
    omegas, phases = OMEGA * random.uniform(0.5, 1.6, 60), random.uniform(0, 2 * np.pi, 60)
    return lambda t: size * np.sin(np.multiply.outer(t, omegas) + phases).sum(axis=-1) / 30**0.5


def nothing(t):
    return 0 * t


def motion(push=nothing, start=(0, 0), seconds=6, k=1.0, cubic=0.2, ratio=RATIO, omega=OMEGA):
    """The columns of a recording. A newton of force is 2 m/s², and `push` is in mm of the spring's stretch."""

    def acceleration(t, x, v):
        return omega**2 * (push(t) - k * x - cubic * x**3) - 2 * ratio * omega * v

    t = np.arange(round(seconds * RATE)) / RATE
    x, v = odeint(lambda y, now: (y[1], acceleration(now, *y)), start, t, rtol=1e-9, atol=1e-9, hmax=1 / RATE).T
    clean = np.array([x, v, acceleration(t, x, v)])
    noisy = clean + 0.003 * clean.std(axis=1)[:, None] * np.random.default_rng(0).normal(size=clean.shape)
    named = dict(zip(("x (mm)", "v (mm/s)", "a (mm/s^2)"), noisy, strict=True))
    return {"t (s)": t, "force (N)": omega**2 * push(t) / 2000, **named}


def save(columns, path="data.csv", only=None):
    names = [name for name in columns if not only or name.split()[0] in only]
    np.savetxt(path, np.transpose([columns[name] for name in names]), "%.9g", ",", header=",".join(names), comments="")
    return path


def fit(*words):
    return cli("identify", "duffing", *words, *SET, "--out", "new.toml", "--json")


def assert_right(outcome, hertz=HERTZ):
    assert outcome.code == 0, outcome.err
    assert outcome.json["si"]["natural_frequency_hz"] == pytest.approx(hertz, rel=0.003)
    assert outcome.json["si"]["damping_ratio"] == pytest.approx(RATIO, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "is_forced"), [(0, True), (1, True), (2, True), (3, False)])
def test_every_sensor_gives_the_oscillator_and_the_error_that_scipy_finds_for_the_saved_model(seed, is_forced):
    """The first three are driven by noise, a swept sine and a hammer."""
    for found in recording_trials.recorded(seed, is_forced)["fits"]:
        assert found["natural_frequency_hz"] < 0.005 and found["damping_ratio"] < 0.1
        assert found["reported"] == pytest.approx(found["independent"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["x", "v", "a"])
def test_a_response_that_its_input_did_not_cause_scores_100_percent_and_gets_no_file(sensor):
    noise = np.convolve(np.random.default_rng(1).normal(size=6 * RATE), np.hanning(20), "same")
    unrelated = {"x (mm)": noise / 3, "v (mm/s)": 20 * noise, "a (mm/s^2)": 1500 * noise}
    outcome = fit(save(motion(tones(1, 0.1)) | unrelated), "--x", sensor, "--input", "force")
    assert outcome.code == 1 and outcome.json["free_simulation_error"] > 0.9 and not Path("new.toml").exists()


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["v", "a"])
def test_a_twin_well_from_a_rate_is_validated_over_short_stretches(sensor):
    def shaken(seed):
        return motion(tones(seed, 0.7), (1, 0), 12, k=-1, cubic=1, ratio=0.05)

    words = "--x", sensor, "--input", "force"
    scale = "--set=scale.natural_frequency_hz=12.6", "--set=scale.length_mm=1"
    found = cli("identify", "twin-well", save(shaken(1)), *words, *scale, "--out", "new.toml", "--json")
    assert found.code == 0, found.err
    values = {name: about["value"] for name, about in found.json["parameters"].items()}
    assert [values[name] for name in ("natural_frequency_hz", "p1", "p2")] == pytest.approx([HERTZ, 0.1, 1], rel=0.02)
    checked = cli("validate", "new.toml", save(shaken(2), "other.csv"), *words, "--json")
    assert checked.code == 0 and checked.json["stretch_periods"] < 10 and "periods at a time" in checked.err


def test_a_second_mode_in_a_ring_down_is_no_exciter():
    columns, second = motion(start=(1, 0), cubic=0), motion(start=(0.03, 0), cubic=0, omega=3.1 * OMEGA)
    outcome = fit(save(columns | {"x (mm)": columns["x (mm)"] + second["x (mm)"]}), "--x", "x", "--input", "none")
    assert_right(outcome)
    assert outcome.json["exciter"] is None and "forcing_gain" in outcome.json["unfixed"]


@pytest.mark.slow
def test_a_band_keeps_to_one_mode_in_the_fit_and_in_validation():
    def two_modes(seed):
        push, quick = tones(seed, 0.1), tones(seed + 10, 0.1)
        first, second = (
            motion(lambda t: push(t) + quick(3.5 * t), cubic=0, seconds=10, omega=omega) for omega in (OMEGA, 4 * OMEGA)
        )
        return first | {"a (mm/s^2)": first["a (mm/s^2)"] + second["a (mm/s^2)"] / 16}

    words = "--x", "a", "--input", "force"
    assert_right(fit(save(two_modes(1)), *words, "--band-hz", 5, 20))
    checked = cli("validate", "new.toml", save(two_modes(2), "other.csv"), *words, "--json")
    assert checked.code == 0 and checked.json["validation_error"] < 0.1


def test_each_of_several_blows_starts_a_ring_down():
    def blows(t):
        return sum(np.exp(-np.minimum(8 * (OMEGA * (t - at)) ** 2, 30)) for at in (0.5, 5, 9.5))

    outcome = fit(save(motion(blows, seconds=14)), "--x", "a", "--input", "none")
    assert_right(outcome)
    assert "free decay" in outcome.err


def test_one_steady_sine_fixes_no_frequency():
    columns = motion(lambda t: 0.2 * np.sin(0.7 * OMEGA * t), seconds=16, cubic=0)
    outcome = fit(save(columns), "--x", "x", "--input", "force", "--start", 12)
    assert outcome.code == 1 and "natural_frequency_hz" in outcome.json["unfixed"]
    assert "natural_frequency_hz" not in outcome.json["si"] | outcome.json["parameters"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_swing_that_comes_to_rest():
    t = np.arange(6 * RATE) / RATE
    x = np.maximum(3 - t, 0) * np.cos(OMEGA * t) + np.random.default_rng(0).normal(0, 0.002, len(t))
    outcome = fit(save({"t (s)": t, "x (mm)": x}), "--input", "none")
    assert outcome.json["si"]["natural_frequency_hz"] == pytest.approx(HERTZ, rel=0.01)
    assert outcome.json["free_simulation_error"] < 0.3 and "friction" in outcome.json["parameters"]


def test_blocks_of_one_test_and_an_input_that_was_saved_apart():
    first, second = motion(tones(1, 0.1), seconds=3), motion(tones(2, 0.2), (0.5, 0), 3)
    assert_right(fit(save(first, "one.csv"), save(second, "two.csv"), "--x", "v", "--input", "force"))
    Path("new.toml").unlink()
    late = {name: values[7:] for name, values in second.items()}
    assert_right(fit(save(late, "laser.csv", ("t", "v")), save(second, "cell.csv", ("t", "force"))))


def test_validate_uses_the_saved_gain_and_offsets_and_fails_another_rig():
    def recorded(seed, path, gain=1, **other):
        columns = motion(tones(seed, 0.1), **other)
        return save(columns | {"x (mm)": columns["x (mm)"] + 4, "force (N)": gain * columns["force (N)"]}, path)

    words = "--x", "x", "--input", "force"
    assert_right(fit(recorded(1, "data.csv"), *words))
    saved = rtcontrol.load_rig("new.toml").keys.recording
    assert (saved.input_gain, saved.offset_mm) == pytest.approx((2, 4), rel=0.01)
    before = Path("new.toml").read_bytes()
    same = rtcontrol.validate("new.toml", recorded(2, "same.csv", start=(0.5, 0)), x="x", input="force", plot="a.png")
    assert same.ok and same.validation_error < 0.02 and Path("a.png").stat().st_size > 10_000
    for path in (recorded(2, "stiffer.csv", k=1.2), recorded(2, "weaker.csv", gain=2)):
        outcome = cli("validate", "new.toml", path, *words, "--json")
        assert outcome.code == 1 and outcome.json["validation_error"] > 0.3
    assert Path("new.toml").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["x", "v", "a"])
def test_a_model_is_learned_from_any_sensor_and_runs_through_another_recording(sensor):
    words, no_model = ("--x", sensor, "--input", "force"), ("shaker-any", "--seed=28", "--set=shaker.band_hz=[8, 20]")
    columns, other = motion(tones(1, 0.15), seconds=15), motion(tones(1, 0.1))
    columns["x (mm)"] += 25
    other["x (mm)"] += 25
    found = cli("identify", *no_model, save(columns), *words, "--out", "new.toml", "--json")
    assert found.json["si"]["natural_frequency_hz"] == pytest.approx(HERTZ, rel=0.005), found.err
    assert found.json["si"]["lowest_m"] == pytest.approx(-found.json["si"]["highest_m"], rel=0.1)
    checked = cli("validate", "new.toml", save(other, "other.csv"), *words, "--json")
    assert checked.code == 0 and checked.json["validation_error"] < 0.1


def test_validate_is_not_misled():
    def recorded(seed, path, size=0.5, **other):
        columns = motion(tones(seed, size), **other)
        return save(columns | {"x (mm)": columns["x (mm)"] + 4}, path)

    words = "--x", "x", "--input", "force"
    assert_right(fit(recorded(1, "data.csv", 0.1), *words))
    calm, other = recorded(2, "calm.csv", 0.1), recorded(3, "other.csv", 0.005, k=1.3)
    assert cli("validate", "new.toml", calm, *words, "--band-hz", 3, 60).code == 0
    assert cli("validate", "new.toml", calm, *words, "--set", "p1=-0.01").code == 1
    pooled = cli("validate", "new.toml", calm, other, *words, "--json")
    assert pooled.code == 1 and pooled.json["validation_error"] < 0.3 and "other.csv" in pooled.json["notes"][-2]
    with pytest.raises(rtcontrol.InputError, match="lower and its upper"):
        rtcontrol.validate("new.toml", calm, band_hz=30)
    Path("new.toml").unlink()
    assert_right(fit(save(motion(start=(1, 0))), "--x", "x", "--input", "none"))
    assert "did not fix how strongly" in cli("validate", "new.toml", calm, *words).err


@pytest.mark.parametrize("sensor", ["x", "v", "a"])
def test_a_ring_down_gives_its_frequency_and_damping_with_no_equations(sensor):
    rig = rtcontrol.load_rig("shaker-any", {"shaker.band_hz": [8, 20]}, seed=28)
    found = rtcontrol.identify(rig, save(motion(start=(1, 0))), x=sensor, input="none")
    assert found.si["natural_frequency_hz"] == pytest.approx(HERTZ, rel=0.005) and not found.rig
    assert found.si["damping_ratio"] == pytest.approx(RATIO, rel=0.1)


@pytest.mark.parametrize(("damping", "ok"), [(0.004, True), (0.0, False), (-0.004, False)])
def test_a_stiffening_ring_down_is_no_chaos_and_so_tests_the_damping(damping, ok):
    rig = rtcontrol.load_rig("duffing", GUESS | {"scale.natural_frequency_hz": HERTZ, "p1": damping, "p2": 0.3})
    path = save(motion(start=(1.5, 0), seconds=12, cubic=0.3, ratio=0.002))
    found = rtcontrol.validate(rig, path, x="x", input="none")
    assert found.ok == ok and found.stretch_periods is None
