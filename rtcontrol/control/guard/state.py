"""What the guard keeps between samples, what it can answer, and the room that it leaves."""

import math
from typing import Annotated

from rtcontrol.control.guard.clipping import Clipping
from rtcontrol.control.guard.envelope import Envelope
from rtcontrol.control.guard.witness import Witness
from rtcontrol.control.notch import Notch
from rtcontrol.control.spikes import Jumps, Mender
from rtcontrol.models.jit import Array, Struct
from rtcontrol.rig.rig import Rig

VERDICTS = ("go on", "let go", "take the forcing back", "ramp down")
GO_ON, LET_GO, TAKE_BACK, RAMP_DOWN = range(len(VERDICTS))
TRAVEL, DOUBT, CLIPPED = range(3)  # the cause of a verdict

# Shares of the travel.
LIMIT = 0.92  # what is foreseen beyond this gets the gentlest remedy, and the rest is left for that to act in
RESERVE = 0.12  # for a snap-through or a jump, which only a model can foresee

QUIET = 1e-3  # a level of the forcing that hardly moves a rig

CELLS = 12  # in a period at the band's upper end, as in the grid of a `Response`
FINE_CELLS = 40  # the same for clipping, so that a flat top shows once it hides about 5% of a sine


class Guard(Struct):
    watch: int  # the address of `verdict.watch`, or 0 if there is no travel limit
    travel: float
    believes_model: bool  # unless the rig file lets it be off by a whole orbit
    compares: bool  # the reading can be compared with the model, to settle a doubt
    cutting: float  # samples from a request until the forcing is as good as gone
    hidden_delay: float  # samples that a sound card may add to the loop
    coupling: float  # the omega of the corner below which the sensor understates
    forcing_as_input: float  # the amplitude of a sine in u that would do as the forcing does at level 1
    forcing_lead: float
    modulated: bool  # u is added to the forcing's amplitude, and not to its signal
    stays_stiff: bool  # by a written model, the spring nowhere gives way
    # Signals are averaged over cells of `stride` samples.
    stride: int
    filled: int
    positions: float  # sums over this cell
    inputs: float
    mender: Mender  # of the positions
    jumps: Jumps  # in them, which come from the sensor and so are no part of the speed
    smooth: Mender  # of what is left
    last_input: float
    second_last_input: float
    high_pass: Annotated[Array, ("f8", 4)]  # takes a model's push through a rate sensor's filter
    notch: Notch  # of the speed that the witness gets
    envelope: Envelope
    witness: Witness
    clipping: Clipping
    # What it has found.
    held_level: float  # and the turns in a sample: the forcing under which feedback last held the rig
    held_turns: float
    next_look: int  # the sample at which the model is next run ahead
    reach: float  # of the latest swings
    growth: float  # of that, in one sample
    delay: float  # samples until a remedy has reached the rig
    foreseen: float  # the furthest motion
    holds_back: bool  # no strategy may steer
    verdict: int  # the gravest since its reader last set it to GO_ON
    cause: int


def room(rig: Rig, with_model: bool = False) -> float:
    """How far from the sensor's zero a steady motion may go before the guard acts, in model units."""
    return rig.travel * (LIMIT if with_model else LIMIT - RESERVE)


def stride_for(rig: Rig, cells: int = CELLS) -> int:
    """The samples in one cell."""
    return max(round(2 * math.pi / rig.band[1] / cells / rig.step), 1)
