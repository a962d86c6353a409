"""Finding a sound card by its name, and what is known of the path through it."""

import os
import re
import subprocess
from dataclasses import dataclass
from typing import Any

from rtcontrol.errors import InputError, RigFault

FILTER_TICKS = 6  # the length of the input's filter. With the output's, it delays by 4 ticks.
DELAY_TICKS = FILTER_TICKS / 2 + 1
CLIPPED = 0.98  # of the input's full scale
# Of PortAudio's systems, with the most direct first. Windows's older ones cannot have a card to themselves.
SYSTEMS = ("ASIO", "JACK", "ALSA", "Core Audio", "WASAPI")
_MIXER = re.compile(r"(sys)?default|pulse|pipewire|dmix|.*(sound mapper|primary sound).*", re.I).fullmatch
SHORTEST_NAME = 31  # MME cuts names to this


@dataclass(frozen=True)
class Card:
    system: str
    input: dict[str, Any]  # these two are as `sounddevice.query_devices` gives them
    output: dict[str, Any]
    is_default: bool  # a desktop's own sounds may go to its output

    @property
    def name(self) -> str:
        return str(self.output["name"])

    @property
    def hardware(self) -> str:
        return _hardware(self.output)


def _hardware(device: dict[str, Any]) -> str:
    """The card's own name, which stays when it is plugged in elsewhere.

    ALSA has "Card: USB Audio (hw:1,0)", and Windows "Speakers (2- Card)".
    """
    name = re.sub(r" \(hw:\d+,\d+\)$", "", device["name"])
    return re.sub(r"^[^(]*\((?:\d+- )?(.*)\)$", r"\1", name)


def load_sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError:
        raise InputError("A sound card needs the extra `audio`. In the checkout, run: pip install '.[audio]'") from None
    except OSError as error:
        raise InputError(
            f"A sound card needs PortAudio ({error}). On Debian or Ubuntu, install libportaudio2."
        ) from None
    return sounddevice


def _systems() -> list[tuple[dict[str, Any], list[dict[str, Any]]]]:
    """Each with its devices."""
    library = load_sounddevice()

    systems = [system for name in SYSTEMS for system in library.query_hostapis() if name in system["name"]]
    return [(system, [library.query_devices(index) for index in system["devices"]]) for system in systems]


def _desktops_alsa_card() -> str:
    """The number of the one to which PulseAudio or PipeWire sends sounds. With neither, ALSA uses its first."""

    def ask(*words: str) -> str:
        in_english = os.environ | {"LC_ALL": "C"}
        return subprocess.run(["pactl", *words], env=in_english, capture_output=True, text=True, timeout=5).stdout

    try:
        default, sinks = ask("get-default-sink").strip(), ask("list", "sinks").split("\n\n")
    except (OSError, subprocess.TimeoutExpired):
        return "0"
    described = next((sink for sink in sinks if f"Name: {default}\n" in sink), 'alsa.card = "0"')
    return "".join(re.findall(r'\balsa\.card = "(\d+)"', described)[:1])


def _is_default(system: dict[str, Any], output: dict[str, Any]) -> bool:
    """Windows lists one socket under several systems. ASIO names only the maker, and has no default of its own."""
    library, name, is_asio = load_sounddevice(), output["name"], "ASIO" in system["name"]
    defaults = library.default.device[1], -1 if is_asio else system["default_output_device"]
    names = [library.query_devices(index)["name"][:SHORTEST_NAME] for index in defaults if index >= 0]
    if is_asio:
        return any(name.split()[0] in other for other in names)
    is_desktops = "(hw:" in name and f"(hw:{_desktops_alsa_card()}," in name
    return is_desktops or name[:SHORTEST_NAME] in names or bool(_MIXER(name))


def list_cards() -> str:
    """As a sentence."""
    listed = [
        f"'{device['name']}' ({system['name']}: {device['max_input_channels']} in, {device['max_output_channels']} out"
        + ", a default output" * bool(device["max_output_channels"] and _is_default(system, device))
        + ")"
        for system, devices in _systems()
        for device in devices
    ]
    return f"The sound cards are {'; '.join(listed)}." if listed else "This computer shows no sound card."


def find_card(name: str) -> Card:
    """By any part of its name, or by "INPUT|OUTPUT", in the most direct system that has both."""
    parts = name.lower().split("|", 1)
    apart = 'name the input and the output apart, as in --port "audio:Line In|Speakers".'
    for system, devices in _systems() if all(parts) else ():
        ends = []
        for way, part in (("input", parts[0]), ("output", parts[-1])):
            fitting = [d for d in devices if d[f"max_{way}_channels"] and part in d["name"].lower()]
            ends.append([device for device in fitting if device["name"].lower() == part] or fitting)
        if not all(ends):
            continue
        if (several := max(ends, key=len))[1:]:
            names = " and ".join(f"'{device['name']}'" for device in several)
            raise InputError(f"audio:{name} could mean {names}. Give more of the name. Or {apart}")
        (heard,), (played,) = ends
        if len(parts) == 1 and _hardware(heard) != _hardware(played):
            problem = f"'{heard['name']}' and '{played['name']}', which may be two cards with clocks that drift apart"
            raise InputError(f"audio:{name} means {problem}. If they are one card, {apart}")
        return Card(system["name"], heard, played, _is_default(system, played))
    raise RigFault("no-device", f"no sound card with an input and an output has '{name}' in its name. {list_cards()}")
