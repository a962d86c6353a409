"""What `identify` says a rig has, against recordings from scipy whose parts are known."""

import math

import numpy as np
import pytest
from any_switches import both_ways, learned_rig
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline
from scipy.signal import butter, lsim, sosfilt
from support import cli

import rtcontrol

HZ, RATE = 20.0, 1000
OMEGA = 2 * math.pi * HZ


def bare(measures="displacement", band=(12.0, 32.0)):
    return rtcontrol.load_rig("shaker-any", {"shaker.band_hz": list(band), "sensor.measures": measures}, seed=28)


def noise(seconds, seed=1):
    passing = butter(4, (8, 60), "bandpass", fs=RATE, output="sos")
    return sosfilt(passing, np.random.default_rng(seed).normal(0, 1, round(seconds * RATE)))


def record(drive, extra, second=0.0, saturation=1e3, scale=1.0, name="data.npz"):
    """`extra` is the force beside the linear spring. A `second` mode has other shapes at the spring and the sensor."""
    tau = OMEGA * np.arange(len(drive)) / RATE
    push = CubicSpline(tau, drive)

    def slope(y, now):
        force, pushed = extra(y[0] - 0.7 * y[2]), 0.5 * saturation * math.tanh(push(now) / saturation)
        of_second = 0.6 * pushed + 0.7 * force - 0.03 * second * y[3] - second**2 * y[2]
        return y[1], pushed - 0.06 * y[1] - y[0] - force, y[3], of_second * bool(second)

    y = odeint(slope, [0.0] * 4, tau, rtol=1e-6, atol=1e-8, hmax=tau[1]).T
    x = y[0] + 0.8 * y[2] + np.random.default_rng(0).normal(0, 1e-3, len(drive))
    np.savez(name, fs=RATE, x_mm=scale * x, drive=drive)
    return name


def cubic(q):
    return 0.1 * q**3


def stops(found):
    return {name: value for name, value in found.si.items() if name.startswith("stop")}


@pytest.mark.slow
def test_a_second_mode_is_learned_and_predicts_data_that_it_has_not_seen():
    found = rtcontrol.identify(bare(), record(noise(10), cubic, second=1.7), out="new.toml")
    assert found.si["mode_2_frequency_hz"] == pytest.approx(1.7 * HZ, rel=0.01), found.notes
    assert found.si["mode_2_damping_ratio"] == pytest.approx(0.015, rel=0.25)
    assert "mode_3_frequency_hz" not in found.si and not stops(found)
    unseen = rtcontrol.validate("new.toml", record(0.8 * noise(5, seed=2), cubic, second=1.7, name="other.npz"))
    assert unseen.validation_error < 0.05


@pytest.mark.slow
def test_an_amplifier_that_saturates_is_learned():
    found = rtcontrol.identify(bare(), record(noise(8), cubic, saturation=0.6))
    assert found.rig.keys.learned.saturation == pytest.approx(0.6, rel=0.05) and found.free_simulation_error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra", "edges"),
    [
        (cubic, {}),
        (lambda q: 0.5 * (q - math.tanh(q)), {}),
        (lambda q: 1.5 * max(q - 0.5, 0) ** 1.5, {"stop_above_m": 5e-4}),
        (lambda q: 0.6 * (q - min(max(q, -0.7), 0.4)), {"stop_above_m": 4e-4, "stop_below_m": -7e-4}),
    ],
)
def test_a_stop_is_reported_only_where_there_is_one_and_identify_and_validate_agree(extra, edges):
    found = rtcontrol.identify(bare(), record(noise(8), extra), out="new.toml")
    assert stops(found) == pytest.approx(edges, abs=5e-5) and "mode_2_frequency_hz" not in found.si
    again = rtcontrol.validate("new.toml", "data.npz")
    assert again.ok and again.validation_error == pytest.approx(found.free_simulation_error, rel=0.01)


@pytest.mark.slow
def test_the_one_loud_stretch_of_a_long_recording_is_fitted_and_named():
    drive = noise(150)
    loud = np.abs(np.arange(len(drive)) / RATE - 121.2) < 1.2
    found = rtcontrol.identify(bare(), record(drive * np.where(loud, 1.5, 0.05), cubic))
    assert any("stretches that say most" in note for note in found.notes)
    assert found.si["highest_m"] > 0.8e-3 * np.load("data.npz")["x_mm"].max() and found.free_simulation_error < 0.05


@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_size_of_the_motion():
    large, small = (rtcontrol.identify(bare(), record(noise(6), cubic, scale=scale)) for scale in (1, 1e-4))
    assert len(large.motions) == 2 and small.proposal["forcing_hz"] == pytest.approx(large.proposal["forcing_hz"])


def test_a_hammer_test_gives_the_frequency_and_the_damping():
    t = np.arange(3000) / RATE
    force = np.exp(-(((t - 0.02) / 0.002) ** 2))
    x = lsim(([OMEGA**2], [1, 0.028 * OMEGA, OMEGA**2]), force, t)[1]
    np.savez("data.npz", fs=RATE, x_mm=x + np.random.default_rng(0).normal(0, 1e-4, len(t)), force=force)
    found = rtcontrol.identify(bare(), "data.npz")
    assert (found.si["natural_frequency_hz"], found.si["damping_ratio"]) == pytest.approx((HZ, 0.014), rel=0.01)
    assert not found.rig


@pytest.mark.slow
def test_a_glitch_on_a_drive_is_no_blow():
    data = dict(np.load(record(noise(6), cubic)))
    data["drive"][3000] = 100
    np.savez("data.npz", **data)
    assert rtcontrol.identify(bare(), "data.npz").learning.data.is_driven


def test_a_recording_that_is_far_too_brief_is_refused():
    np.savez("data.npz", fs=1e7, x_mm=np.sin(np.arange(2500) / 9), drive=np.cos(np.arange(2500) / 9))
    with pytest.raises(rtcontrol.InputError, match="Check the time unit"):
        rtcontrol.identify(bare(), "data.npz")


@pytest.mark.slow
def test_a_band_that_misses_the_resonance_is_named():
    outcome = cli("identify", "shaker-any", "--seed", 16, "--lockstep", "--set", "shaker.band_hz=[3, 7]")
    assert outcome.code == 1 and "resonates at 11.7 Hz, outside its band" in outcome.out


@pytest.mark.slow
def test_a_twin_wells_range_of_coexistence_is_that_of_the_listed_motions():
    """The true rig loses its large motion between 0.16 and 0.13 V, while the two small ones go on down to 0."""
    found = rtcontrol.identify(rtcontrol.load_rig("shaker-any", seed=21), lockstep=True)
    assert found.ok and found.coexisting["forcing_amplitude"][0] > 0.1


@pytest.mark.slow
@pytest.mark.posix
def test_a_rig_with_two_modes_is_switched_both_ways_and_its_logs_re_execute():
    trial = learned_rig(9, second_mode=True)
    assert both_ways(trial) and trial["reach"] < 0.9 and max(trial["elsewhere"]) < 0.03, trial
    found = rtcontrol.identify(rtcontrol.load_rig("shaker-modes", seed=9), lockstep=True, log="own.rtlog")
    assert found.ok and rtcontrol.verify("own.rtlog").identical and rtcontrol.verify("own-trial.rtlog").identical
    assert rtcontrol.run(found.rig, None, "period-1-large", law="paper", lockstep=True).switched
