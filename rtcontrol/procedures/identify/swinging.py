"""Exploring a rig with no model: feedback swings it up and down along its own resonance, under a random input.

The feedback pushes in step with the velocity, so it follows the resonance wherever that moves, and also across two
wells. It sets the size of the motion directly, where a step in the forcing could make that jump.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np
from scipy import signal

from rtcontrol.analysis.noise import find_spikes
from rtcontrol.control.strategies.excite import Excitation
from rtcontrol.errors import CutShort, NearLimit
from rtcontrol.fitting.learning import Learning, learn, learn_more
from rtcontrol.link import spec
from rtcontrol.link.messages import Info
from rtcontrol.models.driven import find_drive
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.orbits.measured import can_be_measured
from rtcontrol.procedures.identify.runs import Runs
from rtcontrol.procedures.trace.feedback import Feedback
from rtcontrol.procedures.trace.response import Response
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import build_rig, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.sheet import bound_keys
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.forcing import QUIET

# Natural periods from the start, and the size that is then aimed at, as a share of the largest.
COURSE = ((0, 0.15), (55, 1.0), (80, 1.0), (110, 0.4), (140, 1.0), (150, 1.0), (185, 0.12), (215, 0.12), (230, 0.0))
TOP = ((0, 0.15), (35, 0.85), (55, 1.0), (80, 1.0), (115, 0.1), (130, 0.0))  # to reach further, after that
CATCHING_UP = 4.0  # natural periods in which the feedback makes up what the size lacks
LOOKING_AHEAD = 2.0  # by which its effect is late
FORGETTING = 25.0  # and in which it learns the rig's damping
# Accelerations are shares of the travel times the natural frequency squared.
MOST_PUSH = 0.022  # besides what the damping takes. This adds 7% of the travel in a period.
RANDOM = 0.022, 0.007  # rms, on a rig at rest and at the largest size
MOST_DAMPING = 0.15  # ratio
OF_BOUND = 0.7, 0.12  # of the bound on u: the most for the feedback, and the rms of the random input
LASTS = 3  # natural periods for which the feedback goes on if it is not renewed
AIM, ACROSS_WELLS = 0.71, 0.76  # of the travel. A motion across two wells needs the most room, and overshoots least.
ENOUGH = 0.94  # of the aim
# Half the swing that is aimed at first, if the sensor cannot tell the mean. The rig then stays within the travel
# however far off its rest position is.
FIRST_AIM = 0.48
FURTHER_RUNS = 2
QUIET_PERIODS = 40  # of the probe, that are fitted too


def through_the_shaker(rig: Rig, info: Info | None) -> Rig:
    """With a channel whose u adds to the shaker's own signal, since that is all that a learned model knows."""
    if rig.channel in SHAKER_CHANNELS:
        return rig
    offered = {each[0]: each for each in info.channels} if info else {"drive": ("drive", rig.forcing_unit(), 1e9, 1e9)}
    if not (names := [name for name in SHAKER_CHANNELS[::-1] if name in offered]):
        raise rig.error("model", "is missing, and learning one needs the channel drive or amplitude. Update the device")
    assert rig.keys.shaker
    bounds = bound_keys(rig.scale, offered[names[0]], rig.keys.shaker.max_forcing, rig.keys.shaker.band_hz[1])
    return load_rig(rig, {"control.channel": names[0], "channels": {names[0]: bounds}})


