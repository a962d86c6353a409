"""From a data sheet to a switch, with no equations. The simulated rigs share none with the controller."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest
from any_branches import true_branch
from any_switches import both_ways, has_coexistence, switch, written_rig
from any_trials import kind_of, new_lab
from any_witness import AnyWatched
from lab import Lab
from scipy.integrate import solve_ivp
from scipy.signal import butter, resample_poly, sosfilt
from support import cli
from witness import device, serving

import rtcontrol
from firmware_sim.any_rig.parts import draw_parts
from rtcontrol.analysis.noise import without_ringing
from rtcontrol.fitting.learning.stretches import _flattening_drift
from rtcontrol.fitting.revision import with_the_same_limits
from rtcontrol.fitting.wells import find_wells
from rtcontrol.link.spec import input_limits
from rtcontrol.models.flow import make_flow
from rtcontrol.orbits.attractors import with_measured
from rtcontrol.orbits.measured import Periodic, as_keys, table_of
from rtcontrol.orbits.motions import AperiodicList, Attractor, Attractors
from rtcontrol.procedures.identify.bare import without_what_was_learned
from rtcontrol.rig.any_rig import draw_outline

HZ, RATE = 20.0, 1000


def switched_both_ways(witness, seed, motions):
    large, *_, small = (motion for motion in motions if motion["measured"])
    made = [switch(witness, draw_parts(seed), *pair, "planned") for pair in ((small, large), (large, small))]
    assert all(each["size"] < 0.03 and each["periods"] < 15 for each in made), made
    return both_ways(kind_of(seed) | {"switches": made}) and max(seen["reach"] for seen in witness.seen()) < 0.9


@pytest.mark.slow
@pytest.mark.posix
def test_three_commands_switch_a_rig_with_a_stop_and_the_model_then_works_everywhere():
    with new_lab(28) as witness:
        outcome = cli("identify", "lab.toml", "--json")
        assert outcome.code == 0, outcome
        found, parts = outcome.json, draw_parts(28)
        assert found["visited"] == ["period-1-large", "period-1-small"] and found["free_simulation_error"] < 0.02
        assert found["rig_time_s"] * parts.natural_frequency_hz < 3000 and Path("lab-identified.png").exists()
        (stop,) = (value for name, value in found["si"].items() if name.startswith("stop"))
        assert abs(stop) * 1e3 / parts.travel_mm == pytest.approx(parts.spring.stop_above, abs=0.05)
        assert "forcing_hz = " in Path("lab-identified.toml").read_text()
        assert switched_both_ways(witness, 28, found["motions"])

        rig = rtcontrol.load_rig("lab-identified.toml")
        listed = {a.name: a.peak_to_peak * rig.scale.length_mm for a in rtcontrol.find_attractors(rig)}
        measured = {motion["name"]: motion["peak_to_peak_mm"] for motion in found["motions"] if motion["measured"]}
        assert {name: listed[name] for name in measured} == pytest.approx(measured, rel=0.02)
        shares = {basin["name"]: basin["share"] for basin in rtcontrol.find_basins(rig, size=10).summary()["basins"]}
        assert min(shares[name] for name in measured) > 0
        hz = found["proposal"]["forcing_hz"]
        branch = rtcontrol.continue_orbit(rig, "period-1-small", "forcing_hz", (0.85 * hz, 1.02 * hz))
        assert "fold" in [item["kind"] for item in branch.summary()["bifurcations"]]
        held = rtcontrol.run(rig, None, "period-1-large", hold=True, log="hold.rtlog")
        assert held.held and held.target.measured and rtcontrol.verify("hold.rtlog").identical
        assert all(rtcontrol.verify(log).identical for log in Path().glob("rtcontrol-*.rtlog"))

        again = rtcontrol.identify("lab.toml", next(Path().glob("rtcontrol-*-trial.rtlog")))
        assert not again.tried and again.si["natural_frequency_hz"] == pytest.approx(
            found["si"]["natural_frequency_hz"], rel=0.02
        )


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(("seed", "kind"), [(20, ("wells", "velocity")), (37, ("softening", "acceleration"))])
def test_a_sensor_of_velocity_or_acceleration_is_enough(seed, kind):
    assert tuple(kind_of(seed).values())[1:] == kind
    with new_lab(seed) as witness:
        found = rtcontrol.identify("lab.toml", out="lab-identified.toml")
        assert found.ok and "mode_2_frequency_hz" not in found.si, found.notes
        assert switched_both_ways(witness, seed, found.motions)
        assert rtcontrol.verify(max(Path().glob("*.rtlog"), key=lambda log: log.stat().st_mtime)).identical


@pytest.mark.slow
def test_a_rig_with_no_coexistence_is_told_so():
    """Within a quarter of its travel, this spring is all but linear."""
    parts, sheet = draw_parts(43), draw_outline(43).sheet
    rig = rtcontrol.load_rig("shaker-any", {"safety.travel_mm": sheet.travel_mm / 4}, seed=43)
    found = rtcontrol.identify(rig, lockstep=True)
    assert found.ok and found.notes[-1].startswith("Nothing coexists within these limits") and not found.motions
    gentle = true_branch(parts, 0.01, *sheet.band_hz)
    assert not true_branch(parts, 0.01 * 0.25 / gentle.reach.max(), *sheet.band_hz).folds(1e-4)
    assert has_coexistence(43)


def test_a_dead_amplifier_is_a_fault_and_no_file_is_written():
    outcome = cli("identify", "shaker-any", "--seed", 28, "--lockstep", "--set", "simulation.amplifier_on=false")
    assert outcome.code == 3 and "no-response" in outcome.err and not list(Path().glob("*.toml"))


def backlash(x):
    """A kind of force that `shaker-any` lacks: a soft middle, and a stiffer spring beyond 0.5 mm on each side."""
    return 0.4 * x + 1.1 * (x - np.clip(x, -0.5, 0.5))


def record(force, second_mode=0.0, seconds=12):
    """From scipy, under band-limited noise. The displacement is in mm, and time is scaled by `HZ`."""
    random, count = np.random.default_rng(1), seconds * RATE
    drive = sosfilt(butter(4, (8, 60), "bandpass", fs=RATE, output="sos"), random.normal(0, 1, count))
    tau = 2 * math.pi * HZ * np.arange(count) / RATE
    fine = resample_poly(drive, 8, 1)
    times = np.arange(len(fine)) * tau[1] / 8

    def slope(t, y):
        push = 0.6 * np.interp(t, times, fine)
        return y[1], push - 0.2 * y[1] - force(y[0]), y[3], second_mode * push - 0.04 * y[3] - 2.9 * y[2]

    y = solve_ivp(slope, tau[[0, -1]], [0.0] * 4, t_eval=tau, rtol=1e-6, atol=1e-8).y
    np.savez("data.npz", fs=RATE, x_mm=y[0] + y[2] + random.normal(0, 1e-3, count), drive=drive)
    return rtcontrol.load_rig("shaker-any", {"shaker.band_hz": [10.0, 30.0]}, seed=28)


@pytest.mark.slow
def test_a_recording_gives_the_force_of_a_kind_that_was_never_tried_and_the_rest_is_marked_as_a_guess():
    found = rtcontrol.identify(record(backlash), "data.npz", validate=8, out="new.toml", plot="new.png")
    assert found.ok and found.validation_error < 0.05, found.notes
    rig = rtcontrol.load_rig("new.toml")
    x = np.linspace(*rig.known_range, 30)[2:-2] * rig.scale.length_mm
    learned = found.learning.balance.spring(x / rig.scale.length_mm) * rig.scale.length_mm
    assert learned * (rig.scale.natural_frequency_hz / HZ) ** 2 == pytest.approx(backlash(x), abs=0.01)
    assert find_wells(rig, make_flow(rig.model, rig.parameters)) == pytest.approx([0], abs=0.03)

    hard = rtcontrol.load_rig(rig, {"forcing_hz": 23, "forcing_amplitude": 2, "search.starts": 12})
    listed = rtcontrol.find_attractors(hard).summary()
    assert listed["guessed"][0]["name"] == "guessed-period-1" and "only a guess" in " ".join(listed["notes"])
    with pytest.raises(rtcontrol.InputError, match="beyond the range that was measured"):
        rtcontrol.run(hard, None, "guessed-period-1", lockstep=True)


def test_an_input_that_did_not_drive_the_rig_gives_no_file():
    rig = record(backlash, seconds=4)
    np.savez("data.npz", **{**np.load("data.npz"), "drive": np.load("data.npz")["drive"][::-1]})
    found = rtcontrol.identify(rig, "data.npz", out="new.toml")
    assert not found.ok and not Path("new.toml").exists() and "no rig file is written" in found.notes[-1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": "learned"}, "learned is missing"),
        ({"learned": {"range": [0, 1]}}, "learned.max_speed is missing"),
        (
            {
                "motions": {
                    "a": {
                        "forcing_hz": 1,
                        "forcing_amplitude": 1,
                        "period": 1,
                        "cosines_mm": [0, 1],
                        "sines_mm": [0, 1, 2],
                    }
                }
            },
            "as many sines",
        ),
    ],
)
def test_a_broken_learned_file_is_refused_by_its_key(changes, cause):
    with pytest.raises(rtcontrol.InputError, match=cause):
        rtcontrol.load_rig("shaker-any", changes)


IDEAL_BEAM = {"simulation.ranges": {}, "simulation.choices": {}, "simulation.truth.levelled_hz": 0, "link.rate_hz": 600}


@pytest.mark.posix
def test_a_run_that_reaches_its_motion_at_another_size_measures_it_and_succeeds():
    """The model's spring is so much too stiff that its large motion is a quarter too small."""
    true = rtcontrol.load_rig("shaker-beam", IDEAL_BEAM | {"omega": 1.25, "p1": 0.04, "p2": 0.04, "gamma": 0.4})
    rig, said = rtcontrol.load_rig(true, {"p2": 0.075, "estimator.adapt": False, "safety.max_misfit": 5}), []
    with device(true, 0) as witness:
        result = rtcontrol.run(rig, None, "period-1-large", port=witness.port, log="run.rtlog", say=said.append)
        assert result.switched and any("The rig's own period-1-large" in line for line in said), said
        size = rtcontrol.find_attractors(true)["period-1-large"].peak_to_peak
        assert np.ptp(witness.motion()[-5:]) * 1e3 == pytest.approx(size, rel=0.03)
        assert rtcontrol.verify("run.rtlog").identical


