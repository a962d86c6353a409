"""The input as a second witness: how strongly the reading answers it, beside how strongly it should.

The input's work on the mass can be known without the sensor's gain, since that needs only the motion's direction. It
must show as a change of the greatest speed, whatever the spring is like. So from one swing to the next

    size ← size + gain × work − loss × duration × size

where the size is that speed over the natural frequency. The duration says for how long damping has acted, and is 1 for
a sine at that frequency. A Kalman filter follows the size, the gain and the loss. It tells the gain from the loss in
two ways: the work varies, and the loss can change only while the size does.
"""

import math
from typing import Annotated

from rtcontrol.models.jit import Array, Struct, inner, scratch

TAPS = 128  # of the filter that turns the input into a push
SIZE, GAIN, LOSS = range(3)
SMALL = 0.05  # of the travel. A smaller motion says little, and is harmless unless the gain has fallen twentyfold.
# What the filter allows for, each as a standard deviation. With these, a fall of the gain to 0.4 in 6 to 60 periods is
# followed about as closely as the gain of a sound sensor wanders, on simulated rigs with one well.
GAIN_CHANGE = 0.04  # in one swing, as a share
LOSS_CHANGE = 0.03  # while the size grows by as much as it is. That is a damping ratio of 0.01.
PUSH_ERROR = 0.05  # as a share of the push
UNREPEATED, DRIFTING = 0.2, 0.3  # under a plain sine: the shares of that which vary at random, and with the motion
SPEED_ERROR, SIZE_ERROR = 0.003, 0.002  # as shares of the size, and of the travel
SUDDEN = 2.5  # standard deviations
FIRST_DOUBTS = 0.01, 0.2, 0.03  # of the size, the gain and the loss


class Peak(Struct):
    """The moment of a swing's greatest speed, with the running totals until then."""

    speed: float
    work: float
    squares: float  # of the push
    speed_squares: float
    time: float


class Witness(Struct):
    """Lengths are shares of the travel, and the natural frequency is 1."""

    natural: float  # in model units
    shortest: float  # that a swing within the band can take, in its own time
    longest: float
    has_taps: bool
    # To a sensor of absolute motion, a base that carries the rig pushes through the spring, so its stiffness counts.
    carried: Annotated[Array, ("f8", 2)]  # the least and the greatest share of the taps' push that may come that way
    probed_period: float  # of the motion, when they were found
    taps: Annotated[Array, ("f8", TAPS)]
    inputs: Annotated[Array, ("f8", TAPS)]  # by cell, as a ring
    newest: int
    speeds: Annotated[Array, ("f8", 2)]  # of the two cells before this one, the newest first
    last_push: float
    mean_square_push: float  # over about the latest period
    last_work: float  # these two are of the filter's last step
    last_most_work: float
    unsteered: int  # swings since u was last on
    totals: Peak  # up to now
    present: Peak  # of this swing, and of the two before it
    last: Peak
    second_last: Peak
    turned_at: float  # the time at which this swing began
    swings: int  # in a row that were large enough to judge
    state: Annotated[Array, ("f8", 3)]
    covariance: Annotated[Array, ("f8", (3, 3))]
    measured_gain: float  # by a probe, or by a comparison with the model
    excuse: float  # a factor on the filter's gain, by which that has been found to be too low
    doubting: bool  # the gain has to be measured


@inner
def gain_of(witness: Witness) -> float:
    return float(witness.state[GAIN] * witness.excuse)


@inner
def has_fallen(witness: Witness) -> bool:
    """By two standard deviations, since it was measured."""
    at_most = witness.state[GAIN] + 2 * math.sqrt(witness.covariance[GAIN, GAIN])
    return bool(witness.swings > 2 and at_most * witness.excuse < witness.measured_gain)


@inner
def possible_growth(witness: Witness, size: float) -> float:
    """What one period would add to a motion of this size, if the push came into step with it."""
    amplitude = math.sqrt(2 * witness.mean_square_push)
    return float(math.pi * amplitude - 2 * max(witness.state[LOSS], 0.0) * size)


def take_gain(witness: Witness, gain: float) -> None:
    """Start afresh from one that has been measured."""
    witness.state[GAIN] = witness.measured_gain = gain
    witness.swings, witness.doubting = 0, False


@inner
def push_of(witness: Witness, drive: float, is_push: bool) -> float:
    """Take in a cell's input, and give the acceleration that the input caused in the cell before it."""
    before = witness.inputs[witness.newest]
    witness.newest = (witness.newest + 1) % TAPS
    witness.inputs[witness.newest] = drive
    if is_push:
        return float(before)
    push = 0.0
    for age in range(TAPS):
        push += witness.taps[age] * witness.inputs[(witness.newest - age) % TAPS]
    return push


@inner
def _copy(source: Peak, target: Peak) -> None:
    target.speed, target.work, target.squares, target.time = source.speed, source.work, source.squares, source.time
    target.speed_squares = source.speed_squares


