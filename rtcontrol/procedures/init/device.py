"""`init --port`: a rig file with no model, from a data sheet and what the device says of itself. Nothing moves."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from rtcontrol.errors import InputError
from rtcontrol.files import atomic_write, check_output
from rtcontrol.link import messages, spec
from rtcontrol.link.access import load_keys
from rtcontrol.link.addresses import SOUND_CARD, connect, is_serial
from rtcontrol.link.cards import list_cards
from rtcontrol.link.client import Client
from rtcontrol.models.units import UNITS
from rtcontrol.rig.loading import USB_BAUD, build_rig, load_rig
from rtcontrol.rig.rig import MOTION_UNITS, Rig
from rtcontrol.rig.schema import BAUD, MEASURES, Access
from rtcontrol.rig.sheet import SPARE_MS, UART_MS, USB_MS, Sheet, link_keys, sheet_keys
from rtcontrol.runtime.helpers import reached

PINGS = 20
CARD_HORIZON_MS = 40.0
LEAST_SAMPLES = 8  # in a period at the band's upper end
LONGEST_BLOCK_MS = 3.0  # a longer one would delay the feedback too much
CHANNELS = ("drive", "force", "amplitude", "gap")  # the first that the device has will steer
COMMENTS = {
    "band_hz": "the resonance lies in here",
    "max_forcing": "the forcing and the feedback together stay within this",
    "travel_mm": "on each side of zero. The rig trips beyond this.",
    "lead_samples": "a command starts this long after the sample that it answers",
    "natural_frequency_hz": "these two only set the model units",
    "sensor_full_scale": "the reading, in m, m/s or m/s^2, at which the input clips",
    "output_full_scale_v": "the peak of the loudest signal",
    "max_input": "the bounds on the feedback and its rate, in model units",
}
PREFACE = """\
# A rig with no model. `rtcontrol identify` learns one. docs/rig-files.md lists every key.
# A sweep or a trace finds an amplitude that suits the rig. To choose the forcing yourself, add [parameters] with
# forcing_hz and forcing_amplitude, or give those with --set.
"""


class SoundCard(NamedTuple):
    """What the user says of one."""

    sensor: str | None = None
    sensor_full_scale: float | None = None
    output_full_scale_v: float | None = None
    allow_default_output: bool = False


def start_from_device(
    file: Path,
    port: str,
    band_hz: tuple[float, float],
    travel_mm: float,
    max_forcing: float,
    access: Access,
    baud: int | None,
    card: SoundCard | None = None,
    coupling_hz: Callable[[str], float | None] = lambda measures: None,
) -> Rig:
    """`coupling_hz` is asked for the corner of the sensor's AC coupling, once it is known what that measures."""
    is_baud_given, baud = baud is not None, baud or BAUD
    if not 1e-3 <= band_hz[0] < band_hz[1] <= 1e4:
        raise InputError(
            f"--band-hz is {band_hz[0]:g} to {band_hz[1]:g}. Give two from 0.001 to 10000, the lower first."
        )
    for flag, value in (("--travel-mm", travel_mm), ("--max-forcing", max_forcing)):
        if not 1e-6 <= value <= 1e4:
            raise InputError(f"{flag} is {value:g}. Give a number from 1e-06 to 10000.")
    check_output(file)
    with contextlib.ExitStack() as stack:
        address, audio = port, _audio_keys(port, card or SoundCard(), max_forcing)
        if card and audio:
            rough = sheet_keys(
                Sheet(band_hz, travel_mm, max_forcing, math.ceil(32 * band_hz[1]) + 1000, str(card.sensor))
            )
            address = stack.enter_context(reached(build_rig(str(file), file.parent, rough | audio, None), port, True))
        transport = connect(address, baud, load_keys(access, Path.cwd()))
        client = stack.enter_context(contextlib.closing(Client(transport, port, None, messages.VERSION)))
        info, round_trip_ms = client.info, _round_trip_ms(client, port)
    _check_device(info, band_hz, max_forcing)
    sheet = Sheet(
        band_hz=band_hz,
        travel_mm=travel_mm,
        max_forcing=max_forcing,
        rate_hz=info.rate_hz,
        measures=MEASURES[MOTION_UNITS.index(info.sensors[0][1])],
        unit=info.forcing_unit,
        channel=min((each for each in info.channels if each[0] in CHANNELS), key=lambda each: CHANNELS.index(each[0])),
        max_block=info.limits.max_block if info.limits else 1,
        watchdog_ms=info.watchdog_ms,
        round_trip_ms=round_trip_ms,
    )
    keys = sheet_keys(sheet) | audio
    if audio:  # a desktop that also serves the card stalls for longer, and a whole buffer is played from one horizon
        keys["link"] |= {"horizon_ms": CARD_HORIZON_MS, "max_late_percent": 100}
    keys["link"] = {"port": port} | keys["link"] | ({"baud": baud} if baud != BAUD else {})
    if sheet.measures == MEASURES[0]:  # with a model that is written in later, the default would be every state
        keys["sensor"]["states"] = ["x", "v"] if [unit for _, unit in info.sensors[1:2]] == ["m/s"] else ["x"]
    if corner := coupling_hz(sheet.measures):
        keys["sensor"]["coupling_hz"] = corner
    if given := access.model_dump(exclude_defaults=True):
        keys["access"] = given
    if is_serial(port):
        _fit_the_baud(file, keys, sheet)
        if is_baud_given and keys["link"].get("baud", BAUD) != baud:
            remedy = "Raise the baud or lower the rate in the firmware. Over native USB, leave --baud out"
            raise InputError(f"--baud is {baud}, which cannot carry {info.rate_hz} samples a second. {remedy}.")
    rig = build_rig(str(file), file.parent, keys, None)
    rig.refuse(spec.mismatches(rig, info))
    with atomic_write(file) as draft:
        draft.write_text(_text(keys), encoding="utf-8")
    return load_rig(file)


