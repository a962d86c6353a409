"""The simulated rig's equations of motion, in units of its true natural frequency. They share nothing with the
controller's models or integrator, except that a model file of the user's own has to supply its oscillator.

With d the drive signal, z the table, q a second mode and f the force of the springs and the contact:

    z″ + 2 ζ_s ω_s z′ + ω_s² z = ω_s² d + μ f        x″ = −z″ − f        q″ + 2 ζ ω_q q′ + ω_q² q = −share × contact

The contact and the sensor meet x + q. On a stinger, z is a force on the mass in place of −z″.
"""

import math
from typing import Annotated

from rtcontrol.models.flow import FLOW, advance, evaluate
from rtcontrol.models.jit import Array, Record, Struct, inner, scratch, tick_kernel
from rtcontrol.models.model import MAX_STATES

IMPACT, DUFFING, USERS_OWN = range(3)
OTHER, AMPLITUDE, DRIVE, GAP, FORCE, STIFFNESS = range(6)
CHANNELS = {"amplitude": AMPLITUDE, "drive": DRIVE, "gap": GAP, "force": FORCE, "stiffness": STIFFNESS}
TABLE, TABLE_SPEED, MODE, MODE_SPEED, OSCILLATOR = range(5)  # places in the state
SIZE = OSCILLATOR + MAX_STATES
HISTORY = 1024  # ticks of the amplifier's input
SLIP = 0.01  # the speed at which friction has mostly set in
MODE_DAMPING = 0.02


class Mechanics(Struct):
    kind: int
    flow: Annotated[Record, FLOW]  # of the user's own model
    forcing: int  # its forcing's place among its parameters
    omega_place: int
    lead: float  # radians by which its forcing leads a sine
    n: int
    h: float  # a tick
    steps: int  # in a tick
    stiffness: float  # 1 at first, and then drifting
    linear: float
    damping: float
    cubic: float
    gap: float
    contact_stiffness: float
    contact_damping: float
    friction: float
    mode_frequency: float
    mode_share: float
    table_frequency: float  # or 0 for none
    table_damping: float
    reaction: float
    stinger: bool
    delay: float  # of the amplifier, in ticks
    channel: int
    lag: float  # of u
    max_speed: float
    backlash: float
    motor: float
    stage: float  # what the motor drags through the backlash
    tick: int
    amplitudes: Annotated[Array, ("f8", HISTORY)]  # by tick: the amplifier's input,
    inputs: Annotated[Array, ("f8", HISTORY)]  # and the u that goes through it
    excitation: float  # the table's acceleration, or the force on the mass, at the end of the latest tick
    y: Annotated[Array, ("f8", SIZE)]


@inner
def _slope(rig: Mechanics, y: Array, angle: float, omega: float, amplitude: float, u: float, out: Array) -> float:
    """Returns the excitation."""
    channel, own = rig.channel, out[OSCILLATOR:]
    drive = (amplitude + u * (channel == AMPLITUDE)) * math.sin(angle) + u * (channel == DRIVE)
    x, v, contact = y[OSCILLATOR], y[OSCILLATOR + 1], 0.0
    if rig.kind == USERS_OWN:
        ideal = rig.table_frequency == 0
        rig.flow.p[rig.forcing] = amplitude if ideal else 0.0
        rig.flow.p[rig.omega_place] = omega
        evaluate(
            rig.flow, (angle - rig.lead) / omega, y[OSCILLATOR:], u if ideal or channel != AMPLITUDE else 0.0, -1, own
        )
        force, push = -own[1], 0.0
    else:
        depth = x + y[MODE] - rig.gap - u * (channel == GAP)
        if rig.kind == IMPACT and depth > 0:
            contact = max(rig.contact_stiffness * depth + rig.contact_damping * (v + y[MODE_SPEED]), 0.0)
        force = rig.linear * x + rig.damping * v + u * (channel == STIFFNESS) * x**3 + contact
        own[0], push = v, drive * (omega**2 if rig.kind == IMPACT else 1.0)
    force = rig.stiffness * (force + rig.cubic * x**3) + rig.friction * v / math.sqrt(v * v + SLIP**2)

    out[TABLE] = out[TABLE_SPEED] = 0.0
    excitation, frequency = -push, rig.table_frequency
    if frequency > 0:
        out[TABLE] = y[TABLE_SPEED]
        out[TABLE_SPEED] = frequency**2 * (drive - y[TABLE]) - 2 * rig.table_damping * frequency * y[TABLE_SPEED]
        out[TABLE_SPEED] += rig.reaction * force
        push = y[TABLE] if rig.stinger else -out[TABLE_SPEED]
        excitation = push if rig.stinger else -push
    own[1] = push - force + (u if channel == FORCE and rig.kind != USERS_OWN else 0.0)
    frequency = rig.mode_frequency
    out[MODE] = y[MODE_SPEED]
    out[MODE_SPEED] = -rig.mode_share * contact - frequency * (frequency * y[MODE] + 2 * MODE_DAMPING * y[MODE_SPEED])
    return excitation


