"""The rig's numbers, and drawing them.

Time is in units of 1 / ω₀, where ω₀ is the bare oscillator's frequency at small amplitude. Length is in units of the
travel, and force is per unit of the oscillator's mass.
"""

import dataclasses
import math
import random
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from rtcontrol.models.jit import Array
from rtcontrol.rig.any_rig import draw_outline
from rtcontrol.rig.schema import MEASURES

NO_STOP = 1e3
FRAME = 1.3  # the beam meets its frame here, beyond the travel
STEP_ANGLE = 0.35  # radians of the quickest part's motion in one step of the integrator


@dataclass(frozen=True)
class Spring:
    """The part of the restoring force that loses no energy."""

    stiffness: float = 1.0
    cubic: float = 0.0
    bias: float = 0.0
    pull: float = 0.0  # of each magnet
    magnet_above: float = 0.0
    magnet_below: float = 0.0
    magnet_height: float = 1.0
    stop_above: float = NO_STOP
    stop_below: float = -NO_STOP
    stop_stiffness: float = 0.0
    stop_power: float = 1.0  # 1.5 for a Hertzian one
    rest: float = 0.0

    def energy(self, x: Array) -> Array:
        stored = self.bias * x + self.stiffness * x**2 / 2 + self.cubic * x**4 / 4
        for place in (self.magnet_above, self.magnet_below):
            stored = stored - self.pull / ((x - place) ** 2 + self.magnet_height**2) ** 1.5
        depth = np.maximum(np.maximum(x - self.stop_above, self.stop_below - x), 0)
        return np.asarray(stored + self.stop_stiffness * depth ** (self.stop_power + 1) / (self.stop_power + 1))

    def shift(self) -> float:
        """The furthest that the free frequency moves from 1, in swings about x = 0 that stay within the travel."""
        x = np.linspace(-1, 1, 4001)
        energy = self.energy(x) - self.energy(np.zeros(1))
        if (np.diff(energy) * x[1:])[np.abs(x[1:]) > 0.01].min() <= 0:  # there is a second well
            return 1.0
        shifts = []
        for level in min(energy[0], energy[-1]) * np.linspace(0.1, 1, 10) ** 2:
            low, high = np.interp(level, energy[2000::-1], x[2000::-1]), np.interp(level, energy[2000:], x[2000:])
            angles = (np.arange(200) + 0.5) * math.pi / 200
            places = (low + high) / 2 + (high - low) / 2 * np.cos(angles)
            speeds = np.sqrt(2 * np.maximum(level - self.energy(places) + self.energy(np.zeros(1)), 1e-12))
            shifts.append(1 / np.mean((high - low) / 2 * np.sin(angles) / speeds) - 1)
        return float(np.abs(shifts).max())


@dataclass(frozen=True)
class SecondMode:
    """The one that takes part, in `shaker-modes`. Its shape at each place is a multiple of the first mode's."""

    second_frequency: float = 1.0
    second_damping: float = 0.0
    at_drive: float = 0.0
    at_sensor: float = 0.0
    at_spring: float = 0.0
    beam_stiffness: float = 1.0  # the part of the spring's stiffness that is in the modes, and not at one place


@dataclass(frozen=True)
class Parts:
    oscillator: str
    natural_frequency_hz: float
    travel_mm: float
    spring: Spring
    damping: float  # ratio
    stop_loss: float  # a stop's force grows by this share for each unit of speed into it
    joint_stiffness: float  # of a spring in series with a slider
    joint_slip: float  # that spring's stretch at which it slips
    mode_frequency: float  # of a high mode, which hardly takes part
    mode_share: float
    second: SecondMode
    drift: float  # of the frequency, as a share in each second
    # The shaker.
    stinger: float  # its stiffness, or 0 if the oscillator rides on the armature
    armature_mass: float
    suspension: float  # the armature's own frequency
    suspension_damping: float
    back_emf: float  # the armature's acceleration that it takes away, for each unit of speed
    coil_corner: float  # R / L
    # The amplifier.
    gain: float  # the armature's steady acceleration for each volt, with its sign
    saturation_v: float
    amplifier_corner: float
    delay_steps: int
    # The sensor. Its errors are in its own unit, which is the travel times a power of ω₀.
    derivative: int
    sensor_sign: float
    filter_corner: float
    sensor_corner: float
    full_scale: float
    offset: float
    offset_drift: float  # in each second
    noise: float
    hum: float
    hum_hz: float
    spikes_per_s: float
    spike: float
    # The clock.
    tick: float
    steps: int  # of the integrator, in a tick


def _with_magnets(spring: Spring, pull: float) -> Spring:
    """With the beam's own stiffness and rest position such that the whole has stiffness 1 about x = 0."""
    magnets = dataclasses.replace(spring, stiffness=0.0, pull=pull)
    below, at, above = magnets.energy(np.array([-1e-4, 0, 1e-4])).tolist()
    return dataclasses.replace(magnets, bias=(below - above) / 2e-4, stiffness=1 - (below - 2 * at + above) / 1e-8)


