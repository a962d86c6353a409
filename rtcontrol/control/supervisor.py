"""The supervisor: when to steer and when to let go. Its timers count samples. `watch.py` says if the switch held."""

from rtcontrol.models.jit import Struct, inner

STATE_NAMES = ("idle", "waiting", "steering", "releasing", "watching", "holding", "lost", "failed", "stopped")
IDLE, WAITING, STEERING, RELEASING, WATCHING, HOLDING, LOST, FAILED, STOPPED = range(len(STATE_NAMES))
EVENTS = range(11)
NOTHING, ENGAGE, START, ARRIVE, AT_ZERO, WATCHED, STRAY, TIME_OUT, RELEASE, STOP, CLEAR = EVENTS


class Task(Struct):
    state: int
    start: int  # sample indices
    deadline: int
    reached: int  # -1 until the distance first falls within the tolerance


class Rules(Struct):
    tolerance: float
    radius: float  # of the target: a distance that is small beside its size, and beside the way to any other orbit


@inner
def transition(state: int, event: int) -> int:
    """Only STEERING drives the input. In every other state it ramps to 0 and stays there."""
    if event == STOP:
        return STOPPED
    if state == STOPPED:
        return IDLE if event == CLEAR else STOPPED
    if event == ENGAGE:
        return WAITING
    if event == RELEASE:
        return IDLE
    if event == TIME_OUT and state in (WAITING, STEERING, LOST):
        return FAILED
    if event == STRAY and state in (STEERING, WATCHING, HOLDING):
        return LOST
    if (state, event) == (WAITING, START):
        return STEERING
    if (state, event) == (STEERING, ARRIVE):
        return RELEASING
    if (state, event) == (RELEASING, AT_ZERO):
        return WATCHING
    if (state, event) == (WATCHING, WATCHED):
        return HOLDING
    return state


@inner
def notice(task: Task, rules: Rules, index: int, distance: float, u: float, verdict: int) -> int:
    """The event that this sample brings. `verdict` is the strategy's own, while it steers."""
    state = task.state
    if task.reached < 0 and distance <= rules.tolerance and STEERING <= state <= LOST:
        task.reached = index
    if state == STEERING and verdict != NOTHING:
        return verdict
    if state in (WAITING, STEERING, LOST) and index >= task.deadline:
        return TIME_OUT
    if state == WAITING and index >= task.start:
        return START
    return AT_ZERO if state == RELEASING and u == 0 else NOTHING
