"""From a rig to the compiled core of its controller."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtcontrol.control.checks import Checks
from rtcontrol.control.core import FILTERED, MODEL_FREE, Core
from rtcontrol.control.guard.state import FINE_CELLS, Guard, stride_for
from rtcontrol.control.guard.verdict import watch
from rtcontrol.control.guard.witness import GAIN
from rtcontrol.control.open_loop import OpenLoop, is_open
from rtcontrol.control.rate_sensor import make_rate_sensor
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import address_of
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.orbits.table import Table, size
from rtcontrol.rig.rig import USUAL_FORCING, Rig
from rtcontrol.rig.schema import Safety

BROAD = 4.0  # a random input must be this many times as large as a sine, to show as clearly
NEVER = 1 << 62
NOISE_TOLERANCE = 6.0  # the tolerance is at least this many times the sensor's rms noise
NOISE_RADIUS = 12.0  # and the hold radius this many,
WIDEST = 1.25  # up to this times its own size: half the way to the next attractor, so that no two overlap


@dataclass(frozen=True)
class Timing:
    """How a plant takes commands."""

    lead: int = 0  # samples from a measurement to the first input that can answer it
    horizon: int = 1  # inputs in each command
    resolution: float = 0.0  # of an input, or 0 for any float


@dataclass(frozen=True)
class Features:
    """What a controller does besides what its rig file says. A log records these."""

    model: bool = True  # the estimate and the predictions come from the model
    adaptive: bool = False  # the model has the further parameters that can be adapted during a run
    exciter_sensors: Sequence[tuple[str, str]] = ()  # name and unit of each that follows those of the oscillator
    block: int = 1  # samples that come at once
    whole_horizon: int = 0  # inputs in each command, if the log has only the first and their sum
    steady: bool = True  # the forcing's frequency cannot change
    watched_sensors: int = NEVER  # how many, from the first, must keep changing and must agree with the model


def make_core(rig: Rig, tables: list[Table], timing: Timing, features: Features) -> Core:
    measured = [1] if rig.derivative else rig.measured  # the estimator is given a velocity
    core = Core.new(
        n=len(rig.model.states),
        resonant=rig.model.resonant,
        order=rig.model.size,
        angles=rig.model.angles,
        sensors=len(measured),
        h=rig.step,
        turns=rig.step / rig.period,
        forcing_period=rig.period,
        lead=timing.lead,
        horizon=features.whole_horizon or timing.horizon,
        logged=timing.horizon,
        block=features.block,
        longest_gap=2048 if features.whole_horizon else 512,
        full_level=1.0,
        resolution=timing.resolution,
        position_sensor=measured.index(0) if 0 in measured else -1,
        rate_sensor=make_rate_sensor(rig),
        checks=_make_checks(rig, tables, features),
        estimation=MODEL_FREE,
        forcing=-1,
        guard=_make_guard(rig),
        index=-1,
    )
    core.measured[: len(measured)] = measured
    core.tally.since = NEVER
    if features.model:
        _add_model(core, rig, features)
    return core


def max_misfit(rig: Rig, tables: list[Table], features: Features) -> float:
    if not (features.model and features.watched_sensors and tables):
        return math.inf
    low, high = rig.known_range if rig.model.learned else (0.0, 0.0)  # its errors go with all that it was fitted to
    return (rig.keys.safety or Safety(travel_mm=1)).max_misfit * max(*map(size, tables), (high - low) / 3)


def _make_checks(rig: Rig, tables: list[Table], features: Features) -> Checks:
    safety = rig.keys.safety or Safety(travel_mm=1)
    stuck_after = round(safety.stuck_ms * 1e-3 / rig.interval)
    if not rig.keys.link:  # its pace may be only nominal
        stuck_after = max(stuck_after, math.ceil(rig.period / rig.step / 4))
    # An input that adds to the forcing is measured against it, and any other against its own bound.
    amplitude = abs(rig.parameters.get(str(rig.model.forcing), 0.0)) * (rig.channel in ("force", *SHAKER_CHANNELS))
    per_level = 1.0
    if amplitude and rig.keys.shaker:  # a light resonance needs so little that it would show nothing elsewhere
        usual = max(amplitude, USUAL_FORCING * rig.keys.shaker.max_forcing / rig.command_per_forcing())
        amplitude, per_level = BROAD * usual, amplitude / usual
    per_input = 1 / (amplitude or rig.bounds.max_input)
    return Checks.new(
        sensors=len(rig.measured) + len(features.exciter_sensors),
        watched=min(features.watched_sensors, len(rig.measured)),
        stuck_after=max(stuck_after, 3),
        is_open=address_of(is_open, OpenLoop, *[float] * 5) if features.watched_sensors else 0,
        open_loop=OpenLoop.new(per_input=per_input, per_level=per_level, patience=max(stuck_after, 3)),
        max_misfit=max_misfit(rig, tables, features),
        travel=rig.travel,
        offset=rig.offset,
    )


def watch_address() -> int:
    return address_of(watch, Core, np.ndarray, float, int)


def _make_guard(rig: Rig) -> Guard:
    guard = Guard.new(travel=rig.travel, stride=stride_for(rig), hidden_delay=rig.hidden_delay / rig.step)
    guard.believes_model = not rig.keys.safety or rig.keys.safety.max_misfit < 1
    guard.clipping.seen_at, guard.clipping.resolution = -1, math.inf
    guard.witness.natural = math.sqrt(math.prod(rig.band))
    guard.witness.shortest = 0.5 * math.pi * guard.witness.natural / rig.band[1]  # a stop may cut one short
    guard.witness.longest = 1.1 * math.pi * guard.witness.natural / rig.band[0]
    guard.witness.state[GAIN] = guard.witness.measured_gain = guard.witness.excuse = 1.0
    if rig.keys.safety:
        guard.watch = watch_address()
        guard.clipping.stride = 0 if rig.model.reset else stride_for(rig, FINE_CELLS)
        guard.modulated = rig.channel == "amplitude"
    if rig.keys.link:
        guard.coupling = rig.assumed_coupling_hz / rig.scale.natural_frequency_hz
        guard.forcing_as_input, guard.forcing_lead = rig.parameters[str(rig.model.forcing)], rig.forcing_lead
    return guard


def exciter_timing(rig: Rig) -> tuple[int, float]:
    """The whole samples by which u is delayed, and its lag. What is left of the delay counts as lag."""
    delay = max(rig.exciter_delay, 0.0) if rig.channel in SHAKER_CHANNELS else 0.0
    samples = min(int(delay / rig.step), 256)
    return samples, rig.lag + (delay - samples * rig.step)


def _add_model(core: Core, rig: Rig, features: Features) -> None:
    keys, forcing = rig.keys, rig.model.forcing
    core.estimation = FILTERED
    core.flow = make_flow(rig.composed if features.adaptive else rig.model, rig.parameters, rig.channel)
    core.input_delay, core.lag = exciter_timing(rig)
    core.filter.patient = True
    core.delay = keys.sensor.delay_samples
    core.filter.disturbance = keys.estimator.disturbance
    core.misfit.window = math.ceil(rig.period / rig.step) // 2
    if forcing:
        core.forcing = rig.model.parameters.index(forcing)
        core.amplitude = rig.parameters[forcing]
        sees_position = core.position_sensor == 0 or rig.derivative > 0
        can_fail = features.watched_sensors > 0  # the sensor of an ideal simulation cannot
        core.guard.compares = core.guard.believes_model and sees_position and can_fail and not core.angles
