"""What calling a model's equations shows of it: whether they are sound, what they read, and how they are forced."""

import itertools
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from rtcontrol.errors import InputError, suggest
from rtcontrol.models.jit import Array
from rtcontrol.models.model import Model
from rtcontrol.plugins import describe_failure


def try_out(model: Model, values: Mapping[str, float]) -> None:
    """Call the equations as plain Python, where a mistake gives a readable error."""
    p, u = SimpleNamespace(**values), SimpleNamespace(**dict.fromkeys(model.channels, 0.0))
    y, file = np.linspace(0.3, 0.7, len(model.states)), model.file

    def slopes(tau: float, y: Array) -> Array:
        return np.array([model.rhs(tau, y, u, p, *model.side(contact)) for contact in (True, False)], dtype=float)

    try:
        depths = np.atleast_1d(np.array(model.switching(0.4, y, u, p), float)) if model.switching else ()
        now, later = slopes(0.4, y), slopes(0.4 + 2 * np.pi / p.omega, y)
        turned = slopes(0.4, y + 2 * np.pi * np.array([model.angles >> k & 1 for k in range(len(y))]))
        after = np.array(model.reset(0.4, y, u, p), float) if model.reset else y
    except Exception as error:
        if isinstance(error, AttributeError) and isinstance(error.obj, SimpleNamespace):
            key, hint = "PARAMETERS" if error.obj is p else "CHANNELS", suggest(str(error.name), vars(error.obj))
            error.args = (f"'{error.name}' is not in {key}. {hint.removesuffix('.')}",)
        raise InputError(describe_failure(file, error)) from None
    for name, shape in (("rhs", now.shape[1:]), ("reset", after.shape)):
        if shape != y.shape:
            raise InputError(f"{file}: {name} must return {len(y)} numbers, one for each of STATES.")
    if len(depths) != max(model.surfaces, bool(model.switching)):
        raise InputError(f"{file}: switching must always return one number, or a tuple of the same length.")
    if not np.allclose(now, later, rtol=1e-6, atol=1e-9 * np.abs(now).max(), equal_nan=True):
        raise InputError(f"{file}: rhs must repeat after 2π/omega. Force it with the sine or cosine of p.omega * tau.")
    if not np.allclose(now, turned, rtol=1e-6, atol=1e-9 * np.abs(now).max(), equal_nan=True):
        raise InputError(f"{file}: rhs changes when an angle turns by 2π. Take that state out of ANGLES.")


def responses(model: Model, values: Mapping[str, float], inputs: Mapping[str, float] | None = None) -> Array:
    """All that its functions return at some fixed states, small and large, on both sides of any contact."""
    p, u = SimpleNamespace(**values), SimpleNamespace(**dict.fromkeys(model.channels, 0.0) | dict(inputs or {}))
    places, found = np.arange(len(model.states)), list[float]()
    for k, (size, sign) in enumerate(itertools.product((1e-3, 0.1, 0.6, 1.7, 5.0, 40.0), (1, -1, 1, -1))):
        tau, y = 0.37 * k, sign * size * np.cos(1.0 + (k % 4 // 2 * 1.3 + 0.2) * places)
        calls = [(model.rhs, model.side(contact)) for contact in (False, True)]
        for function, more in (*calls, (model.switching, ()), (model.reset, ())):
            try:
                with np.errstate(all="ignore"):
                    found += np.ravel(function(tau, y, u, p, *more)).astype(float).tolist() if function else []
            except (ArithmeticError, ValueError, IndexError):  # beyond the states that it is meant for
                continue
    return np.nan_to_num(found)


def reads(model: Model, values: Mapping[str, float], channel: str) -> bool:
    """Whether an input on that channel changes anything. A parameter that is 0 for now does not count against it."""
    values = {name: value or 0.5 for name, value in values.items()}
    idle = responses(model, values)
    return any(not np.array_equal(responses(model, values, {channel: u}), idle) for u in (0.01, -0.3, 30.0, 1e12, 1e40))


def forcing_lead(model: Model, values: Mapping[str, float]) -> float:
    """In forcing periods, by how much the model's forcing leads sin(omega × tau): a quarter for a cosine, or else 0."""
    if not model.forcing:
        return 0.0
    u, y = SimpleNamespace(**dict.fromkeys(model.channels, 0.0)), np.linspace(0.1, 0.2, len(model.states))

    def effect(turn: float) -> float:
        tau = 2 * np.pi * turn / values["omega"]
        ps = (SimpleNamespace(**{**values, str(model.forcing): a}) for a in (0.0, 1.0))
        return float(np.ptp([model.rhs(tau, y, u, p, *model.side(False)) for p in ps], axis=0).max())

    return 0.25 if effect(0.25) < 1e-9 * effect(0.0) else 0.0
