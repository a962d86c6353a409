"""The supervisor: when to steer, when to let go, and whether the switch held. Its timers count samples."""

import math

import numpy as np

from rtcontrol.models.jit import Record, inner

STATE_NAMES = ("idle", "waiting", "steering", "releasing", "watching", "holding", "lost", "failed", "stopped")
IDLE, WAITING, STEERING, RELEASING, WATCHING, HOLDING, LOST, FAILED, STOPPED = range(len(STATE_NAMES))
EVENTS = range(11)
NOTHING, ORDER, START, ARRIVE, AT_ZERO, WATCHED, STRAY, TIME_OUT, RELEASE, STOP, CLEAR = EVENTS

TASK = np.dtype(
    [
        ("state", "i8"),
        ("start", "i8"),  # sample indices
        ("deadline", "i8"),
        ("reached", "i8"),  # -1 until the distance first falls within the tolerance
        ("window_start", "i8"),  # the watch judges one forcing period at a time
        ("window_sum", "f8"),
        ("window_count", "i8"),
        ("windows_passed", "i8"),
    ]
)
RULES = np.dtype([("tolerance", "f8"), ("radius", "f8"), ("window", "i8"), ("watch", "i8")])


@inner
def transition(state: int, event: int) -> int:
    """Only STEERING drives the input. In every other state it ramps to 0 and stays there."""
    if event == STOP:
        return STOPPED
    if state == STOPPED:
        return IDLE if event == CLEAR else STOPPED
    if event == ORDER:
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
def notice(task: Record, rules: Record, index: int, distance: float, u: float, law_event: int) -> int:
    """The event that this sample brings. `law_event` is the law's own verdict while it steers."""
    state = task.state
    if task.reached < 0 and distance <= rules.tolerance and STEERING <= state <= LOST:
        task.reached = index
    if state == STEERING and law_event != NOTHING:
        return law_event
    if state in (WAITING, STEERING, LOST) and index >= task.deadline:
        return TIME_OUT
    if state == WAITING and index >= task.start:
        return START
    if state == RELEASING and u == 0:
        task.window_start, task.window_sum, task.window_count, task.windows_passed = index, 0.0, 0, 0
        return AT_ZERO
    if state in (WATCHING, HOLDING):
        task.window_sum += distance**2
        task.window_count += 1
        if index - task.window_start >= rules.window:
            held = math.sqrt(task.window_sum / task.window_count) <= rules.radius
            task.window_start, task.window_sum, task.window_count = index, 0.0, 0
            task.windows_passed += 1
            if not held:
                return STRAY
            if task.windows_passed >= rules.watch:
                return WATCHED
    return NOTHING
