"""A model: names, equations and their compiled form, read from a module and checked."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from rtcontrol.errors import InputError, suggest
from rtcontrol.files import read_text
from rtcontrol.models.units import UNITS
from rtcontrol.plugins import describe_failure, import_file

BUILT_IN = ("impact", "duffing")
MAX_STATES = 32
MAX_PARAMETERS = 64
_COLUMNS = {"tau", "t", "u", "distance", "state", "index", "cycle", "phase", "level", "flags", "acted"}
_INTEGRATOR = Path(__file__).with_name("integrator.py")


@dataclass(frozen=True, eq=False)
class Model:
    """Y' = F(tau, Y, u), periodic in tau with the period 2π/omega."""

    module: ModuleType
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    channels: Mapping[str, str]  # name: the SI unit of its input
    forcing: str | None  # the parameter that is the forcing's amplitude
    rhs: Callable[..., Any]
    switching: Callable[..., Any] | None

    @property
    def file(self) -> str:
        return str(self.module.__file__)

    @functools.cached_property
    def digest(self) -> str:
        """Changes whenever the model's file does."""
        return hashlib.sha256(Path(self.file).read_bytes()).hexdigest()[:16]

    @functools.cached_property
    def compiled(self) -> ModuleType:
        """This model's own copy of the integrator."""
        from numba.core.errors import NumbaError
        from numba.extending import register_jitable

        from rtcontrol.models.jit import source_digest

        for helper in vars(self.module).values():
            if inspect.isfunction(helper) and helper.__module__ == self.module.__name__:
                register_jitable(helper)
        name = f"rtcontrol_model_{self.digest}_{source_digest(str(_INTEGRATOR))}"
        spec = importlib.util.spec_from_file_location(name, _INTEGRATOR)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        vars(module)["MODEL"] = self
        try:
            spec.loader.exec_module(module)
        except NumbaError as error:
            text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
            cause = next((line for line in text.splitlines() if line and "pipeline" not in line), "")
            place = re.search(rf'{re.escape(Path(self.file).name)}", (line \d+)', text)
            raise InputError(
                f"{self.file}{', ' + place[1] if place else ''}: numba cannot compile this ({cause}). "
                "Use only arithmetic, math and numpy, and return a tuple of floats (0.0, not 0)."
            ) from None
        return module

    def reads(self, channel: str) -> bool:
        return f".{channel}" in read_text(Path(self.file), 1 << 20)

    def try_out(self, values: Mapping[str, float]) -> None:
        """Call the equations as plain Python, where a mistake gives a readable error."""
        p, u = SimpleNamespace(**values), SimpleNamespace(**dict.fromkeys(self.channels, 0.0))
        y = np.linspace(0.3, 0.7, len(self.states))
        sides = [(True,), (False,)] if len(inspect.signature(self.rhs).parameters) == 5 else [()]
        try:
            now, later = (
                np.array([self.rhs(tau, y, u, p, *side) for side in sides], dtype=float)
                for tau in (0.4, 0.4 + 2 * np.pi / p.omega)
            )
            if self.switching:
                float(self.switching(0.4, y, u, p))
        except Exception as error:
            if isinstance(error, AttributeError) and isinstance(error.obj, SimpleNamespace):
                key, hint = "PARAMETERS" if error.obj is p else "CHANNELS", suggest(str(error.name), vars(error.obj))
                error.args = (f"'{error.name}' is not in {key}. {hint.removesuffix('.')}",)
            raise InputError(describe_failure(self.file, error)) from None
        if now.shape[1:] != y.shape:
            raise InputError(f"{self.file}: rhs must return {len(y)} numbers, one for each of STATES.")
        if not np.allclose(now, later, rtol=1e-6, atol=1e-9 * np.abs(now).max(), equal_nan=True):
            raise InputError(f"{self.file}: rhs must repeat after 2π/omega. Force it with sin(p.omega * tau).")


def load_model(name: str, folder: Path) -> Model:
    """A built-in model, or the Python file `name`, which is relative to `folder`."""
    if name in BUILT_IN:
        return _from_module(importlib.import_module(f"rtcontrol.models.{name}"))
    return _from_module(import_file(folder / name))


def _names(module: ModuleType, key: str, most: int) -> tuple[str, ...]:
    names = getattr(module, key, None)
    if (
        not isinstance(names, tuple | list | dict)
        or not all(isinstance(name, str) and name.isidentifier() for name in names)
        or not 0 < len(set(names)) == len(names) <= most
    ):
        raise InputError(f'{module.__file__}: {key} must be 1 to {most} different names, such as {key} = ("a", "b").')
    return tuple(names)


@functools.cache
def _from_module(module: ModuleType) -> Model:
    file = module.__file__
    states = _names(module, "STATES", MAX_STATES)
    parameters = _names(module, "PARAMETERS", MAX_PARAMETERS)
    channels = dict.fromkeys(_names(module, "CHANNELS", 8), "N")
    if isinstance(module.CHANNELS, dict):
        channels = dict(module.CHANNELS)
    rhs, switching, forcing = (getattr(module, key, None) for key in ("rhs", "switching", "FORCING"))
    if clash := set(states) & _COLUMNS:
        raise InputError(f"{file}: logs use the name {clash.pop()!r} themselves. Rename it in STATES.")
    if "omega" not in parameters:
        raise InputError(f"{file}: PARAMETERS must include 'omega', the forcing's angular frequency.")
    if unknown := set(channels.values()) - set(UNITS):
        raise InputError(f"{file}: CHANNELS has the unit {unknown.pop()!r}. Use one of {', '.join(UNITS)}.")
    if forcing is not None and forcing not in parameters:
        raise InputError(f"{file}: FORCING must be one of PARAMETERS, the forcing's amplitude.")
    if not inspect.isfunction(rhs) or len(inspect.signature(rhs).parameters) not in (4, 5):
        raise InputError(f"{file}: define rhs(tau, y, u, p), or rhs(tau, y, u, p, contact).")
    return Model(module, states, parameters, channels, forcing, rhs, switching)
