"""Reading text as people save it, and writing files without losing any."""

import codecs
import collections
import contextlib
import csv
import datetime
import itertools
import os
import threading
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from rtcontrol.errors import InputError
from rtcontrol.locks import claim

AnyPath = str | Path
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
FALLBACK = "rtcontrol-cp1252"  # the handler of bytes that do not decode
_DATING, _dated = threading.Lock(), collections.deque[Path](maxlen=100)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(FALLBACK, _as_windows_1252)


def text_encoding(head: bytes) -> str:
    """From a file's first bytes. It leaves a byte-order mark in the text."""
    head = head[:200]
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked or head.count(0) <= len(head) // 4:
        return marked or "utf-8"
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def check_is_text(path: Path, text: str) -> None:
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as UTF-8 text.")


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with plain newlines. Bytes that are not UTF-8 are taken as Windows-1252."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            raw = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if too_large or len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes >> 20} MB. Is it the right file?")
    text = raw.decode(text_encoding(raw), FALLBACK).removeprefix("\ufeff")
    check_is_text(path, text)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def check_output(path: Path, suffixes: Collection[str] = (), *, replace: bool = False) -> None:
    """Refuse, before any work is done, an output file that could not or must not be written."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not replace:
        raise InputError(f"{path} already exists and will not be overwritten. Choose another name.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable. Choose another.")


@contextlib.contextmanager
def atomic_write(path: Path, *, replace: bool = False) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` only once it is completely written."""
    check_output(path, replace=replace)
    draft = path.with_name(f".{os.urandom(6).hex()}{path.suffix.lower()}")
    try:
        yield draft
        check_output(path, replace=replace)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Choose another place.") from None
    finally:
        draft.unlink(missing_ok=True)


def save_csv(path: AnyPath, rows: list[dict[str, Any]]) -> None:
    with atomic_write(Path(path)) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(rows[0]) if rows else [], *(row.values() for row in rows)])


def dated_name(suffix: str) -> Path:
    """A name that is not taken, in this folder or, if that is read-only, in the user's log folder."""
    folder = Path() if os.access(".", os.W_OK) else platformdirs.user_log_path("rtcontrol", ensure_exists=True)
    with _DATING:  # another thread may not have made its file yet
        name = free_name(folder.absolute() / f"rtcontrol-{datetime.datetime.now():%Y%m%d-%H%M%S}{suffix}", _dated)
        _dated.append(name)
    return folder / name.name


def free_name(path: Path, but: Collection[Path] = ()) -> Path:
    """`path`, with a number added if it is taken, or if another process of ours means to take it."""
    names = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in itertools.count(1))
    free = (name for name in names if not os.path.lexists(name) and name not in but)
    return next(name for name in free if claim(os.path.realpath(name)))
