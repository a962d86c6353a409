"""Noticing a reading that is clipped or held: it stops dead while it is moving fast, which no free mass does."""

import math
from typing import Annotated

from rtcontrol.models.jit import Array, Struct, inner

FLAT_STEPS = 3  # in a row. Over that many, the top of a sine changes by a third as much as just before.
FLAT = 15.0  # so a flat top's steps must be this many times smaller than the one that led to it
STEEP = 0.3  # of the steepest recent step: the least that may lead to it
NOISE_STEP = 6.0  # times the sensor's rms at rest, which a step of noise stays under
CLEAR = 30.0  # times that rms, or times the sensor's resolution: the least step that counts as moving fast
MEMORY = 320  # cells, which are about eight periods


class Clipping(Struct):
    stride: int  # samples in a cell, or 0 if the rig can truly stop dead, as at a rigid wall
    filled: int
    total: float  # of the readings in this cell
    cells: Annotated[Array, ("f8", FLAT_STEPS + 5)]  # their readings, the newest first
    centre: float  # the readings' mean
    steepest: float  # recent step
    resolution: float  # the least step that is not 0
    entry: float  # the step that led to the present flat top
    flat_cells: int  # of that so far, or 0
    understated: float  # the true size over the one that is read, less 1. It fades.
    seen_at: int  # the latest sample that was clipped, or -1


@inner
def add_reading(clipping: Clipping, index: int, reading: float, at_rest: float) -> None:
    """`at_rest` is the rms that the sensor shows then."""
    clipping.total += reading
    clipping.filled += 1
    if clipping.filled == clipping.stride:
        _add_cell(clipping, index, clipping.total / clipping.stride, at_rest)
        clipping.total, clipping.filled = 0.0, 0


@inner
def is_sure(clipping: Clipping) -> bool:
    """A rough input can flatten the top of an acceleration by chance, but not for twice as long."""
    return clipping.flat_cells > 2 * FLAT_STEPS


@inner
def _add_cell(clipping: Clipping, index: int, reading: float, at_rest: float) -> None:
    cells, roughest = clipping.cells, 0.0
    for age in range(len(cells) - 1, 0, -1):
        cells[age] = cells[age - 1]
    cells[0] = reading
    for age in range(FLAT_STEPS):
        roughest = max(roughest, abs(cells[age] - cells[age + 1]))
    # The step before those, over two, three and four cells: even two spikes in a row cannot swell all of these.
    step = math.inf
    for back in range(2, 5):
        step = min(step, abs(cells[FLAT_STEPS] - cells[FLAT_STEPS + back]) / 2)
    clipping.centre += (reading - clipping.centre) / MEMORY
    clipping.steepest = max(step, clipping.steepest * (1 - 1 / MEMORY))
    clipping.understated *= 1 - 1 / MEMORY
    if 0 < abs(reading - cells[1]) < clipping.resolution:
        clipping.resolution = abs(reading - cells[1])

    if not clipping.flat_cells:
        clipping.entry = step
    level = abs(reading - clipping.centre)
    is_fast = clipping.entry > max(STEEP * clipping.steepest, CLEAR * max(at_rest, clipping.resolution))
    is_flat = roughest <= min(clipping.entry / FLAT, NOISE_STEP * at_rest)
    is_off_centre = level > 2 * NOISE_STEP * at_rest  # friction can hold a velocity or an acceleration at 0
    # An acceleration also levels off as the mass leaves a stop, but on its way back to the centre.
    is_outward = (reading - cells[FLAT_STEPS + 2]) * (reading - clipping.centre) > 0
    if is_fast and is_flat and is_off_centre and (is_outward or clipping.flat_cells or not roughest):
        clipping.flat_cells = max(clipping.flat_cells, FLAT_STEPS) + 1
        hidden = clipping.steepest * clipping.flat_cells / math.pi  # half a sine with that slope and length is so high
        clipping.understated, clipping.seen_at = max(clipping.understated, hidden / level), index
    else:
        clipping.flat_cells = 0
