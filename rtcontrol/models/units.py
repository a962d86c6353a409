"""The one place where model units meet SI."""

import math
from dataclasses import dataclass

# Each unit as powers of the length scale, the natural angular frequency and the mass.
UNITS = {
    "1": (0, 0, 0),
    "s": (0, -1, 0),
    "m": (1, 0, 0),
    "m/s": (1, 1, 0),
    "m/s^2": (1, 2, 0),
    "N": (1, 2, 1),
    "N/m": (0, 2, 1),
    "N/m^3": (-2, 2, 1),
}


@dataclass(frozen=True)
class Scale:
    """tau = ω_n t and x = y / y₀."""

    natural_frequency_hz: float
    length_mm: float
    mass_kg: float

    def si(self, unit: str) -> float:
        """How many of the SI `unit` make one model unit."""
        bases = (self.length_mm * 1e-3, 2 * math.pi * self.natural_frequency_hz, self.mass_kg)
        return math.prod(base**power for base, power in zip(bases, UNITS[unit], strict=True))


def state_unit(position: int) -> str:
    """States come in pairs: a displacement, then its velocity."""
    return "m/s" if position % 2 else "m"
