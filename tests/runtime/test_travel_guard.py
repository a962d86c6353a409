"""The travel guard and its second witness, judged by the true motion of rigs whose sensor or amplifier fails."""

import contextlib
import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from lab import Lab
from support import FIXTURES

import rtcontrol
from rtcontrol.control.spikes import Jumps, Mender, mended, without_jumps
from rtcontrol.procedures.run import make_job, switch
from rtcontrol.runtime.launch import Needs, Setup, conduct

LEARNED, ITS_SEED = FIXTURES / "release-3" / "learned.toml", 7  # with an accelerometer
LASER, VIBROMETER, ACCELEROMETER = 16, 510, 502  # seeds


def from_then_on(size, spoil):
    """Once the true motion has come to this share of the travel."""
    return lambda lab, reading: spoil(lab, reading) if lab.reach > size else reading


def identify(lab):
    return rtcontrol.identify(lab.init(), port=lab.port)


@pytest.mark.parametrize("seed", [LASER, VIBROMETER, ACCELEROMETER])
def test_a_sensor_whose_gain_falls_during_the_swing_is_a_named_fault(seed):
    lab = Lab(seed, from_then_on(0.3, lambda lab, reading: 0.45 * reading))
    with pytest.raises(rtcontrol.RigFault, match=r"sensor-mismatch.* 0\.4\d times"):
        identify(lab)
    assert lab.reach < 0.92


@pytest.mark.parametrize("size", [0.3, 0.45, 0.55])
def test_an_accelerometer_that_sticks_is_not_called_an_over_travel(size):
    held = []
    lab = Lab(ITS_SEED, lambda lab, reading: (held.append(reading) or held[0]) if held or lab.x > size else reading)
    with pytest.raises(rtcontrol.RigFault) as raised:
        rtcontrol.run(LEARNED, None, "period-1-large", port=lab.port)
    assert raised.value.name in ("sensor-stuck", "sensor-clipped") and lab.reach < 1


@pytest.mark.parametrize("holds", [True, False])
@pytest.mark.parametrize("share", [0.15, 0.5])
def test_so_is_a_reading_that_is_held_or_clipped_beyond_its_range(share, holds):
    valid = [0.0]

    def short_of_range(lab, reading):
        most = share * lab.travel
        valid[0] = reading if abs(reading) < most else valid[0] if holds else math.copysign(most, reading)
        return valid[0]

    lab = Lab(LASER, short_of_range)
    with pytest.raises(rtcontrol.RigFault, match="sensor-clipped"):
        identify(lab)
    assert lab.reach < share + 0.15


def test_an_amplifier_that_is_turned_up_during_the_swing_keeps_the_rig_inside():
    def turned_up(lab, reading):
        lab.turn_amplifier(1.0 if lab.reach > 0.3 else 0.1)
        return reading

    lab = Lab(19, turned_up)
    with pytest.raises(rtcontrol.RigFault, match="sensor-mismatch"):
        identify(lab)
    assert 0.3 < lab.reach < 1


@pytest.mark.parametrize(
    ("gain", "words"), [(0.5, r" 0\.[45]\d* times"), (2, r" (2|1\.9|2\.1) times"), (-1, "opposite")]
)
def test_a_sensor_that_has_changed_since_identify_is_found_before_any_steering(gain, words):
    lab = Lab(ITS_SEED, lambda lab, reading: gain * reading)
    with pytest.raises(rtcontrol.RigFault, match=f"sensor-mismatch.*{words}"):
        rtcontrol.run(LEARNED, None, "period-1-large", port=lab.port)
    assert lab.most_u == 0


@pytest.mark.parametrize("gain", [0.6, 1.6])
def test_a_gain_that_changes_while_the_motion_is_small_spoils_no_sweep_in_silence(gain):
    made = []
    lab = Lab(LASER, lambda lab, reading: reading * (gain if len(made) > 1 else 1))
    rig = rtcontrol.load_rig(lab.init(), {"forcing_amplitude": 0.02})
    with pytest.raises(rtcontrol.RigFault, match="sensor-mismatch"):
        rtcontrol.sweep(rig, steps=6, dwell_s=3, port=lab.port, progress=made.append, out="points.csv")
    assert Path("points.csv").exists()


