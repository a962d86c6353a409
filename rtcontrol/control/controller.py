"""The controller: samples and requests in, commands out. The same inputs give the same bits."""

import dataclasses
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtcontrol.control import supervisor
from rtcontrol.control.checks import describe_fault
from rtcontrol.control.core import DIRECT, FILTERED, MODEL_FREE, Core, Tally
from rtcontrol.control.estimator import attach_estimator
from rtcontrol.control.guard.witness import LOSS, take_gain
from rtcontrol.control.lookahead import predict_state
from rtcontrol.control.open_loop import OpenLoop
from rtcontrol.control.rate_sensor import STABLE_GAIN, VELOCITY_GAIN
from rtcontrol.control.requests import Adapt, Engage, Forcing, Goal, PredictedState, Request, Retarget, Signal, Tune
from rtcontrol.control.rows import ACTED, MEASURED, Layout, Sample
from rtcontrol.control.setup import NOISE_RADIUS, NOISE_TOLERANCE, WIDEST, Features, Timing, make_core, max_misfit
from rtcontrol.control.strategies.base import Strategy, find_strategy
from rtcontrol.control.strategies.custom import Custom, Law
from rtcontrol.control.tick import run_ticks, signal
from rtcontrol.errors import RigFault
from rtcontrol.models.flow import trace
from rtcontrol.models.jit import Array, Record, copy_record, holder
from rtcontrol.orbits.table import ROWS_PER_PERIOD, Table, hold_radius
from rtcontrol.plugins import import_function
from rtcontrol.rig.rig import LAWS, Rig

_SIGNALS = {
    "release": supervisor.RELEASE,
    "stop": supervisor.STOP,
    "clear": supervisor.CLEAR,
    "held": supervisor.WATCHED,
    "lost": supervisor.STRAY,
}


@dataclass(frozen=True)
class Score:
    """How the latest switch went, in model units and counted from engaging."""

    reach_time: float | None = None
    release_time: float | None = None
    max_u: float = 0.0
    max_rate: float = 0.0
    effort: float = 0.0


