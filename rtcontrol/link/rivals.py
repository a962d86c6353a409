"""Which other program has a serial port open. It takes a share of the bytes, which looks like a bad cable."""

import contextlib
import os
from pathlib import Path


def find_rival(port: str) -> str | None:
    """A sentence that names it, where the system tells. The far end of a pseudo-terminal does not count."""
    device = os.path.realpath(port)
    for process in Path("/proc").glob("[0-9]*"):
        files = set[str]()
        with contextlib.suppress(OSError):
            for descriptor in (process / "fd").iterdir():
                with contextlib.suppress(OSError):
                    files.add(os.readlink(descriptor))
            if device in files and int(process.name) != os.getpid() and not any("ptmx" in file for file in files):
                name = (process / "comm").read_text(errors="replace").strip()
                return f"another program has {port} open: {name}, process {process.name}. Close it first."
    return None
