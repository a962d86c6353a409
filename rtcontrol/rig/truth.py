"""The names that a rig file's [simulation] can give true values to. Only the simulated device uses those values."""

from typing import NamedTuple

from rtcontrol.rig.schema import RigFile


class Effect(NamedTuple):
    absent: float  # the value that leaves it out
    least: float
    most: float


EFFECTS = {
    "natural_frequency_hz": Effect(1, 1e-3, 1e4),
    "forcing_gain": Effect(1, -1e3, 1e3),
    "levelled_hz": Effect(0, 0, 1e5),
    "polarity": Effect(1, -1, 1),
    "amplifier_delay_ms": Effect(0, 0, 50),
    "table_hz": Effect(0, 0, 1e5),
    "table_damping": Effect(1, 0.01, 10),
    "table_reaction": Effect(0, 0, 1),
    "stinger": Effect(0, 0, 1),
    "lag_ms": Effect(0, 0, 1000),
    "cubic_percent": Effect(0, -50, 1000),
    "contact_damping": Effect(0, 0, 1),
    "friction_um": Effect(0, 0, 1e4),
    "mode_ratio": Effect(20, 2, 100),
    "mode_share": Effect(0, 0, 1),
    "drift_percent_per_minute": Effect(0, -10, 10),
    "drift_um_per_minute": Effect(0, -1e4, 1e4),
    "sensor_sign": Effect(1, -1, 1),
    "coupling_hz": Effect(0, 0, 1e3),
    "offset_mm": Effect(0, -1e4, 1e4),
    "noise_um": Effect(0, 0, 1e6),
    "delay_samples": Effect(0, 0, 64),
    "hum_um": Effect(0, 0, 1e6),
    "hum_hz": Effect(50, 1, 1e4),
    "spikes_per_s": Effect(0, 0, 1e4),
    "spike_mm": Effect(0.2, 0, 1e4),
}


def believed(keys: RigFile) -> dict[str, float]:
    """What a rig with no [simulation] table is."""
    assert keys.scale
    return keys.parameters | {
        "natural_frequency_hz": keys.scale.natural_frequency_hz,
        "forcing_gain": keys.actuator.forcing_gain,
        "lag_ms": keys.actuator.lag_ms,
        "offset_mm": keys.sensor.offset_mm,
        "coupling_hz": keys.sensor.coupling_hz,
        "noise_um": keys.sensor.noise_um,
        "delay_samples": keys.sensor.delay_samples,
    }
