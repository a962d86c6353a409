"""The forcing in hertz and in the device's unit."""

from pathlib import Path

import pytest
from support import cli

import rtcontrol
from rtcontrol.rig.loading import BUNDLED
from rtcontrol.rig.saving import save_rig


def test_the_labs_names_set_the_models_parameters():
    rig = rtcontrol.load_rig("shaker-zmq", {"Forcing_Hz": 8.46, "forcing_amplitude": 5e-4})
    assert (rig.parameters["omega"], rig.parameters["a"]) == pytest.approx((0.9, 0.5))
    assert rtcontrol.load_rig(rig, {"actuator.forcing_gain": 2, "forcing_amplitude": 5e-4}).parameters["a"] == 1


def test_a_rig_file_may_use_them_and_keeps_them_when_it_is_saved():
    text = (BUNDLED / "shaker-beam.toml").read_text(encoding="utf-8")
    Path("rig.toml").write_text(
        text.replace("omega = 1.4", "forcing_hz = 28").replace("gamma = 0.2", "forcing_amplitude = 3")
    )
    assert rtcontrol.load_rig("rig.toml").parameters["omega"] == 1.4
    save_rig(rig := rtcontrol.load_rig("rig.toml", {"omega": 1.5, "gamma": 0.1}), Path("saved.toml"), [])
    assert "forcing_hz = 30" in Path("saved.toml").read_text() and "\nomega" not in Path("saved.toml").read_text()
    assert rtcontrol.load_rig("saved.toml").parameters == pytest.approx(rig.parameters)
    Path("both.toml").write_text(text.replace("omega = 1.4", "omega = 1.4\nforcing_hz = 28"))
    with pytest.raises(rtcontrol.InputError, match="say the same"):
        rtcontrol.load_rig("both.toml")


@pytest.mark.parametrize(
    ("rig", "settings", "cause"),
    [
        ("impact", {"forcing_hz": 8}, "scale is missing"),
        ("shaker-zmq", {"forcing_hz": 0}, "positive"),
        ("shaker-zmq", {"forcing_hz": "8,5"}, "decimal point"),
        ("shaker-zmq", {"forcing_herz": 8}, "forcing_hz"),
        ("shaker-any", {"forcing_amplitude": 50}, "shaker.max_forcing"),
        ("shaker-any", {"gamma": 1}, "gamma"),
        ("shaker-any", {"shaker.band_hz": [30, 10]}, "lower end first"),
        ("shaker-any", {"sensor.offset_mm": 1}, "is for a displacement"),
        ("shaker-zmq", {"sensor.coupling_hz": 1}, "velocity or acceleration"),
    ],
)
def test_what_makes_no_sense_is_refused(rig, settings, cause):
    with pytest.raises(rtcontrol.InputError, match=cause):
        rtcontrol.load_rig(rig, settings)


def test_a_loaded_rig_cannot_become_another_seeds():
    with pytest.raises(rtcontrol.InputError, match="seed 3 draws"):
        rtcontrol.trace(rtcontrol.load_rig("shaker-any", seed=3), seed=4, lockstep=True)


def test_results_give_values_in_the_unit_that_was_asked_for_and_sizes_in_millimetres():
    rig = rtcontrol.load_rig("duffing", {"scale.natural_frequency_hz": 10, "scale.length_mm": 2})
    hertz, model = (
        rtcontrol.continue_orbit(rig, "period-1-large", *asked)
        for asked in (("forcing_hz", (10, 14)), ("omega", (1, 1.4)))
    )
    assert [b["value"] for b in hertz.bifurcations] == pytest.approx([10 * b["value"] for b in model.bifurcations])
    swept, found = rtcontrol.sweep(rig, "forcing_hz", (11, 12), steps=2), rtcontrol.find_attractors(rig).summary()
    assert hertz.bifurcations and [step["value"] for step in swept.steps] == [11, 12, 12, 11]
    for item in (swept.steps[0], found["attractors"][0], model.branches[0]["orbits"][0]):
        assert item["peak_to_peak_mm"] == 2 * item["peak_to_peak"] and abs(item["mean_mm"]) < 1e-3
    assert model.plot().axes[0].get_xlabel() == "forcing frequency (Hz)"
    assert "peak-to-peak x (mm)" in cli("attractors", "shaker-zmq").out