class Controller:
    """It looks at its first table, if it has any, until a request names a target."""

    def __init__(
        self, rig: Rig, tables: list[Table], timing: Timing, features: Features, law: Law | None = None
    ) -> None:
        self.rig, self.tables, self.timing, self.features = rig, list(tables), timing, features
        states = rig.model.states
        of_exciter = (f"exciter_{k + 1}" for k in range(len(features.exciter_sensors)))
        sensors = *(name for name, _ in rig.sensors()), *of_exciter
        self.layout = Layout(states, sensors, timing.horizon)
        if law is None and rig.keys.control.law not in LAWS and tables:
            law = import_function(rig.folder / rig.keys.control.law, "rate")
        self.custom_law = law
        self.law = Custom.name if law else rig.keys.control.law if tables else "probe"  # the strategy that steers
        self.state = supervisor.IDLE
        self.row = np.zeros(self.layout.width)
        self._row_bytes, self._as_rows = self.row.data, self.row[None]
        self._write = struct.Struct(f"{MEASURED - ACTED + len(sensors)}d").pack_into
        self.core = make_core(rig, tables, timing, features)
        self._held, self._first_flow = holder(self.core), copy_record(self.core.flow)
        self.command: Array = self._held["command"][0, : self.core.horizon]
        self.verdict: Array = self._held["guard"]["verdict"]  # as an array of one, which is far quicker to read
        self.omega, self.level = rig.parameters["omega"], 1.0  # of the forcing in force
        self.in_use = True  # the tables, and the model if there is one
        self.learnt: dict[str, float] = {}  # the values that have been adapted
        self._strategies: dict[str, Strategy] = {}
        self._attach(self.law)
        self.radii = self._quiet_radii = [hold_radius(table, tables) for table in tables]
        self._tolerance, self._noise = rig.keys.control.tolerance, 0.0
        self._max_input = self._room = math.inf
        self._aim(0 if tables else None)
        noise = rig.keys.sensor.noise_um
        self._tune(Tune(None, rig.bounds.max_input, rig.bounds.max_rate, noise and noise * 1e-6 / rig.scale.si("m")))

    def new_strategy(self, name: str) -> Strategy:
        if name == Custom.name and self.custom_law:
            return Custom(self.rig, self.custom_law)
        return find_strategy(name)(self.rig)

    def _attach(self, name: str) -> None:
        if name not in self._strategies:
            self._strategies[name] = self.new_strategy(name)
        self.strategy = self._strategies[name]
        self.core.strategy = self.strategy.hooks

    def _aim(self, target: int | None) -> None:
        self.target = target
        self.target_states = np.zeros((0, self.core.n)) if target is None else self.tables[target].states
        self.core.period = 1 if target is None else self.tables[target].period
        self.core.rules.radius = math.inf if target is None else self.radii[target]

    def step(self, sample: Sample, act: bool = True, wake_us: float = 0.0) -> Array:
        """Take in a sample and, if `act`, answer it. The inputs start `timing.lead` samples after it."""
        index, cycle, phase, u, measured, level, flags = sample
        self._write(self._row_bytes, 8 * ACTED, act, wake_us, 0.0, index, cycle, phase, u, level, flags, *measured)
        self.state = run_ticks(self._held, self.target_states, self._as_rows, 0, 0)
        return self.command

    def step_rows(self, rows: Array) -> Array:
        """Take in these samples, and answer those that are marked as acted on."""
        self.state = run_ticks(self._held, self.target_states, rows, 0, 0)
        if len(rows):
            self.row[:] = rows[-1]
        return self.command

    def step_flat_out(self, rows: Array, simulate: int, plant: int) -> int:
        """With a compiled plant, as for `run_ticks`. Returns how many of the rows it has filled."""
        before = self.core.index
        self.state = run_ticks(self._held, self.target_states, rows, simulate, plant)
        return int(self.core.index - before)

    def request(self, request: Request) -> None:
        if isinstance(request, Signal):
            if request.name == "clear":
                self.core.fault = 0
                self.core.checks.repeats[:] = 0
                self.core.misfit.means[:] = 0
                check = self.core.checks.open_loop
                kept = {name: getattr(check, name) for name in ("per_input", "per_level", "patience")}
                self.core.checks.open_loop = OpenLoop.new(**kept)
            self.state = signal(self.core, _SIGNALS[request.name])
        elif isinstance(request, Tune):
            self._tune(request)
        elif isinstance(request, Adapt):
            self._adapt(request)
        elif isinstance(request, Forcing):
            self._follow(request)
        elif isinstance(request, Retarget):
            if {table.states.shape[1] for table in request.tables} != {self.core.n}:
                raise ValueError("its tables do not fit the model")
            self.tables[:] = request.tables
            self._quiet_radii, self.target = [hold_radius(table, self.tables) for table in self.tables], 0
            self._tune(Tune())
        elif self.state != supervisor.STOPPED:
            self._engage(request)

    def _engage(self, request: Engage) -> None:
        core, goal = self.core, request.goal
        self._attach(request.strategy)
        self.strategy.reset(request)
        self._aim(goal.target)
        core.offset, core.look_ahead = request.offset, goal.look_ahead
        core.task.start = request.start.index
        core.task.deadline = goal.deadline
        if not goal.retry:
            core.task.reached = -1
            since = request.start.index - core.input_delay
            core.tally = Tally.new(since=since, last_active=since - 1)
        if core.index < 0:  # a simulation's known start
            core.z[: len(request.start.state)] = request.start.state
        self.state = signal(core, supervisor.ENGAGE)

    def _adapt(self, adapt: Adapt) -> None:
        self.tables[:] = adapt.tables or self.tables_from(self.flow_with(adapt.values), adapt.starts)
        self.learnt = adapt.values
        self.core.flow.p[:] = self.flow_with(adapt.values).p
        self.core.amplitude = adapt.values.get(str(self.rig.model.forcing), self.core.amplitude)
        self.core.bias = adapt.bias
        self._aim(self.target)

    def _follow(self, forcing: Forcing) -> None:
        core, self.omega, self.level = self.core, forcing.omega, forcing.level
        core.forcing_period = 2 * math.pi / forcing.omega
        core.turns = core.h / core.forcing_period
        core.full_level, core.disturbed = forcing.level * (1 - 1e-5), core.cycle
        if self.rig.keys.link:  # a level makes up for the exciter's gain, which changes with the frequency
            made_up = self.rig.command_per_forcing(forcing.omega) / self.rig.command_per_forcing()
            core.guard.forcing_as_input = made_up * self.rig.parameters[str(self.rig.model.forcing)]
        if self.features.model and forcing.starts:
            self._first_flow = self.forced(self._first_flow, forcing.omega, forcing.level)
            core.flow = self.forced(core.flow, forcing.omega, forcing.level)
            tables = forcing.tables or self.tables_from(self.flow_with(self.learnt), forcing.starts)
            values = {"omega": forcing.omega, str(self.rig.model.forcing): float(core.amplitude * forcing.level)}
            self.tables[:] = [
                table if start is None else dataclasses.replace(table, parameters=table.parameters | values)
                for table, start in zip(tables, forcing.starts, strict=True)
            ]
            self._aim(self.target)

    def forced(self, flow: Record, omega: float, level: float) -> Record:
        """A copy with that forcing."""
        flow = copy_record(flow, period=2 * math.pi / omega)
        flow.p[self.rig.model.parameters.index("omega")] = omega
        flow.p[self.core.forcing] = self.core.amplitude * level
        return flow

    def flow_with(self, values: Mapping[str, float]) -> Record:
        """A copy of the model in use at full forcing, with these values."""
        flow, names = copy_record(self._first_flow), self.rig.composed.all_parameters
        for name, value in values.items():
            flow.p[names.index(name)] = value
        return flow

    def tables_from(self, flow: Record, starts: list[list[float] | None]) -> list[Table]:
        """The tables, with those that have a start traced afresh from it."""
        tables = list(self.tables)
        for number, (table, start) in enumerate(zip(tables, starts, strict=True)):
            if start is not None:
                states = trace(flow, np.array(start).reshape(flow.n), table.period, ROWS_PER_PERIOD)[0]
                own = np.ascontiguousarray(states[:, : self.core.n])
                tables[number] = dataclasses.replace(table, states=own, measured=False)
        return tables

    def _tune(self, tune: Tune) -> None:
        core, bounds = self.core, self.rig.bounds
        if tune.max_input is not None:
            self._max_input = min(bounds.max_input, tune.max_input)
        if tune.room is not None:
            self._room = tune.room
        core.max_input = min(self._max_input, self._room)
        if tune.max_rate is not None:
            core.max_change = min(bounds.max_rate, tune.max_rate) * core.h
        if tune.floor is not None:
            core.checks.open_loop.floor, core.checks.restless = tune.floor, bool(tune.restless)
        if tune.afresh:
            core.checks.open_loop.variance, core.checks.open_loop.collapsed = 0.0, False
        self._tolerance = tune.tolerance or self._tolerance
        self._noise = max(self._noise, tune.noise or 0.0)
        core.filter.noise = max(self._noise, 1e-6)
        if self.rig.derivative:
            fastest = STABLE_GAIN * self.rig.keys.estimator.least_stiffness / core.rate_sensor.corner
            fastest = VELOCITY_GAIN if self.rig.derivative == 1 else fastest
            core.filter.noise = max(self._noise, core.filter.disturbance / (fastest * math.sqrt(core.h)))
        if tune.model is not None:
            self._use_model(tune.model)
        if tune.shift:
            self._shift_estimate(tune.shift)
        if tune.zero is not None:
            self._shift_estimate(core.bias - tune.zero)
            core.bias = tune.zero
        self._tune_guard(tune)
        if core.estimation != MODEL_FREE:
            doubtful = self._noise or core.delay or core.lag or self.rig.keys.link
            core.estimation = DIRECT if core.sensors == core.resonant and not doubtful else FILTERED
        if self.features.model:
            attach_estimator(core, is_ideal=not self.features.watched_sensors)
        self.radii = [min(max(radius, NOISE_RADIUS * self._noise), WIDEST * radius) for radius in self._quiet_radii]
        loosest = min(self.radii, default=math.inf) / 2
        core.rules.tolerance = max(self._tolerance, min(NOISE_TOLERANCE * self._noise, loosest))
        self._aim(self.target)

    def _shift_estimate(self, shift: float) -> None:
        self.core.filter.z[0] += shift
        self.core.misfit.shadow[0] += shift
        self.core.disturbed = self.core.cycle

    def _tune_guard(self, tune: Tune) -> None:
        guard, witness = self.core.guard, self.core.guard.witness
        if tune.cutting is not None:
            guard.cutting = tune.cutting
        if tune.further is not None:
            guard.notch.angle = tune.further * guard.stride * self.core.h
            self.core.x_notch.angle = self.core.v_notch.angle = tune.further * self.core.h
        if tune.stays_stiff is not None:
            guard.stays_stiff = tune.stays_stiff
        if tune.taps and tune.probed_period and tune.carried:
            witness.taps[:], witness.carried[:], witness.has_taps = tune.taps, tune.carried, True
            witness.probed_period = tune.probed_period * witness.natural
            witness.state[LOSS] = tune.loss or 0.0
        if tune.model is not None:  # the push now comes from elsewhere
            witness.inputs[:], witness.excuse = 0.0, 1.0
            take_gain(witness, witness.measured_gain)
        if tune.gain is not None:
            take_gain(witness, tune.gain)
        if tune.excuse is not None:
            witness.excuse = tune.excuse

    def _use_model(self, in_use: bool) -> None:
        core, self.in_use = self.core, in_use
        modelled = in_use and self.features.model
        core.estimation, core.disturbed = FILTERED if modelled else MODEL_FREE, core.cycle
        core.checks.max_misfit = max_misfit(self.rig, self.tables, self.features) if modelled else math.inf
        core.misfit.means[:], core.restarting = 0, True

    def prepare(self, snapshot: Core, goal: Goal, start: PredictedState | int) -> Engage | None:
        """Slow work for another thread: how the law will steer, or None if it finds no way.

        `start` is where the switch starts, or just the sample at which it does.
        """
        assert goal.target is not None
        if isinstance(start, int):
            start = predict_state(snapshot, start)
        strategy = self.new_strategy(self.law)
        request = strategy.prepare(snapshot, goal, start, self.tables[goal.target])
        if failure := strategy.failure():
            raise failure
        return request

    def refit(self, snapshot: Core, prepared: Engage, goal: Goal, index: int) -> Engage | None:
        """Quick work for another thread: a switch that was prepared in advance, made to start at that sample."""
        assert goal.target is not None
        start, strategy = predict_state(snapshot, index), self.new_strategy(prepared.strategy)
        return strategy.refit(snapshot, prepared, goal, start, self.tables[goal.target])

    def settings(self) -> dict[str, float]:
        """The values now in force."""
        bounds = {"max_input": float(self.core.max_input), "max_rate": float(self.core.max_change / self.core.h)}
        return {"tolerance": float(self.core.rules.tolerance), **bounds, "noise": self._noise}

    def tau(self) -> float:
        """The time of the newest sample."""
        core = self.core
        return float((core.cycle + core.phase) * self.rig.period if self.features.steady else core.index * core.h)

    def snapshot(self) -> Core:
        """A copy of the compiled state, for work outside the tick."""
        copied: Core = copy_record(self.core)
        return copied

    def score(self) -> Score:
        core, tally = self.core, self.core.tally
        if tally.since > core.index:
            return Score()
        reach = None if core.task.reached < 0 else float((core.task.reached - tally.since) * core.h)
        released = core.u == 0 and self.state != supervisor.STEERING
        release = float((tally.last_active + 1 - tally.since) * core.h) if released else None
        return Score(reach, release, float(tally.max_u), float(tally.max_rate), float(tally.effort))

    def fault(self) -> RigFault | None:
        """What made the controller stop by itself, if anything."""
        core = self.core
        return describe_fault(core.fault, self.layout.sensors[core.checks.culprit]) if core.fault else None