def test_bounds_that_the_user_has_changed_are_not_widened_for_another_exploration():
    learned = {"first_bounds": [4.0, 9.0], "narrowed_bounds": [0.5, 2.0], "range": [-1, 1], "max_speed": 1}
    learned |= {"force": [-1, 0, 1, 2], "damping": [0.02], "delay_ms": 0, "exciter": [1] * 4, "push": [1, 0, 0, 0]}
    rig = rtcontrol.load_rig("shaker-any", {"channels.drive.max_input": 0.5, "channels.drive.max_rate": 2.0})
    rig = rtcontrol.load_rig(rig, {"model": "learned", "learned": learned})
    assert without_what_was_learned(rig).bounds.max_input == 4
    assert without_what_was_learned(rtcontrol.load_rig(rig, {"channels.drive.max_input": 0.3})).bounds.max_input == 0.3


def test_a_spike_does_not_make_a_ringing_rig_pass_for_a_noisy_sensor():
    t = np.arange(200) / 560
    readings = 0.01 * np.sin(2 * np.pi * 6.2 * t) + np.random.default_rng(0).normal(0, 4e-4, 200)
    readings[30] += 0.07
    assert without_ringing(readings, 1 / 560, [4, 12]).std() < 1e-3


def test_a_vibrometers_drift_is_found_from_the_ends_that_a_twin_well_keeps_reaching():
    t = np.linspace(0, 1, 20_000)
    crossing = np.sin(40 * t) > 0.8
    x = np.where(crossing, np.sin(900 * t), 0.6 * np.sign(t - 0.7) + 0.2 * np.sin(1500 * t))
    drift = 30 * t - 8 * t**2
    assert np.abs(_flattening_drift(x + drift) - drift).max() < 0.1


