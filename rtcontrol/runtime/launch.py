"""Setting a run up and taking it down. All that can be refused is refused before anything is armed."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtcontrol.background import Background
from rtcontrol.control.controller import Controller
from rtcontrol.control.custom import Law
from rtcontrol.control.orders import make_order
from rtcontrol.control.recognition import Recogniser
from rtcontrol.control.requests import Goal, Outlook, Signal
from rtcontrol.control.rows import Sample
from rtcontrol.errors import InputError
from rtcontrol.files import check_output, dated_name
from rtcontrol.link.access import load_keys, trusting_self
from rtcontrol.link.terms import check_link
from rtcontrol.logs.header import Batch
from rtcontrol.logs.writer import LogWriter
from rtcontrol.orbits.table import Table
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.plants.plant import Plant
from rtcontrol.plants.simulated import SimulatedPlant
from rtcontrol.plugins import describe_failure, import_function
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MONITOR_ADDRESS
from rtcontrol.runtime import remote
from rtcontrol.runtime.helpers import simulated_device, start_monitor
from rtcontrol.runtime.loop import Loop
from rtcontrol.runtime.recorder import Keeper, Recorder, Sink, make_header
from rtcontrol.runtime.result import Result, summarise
from rtcontrol.runtime.session import Job, Session
from rtcontrol.runtime.telemetry import Telemetry
from rtcontrol.signals import on_interrupt
from rtcontrol.timing import real_time


@dataclass(frozen=True)
class Setup:
    """How to run, as opposed to what to do."""

    plant: Plant | None = None
    law: Law | None = None
    port: str | None = None
    log: Path | None = None
    realtime: bool = False
    monitor: bool = False
    lockstep: bool = False  # these two are for a simulated device that the run starts itself
    seed: int = 0
    keep: bool = False  # the rows, for the result's arrays
    say: Callable[[str], None] = lambda text: None


def launch(
    rig: Rig, tables: list[Table], job: Job, setup: Setup, work: Callable[[Session], None] | None = None
) -> Result:
    """Run the job, or `work` in its place. A fault or an interrupt after connecting is part of the result."""
    log = setup.log or (dated_name(".rtlog") if rig.keys.link and not setup.plant else None)
    if log:
        check_output(log)
    with contextlib.ExitStack() as stack:
        plant = setup.plant or _make_plant(stack, rig, tables, job, setup)
        _check_timing(plant)
        controller = Controller(rig, tables, plant.timing, setup.law)
        paced = plant.real_time or plant.timing.lead > 0
        worker = concurrent.futures.ThreadPoolExecutor(1)
        stack.callback(worker.shutdown, wait=False, cancel_futures=True)
        if paced or controller.custom_law:
            worker.submit(_warm_up, Controller(rig, tables, plant.timing, setup.law)).result()
        sinks: list[Sink] = []
        say = stack.enter_context(Background[str](lambda lines: _say_all(setup.say, lines), 0.05)).put
        telemetry = stack.enter_context(_telemetry(rig, say)) if paced else None
        if telemetry and setup.monitor:
            start_monitor(telemetry.address, rig, telemetry.knocking)
        if paced:
            gc.collect()
        plant.open()
        stack.callback(plant.close)

        session = Session(Loop(controller, plant, Recorder(sinks, controller.tau)), job, worker)
        header, keeper, writer = make_header(controller, plant.identity), None, None
        sinks.append(functools.partial(_narrate, say))
        if setup.keep:
            sinks.append(keeper := Keeper(header))
        if telemetry:
            telemetry.start(header, tables, functools.partial(remote.submit, session), session.loop.health.counts)
            sinks.append(telemetry.put)
            session.watched = telemetry.attached
        if log:
            writer = LogWriter(log, header, tables, say, may_wait=not paced)
            sinks.append(writer.put)
            say(f"Logging to {log}.")
        stack.enter_context(on_interrupt(lambda: setattr(session, "interrupted", True)))
        try:
            host = rig.keys.host
            with contextlib.ExitStack() as favours:
                favour = real_time(host.priority, host.cpu, host.lock_memory)
                refused = favours.enter_context(favour) if plant.real_time else []
                for remedy in (*refused, *plant.advice):
                    session.note(remedy)
                session.conduct(work and functools.partial(work, session))
        finally:
            result = _result(session, paced, log, keeper)
            if writer:
                writer.close(summarise(result))
        if keeper and keeper.dropped:
            say(f"The last {keeper.dropped} samples did not fit in memory. Only a log has them.")
        return dataclasses.replace(result, log_problem=writer.problem if writer else None)


def device_address(stack: contextlib.ExitStack, rig: Rig, setup: Setup) -> str:
    """Where the rig's device is. With no port given, a simulated one is started on `stack`."""
    if address := setup.port or rig.link.port:
        if setup.lockstep:
            raise InputError("--lockstep is the device's choice. With a port, give it to `rtcontrol device`.")
        return address
    check_link(rig, serial=rig.link.transport == "serial")
    setup.say("No port was given, so a simulated device is started. No real rig will move.")
    return stack.enter_context(simulated_device(rig, setup.lockstep, setup.seed))


