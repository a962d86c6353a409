"""The rig's equations of motion, from the device's output to its reading, in the units of `parts.py`.

With V the amplifier's output, i the coil's force on each unit of the armature's mass M, z the armature, f the
oscillator's restoring force and x its first mode:

    i′ = (R / L) (gain V − back_emf z′ − i)        z″ = i − 2 ζ ω z′ − ω² z + load / M        x″ = push − f

On a stinger, push = −load = its stiffness × (z − x). Riding on the armature, push = −z″ and load = f.
A second mode adds to the motion at the drive, at the spring and at the sensor, each by its shape there.
"""

import math
from typing import Annotated

from firmware_sim.any_rig.parts import FRAME
from rtcontrol.models.jit import Array, Record, Struct, inner, scratch, tick_kernel

X, V, MODE, MODE_SPEED, ARMATURE, ARMATURE_SPEED, COIL, AMPLIFIER, FILTER, FILTER_SPEED, COUPLING = range(11)
SECOND, SECOND_SPEED = 11, 12
SIZE = 13
HISTORY = 1024  # ticks of the device's output
MODE_DAMPING, STINGER_DAMPING, FRAME_STIFFNESS = 0.02, 0.02, 30.0
BITS = 16
POSITION, READING, EXCITATION = range(3)  # columns of what is seen


class Equations(Struct):
    # As in `Spring`, `SecondMode` and `Parts`.
    stiffness: float
    cubic: float
    bias: float
    pull: float
    magnet_above: float
    magnet_below: float
    magnet_height: float
    stop_above: float
    stop_below: float
    stop_stiffness: float
    stop_power: float
    damping: float
    stop_loss: float
    joint_stiffness: float
    joint_slip: float
    mode_frequency: float
    mode_share: float
    second_frequency: float
    second_damping: float
    at_drive: float
    at_sensor: float
    at_spring: float
    beam_stiffness: float
    drift: float
    stinger: float
    armature_mass: float
    suspension: float
    suspension_damping: float
    back_emf: float
    coil_corner: float
    gain: float
    saturation_v: float
    amplifier_corner: float
    delay_steps: int
    derivative: int
    sensor_sign: float
    filter_corner: float
    sensor_corner: float
    full_scale: float
    offset: float
    offset_drift: float
    noise: float
    hum: float
    hum_hz: float
    spikes_per_s: float
    spike: float
    tick: float
    steps: int
    # The state.
    interval: float  # seconds in a tick
    ticks: int
    chance: int  # of the noise
    stretch: float  # of the joint's spring
    y: Annotated[Array, ("f8", SIZE)]
    volts: Annotated[Array, ("f8", HISTORY)]


@inner
def _stop_force(rig: Equations, x: float, v: float) -> float:
    side = 1.0 if x > 0 else -1.0
    depth = x - rig.stop_above if x > 0 else rig.stop_below - x
    force = FRAME_STIFFNESS * max(abs(x) - FRAME, 0.0)
    if depth > 0:
        force += rig.stop_stiffness * depth**rig.stop_power * max(1 + rig.stop_loss * side * v, 0.0)
    return float(side * force)


@inner
def _spring_force(rig: Equations, x: float, stretch: float) -> float:
    force = rig.bias + rig.stiffness * x + rig.cubic * x**3 + rig.joint_stiffness * stretch
    if rig.pull:
        for place in (rig.magnet_above, rig.magnet_below):
            squared = (x - place) ** 2 + rig.magnet_height**2
            force += 3 * rig.pull * (x - place) / (squared * squared * math.sqrt(squared))
    return force


