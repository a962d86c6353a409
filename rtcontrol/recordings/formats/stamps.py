"""Times of day in a text file, with or without their date, rewritten as seconds."""

import re
from collections.abc import Iterable

DAY = 86_400
STAMP = re.compile(
    r"(?<![\d:.])(?:(?P<date>\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4})[ T_]+)?(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d)"
    r"(?::(?P<ms>\d{3})|(?P<part>[.,]\d+)?(?: ?(?P<half>[AP])M|Z|[-+]\d\d:?\d\d))?(?![\d:])",
    re.I,
)


def has_stamps(lines: list[str]) -> bool:
    """Whether nearly all of these lines have one."""
    return sum(bool(_in_data(line)) for line in lines) > 0.9 * len(lines)


def _in_data(line: str) -> re.Match[str] | None:
    return None if re.match(r"\W*[^\W\d]", line) else STAMP.search(line)


class Stamps:
    """A date is never read, since its order is ambiguous. A new one is taken for the next day, as is midnight."""

    def __init__(self) -> None:
        self._days, self._last, self._date = 0, 0, ""

    def rewritten(self, lines: Iterable[str]) -> list[str]:
        """A fraction of a second stays as it is written, with the file's own decimal mark."""
        return [self._rewritten(line, match) if (match := _in_data(line)) else line for line in lines]

    def _rewritten(self, line: str, match: re.Match[str]) -> str:
        hour = int(match["hour"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].upper() == "P")
        seconds, date = 3600 * hour + 60 * int(match["minute"]) + int(match["second"]), match["date"] or ""
        if seconds < self._last - DAY / 2 or (self._date and date != self._date):
            self._days += 1
        self._last, self._date = seconds, date
        part = f".{match['ms']}" if match["ms"] else match["part"] or ""
        return f"{line[: match.start()]}{self._days * DAY + seconds}{part}{line[match.end() :]}"