def without_its_model(rig: Rig, info: Info) -> Rig | None:
    """A rig with a written model as one with none, if that model's motion cannot be raised safely in steps.

    That is so unless it has a wall: with none, the motion may be in either of two wells, or jump at a step.
    """
    if not can_be_measured(rig) or rig.channel not in SHAKER_CHANNELS or rig.oscillator.switching:
        return None
    keys, scale, unit = rig.keys.model_dump(exclude_none=True), rig.scale, rig.forcing_unit()
    offered = next((each for each in info.channels if each[0] == rig.channel), None)
    if not offered or len(rig.measured) > 1 or not find_drive(rig.oscillator, rig.parameters):
        return None
    band, most = [end * scale.natural_frequency_hz for end in rig.band], spec.max_forcing(rig, info)
    reach, speed = np.minimum(spec.input_limits(rig, rig.channel), offered[2:]).tolist()
    bare = {table: keys[table] for table in ("version", "scale", "link", "safety", "access", "host")} | {
        "shaker": {"band_hz": band, "max_forcing": most, "unit": unit},
        "parameters": {"omega": rig.parameters["omega"]},
        "control": {"channel": rig.channel},
        "channels": {rig.channel: bound_keys(scale, (rig.channel, unit, reach, speed), most, band[1])},
        "sensor": {name: keys["sensor"][name] for name in ("measures", "coupling_hz")},
    }
    return build_rig(rig.name, rig.folder, bare, None)


def explore(runs: Runs, rig: Rig, tell: Callable[[str], None], progress: Progress) -> Learning | str:
    """The model of all that the rig can be made to do, or why there is none."""
    rig.refuse(spec.mismatches(rig, runs.info))
    tell(
        f"A small random input on {rig.channel} finds the resonance. Feedback then swings the rig up and down, out to "
        f"about {AIM * rig.safety.travel_mm:.2g} mm. A model is made from that, and is tried by switching."
    )
    aim, found = FIRST_AIM if rig.derivative else AIM, list[tuple[Response, float]]()

    def swing(experiment: Experiment) -> str | None:
        try:
            if not found:
                response = Feedback(experiment).probe(*rig.band, forced_at=rig.parameters["omega"])
                found.append((response, experiment.outcome().steps * rig.step))
        except (CutShort, NearLimit) as error:
            return f"Nothing was learned: {error}."
        if not experiment.armed:
            experiment.set_forcing(amplitude=QUIET * experiment.forcing[1])
            experiment.arm()
        experiment.note(f"Swinging the rig out to {aim * rig.safety.travel_mm:.2g} mm.")
        Swing(experiment, found[0][0]).run(aim, TOP if learning else COURSE, round(100 * runs.seconds))
        return None

    learning: Learning | None = None
    trouble, dataset = runs.record(rig, swing, "")
    if trouble:
        return trouble
    start = (found[0][1] - QUIET_PERIODS * 2 * math.pi / found[0][0].natural) * rig.scale.si("s")
    learning = learn(rig, [dataset.between(dataset.start + start, math.inf)], progress)
    for _ in range(FURTHER_RUNS):
        reach = max(abs(end + rig.offset) for end in learning.rig.known_range) / rig.travel
        is_at_its_bound = np.abs(dataset.inputs).max() > OF_BOUND[0] * spec.input_limits(rig, rig.channel)[0]
        goal = AIM if len(learning.wells) == 1 else ACROSS_WELLS
        if reach >= ENOUGH * goal or learning.is_poor or (reach < 0.8 * aim and is_at_its_bound):
            break
        aim = min(aim * goal / reach, goal) if rig.derivative else goal
        dataset = runs.record(rig, swing, "-further")[1]
        learning = learn_more(learning, [dataset], progress)
    return learning


