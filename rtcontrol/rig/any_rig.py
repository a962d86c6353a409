"""What the experimenter of `shaker-any` or `shaker-modes` knows. The device draws the rest from the same seed."""

import math
import random
from typing import NamedTuple

from rtcontrol.rig.schema import MEASURES
from rtcontrol.rig.sheet import Sheet

OSCILLATORS = ("hardening", "softening", "magnets", "wells", "stop", "stops")


class Outline(NamedTuple):
    sheet: Sheet
    # The band has to hold the resonance, so these are drawn with it. No controller reads them.
    oscillator: str
    natural_frequency_hz: float
    shift: float  # of the resonance within the travel, as a share of that


def draw_outline(seed: int, second_mode: bool = False) -> Outline:
    uniform = random.Random(f"outline {seed}").random  # only this method is the same in every version of Python

    def between(low: float, high: float) -> float:
        return low + (high - low) * uniform()

    oscillator = OSCILLATORS[int(between(0, len(OSCILLATORS)))]
    measures = MEASURES[int(between(0, 2 if oscillator == "wells" else 3))]
    highest_hz = 200 if second_mode else 60
    natural, shift = 6 * (highest_hz / 6) ** between(0, 1), between(0.05, 0.4)
    moved = {"softening": (1 - shift, 1), "wells": (0.6, 1), "magnets": (1 - shift, 1.1)}
    least, most = moved.get(oscillator, (1, 1 + shift))
    span = between(2, 3)
    low = natural * between(1.04 * most / span, least / 1.04)
    band = float(f"{low:.3g}"), float(f"{low * span:.3g}")
    rate = 10 * math.ceil(natural * between(40, 98) / 10)
    sheet = Sheet(band, round(between(3, 12), 1), float(int(between(2, 6))), rate, measures)
    return Outline(sheet, oscillator, natural, shift)
