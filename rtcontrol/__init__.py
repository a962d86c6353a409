"""Switch an oscillator between its coexisting attractors, in simulation or on a rig.

The names in `__all__` are the public interface. Submodules are not, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtcontrol.analysis.motion import Motion as Motion
    from rtcontrol.control.rows import Sample as Sample
    from rtcontrol.control.setup import Timing as Timing
    from rtcontrol.errors import InputError as InputError
    from rtcontrol.errors import RigFault as RigFault
    from rtcontrol.logs.export import export as export
    from rtcontrol.logs.listing import list_logs as list_logs
    from rtcontrol.orbits.table import Table as Table
    from rtcontrol.plants.plant import Plant as Plant
    from rtcontrol.procedures.attractors import find_attractors as find_attractors
    from rtcontrol.procedures.basins import find_basins as find_basins
    from rtcontrol.procedures.capture import capture as capture
    from rtcontrol.procedures.check import check as check
    from rtcontrol.procedures.continue_orbit import continue_orbit as continue_orbit
    from rtcontrol.procedures.identify import identify as identify
    from rtcontrol.procedures.replay import read_log as read_log
    from rtcontrol.procedures.run import run as run
    from rtcontrol.procedures.simulate import simulate as simulate
    from rtcontrol.procedures.sweep import sweep as sweep
    from rtcontrol.procedures.trace import trace as trace
    from rtcontrol.procedures.validate import validate as validate
    from rtcontrol.procedures.what_if import what_if as what_if
    from rtcontrol.recordings.recording import read_recording as read_recording
    from rtcontrol.rig.loading import load_rig as load_rig
    from rtcontrol.rig.loading import make_rig as make_rig
    from rtcontrol.runtime.connection import connect as connect
    from rtcontrol.runtime.experiment import Experiment as Experiment
    from rtcontrol.runtime.replay import verify as verify

__version__ = "0.2.0"
# Imported on first use, so that `rtcontrol --help` does not wait for numba.
_HOMES = {
    "Experiment": "runtime.experiment",
    "InputError": "errors",
    "Motion": "analysis.motion",
    "Plant": "plants.plant",
    "RigFault": "errors",
    "Sample": "control.rows",
    "Table": "orbits.table",
    "Timing": "control.setup",
    "capture": "procedures.capture",
    "check": "procedures.check",
    "connect": "runtime.connection",
    "continue_orbit": "procedures.continue_orbit",
    "export": "logs.export",
    "find_attractors": "procedures.attractors",
    "find_basins": "procedures.basins",
    "identify": "procedures.identify",
    "list_logs": "logs.listing",
    "load_rig": "rig.loading",
    "make_rig": "rig.loading",
    "read_log": "procedures.replay",
    "read_recording": "recordings.recording",
    "run": "procedures.run",
    "simulate": "procedures.simulate",
    "sweep": "procedures.sweep",
    "trace": "procedures.trace",
    "validate": "procedures.validate",
    "verify": "runtime.replay",
    "what_if": "procedures.what_if",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtcontrol' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rtcontrol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
