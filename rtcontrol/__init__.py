"""Switch an oscillator between its coexisting attractors, in simulation or on a rig.

The names in `__all__` are the public interface. Submodules are not, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtcontrol.api import run
    from rtcontrol.control.controller import Timing
    from rtcontrol.control.rows import Sample
    from rtcontrol.errors import InputError, RigFault
    from rtcontrol.logs.reader import read_log
    from rtcontrol.orbits.attractors import find_attractors
    from rtcontrol.orbits.table import Table
    from rtcontrol.plants.plant import Plant
    from rtcontrol.rig.loading import load_rig

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Plant",
    "RigFault",
    "Sample",
    "Table",
    "Timing",
    "find_attractors",
    "load_rig",
    "read_log",
    "run",
]

# Imported on first use, so that `rtcontrol --help` does not wait for numba.
_HOMES = {
    "InputError": "errors",
    "Plant": "plants.plant",
    "RigFault": "errors",
    "Sample": "control.rows",
    "Table": "orbits.table",
    "Timing": "control.controller",
    "find_attractors": "orbits.attractors",
    "load_rig": "rig.loading",
    "read_log": "logs.reader",
    "run": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtcontrol' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rtcontrol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