def _make_plant(stack: contextlib.ExitStack, rig: Rig, tables: list[Table], job: Job, setup: Setup) -> Plant:
    if rig.keys.link or setup.port or setup.lockstep:
        return LinkedPlant(rig, device_address(stack, rig, setup))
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
    if job.source is None and not job.stay:
        raise InputError(
            "A simulated plant needs a motion to start on. Give --from; `rtcontrol attractors` lists them."
        )
    start = tables[len(tables) - 1 if job.source is None else job.source].points[job.from_phase or 0]
    return SimulatedPlant(rig, start, realtime=setup.realtime or setup.monitor or job.stay)


def _check_timing(plant: Plant) -> None:
    timing = plant.timing
    if not (0 <= timing.lead <= 256 and 1 <= timing.horizon <= 256 and timing.resolution >= 0):
        raise InputError(f"The plant's {timing} is out of range: lead is 0 to 256, and horizon 1 to 256.")


def _warm_up(spare: Controller) -> None:
    """Call all the compiled code once, so that none is compiled or loaded while a rig is armed."""
    table = spare.tables[0]
    spare.step(Sample(0, 0, 0.0, 0.0, tuple(table.states[0, spare.rig.measured])))
    spare.request(Signal("release"))
    Recogniser(spare.tables).update(spare.core, spare.radii)
    two_phases = dataclasses.replace(table, period=2 * table.period, states=table.states.repeat(2, axis=0))
    make_order(spare.snapshot(), Goal(0, None, 4), 2, two_phases, None)
    if spare.authority:
        make_order(spare.snapshot(), Goal(0, 0, 4), Outlook(0, 0, 0.0, [*table.states[0], 0.0]), table, spare.authority)
    if spare.custom_law:
        spare.custom_law.raise_failure()


@contextlib.contextmanager
def _telemetry(rig: Rig, say: Callable[[str], None]) -> Iterator[Telemetry]:
    keys, address = trusting_self(load_keys(rig.keys.access, rig.folder)), rig.keys.host.monitor_address
    try:
        telemetry = Telemetry(address, keys)
    except InputError:
        if address != MONITOR_ADDRESS:
            raise
        telemetry = Telemetry("tcp://127.0.0.1:*", keys)  # another run has the usual one
    with contextlib.closing(telemetry):
        say(f"To watch: rtcontrol monitor {telemetry.address}")
        yield telemetry


def _say_all(say: Callable[[str], None], lines: list[str]) -> None:
    for line in lines:
        with contextlib.suppress(OSError):  # the terminal may be gone
            say(line)


def _narrate(say: Callable[[str], None], batch: Batch) -> None:
    for event in batch.events:
        if event["kind"] == "note":
            say(event["text"])


def _result(session: Session, paced: bool, log: Path | None, keeper: Keeper | None) -> Result:
    counts: dict[str, Any] = {
        f"{name}_ticks": count if paced else None for name, count in session.loop.health.counts.items()
    }
    return Result(
        switched=session.switched,
        **dataclasses.asdict(session.score),
        steps=session.loop.recorder.rows,
        recoveries=session.recoveries,
        **counts,
        log=log,
        log_problem=None,
        fault=session.fault,
        interrupted=session.interrupted,
        engaged_at=session.engaged_at,
        columns=keeper.columns() if keeper else {},
    )
