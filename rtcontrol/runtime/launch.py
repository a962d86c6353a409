"""Setting a run up and taking it down. All that can be refused is refused before anything is armed."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import gc
import logging
import secrets
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from rtcontrol.background import Background
from rtcontrol.control.controller import Controller
from rtcontrol.control.setup import Features
from rtcontrol.control.strategies.base import find_strategy
from rtcontrol.control.strategies.custom import Law
from rtcontrol.errors import InputError, RigFault, suggest
from rtcontrol.files import AnyPath, check_output, dated_name
from rtcontrol.link import spec
from rtcontrol.link.access import keys_for_monitors, load_keys
from rtcontrol.logs.header import Batch
from rtcontrol.logs.writer import LogWriter
from rtcontrol.models.driven import find_drive
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.plants.own_model import OwnModel
from rtcontrol.plants.plant import Plant
from rtcontrol.plants.simulated import SimulatedPlant
from rtcontrol.plugins import describe_failure, import_function
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import AnyRig, access_overrides, as_rig
from rtcontrol.rig.rig import LAWS, Rig
from rtcontrol.rig.schema import MONITOR_ADDRESS
from rtcontrol.runtime import monitor_requests
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.helpers import device_in_lockstep, reached, simulated_device, start_monitor
from rtcontrol.runtime.interlock import State
from rtcontrol.runtime.loop import Loop
from rtcontrol.runtime.recorder import Keeper, Recorder, Sink, make_header
from rtcontrol.runtime.result import Outcome
from rtcontrol.runtime.session import Session
from rtcontrol.runtime.telemetry import CHOICE_OF_LAWS, Telemetry
from rtcontrol.runtime.warm_up import warm_up
from rtcontrol.runtime.watchdog import Watchdog
from rtcontrol.signals import Stop
from rtcontrol.timing import real_time

MAX_LABEL = 500

Say = Callable[[str], None]
Procedure = Callable[[Experiment], object]


@dataclass(frozen=True)
class Setup:
    """How to reach the rig, and whom to tell."""

    plant: Plant | None = None
    law: Law | None = None
    port: str | None = None
    log: AnyPath | None = None
    label: str | None = None
    realtime: bool = False
    monitor: bool = False
    lockstep: bool = False  # these two are for a simulated device that the run starts itself
    seed: int = 0
    keep: bool = False  # the rows, for the result's arrays
    say: Say | None = None
    warning: Say = logging.getLogger("rtcontrol").warning
    progress: Progress | None = None
    stop: Stop | None = None
    start: Sequence[float] | None = None  # the state of a simulated plant
    series: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))  # names the runs of one command
    telemetry: Telemetry | None = None  # that lasts for all of those
    is_simulated: bool = False  # the device at `port` was started for lack of one

    def __post_init__(self) -> None:
        if self.label is not None and not (isinstance(self.label, str) and len(self.label) <= MAX_LABEL):
            raise InputError(f"The label is {self.label!r:.30}. Give a text of at most {MAX_LABEL} characters.")

    def tell(self, text: str) -> None:
        if self.say:
            self.say(text)

    def warn(self, text: str) -> None:
        """For what must be heard even if nobody is listening to the run's messages."""
        (self.say or self.warning)(text)


@dataclass(frozen=True)
class Needs:
    """What must be made ready for a procedure before anything is armed."""

    tables: Sequence[Table] = ()  # to steer to. With none, the controller uses no model.
    aperiodic: Mapping[str, Array] | None = None  # the attractors to name besides those, as for `Recogniser`
    holds: bool = False  # the feedback stays on at a switch's target
    follows: bool = False  # a reference, or its own oscillation
    changes: Collection[str] = ()  # while armed: the forcing's "amplitude" and "frequency"
    accepts: Sequence[str] = ()  # from a monitor, besides stop and clear
    command: str = "connect"  # for the record


class Reach(TypedDict, total=False):
    label: str | None
    lockstep: bool
    seed: int
    key: AnyPath | None
    server_key: AnyPath | None
    allow: Sequence[AnyPath] | None
    insecure: bool
    say: Say | None


class Connection(Reach, total=False):
    """The keywords of every public function that can reach a rig."""

    port: str | None
    log: AnyPath | None


def set_up(
    rig: AnyRig,
    keywords: Mapping[str, Any],
    channel: str | None = None,
    law: str | Law | None = None,
    kind: type = Connection,
    **more: Any,
) -> tuple[Rig, Setup]:
    """The rig with these keys, and how to reach it. Nothing is opened yet. `kind` can admit more keywords."""
    known = kind.__annotations__
    if unknown := keywords.keys() - known.keys():
        raise TypeError(f"There is no keyword '{min(unknown)}'. {suggest(min(unknown), known)}")
    more |= {name: keywords[name] for name in ("port", "log", "label", "lockstep", "seed", "say") if name in keywords}
    named, custom = (law, None) if isinstance(law, str) else (None, law)
    changes = access_overrides(keywords) | {"control.channel": channel, "control.law": named}
    return as_rig(rig, changes, keywords.get("seed", 0)), Setup(law=custom, **more)


