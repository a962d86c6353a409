"""Tables speak of the oscillator alone. This adds the states of an exciter, which follow from them."""

import dataclasses
import weakref

import numpy as np

from rtcontrol.models.flow import advance, copy
from rtcontrol.models.jit import Array, Record, kernel
from rtcontrol.orbits.table import Table

SETTLING_PERIODS = 6  # for the exciter's own transient
NEWTON_STEPS, SETTLED, NUDGE = 3, 1e-4, 1e-6
_latest = weakref.WeakKeyDictionary[Table, tuple[bytes, Table]]()  # a plan cannot wait for it


@kernel
def _led_along(flow: Record, states: Array, period: int, y: Array, first: int, whole: Array) -> None:
    """Move `y` from the row `first` to the last, with the oscillator put back on its `states` in each."""
    rows, own = states.shape
    per_period = rows // period
    span = flow.period / per_period
    for k in range(first, rows):
        copy(states[k % rows], y, own)
        copy(y, whole[k % rows], flow.n)
        advance(flow, k % per_period * span, span, y, 0.0)


def _follow(flow: Record, states: Array, period: int) -> Array:
    """A further mode rings for far longer than an exciter. But it is nearly linear, so Newton's method settles it."""
    (rows, own), y = states.shape, np.zeros(flow.n)
    whole = np.empty((rows, flow.n))

    def change(start: Array) -> Array:
        """Of the further states, over the orbit's period."""
        end = start.copy()
        _led_along(flow, states, period, end, 0, whole)
        return np.asarray((end - start)[own:])

    _led_along(flow, states, period, y, -SETTLING_PERIODS * rows // period, whole)
    for _ in range(NEWTON_STEPS):
        left = change(y)
        if not np.abs(left).max() > SETTLED * np.ptp(states):
            break
        slopes = np.transpose([(change(y + NUDGE * way) - left) / NUDGE for way in np.eye(flow.n)[own:]])
        y[own:] -= np.linalg.lstsq(slopes, left, rcond=1e-4)[0]
    else:
        change(y)
    return whole


def augmented_table(flow: Record, table: Table) -> Table:
    """With a column for each state of the flow."""
    if table.states.shape[1] == flow.n:
        return table
    key = flow.p.tobytes()
    if (known := _latest.get(table)) is None or known[0] != key:
        known = _latest[table] = key, dataclasses.replace(table, states=_follow(flow, table.states, table.period))
    return known[1]


def augmented_state(flow: Record, state: Array) -> Array:
    """At forcing phase 0, with the exciter in its steady motion under an oscillator at rest."""
    if len(state) == flow.n:
        return np.array(state, float)
    return np.append(state, _follow(flow, np.zeros((256, len(state))), 1)[0, len(state) :])
