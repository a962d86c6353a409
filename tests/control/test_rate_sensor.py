"""Velocity or acceleration as the only sensor."""

from pathlib import Path

import numpy as np
import pytest
import tomlkit
from support import cli, port_for
from witness import device

import rtcontrol
from rtcontrol.analysis.motion import Sensor
from rtcontrol.control.controller import Controller
from rtcontrol.control.rate_sensor import estimate_gain
from rtcontrol.control.rows import Sample
from rtcontrol.control.setup import Features, Timing

RATES = ["velocity", "acceleration"]
FLAWS = {"offset_mm": 0.1, "drift_um_per_minute": 50, "coupling_hz": 0.3, "spikes_per_s": 1, "hum_um": 2}


def sensed_by(measures, name="shaker-zmq", **more):
    keys = rtcontrol.load_rig(name).keys.model_dump(exclude_none=True)
    keys["sensor"] = {"measures": measures, "noise_um": 2, "delay_samples": 2, "coupling_hz": 0.3}
    keys["simulation"]["truth"] |= FLAWS
    Path("rig.toml").write_text(tomlkit.dumps(keys))
    return rtcontrol.load_rig("rig.toml", more)


@pytest.mark.parametrize("measures", RATES)
def test_the_estimate_bears_an_offset_drift_spikes_and_lost_samples(measures):
    rig, omega = sensed_by(measures, **{"sensor.coupling_hz": 0}), 0.85
    controller, tau = Controller(rig, [], Timing(), Features(model=False)), np.arange(9000) * rig.step
    true = np.exp(1j * omega * tau)
    readings = ((1j * omega) ** rig.derivative * true).real + 0.3 + 1e-5 * tau + 0.5 * (np.arange(9000) % 700 == 350)
    kept, estimates = np.arange(9000) % 901 > 1, []
    for index in np.flatnonzero(kept):
        controller.step(Sample(index, 0, 0.0, 0.0, (readings[index],), 0.0))
        estimates.append(controller.core.z[0])
    (gain,) = estimate_gain(rig, np.array([omega]))
    of_the_drift = (rig.derivative == 2) * 1e-5 / (rig.band[0] / 4) ** 3  # by the final value theorem
    errors = np.abs(estimates - (gain * true[kept]).real - of_the_drift)[4000:]
    assert abs(gain) == pytest.approx(1, abs=0.002) and np.percentile(errors, 99) < 0.003 and errors.max() < 0.04


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("measures", RATES)
def test_a_rig_is_recognised_and_switched_both_ways(measures):
    rig = sensed_by(measures, **{"control.law": "planned", "control.channel": "amplitude"})
    with device(rig, 1) as witness:
        for source, target in (("period-2", "period-5"), ("period-5", "period-2")):
            result = rtcontrol.run(rig, source, target, port=witness.port, log=f"{target}.rtlog")
            assert result.switched and witness.seen()[-1]["period"] == int(target[-1])
            assert rtcontrol.verify(result.log).identical and f"{measures}_measured" in result.columns


@pytest.mark.slow
@pytest.mark.parametrize("measures", RATES)
def test_the_host_guards_the_travel_and_the_device_the_reading(measures, processes):
    linear = {"e": 50, "safety.travel_mm": 1.5, "link.block_samples": 8, "link.lead_samples": 9}
    rig = sensed_by(measures, **linear)
    served = processes.device("rig.toml", port_for("zmq"), "--lockstep", "--set", "e=50")
    swept = rtcontrol.sweep(rig, "a", (0.1, 0.7), steps=7, port=served.port, log="a.rtlog")
    gain = 2 * 0.85**2 / abs(1 - 0.85**2 + 0.017j)
    assert not swept.complete and any("near the travel limit" in note for note in swept.notes)
    assert [step["peak_to_peak"] / step["value"] for step in swept.steps] == pytest.approx([gain] * 8, rel=0.02)
    assert 1.2e-3 < np.abs(served.trace()["x_true"]).max() < 1.5e-3

    most = 1e-3 * (2 * np.pi * 8) ** rig.derivative  # a sine of 1 mm
    words = ("--parameter", "a", "--range", 0.1, 0.7, "--steps", 3, "--set", f"safety.max_reading={most}")
    outcome = cli("sweep", "rig.toml", "--port", served.port, *words, "--json")
    assert outcome.code == 3 and "the device tripped" in outcome.err


def test_a_forcing_too_slow_for_the_estimate_is_refused():
    with pytest.raises(rtcontrol.InputError, match="understate the travel"):
        rtcontrol.sweep(rtcontrol.load_rig("shaker-any", {"forcing_amplitude": 0.1}), range=(3, 20), lockstep=True)


@pytest.mark.parametrize("settings", [{"forcing_hz": 5}, {"forcing_hz": 28, "sensor.coupling_hz": 10}])
def test_so_is_a_rig_file_that_would_arm_at_one(settings):
    with pytest.raises(rtcontrol.InputError, match="understate the travel"):
        rtcontrol.load_rig("shaker-any", settings, seed=5)


@pytest.mark.parametrize("measures", RATES)
def test_a_long_loss_of_samples_does_not_throw_the_estimate(measures):
    rig = sensed_by(measures, **{"sensor.coupling_hz": 0})
    controller, omega, estimates = Controller(rig, [], Timing(), Features(model=False)), rig.parameters["omega"], []
    for index in (index for index in range(9000) if index < 4000 or index % 977 > 50):
        reading = ((1j * omega) ** rig.derivative * np.exp(1j * omega * index * rig.step)).real + 0.3
        controller.step(Sample(index, 0, 0.0, 0.0, (reading,), 0.0))
        estimates.append(controller.core.z[0])
    assert np.abs(estimates[4000:]).max() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("derivative", [1, 2])
@pytest.mark.parametrize(
    ("period", "share", "noise"), [(1, 0, 0.01), (2, 0.035, 0.001), (3, 0.08, 0.001), (3, 0.3, 0.01), (5, 0.2, 0.001)]
)
def test_a_subharmonic_that_is_small_in_the_reading_is_not_overlooked(derivative, period, share, noise):
    turns = np.arange(12000) / 60.3
    parts = np.exp(2j * np.pi * turns), share * np.exp(2j * np.pi * turns / period)
    x, readings = (parts[0] + parts[1]).real, (1j**derivative * (parts[0] + parts[1] / period**derivative)).real
    readings += np.random.default_rng(0).normal(0, noise, len(x))
    sensor = Sensor(noise, readings, lambda orders: (1j * orders) ** derivative)
    motion = rtcontrol.Motion(turns, x, 0 * x, turns, sensor=sensor)
    assert motion.period in ((None, period) if share else (1,))
    assert motion.peak_to_peak == pytest.approx(np.ptp(x), rel=0.02)
