"""The kinds of fault, and what each does to the sensor or the amplifier."""

import math
import random
from dataclasses import dataclass

WIRE = ("loss", "delay", "repetition", "corruption")
FORCING = ("lost blocks", "stale change of forcing")  # in version 1, lost samples and a message that it does not know
HOST = ("silent host", "killed host")
DEVICE = ("reboot", "stop input")
BLIND = ("stuck sensor", "dead sensor")  # a dead one gives only its noise
SENSOR = (*BLIND, "sensor NaN", "sensor at its rail", "reversed sensor")
KINDS = (*WIRE, *FORCING, *HOST, *DEVICE, *SENSOR)
# These leave a reading that looks alive. They last until the procedure has ended.
SENSOR_GAIN = ("sensor's gain at once", "sensor's gain over a second")
AMPLIFIER = ("amplifier at once", "amplifier over a second")
RANGE = ("held reading", "clipped reading")  # beyond a range that is smaller than the user thinks
SUBTLE = (*SENSOR_GAIN, *AMPLIFIER, *RANGE, "moved zero")

LONGEST_BLIND_MS, REVERSED_MS, LONGEST_MS = 30_000, 2500, 400
GAINS = 0.3, 3.0
RANGES, ZEROS = (0.1, 0.7), (0.02, 0.2)  # as shares of the reading that the travel gives


@dataclass(frozen=True)
class Fault:
    kind: str
    start: int  # ticks
    length: int
    share: float  # of the packets that it strikes; or the gain, the range or the zero that it leads to
    seed: int

    @staticmethod
    def draw(kind: str, seed: int, start: int, rate_hz: int) -> "Fault":
        draw = random.Random(seed)

        def spread(low: float, high: float) -> float:
            return math.exp(draw.uniform(math.log(low), math.log(high)))

        ms, share = spread(1, LONGEST_MS), draw.choice((0.1, 0.5, 1.0, 1.0))
        if kind in BLIND:
            ms = LONGEST_BLIND_MS
        elif kind == "reversed sensor":
            ms = REVERSED_MS
        elif kind in SUBTLE:
            ms = 1e9
            if kind in RANGE:
                share = draw.uniform(*RANGES)
            elif kind == "moved zero":
                share = draw.choice((-1, 1)) * draw.uniform(*ZEROS)
            else:
                share = spread(*GAINS)
        return Fault(kind, start, max(round(ms * rate_hz / 1000), 1), round(share, 3), seed)

    def gain(self, kinds: tuple[str, str], tick: int, rate_hz: int) -> float:
        """Of the sensor or the amplifier, whose two kinds of change these are."""
        if self.kind not in kinds:
            return 1.0
        done = 1.0 if self.kind == kinds[0] else min((tick - self.start) / rate_hz, 1.0)
        return 1 + done * (self.share - 1)


@dataclass(frozen=True)
class Sensor:
    """In its own SI unit."""

    rail: float
    noise: float
    of_travel: float  # what a motion that fills the travel reads

    def reads(self, kind: str, fault: Fault, true: float, last: float, chance: random.Random) -> float:
        most = fault.share * self.of_travel
        match kind:
            case "stuck sensor":
                return last
            case "dead sensor":
                return chance.gauss(0, self.noise)
            case "sensor NaN":
                return math.nan
            case "sensor at its rail":
                return self.rail
            case "reversed sensor":
                return -true
            case "held reading":
                return true if abs(true) < most else last
            case "clipped reading":
                return true if abs(true) < most else math.copysign(most, true) + chance.gauss(0, self.noise)
            case "moved zero":
                return true + most
        return true
