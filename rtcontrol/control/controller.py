"""The controller: samples and requests in, commands out. The same inputs give the same bits."""

import math
import struct
from dataclasses import dataclass

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.custom import CustomLaw, Law
from rtcontrol.control.requests import Order, Request, Signal, Tune
from rtcontrol.control.rows import ACTED, MEASURED, Layout, Sample
from rtcontrol.control.tick import CORE, MISMATCH, NON_FINITE, STUCK, run_tick, signal
from rtcontrol.control.tracking import plan_width
from rtcontrol.errors import RigFault
from rtcontrol.models.flow import make_flow
from rtcontrol.models.jit import Array, Record
from rtcontrol.orbits.table import Table, hold_radius, size
from rtcontrol.plugins import import_function
from rtcontrol.rig.rig import LAWS, Rig

NEVER = 1 << 62
NOISE_TOLERANCE = 6.0  # the tolerance is at least this many times the sensor's rms noise
NOISE_RADIUS = 12.0  # and the hold radius this many,
WIDEST = 1.25  # up to this times its own size: half the way to the next attractor, so that no two overlap
_SIGNALS = {"release": supervisor.RELEASE, "stop": supervisor.STOP, "clear": supervisor.CLEAR}
_FAULTS = {
    NON_FINITE: ("non-finite", "a sample held NaN or infinity. Check the sensor, or that the model stays bounded."),
    STUCK: (
        "sensor-stuck",
        "the reading stopped changing under forcing. Check the sensor, its cable and the amplifier.",
    ),
    MISMATCH: (
        "sensor-mismatch",
        "the motion has long disagreed with the model. Check the sensor's sign and gain, "
        "then run `rtcontrol identify`.",
    ),
}


@dataclass(frozen=True)
class Timing:
    """How a plant takes commands."""

    lead: int = 0  # samples from a measurement to the first input that can answer it
    horizon: int = 1  # inputs in each command
    resolution: float = 0.0  # of an input, or 0 for any float


@dataclass(frozen=True)
class Score:
    """How the latest switch went, in model units and counted from engaging."""

    reach_time: float | None
    release_time: float | None
    max_u: float
    max_rate: float
    effort: float


