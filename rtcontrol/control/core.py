"""What the compiled tick keeps between samples, and its memory of inputs."""

from typing import Annotated

from rtcontrol.control.checks import Checks
from rtcontrol.control.guard.state import Guard
from rtcontrol.control.kalman import Filter
from rtcontrol.control.limits import limit
from rtcontrol.control.misfit import Misfit
from rtcontrol.control.notch import Notch
from rtcontrol.control.rate_sensor import RateSensor
from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.control.supervisor import Rules, Task
from rtcontrol.models.flow import FLOW, clock
from rtcontrol.models.jit import Array, Record, Struct, inner
from rtcontrol.models.model import MAX_STATES

MAX_HORIZON = 1024
MEMORY = 4096  # samples of input that are remembered: more than any delay, lead and horizon together
SECTIONS = 8  # phases in each forcing period at which the motion is recorded
# Where the estimate comes from: readings of the whole state, the Kalman filter, or readings and their differences.
DIRECT, FILTERED, MODEL_FREE = range(3)


class Moment(Struct):
    """The sample that a strategy is asked about. Past the newest reading, its state is predicted."""

    index: int
    elapsed: int  # samples since the strategy was engaged
    cycle: int
    phase: float
    z: Annotated[Array, ("f8", WIDTH)]
    desired: Annotated[Array, ("f8", WIDTH)]  # NaN if there is no target
    desired_ahead: Annotated[Array, ("f8", WIDTH)]  # `core.look_ahead` later, unless that is 0
    distance: float
    u: float  # the input so far


class Hooks(Struct):
    """The addresses of the engaged strategy's compiled functions, and of its state."""

    step: int
    verdict: int
    observe: int  # or 0
    state: int
    imagined: int  # a copy of the state, for the predicted samples of a horizon
    words: int  # the state's size, in units of 8 bytes


class Tally(Struct):
    """The running totals behind a score."""

    since: int  # sample indices
    last_active: int
    max_u: float
    max_rate: float
    effort: float


class Core(Struct):
    # The plant.
    n: int  # states of the oscillator
    resonant: int  # with those of a learned model's further modes
    order: int  # and with the exciter's
    angles: int  # a bit for each state that wraps. In the estimate they run on unwrapped.
    h: float
    turns: float  # of the forcing, per sample
    forcing_period: float
    lead: int  # samples from a measurement to the first input that can answer it
    horizon: int
    block: int  # samples from one command to the next
    logged: int  # columns of a row that hold the command. If they are too few, they hold its first input and its sum.
    longest_gap: int  # of lost samples that the estimate is carried across
    sensors: int  # of the oscillator's states
    measured: Annotated[Array, ("i8", MAX_STATES)]  # which state each sensor reports
    position_sensor: int  # the one that reports the first state, or -1
    rate_sensor: RateSensor
    x_notch: Notch  # with no model, what has passed these is the motion in the first mode
    v_notch: Notch

    # The shell.
    checks: Checks
    guard: Guard
    fault: int
    max_input: float
    max_change: float
    resolution: float
    # The model, if there is one.
    estimation: int
    restarting: bool  # the estimate, at the next sample
    flow: Annotated[Record, FLOW]
    lag: float
    delay: int  # samples by which a measurement is old
    input_delay: int  # and by which an input acts after it is applied
    bias: float  # what the first state's sensor has been found to read at 0
    forcing: int  # which parameter the level scales, or -1
    amplitude: float  # its value at level 1
    filter: Filter
    misfit: Misfit
    run_filter: int  # the addresses of what works on those two
    measure_misfit: int
    # The task.
    strategy: Hooks
    now: Moment
    rules: Rules
    period: int  # of the target
    offset: int  # added to the forcing cycle to give the target's
    look_ahead: float  # forcing periods
    task: Task
    imagined: Task  # the supervisor's copy for the horizon
    tally: Tally
    # The newest sample. Its index is -1 before the first.
    index: int
    cycle: int
    phase: float
    z: Annotated[Array, ("f8", WIDTH)]
    u: float
    inputs: Annotated[Array, ("f8", MEMORY)]  # by sample index: as applied, or else as last commanded
    inputs_end: int
    command: Annotated[Array, ("f8", MAX_HORIZON)]
    full_level: float  # the least at which the forcing counts as full
    disturbed: int  # the latest forcing cycle with an input, or with less than the full forcing
    sections: Annotated[Array, ("f8", 2 * SECTIONS * MAX_STATES)]  # of this cycle and the last


@inner
def input_at(core: Core, index: int) -> float:
    """Past the last command, a plant ramps its input down."""
    while core.inputs_end <= index:
        last = core.inputs[(core.inputs_end - 1) % MEMORY]
        core.inputs[core.inputs_end % MEMORY] = limit(last, 0.0, core.max_input, core.max_change, 0.0)
        core.inputs_end += 1
    return float(core.inputs[index % MEMORY])


@inner
def acting_input(core: Core, index: int) -> float:
    return input_at(core, index - core.input_delay)


@inner
def tau_at(core: Core, index: int) -> float:
    """The model's time within its forcing period."""
    return float(clock(0, core.phase, index - core.index, core.turns)[1] * core.forcing_period)


@inner
def predict_sample(core: Core, tau: float, z: Array, u: float) -> None:
    """Move `z` on by one sample. With no model, the best prediction is that it stays."""
    if core.estimation != MODEL_FREE:
        move(core.flow, core.lag, tau, core.h, z, u)