@pytest.mark.parametrize("gain", [0.6, 0.4])
def test_a_strong_sweep_stays_inside_when_the_gain_falls_at_once(gain):
    lab = Lab(LASER, from_then_on(0.3, lambda lab, reading: gain * reading))
    rig, hz = rtcontrol.load_rig(lab.init(), {"forcing_amplitude": 2.8}), lab.physics.parts.natural_frequency_hz
    with pytest.raises(rtcontrol.RigFault, match="sensor-mismatch"):
        rtcontrol.sweep(rig, "forcing_hz", (0.7 * hz, 1.3 * hz), steps=7, dwell_s=30 / hz, port=lab.port)
    assert lab.reach < 1


@pytest.mark.parametrize(("seed", "share"), [(511, 0.15), (518, 0.8), (523, 0.15)])
def test_a_sweep_that_jumps_on_a_softening_spring_is_caught_in_time(seed, share):
    lab = Lab(seed)
    rig, hz = rtcontrol.load_rig(lab.init()), lab.physics.parts.natural_frequency_hz
    (low, high), most = rig.keys.shaker.band_hz, rig.keys.shaker.max_forcing
    rig, span = rtcontrol.load_rig(rig, {"forcing_amplitude": share * most}), (max(0.7 * hz, low), min(1.5 * hz, high))
    swept = rtcontrol.sweep(rig, "forcing_hz", span, steps=12, dwell_s=30 / hz, port=lab.port)
    assert "near the travel limit" in " ".join(swept.notes) and lab.reach < 0.95


@pytest.mark.parametrize(("seed", "share", "gain"), [(628, 0.9, 1), (634, 0.9, 1), (634, 0.9, 0.5), (511, 0.54, 0.5)])
def test_a_forcing_far_too_strong_for_a_softening_spring_is_turned_back_even_as_the_gain_falls(seed, share, gain):
    lab, ticks = Lab(seed), itertools.count()
    rig, hz = rtcontrol.load_rig(lab.init()), lab.physics.parts.natural_frequency_hz
    falling = 20 * rig.link.rate_hz / hz  # samples
    lab.spoil = from_then_on(0.25, lambda lab, reading: reading * np.interp(next(ticks), (0, falling), (1, gain)))
    (low, high), most = rig.keys.shaker.band_hz, rig.keys.shaker.max_forcing
    rig, span = rtcontrol.load_rig(rig, {"forcing_amplitude": share * most}), (max(0.7 * hz, low), min(1.5 * hz, high))
    with pytest.raises(rtcontrol.RigFault, match="sensor-mismatch") if gain < 1 else contextlib.nullcontext():
        rtcontrol.sweep(rig, "forcing_hz", span, steps=12, dwell_s=30 / hz, port=lab.port)
    assert lab.reach < 0.92


def test_a_tone_near_half_the_sample_rate_is_not_taken_for_a_dead_sensor():
    rig = rtcontrol.load_rig("shaker-zmq", {"simulation.truth.hum_hz": 480, "simulation.truth.hum_um": 40})
    assert rtcontrol.sweep(rig, "a", (0.2, 0.201), steps=2, dwell_s=3, lockstep=True).complete


@pytest.mark.parametrize(("measure", "gain"), [(rtcontrol.sweep, 0.5), (rtcontrol.trace, 0.5), (rtcontrol.sweep, -1)])
def test_a_learned_files_sweep_or_trace_finds_a_changed_sensor_at_its_probe(measure, gain):
    lab = Lab(ITS_SEED, lambda lab, reading: gain * reading)
    with pytest.raises(rtcontrol.RigFault, match=r"sensor-mismatch.*the rig file's model"):
        measure(LEARNED, port=lab.port)
    assert lab.reach < 0.3