class Swing:
    def __init__(self, experiment: Experiment, response: Response) -> None:
        self._experiment, self._rig, self._response = experiment, experiment.rig, response
        rig, self._natural = experiment.rig, response.natural
        self._samples = math.ceil(2 * math.pi / self._natural / rig.step)  # in a natural period
        self._room = rig.travel - abs(rig.offset)
        self._bound = rig.bounds.max_input / (2 if rig.channel == "amplitude" else 1)
        damping = (1 + response.poles[1]) / (2 * response.step * self._natural)
        self._least_damping = float(np.clip(damping, 0.0, MOST_DAMPING))
        self._damping = self._least_damping
        self._reached = 0.0
        self._rest = 0.0 if rig.derivative else abs(response.rest + rig.offset)

    def run(self, largest: float, course: tuple[tuple[int, float], ...], seed: int) -> bool:
        """`largest` is a share of the travel. False if the motion passed the travel margin, which ends it."""
        times, shares = np.transpose(course)
        random, x = self._random(course[-1][0] + LASTS, seed), np.full(2, self._response.rest)
        try:
            for period in range(course[-1][0]):
                share = float(np.interp(period, times, shares))
                top = largest * self._rig.travel
                wanted, fading = self._rest + share * (top - self._rest), min((course[-1][0] - period) / 15, 1) ** 2
                size = fading * np.interp(self._reach(x) / top, (0.5, 0.9), RANDOM) * self._room * self._natural**2
                size = min(size / abs(self._effect(self._natural)), OF_BOUND[1] * self._bound)
                played = size * random[period * self._samples : (period + LASTS) * self._samples]
                x = self._experiment.excite(self._feedback(x, wanted), played, self._samples)
                x = x[~find_spikes(x)]
        except NearLimit:
            return False
        return True

    def _random(self, periods: int, seed: int) -> Array:
        """With an rms of 1. Far below the band, an armature would move a long way to no purpose."""
        highest = min(3 * self._natural, 0.5 * math.pi / self._rig.step)
        band = 0.7 * min(self._rig.band[0], self._natural), highest
        passing = signal.butter(2, band, "bandpass", fs=2 * math.pi / self._rig.step, output="sos")
        noise = signal.sosfilt(passing, np.random.default_rng(seed).standard_normal(periods * self._samples))
        return np.asarray(noise / noise.std())

    def _reach(self, x: Array) -> float:
        """A sensor of velocity or acceleration cannot tell the mean."""
        latest = x[-round(1.3 * self._samples) :] if self._samples * 1.3 < len(x) else x
        return float(np.ptp(x) / 2 if self._rig.derivative else np.abs(latest + self._rig.offset).max())

    def _effect(self, omega: float) -> complex:
        """The acceleration that a unit of feedback causes. It comes a lead later, and is held for a block."""
        link = self._rig.link
        late = (link.lead_samples + (link.block_samples - 1) / 2) * self._rig.step
        return self._response.drive(omega) / self._response.step**2 * cmath.exp(-1j * omega * late)

    def _feedback(self, x: Array, wanted: float) -> Excitation:
        size, centre = float(np.ptp(x)) / 2, float(x.max() + x.min()) / 2
        if len(x) < 8 or not size:
            return Excitation(0.0, 0.0, 0.0, 0.0)
        omega, reach = self._frequency(x), self._reach(x)
        growth, self._reached = reach - (self._reached or reach), reach
        lack = wanted - reach - LOOKING_AHEAD * max(growth, 0.0)
        most = MOST_PUSH * self._room * self._natural**2
        push = min(max(omega**2 * lack / (math.pi * CATCHING_UP), -2 * most), most)
        loss = 2 * omega * self._natural * max(size, 0.05 * self._room)  # for each unit of damping ratio
        self._damping = min(max(self._damping + push / loss / FORGETTING, 0.0), MOST_DAMPING)
        if lack < 0:  # between two wells the feedback does little, and that passes for damping
            self._damping = min(self._damping, (self._damping + self._least_damping) / 2)
        push += 2 * self._damping * omega * self._natural * size
        gain = 1j * push / size / self._effect(omega)
        kd = gain.imag / omega
        kp = gain.real - (0.0 if self._rig.derivative else kd * omega**2 * self._rig.step / 2)  # v is a difference
        return Excitation(kp, kd, centre, min(1.3 * abs(gain) * size, OF_BOUND[0] * self._bound))

    def _frequency(self, x: Array) -> float:
        """That of the sine which explains most of the motion."""
        low, high = self._rig.band
        omegas = np.geomspace(0.7 * min(low, self._natural), 1.1 * max(high, self._natural), 40)
        angles, varying = np.outer(omegas, np.arange(len(x)) * self._rig.step), x - x.mean()
        cosines, sines = (waves - waves.mean(axis=1, keepdims=True) for waves in (np.cos(angles), np.sin(angles)))
        sines -= cosines * ((sines * cosines).sum(axis=1) / (cosines**2).sum(axis=1))[:, None]
        explained = sum((waves @ varying) ** 2 / (waves**2).sum(axis=1) for waves in (cosines, sines))
        return float(omegas[np.argmax(explained)])
