"""A model: names, equations and their compiled form, checked."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import logging
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.models.frozen import Freezer
from rtcontrol.models.units import UNITS, state_unit
from rtcontrol.plugins import import_file

BUILT_IN = ("impact", "duffing")
FUNCTIONS = "(functions)"  # stands for the name of a model that has no file
SHAKER_CHANNELS = ("amplitude", "drive")  # their u goes through the shaker, with the forcing
MAX_STATES = 32
MAX_PARAMETERS = 96
MAX_SURFACES = 8
_OURS = ("STATES", "PARAMETERS", "CHANNELS", "FORCING", "ANGLES", "rhs", "switching", "reset")
_COLUMNS = {"tau", "t", "u", "distance", "state", "index", "cycle", "phase", "level", "flags", "acted"}
_INTEGRATOR = Path(__file__).with_name("integrator.py")


class Drive(NamedTuple):
    """How the forcing enters an oscillator that is composed with an exciter."""

    null: float  # the share of a forcing period at which the oscillator's own forcing is 0
    power: int  # of omega, by which that is multiplied
    shares: tuple[float, ...]  # of it in each state's rate
    states: int  # that it adds
    modes: int = 0  # of a learned model, besides the first. Their states come before the exciter's.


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
    reset: Callable[..., Any] | None  # makes each contact a rigid impact
    helpers: tuple[Callable[..., Any], ...]  # the functions that those call
    surfaces: int  # how many values `switching` returns in a tuple, or 0 if it returns a number
    angles: int  # a bit for each state that wraps at 2π
    units: tuple[str, ...]  # in SI, of each state
    drive: Drive | None = None  # these two are set by `driven.compose`
    constants: Mapping[str, float] = field(default_factory=dict)  # further parameters, with their values
    known: bool = True  # False if it only stands for a rig's unknown equations
    learned: bool = False  # its equations are those of `learned.py`, and its own functions only stand in

    @property
    def written(self) -> bool:
        return self.known and not self.learned

    def require(self) -> None:
        if not self.known:
            raise InputError(f"{self.file} has no model, and this needs one. Run `rtcontrol identify {self.file}`.")

    @property
    def size(self) -> int:
        """Of the whole state: the oscillator's, then the exciter's."""
        return len(self.states) + (self.drive.states if self.drive else 0)

    @property
    def resonant(self) -> int:
        """How many of the first states ring on. An estimate must correct those, where an exciter's follow the input."""
        return len(self.states) + (2 * self.drive.modes if self.drive else 0)

    @property
    def all_parameters(self) -> tuple[str, ...]:
        return (*self.parameters, *self.constants)

    def side(self, contact: bool) -> tuple[Any, ...]:
        """The last arguments of `rhs`, if it takes any, for being in contact with every surface or with none."""
        return ((contact,) * self.surfaces or contact,) * (self.rhs.__code__.co_argcount - 4)

    @functools.cached_property
    def compiled(self) -> ModuleType:
        """This model's own copy of the integrator."""
        self.require()
        from numba.core.errors import NumbaError

        from rtcontrol.models.jit import source_digest

        # Cached code names the module of its functions, and imports it. So they get one that is named by their content.
        module = ModuleType(f"rtcontrol_equations_{self.digest}")
        home = sys.modules.setdefault(module.__name__, module)
        for helper in self.helpers:
            helper.__module__ = helper.__globals__["__name__"] = home.__name__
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


