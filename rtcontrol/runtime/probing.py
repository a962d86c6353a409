"""Probing a rig at rest with a small random input: to find its linear response, and to see if that has changed."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import scipy

from rtcontrol.analysis.motion import Motion
from rtcontrol.analysis.noise import find_spikes, noise_of
from rtcontrol.analysis.response import Response
from rtcontrol.control.guard.state import QUIET, room, stride_for
from rtcontrol.control.guard.witness import TAPS
from rtcontrol.control.lookahead import predict_state, samples_to_let_go
from rtcontrol.control.notch import notch_gain
from rtcontrol.control.requests import Engage, Goal, Tune
from rtcontrol.errors import CutShort
from rtcontrol.fitting.comparison import gain_by_probe
from rtcontrol.fitting.physical import stays_stiff
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MAINS_HZ
from rtcontrol.runtime.forcing import Shaker
from rtcontrol.runtime.measuring import latest_motion, record
from rtcontrol.runtime.session import Session

# Lengths are in periods at the band's lower end.
STEP, LENGTH = 8, 64  # of each try at a size, and of the probe itself
RING_DOWN, LONGEST_RING_DOWN = 10, 2000  # between looks, and in all
KNOTS_PER_PERIOD = 8  # of a random input
FIRST_INPUT = 1 / 512  # of its bound
SIZES = 0.0375, 0.1875  # of the guard's room: the least and the greatest motion that is aimed at
CLEAR_OF_NOISE = 40  # that motion over the sensor's noise, as far as SIZES allows
NONLINEAR, UNEXPLAINED = 0.3, 0.9  # of the probe's effect: left unexplained, these mean too large a motion, and none

Band = tuple[float, float]  # the least and the greatest omega


@dataclass(frozen=True, eq=False)
class Probe:
    """What was played, and how the rig answered."""

    band: Band
    size: float  # of the input
    response: Response
    small: float  # an amplitude at which the rig is linear, and well above the noise
    least: float  # that is worth aiming at
    noise: float
    ringing: float  # the amplitude that it left
    gain: float = 1.0  # of the answer, beside what a learned model in the rig file says


class Prober:
    def __init__(self, session: Session, shaker: Shaker) -> None:
        self._session, self._shaker, self._rig = session, shaker, session.rig
        self._random = np.random.default_rng(0)
        self.first: Probe | None = None  # with which later ones are compared

    def play(self, size: float, periods: int, band: Band | None = None) -> Motion:
        """A random input of about this size, for so many periods of the forcing or of a band's upper end."""
        session, controller, first = self._session, self._session.controller, self._session.recorder.rows
        samples = periods * (math.ceil(2 * math.pi / band[1] / self._rig.step) if band else session.per_period)
        knots = np.pad(self._random.uniform(-size, size, KNOTS_PER_PERIOD * periods), 1)
        if band:  # far below it, an armature would move a long way to no purpose
            knots[1:-1] -= scipy.ndimage.gaussian_filter1d(knots[1:-1], 0.3 * KNOTS_PER_PERIOD * band[1] / band[0])
        inputs = np.interp(np.linspace(0, len(knots) - 1, samples), np.arange(len(knots)), knots)
        self._shaker.leave_model()
        session.remember(samples / session.per_period)
        start = predict_state(controller.snapshot(), session.recorder.index + samples_to_let_go(controller.core))
        session.loop.request(Engage("probe", Goal(None, None, start.index + samples + 1), start, plan=inputs))
        session.until(lambda: session.recorder.index >= start.index + samples)
        return latest_motion(session, session.recorder.rows - first, max_period=1)

    def quieten(self, omega: float) -> None:
        """Arm with hardly any forcing, or go to that."""
        self._session.release()
        self._shaker.change(omega, QUIET, 1)
        self._shaker.arm()

    def await_rest(self, below: float) -> float:
        """Until the amplitude is under that, or has stopped falling. Returns it."""
        session, before = self._session, math.inf
        for _ in range(LONGEST_RING_DOWN // RING_DOWN):
            ringing = session.compute(_amplitude, record(session, RING_DOWN).estimate)
            if ringing < below or ringing >= before:
                break
            if before == math.inf:
                session.note("Waiting for the rig to come to rest.")
            before = ringing
        if before < math.inf:  # the ringing may have passed for noise when the rig was armed
            self._shaker.measure_noise()
        return ringing

    def probe(self, band: Band) -> Probe:
        """Raise the input until the rig moves enough. The rig must be armed with hardly any forcing."""
        session, rig = self._session, self._rig
        least, most = (share * (room(rig) - abs(rig.offset)) for share in SIZES)
        wanted = min(max(CLEAR_OF_NOISE * session.controller.settings()["noise"], least), most)
        self.await_rest(wanted / 4)
        session.note(f"Probing on {rig.channel}, until the rig moves by {wanted * rig.scale.length_mm:.2g} mm.")
        size, stretch = FIRST_INPUT * rig.bounds.max_input, math.ceil(band[1] / band[0])
        while True:
            moves = session.compute(_amplitude, self.play(size, STEP * stretch, band).estimate)
            if moves >= wanted / 2 or size >= rig.bounds.max_input:
                break
            size = min(size * min(wanted / max(moves, 1e-30), 3), rig.bounds.max_input)
        found = self._measure(band, size, LENGTH, wanted, least)
        if found.response.size > wanted and found.response.unexplained > NONLINEAR:  # a light resonance has grown on
            gentler = self._measure(band, size * wanted / found.response.size / 2, 2 * LENGTH, wanted, least)
            found = min(found, gentler, key=lambda probe: probe.response.unexplained)
        if not found.response.unexplained < UNEXPLAINED:
            raise CutShort(
                f"the motion does not follow the input on {rig.channel}. Check the amplifier, the sensor and their "
                f"cables, or raise channels.{rig.channel}.max_input"
            )
        found = dataclasses.replace(found, gain=gain_by_probe(rig, found.response))
        self.adopt(found)
        return found

    def adopt(self, probe: Probe, carried: float | None = None) -> None:
        """As the one that the guard goes by, and that later probes are compared with.

        `carried` is the share of the push that a moving base gives through the spring, if a model has shown it.
        """
        self.first, rig = probe, self._rig
        if rig.channel not in SHAKER_CHANNELS:  # then it says nothing of the forcing's push
            return
        shares = [0.0, float(rig.derivative > 0)] if carried is None else [carried, carried]
        taps, period = self._session.compute(_taps, probe, rig).tolist(), 2 * math.pi / probe.response.natural
        loss = max(math.pi * probe.response.damping, 0.0)
        self._session.loop.request(Tune(taps=taps, probed_period=period, carried=shares, loss=loss, gain=probe.gain))
        self._session.loop.request(
            Tune(stays_stiff=self._session.compute(stays_stiff, rig), further=probe.response.further)
        )

    def gain_since_first(self) -> float:
        """Play the first probe's input again, from rest. Returns how strongly the rig now answers, beside then."""
        first = self.first
        assert first
        self.await_rest(first.small)
        self._session.note("Probing again, to see if the rig answers as it did.")
        response = self._measure(first.band, first.size, LENGTH, first.small, first.least).response
        explained, at_first = 1 - response.unexplained**2, 1 - first.response.unexplained**2  # of the variance
        if not explained / at_first > 1 - UNEXPLAINED**2:
            return 0.0
        ratio = response.drive(first.response.natural) / first.response.drive(first.response.natural)
        gains = [abs(ratio)]
        if self._rig.derivative:
            # The rig may now rest in another well. A base that moves, as such a sensor sees, pushes through its spring.
            gains.append(abs(ratio) * (first.response.natural / response.natural) ** 2)
        return math.copysign(min(gains, key=lambda gain: abs(math.log(gain))), ratio.real)

    def _measure(self, band: Band, size: float, length: int, small: float, least: float) -> Probe:
        motion = self.play(size, length * math.ceil(band[1] / band[0]), band)
        response, noise = self._session.compute(_fit, motion, self._rig, band)
        ringing = self._session.compute(_amplitude, motion.estimate[-len(motion.x) // 16 :])
        return Probe(band, size, response, small, least, noise, ringing)


def _amplitude(x: Array) -> float:
    return math.sqrt(2) * float(x[~find_spikes(x)].std())


def _fit(motion: Motion, rig: Rig, band: Band) -> tuple[Response, float]:
    tau, sound = motion.tau, ~find_spikes(motion.estimate)
    x = np.interp(tau, tau[sound], motion.estimate[sound])
    hums = [hz / rig.scale.natural_frequency_hz for hz in MAINS_HZ]
    u = motion.u
    if rig.channel == "amplitude":
        u = u * np.sin(2 * math.pi * (motion.turns + np.gradient(motion.turns) / 2))
    return Response.fit(tau, x, u, rig.link.lead_samples * rig.step, band, hums, rig.hidden_delay), noise_of(x)


def _taps(probe: Probe, rig: Rig) -> Array:
    """The probe's push on the guard's own cells. The first tap is of the cell after the one that is pushed."""
    step = stride_for(rig) * rig.step
    omegas = np.linspace(0, math.pi / max(step, probe.response.step), 4 * TAPS)[1:-1]
    pushes = np.array([probe.response.push(w) * notch_gain(probe.response.further, w) for w in omegas.tolist()])
    weights = 1 / (1 + (omegas / (2 * probe.band[1])) ** 4)  # what the probe lacked counts for little
    waves = np.exp(-1j * np.outer(omegas, step * (np.arange(TAPS) - 1))) * weights[:, None]
    normal = (waves.conj().T @ waves).real + 1e-3 * np.eye(TAPS)
    return np.asarray(np.linalg.solve(normal, (waves.conj().T @ (pushes * weights)).real) / probe.gain)