@pytest.mark.slow
def test_an_amplifier_that_is_turned_up_on_the_large_motion_is_found_before_the_next_switch():
    rig = identify(lab := Lab(23004)).rig
    there, back = (make_job(rig, None, name) for name in ("period-1-large", "period-1-small"))

    def procedure(experiment):
        switch(experiment, there)
        for gain in np.linspace(1, 2, 12):
            lab.turn_amplifier(gain)
            experiment.wait(5)
        experiment.wait(20)
        lab.most_u = 0
        switch(experiment, back)

    outcome, _ = conduct(rig, procedure, Setup(port=lab.port), Needs(there.tables))
    assert "answers the input 2 times" in str(outcome.fault) and lab.most_u == 0


@pytest.mark.slow
@pytest.mark.parametrize("law", ["paper", "planned"])
def test_an_amplifier_that_is_tripled_while_a_soft_rig_is_pumped_up_keeps_it_inside(law):
    rig = identify(Lab(23001)).rig
    for size in (0.45, 0.5, 0.55, 0.59):

        def tripled(lab, reading, size=size):
            lab.turn_amplifier(3.0 if lab.reach > size else 1.0)
            return reading

        lab = Lab(23001, tripled)
        with pytest.raises(rtcontrol.RigFault):
            rtcontrol.run(rig, "period-1-small", "period-1-large", law=law, port=lab.port)
        assert size < lab.reach < 1


@pytest.mark.slow
def test_a_trace_whose_feedback_an_amplifier_makes_unstable_stays_inside():
    """From this sample on, the rig is on the large motion at its stop. The gain triples over a second."""
    samples = itertools.count(-177_600)

    def turned_up(lab, reading):
        lab.turn_amplifier(1 + 2 * np.clip(next(samples) / lab.rig.link.rate_hz, 0, 1))
        return reading

    lab = Lab(30007, turned_up)
    with contextlib.suppress(rtcontrol.RigFault):
        assert not rtcontrol.trace(lab.init(), port=lab.port).complete
    assert next(samples) > 0 and 0.55 < lab.reach < 0.95


def test_feedback_that_tries_to_catch_the_rig_by_a_reversed_sensor_keeps_it_inside():
    lab = Lab(23015, from_then_on(0.55, lambda lab, reading: -reading))
    assert not rtcontrol.trace(lab.init(), port=lab.port).complete
    assert 0.55 < lab.reach < 1


@pytest.mark.slow
def test_a_zero_that_has_moved_is_measured_and_the_switch_goes_on():
    found, said = identify(Lab(LASER)), []
    lab = Lab(LASER, lambda lab, reading: reading + 0.08 * lab.travel)
    assert rtcontrol.run(found.rig, None, "period-1-large", port=lab.port, say=said.append).switched
    (moved,) = (float(line.split("by ")[1].split()[0]) for line in said if "zero had moved" in line)
    assert moved == pytest.approx(0.08e3 * lab.travel, rel=0.15)


def test_a_users_law_that_pumps_the_rig_up_is_held_inside():
    lab = Lab(ITS_SEED)
    rig = rtcontrol.load_rig(LEARNED, {"control.timeout": 300})
    with contextlib.suppress(rtcontrol.RigFault):
        rtcontrol.run(rig, None, "period-1-large", law=lambda tau, y, *_: -20 * y[1], port=lab.port, log="run.rtlog")
    acted = any(event["kind"] == "guard" for event in rtcontrol.read_log("run.rtlog").events)
    assert acted and 0.7 < lab.reach < 0.92


def test_a_users_procedure_that_probes_gets_the_second_witness():
    """It raises the forcing until the reading is as large as it wants, and the sensor's gain falls on the way."""
    lab = Lab(LASER, from_then_on(0.2, lambda lab, reading: 0.4 * reading))
    rig, hz = rtcontrol.load_rig(lab.init()), 0.97 * lab.physics.parts.natural_frequency_hz

    def procedure(experiment):
        experiment.probe()
        experiment.set_forcing(hz=hz, amplitude=0.01)
        experiment.arm()
        while np.ptp(experiment.record(2).x) / 2 < 0.8 * experiment.room:
            experiment.set_forcing(amplitude=1.3 * experiment.forcing[1], periods=3)

    outcome, _ = conduct(rig, procedure, Setup(port=lab.port), Needs(follows=True, changes={"amplitude", "frequency"}))
    assert lab.reach < 0.92 and outcome.fault.name == "sensor-mismatch"


