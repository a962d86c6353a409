"""The keys of a rig with no model, from three facts off its data sheet and from what its device says of itself."""

import math
from dataclasses import dataclass
from typing import Any

from rtcontrol.models.units import Scale
from rtcontrol.rig.schema import VERSION

ANSWERS = 8  # by the host, in a period at the band's upper end
ANSWERS_HZ = 125, 1000  # but no more seldom than the first, and no more often than the second
SPARE_MS = 1.0  # of lead, beyond the link's round trip
USB_MS, UART_MS = 4.0, 1.0  # that a round trip may spend in USB, and that its bytes take at the usual baud
HORIZON_MS = 24.0
SLEW = 3.0  # u may change as fast as a sine of full size at this many times the band's upper end


@dataclass(frozen=True)
class Sheet:
    band_hz: tuple[float, float]
    travel_mm: float
    max_forcing: float
    # From the device.
    rate_hz: int
    measures: str
    unit: str = "V"
    channel: tuple[str, str, float, float] = ("drive", "V", math.inf, math.inf)  # name, unit, reach and speed
    max_block: int = 40
    watchdog_ms: float = 100
    round_trip_ms: float = 0.5


def _rounded_down(value: float) -> float:
    """To three figures."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / step + 1e-4) * step:.3g}")


def suited_block(rate_hz: int, highest_hz: float) -> int:
    """Samples for each answer of the host, with the band's upper end at `highest_hz`."""
    return max(int(rate_hz / max(ANSWERS * highest_hz, ANSWERS_HZ[0])), math.ceil(rate_hz / ANSWERS_HZ[1]))


def link_keys(sheet: Sheet, block: int) -> dict[str, Any]:
    """A command may wait a whole block for the device to look, and a horizon must cover two blocks."""
    lead = block + math.ceil((sheet.round_trip_ms + SPARE_MS) * 1e-3 * sheet.rate_hz)
    horizon_ms = min(max(HORIZON_MS, math.ceil(2e3 * block / sheet.rate_hz)), sheet.watchdog_ms)
    return {"rate_hz": sheet.rate_hz, "block_samples": block, "lead_samples": lead, "horizon_ms": horizon_ms}


def bound_keys(
    scale: Scale, channel: tuple[str, str, float, float], most: float, highest_hz: float
) -> dict[str, float]:
    """For a device's channel, whose input is also to stay under `most`."""
    _, unit, reach, speed = channel
    reach = min(reach, most)
    speed = min(speed, SLEW * 2 * math.pi * highest_hz * reach)
    bounds = {"max_input": reach / scale.si(unit), "max_rate": speed * scale.si("s") / scale.si(unit)}
    return {key: _rounded_down(value) for key, value in bounds.items()}


def sheet_keys(sheet: Sheet) -> dict[str, Any]:
    (low, high), (name, unit, *_) = sheet.band_hz, sheet.channel
    scale = Scale(_rounded_down(math.sqrt(low * high)), 10.0 ** math.floor(math.log10(sheet.travel_mm)), 1.0)
    most = sheet.max_forcing if unit == sheet.unit else math.inf
    return {
        "version": VERSION,
        "shaker": {"band_hz": [low, high], "max_forcing": sheet.max_forcing, "unit": sheet.unit},
        "sensor": {"measures": sheet.measures},
        "safety": {"travel_mm": sheet.travel_mm, "watchdog_ms": min(sheet.watchdog_ms, 100)},
        "link": link_keys(sheet, min(suited_block(sheet.rate_hz, high), sheet.max_block)),
        "scale": {"natural_frequency_hz": scale.natural_frequency_hz, "length_mm": scale.length_mm},
        "control": {"channel": name},
        "channels": {name: bound_keys(scale, sheet.channel, most, high)},
    }