def test_a_measured_motion_keeps_its_name_and_replaces_all_that_the_model_has_close_to_it():
    rig = rtcontrol.load_rig("shaker-beam", {"gamma": 0.4})

    def listed(sizes):
        """What a run gets, if the rig was measured at 3 and the model has these sizes."""
        tables = [table_of(rig, name, Periodic(1, np.array([0, size + 0j]))) for name, size in sizes.items()]
        found = [Attractor(dataclasses.replace(table, measured=False), np.zeros(2), 0, 0.5) for table in tables]
        measured = rtcontrol.load_rig(rig, {"motions": {"mine": as_keys(rig, Periodic(1, np.array([0, 3 + 0j])))}})
        attractors = Attractors(found, AperiodicList(0), 0, 0, [], {}, [], "", measured)
        return {each.name: round(each.peak_to_peak / 2, 2) for each in with_measured(attractors)}

    assert listed({"large": 3.3, "small": 1}) == {"mine": 3, "small": 1}
    assert listed({"above": 3.1, "below": 2.85, "small": 1}) == {"mine": 3, "small": 1}
    assert listed({"above": 4, "below": 2}) == {"mine": 3, "above": 4, "below": 2}


@pytest.mark.posix
def test_a_run_that_ends_on_a_motion_that_the_model_lacks_says_so():
    """The rig has a second well, where the model has one."""
    settings = IDEAL_BEAM | {"k": -0.5, "p2": 0.05, "p1": 0.1, "gamma": 0.1, "control.timeout": 30}
    settings |= {"safety.travel_mm": 15, "sensor.range_mm": 16}  # it starts between the wells, and falls into one
    true, said = rtcontrol.load_rig("shaker-beam", settings), []
    rig = rtcontrol.load_rig(true, {"k": 1, "estimator.adapt": False, "safety.max_misfit": 1e6})
    with device(true, 0) as witness:
        assert not rtcontrol.run(rig, None, "period-1", port=witness.port, say=said.append).switched
    assert any("a motion that the model lacks, with period 1" in line for line in said), said


