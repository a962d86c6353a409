"""`run`: moving a rig from one motion to another."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from rtcontrol.control.core import SECTIONS
from rtcontrol.control.strategies.custom import Law
from rtcontrol.errors import InputError, NearLimit, RigFault
from rtcontrol.figures import check_picture
from rtcontrol.files import AnyPath, check_output
from rtcontrol.fitting.wells import find_wells
from rtcontrol.link.spec import forcing_amplitude
from rtcontrol.models.flow import make_flow, trace
from rtcontrol.orbits.attractors import find_attractors
from rtcontrol.orbits.augmented import augmented_table
from rtcontrol.orbits.table import Table
from rtcontrol.plants.own_model import OwnModel
from rtcontrol.plants.plant import Plant
from rtcontrol.rig.lab import shown_axis
from rtcontrol.rig.loading import AnyRig, as_rig, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.launch import Connection, Needs, Setup, conduct, set_up
from rtcontrol.runtime.monitor_requests import Requested
from rtcontrol.runtime.result import Result
from rtcontrol.runtime.targets import AnyOrbit, Source, Target, check_phase, find_start, find_table, gather_targets
from rtcontrol.runtime.telemetry import CHOICE_OF_LAWS

# Lengths are in forcing periods.
CLOUD_PERIODS = 2000  # of an aperiodic attractor's motion, by which it is recognised
CHANGE_PERIODS = 20  # over which a monitor's new forcing comes in
PAUSE_PERIODS = 20  # before the guard tries again after a time-out


@dataclass(frozen=True)
class Job:
    tables: list[Table]
    source: Target | None = None
    target: Target | None = None
    from_phase: int | None = None
    to_phase: int | None = None
    stay: bool = False
    guard: bool = False
    hold: bool = False  # keep the feedback on
    start: tuple[float, ...] | None = None  # a state to start at, in place of `source`
    start_name: str | None = None  # of the aperiodic attractor that it is on


def switch(experiment: Experiment, job: Job) -> None:
    """Make the job's switch and, if it stays, do what a monitor asks until the run is stopped."""
    request: Requested | None = None
    guards, aimed_at = job.guard, job.target or job.source
    while True:
        try:
            there: bool | None = False
            if request is None:
                there = _first_switch(experiment, job)
                guards &= there is not None
            elif request.forcing:
                there, guards = False, _change_forcing(experiment, job, *request.forcing) and guards
                guards &= aimed_at is None or experiment.exists(aimed_at.name)
            elif request.target:
                aimed_at = next(Target.of(table) for table in job.tables if table.name == request.target)
                if request.law:
                    experiment.choose_law(request.law)
                experiment.rehearse(aimed_at)
                there = experiment.steer(aimed_at)
                guards = job.guard and experiment.exists(aimed_at.name)
            elif request.armed is not None:
                guards = False
                _arm_or_disarm(experiment, job, request.armed)
            else:
                there = guards = False
            return _stay(experiment, job, bool(there), guards)
        except Requested as newer:
            request = newer
        except RigFault:
            if not (job.stay and _takes_switches(experiment.rig, job) and experiment.await_clear()):
                raise
            request = Requested()


def _first_switch(experiment: Experiment, job: Job) -> bool | None:
    """Whether the rig is on the target, or None if it was not steered there."""
    if job.source:
        experiment.rehearse(job.source)
    if job.target:
        experiment.rehearse(job.target, job.source)
    on = experiment.recognise(_expected(job))
    if on is not None and job.start_name and job.start_name not in on:
        experiment.note(f"Nothing can steer to {job.start_name}, so no switch is made. Leave --from out to start here.")
        return None
    if on is not None and job.source and job.source.name not in on and not experiment.approach(job.source):
        return None
    target = job.target or (job.source if job.guard else None)
    return experiment.steer(target, job.source, (job.from_phase, job.to_phase)) if target else None


def _expected(job: Job) -> list[str]:
    named = [target.name for target in (job.target, job.source) if target]
    return list(dict.fromkeys([*named, *(table.name for table in job.tables if job.stay)]))


