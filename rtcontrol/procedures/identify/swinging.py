"""Exploring a rig with no model: feedback swings it up and down along its own resonance, under a random input.

The feedback pushes in step with the velocity, so it follows the resonance wherever that moves, and also across two
wells. It sets the size of the motion directly, where a step in the forcing could make that jump.
"""

import cmath
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from rtcontrol.control.guard.state import room
from rtcontrol.control.notch import notch_gain
from rtcontrol.control.rate_sensor import estimate_gain
from rtcontrol.control.strategies.excite import Excitation
from rtcontrol.errors import CutShort, NearLimit, SensorChecked
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.learning import Learning, learn, learn_more
from rtcontrol.link import spec
from rtcontrol.models.jit import Array
from rtcontrol.procedures.identify.runs import Runs
from rtcontrol.progress import Progress
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.probing import Probe

# Natural periods from the start, and the size that is then aimed at, as a share of the largest.
COURSE = ((0, 0.15), (55, 1.0), (80, 1.0), (110, 0.4), (140, 1.0), (150, 1.0), (185, 0.12), (215, 0.12), (230, 0.0))
TOP = ((0, 0.15), (35, 0.85), (55, 1.0), (80, 1.0), (115, 0.1), (130, 0.0))  # to reach further, after that
CATCHING_UP = 4.0  # natural periods in which the feedback makes up what the size lacks
LOOKING_AHEAD = 2.0  # by which its effect is late
FORGETTING = 25.0  # and in which it learns the rig's damping
# Accelerations are shares of the travel times the natural frequency squared.
MOST_PUSH = 0.022  # besides what the damping takes. This adds 7% of the travel in a period.
# A steady push shows only the sensor's gain over the damping. So that the guard can tell them apart, it is varied.
DITHER, DITHER_PERIODS = 0.012, 2  # as a share of the spring's force, and the periods between changes of its sign
RANDOM = 0.022, 0.007  # rms, on a rig at rest and at the largest size
MOST_DAMPING = 0.15  # ratio
BEYOND_LEARNED = 1.5  # or this times the damping of a model that has been learned
OF_BOUND = 0.7, 0.12  # of the bound on u: the most for the feedback, and the rms of the random input
FADING = 15  # natural periods over which the random input ends
LASTS = 3  # natural periods for which the feedback goes on if it is not renewed
ENOUGH = 0.95  # of the aim
# Of the aim, for the first swing, if the sensor cannot tell the mean. From end to end that is under the travel, so the
# rig stays within it however far off its rest position is.
FIRST_AIM = 2 / 3
RESTARTS = 3  # of a swing that the guard has broken off to check the sensor
FURTHER_RUNS = 2
QUIET_PERIODS = 40  # of the probe, that are fitted too

Push = Callable[[float], complex]  # the acceleration that a unit of input causes at each omega, as a phasor
Course = tuple[tuple[int, float], ...]


def furthest_aim(rig: Rig, wells: int = 1) -> float:
    """As a share of the guard's room: all of it but what a period of the greatest push adds.

    Across two wells the spring is so steep that this is only half as much.
    """
    return 1 - math.pi * MOST_PUSH * rig.travel / room(rig) / min(wells, 2)