def _draw_spring(oscillator: str, shift: float, draw: random.Random) -> Spring:
    def between(low: float, high: float) -> float:
        return low + (high - low) * draw.random()

    if oscillator == "wells":
        place, other = between(0.3, 0.42), between(0.85, 1.15)  # of the well that it starts in, and the other over that
        side = math.copysign(1, between(-1, 1))
        # The force is cubic × (x − a)(x − b)(x − c), and the three roots add up to 0.
        first, second = side * place, -side * place * other
        barrier = -first - second
        cubic = 1 / ((first - second) * (first - barrier))
        stiffness = cubic * (first * second - barrier**2)
        return Spring(stiffness, cubic, -cubic * first * second * barrier, rest=first)
    above, below, height = between(0.25, 0.45), -between(0.25, 0.45), between(0.22, 0.32)
    power = 1.5 if draw.random() < 0.5 else 1.0

    def made(strength: float) -> Spring:
        if oscillator in ("hardening", "softening"):
            return Spring(cubic=strength if oscillator == "hardening" else -strength)
        if oscillator == "magnets":
            placed = Spring(magnet_above=0.3 + above, magnet_below=below - 0.3, magnet_height=height)
            return _with_magnets(placed, strength * height**5)
        return Spring(
            stop_above=above, stop_below=below if oscillator == "stops" else -NO_STOP, stop_stiffness=strength,
            stop_power=power,
        )  # fmt: skip

    return made(brentq(lambda strength: made(strength).shift() - shift, 0, 1e3, xtol=1e-6))


def _with_second_mode(parts: Parts, max_forcing: float, draw: random.Random) -> Parts:
    def between(low: float, high: float) -> float:
        return low + (high - low) * draw.random()

    is_resonant, whole = draw.random() < 1 / 3, 2 + int(between(0, 2))
    frequency = whole * between(0.95, 1.05) if is_resonant else between(1.2, 3.5)
    at_drive, at_sensor, at_spring = (math.copysign(between(0.3, 1), between(-1, 1)) for _ in range(3))
    # Two wells stay where they were drawn if both modes together give way as the first did alone.
    beam = 1 / (1 + (at_spring / frequency) ** 2) if parts.oscillator == "wells" else 1.0
    second = SecondMode(frequency, 0.002 * 10 ** between(0, 1), at_drive, at_sensor, at_spring, beam)
    saturation_v = max_forcing / 3 if draw.random() < 1 / 5 else parts.saturation_v
    return dataclasses.replace(parts, second=second, saturation_v=saturation_v, drift=between(-1, 1) / 100 / 60)


def draw_parts(seed: int, second_mode: bool = False) -> Parts:
    outline, draw = draw_outline(seed, second_mode), random.Random(f"parts {seed}")
    sheet, natural = outline.sheet, outline.natural_frequency_hz

    def between(low: float, high: float) -> float:
        return low + (high - low) * draw.random()

    def spread(low: float, high: float) -> float:
        """Evenly in its logarithm."""
        return float(low * (high / low) ** draw.random())

    def sign() -> float:
        return math.copysign(1, between(-1, 1))

    spring, has_joint, pushed = _draw_spring(outline.oscillator, outline.shift, draw), draw.random() < 0.3, sign() > 0
    suspension, coil_corner, mode_frequency = spread(0.4, 1.6), spread(3, 20), between(12, 25)
    mass = spread(0.01, 0.06) if pushed else spread(20, 500)
    back_emf = 2 * between(0.1, 0.5) if pushed else 2 * between(0.4, 1.2) * max(suspension, 1)
    # What reaches the oscillator at ω₀, for each unit of the armature's steady acceleration.
    impedance = (suspension**2 - 1 + 0.2j * suspension) * (1 + 1j / coil_corner) + 1j * back_emf
    reaching = mass / abs(1 + 1j / coil_corner) if pushed else 1 / abs(impedance)
    derivative, tick = MEASURES.index(sheet.measures), 2 * math.pi * natural / sheet.rate_hz
    filter_corner = 0.3 * 2 * math.pi / tick
    steps = math.ceil(tick * max(filter_corner, mode_frequency, 2 * math.sqrt(spring.stop_stiffness)) / STEP_ANGLE)
    parts = Parts(
        oscillator=outline.oscillator,
        natural_frequency_hz=natural,
        travel_mm=sheet.travel_mm,
        spring=spring,
        damping=spread(0.002, 0.02),
        stop_loss=between(0, 0.1),
        joint_stiffness=has_joint * between(0.02, 0.08),
        joint_slip=between(0.01, 0.04),
        mode_frequency=mode_frequency,
        mode_share=between(0, 0.3),
        second=SecondMode(),
        drift=between(-0.05, 0.05) / 100 / 60,
        stinger=pushed * mass * between(5, 10) ** 2,
        armature_mass=mass,
        suspension=suspension,
        suspension_damping=0.1,
        back_emf=back_emf,
        coil_corner=coil_corner,
        gain=sign() * spread(0.1, 1) / sheet.max_forcing / reaching,
        saturation_v=sheet.max_forcing * between(1.5, 3),
        amplifier_corner=between(0, 3) / natural,
        delay_steps=round(between(0, 4e-3) * sheet.rate_hz * steps),
        derivative=derivative,
        sensor_sign=sign(),
        filter_corner=filter_corner,
        sensor_corner=(derivative == 2) * spread(0.1, 1) / natural,
        full_scale=(1.15, 1.3, 3)[derivative] * (sheet.band_hz[1] / natural) ** derivative,
        offset=between(-0.02, 0.02),
        offset_drift=between(-6e-4, 6e-4) / 60,
        noise=spread(1e-4, 5e-4),
        hum=between(0, 1e-3),
        hum_hz=55 + 5 * sign(),
        spikes_per_s=between(0, 1),
        spike=0.04,
        tick=tick,
        steps=steps,
    )
    return _with_second_mode(parts, sheet.max_forcing, draw) if second_mode else parts
