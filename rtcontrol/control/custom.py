"""A user's law, in plain Python, made callable from the compiled tick."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.models.jit import Array
from rtcontrol.plugins import describe_failure
from rtcontrol.rig.rig import Rig

Law = Callable[[float, Array, Array, float, Rig], float]  # (tau, state, desired, u, rig) -> du/dtau
_REALS = ctypes.POINTER(ctypes.c_double)
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, _REALS, _REALS, ctypes.c_double)


class CustomLaw:
    def __init__(self, law: Law, rig: Rig) -> None:
        self._law, self._rig, self._n = law, rig, len(rig.model.states)
        self._failure: Exception | None = None
        self._callback = _SIGNATURE(self._call)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def _call(self, tau: float, y: Any, desired: Any, u: float) -> float:
        """An exception cannot cross compiled code. NaN does, and the guard ramps down on it."""
        try:
            if self._failure is None:
                return float(self._law(tau, np.array(y[: self._n]), np.array(desired[: self._n]), u, self._rig))
        except Exception as error:
            self._failure = error
        return math.nan

    def raise_failure(self) -> None:
        if self._failure is not None:
            file = getattr(getattr(self._law, "__code__", None), "co_filename", "the law")
            raise InputError(describe_failure(file, self._failure)) from self._failure
