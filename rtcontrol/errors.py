"""The errors that users see. Each message names its cause and its remedy."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, key or argument cannot be used. Nothing was moved."""


class RigFault(RuntimeError):
    """The rig, its link or the host failed. `name` is the fault's entry in the manual."""

    def __init__(self, name: str, detail: str) -> None:
        super().__init__(f"{name}: {detail}")
        self.name, self._detail = name, detail

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        """So that it can come back from another process."""
        return type(self), (self.name, self._detail)


class NearLimit(RigFault):
    """The travel guard took the forcing back, or ramped the rig down. Nothing has tripped."""


class CutShort(Exception):
    """A procedure can go no further, though nothing is at fault. The text says why."""


class LostControl(CutShort):
    """The feedback did not hold the rig on its reference."""


class SensorChecked(LostControl):
    """The guard brought the rig to rest, to check the sensor, which was sound."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    listed = f"Choose from: {', '.join(by_folded.values()) or '(none)'}."
    return f"Did you mean '{by_folded[nearest[0]]}'? {listed}" if nearest else listed


def printable(text: str) -> str:
    """Text from a file or a device, with control characters spelled out so a terminal cannot obey them."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
