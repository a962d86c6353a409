"""The true periodic responses of `shaker-any`, by harmonic balance.

The simulated device integrates in time. This works in frequency, from equations that are written out again, and takes
only the rig's numbers from it. It leaves out drift.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from firmware_sim.any_rig.parts import Parts
from rtcontrol.models.jit import Array

HARMONICS, POINTS = 20, 256
ORDERS = np.arange(HARMONICS + 1)
ANGLES = 2 * math.pi * np.arange(POINTS) / POINTS
BASIS = np.vstack([np.cos(np.outer(ORDERS, ANGLES)), -np.sin(np.outer(ORDERS[1:], ANGLES))])
SIZE = len(BASIS)
OMEGA = np.eye(2 * SIZE + 1)[-1]  # its place among the unknowns
LONGEST_STEP, MOST_STEPS = 0.03, 4000


def _phasors(values: Array) -> Array:
    return np.asarray(values[..., : HARMONICS + 1] + 1j * np.insert(values[..., HARMONICS + 1 :], 0, 0, axis=-1))


def _values(phasors: Array) -> Array:
    return np.concatenate([phasors.real, phasors.imag[..., 1:]], axis=-1)


def _spectrum(waves: Array) -> Array:
    return np.asarray(np.fft.rfft(waves)[..., : HARMONICS + 1] * np.where(ORDERS, 2, 1) / POINTS)


def _forces(parts: Parts, x: Array, v: Array, tip: Array, tip_speed: Array) -> tuple[Array, Array]:
    """The whole restoring force, and the stops' part in it."""
    spring = parts.spring
    force = spring.bias + x * (spring.stiffness + spring.cubic * x * x) + 2 * parts.damping * v
    for place in (spring.magnet_above, spring.magnet_below) if spring.pull else ():
        force += 3 * spring.pull * (x - place) / np.hypot(x - place, spring.magnet_height) ** 5
    if parts.joint_stiffness:  # it unloads from each end of the swing until it slips
        low, high = x.min(axis=-1, keepdims=True), x.max(axis=-1, keepdims=True)
        held = np.minimum(parts.joint_slip, (high - low) / 2)
        force += parts.joint_stiffness * np.where(
            v > 0, np.minimum(x - low - held, held), np.maximum(x - high + held, -held)
        )
    contact = np.zeros_like(x)
    for side, place in ((1, spring.stop_above), (-1, spring.stop_below)) if spring.stop_stiffness else ():
        pressed = np.maximum(side * (tip - place), 0) ** spring.stop_power
        contact += side * spring.stop_stiffness * pressed * (1 + parts.stop_loss * side * tip_speed)
    return force + contact, contact


def _balance(parts: Parts, volts: float, unknown: Array) -> tuple[Array, Array, Array]:
    """`unknown` has rows of x, the second mode and omega. Returns their miss, what the sensor sees, and the push."""
    x, mode, omega = _phasors(unknown[:, :SIZE]), _phasors(unknown[:, SIZE:-1]), unknown[:, -1:]
    s = 1j * ORDERS * omega
    waves = (_values(each) @ BASIS for each in (x, s * x, x + mode, s * (x + mode)))
    force, contact = map(_spectrum, _forces(parts, *waves))

    held = np.sinc(omega * parts.tick / (2 * math.pi)) * omega / np.hypot(omega, parts.amplifier_corner)
    amplified = parts.gain * parts.saturation_v * _spectrum(np.tanh(volts * held * np.cos(ANGLES) / parts.saturation_v))
    coil = 1 / (1 + s / parts.coil_corner)
    armature = (
        s * s + 2 * parts.suspension_damping * parts.suspension * s + parts.suspension**2 + coil * parts.back_emf * s
    )
    if parts.stinger:
        stinger = parts.stinger * (1 + 0.02 * s)
        z = (coil * amplified + stinger * x / parts.armature_mass) / (armature + stinger / parts.armature_mass)
        push, seen = stinger * (z - x), x + mode
    else:
        z = (coil * amplified + force / parts.armature_mass) / armature
        push, seen = -s * s * z, x + mode + z * bool(parts.derivative)
    of_mode = mode - parts.mode_share * (push - contact) / (
        s * s + 0.04 * parts.mode_frequency * s + parts.mode_frequency**2
    )
    return np.hstack([_values(s * s * x + force - push), _values(of_mode)]), seen, push


