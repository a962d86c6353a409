"""Copies of a model's functions that keep the values which their globals and closures have now.

numba compiles such values in as constants. So the cache must be keyed on them, and plain Python must see the same.
"""

import copy
import hashlib
import inspect
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("builtins", "math", "cmath", "numpy", "numba", "scipy")


def _plain_function(value: Any) -> FunctionType | None:
    """The one that numba's `njit`, `vectorize` or `cfunc` was given."""
    if type(value).__module__.split(".")[0] != "numba":
        return None
    function = getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)
    return function if inspect.isfunction(function) else None


class Freezer:
    def __init__(self) -> None:
        self.copies: dict[Callable[..., Any], FunctionType] = {}  # of every function met, helpers included
        self._hash = hashlib.sha256()
        self._modules: dict[ModuleType, ModuleType] = {}

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()[:16]

    def freeze(self, function: Any) -> FunctionType:
        if function in self.copies:
            return self.copies[function]
        names, scope = self._read(function.__code__), dict[str, Any]()
        cells = tuple(CellType() for _ in function.__closure__ or ())
        scope["__name__"] = function.__module__
        frozen = self.copies[function] = FunctionType(function.__code__, scope, function.__name__, None, cells)
        frozen.__defaults__ = self._value(function.__defaults__, names)
        for name in names:
            if name in function.__globals__:
                scope[name] = self._value(function.__globals__[name], names)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._value(original.cell_contents, names)
        return frozen

    def _add(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode())

    def _read(self, code: CodeType) -> list[str]:
        """The names that the code mentions."""
        self._add(code.co_code, code.co_names, code.co_argcount)
        names = list(code.co_names)
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                names += self._read(constant)
            else:
                self._add(constant)
        return names

    def _value(self, value: Any, names: list[str]) -> Any:
        owner = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        is_library = str(owner).split(".")[0] in _LIBRARIES
        if plain := _plain_function(value):  # the user compiled it, with the values of that moment
            return self.freeze(plain)
        if is_library and (callable(value) or isinstance(value, ModuleType)):
            self._add(owner, getattr(value, "__name__", ""))
        elif inspect.isfunction(value):
            return self.freeze(value)
        elif isinstance(value, ModuleType):
            frozen = self._modules.setdefault(value, ModuleType(value.__name__))
            for name in names:
                if name in vars(value) and name not in vars(frozen):
                    vars(frozen)[name] = None  # modules may name each other
                    vars(frozen)[name] = self._value(vars(value)[name], names)
            return frozen
        elif isinstance(value, np.ndarray):
            self._add(value.dtype, value.shape, value.tobytes())
            return copy.copy(value)
        elif isinstance(value, tuple):
            self._add(getattr(value, "_fields", len(value)))
            for item in value:
                self._value(item, names)
        else:
            self._add(value)
        return value
