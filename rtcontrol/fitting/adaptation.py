"""Refitting the few things that drift, to the last seconds of a run. This is work for a thread beside the loop."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from rtcontrol.analysis.noise import find_spikes
from rtcontrol.control import rows as r
from rtcontrol.control.controller import Controller
from rtcontrol.control.core import Core
from rtcontrol.control.kalman import Filter
from rtcontrol.control.requests import Adapt
from rtcontrol.fitting.prediction import Signals, Wiring, find_gains, prediction_errors
from rtcontrol.models.contact import wall_parameters
from rtcontrol.models.flow import NORMAL, rescaled
from rtcontrol.models.jit import Array, Record, copy_record
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.orbits.shooting import nearby_orbit
from rtcontrol.orbits.table import is_copy, size

# How far each is thought to wander. The wall's and the sensor's zero are shares of the wall and of the orbit's size.
WANDER = {"extra_stiffness": 0.02, "exciter_gain": 0.02, "exciter_delay": 0.05}
CARRY_STEP = 0.00125  # the share by which the forcing changes while an orbit is carried one step
OF_WALL, OF_BIAS = 0.02, 0.02
FIRMNESS = 3.0  # a wander of that size costs as much as this many readings that are off by the noise, squared
BETTER = 0.98  # a refit is taken only if it brings the errors down to this share
# The margin is running out if either change would lose the target.
MARGINS = {"extra_stiffness": 0.002, "exciter_gain": 0.0015}


class Adaptation(NamedTuple):
    request: Adapt
    fragile: list[bool]  # for each table: whether a little more drift would lose its orbit, or has done so


def latest_signals(rows: Array) -> Signals:
    index = (rows[:, r.INDEX] - rows[0, r.INDEX]).astype(int)
    ticks, readings = np.arange(index[-1] + 1), np.full(index[-1] + 1, np.nan)
    readings[index] = rows[:, r.MEASURED]
    readings[find_spikes(readings)] = np.nan
    turns = rows[:, r.CYCLE] - rows[0, r.CYCLE] + rows[:, r.PHASE]
    return Signals(readings, *(np.interp(ticks, index, a) for a in (turns, rows[:, r.LEVEL], rows[:, r.U])))


def wiring_of(core: Core, omega: float) -> Wiring:
    return Wiring.new(
        n=core.resonant,
        h=core.h,
        omega=omega,
        forcing=core.forcing,
        amplitude_gain=core.amplitude,
        delay=core.delay,
        input_gain=1.0,
        input_delay=core.delay + core.input_delay,
        lag=core.lag,
        sensor_gain=1.0,
        warm_up=1 / core.turns,
    )


def adapt(controller: Controller, core: Core, rows: Array) -> Adaptation | None:
    """`core` is a snapshot, and `rows` the run's latest. None if the model cannot be bettered."""
    rig, signals, names = controller.rig, latest_signals(rows), controller.rig.composed.all_parameters
    of_wall = wall_parameters(rig.oscillator, rig.parameters)
    wander = WANDER | {name: OF_WALL * abs(rig.parameters[name]) for name in of_wall}
    sizes = np.array([*wander.values(), OF_BIAS * size(controller.tables[0])])
    start = np.array([*(core.flow.p[names.index(name)] for name in wander), core.bias])
    wiring = wiring_of(core, controller.omega)

    def at(point: Array) -> tuple[dict[str, float], float]:
        *values, bias = (start + sizes * (point - 1)).tolist()
        return dict(zip(wander, values, strict=True)), bias

    def model(point: Array) -> tuple[object, Wiring, Signals]:
        values, wiring.offset = at(point)
        return rescaled(controller.flow_with(values), 0.25 / NORMAL), wiring, signals

    def errors(point: Array, gains: Array) -> Array:
        found = prediction_errors(*model(point), gains, 0)[0] * gains[:, -1] / core.filter.noise
        return np.asarray(np.where(gains[:, -1] > 0, np.nan_to_num(found, nan=1e3).clip(-1e3, 1e3), 0.0))

    def gains_at(point: Array) -> Array:
        filter = Filter.new(noise=core.filter.noise, disturbance=core.filter.disturbance, patient=True)
        return find_gains(*model(point), filter)

    ones = point = np.ones(len(sizes))
    for _ in range(2):
        gains = gains_at(point)
        point = scipy.optimize.least_squares(
            lambda point, gains=gains: np.append(errors(point, gains), FIRMNESS * (point - 1)),  # type: ignore[misc]
            point, loss="soft_l1", f_scale=2.0, diff_step=1e-4 * ones, ftol=1e-2, max_nfev=4,
        ).x  # fmt: skip
        if not np.abs(errors(point, gains)).mean() < BETTER * np.abs(errors(ones, gains)).mean():
            return None
    return _adaptation(controller, *at(point))


def carry_orbits(controller: Controller, flow: Record) -> list[list[float] | None]:
    """A start on each table's orbit under `flow`, to which it is carried in steps, or None if it is lost on the way."""
    starts, before = list[list[float] | None](), controller.flow_with(controller.learnt)
    forcings = np.array([[each.period, each.p[controller.core.forcing]] for each in (before, flow)])
    change = np.ptp(forcings, axis=0) / np.maximum(np.abs(forcings).max(axis=0), 1e-300)
    steps = max(math.ceil(change.max() / CARRY_STEP), 4)
    for table in controller.tables:
        y, misses = augmented_table(before, table).points[0], 0
        for share in np.arange(1, steps + 1) / steps:
            between = copy_record(before, p=before.p + share * (flow.p - before.p))
            between.period = 1 / (1 / before.period + share * (1 / flow.period - 1 / before.period))
            moved, multiplier = nearby_orbit(between, y, table.period)
            is_near = multiplier < math.inf and np.linalg.norm((moved - y)[: len(table.points[0])]) < 0.25 * size(table)
            y, misses = (moved, 0) if is_near else (y, misses + 1)
            if misses == 4:
                break
        starts.append(None if misses else y.tolist())
    return starts


def _adaptation(controller: Controller, values: dict[str, float], bias: float) -> Adaptation:
    starts = carry_orbits(controller, flow := controller.flow_with(values))
    changes = [{name: values[name] + sign * step} for name, step in MARGINS.items() for sign in (-1, 1)]
    nudged = [controller.flow_with(values | change) for change in changes]
    fragile = [
        y is None or any(nearby_orbit(other, np.array(y), table.period)[1] >= 1 for other in nudged)
        for y, table in zip(starts, controller.tables, strict=True)
    ]
    for k, (table, adapted) in enumerate(zip(controller.tables, controller.tables_from(flow, starts), strict=True)):
        if table.measured and not is_copy(table, adapted):  # the rig outranks the model
            starts[k] = None
    return Adaptation(Adapt(values, bias, starts, controller.tables_from(flow, starts)), fragile)
