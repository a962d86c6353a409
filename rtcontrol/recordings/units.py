"""The units and the sample rates that files name, in the ways that they write them."""

import math
import re

_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6, "G": 1e9}
_WORDS = {"nano": "n", "micro": "u", "milli": "m", "kilo": "k"}
TIME_OF_DAY = "time of day"  # the unit of a column of such times, which are read as seconds
_LONG_TIMES = {"min": 60.0, "minute": 60.0, "minutes": 60.0, "hr": 3600.0, "hour": 3600.0, "hours": 3600.0}
_OTHERS = {"lbf": ("N", 4.4482216152605), "kgf": ("N", 9.80665), TIME_OF_DAY: ("s", 1.0)}
_OTHERS |= {name: ("s", seconds) for name, seconds in _LONG_TIMES.items()}
_WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_BASES = {
    "s": "s|sec|secs|seconds?",
    "V": "v|volts?",
    "m": "m|met(?:er|re)s?",
    "m/s": "m/s|m_per_s",
    "m/s^2": r"m/s(?:\^|\*\*)?2|m/s²|m/s/s|m_per_s2",
    "N": "n|newtons?",
    "Hz": "hz|hertz|sa?/s",
    "g": "g",
    "sample": "sequence|samples?|index",
}


def parse_unit(text: str) -> tuple[str, float] | None:
    """The base unit and how many of it make one of `text`. Only a frequency can be mega, so MS is milliseconds."""
    text = text.translate(_WIDE_BRACKETS).strip(" ()[]")
    if torque := re.fullmatch(r"([mck]?)N[ .·*-]?m", text):
        return "N m", _PREFIXES.get(torque[1], 1.0)
    if text.lower() in _OTHERS:
        return _OTHERS[text.lower()]
    if text.lower() == "kg":  # which is not a thousand times gravity
        return "kg", 1.0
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
    for pattern in (
        r"(.+?)\s*[(\[](.+)[)\]]",
        r"(.+?)\s*(?:_|/|,| in )\s*(\S+)",
        r"(.+)_(\w+_per_\w+)",
        r"(.+)_(\S+)",
        r"(?i)(time) (\S+)",
    ):
        match = re.fullmatch(pattern, heading.translate(_WIDE_BRACKETS))
        if not match or (match[2].lower() in _LONG_TIMES and not is_time(match[1])):  # as in x_min
            continue
        if (parse_unit(match[2]) or ("sample",))[0] != "sample":
            return match[1], match[2]
    return heading, ""


def plain_name(name: str) -> str:
    """As a column's name is compared with what a user typed."""
    return re.sub(r"[\W_]", "", name).lower()


_STEP = (
    r"(?:wf_)?increment|sampl\w*[ _]?(?:interval|period)|(?:time|x)[ _]?(?:step|increment|interval)"
    r"|delta[ _]?[xt]|dt|ts|tinterval|hresolution|xincr?"
)
_RATE = r"sampl\w*[ _]?(?:rate|frequency)|s?rate|fs"


def step_from(key: str, value: float, unit: str = "") -> float | None:
    """Seconds between samples, if `key` names a time step or a sample rate."""
    name, own_unit = split_heading(key.strip(" #:="))
    factor = (parse_unit(unit) or parse_unit(own_unit) or ("", 1.0))[1]
    if not 0 < value < math.inf:
        return None
    if re.fullmatch(_STEP, name, re.I):
        return value * factor
    return 1 / (value * factor) if re.fullmatch(_RATE, name, re.I) else None


is_time = re.compile(
    r"(.*\.)?(t|tout|times?|time[ _]?stamp|zeit|temps|tiempo|seconds?|x-axis|elapsed.*)", re.I
).fullmatch