def _solved(parts: Parts, volts: float, guess: Array, normal: Array) -> tuple[Array, Array] | None:
    """Newton's method in the plane through `guess`. Returns the point and the branch's tangent."""
    point = guess.copy()
    for _ in range(8):
        misses = _balance(parts, volts, np.vstack([point, point + 1e-7 * np.eye(len(point))]))[0]
        system = np.vstack([(misses[1:] - misses[0]).T / 1e-7, normal])
        step, tangent = np.linalg.solve(system, np.column_stack([np.append(-misses[0], 0), OMEGA])).T
        point += step
        if np.abs(step).max() < 1e-6:
            return point, tangent / np.linalg.norm(tangent)
    return None


@dataclass(frozen=True)
class Branch:
    """Finely sampled along it."""

    parts: Parts
    volts: float
    points: Array

    @property
    def hz(self) -> Array:
        return self.points[:, -1] * self.parts.natural_frequency_hz

    @property
    def peak_to_peak_mm(self) -> Array:
        return np.asarray(
            np.ptp(_values(_balance(self.parts, self.volts, self.points)[1]) @ BASIS, axis=1) * self.parts.travel_mm
        )

    @property
    def reach(self) -> Array:
        """From zero, as a share of the travel."""
        return np.asarray(np.abs(_values(_balance(self.parts, self.volts, self.points)[1]) @ BASIS).max(axis=1))

    @property
    def excitation(self) -> Array:
        """Its first harmonic, in m/s²."""
        unit = self.parts.travel_mm * 1e-3 * (2 * math.pi * self.parts.natural_frequency_hz) ** 2
        return np.asarray(np.abs(_balance(self.parts, self.volts, self.points)[2][:, 1]) * unit)

    def folds(self, prominence: float) -> list[float]:
        """Those after which the branch goes back by this share of the frequency."""
        found, way, furthest = [], np.sign(self.hz[1] - self.hz[0]), self.hz[0]
        for hz in self.hz:
            if way * (hz - furthest) > 0:
                furthest = hz
            elif way * (furthest - hz) > prominence * furthest:
                found.append(float(furthest))
                way, furthest = -way, hz
        return found

    def at(self, hz: float) -> "Branch":
        """Its points at this frequency."""
        found, along = [], self.hz
        for k in np.flatnonzero(np.diff(along > hz)):
            guess = self.points[k] + (hz - along[k]) / (along[k + 1] - along[k]) * (self.points[k + 1] - self.points[k])
            found.append((_solved(self.parts, self.volts, guess, OMEGA) or [guess])[0])
        return Branch(self.parts, self.volts, np.reshape(found, (-1, len(OMEGA))))


def _walk(parts: Parts, volts: float, start: float, end: float) -> Iterator[Array]:
    """Pseudo-arclength steps from rest, until omega leaves the range or the motion the travel."""

    point = np.zeros(2 * SIZE + 1)
    point[0], point[-1] = parts.spring.rest, start
    for share in (0.01, 0.3, 0.6, 1):
        found = _solved(parts, share * volts, point, OMEGA)
        assert found, "the branch has no start"
        point, tangent = found
    tangent, length = tangent * math.copysign(1, end - start), 0.003
    for _ in range(MOST_STEPS):
        yield point
        if not min(start, end) <= point[-1] <= max(start, end) or np.abs(point[:SIZE] @ BASIS).max() > 1.1:
            return
        length = min(1.5 * length, LONGEST_STEP, 0.15 * math.hypot(point[1], point[HARMONICS + 1]) + 0.004)
        while not (found := _solved(parts, volts, point + length * tangent, tangent)) or (
            found[1] @ tangent < 0.99 and length > 2e-4
        ):
            if (length := length / 2) < 1e-7:
                return
        point, tangent = found


def true_branch(parts: Parts, volts: float, from_hz: float, to_hz: float) -> Branch:
    """The one that grows out of rest at `from_hz`."""
    natural = parts.natural_frequency_hz
    return Branch(parts, volts, np.array(list(_walk(parts, volts, from_hz / natural, to_hz / natural))))