@pytest.mark.slow
@pytest.mark.posix
def test_a_written_twin_well_is_fitted_from_rough_numbers_and_switched():
    true = rtcontrol.load_rig("shaker-beam", {"k": -0.5, "p2": 0.05, "p1": 0.03, "simulation.truth.levelled_hz": 18})
    with device(true, 0) as witness:
        found = rtcontrol.identify(rtcontrol.load_rig(true, {"k": -0.35, "p2": 0.08, "p1": 0.01}), port=witness.port)
        assert found.ok and max(motion["peak_to_peak_mm"] for motion in found.motions) > 2 * math.sqrt(10), found.notes
        assert max(seen["reach_mm"] for seen in witness.seen()) < 0.85 * true.safety.travel_mm
    assert found.rig.parameters["k"] / found.rig.parameters["p2"] == pytest.approx(-10, rel=0.02)


@pytest.mark.slow
@pytest.mark.posix
def test_magnets_that_are_written_into_a_file_from_init_are_fitted_behind_volts_and_a_late_vibrometer():
    trial = written_rig(52)
    assert both_ways(trial), trial["note"]


def test_bounds_keep_their_volts_when_a_fit_changes_the_gain():
    before = rtcontrol.load_rig("shaker-table")
    after = with_the_same_limits(before, rtcontrol.load_rig(before, {"actuator.forcing_gain": 0.05}))
    assert input_limits(after, after.channel) == pytest.approx(input_limits(before, before.channel), rel=1e-5)
    assert after.bounds.max_input < before.bounds.max_input / 10