def conduct(rig: Rig, procedure: Procedure, setup: Setup, needs: Needs) -> tuple[Outcome, dict[str, Array]]:
    """Returns how it went and, if they were kept, the columns. Whatever cuts it short once it has begun is a result."""
    log = Path(setup.log) if setup.log else None
    if not log and (setup.label or (rig.keys.link and not setup.plant)):
        log = dated_name(f"-{needs.command}.rtlog")
    if log:
        check_output(log)
    stop, tables = setup.stop or Stop(), list(needs.tables)
    with contextlib.ExitStack() as stack:
        plant = setup.plant or _make_plant(stack, rig, setup, 2 if needs.changes else 1)
        _check_timing(plant)
        features, paced = choose_features(rig, plant, tables, setup.law), plant.real_time or plant.timing.lead > 0
        controller = make_controller(rig, tables, plant, features, setup.law)
        worker = _workers(2)  # so that an idle task never holds up a switch
        stack.callback(worker.shutdown, wait=False, cancel_futures=True)
        if paced or controller.custom_law:
            for law in CHOICE_OF_LAWS if "law" in needs.accepts else [controller.law]:
                spare = make_controller(rig, tables, plant, features, setup.law)
                spare.law = law
                worker.submit(warm_up, spare, needs.holds, needs.follows).result()
        callbacks = stack.enter_context(Background(functools.partial(_call_back, stop), 0.05))
        say = functools.partial(_later, callbacks, functools.partial(_say, setup))
        telemetry = setup.telemetry
        if not telemetry and paced and (setup.monitor or setup.realtime or not isinstance(plant, OwnModel)):
            telemetry = stack.enter_context(serving_monitors(rig, setup, say))
        if paced:
            gc.collect()
        plant.open()
        steady = not ("frequency" in needs.changes and isinstance(plant, LinkedPlant) and plant.client.info.limits)
        if plant.exciter_sensors or not steady:
            features = dataclasses.replace(features, exciter_sensors=plant.exciter_sensors, steady=steady)
            controller = make_controller(rig, tables, plant, features, setup.law)
        about = {"command": needs.command, "label": setup.label, "series": setup.series}
        header = make_header(controller, plant.identity, needs.accepts, **about)
        keeper, writer = Keeper(header, flat_out=not paced), None
        sinks: list[Sink] = [functools.partial(_narrate, say), *[keeper] * setup.keep]
        loop = Loop(controller, plant, Recorder(sinks, controller.tau), needs.aperiodic)
        stack.callback(loop.close)
        session = Session(loop, worker, stop)
        if telemetry:
            submit = functools.partial(monitor_requests.submit, session, needs.accepts)
            telemetry.start(header, tables, submit, loop.health.counts)
            sinks.append(telemetry.put)
            stack.callback(lambda: telemetry.rest(session.interlock.state is State.DISARMED))
            session.watched = telemetry.attached
        if log:
            writer = LogWriter(log, header, tables, functools.partial(_lose_log, stop), may_wait=not plant.real_time)
            sinks.append(writer.put)
            say(f"Logging to {log}.")
        stack.enter_context(Watchdog(loop, stop).watching())
        simulated = isinstance(plant, SimulatedPlant | OwnModel) or (not setup.plant and starts_a_device(rig, setup))
        progress = functools.partial(_later, callbacks, setup.progress or (lambda done: None))
        experiment = Experiment(session, header, needs.holds, simulated, log, progress)
        try:
            _in_real_time(session, functools.partial(procedure, experiment))
        finally:
            outcome = experiment.outcome()
            if writer:
                writer.close(outcome.summary())
        if keeper.dropped:
            say(f"The last {keeper.dropped} samples did not fit in memory. Only a log has them.")
    if isinstance(stop.error, InputError) and not outcome.steps:
        raise stop.error
    outcome = dataclasses.replace(outcome, error=stop.error)
    if writer:
        outcome = dataclasses.replace(outcome, log=writer.path, log_problem=writer.problem)
    return outcome, keeper.columns() if setup.keep else {}


def _lose_log(stop: Stop, problem: str) -> None:
    """To go on would lose more."""
    stop.fail(RigFault("log-failed", problem))


def _workers(count: int) -> concurrent.futures.Executor:
    """All are started now. One that started later would take on the loop's real-time priority."""
    pool, together = concurrent.futures.ThreadPoolExecutor(count), threading.Barrier(count)
    list(pool.map(lambda _: together.wait(), range(count)))
    return pool