@inner
def add_motion(witness: Witness, speed: float, push: float, step: float, by_taps: bool) -> None:
    """One cell, in the witness's own units."""
    totals, present = witness.totals, witness.present
    last_speed, last_push = witness.speeds[0], witness.last_push
    early, middle, late = abs(witness.speeds[1]), abs(last_speed), abs(speed)
    if early <= middle > late:  # a parabola through the three gives the peak
        offset = (early - late) / (early - 2 * middle + late) / 2
        # There the spring just balances the push, and so holds some of the energy.
        peak = math.hypot(middle - (early - late) * offset / 4, last_push)
        if peak > present.speed:
            _copy(totals, present)
            present.speed = peak
            present.work -= (0.5 - offset) * last_push * last_speed * step
    totals.work += push * speed * step
    totals.squares += push**2 * step
    totals.speed_squares += speed**2 * step
    totals.time += step
    witness.mean_square_push += (push**2 - witness.mean_square_push) * step / (2 * math.pi)
    witness.last_push, witness.speeds[1], witness.speeds[0] = push, last_speed, speed
    if speed * last_speed < 0:  # it has turned
        witness.swings = witness.swings + 1 if present.speed > SMALL else 0
        if witness.swings and not witness.shortest < totals.time - witness.turned_at < witness.longest:
            # It has lingered or wavered between two wells. The greatest speed has then not been telling the energy.
            witness.swings, witness.state[GAIN] = 0, witness.measured_gain
        witness.turned_at, witness.unsteered = totals.time, witness.unsteered + 1
        if witness.swings == 2:
            _start(witness)
        elif witness.swings > 2:
            _follow(witness, by_taps)
        _copy(witness.last, witness.second_last)
        _copy(present, witness.last)
        present.speed = 0.0


@inner
def _start(witness: Witness) -> None:
    witness.state[SIZE] = (witness.present.speed + witness.last.speed) / 2
    for i in range(3):
        for j in range(3):
            witness.covariance[i, j] = FIRST_DOUBTS[i] ** 2 * (i == j)


@inner
def _follow(witness: Witness, by_taps: bool) -> None:
    """One step of the filter. Each quantity is a mean over two swings, because those to and fro may differ."""
    now, then, state, p = witness.present, witness.second_last, witness.state, witness.covariance
    size = (now.speed + witness.last.speed) / 2
    speed = (now.speed + 2 * witness.last.speed + then.speed) / 4
    work = (now.work - then.work) / 2 / speed
    duration = (now.speed_squares - then.speed_squares) / (math.pi * speed**2)  # about 2 across two wells
    most_work = math.sqrt((now.squares - then.squares) * (now.time - then.time)) / 2  # if it were all in step

    if by_taps:  # where the share is not known, the push must not be underrated
        stiffer = (witness.probed_period / (now.time - then.time)) ** 2 - 1
        work *= 1 + max(witness.carried[0] * stiffer, witness.carried[1] * stiffer)

    slopes = (1 - state[LOSS] * duration, work, -duration * state[SIZE])  # of the new size
    change = state[GAIN] * work - state[LOSS] * duration * state[SIZE]
    state[SIZE] += change
    column = scratch(3)
    for i in range(3):
        column[i] = slopes[SIZE] * p[SIZE, i] + slopes[GAIN] * p[GAIN, i] + slopes[LOSS] * p[LOSS, i]
    column[SIZE] = slopes[SIZE] * column[SIZE] + slopes[GAIN] * column[GAIN] + slopes[LOSS] * column[LOSS]
    for i in range(3):
        p[SIZE, i] = p[i, SIZE] = column[i]
    _allow_for_a_change_of_gain(witness, GAIN_CHANGE)
    p[LOSS, LOSS] += (LOSS_CHANGE * change / size) ** 2
    _allow_for_errors_of_the_push(witness, work, most_work, size)

    surprise, variance = size - state[SIZE], p[SIZE, SIZE] + (SPEED_ERROR * size) ** 2 + SIZE_ERROR**2
    if surprise < -SUDDEN * math.sqrt(variance):  # no input takes so much away at once, but a turned knob does
        _allow_for_a_change_of_gain(witness, surprise / state[SIZE])
        variance += surprise**2
    for i in range(3):
        column[i] = p[SIZE, i]
    for i in range(3):
        state[i] += column[i] * surprise / variance
        for j in range(3):
            p[i, j] -= column[i] * column[j] / variance


@inner
def _allow_for_a_change_of_gain(witness: Witness, share: float) -> None:
    """One of the sensor's, which changes the size by the same share."""
    for i in (SIZE, GAIN):
        for j in (SIZE, GAIN):
            witness.covariance[i, j] += share**2 * witness.state[i] * witness.state[j]


@inner
def _allow_for_errors_of_the_push(witness: Witness, work: float, most_work: float, size: float) -> None:
    """Under a plain sine they repeat in each swing. They then pass for a loss, which changes only as the work does."""
    p, error = witness.covariance, PUSH_ERROR * most_work
    if witness.unsteered < 4:
        p[SIZE, SIZE] += error**2 + (most_work**2 / size / 4) ** 2  # a strong push also bends the swing
    elif most_work:
        moved = (abs(work - witness.last_work) + abs(most_work - witness.last_most_work)) / most_work
        p[SIZE, SIZE] += (UNREPEATED * error) ** 2
        p[LOSS, LOSS] += (DRIFTING * error / size) ** 2 * moved
    witness.last_work, witness.last_most_work = work, most_work
