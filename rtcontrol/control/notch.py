"""A notch that takes a further mode out of a signal, for what knows only the first: the swing and the witness."""

import math

from rtcontrol.models.jit import Struct, inner

WIDTH = 0.15  # the damping ratio of its poles. A nonlinear spring moves that mode by a few per cent.


class Notch(Struct):
    angle: float  # through which the mode turns in a step, or 0 if there is none
    last: float  # of the signal, and then of what has passed
    second_last: float
    passed: float
    second_passed: float


def notch_gain(frequency: float, omega: float) -> complex:
    """As a phasor at `omega`. A frequency of 0 means no notch."""
    detuned = frequency**2 - omega**2
    return detuned / (detuned + 2j * WIDTH * frequency * omega) if frequency else 1.0


@inner
def coefficients(angle: float) -> tuple[float, float, float]:
    """Of the bilinear transform, warped to that frequency: the gain, and the two of the denominator."""
    width = WIDTH * math.sin(angle)
    return 1 / (1 + width), -2 * math.cos(angle) / (1 + width), (1 - width) / (1 + width)


@inner
def notched(notch: Notch, value: float) -> float:
    passed = value
    if notch.angle and math.isfinite(notch.passed):
        gain, first, second = coefficients(notch.angle)
        passed = gain * (value + notch.second_last) + first * (notch.last - notch.passed) - second * notch.second_passed
    notch.last, notch.second_last = value, notch.last
    notch.passed, notch.second_passed = passed, notch.passed if math.isfinite(notch.passed) else passed
    return passed
