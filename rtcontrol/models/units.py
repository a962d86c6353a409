"""The one place where model units meet SI."""

import math
from dataclasses import dataclass

# Each unit as powers of the length scale, the natural angular frequency, the mass and the voltage scale.
UNITS = {
    "1": (0, 0, 0, 0),
    "s": (0, -1, 0, 0),
    "m": (1, 0, 0, 0),
    "m/s": (1, 1, 0, 0),
    "m/s^2": (1, 2, 0, 0),
    "N": (1, 2, 1, 0),
    "N/m": (0, 2, 1, 0),
    "N/m^3": (-2, 2, 1, 0),
    "N s/m": (0, 1, 1, 0),
    "rad": (0, 0, 0, 0),
    "rad/s": (0, 1, 0, 0),
    "N m": (2, 2, 1, 0),
    "V": (0, 0, 0, 1),
    "A": (2, 3, 1, -1),
    "C": (2, 2, 1, -1),
    "ohm": (-2, -3, -1, 2),
}


@dataclass(frozen=True)
class Scale:
    """tau = ω_n t and x = y / y₀."""

    natural_frequency_hz: float
    length_mm: float
    mass_kg: float
    voltage_v: float = 1.0

    def si(self, unit: str) -> float:
        """How many of the SI `unit` make one model unit."""
        bases = (self.length_mm * 1e-3, 2 * math.pi * self.natural_frequency_hz, self.mass_kg, self.voltage_v)
        return math.prod(base**power for base, power in zip(bases, UNITS[unit], strict=True))


def state_unit(position: int, angles: int) -> str:
    """Unless a model says otherwise, its states come in pairs: a displacement or an angle, then its rate."""
    return ("rad" if angles >> (position - position % 2) & 1 else "m") + "/s" * (position % 2)