def _arm_or_disarm(experiment: Experiment, job: Job, armed: bool) -> None:
    """It then waits for the next request."""
    if armed:
        experiment.recognise(_expected(job))
    else:
        experiment.disarm()
        experiment.note("The shaker is off.")
    experiment.wait(math.inf)


def _change_forcing(experiment: Experiment, job: Job, hz: float, amplitude: float) -> bool:
    """False if that ended in a ramp-down."""
    try:
        experiment.set_forcing(hz, amplitude, CHANGE_PERIODS)
        omega = hz / experiment.rig.scale.natural_frequency_hz
        share = amplitude / forcing_amplitude(experiment.rig, omega)
        frequency = shown_axis(experiment.rig, "omega").spell(omega)
        experiment.note(f"The forcing is at {frequency}, and {share:.1%} of the rig file's amplitude.")
    except NearLimit:
        if not experiment.armed:
            return False
    experiment.recognise(_expected(job))
    return True


def _stay(experiment: Experiment, job: Job, there: bool, guards: bool) -> None:
    while job.stay and (there or not job.hold):
        while guards and not there and not (there := experiment.steer_back()):
            experiment.note(f"The guard tries again in {PAUSE_PERIODS} forcing periods.")
            experiment.wait(PAUSE_PERIODS)
        experiment.await_leaving()
        left = "Knocked off the target." if guards else "The rig has left the target. --guard would steer it back."
        experiment.note(left)
        there = guards and job.hold and experiment.steer_back()


def _takes_switches(rig: Rig, job: Job) -> bool:
    """From a monitor."""
    return not job.hold and rig.keys.control.law != "delayed"


def make_job(
    rig: Rig,
    source: Source | None,
    target: AnyOrbit | None,
    from_phase: int | None = None,
    to_phase: int | None = None,
    stay: bool = False,
    guard: bool = False,
    seed: int = 0,
    hold: bool = False,
) -> Job:
    rig.check_trusted()
    law = rig.keys.control.law
    if hold and target is None:
        raise InputError("--hold needs an orbit to hold. Name it with --to.")
    if hold and law not in ("planned", "delayed"):
        raise InputError(f"The law '{law}' cannot hold an orbit. Give --law planned or delayed.")
    if law == "delayed" and (target is None or to_phase is not None):
        raise InputError("The law 'delayed' needs --to for its delay, and cannot choose a phase. Give --to alone.")
    if target is None and not (stay or guard):
        raise InputError("Nothing to do. Give --to, or --stay to keep running. `rtcontrol attractors` lists targets.")
    state = find_start(rig, source, 37 * seed if from_phase is None else from_phase)
    name = None if state is None else source.lower() if isinstance(source, str) else getattr(source, "name", None)
    orbit = source if state is None and isinstance(source, AnyOrbit) else None
    if guard and target is None and orbit is None:
        raise InputError("--guard needs a motion to guard. Give --to.")
    if law == "delayed" and orbit is not None and not (rig.keys.link or rig.keys.plant):
        orbit = find_table(rig, orbit)  # a simulation starts on it
    tables, (to, start) = gather_targets(rig, [target, orbit], hold)
    if not name:
        check_phase("--from", from_phase, start.table if start else None)
    check_phase("--to", to_phase, to.table if to else None)
    at = None if state is None else tuple(state)
    return Job(tables, start, to, from_phase, to_phase, stay or guard, guard, hold, at, name)


