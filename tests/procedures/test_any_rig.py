"""A rig from its data sheet: `init --port`, and what works with no model. The truth is from harmonic balance."""

import csv
from pathlib import Path

import numpy as np
import pytest
from any_branches import true_branch
from any_trials import is_right, judge_sweep, judge_trace, new_lab
from any_witness import ends_up
from support import cli, port_for

import rtcontrol
from firmware_sim.any_rig.parts import draw_parts
from firmware_sim.any_rig.physics import AnyPhysics, describe_any
from rtcontrol.procedures.trace.feedback import Feedback
from rtcontrol.procedures.trace.gains import Gains
from rtcontrol.rig.any_rig import OSCILLATORS, draw_outline


def facts(seed):
    sheet = draw_outline(seed).sheet
    return "--band-hz", *sheet.band_hz, "--travel-mm", sheet.travel_mm, "--max-forcing", sheet.max_forcing


@pytest.mark.parametrize("oscillator", OSCILLATORS)
def test_the_simulated_rig_agrees_with_harmonic_balance(oscillator):
    for seed in [seed for seed in range(60) if draw_outline(seed).oscillator == oscillator][:2]:
        rig, parts, sheet = rtcontrol.load_rig("shaker-any", seed=seed), draw_parts(seed), draw_outline(seed).sheet
        physics = AnyPhysics(rig, parts, describe_any(rig, parts, True)[0], seed)
        volts = sheet.max_forcing * (0.005 if oscillator == "wells" else 0.05)
        hz = parts.natural_frequency_hz * (1.04 if oscillator in ("softening", "magnets", "wells") else 0.97)
        start = hz * (1.3 if hz > parts.natural_frequency_hz else 0.8)
        for share in np.linspace(0, 1, 40):  # gently, so that it stays on the branch
            physics.left_forced(0, hz / sheet.rate_hz, share * volts, 10, for_good=True)
        physics.equations.drift = 0
        end = ends_up(physics, 0, hz / sheet.rate_hz, volts)
        true = true_branch(parts, volts, start, hz * (hz / start) ** 0.02).at(hz).peak_to_peak_mm
        assert end["period"] == 1 and np.abs(end["peak_to_peak_mm"] / true - 1).min() < 0.005, (seed, end, true)


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("transport", ["serial", "zmq"])
def test_init_writes_a_short_file_that_works_unedited(processes, transport):
    seed = {"serial": 6, "zmq": 2}[transport]  # an accelerometer and a vibrometer
    device = processes.device("shaker-any", port_for(transport), "--lockstep", "--seed", seed)
    assert " ".join(f"{word:g}" if isinstance(word, float) else word for word in facts(seed)) in device.err
    assert cli("init", "lab.toml", "--port", device.port, *facts(seed)).code == 0
    text, rig = Path("lab.toml").read_text(), rtcontrol.load_rig("lab.toml")
    bundled = rtcontrol.load_rig("shaker-any", seed=seed)
    assert "model =" not in text and len(text.splitlines()) < 45 and "device: armed" not in device.err
    for table in ("shaker", "sensor", "safety", "scale", "channels"):
        assert getattr(rig.keys, table) == getattr(bundled.keys, table)

    checked = cli("check", "lab.toml", "--json").json
    assert [item for item in checked["findings"] if item["verdict"] == "problem" and "host" not in item["name"]] == []
    with rtcontrol.connect("lab.toml", log="script.rtlog") as experiment:
        experiment.set_forcing(hz=(hz := 0.8 * draw_outline(seed).natural_frequency_hz), amplitude=0.05)
        experiment.arm()
        motion = experiment.settle()
        with pytest.raises(rtcontrol.InputError, match="rtcontrol identify"):
            experiment.switch("period-1")
        with pytest.raises(rtcontrol.InputError, match="max_forcing allows"):
            experiment.set_forcing(amplitude=9)
    (true,) = true_branch(draw_parts(seed), 0.05, 0.9 * hz, 1.01 * hz).at(hz).peak_to_peak_mm
    assert motion.period == 1 and motion.peak_to_peak_mm == pytest.approx(true, rel=0.02) and motion.mean_mm is None
    assert rtcontrol.verify("script.rtlog").identical and rtcontrol.export("script.rtlog", "script.csv").samples
    captured = cli("capture", "lab.toml", "--log", "capture.rtlog", "--json")
    assert captured.code == 0 and captured.json["period"] == 1, captured.err


@pytest.mark.posix
def test_init_refuses_what_does_not_fit_the_device_and_writes_nothing(processes):
    device = processes.device("shaker-any", port_for("serial"), "--lockstep", "--seed", 6)
    for words, cause in (
        (("--band-hz", 9, 28), "needs all of"),
        (("--band-hz", 28, 9, "--travel-mm", 5, "--max-forcing", 3), "the lower first"),
        (("--band-hz", 9, 280, "--travel-mm", 5, "--max-forcing", 3), "that the device allows"),
        (("--band-hz", 9, 28, "--travel-mm", 0, "--max-forcing", 3), "--travel-mm is 0"),
        (("--band-hz", 9, 28, "--travel-mm", 5, "--max-forcing", 30), "allows 10 V"),
        ((*facts(6), "--like", "impact"), "neither --like"),
    ):
        outcome = cli("init", "lab.toml", "--port", device.port, *words)
        assert outcome.code == 2 and cause in outcome.err and not Path("lab.toml").exists(), outcome