def explore(runs: Runs, rig: Rig, tell: Callable[[str], None], progress: Progress) -> Learning | str:
    """The model of all that the rig can be made to do, or why there is none."""
    rig.refuse(spec.mismatches(rig, runs.info))
    aim = furthest_aim(rig)
    tell(
        f"A small random input on {rig.channel} finds the resonance. Feedback then swings the rig up and down, out to "
        f"about {aim * room(rig) * rig.scale.length_mm:.2g} mm. A model is made from that, and is tried by switching."
    )
    if rig.derivative:
        aim *= FIRST_AIM
    swung, dataset = runs.record(rig, functools.partial(probe_and_swing, aim=aim), "")
    if isinstance(swung, str):
        return f"Nothing was learned: {swung}."
    learning = learn(rig, [swung.worth_fitting(dataset)], progress, swung.probe.response.further)
    for seed in range(1, FURTHER_RUNS + 1):
        low, high = (np.array(learning.rig.known_range) + rig.offset) / room(rig)
        reach, goal = max(-low, high), furthest_aim(rig, len(learning.wells))
        is_at_its_bound = np.abs(dataset.inputs).max() > OF_BOUND[0] * spec.input_limits(rig, rig.channel)[0]
        if reach >= ENOUGH * goal or learning.is_poor or (reach < 0.8 * aim and is_at_its_bound):
            break
        # With a stop, all that the swing grows by may go to the other side, where only the model can see it.
        growth = min(goal - reach, (room(rig, with_model=True) / room(rig) - reach) / 2)
        aim = min(aim, (high - low) / 2) + growth if rig.derivative else goal
        again = functools.partial(swing_further, probe=swung.probe, learning=learning, aim=aim, seed=seed)
        further, dataset = runs.record(rig, again, "-further")
        if not further:
            break
        learning = learn_more(learning, [further.worth_fitting(dataset)], progress)
    return learning


class Swung(NamedTuple):
    probe: Probe
    span_s: tuple[float, float]  # of the longest swing. The probes around it are too small to be worth fitting.

    def worth_fitting(self, dataset: Dataset) -> Dataset:
        return dataset.between(dataset.start + self.span_s[0], dataset.start + self.span_s[1])


def _seconds_so_far(experiment: Experiment) -> float:
    return experiment.outcome().steps / experiment.rig.link.rate_hz


def probe_and_swing(experiment: Experiment, aim: float) -> Swung | str:
    """Or why that could not be done."""
    rig = experiment.rig
    try:
        probe = experiment.probe()
    except CutShort as error:
        return str(error)
    quiet_s = QUIET_PERIODS * 2 * math.pi / probe.response.natural * rig.scale.si("s")
    began, ended = Swing(experiment, probe, probe.response.push, MOST_DAMPING).run(aim, COURSE, 0)
    return Swung(probe, (began - quiet_s, ended))


def swing_further(experiment: Experiment, probe: Probe, learning: Learning, aim: float, seed: int) -> Swung | None:
    """None if the sensor clipped, so that what was learned before is all that it can show."""
    experiment.probe_again(probe, learning.carried(probe.response.natural))
    # A moving base pushes through the spring, which is far softer across two wells than the probe found it in one.
    push = functools.partial(_push, learning) if len(learning.wells) > 1 else probe.response.push
    omega, ratio = learning.at_rest(learning.wells[0], aim * experiment.room)
    most_damping = min(BEYOND_LEARNED * ratio * omega / probe.response.natural, MOST_DAMPING)
    try:
        return Swung(probe, Swing(experiment, probe, push, most_damping).run(aim, TOP, seed))
    except NearLimit:
        return None


def _push(learning: Learning, omega: float) -> complex:
    """As the loop sees it with no model."""
    seen, delay = estimate_gain(learning.guess, np.array([omega]))[0], learning.balance.numbers["delay"][0]
    return complex(seen * learning.response(omega) * cmath.exp(-1j * omega * delay))