class Controller:
    """It looks at `tables[0]` until an order names a target."""

    def __init__(self, rig: Rig, tables: list[Table], timing: Timing, law: Law | None = None) -> None:
        self.rig, self.tables, self.timing = rig, tables, timing
        states = rig.model.states
        self.layout = Layout(states, tuple(states[i] for i in rig.measured), timing.horizon)
        if law is None and rig.keys.control.law not in LAWS:
            law = import_function(rig.folder / rig.keys.control.law, "rate")
        self.custom_law = CustomLaw(law, rig) if law else None
        planned = rig.keys.control.law == "planned" and not law
        self.authority = rig.keys.planned.authority if planned else None  # for `make_order`
        self.state = supervisor.IDLE
        self.row = np.zeros(self.layout.width)
        self.command = self.row[self.layout.command :]
        self._row_bytes = self.row.data
        self._write = struct.Struct(f"{MEASURED - ACTED + len(rig.measured)}d").pack_into
        self._memory = np.zeros(1, CORE)
        self.core: Record = self._memory.view(np.recarray)[0]
        self.radii = self._quiet_radii = [hold_radius(table, tables) for table in tables]
        self._tolerance, self._noise = rig.keys.control.tolerance, 0.0
        self.no_plan = self.plan = np.zeros((0, plan_width(len(states))))
        self.target = 0
        self.target_states = tables[0].states
        self._configure()
        noise = rig.keys.sensor.noise_um
        self._tune(Tune(None, rig.bounds.max_input, rig.bounds.max_rate, noise and noise * 1e-6 / rig.scale.si("m")))

    def _configure(self) -> None:
        rig, keys, core = self.rig, self.rig.keys, self.core
        forcing = rig.model.forcing
        core.flow = make_flow(rig.model, rig.parameters, rig.channel)
        core.h, core.turns = rig.step, rig.step / rig.period
        core.lag = keys.actuator.lag_ms and keys.actuator.lag_ms * 1e-3 / rig.scale.si("s")
        core.forcing = rig.model.parameters.index(forcing) if forcing else -1
        core.amplitude = rig.parameters[forcing] if forcing else 0.0
        core.delay, core.lead, core.horizon = keys.sensor.delay_samples, self.timing.lead, self.timing.horizon
        core.resolution, core.law = self.timing.resolution, self.custom_law.address if self.custom_law else 0
        core.options = (keys.paper.coast_when_closing, keys.paper.drift_term)
        core.period, core.index, core.score.since = self.tables[0].period, -1, NEVER
        core.rules.window, core.rules.watch = math.ceil(rig.period / rig.step), keys.control.watch_periods
        core.filter.sensors, core.filter.window = len(rig.measured), core.rules.window // 2
        core.filter.measured[: len(rig.measured)] = rig.measured
        core.filter.disturbance = keys.estimator.disturbance
        core.stuck_after, core.max_misfit, core.travel = NEVER, math.inf, math.inf
        if keys.link:
            core.travel = (rig.safety.travel_mm - abs(keys.sensor.offset_mm)) * 1e-3 / rig.scale.si("m")
            core.stuck_after = max(3, round(rig.safety.stuck_ms * 1e-3 * keys.link.rate_hz))
            core.max_misfit = rig.safety.max_misfit * max(size(table) for table in self.tables)

    def step(self, sample: Sample, act: bool = True, wake_us: float = 0.0) -> Array:
        """Take in a sample and, if `act`, answer it. The inputs start `timing.lead` samples after it."""
        index, cycle, phase, u, measured, level, flags = sample
        self._write(self._row_bytes, 8 * ACTED, act, wake_us, 0.0, index, cycle, phase, u, level, flags, *measured)
        self.state = run_tick(self._memory, self.target_states, self.plan, self.row)
        return self.command

    def request(self, request: Request) -> None:
        if isinstance(request, Signal):
            if request.name == "clear":
                self.core.fault = self.core.repeats = self.core.filter.misfit = 0
            self.state = signal(self.core, _SIGNALS[request.name])
        elif isinstance(request, Tune):
            self._tune(request)
        elif self.state != supervisor.STOPPED:
            self._obey(request)

    def _obey(self, order: Order) -> None:
        core, goal, start = self.core, order.goal, order.outlook.index
        self.target, self.target_states = goal.target, self.tables[goal.target].states
        self.plan = self.no_plan if order.plan is None else order.plan.reshape(-1, self.no_plan.shape[1])
        core.period, core.offset = self.tables[goal.target].period, order.offset
        core.task.start, core.task.deadline = start, goal.deadline
        if not goal.retry:
            core.task.reached, core.score = -1, (start, start - 1, 0.0, 0.0, 0.0)
        core.rules.radius = math.inf if goal.probe else self.radii[goal.target]
        self.state = signal(core, supervisor.ORDER)

    def _tune(self, tune: Tune) -> None:
        core, bounds = self.core, self.rig.bounds
        if tune.max_input is not None:
            core.max_input = min(bounds.max_input, tune.max_input)
        if tune.max_rate is not None:
            core.max_change = min(bounds.max_rate, tune.max_rate) * core.h
        self._tolerance = tune.tolerance or self._tolerance
        self._noise = max(self._noise, tune.noise or 0.0)
        core.filter.noise = max(self._noise, 1e-6)
        # A device's sensors always go through the filter, because that is what checks them against the model.
        doubtful = self._noise or core.delay or core.lag or self.rig.keys.link
        core.exact = core.filter.sensors == core.flow.n and not doubtful
        self.radii = [min(max(radius, NOISE_RADIUS * self._noise), WIDEST * radius) for radius in self._quiet_radii]
        core.rules.tolerance = max(self._tolerance, min(NOISE_TOLERANCE * self._noise, min(self.radii) / 2))
        core.rules.radius = self.radii[self.target]

    def settings(self) -> dict[str, float]:
        """The values now in force."""
        core = self.core
        rate = float(core.max_change / core.h)
        return {
            "tolerance": float(core.rules.tolerance),
            "max_input": float(core.max_input),
            "max_rate": rate,
            "noise": self._noise,
        }

    def tau(self) -> float:
        """The time of the newest sample."""
        return float((self.core.cycle + self.core.phase) * self.rig.period)

    def snapshot(self) -> Record:
        """A copy of the compiled state, for work outside the tick."""
        return np.frombuffer(bytearray(self._memory.tobytes()), CORE).view(np.recarray)[0]

    def score(self) -> Score:
        core, score = self.core, self.core.score
        if score.since > core.index:
            return Score(None, None, 0.0, 0.0, 0.0)
        reach = None if core.task.reached < 0 else float((core.task.reached - score.since) * core.h)
        released = core.u == 0 and self.state != supervisor.STEERING
        release = float((score.last_active + 1 - score.since) * core.h) if released else None
        return Score(reach, release, float(score.max_u), float(score.max_rate), float(score.effort))

    def fault(self) -> RigFault | None:
        """What made the controller stop by itself, if anything."""
        return RigFault(*_FAULTS[self.core.fault]) if self.core.fault else None
