"""What a rig file asks of a link and a device, in SI, and whether they can give it."""

import bisect
import math
from collections.abc import Mapping

from rtcontrol.link import messages
from rtcontrol.link.framing import frame
from rtcontrol.link.messages import Info, encode
from rtcontrol.link.serial_port import usual_baud
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MAX_RATE_HZ

USABLE_BAUD = 0.9  # of the line, which leaves room to catch up after a stall
# Inputs come back as 32-bit floats. This much inside the bounds, rounding cannot carry them outside.
INSIDE = 1 - 1e-4
MIN_COUNTS_PER_STEP = 8
FIRST_MAX_HZ = 20_000  # the highest rate in version 1
CONTACT = 2.0  # times the acceleration of a sine of the same size, that a contact is allowed
EXCITER_UNITS = ("m/s^2", "N")  # a device may report an accelerometer or a force sensor after the oscillator's states

REHEARSAL = "Nucleo rehearsal"  # the name of the board image that simulates a rig
OWN_MODEL = "the rig file's own model"  # in place of a device's name


def forcing_hz(rig: Rig) -> float:
    return rig.parameters["omega"] * rig.scale.natural_frequency_hz


def phase_step(rig: Rig) -> int:
    return round(forcing_hz(rig) / rig.link.rate_hz * messages.WRAP)


def version(rig: Rig) -> int:
    """The earliest version of the protocol that can carry the rig file's link."""
    link = rig.link
    return 2 if link.block_samples > 1 or link.lead_samples > messages.MAX_LEAD[1] or link.rate_hz > FIRST_MAX_HZ else 1


def horizon(rig: Rig, rate_hz: int | None = None) -> int:
    samples = math.ceil(rig.link.horizon_ms * 1e-3 * (rate_hz or rig.link.rate_hz) - 1e-9)
    return min(samples, messages.MAX_HORIZON[version(rig)])


def drive_si(rig: Rig, channel: str) -> float:
    """SI units of command for one model unit of effect. The shaker's gain acts on what goes through it."""
    return rig.scale.si(rig.model.channels[channel]) / (rig.shaker_gain if channel in SHAKER_CHANNELS else 1.0)


def forcing_amplitude(rig: Rig, omega: float | None = None) -> float:
    """The command that gives the rig file's forcing, at its own omega or at this one."""
    assert rig.model.forcing
    return rig.parameters[rig.model.forcing] * rig.command_per_forcing(omega)


def max_forcing(rig: Rig, info: Info) -> float:
    """The shaker's greatest signal, by the device's own limit or the rig file's."""
    return min(info.max_forcing, rig.keys.shaker.max_forcing if rig.keys.shaker else math.inf)


def max_reading(rig: Rig) -> float:
    """The first sensor's reading, in SI, beyond which the device is to trip."""
    fastest = 2 * math.pi * rig.band[1] * rig.scale.natural_frequency_hz
    of_a_sine = rig.safety.travel_mm * 1e-3 * fastest**rig.derivative
    return rig.safety.max_reading or of_a_sine * (CONTACT if rig.derivative == 2 else 1)


def device_forcing(rig: Rig, values: Mapping[str, float]) -> tuple[float, float]:
    """The hertz and the commanded amplitude that give the rig file's forcing with these parameters changed."""
    own, name = rig.parameters, str(rig.model.forcing)
    omega, level = values.get("omega", own["omega"]), values.get(name, own[name]) / own[name]
    return omega * rig.scale.natural_frequency_hz, level * forcing_amplitude(rig, omega)


def input_limits(rig: Rig, channel: str) -> tuple[float, float]:
    """M1, and M2 per second."""
    bounds, unit = rig.keys.channels[channel], drive_si(rig, channel)
    return bounds.max_input * unit, bounds.max_rate * unit / rig.scale.si("s")


def baud_needed(rig: Rig, rate_hz: int) -> int:
    """For the longest packets in the busier direction, at ten bits a byte."""
    top = messages.WRAP - 1
    command = encode(messages.COMMAND, top, top, b"\1" * 2 * horizon(rig, rate_hz))
    sample = encode(messages.SAMPLE, top, top, top, 1, 1, 1, 1.0, 1.0, [1.0] * len(rig.measured))
    if version(rig) == 2:
        records = b"\1" * messages.record_format(len(rig.measured)).size * rig.link.block_samples
        sample = encode(messages.BLOCK, top, top, 1, 1, top, 1.0, records)
    return math.ceil(10 * max(len(frame(command)), len(frame(sample))) * rate_hz / rig.link.block_samples / USABLE_BAUD)


def fastest_on_wire(rig: Rig) -> int:
    """The highest rate that link.baud carries."""
    return bisect.bisect(range(1, MAX_RATE_HZ + 1), rig.link.baud, key=lambda rate: baud_needed(rig, rate))


