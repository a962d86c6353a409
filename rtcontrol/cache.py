"""The user's cache of compiled code and found attractors. Whatever is wrong with it, an entry is whole or absent."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from pathlib import Path

import platformdirs

_CHECK = hashlib.sha256().digest_size


@functools.cache
def cache_folder() -> Path:
    """Deleting it loses nothing but time."""
    folder = Path(os.environ.get("RTCONTROL_CACHE") or platformdirs.user_cache_dir("rtcontrol"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    with contextlib.suppress(OSError):
        folder = Path(tempfile.mkdtemp(prefix="rtcontrol-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _check(name: str, content: bytes) -> bytes:
    """It covers the name too, so that no entry can pass for another."""
    return hashlib.sha256(name.encode() + content).digest()


def recall(name: str) -> bytes | None:
    """`name` is a path within the cache, which must change with all that the content depends on."""
    path = cache_folder() / name
    try:
        stored = path.read_bytes() if path.is_file() else b""
    except OSError:
        return None
    return stored[_CHECK:] if stored[:_CHECK] == _check(name, stored[_CHECK:]) else None


def remember(name: str, content: bytes) -> None:
    path = cache_folder() / name
    draft = path.with_name(f".{os.urandom(6).hex()}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_check(name, content) + content)
        draft.replace(path)
    with contextlib.suppress(OSError):
        draft.unlink()
