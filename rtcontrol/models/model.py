"""A model: names, equations and their compiled form, checked."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rtcontrol.errors import InputError, suggest
from rtcontrol.models.frozen import Freezer
from rtcontrol.models.units import UNITS
from rtcontrol.plugins import describe_failure, import_file

BUILT_IN = ("impact", "duffing")
FUNCTIONS = "(functions)"  # stands for the name of a model that has no file
SHAKER_CHANNELS = ("amplitude", "drive")  # their u goes through the shaker, with the forcing
MAX_STATES = 32
MAX_PARAMETERS = 64
_COLUMNS = {"tau", "t", "u", "distance", "state", "index", "cycle", "phase", "level", "flags", "acted"}
_INTEGRATOR = Path(__file__).with_name("integrator.py")


class Drive(NamedTuple):
    """How the forcing enters an oscillator that is composed with an exciter."""

    null: float  # the share of a forcing period at which the oscillator's own forcing is 0
    power: int  # of omega, by which that is multiplied
    shares: tuple[float, ...]  # of it in each state's rate
    states: int  # that the exciter adds


@dataclass(frozen=True, eq=False)
class Model:
    """Y' = F(tau, Y, u), periodic in tau with the period 2π/omega."""

    file: str  # where its equations were written, for messages
    digest: str  # changes whenever its equations do, or any value that they use
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    channels: Mapping[str, str]  # name: the SI unit of its input
    forcing: str | None  # the parameter that is the forcing's amplitude
    rhs: Callable[..., Any]
    switching: Callable[..., Any] | None
    helpers: tuple[Callable[..., Any], ...]  # the functions that those two call
    mentions: frozenset[str]  # every name in their code
    drive: Drive | None = None  # these two are set by `driven.compose`
    constants: Mapping[str, float] = field(default_factory=dict)  # further parameters, with their values

    @property
    def size(self) -> int:
        """Of the whole state: the oscillator's, then the exciter's."""
        return len(self.states) + (self.drive.states if self.drive else 0)

    @property
    def all_parameters(self) -> tuple[str, ...]:
        return (*self.parameters, *self.constants)

    @functools.cached_property
    def compiled(self) -> ModuleType:
        """This model's own copy of the integrator."""
        from numba.core.errors import NumbaError

        from rtcontrol.models.jit import source_digest

        for helper in self.helpers:
            _register(helper)
        composed = hashlib.sha256(repr((self.drive, self.forcing)).encode()).hexdigest()[:8] if self.drive else ""
        name = f"rtcontrol_model_{self.digest}{composed}_{source_digest(str(_INTEGRATOR))}"
        if hasattr(sys.modules.get(name), "evaluate"):  # the same equations were given before
            return sys.modules[name]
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


@functools.cache
def _register(helper: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    register_jitable(helper)


def load_model(name: str, folder: Path) -> Model:
    """A built-in model, or the Python file `name`, which is relative to `folder`."""
    if name in BUILT_IN:
        return _from_module(importlib.import_module(f"rtcontrol.models.{name}"))
    return _from_module(import_file(folder / name))


@functools.cache
def _from_module(module: ModuleType) -> Model:
    given = {key.lower(): getattr(module, key, None) for key in ("STATES", "PARAMETERS", "CHANNELS", "FORCING")}
    return make_model(str(module.__file__), getattr(module, "rhs", None), getattr(module, "switching", None), **given)


def _names(file: str, key: str, names: Any, most: int) -> tuple[str, ...]:
    if (
        not isinstance(names, tuple | list | dict)
        or not all(isinstance(name, str) and name.isidentifier() for name in names)
        or not 0 < len(set(names)) == len(names) <= most
    ):
        raise InputError(f'{file}: {key} must be 1 to {most} different names, such as {key} = ("a", "b").')
    return tuple(names)


def make_model(file: str, rhs: Any, switching: Any, states: Any, parameters: Any, channels: Any, forcing: Any) -> Model:
    """`channels` are names, or a map from each name to its SI unit."""
    states = _names(file, "STATES", states, MAX_STATES)
    parameters = _names(file, "PARAMETERS", parameters, MAX_PARAMETERS)
    units = dict.fromkeys(_names(file, "CHANNELS", channels, 8), "N") | (channels if isinstance(channels, dict) else {})
    if clash := set(states) & _COLUMNS:
        raise InputError(f"{file}: logs use the name {clash.pop()!r} themselves. Rename it in STATES.")
    if "omega" not in parameters:
        raise InputError(f"{file}: PARAMETERS must include 'omega', the forcing's angular frequency.")
    if unknown := set(units.values()) - set(UNITS):
        raise InputError(f"{file}: CHANNELS has the unit {unknown.pop()!r}. Use one of {', '.join(UNITS)}.")
    if forcing is not None and forcing not in parameters:
        raise InputError(f"{file}: FORCING must be one of PARAMETERS, the forcing's amplitude.")
    rhs, switching = (getattr(function, "py_func", function) for function in (rhs, switching))
    if not inspect.isfunction(rhs) or len(inspect.signature(rhs).parameters) not in (4, 5):
        raise InputError(f"{file}: define rhs(tau, y, u, p), or rhs(tau, y, u, p, contact).")
    if switching is not None and not inspect.isfunction(switching):
        raise InputError(f"{file}: switching must be a function switching(tau, y, u, p).")
    freezer = Freezer()
    rhs, switching = freezer.freeze(rhs), switching and freezer.freeze(switching)
    described = repr((freezer.digest, states, parameters, list(units), switching is None))
    digest = hashlib.sha256(described.encode()).hexdigest()[:16]
    helpers, mentions = tuple(freezer.copies.values()), frozenset(freezer.names)
    return Model(file, digest, states, parameters, units, forcing, rhs, switching, helpers, mentions)
