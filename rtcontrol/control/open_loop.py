"""The open-loop check: whether anything responds to the input, whichever channel carries it. It knows no model.

The first sensor is judged in windows of half a forcing period. It responds if it moves by more than it would at rest,
or if it has followed the forcing's phase since the last window in which it did.
"""

import cmath
import math

from rtcontrol.control.spikes import Median, despiked
from rtcontrol.models.jit import Struct, inner

DRIVEN = 0.25  # the drive, as a share of the rig file's forcing, above which a sensor must show motion
LEAST_WINDOW = 32  # samples, which give a variance to within a quarter
MOVING = 2.0  # times the variance at rest
COHERENT = 12.0  # noise alone follows the forcing this well in one window of e¹²
COLLAPSE = 100.0  # times the variance at rest: motion that was this large cannot end within a period
LONGEST = 20.0  # periods of the rig file's forcing that may go unanswered, however gently they are given


class Window(Struct):
    """Sums over its samples. Readings count from the first, so that a constant one has no variance at all."""

    count: int
    origin: float
    readings: float
    squares: float
    bends: float  # squares of second differences, which show white noise and hardly any motion
    skips: float  # squares of differences over two samples, which show it too, but no tone near half the rate
    carrier: complex
    products: complex  # of the reading and the carrier
    inputs: float  # squares of u


class OpenLoop(Struct):
    per_input: float  # the drive that a unit of u counts as
    per_level: float  # and the rig file's forcing
    patience: int  # samples
    floor: float  # the rms that the sensor shows at rest
    median: Median
    repeats: int  # of the reading, in a row
    window: Window
    input_drive: float  # in the last window
    last_variance: float
    # Of the last windows that responded. Both fade as fast as a motion can.
    variance: float
    answered: float  # the drive
    # Since then.
    collapsed: bool
    correlation: complex  # these two are weighted by the drive, so that a quiet start dilutes nothing
    samples: float
    driven: int  # samples with any drive
    pushed: int  # and with enough of it to expect an answer soon
    exposure: float  # forcing periods, weighted by the drive


@inner
def _noise(window: Window) -> float:
    """The variance of what is too fast to be motion.

    Second differences multiply that of white noise by 1² + 2² + 1² = 6, and that of a tone by at most 4² = 16.
    """
    white = min(window.bends / 6, window.skips / 2)
    return max(white, window.bends / 16) / window.count


@inner
def _end_window(check: OpenLoop, drive: float) -> None:
    window, count = check.window, check.window.count
    mean = window.readings / count
    variance = window.squares / count - mean**2
    at_rest = max(_noise(window), check.floor**2)
    check.correlation += drive * (window.products - mean * window.carrier)
    check.samples += drive**2 * count
    check.input_drive = check.per_input * math.sqrt(2 * window.inputs / count)
    if variance > MOVING * at_rest or abs(check.correlation) ** 2 > COHERENT * at_rest * check.samples:
        check.variance = max(min(variance, check.last_variance), check.variance / 4)  # a burst is no motion
        check.answered = max(drive, check.answered / 2)
        check.collapsed, check.correlation, check.exposure = False, 0j, 0.0
        check.samples, check.driven, check.pushed = 0.0, 0, 0
    else:
        check.variance /= 4
        check.collapsed = check.variance > COLLAPSE * at_rest or (check.collapsed and drive > 0)
    check.last_variance = variance
    window.count, window.carrier, window.products = 0, 0j, 0j
    window.readings = window.squares = window.bends = window.skips = window.inputs = 0.0


def is_open(check: OpenLoop, reading: float, level: float, u: float, phase: float, turns: float) -> float:
    """Take in a sample, and return 1 if nothing responds.

    `turns` is the share of a forcing period from one to the next.
    """
    window, last, second_last = check.window, check.median.last, check.median.second_last
    median = despiked(check.median, reading)  # a lone spike is no response
    check.repeats = check.repeats + 1 if reading == last else 0
    if not window.count:
        window.origin = median
    carrier, moved = cmath.exp(2j * math.pi * phase), median - window.origin
    window.count += 1
    window.readings += moved
    window.squares += moved**2
    window.bends += (reading - 2 * last + second_last) ** 2
    window.skips += (reading - second_last) ** 2
    window.carrier += carrier
    window.products += moved * carrier
    window.inputs += u**2

    drive, length = check.per_level * level + check.input_drive, max(0.5 / turns, LEAST_WINDOW)
    check.driven += drive > 0
    check.pushed += drive > DRIVEN / 4
    check.exposure += drive * turns
    if window.count >= length:
        _end_window(check, drive)

    patience = max(check.patience, 2 * length + 2)
    died = check.collapsed and check.driven >= patience and drive > check.answered / 2
    harder = check.pushed >= patience and drive > max(DRIVEN, 2 * check.answered)
    return 1.0 if died or harder or (check.exposure > LONGEST and check.driven >= patience) else 0.0
