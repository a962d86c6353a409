"""An extended Kalman filter on the oscillator's n states. An exciter's states follow from the input, with no doubt."""

from typing import Annotated

from rtcontrol.control.sampled import WIDTH, move
from rtcontrol.models.flow import copy
from rtcontrol.models.jit import Array, Record, Struct, inner, scratch
from rtcontrol.models.model import MAX_STATES

SQUARE = MAX_STATES * MAX_STATES
SURPRISE = 5.0  # standard deviations at which a measurement means a kick and not noise
_NUDGE = 2.0**-20


class Filter(Struct):
    noise: float  # rms, of each sensor
    disturbance: float  # unmodelled force: the rms change in a velocity over unit time
    patient: bool  # a surprise must last for two readings to count as a knock
    surprised: Annotated[Array, ("i8", MAX_STATES)]  # by the previous reading of each state
    z: Annotated[Array, ("f8", WIDTH)]
    covariance: Annotated[Array, ("f8", SQUARE)]  # n by n, packed row after row


@inner
def restart(filter: Filter, n: int) -> None:
    """Forget the state, so that the next measurements decide it."""
    for i in range(WIDTH):
        filter.z[i] = 0.0
    for i in range(n * n):
        filter.covariance[i] = 1.0 if i % (n + 1) == 0 else 0.0


@inner
def predict(filter: Filter, flow: Record, n: int, lag: float, tau: float, h: float, u: float) -> None:
    p = filter.covariance
    before, nudged, a, ap = scratch(WIDTH), scratch(WIDTH), scratch(SQUARE), scratch(SQUARE)
    copy(filter.z, before, flow.n + 1)
    move(flow, lag, tau, h, filter.z, u)
    for j in range(n):
        copy(before, nudged, flow.n + 1)
        nudged[j] += _NUDGE
        move(flow, lag, tau, h, nudged, u)
        for i in range(n):
            a[i * n + j] = (nudged[i] - filter.z[i]) / _NUDGE
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += a[i * n + k] * p[k * n + j]
            ap[i * n + j] = total
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(n):
                total += ap[i * n + k] * a[j * n + k]
            p[i * n + j] = p[j * n + i] = total
        p[i * n + i] += filter.disturbance**2 * (h if i % 2 else h**3 / 3)


@inner
def absorb(filter: Filter, n: int, m: int, innovation: float) -> None:
    """The Kalman update for one measurement of the state `m`."""
    p, column = filter.covariance, scratch(MAX_STATES)
    variance = p[m * n + m] + filter.noise**2
    for i in range(n):
        column[i] = p[i * n + m]
    for i in range(n):
        filter.z[i] += column[i] * innovation / variance
        for j in range(n):
            p[i * n + j] -= column[i] * column[j] / variance


@inner
def is_surprise(filter: Filter, n: int, m: int, innovation: float) -> bool:
    return bool(innovation**2 > SURPRISE**2 * (filter.covariance[m * n + m] + filter.noise**2))


@inner
def allow_for_knock(filter: Filter, n: int, h: float, m: int, innovation: float) -> None:
    """The old estimate is then worth little, above all that of the velocities."""
    for i in range(n):
        filter.covariance[i * n + i] += (innovation / h if i % 2 > m % 2 else innovation) ** 2


@inner
def correct(filter: Filter, n: int, h: float, m: int, reading: float) -> None:
    """Take in one reading of the state `m`."""
    innovation = reading - filter.z[m]
    surprised = is_surprise(filter, n, m, innovation)
    spike = surprised and filter.patient and not filter.surprised[m]
    filter.surprised[m] = surprised
    if spike:
        return
    if surprised:
        allow_for_knock(filter, n, h, m, innovation)
    absorb(filter, n, m, innovation)
