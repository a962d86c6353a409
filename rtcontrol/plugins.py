"""Importing the Python files that a rig file names. Nothing else in the package runs a user's file."""

import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from rtcontrol.errors import InputError
from rtcontrol.files import read_text


def import_file(path: Path) -> ModuleType:
    """Run the file as a module that is named after its content."""
    source = read_text(path, 1 << 20)
    name = "rtcontrol_plugin_" + hashlib.sha256(source.encode()).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(describe_failure(str(path), error)) from None
    return sys.modules[name]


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