@pytest.mark.posix
def test_a_model_can_be_written_into_the_file_of_a_displacement_sensor():
    with new_lab(25) as witness:
        numbers = "\n[parameters]\ngamma = 0.1\nomega = 1\np1 = 0.02\np2 = 0.1\nk = 1\n"
        Path("lab.toml").write_text('model = "duffing"\n' + Path("lab.toml").read_text() + numbers)
        findings = cli("check", "lab.toml", "--port", witness.port, "--json").json["findings"]
    problems = [item["name"] for item in findings if item["verdict"] == "problem" and "host" not in item["name"]]
    assert problems == ["attractors"]  # these rough numbers have only one


@pytest.mark.slow
@pytest.mark.posix
def test_small_forces_are_not_taken_for_an_exciter():
    truth = {"simulation.truth.contact_damping": 0.01, "simulation.truth.friction_um": 2}
    with device(rtcontrol.load_rig("shaker-zmq", truth), 0) as witness:
        found = rtcontrol.identify("shaker-zmq", port=witness.port)
    assert found.ok and found.exciter is None and found.free_simulation_error < 0.02, found.notes


def test_one_steady_sine_gives_no_model():
    rig, turns = record(backlash, seconds=1), 15 * np.arange(4000) / RATE
    x = 0.5 * np.sin(2 * math.pi * turns - 0.1) + np.random.default_rng(0).normal(0, 1e-3, len(turns))
    for drive, cause in ((np.sin(2 * math.pi * turns), "one steady sine"), (0 * turns, "With no input")):
        np.savez("data.npz", fs=RATE, x_mm=x, drive=drive)
        found = rtcontrol.identify(rig, "data.npz")
        assert not found.ok and not found.rig and cause in found.answer[1], found.notes


@pytest.mark.posix
def test_a_sensor_that_clips_ends_the_swing_inside_the_travel():
    rig = rtcontrol.load_rig("shaker-any", seed=43)

    def clipping_device(record):
        made = AnyWatched(rig, record, judges_steps=False)
        made.physics.equations.full_scale = 0.5
        return made

    with serving(clipping_device) as witness:
        with pytest.raises(rtcontrol.RigFault, match="sensor-clipped"):
            rtcontrol.identify(rig, port=witness.port)
        assert witness.seen()[-1]["reach"] < 0.75


@pytest.mark.slow
def test_the_log_of_a_trace_is_enough_to_learn_from():
    rig, parts = rtcontrol.load_rig("shaker-any", {"forcing_amplitude": 0.02}, seed=10), draw_parts(10)
    span = 0.85 * parts.natural_frequency_hz, 1.2 * parts.natural_frequency_hz
    traced = rtcontrol.trace(rig, "forcing_hz", span, steps=4, lockstep=True)
    learned = rtcontrol.identify(rig, traced.log).rig
    for point in (traced.points[0], traced.points[-1]):
        at = rtcontrol.load_rig(
            learned, {"forcing_hz": point["forcing_hz"], "forcing_amplitude": 0.02, "search.starts": 4}
        )
        assert rtcontrol.find_attractors(at)[0].peak_to_peak == pytest.approx(point["peak_to_peak"], rel=0.03)


@pytest.mark.slow
def test_a_motion_that_the_rig_only_creeps_through_is_not_listed():
    """The first proposal for this rig lies just past a fold."""
    lab = Lab(22014)
    found = rtcontrol.identify(lab.init(), port=lab.port)
    patient = rtcontrol.load_rig(found.rig, {"control.watch_periods": 400})
    assert found.ok and rtcontrol.run(patient, None, found.motions[-1]["name"], port=lab.port).switched