def make_controller(rig: Rig, tables: list[Table], plant: Plant, features: Features, law: Law | None) -> Controller:
    """With blocks, whole horizons would swell the log a hundredfold, so it has only a digest of each."""
    timing = plant.timing
    if isinstance(plant, LinkedPlant) and spec.version(rig) == 2 and timing.horizon > 2:
        features = dataclasses.replace(features, block=plant.block, whole_horizon=timing.horizon)
        timing = dataclasses.replace(timing, horizon=2)
    return Controller(rig, tables, timing, features, law)


def choose_features(rig: Rig, plant: Plant, tables: list[Table], law: Law | None) -> Features:
    """An ideal simulation has no sensor that could fail."""
    name = rig.keys.control.law
    needs_model = law is not None or name not in LAWS or find_strategy(name).needs_model
    features = Features(model=bool(tables) and needs_model)
    if isinstance(plant, SimulatedPlant):
        return dataclasses.replace(features, watched_sensors=0)
    may_adapt = features.model and rig.keys.link and rig.keys.estimator.adapt and not rig.derivative
    return dataclasses.replace(features, adaptive=bool(may_adapt and find_drive(rig.oscillator, rig.parameters)))


def _in_real_time(session: Session, procedure: Callable[[], object]) -> None:
    rig, plant, host = session.rig, session.plant, session.rig.keys.host
    with contextlib.ExitStack() as stack:
        refused = stack.enter_context(real_time(host.priority, host.cpu, host.lock_memory)) if plant.real_time else []
        for remedy in (*refused, *plant.advice):
            session.note(remedy)
        if rig.keys.safety and not rig.keys.scale:
            session.note("The rig has no [scale], so safety.travel_mm is taken in model units.")
        session.conduct(procedure)


def starts_a_device(rig: Rig, setup: Setup) -> bool:
    return setup.is_simulated or (rig.keys.link is not None and not (setup.port or rig.link.port))


def device_address(stack: contextlib.ExitStack, rig: Rig, setup: Setup) -> str:
    """Where the rig's device is. With no port given, a simulated one is started on `stack`."""
    if address := setup.port or rig.link.port:
        if setup.lockstep:
            raise InputError("--lockstep is the device's choice. With a port, give it to `rtcontrol device`.")
        return stack.enter_context(reached(rig, address))
    if not rig.model.written and rig.keys.simulation.any_rig is None:
        raise rig.error("link.port", "is not set, and with no equations there is nothing to simulate. Give --port")
    spec.check_link(rig, serial=rig.link.transport == "serial")
    setup.warn("No port was given, so a simulated device is started. No real rig will move.")
    return stack.enter_context((device_in_lockstep if setup.lockstep else simulated_device)(rig, setup.seed))


def _make_plant(stack: contextlib.ExitStack, rig: Rig, setup: Setup, version: int) -> Plant:
    if rig.keys.link or setup.port or setup.lockstep:
        return LinkedPlant(rig, device_address(stack, rig, setup), version)
    if rig.keys.plant:
        path = rig.folder / rig.keys.plant
        make_plant = import_function(path, "make_plant")
        try:
            plant = make_plant(rig)
        except Exception as error:
            raise InputError(describe_failure(str(path), error)) from None
        if not isinstance(plant, Plant):
            raise InputError(f"{path}: make_plant must return an rtcontrol.Plant. See docs/extending.md.")
        return plant
    if setup.start is None:
        raise InputError("A simulated plant needs a motion to start on. Give --from, or --from-state.")
    return SimulatedPlant(rig, setup.start, realtime=setup.realtime or setup.monitor)


def _check_timing(plant: Plant) -> None:
    timing = plant.timing
    if not (0 <= timing.lead <= 1024 and 1 <= timing.horizon <= 1024 and timing.resolution >= 0):
        raise InputError(f"The plant's {timing} is out of range: lead is 0 to 1024, and horizon 1 to 1024.")


@contextlib.contextmanager
def serving_monitors(rig: Rig, setup: Setup, say: Say) -> Iterator[Telemetry]:
    address = rig.keys.host.monitor_address
    keys = keys_for_monitors(address, load_keys(rig.keys.access, rig.folder))
    try:
        telemetry = Telemetry(address, keys)
    except InputError:
        if address != MONITOR_ADDRESS:
            raise
        telemetry = Telemetry("tcp://127.0.0.1:*", keys)  # another run has the usual one
    with contextlib.closing(telemetry):
        say(f"To watch: rtcontrol monitor {telemetry.address}")
        if setup.monitor:
            start_monitor(telemetry.address, rig, functools.partial(telemetry.knocking, setup.series))
        yield telemetry


def _later(callbacks: Background[Callable[[], None]], callback: Callable[[Any], None], value: Any) -> None:
    callbacks.put(functools.partial(callback, value))


def _call_back(stop: Stop, calls: list[Callable[[], None]]) -> None:
    for call in calls:
        try:
            call()
        except BaseException as error:
            stop.fail(error)


def _say(setup: Setup, text: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone
        setup.tell(text)


def _narrate(say: Say, batch: Batch) -> None:
    for event in batch.events:
        if event["kind"] == "note":
            say(event["text"])
