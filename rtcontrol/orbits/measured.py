"""Motions that were measured on the rig, as lookup tables. They outrank the model's own."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import ROWS_PER_PERIOD, Table
from rtcontrol.rig.rig import Rig

ALIKE = 0.6  # a motion may differ from its table by this share of its rms
SAME_SHAPE = 0.97  # their correlation, at the best shift in time
NEARER = 2.0  # times nearer than to any other table
TWIN = 0.12  # of their rms: motions of a model that are all this near a measured one are its guesses at that one
POINTS = 64  # in a forcing period, at which motions are compared
SAME_FORCING = 1e-4


class Periodic(NamedTuple):
    """x = Re Σ harmonics[k] exp(ikθ / period), from k = 0, where θ is the forcing's phase."""

    period: int
    harmonics: Array


def can_be_measured(rig: Rig) -> bool:
    """One sensor shows the whole orbit only if the state is a displacement and its rate."""
    return rig.keys.link is not None and rig.model.units == ("m", "m/s")


def table_of(rig: Rig, name: str, orbit: Periodic, omega: float | None = None) -> Table:
    """At the rig file's frequency, or at this one."""
    rows = orbit.period * ROWS_PER_PERIOD
    spectrum = orbit.harmonics * np.append(rows, [rows / 2] * (len(orbit.harmonics) - 1))
    rates = 1j * (omega or rig.parameters["omega"]) / orbit.period * np.arange(len(spectrum))
    states = np.ascontiguousarray(np.fft.irfft([spectrum, rates * spectrum], rows).T)
    return Table(name, orbit.period, states, rig.keys.model, dict(rig.parameters), measured=True)


def as_keys(rig: Rig, orbit: Periodic) -> dict[str, Any]:
    """A table of [motions]. x is the sum of cosines and sines of k / period times the forcing's phase, from k = 0."""
    in_mm, omega = orbit.harmonics * rig.scale.length_mm, rig.parameters["omega"]
    digits = 4 - math.floor(math.log10(np.abs(in_mm[1:]).max()))
    return {
        "forcing_hz": float(f"{omega * rig.scale.natural_frequency_hz:.6g}"),
        "forcing_amplitude": float(f"{rig.parameters[str(rig.model.forcing)] * rig.command_per_forcing():.6g}"),
        "period": orbit.period,
        "cosines_mm": (in_mm.real.round(digits) + 0.0).tolist(),
        "sines_mm": (0.0 - in_mm.imag.round(digits)).tolist(),
    }


def measured_tables(rig: Rig) -> list[Table]:
    """Those of the rig file that belong to its present forcing."""
    tables = []
    for name, motion in (rig.keys.motions or {}).items():
        hertz = rig.parameters["omega"] * rig.scale.natural_frequency_hz
        amplitude = rig.parameters[str(rig.model.forcing)] * rig.command_per_forcing()
        if np.allclose([hertz, amplitude], [motion.forcing_hz, motion.forcing_amplitude], SAME_FORCING, 0):
            harmonics = (np.array(motion.cosines_mm) - 1j * np.array(motion.sines_mm)) / rig.scale.length_mm
            tables.append(table_of(rig, name.lower(), Periodic(motion.period, harmonics)))
    return tables


def _wave(table: Table) -> Array:
    count = POINTS * table.period
    return np.asarray(table.states[np.arange(count) * len(table.states) // count, 0])


def difference(table: Table, other: Table) -> tuple[float, int]:
    """The rms difference in x as a share of `other`'s rms, and the forcing periods to move `table` on by."""
    if table.period != other.period:
        return math.inf, 0
    x, y = _wave(table), _wave(other)
    return min((float(np.sqrt(np.mean((np.roll(x, -POINTS * k) - y) ** 2)) / y.std()), k) for k in range(table.period))


def counterpart(table: Table, others: Sequence[Table]) -> int | None:
    """Which of the others is the same motion, though perhaps at another size."""
    apart = [difference(table, other)[0] * other.states[:, 0].std() for other in others]
    if not apart:
        return None
    best, (least, second, *_) = int(np.argmin(apart)), sorted([*apart, math.inf])
    if not (least < ALIKE * others[best].states[:, 0].std() and NEARER * least < second):
        return None
    x, y = (np.fft.rfft((wave - wave.mean()) / wave.std()) for wave in map(_wave, (table, others[best])))
    return best if np.fft.irfft(x * y.conj()).max() > SAME_SHAPE * POINTS * table.period else None


def twins_of(table: Table, others: Sequence[Table]) -> list[Table]:
    """Near a graze, a model can have several motions where the rig has one."""
    return [other for other in others if difference(table, other)[0] < TWIN]


def in_place_of(table: Table, other: Table) -> Table:
    """With the other's name, and its phases counted as the other's are."""
    states = np.roll(table.states, -difference(table, other)[1] * len(table.states) // table.period, axis=0)
    return Table(other.name, table.period, states, other.model, other.parameters, measured=True)