def _audio_keys(port: str, card: SoundCard, max_forcing: float) -> dict[str, Any]:
    flags = "--sensor, --sensor-full-scale and --output-full-scale-v"
    if not port.startswith(SOUND_CARD):
        if card != SoundCard():
            raise InputError(f"{flags} are for a sound card. Any other device tells those itself, so leave them out.")
        return {}
    if card.sensor is None or card.sensor_full_scale is None or card.output_full_scale_v is None:
        raise InputError(f"A sound card cannot tell what it is wired to, so give {flags}. {list_cards()}")
    if card.sensor not in MEASURES:
        raise InputError(f"--sensor is '{card.sensor}'. Choose from: {', '.join(MEASURES)}.")
    if not (0 < card.sensor_full_scale <= 1e6 and 0 < card.output_full_scale_v <= 1e3):
        raise InputError("Give --sensor-full-scale from above 0 to 1e6, and --output-full-scale-v up to 1000.")
    if max_forcing > card.output_full_scale_v:
        raise InputError(
            f"--max-forcing is {max_forcing:g} V, but the card gives {card.output_full_scale_v:g}. Lower it."
        )
    return {"audio": {key: value for key, value in card._asdict().items() if key != "sensor"}}


def _round_trip_ms(client: Client, port: str) -> float:
    """A device in lockstep has no clock, so the usual time stands in. A ping is shorter than any other packet."""
    trips = []
    for token in range(0 if client.info.lockstep else PINGS):
        began = time.perf_counter()
        client.send(messages.PING, token)
        while time.perf_counter() - began < 0.1:
            if any(answer[0] == messages.PONG and answer[-1] == token for answer in client.receive(0.1)):
                trips.append(1e3 * (time.perf_counter() - began))
                break
    if not trips:
        return Sheet.round_trip_ms
    usual = sorted(trips)[len(trips) * 3 // 4]
    if port.startswith(SOUND_CARD):
        # A ping waits for the card's next buffer, but a command is there before it. A lead of a whole buffer would only
        # delay the feedback by one more.
        return usual / 4 - SPARE_MS
    return max(usual, USB_MS) + UART_MS if is_serial(port) else usual


def _check_device(info: messages.Info, band_hz: tuple[float, float], max_forcing: float) -> None:
    if not info.sensors or info.sensors[0][1] not in MOTION_UNITS:
        units = ", ".join(MOTION_UNITS)
        raise InputError(f"The device measures {info.sensors}. Its first sensor must be in one of {units}.")
    if not any(name in CHANNELS for name, *_ in info.channels):
        raise InputError(f"The device has none of the channels {', '.join(CHANNELS)}. Give its firmware 'drive'.")
    for unit in (info.forcing_unit, *(unit for name, unit, *_ in info.channels if name in CHANNELS)):
        if unit not in UNITS:
            raise InputError(
                f"The device gives an output in '{unit}'. Make its firmware use one of {', '.join(UNITS)}."
            )
    least, most = (info.limits.min_hz, info.limits.max_hz) if info.limits else (0, math.inf)
    most = min(most, info.rate_hz / LEAST_SAMPLES)
    if not least <= band_hz[0] < band_hz[1] <= most:
        raise InputError(f"--band-hz goes beyond the {least:.4g} to {most:.4g} Hz that the device allows. Narrow it.")
    if max_forcing * spec.INSIDE > info.max_forcing:
        allowed = f"{info.max_forcing:.4g} {info.forcing_unit}"
        raise InputError(f"--max-forcing is {max_forcing:g}, but the device allows {allowed}. Lower it.")


def _fit_the_baud(file: Path, keys: dict[str, Any], sheet: Sheet) -> None:
    """Longer blocks need fewer bytes. A rate that no UART at this baud carries must come over native USB."""
    first = keys["link"]["block_samples"]
    longest = min(max(math.floor(LONGEST_BLOCK_MS * 1e-3 * sheet.rate_hz), first), sheet.max_block)
    for block in range(first, longest + 1):
        link = keys["link"] | link_keys(sheet, block)
        rig = build_rig(str(file), file.parent, keys | {"link": link}, None)
        if spec.baud_needed(rig, sheet.rate_hz) <= rig.link.baud:
            keys["link"] = link
            return
    keys["link"]["baud"] = max(USB_BAUD, spec.baud_needed(build_rig(str(file), file.parent, keys, None), sheet.rate_hz))


def _text(keys: dict[str, Any]) -> str:
    lines = []
    for line in tomlkit.dumps(keys).splitlines():
        comment = COMMENTS.get(line.partition(" =")[0])
        lines.append(f"{line:27} # {comment}" if comment else line)
    return PREFACE + "\n".join(lines) + "\n"
