"""Exciting a rig whose gain is unknown, so that a model can be fitted to its motion."""

import contextlib
import math

import numpy as np

from rtcontrol.analysis.motion import Motion
from rtcontrol.analysis.noise import find_spikes, noise_of
from rtcontrol.control.open_loop import DRIVEN
from rtcontrol.errors import NearLimit
from rtcontrol.link.spec import forcing_amplitude
from rtcontrol.models.contact import contact_boundary
from rtcontrol.models.flow import extent, make_flow
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment

# Lengths are in forcing periods.
STEP_PERIODS, SMALL_PERIODS, LARGE_PERIODS, RING_DOWN_PERIODS = 8, 24, 56, 10
# Forcings are shares of the rig file's. At the first, a gain of 2 at resonance still moves the rig only a little.
FIRST_SHARE, MAX_SHARE = 1 / 64, 6.0
MAX_STEPS = 14
OF_BOUND, OF_FORCING = 0.3, 0.4  # the greatest random input
UNANSWERED = 0.95 * DRIVEN / (1 + math.sqrt(2) * OF_FORCING)  # more that showed no motion could be a fault
SMALL = 0.2  # of the motion that is aimed at
AIM_TRAVEL = 0.55  # of the travel limit
NO_MOTION = "The sensor shows no motion under the forcing. Check the amplifier, the sensor and their cables."
CLIPPED = "The sensor is clipped, so the forcing was raised no further. Widen its range, or centre it."


def aimed_reach(rig: Rig) -> float:
    """How far the experiment moves the rig, in model units: well into any contact, or as far as the model goes."""
    wall = contact_boundary(rig.oscillator, rig.parameters)
    reach = 1.6 * abs(wall) if wall else float(extent(make_flow(rig.model, rig.parameters))[0])
    return min(reach, AIM_TRAVEL * (rig.travel - abs(rig.offset)))


def explore(experiment: Experiment, max_share: float) -> tuple[float, str | None]:
    """Start gently, and raise the forcing in steps. Returns the last share, and why it stopped short, if it did."""
    aim, share, small, trouble = aimed_reach(experiment.rig), FIRST_SHARE, False, None
    for _ in range(MAX_STEPS):
        try:
            reach, clipped = experiment.compute(_reach, _excite(experiment, share, STEP_PERIODS), aim)
            if not small and reach >= SMALL * aim:
                small = True
                reach, clipped = experiment.compute(_reach, _excite(experiment, share, SMALL_PERIODS), aim)
        except NearLimit:
            share = max_share = 0.7 * share
            experiment.wait(4 * RING_DOWN_PERIODS)
            continue
        experiment.note(f"The rig moves by {reach * experiment.rig.scale.length_mm:.3g} mm.")
        trouble = CLIPPED if clipped else NO_MOTION if not reach and share >= min(UNANSWERED, max_share) else None
        if trouble or reach >= 0.93 * aim or share >= max_share:
            break
        next_aim, most = (aim, 2.0) if small else (1.25 * SMALL * aim, 3.0)
        factor = min(max(next_aim / reach, 1.2), most) if reach else 2.0
        share = min(share * factor, max_share, math.inf if reach else UNANSWERED)
        experiment.disarm()  # a device of version 1 cannot change its forcing while armed
    if not trouble and experiment.armed:
        experiment.note("Probing at that size.")
        probe_and_ring_down(experiment, share)
    return share, trouble


def probe_and_ring_down(experiment: Experiment, share: float) -> None:
    with contextlib.suppress(NearLimit):
        _excite(experiment, share, LARGE_PERIODS)
    experiment.disarm()
    experiment.wait(RING_DOWN_PERIODS)


def _excite(experiment: Experiment, share: float, periods: int) -> Motion:
    """Force with a share of the rig file's amplitude, and add a random input."""
    rig = experiment.rig
    size = rig.bounds.max_input * (1 if rig.channel in SHAKER_CHANNELS else OF_BOUND)
    if rig.channel in ("force", *SHAKER_CHANNELS):  # it adds to the forcing, and its bound may be many times that
        size = min(size, OF_FORCING * share * abs(rig.parameters[str(rig.model.forcing)]))
    if not experiment.armed:
        experiment.set_forcing(amplitude=share * forcing_amplitude(rig))
        experiment.arm()
    return experiment._seen(experiment._prober.play(size, periods))


def _reach(motion: Motion, aim: float) -> tuple[float, bool]:
    """How far the rig moves, or 0 if no motion shows above the noise, and whether the sensor is clipped."""
    x = motion.x[~find_spikes(motion.x)]
    if not x.std() > 4 * noise_of(x) + 0.002 * aim:
        return 0.0, False
    return float(np.percentile(np.abs(x - np.median(x)), 99.5)), motion.clipped