@inner
def _slope(rig: Equations, y: Array, volts: float, warmth: float, out: Array) -> float:
    """`warmth` is what drift has made of the stiffness. Returns the push."""
    x, v = y[X] + rig.at_spring * y[SECOND], y[V] + rig.at_spring * y[SECOND_SPEED]  # of the spring
    before = rig.y[X] + rig.at_spring * rig.y[SECOND]
    stretch = min(max(rig.stretch + x - before, -rig.joint_slip), rig.joint_slip)
    contact = _stop_force(rig, x + y[MODE], v + y[MODE_SPEED])
    whole = _spring_force(rig, x, stretch) + contact
    force = warmth * (whole + (y[X] - rig.beam_stiffness * x)) + 2 * rig.damping * y[V]
    second_force = warmth * (rig.second_frequency**2 * y[SECOND] + rig.at_spring * (whole - rig.beam_stiffness * x))
    second_force += 2 * rig.second_damping * rig.second_frequency * y[SECOND_SPEED]

    coupled = volts - y[AMPLIFIER]
    out[AMPLIFIER] = rig.amplifier_corner * coupled
    amplified = rig.gain * rig.saturation_v * math.tanh(coupled / rig.saturation_v)
    out[COIL] = rig.coil_corner * (amplified - rig.back_emf * y[ARMATURE_SPEED] - y[COIL])
    suspended = rig.suspension * (rig.suspension * y[ARMATURE] + 2 * rig.suspension_damping * y[ARMATURE_SPEED])
    if rig.stinger:
        tip, tip_speed = y[X] + rig.at_drive * y[SECOND], y[V] + rig.at_drive * y[SECOND_SPEED]
        push = rig.stinger * (y[ARMATURE] - tip + STINGER_DAMPING * (y[ARMATURE_SPEED] - tip_speed))
        armature, carried = y[COIL] - suspended - push / rig.armature_mass, 0.0
    else:
        armature = y[COIL] - suspended + (force + rig.at_drive * second_force) / rig.armature_mass
        push, carried = -armature, 1.0
    out[ARMATURE], out[ARMATURE_SPEED] = y[ARMATURE_SPEED], armature
    out[X], out[V] = y[V], push - force
    out[SECOND], out[SECOND_SPEED] = y[SECOND_SPEED], rig.at_drive * push - second_force
    mode = rig.mode_frequency * (rig.mode_frequency * y[MODE] + 2 * MODE_DAMPING * y[MODE_SPEED])
    out[MODE], out[MODE_SPEED] = y[MODE_SPEED], rig.mode_share * (push - contact) - mode

    sensed = y[X] + y[MODE] + rig.at_sensor * y[SECOND]
    if rig.derivative == 1:
        sensed = y[V] + y[MODE_SPEED] + rig.at_sensor * y[SECOND_SPEED] + carried * y[ARMATURE_SPEED]
    elif rig.derivative == 2:
        sensed = out[V] + out[MODE_SPEED] + rig.at_sensor * out[SECOND_SPEED] + carried * armature
    corner = rig.filter_corner
    out[FILTER], out[FILTER_SPEED] = (
        y[FILTER_SPEED],
        corner * (corner * (sensed - y[FILTER]) - 2**0.5 * y[FILTER_SPEED]),
    )
    out[COUPLING] = rig.sensor_corner * (y[FILTER] - y[COUPLING])
    return float(push)


@inner
def _move(rig: Equations, volts: float) -> float:
    """One tick of classical Runge-Kutta, for which the device holds its output. Returns the push."""
    y, h, push = rig.y, rig.tick / rig.steps, 0.0
    slope, total, trial = scratch(SIZE), scratch(SIZE), scratch(SIZE)
    rig.volts[rig.ticks % HISTORY], warmth = volts, (1 + rig.drift * rig.ticks * rig.interval) ** 2
    for step in range(rig.steps):
        arrived = rig.volts[(rig.ticks + (step - rig.delay_steps) // rig.steps) % HISTORY]
        for i in range(SIZE):
            trial[i], total[i] = y[i], 0.0
        for weight, onward in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
            push = _slope(rig, trial, arrived, warmth, slope)
            for i in range(SIZE):
                total[i] += weight * slope[i]
                trial[i] = y[i] + onward * h * slope[i]
        moved = h / 6 * (total[X] + rig.at_spring * total[SECOND])
        rig.stretch = min(max(rig.stretch + moved, -rig.joint_slip), rig.joint_slip)
        for i in range(SIZE):
            y[i] += h / 6 * total[i]
    rig.ticks += 1
    return push


@inner
def _uniform(rig: Equations) -> float:
    """Knuth's linear congruential generator. Its state is in the record, so a copy of that can undo a block."""
    rig.chance = rig.chance * 6364136223846793005 + 1442695040888963407
    return ((rig.chance >> 24 & (1 << 40) - 1) + 0.5) / (1 << 40)


@inner
def _normal(rig: Equations) -> float:
    return math.sqrt(-2 * math.log(_uniform(rig))) * math.cos(2 * math.pi * _uniform(rig))


@inner
def _reading(rig: Equations) -> float:
    seconds = rig.ticks * rig.interval
    reading = rig.sensor_sign * (rig.y[FILTER] - rig.y[COUPLING]) + rig.offset + rig.offset_drift * seconds
    reading += rig.noise * _normal(rig) + rig.hum * math.sin(2 * math.pi * rig.hum_hz * seconds)
    if _uniform(rig) < rig.spikes_per_s * rig.interval:
        reading += math.copysign(rig.spike, _uniform(rig) - 0.5)
    quantum = 2 * rig.full_scale / 2**BITS
    return float(math.floor(min(max(reading, -rig.full_scale), rig.full_scale) / quantum + 0.5) * quantum)


@inner
def tick_rig(rig: Equations, volts: float, seen: Array) -> None:
    push = _move(rig, volts)
    carried = rig.y[ARMATURE] if rig.derivative and not rig.stinger else 0.0
    seen[POSITION] = rig.y[X] + rig.y[MODE] + rig.at_sensor * rig.y[SECOND] + carried
    seen[READING] = _reading(rig)
    seen[EXCITATION] = (push if rig.stinger else -push) + 0.1 * rig.noise * _normal(rig)


@tick_kernel
def run_rig(held: Record, drives: Array, seen: Array) -> None:
    """A tick for each row of (phase, its step, amplitude, channel, u). A held sine is taken half a tick on."""
    for k in range(len(drives)):
        carrier = math.sin(2 * math.pi * (drives[k, 0] + drives[k, 1] / 2))
        tick_rig(held[0], drives[k, 2] * carrier + drives[k, 4], seen[k])