def check_link(rig: Rig, serial: bool) -> None:
    """Refuse what the wire itself cannot carry."""
    if serial and (needed := baud_needed(rig, rig.link.rate_hz)) > rig.link.baud:
        raise rig.error(
            "link.baud",
            f"is {rig.link.baud}, but {rig.link.rate_hz} Hz needs {max(usual_baud(needed), needed)}. "
            f"Raise it or link.block_samples, shorten link.horizon_ms, or lower link.rate_hz to {fastest_on_wire(rig)}",
        )
    if (block := rig.link.block_samples) > 1 and horizon(rig) < 2 * block:
        raise rig.error("link.horizon_ms", f"covers {horizon(rig)} samples, which is under two blocks. Lengthen it")
    if rig.bounds.max_rate * rig.step / rig.bounds.max_input * messages.FULL_SCALE < MIN_COUNTS_PER_STEP:
        key = f"channels.{rig.channel}.max_rate"
        raise rig.error(key, "is too small beside max_input for 16-bit commands. Lower max_input")


def spelled(value: float, unit: str) -> str:
    """Lengths read better in millimetres."""
    return f"{value * 1e3:.4g} m{unit}" if unit in ("m", "m/s") else f"{value:.4g} {unit}"


def actuator_shortfalls(rig: Rig, channel: str, reach: float | None, speed: float | None) -> list[str]:
    """Where an actuator with this reach and speed cannot deliver the channel's M1 and M2."""
    unit, bounds, found = rig.model.channels[channel], rig.keys.channels[channel], []
    needed_reach, needed_speed = input_limits(rig, channel)
    for key, value, needed, given, units, word in (
        ("max_input", bounds.max_input, needed_reach, reach, unit, "short"),
        ("max_rate", bounds.max_rate, needed_speed, speed, f"{unit}/s", "slow"),
    ):
        if given is not None and not given >= needed * INSIDE:
            found.append(
                f"channels.{channel}.{key} = {value:g} needs {spelled(needed, units)}, but the actuator gives "
                f"{spelled(given, units)}: {needed / given if given > 0 else math.inf:.3g} times too {word}. "
                f"Lower it to {value * given / needed * 0.99:.3g}, or use another actuator or channel."
            )
    return found


def cautions(rig: Rig, info: Info) -> list[str]:
    """What the device will cut short, though the run can go ahead."""
    whole = forcing_amplitude(rig) + input_limits(rig, rig.channel)[0]
    whole = min(whole, rig.keys.shaker.max_forcing) if rig.keys.shaker else whole
    if rig.channel not in SHAKER_CHANNELS or whole * INSIDE <= info.max_forcing:
        return []
    return [
        f"The forcing and u can add up to {spelled(whole, info.forcing_unit)}, but the device allows "
        f"{spelled(info.max_forcing, info.forcing_unit)}, so u may be clipped. Lower channels.{rig.channel}.max_input."
    ]


def is_simulated(device: str | None) -> bool:
    """Whether that is the name of one of our own simulated devices."""
    return device in ("firmware_sim", "shaker-any", REHEARSAL, OWN_MODEL)


def mismatches(rig: Rig, info: Info) -> list[str]:
    """Every way in which the device differs from the rig file, each with its remedy."""
    link, safety, found = rig.link, rig.safety, []
    if version(rig) > info.version:
        found.append(
            f"link.block_samples above 1, link.lead_samples above {messages.MAX_LEAD[1]} and link.rate_hz above "
            f"{FIRST_MAX_HZ} need version 2 of the protocol, but the device speaks version 1. Update its firmware."
        )
    if info.rate_hz != link.rate_hz:
        found.append(f"link.rate_hz is {link.rate_hz}, but the device samples at {info.rate_hz}. Make them agree.")
    sensors = rig.sensors()
    first, further = info.sensors[: len(sensors)], info.sensors[len(sensors) :]
    # Only a model's states have names. A device that knows of no model calls the first one its displacement.
    names_matter = rig.model.written and not rig.derivative and [name for name, _ in first] != ["displacement"]
    agree = first == sensors if names_matter else [unit for _, unit in first] == rig.sensor_units()
    if not agree or any(unit not in EXCITER_UNITS for _, unit in further):
        keys = "sensor.states and sensor.measures"
        found.append(f"{keys} mean {sensors}, but the device measures {info.sensors}. Make them agree.")
    if info.forcing_unit != (unit := rig.forcing_unit()):
        found.append(f"the model's forcing is in {unit}, but the device's is in {info.forcing_unit}. Make them agree.")
    elif not 0 <= forcing_amplitude(rig) <= info.max_forcing:
        found.append(
            f"parameters.{rig.model.forcing} means {spelled(forcing_amplitude(rig), unit)}, "
            f"but the device allows 0 to {spelled(info.max_forcing, unit)}. Bring it within that."
        )
    offered, name, unit = {each[0]: each for each in info.channels}, rig.channel, rig.model.channels[rig.channel]
    if name not in offered:
        found.append(f"the device has no channel '{name}'. Choose from: {', '.join(offered)}.")
    elif offered[name][1] != unit:
        found.append(f"the device's channel '{name}' is in {offered[name][1]}, not {unit}. Make them agree.")
    else:
        found += actuator_shortfalls(rig, name, *offered[name][2:])
    for key, value, rounding, most in (
        ("link.block_samples", link.block_samples, 1, info.limits.max_block if info.limits else math.inf),
        ("safety.travel_mm", safety.travel_mm, INSIDE, math.inf if rig.derivative else info.travel * 1e3),
        ("safety.watchdog_ms", safety.watchdog_ms, 1, info.watchdog_ms),
    ):
        if not value * rounding <= most:
            found.append(f"{key} is {value:g}, but the device allows {most:.4g}. Lower it.")
    return found