@inner
def _follow(rig: Mechanics, u: float, span: float) -> None:
    """The actuator: a lag, a greatest speed and backlash."""
    move = u - rig.motor
    if rig.lag and abs(move) > 1e-12:
        move *= 1 - math.exp(-span / rig.lag)
    rig.motor += min(max(move, -rig.max_speed * span), rig.max_speed * span)
    rig.stage = min(max(rig.stage, rig.motor - rig.backlash / 2), rig.motor + rig.backlash / 2)


@inner
def move(rig: Mechanics, turn: float, turns: float, amplitude: float, u: float) -> None:
    """One tick of classical Runge-Kutta, from the forcing phase `turn`, which grows by `turns`."""
    y, size, h = rig.y, OSCILLATOR + rig.n, rig.h / rig.steps
    slope, total, trial = scratch(SIZE), scratch(SIZE), scratch(SIZE)
    omega = 2 * math.pi * max(turns, 1e-9) / rig.h
    rig.amplitudes[rig.tick % HISTORY], rig.inputs[rig.tick % HISTORY] = amplitude, u
    for step in range(rig.steps):
        then = math.floor(rig.tick + (step + 0.5) / rig.steps - rig.delay) % HISTORY
        arrived = rig.inputs[then] if rig.channel in (AMPLITUDE, DRIVE) else u
        _follow(rig, arrived, h / 2)
        if rig.flow.rigid:  # only the model's own integrator knows its impacts, so the rig has no further effects
            angle = 2 * math.pi * (turn + turns * (step / rig.steps - rig.delay))
            rig.flow.p[rig.forcing], rig.flow.p[rig.omega_place] = rig.amplitudes[then], omega
            advance(rig.flow, (angle - rig.lead) / omega, h, y[OSCILLATOR:], rig.stage)
            _follow(rig, arrived, h / 2)
            continue
        for i in range(size):
            trial[i], total[i] = y[i], 0.0
        for share, weight, onward in ((0.0, 1.0, 0.5), (0.5, 2.0, 0.5), (0.5, 2.0, 1.0), (1.0, 1.0, 0.0)):
            angle = 2 * math.pi * (turn + turns * ((step + share) / rig.steps - rig.delay))
            rig.excitation = _slope(rig, trial, angle, omega, rig.amplitudes[then], rig.stage, slope)
            for i in range(size):
                total[i] += weight * slope[i]
                trial[i] = y[i] + onward * h * slope[i]
        for i in range(size):
            y[i] += h / 6 * total[i]
        _follow(rig, arrived, h / 2)
    rig.tick += 1


@tick_kernel
def run_drives(held: Record, drives: Array, forcing_per_si: float, input_per_si: float, seen: Array) -> None:
    """A tick for each row that begins with (phase, its step, amplitude, channel, u).

    `seen` gets the states, then the excitation.
    """
    rig = held[0]
    for k in range(len(drives)):
        move(rig, drives[k, 0], drives[k, 1], drives[k, 2] * forcing_per_si, drives[k, 4] * input_per_si)
        for i in range(rig.n):
            seen[k, i] = rig.y[OSCILLATOR + i]
        seen[k, 0] += rig.y[MODE]
        seen[k, rig.n] = rig.excitation
