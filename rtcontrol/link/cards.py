"""Finding a sound card by its name, and what is known of the path through it."""

import re
from dataclasses import dataclass
from typing import Any

from rtcontrol.errors import InputError, RigFault

FILTER_TICKS = 6  # the length of the input's filter. With the output's, it delays by 4 ticks.
DELAY_TICKS = FILTER_TICKS / 2 + 1
CLIPPED = 0.98  # of the input's full scale
# The systems that PortAudio offers, with the most direct first. Those after WASAPI pass through the desktop's mixer.
SYSTEMS = ("ASIO", "JACK", "ALSA", "Core Audio", "WASAPI", "WDM-KS", "DirectSound", "MME")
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

    def rank(system: dict[str, Any]) -> int:
        return next((place for place, name in enumerate(SYSTEMS) if name in system["name"]), len(SYSTEMS))

    systems = sorted(library.query_hostapis(), key=rank)
    return [(system, [library.query_devices(index) for index in system["devices"]]) for system in systems]


def _is_default(system: dict[str, Any], output: dict[str, Any]) -> bool:
    """Windows lists one socket under several systems. ASIO's own default is only its first device."""
    library = load_sounddevice()
    defaults = library.default.device[1], -1 if "ASIO" in system["name"] else system["default_output_device"]
    names = [library.query_devices(index)["name"][:SHORTEST_NAME] for index in defaults if index >= 0]
    return output["name"][:SHORTEST_NAME] in names or bool(_MIXER(output["name"]))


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
    """By any part of its name, in the most direct system that has both an input and an output of that name."""
    for system, devices in _systems() if name else ():
        ends = []
        for way in ("input", "output"):
            fitting = [d for d in devices if d[f"max_{way}_channels"] and name.lower() in d["name"].lower()]
            ends.append([device for device in fitting if device["name"].lower() == name.lower()] or fitting)
        if all(ends) and (several := max(ends, key=len))[1:]:
            names = " and ".join(f"'{device['name']}'" for device in several)
            raise InputError(f"audio:{name} could mean {names}. Give more of the name.")
        if all(ends):
            return Card(system["name"], ends[0][0], ends[1][0], _is_default(system, ends[1][0]))
    raise RigFault("no-device", f"no sound card with an input and an output has '{name}' in its name. {list_cards()}")
