"""Importing the Python files that a rig file names. Nothing else in the package runs a user's file."""

import contextlib
import hashlib
import importlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from rtcontrol.errors import InputError
from rtcontrol.files import read_text

_modules: dict[str, ModuleType] = {}


def import_file(path: Path) -> ModuleType:
    """Run the file as a module, unless it has been run since `forget_files`. It may import the files beside it."""
    source, folder = read_text(path, 1 << 20), str(path.absolute().parent)
    name = "rtcontrol_plugin_" + hashlib.sha256(ascii((folder, source)).encode()).hexdigest()[:16]
    if name not in _modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            with _importing_from(folder):
                exec(compile(source, path, "exec"), vars(module))
        except Exception as error:
            raise InputError(describe_failure(str(path), error)) from None
        _modules[name] = module
    return _modules[name]


def forget_files() -> None:
    """A file may read its values from others, so it is run afresh for each rig file that is read."""
    _modules.clear()


@contextlib.contextmanager
def _importing_from(folder: str) -> Iterator[None]:
    """Modules from there are not kept, in memory or as bytecode, so a change to one is always seen."""
    known, is_new, setting = set(sys.modules), folder not in sys.path, sys.dont_write_bytecode
    sys.path += [folder] * is_new
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        if is_new:
            sys.path.remove(folder)
        sys.dont_write_bytecode = setting
        for name in set(sys.modules) - known:
            if Path(getattr(sys.modules[name], "__file__", None) or "").parent == Path(folder):
                del sys.modules[name]


def import_function(path: Path, name: str) -> Any:
    function = getattr(import_file(path), name, None)
    if not callable(function):
        raise InputError(f"{path}: it defines no function '{name}'. See docs/extending.md.")
    return function


def describe_failure(file: str, error: Exception) -> str:
    """An exception from a user's file as one line that names the place."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    line = error.lineno if isinstance(error, SyntaxError) else lines[-1] if lines else None
    return f"{file}{f', line {line}' if line else ''}: {type(error).__name__}: {error}. Correct the file."
