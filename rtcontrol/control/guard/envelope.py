"""The size of the latest swings, and how fast that grows. No model is used.

A swing goes from one turning point to the next. Growth is taken from the greatest speed, which shows a gain of energy
a quarter of a period before the position does. The reach counts too, since it grows faster on a softening spring.
"""

from typing import Annotated

from rtcontrol.models.jit import Array, Struct, inner

SWINGS = 16  # that are remembered, so that the uneven swings of a subharmonic do not pass for growth


class Envelope(Struct):
    last: float  # the two latest cells' positions
    second_last: float
    speed: float  # at `last`, once another cell has followed it
    turned_at: float  # the position at which the present swing began
    newest: int  # the present swing's place in the arrays
    count: int  # of swings so far
    reaches: Annotated[Array, ("f8", SWINGS)]  # the furthest from the sensor's zero
    speeds: Annotated[Array, ("f8", SWINGS)]  # the greatest
    widths: Annotated[Array, ("f8", SWINGS)]  # from end to end
    cells: Annotated[Array, ("f8", SWINGS)]  # how long each took


@inner
def add_cell(envelope: Envelope, position: float, step: float) -> None:
    """`step` is the time from one cell to the next."""
    speed = (position - envelope.second_last) / (2 * step)
    if speed * envelope.speed < 0:  # it has turned
        envelope.newest, envelope.turned_at = (envelope.newest + 1) % SWINGS, envelope.last
        envelope.count += 1
        envelope.reaches[envelope.newest] = envelope.speeds[envelope.newest] = envelope.cells[envelope.newest] = 0.0
    newest = envelope.newest
    envelope.speeds[newest] = max(envelope.speeds[newest], abs(speed))
    envelope.widths[newest] = abs(position - envelope.turned_at)
    envelope.cells[newest] += 1
    envelope.second_last, envelope.last, envelope.speed = envelope.last, position, speed


@inner
def greatest(envelope: Envelope, values: Array, first_age: int, last_age: int) -> float:
    """Over the swings of those ages, where the present one has the age 0."""
    most = 0.0
    for age in range(first_age, last_age + 1):
        most = max(most, values[(envelope.newest - age) % SWINGS])
    return most


@inner
def reach(envelope: Envelope) -> float:
    return greatest(envelope, envelope.reaches, 0, SWINGS - 1)


@inner
def growth(envelope: Envelope) -> float:
    """By how much the reach grows in one cell, if the motion goes faster or further than it lately has."""
    if envelope.count < 5:  # the first swing was seen only in part
        return 0.0
    by_speed = _gained(envelope, envelope.speeds) * greatest(envelope, envelope.widths, 0, 2) / 2
    by_reach = _gained(envelope, envelope.reaches) * reach(envelope)
    return max(by_speed, by_reach) / period(envelope)


@inner
def _gained(envelope: Envelope, values: Array) -> float:
    """In the latest period, as a share of the present value."""
    most = 0.0
    for age in range(2):  # the present swing may not have come to its greatest yet
        now = values[(envelope.newest - age) % SWINGS]
        before = greatest(envelope, values, age + 2, SWINGS - 1)  # up to a period earlier
        if now > before:
            most = max(most, 1 - before / now)
    return most


@inner
def period(envelope: Envelope) -> float:
    """In cells."""
    return 2 * max(greatest(envelope, envelope.cells, 0, 4), 2.0)