@functools.cache
def _register(helper: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    register_jitable(helper)


def load_model(name: str, folder: Path) -> Model:
    """A built-in model, or the Python file `name`, which is relative to `folder`."""
    if name in BUILT_IN:
        return _from_module(importlib.import_module(f"rtcontrol.models.{name}"))
    return _from_module(import_file(folder / name))


@functools.lru_cache(64)
def _from_module(module: ModuleType) -> Model:
    file, names = str(module.__file__), vars(module)
    given: dict[str, Any] = {key.lower(): names.get(key) for key in _OURS}
    functions = [value for value in names.values() if inspect.isfunction(value)]
    used = {name for function in functions for name in function.__code__.co_names}
    if "reset" in used:  # it is a helper of the model's own
        given["reset"] = None
    strays = [name for name in names if name not in (*_OURS, *used) and not isinstance(names[name], ModuleType)]
    for ours in (ours for ours in _OURS if ours not in names):
        for stray in (name for name in strays if SequenceMatcher(None, name.lower(), ours.lower()).ratio() >= 0.8):
            logging.getLogger("rtcontrol").warning(f"{file}: {stray} has no effect. If {ours} is meant, rename it.")
    return make_model(file, **given)


def _names(file: str, key: str, names: Any, most: int) -> tuple[str, ...]:
    are_names = isinstance(names, tuple | list | dict) and all(isinstance(n, str) and n.isidentifier() for n in names)
    if not (are_names and 0 < len(set(names)) == len(names) <= most):
        raise InputError(f'{file}: {key} must be 1 to {most} different names, such as {key} = ("a", "b").')
    return tuple(names)


def make_model(
    file: str,
    rhs: Any,
    switching: Any,
    states: Any,
    parameters: Any,
    channels: Any,
    forcing: Any,
    reset: Any,
    angles: Any,
) -> Model:
    """`states` and `channels` are names, or maps from each name to its SI unit."""
    declared = {name: unit for name, unit in states.items() if unit in UNITS} if isinstance(states, dict) else {}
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
    angles = (angles,) if isinstance(angles, str) else angles or ()
    if not isinstance(angles, tuple | list | set) or any(name not in states for name in angles):
        raise InputError(f'{file}: ANGLES must name some of STATES, such as ANGLES = ("{states[0]}",).')
    rhs, switching, reset = (getattr(function, "py_func", function) for function in (rhs, switching, reset))
    if reset is not None and not (inspect.isfunction(reset) and switching):
        raise InputError(f"{file}: reset acts where switching(tau, y, u, p) rises through 0. Define both.")
    if not inspect.isfunction(rhs) or len(inspect.signature(rhs).parameters) not in (4, 5):
        raise InputError(f"{file}: define rhs(tau, y, u, p), or rhs(tau, y, u, p, contact).")
    if switching is not None and not inspect.isfunction(switching):
        raise InputError(f"{file}: switching must be a function switching(tau, y, u, p).")
    freezer = Freezer()
    rhs, switching, reset = (function and freezer.freeze(function) for function in (rhs, switching, reset))
    wrapping = sum(1 << states.index(name) for name in set(angles))
    described = repr((freezer.digest, states, parameters, list(units), switching is None, reset is None, wrapping))
    return Model(
        file=file,
        digest=hashlib.sha256(described.encode()).hexdigest()[:16],
        states=states,
        parameters=parameters,
        channels=units,
        forcing=forcing,
        rhs=rhs,
        switching=switching,
        reset=reset,
        helpers=tuple(freezer.copies.values()),
        surfaces=_count_surfaces(file, switching, len(states), parameters, units),
        angles=wrapping,
        units=tuple(declared.get(name) or state_unit(k, wrapping) for k, name in enumerate(states)),
    )


def _count_surfaces(file: str, switching: Any, n: int, parameters: Iterable[str], channels: Iterable[str]) -> int:
    u = SimpleNamespace(**dict.fromkeys(channels, 0.0))
    p = SimpleNamespace(**dict.fromkeys(parameters, np.float64(0.9)))
    try:
        with np.errstate(all="ignore"):
            depths = switching(0.4, np.linspace(0.3, 0.7, n), u, p)
    except Exception:  # there is none, or `try_out` will say what is wrong
        return 0
    if isinstance(depths, tuple | list | np.ndarray) and not 0 < len(depths) <= MAX_SURFACES:
        raise InputError(f"{file}: switching must return one number, or a tuple of up to {MAX_SURFACES}.")
    return len(depths) if isinstance(depths, tuple | list | np.ndarray) else 0