def test_init_suits_a_device_of_another_kind(processes):
    """This one has a gap and a force but no `drive`, takes its forcing in metres, and allows only a narrow band."""
    narrow = ("--set", "simulation.min_forcing_hz=6", "--set", "simulation.max_forcing_hz=9")
    device = processes.device("shaker-zmq", port_for("zmq"), "--lockstep", *narrow)
    words = ("--band-hz", 6, 9, "--travel-mm", 4, "--max-forcing", 0.001)
    assert cli("init", "lab.toml", "--port", device.port, *words).code == 0
    swept = cli("sweep", "lab.toml", "--range", 6.5, 7, "--steps", 2, "--set", "forcing_amplitude=2e-4", "--json").json
    ratio = 7 / 9.4
    assert swept["steps"][1]["peak_to_peak_mm"] == pytest.approx(0.4 * ratio**2 / (1 - ratio**2), rel=0.02)


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(
    ("seed", "kind"), [(21, ("wells", "displacement")), (30, ("stops", "velocity")), (6, ("stop", "acceleration"))]
)
def test_a_trace_follows_the_whole_resonance(seed, kind):
    assert (draw_outline(seed).oscillator, draw_outline(seed).sheet.measures) == kind
    with new_lab(seed) as witness:
        traced = rtcontrol.trace("lab.toml", steps=10, out="points.csv")
        judged, log = judge_trace(traced, draw_parts(seed)), rtcontrol.read_log(traced.log)
        assert judged["whole"] and is_right(judged) and judged["folds"] == 2, (judged, traced.notes)
        assert witness.seen()[-1]["reach"] < 0.8 and rtcontrol.verify(log).identical
        assert any(point["stable"] is False for point in traced.points) and "amplitude is" in "".join(traced.notes)
        rows = list(csv.DictReader(Path("points.csv").read_text().splitlines()))
        assert [float(row["value"]) for row in rows] == pytest.approx([float(row["forcing_hz"]) for row in rows])
        sizes, *_, inputs = traced.plot().axes
        assert (sizes.get_ylabel(), inputs.get_xlabel()) == ("peak-to-peak x (mm)", "forcing frequency (Hz)")


def test_a_trace_gives_the_response_against_a_force_that_drops_at_resonance():
    parts, settings = draw_parts(10), {"simulation.exciter_sensor": True, "forcing_amplitude": 0.02}
    span = 0.85 * parts.natural_frequency_hz, 1.2 * parts.natural_frequency_hz
    traced = rtcontrol.trace(
        rtcontrol.load_rig("shaker-any", settings, seed=10), "forcing_hz", span, steps=5, lockstep=True
    )
    forces = [point["excitation"] for point in traced.points]
    branch = true_branch(parts, 0.02, 0.9 * span[0], 1.1 * span[1])
    assert traced.complete and traced.points[0]["excitation_unit"] == "N" and min(forces) < 0.6 * forces[0]
    for point in (traced.points[0], traced.points[-1]):
        true = branch.at(point["forcing_hz"])
        assert point["excitation"] == pytest.approx(0.2 * true.excitation[0], rel=0.02)
        assert point["mm_per_excitation"] == pytest.approx(true.peak_to_peak_mm[0] / 0.4 / true.excitation[0], rel=0.02)
    assert len(traced.plot().axes) == 4


@pytest.mark.slow
@pytest.mark.posix
def test_a_sweep_finds_its_amplitude_and_both_jumps_in_few_steps():
    with new_lab(22, judges_steps=True) as witness:
        swept = rtcontrol.sweep("lab.toml", range=(7.5, 10.5), steps=10)
        judged = judge_sweep(swept, draw_parts(22), witness.seen())
    assert swept.complete and judged["settled"] == 20 and judged["size"] < 0.03 and not judged["wrong_period"], judged
    assert judged["jumps"] == pytest.approx(judged["folds"], abs=0.34), judged


def test_the_forcing_and_the_feedback_together_keep_within_the_greatest_forcing():
    """The device would allow 10 V."""
    rig = rtcontrol.load_rig("shaker-any", {"shaker.max_forcing": 0.05, "forcing_amplitude": 0.04}, seed=22)
    traced = rtcontrol.trace(rig, "forcing_hz", (6, 7), steps=2, lockstep=True)
    columns = rtcontrol.read_log(traced.log).columns()
    whole = 0.04 * columns["level"] + np.abs(columns["u"])
    assert 0.045 < whole.max() <= 0.05 * 1.001


@pytest.mark.slow
@pytest.mark.posix
def test_behind_a_sound_cards_delay_a_trace_that_loses_a_rig_at_its_stop_climbs_back_from_rest(monkeypatch):
    """Once the trace leans on the stop, the feedback is reversed until it has lost the rig."""
    seed, move, said = 7125, Feedback.move, []
    parts = draw_parts(seed)

    def spoiled(self, reference, gains, *rest, **more):
        tracing = " ".join(said).partition("Tracing")[2]
        is_reversed = tracing and "ring down" not in tracing and abs(reference[1]) > stop
        move(self, reference, Gains(-gains.gain, -gains.skew) if is_reversed else gains, *rest, **more)

    monkeypatch.setattr(Feedback, "move", spoiled)
    with new_lab(seed) as witness:
        rig = rtcontrol.load_rig("lab.toml")
        stop, lead = parts.spring.stop_above * rig.travel, rig.link.lead_samples + round(0.014 * rig.link.rate_hz)
        traced = rtcontrol.trace(rtcontrol.load_rig(rig, {"link.lead_samples": lead}), say=said.append)
        judged = judge_trace(traced, parts)
        assert "ring down" in " ".join(said).partition("Tracing")[2]
        assert judged["whole"] and judged["folds"] == 2 and is_right(judged), judged
        assert max(seen["reach"] for seen in witness.seen()) < 0.8 and rtcontrol.verify(traced.log).identical
