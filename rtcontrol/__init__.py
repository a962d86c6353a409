"""Switch an oscillator between its coexisting attractors, in simulation or on a rig.

The names in `__all__` are the public interface. Submodules are not, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtcontrol.control.rows import Sample
    from rtcontrol.control.setup import Timing
    from rtcontrol.errors import InputError, RigFault
    from rtcontrol.logs.export import export
    from rtcontrol.logs.reader import read_log
    from rtcontrol.measure.recording import read_recording
    from rtcontrol.orbits.attractors import find_attractors
    from rtcontrol.orbits.table import Table
    from rtcontrol.plants.plant import Plant
    from rtcontrol.procedures.capturing import capture
    from rtcontrol.procedures.checking import check
    from rtcontrol.procedures.identification import identify
    from rtcontrol.procedures.maps import continue_orbit, find_basins
    from rtcontrol.procedures.replay import verify
    from rtcontrol.procedures.sweeping import sweep
    from rtcontrol.procedures.switching import run
    from rtcontrol.procedures.tracing import trace
    from rtcontrol.procedures.trajectory import simulate
    from rtcontrol.rig.loading import load_rig, make_rig

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Plant",
    "RigFault",
    "Sample",
    "Table",
    "Timing",
    "capture",
    "check",
    "continue_orbit",
    "export",
    "find_attractors",
    "find_basins",
    "identify",
    "load_rig",
    "make_rig",
    "read_log",
    "read_recording",
    "run",
    "simulate",
    "sweep",
    "trace",
    "verify",
]

# Imported on first use, so that `rtcontrol --help` does not wait for numba.
_HOMES = {
    "InputError": "errors",
    "Plant": "plants.plant",
    "RigFault": "errors",
    "Sample": "control.rows",
    "Table": "orbits.table",
    "Timing": "control.setup",
    "capture": "procedures.capturing",
    "check": "procedures.checking",
    "continue_orbit": "procedures.maps",
    "export": "logs.export",
    "find_attractors": "orbits.attractors",
    "find_basins": "procedures.maps",
    "identify": "procedures.identification",
    "load_rig": "rig.loading",
    "make_rig": "rig.loading",
    "read_log": "logs.reader",
    "read_recording": "measure.recording",
    "run": "procedures.switching",
    "simulate": "procedures.trajectory",
    "sweep": "procedures.sweeping",
    "trace": "procedures.tracing",
    "verify": "procedures.replay",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtcontrol' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rtcontrol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
