"""Columns of numbers as a file holds them, before time is worked out, and the units that they carry."""

import math
import re
from dataclasses import dataclass, field

from rtcontrol.models.jit import Array

_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6, "G": 1e9}
_WORDS = {"nano": "n", "micro": "u", "milli": "m", "kilo": "k"}
_BASES = {
    "s": "s|sec|secs|seconds?",
    "V": "v|volts?",
    "m": "m|met(?:er|re)s?",
    "m/s": "m/s|m_per_s",
    "m/s^2": r"m/s\^?2|m/s²|m_per_s2",
    "N": "n|newtons?",
    "Hz": "hz|hertz|sa?/s",
    "g": "g",
    "sample": "sequence|samples?|index",
}


@dataclass(eq=False)
class Column:
    name: str
    unit: str  # as written, or empty
    values: Array
    flaw: str | None = None  # where its first missing or unreadable value is


@dataclass
class Sheet:
    columns: list[Column]
    step: float | None = None  # seconds, if the metadata gives it
    lines: Array | None = None  # of the file, for each row
    notes: list[str] = field(default_factory=list)


def parse_unit(text: str) -> tuple[str, float] | None:
    """The base unit and how many of it make one of `text`. Only a frequency can be mega, so MS is milliseconds."""
    text = text.strip(" ()[]")
    for word, letter in _WORDS.items():
        text = re.sub(f"(?i)^{word}", letter, text)
    for prefix in ("", text[:1]):
        for base, pattern in _BASES.items():
            if re.fullmatch(pattern, text[len(prefix) :], re.I):
                letter = prefix if base == "Hz" and prefix in _PREFIXES else prefix.lower()
                if not prefix or letter in _PREFIXES:
                    return base, _PREFIXES.get(letter, 1.0)
    return None


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in "Time (ms)", "x [mV]", "t/ms" or "x_mm"."""
    for pattern in (r"(.+?)\s*[(\[](.+)[)\]]", r"(.+?)\s*(?:_|/|,| in )\s*(\S+)", r"(.+)_(\w+_per_\w+)", r"(.+)_(\S+)"):
        if (match := re.fullmatch(pattern, heading)) and (parse_unit(match[2]) or ("sample",))[0] != "sample":
            return match[1], match[2]
    return heading, ""


_STEP = r"increment|sampl\w*[ _]?(?:interval|period)|(?:time|x)[ _]?(?:step|increment|interval)|delta[ _]?[xt]|dt|ts"
_RATE = r"sampl\w*[ _]?(?:rate|frequency)|rate|fs"


def step_from(key: str, value: float, unit: str = "") -> float | None:
    """Seconds between samples, if `key` names a time step or a sample rate."""
    name, own_unit = split_heading(key.strip(" #:="))
    factor = (parse_unit(unit) or parse_unit(own_unit) or ("", 1.0))[1]
    if not 0 < value < math.inf:
        return None
    if re.fullmatch(_STEP, name, re.I):
        return value * factor
    return 1 / (value * factor) if re.fullmatch(_RATE, name, re.I) else None