def test_a_plan_that_is_too_gentle_to_exist_is_refused_and_no_law_takes_over():
    lab, said = Lab(ITS_SEED), []
    rig = rtcontrol.load_rig(LEARNED, {"planned.authority": 0.05, "channels.drive.max_input": 0.02})
    assert not rtcontrol.run(rig, None, "period-1-large", port=lab.port, say=said.append).switched
    assert lab.most_u == 0 and any("no plan leads there" in line for line in said)


@pytest.mark.parametrize("law", ["paper", "planned"])
def test_a_switch_that_would_pass_the_travel_is_kept_inside_it(law):
    rig = rtcontrol.load_rig("duffing", {"control.step": 0.01, "control.law": law, "control.timeout": 200})
    free = rtcontrol.run(rig, "period-1-small", "period-1-large")
    reach = np.abs(free.x).max()
    roomy = rtcontrol.run(
        rtcontrol.load_rig(rig, {"safety.travel_mm": 1.5 * reach}), "period-1-small", "period-1-large"
    )
    assert np.array_equal(roomy.u, free.u)
    with contextlib.suppress(rtcontrol.RigFault):
        narrow = rtcontrol.load_rig(rig, {"safety.travel_mm": 0.99 * reach})
        rtcontrol.run(narrow, "period-1-small", "period-1-large", log="run.rtlog")
    assert np.abs(rtcontrol.read_log("run.rtlog").columns()["x"]).max() < 0.99 * reach


def test_the_end_of_a_strong_forcing_is_no_blow():
    """Behind a moving base and far below the resonance, a cut within a quarter of a period adds 45% to the motion."""
    rig = rtcontrol.load_rig("shaker-beam", {"omega": 0.7, "gamma": 0.95, "simulation.truth.levelled_hz": 14})
    rig = rtcontrol.load_rig(rig, {"safety.travel_mm": 1.8, "safety.ramp_up_ms": 6000})
    with (
        pytest.raises(rtcontrol.RigFault, match=r"near-limit.*ramped down"),
        rtcontrol.connect(rig, lockstep=True, log="run.rtlog") as experiment,
    ):
        experiment.arm()
        experiment.settle()
    x = rtcontrol.read_log("run.rtlog").columns()["x_measured"]
    assert 0.75 < np.sort(np.abs(x))[-5] / 1.8 < 0.92


@pytest.mark.slow
def test_a_trace_waits_for_a_rig_that_still_rings():
    lab = Lab(22)
    lab.physics.kick(0.7 * 2 * math.pi * 9 * lab.travel * 1e3)
    said = []
    traced = rtcontrol.trace(lab.init(), "forcing_hz", (8.0, 9.3), steps=4, port=lab.port, say=said.append)
    assert traced.complete and "Waiting for the rig to come to rest." in said


@pytest.mark.parametrize("spike", [0.02, -0.15, 0.3, 5.0])
def test_a_lone_spike_changes_no_slope_and_a_peak_is_not_shaved(spike):
    wave = np.sin(np.arange(200) * 2 * math.pi / 40)
    for place in (None, *range(100, 140)):
        mender, spoiled = Mender.new(), wave + spike * (np.arange(200) == place)
        late = np.array([mended(mender, value) for value in spoiled])
        assert np.abs(late[51:] - wave[50:-1]).max() <= (0.08 if place else 1e-12)


@pytest.mark.parametrize("jump", [0.05, -0.4])
def test_a_jump_of_the_reading_is_no_part_of_its_speed(jump):
    wave = np.sin(np.arange(200) * 2 * math.pi / 80)
    for place in range(100, 180):
        jumps, spoiled = Jumps.new(), wave + jump * (np.arange(200) >= place)
        late = np.array([without_jumps(jumps, value, 0.01) for value in spoiled])
        assert np.abs(np.diff(late[51:]) - np.diff(wave[50:-1])).max() < 0.01
