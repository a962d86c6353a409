"""Readers for the files that instruments and spreadsheets save. Each gives a `Sheet`."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from rtcontrol.errors import InputError
from rtcontrol.files import FALLBACK, text_encoding
from rtcontrol.recordings.formats import arrays, instruments, tdms
from rtcontrol.recordings.formats.delimited import read_delimited
from rtcontrol.recordings.formats.labview import is_labview, read_labview
from rtcontrol.recordings.formats.sheet import MAX_BYTES, Sheet, from_signals
from rtcontrol.recordings.formats.text import Text

_READERS = {
    ".mat": arrays.read_mat,
    ".npz": arrays.read_npz,
    ".tdms": tdms.read_tdms,
    ".uff": instruments.read_uff,
    ".unv": instruments.read_uff,
    ".wav": instruments.read_wav,
}
_SIGNATURES = {rb"MATLAB \d": ".mat", rb"TDSm": ".tdms", rb"RIFF....WAVE": ".wav", rb" +-1 *\r?\n +\d+": ".uff"}


@contextlib.contextmanager
def open_sheet(path: Path, decimal: str | None, time: str | None) -> Iterator[Sheet]:
    """Its blocks can be read within this block."""
    kind = path.suffix.lower()
    try:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            if path.stat().st_size > MAX_BYTES:
                raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 30} GB. Save a part of it.")
            head = file.read(8000)
            kind = next((known for mark, known in _SIGNATURES.items() if re.match(mark, head, re.S)), kind)
            if kind == ".mcap":
                yield instruments.read_mcap(file)
                return
            if kind in _READERS:
                sheet = Sheet()
                yield from_signals(path, _READERS[kind](path, stack, sheet), sheet, time)
                return
            file.seek(0)
            start = head.decode(text_encoding(head), FALLBACK).removeprefix("\ufeff")
            text = Text(path, file)
            yield read_labview(text, start) if is_labview(start) else read_delimited(text, decimal)
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path}: it does not fit in memory. Choose a stretch with --start and --end.") from None
    except Exception as error:  # each library has errors of its own
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
        if kind not in (*_READERS, ".mcap"):
            raise
        raise InputError(f"{path}: not a usable {kind} file ({error}). Save it again, or as CSV.") from None
