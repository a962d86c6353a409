"""Telling which well a rig is in, when its sensor measures only velocity or acceleration."""

import numpy as np

from rtcontrol.control.controller import Controller
from rtcontrol.control.core import Core
from rtcontrol.control.kalman import Filter
from rtcontrol.fitting.adaptation import latest_signals, wiring_of
from rtcontrol.fitting.prediction import find_gains, prediction_errors
from rtcontrol.models.flow import NORMAL, evaluate, rescaled
from rtcontrol.models.jit import Array, Record, copy_record, kernel
from rtcontrol.rig.rig import Rig

PERIODS = 12  # of the forcing, from which it is told
CLEARLY = 0.8  # the errors in one well must be under this share of those in any other
WITHIN = 0.8  # of the way between two wells: a motion that swings less than this may be in either


@kernel
def _accelerations(flow: Record, places: Array, speeds: Array) -> Array:
    found, y, rates = np.empty(len(places)), np.zeros(flow.n), np.empty(flow.n)
    for k in range(len(places)):
        y[0], y[1] = places[k], speeds[k]
        evaluate(flow, 0.0, y, 0.0, -1, rates)
        found[k] = rates[1]
    return found


def free_accelerations(flow: Record, forcing: int, places: Array, speeds: Array) -> Array:
    """With the parameter at the place `forcing` at 0, as are all other states."""
    flow = copy_record(flow)
    flow.p[forcing] = 0.0
    return _accelerations(flow, np.ascontiguousarray(places), np.ascontiguousarray(speeds))


def rest_positions(flow: Record, forcing: int, low: float, high: float) -> list[float]:
    x = np.linspace(low, high, 400)
    pulls = free_accelerations(flow, forcing, x, 0 * x)
    return [float(x[k]) for k in np.flatnonzero((pulls[:-1] > 0) & (pulls[1:] <= 0))]


def find_wells(rig: Rig, flow: Record) -> list[float]:
    """The model's positions of rest, within the travel."""
    low, high = np.clip(rig.known_range, -rig.travel, rig.travel)
    return rest_positions(flow, rig.model.parameters.index(str(rig.model.forcing)), low, high)


def shift_to_its_well(controller: Controller, core: Core, rows: Array) -> float | None:
    """What the estimate needs to be in the well where the model predicts these rows best, or None if that is unclear.

    `core` is a snapshot.
    """
    rig, estimate = controller.rig, rows[:, controller.layout.estimate]
    wells = np.array(find_wells(rig, core.flow))
    if len(wells) < 2 or np.ptp(estimate) > WITHIN * np.diff(wells).min():
        return 0.0
    from rtcontrol.fitting.resampling import SLOWEST_POSITION, integral  # slow to import. The warm-up gets here first.

    signals, wiring = latest_signals(rows), wiring_of(core, controller.omega)
    ticks, known = np.arange(len(signals.readings)), np.isfinite(signals.readings)
    x = np.interp(ticks, ticks[known], signals.readings[known])
    for _ in range(rig.derivative):
        x = integral(x, core.h, controller.omega / (2 * np.pi), SLOWEST_POSITION)
    flow = rescaled(controller.flow_with(controller.learnt), 0.2 / NORMAL)

    def error(well: float) -> float:
        placed, ahead = signals._replace(readings=x + well), round(1 / core.turns)
        gains = find_gains(flow, wiring, placed, Filter.new(noise=0.01 * x.std(), disturbance=0.01 * x.std()))
        return float(np.nanstd(prediction_errors(flow, wiring, placed, gains, ahead)[0, 2 * ahead : -2 * ahead]))

    errors = np.array([error(well) for well in wells])
    if not errors.min() < CLEARLY * np.sort(errors)[1]:
        return None
    best, present = errors.argmin(), np.abs(wells - estimate.mean()).argmin()
    return 0.0 if best == present else float(wells[best] - estimate.mean())
