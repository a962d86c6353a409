"""The simulated rig's own physics, against scipy in SI."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rtcontrol
from firmware_sim.physics import Physics
from firmware_sim.truth import describe, draw_truth
from rtcontrol.models.flow import make_flow
from rtcontrol.rig.truth import EFFECTS

HERTZ, MM = 8.0, 0.9
TABLE = {"table_hz": 22, "table_damping": 0.9, "table_reaction": 0.03}
EVERYTHING = TABLE | {
    "natural_frequency_hz": 9.9,
    "forcing_gain": 1.2,
    "polarity": -1,
    "amplifier_delay_ms": 3,
    "cubic_percent": 0.4,
    "contact_damping": 0.02,
    "friction_um": 3,
    "mode_ratio": 15,
    "mode_share": 0.2,
}


def physics_with(truth, seed=0):
    rig = rtcontrol.load_rig("shaker-serial", {f"simulation.truth.{name}": value for name, value in truth.items()})
    return Physics(rig, describe(rig, True), seed)


def scipy_motion(truth, times, table_start=(0, 0)):
    """In millimetres and seconds."""
    t = {name: effect.absent for name, effect in EFFECTS.items()} | {"natural_frequency_hz": 9.4} | truth
    w, table, delay = 2 * np.pi * t["natural_frequency_hz"], 2 * np.pi * t["table_hz"], t["amplifier_delay_ms"] / 1e3

    def rhs(time, y):
        x, v, z, dz, q, dq = y
        contact = max(28 * w**2 * (x + q - 1.26) + 2 * t["contact_damping"] * 29**0.5 * w * (v + dq), 0) * (
            x + q > 1.26
        )
        force = w**2 * (x + t["cubic_percent"] / 100 * x**3) + 0.02 * w * v + contact
        force += w**2 * t["friction_um"] / 1e3 * v / np.hypot(v, 0.01 * w)
        drive = t["polarity"] * t["forcing_gain"] * MM * np.sin(2 * np.pi * HERTZ * (time - delay)) * (time > delay)
        ddz = table**2 * (drive - z) - 2 * t["table_damping"] * table * dz + t["table_reaction"] * force
        mode = t["mode_ratio"] * w
        push = w**2 * z if t["stinger"] else -ddz
        return v, push - force, dz, ddz, dq, -t["mode_share"] * contact - mode * (mode * q + 0.04 * dq)

    y = solve_ivp(rhs, (0, times[-1]), [0, 0, *table_start, 0, 0], t_eval=times, rtol=1e-9, atol=1e-9, max_step=5e-4).y
    return y[0] + y[4]


@pytest.mark.parametrize("truth", [TABLE, TABLE | {"stinger": 1}, EVERYTHING], ids=["base", "stinger", "everything"])
def test_the_motion_is_scipys(truth):
    x = 1e3 * physics_with(truth).left_forced(0, HERTZ / 1000, MM * 1e-3, 6)
    assert x.max() > 1.3
    assert np.abs(x - scipy_motion(truth, np.arange(1, len(x) + 1) / 1000)).max() < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["base", "force"])
def test_the_controllers_exciter_is_the_same_shaker(kind):
    exciter = {"exciter.kind": kind, "exciter.frequency_hz": 22, "exciter.damping": 0.9, "exciter.reaction": 0.03}
    omega, ratio = HERTZ / 9.4, HERTZ / 22
    a = MM / abs(1 - ratio**2 + 1.8j * ratio) / (omega**2 if kind == "force" else 1)
    rig = rtcontrol.load_rig("shaker-serial", exciter | {"omega": omega, "a": a})
    assert make_flow(rig.model, rig.parameters).n == 4
    free = rtcontrol.simulate(rig, [0, 0], 6)
    assert set(free.columns) >= {"x", "v"} and free.x.max() > 1.3
    steady = MM / (1 - ratio**2 + 1.8j * ratio)  # the table is already moving
    table_start = steady.imag, 2 * np.pi * HERTZ * steady.real
    theirs = scipy_motion(TABLE | {"stinger": kind == "force"}, free.tau / (2 * np.pi * 9.4), table_start)
    assert np.abs(free.x - theirs).max() < 0.01


def test_the_sensor_has_its_sign_hum_drift_and_spikes():
    flaws = {"noise_um": 0, "hum_um": 5, "hum_hz": 60, "drift_um_per_minute": 60, "spikes_per_s": 2}
    physics, readings = physics_with(flaws), []
    for _ in range(10_000):
        physics.step(0, 0, 0, 0, 0)
        readings.append(1e6 * physics.read()[0])
    t = np.arange(len(readings)) / 1000
    spikes = np.abs(readings) > 150
    assert 8 < spikes.sum() < 35
    basis = np.transpose([t, np.sin(120 * np.pi * t), np.cos(120 * np.pi * t)])
    slope, *hum = np.linalg.lstsq(basis[~spikes], np.array(readings)[~spikes])[0]
    assert (slope, np.hypot(*hum)) == pytest.approx((1, 5), rel=0.03)

    backwards = physics_with({"sensor_sign": -1, "noise_um": 0, "delay_samples": 0})
    backwards.kick(50)
    backwards.step(0, 0, 0, 0, 0)
    assert backwards.read()[0] == pytest.approx(-backwards.position, abs=2e-7) != 0


def test_nothing_that_the_controller_believes_changes_the_draw():
    rig = rtcontrol.load_rig("shaker-table")
    believing = rtcontrol.load_rig(rig, {"exciter.frequency_hz": 30, "forces.cubic": 0.1, "e": 1.4, "beta": 20})
    assert draw_truth(believing, 3) == draw_truth(rig, 3) != draw_truth(rig, 4)
    assert describe(rtcontrol.load_rig(rig, {"exciter.frequency_hz": 30}), True) == describe(rig, True)