def attempt(rig: Rig, job: Job, setup: Setup) -> Result:
    """As `run`, but a fault or an interrupt is only part of the result."""
    flow, n, start = make_flow(rig.model, rig.parameters), len(rig.model.states), job.start
    clouds = {
        a.name: trace(flow, a.start, CLOUD_PERIODS, SECTIONS)[0][:, :n].reshape(CLOUD_PERIODS, SECTIONS, n)
        for a in (find_attractors(rig).aperiodic if job.tables else ())
    }
    if start and not job.start_name and (rig.keys.link or rig.keys.plant or setup.plant):
        raise InputError("Only a simulated plant can start at a given state. Leave it out, to start where the rig is.")
    table = job.source.table if job.source else job.tables[-1] if job.stay and job.tables else None
    if table and not start:
        start = tuple(augmented_table(flow, table).points[job.from_phase or 0].tolist())
    takes = _takes_switches(rig, job)
    forces = bool(takes and job.stay and rig.keys.link and not setup.plant and rig.safety.max_forcing_change_percent)
    accepts = ["switch", "release"] if takes else []
    if takes and job.stay:
        accepts += ["arm", "disarm"]
        if rig.keys.control.law in CHOICE_OF_LAWS and not setup.law:
            accepts.append("law")
    if rig.keys.control.law != "delayed":
        accepts.append("tune")
    if forces:
        accepts.append("force")
    needs = Needs(
        job.tables, clouds, job.hold, changes=("amplitude", "frequency") * forces, accepts=accepts, command="run"
    )
    setup = dataclasses.replace(setup, start=start, realtime=setup.realtime or job.stay)
    outcome, columns = conduct(rig, lambda experiment: switch(experiment, job), setup, needs)
    source = Target(job.start_name, 0, None) if job.start_name else job.source
    return Result.of(outcome, rig, columns, source, job.target)


def on_its_own_model(rig: Rig, setup: Setup) -> tuple[Rig, Setup]:
    """For `simulate`. A model with no link is simulated as it is."""
    if setup.port or setup.plant or setup.lockstep:
        raise InputError("--simulate opens no device, and moves nothing. Leave out --port and --lockstep.")
    rig.model.require()
    if not rig.keys.link:
        return load_rig(rig, {"plant": None}) if rig.keys.plant else rig, setup
    rest = find_wells(rig, make_flow(rig.model, rig.parameters)) if len(rig.model.states) > 1 else []
    return rig, dataclasses.replace(setup, plant=OwnModel(rig, rest[:1], setup.seed))


def able_to_hold(rig: Rig) -> Rig:
    return rig if rig.keys.control.law == "delayed" else as_rig(rig, {"control.law": "planned"})


def one_source(source: Source | None, state: Sequence[float] | None) -> Source | None:
    if source is not None and state is not None:
        raise InputError("--from and --from-state both say where to start. Give one.")
    return source if state is None else state


def check_outputs(log: AnyPath | None, plot: AnyPath | None, out: AnyPath | None = None) -> None:
    check_picture(plot)
    if out:
        check_output(Path(out), (".csv",))
    for flag, path in (("--plot", plot), ("--out", out)):
        if path and log and Path(path).resolve() == Path(log).resolve():
            raise InputError(f"{log}: {flag} and --log name the same file. Give each its own.")


def run(
    rig: AnyRig,
    source: Source | None,
    target: AnyOrbit | None,
    *,
    from_state: Sequence[float] | None = None,
    channel: str | None = None,
    law: str | Law | None = None,
    from_phase: int | None = None,
    to_phase: int | None = None,
    plant: Plant | None = None,
    realtime: bool = False,
    monitor: bool = False,
    stay: bool = False,
    guard: bool = False,
    hold: bool = False,
    simulate: bool = False,
    plot: AnyPath | None = None,
    **connection: Unpack[Connection],
) -> Result:
    """Move the rig from one motion to another, as `rtcontrol run` does.

    A motion is an attractor, its name, a `Table` or a table's file. `source` may also be a state.
    `say` gets the run's messages. With `simulate`, the rig's own model stands in for it, and nothing moves.
    A switch that fails is a result. A `RigFault` or `KeyboardInterrupt` is raised after the ramp-down.
    """
    if hold and callable(law):
        raise InputError("hold takes no law of your own. Give planned or delayed.")
    rig, setup = set_up(rig, connection, channel, law, plant=plant, realtime=realtime, monitor=monitor, keep=True)
    rig = able_to_hold(rig) if hold and not law else rig
    if simulate:
        rig, setup = on_its_own_model(rig, setup)
    check_outputs(setup.log, plot)
    job = make_job(rig, one_source(source, from_state), target, from_phase, to_phase, stay, guard, setup.seed, hold)
    result = attempt(rig, job, setup)
    if plot and result.steps:
        result.plot(plot)
    result.raise_if_cut_short()
    return result