class Swing:
    def __init__(self, experiment: Experiment, probe: Probe, push: Push, most_damping: float) -> None:
        """A motion that stays too small is taken for damping, up to the ratio `most_damping`."""
        self._probe, self._push, response = probe, push, probe.response
        self._experiment, self._rig, self._response = experiment, experiment.rig, response
        rig, self._natural = experiment.rig, response.natural
        self._samples = math.ceil(2 * math.pi / self._natural / rig.step)  # in a natural period
        self._travel = rig.travel - abs(rig.offset)
        self._bound = rig.bounds.max_input / (2 if rig.channel == "amplitude" else 1)
        self._least_damping = float(np.clip(response.damping, 0.0, most_damping))
        self._damping, self._most_damping = self._least_damping, most_damping
        self._reached = self._swung_until_s = 0.0
        self._rest = 0.0 if rig.derivative else abs(response.rest + rig.offset)

    def run(self, largest: float, course: Course, seed: int) -> tuple[float, float]:
        """Returns the seconds at which its longest try began and ended.

        `largest` is a share of the guard's room. It ends early if the guard ramps the rig down.
        """
        experiment, spans = self._experiment, []
        experiment.note(f"Swinging the rig out to {largest * experiment.room * self._rig.scale.length_mm:.2g} mm.")
        for _ in range(1 + RESTARTS):
            began = _seconds_so_far(experiment)
            try:
                self._follow(largest * experiment.room, course, seed)
                return began, math.inf
            except SensorChecked:
                self._damping, self._reached = self._least_damping, 0.0
                spans.append((began, self._swung_until_s))
            except NearLimit as fault:
                if fault.name != "near-limit":
                    raise
                spans.append((began, _seconds_so_far(experiment)))
                experiment.probe_again(self._probe)  # a gain that was turned up would look the same
                break
        else:
            experiment.note("The guard broke off each swing to check the sensor, so the model may not reach as far.")
        return max(spans, key=lambda span: span[1] - span[0])

    def _follow(self, top: float, course: Course, seed: int) -> None:
        experiment, end = self._experiment, course[-1][0]
        random, x = experiment.compute(self._random, end + LASTS, seed), np.full(8, self._response.rest)
        times, shares = np.transpose(course)
        for period in range(end):
            wanted = self._rest + float(np.interp(period, times, shares)) * (top - self._rest)
            size = self._random_size(self._reach(x) / top) * min((end - period) / FADING, 1) ** 2
            played = size * random[period * self._samples : (period + LASTS) * self._samples]
            dither = DITHER * (-1) ** (period // DITHER_PERIODS)
            self._swung_until_s = _seconds_so_far(experiment)
            x = experiment.excite(experiment.compute(self._feedback, x, wanted, dither), played, self._samples)

    def _random_size(self, share: float) -> float:
        """The rms of the random input, when the motion has this share of its largest size."""
        acceleration = float(np.interp(share, (0.5, 0.9), RANDOM)) * self._travel * self._natural**2
        return min(acceleration / abs(self._effect(self._natural)), OF_BOUND[1] * self._bound)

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
        return self._push(omega) * notch_gain(self._response.further, omega) * cmath.exp(-1j * omega * late)

    def _feedback(self, x: Array, wanted: float, dither: float) -> Excitation:
        """A push in step with the velocity: what the damping takes, and ω² lack / (π CATCHING_UP) besides.

        The lack is that of the motion `x` from the `wanted` reach. The damping is learned from what stays lacking.
        """
        size, centre = float(np.ptp(x)) / 2, float(x.max() + x.min()) / 2
        if len(x) < 8 or not size:
            return Excitation(0.0, 0.0, 0.0, 0.0)
        omega, reach = self._frequency(x), self._reach(x)
        growth, self._reached = reach - (self._reached or reach), reach
        lack = wanted - reach - LOOKING_AHEAD * max(growth, 0.0)
        most = MOST_PUSH * self._travel * self._natural**2
        push = min(max(omega**2 * lack / (math.pi * CATCHING_UP), -2 * most), most)
        loss = 2 * omega * self._natural * max(size, 0.05 * self._travel)  # for each unit of damping ratio
        self._damping = min(max(self._damping + push / loss / FORGETTING, 0.0), self._most_damping)
        if lack < 0:  # between two wells the feedback does little, and that passes for damping
            self._damping = min(self._damping, (self._damping + self._least_damping) / 2)
        push += 2 * self._damping * omega * self._natural * size + dither * omega**2 * size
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
