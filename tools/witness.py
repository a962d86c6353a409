"""A simulated device in a process of its own, with a witness that sees its true motion. The controller never does."""

import contextlib
import json
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firmware_sim.device import Device
from firmware_sim.faults import Faults
from firmware_sim.physics import Physics
from firmware_sim.truth import describe
from rtcontrol.link import messages as m
from rtcontrol.link import spec
from rtcontrol.link.access import Keys
from rtcontrol.link.addresses import listen
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import BAUD
from rtcontrol.signals import on_interrupt

LEFT_PERIODS = 400  # for which the rig is left forced, to see where it ends up
PHASES = 32
REPEATS, ON_TARGET = 0.008, 0.1  # rms, as shares of the motion's


def by_period(x: Array, turn: float, turns: float) -> Array:
    """[forcing period, phase], for the whole periods in `x`, which starts at the phase `turn`."""
    phases = turn + np.arange(len(x)) * turns
    grid = np.arange(np.ceil(phases[0]), np.floor(phases[-1]))[:, None] + np.arange(PHASES) / PHASES
    return np.asarray(np.interp(grid, phases, x))


def least_period(periods: Array) -> int:
    """Of the last 30 forcing periods, or 0 if they have none up to 10."""
    last = periods[-30:]
    return next((p for p in range(1, 11) if np.std(last[p:] - last[:-p]) < REPEATS * np.std(last)), 0)


class Watched(Device):
    """Each time that it stops being armed, it adds a line to the file `record`."""

    def __init__(self, rig: Rig, seed: int, record: Path, guarded: int, seconds: float | None) -> None:
        super().__init__(rig, Faults(stop_at=seconds), lockstep=True, seed=seed)
        self._record, self._guarded, self._x, self._turn = record, guarded, list[float](), 0.0
        self._orbits: dict[int, Array] = {}  # by tick: the guarded orbit, as it truly is then
        self._every = round(rig.keys.simulation.kick_every_s * rig.link.rate_hz)

    def _left_forced(self) -> Array:
        core = self.core.board
        turn, turns = (core.phase + core.phase_step) / m.WRAP, core.phase_step / m.WRAP
        return by_period(self.physics.left_forced(turn, turns, core.amplitude, LEFT_PERIODS), turn + turns, turns)

    def _tick(self, flags: int) -> None:
        if self._x and self.core.board.state != m.ARMED:
            self._record.with_suffix(".busy").touch()
            seen = {"period": least_period(self._left_forced()), "reach_mm": 1e3 * float(np.abs(self._x).max())}
            with self._record.open("a") as file:
                print(json.dumps(seen | {"on_target": self._on_target()}), file=file)
            turns = self.core.board.phase_step / m.WRAP
            np.save(self._record.with_suffix(".npy"), by_period(np.array(self._x), self._turn, turns))
            self._x = []
            self._record.with_suffix(".busy").unlink()
        if self._guarded and len(self._x) % self._every == self._every - 10:
            periods = self._left_forced()
            self._orbits |= {len(self._x): periods[-self._guarded :]} if least_period(periods) == self._guarded else {}
        super()._tick(flags)
        if self.core.board.state == m.ARMED:
            self._turn = self._turn if self._x else (self.core.board.phase + self.core.board.phase_step) / m.WRAP
            self._x.append(self.physics.position)

    def _on_target(self) -> float:
        """The share of forcing periods, since arming, that lie in a run of five which follows the guarded orbit."""
        if not self._orbits:
            return 0.0
        turns = self.core.board.phase_step / m.WRAP
        periods = by_period(np.array(self._x), self._turn, turns)
        on = np.zeros(len(periods), bool)
        for k in range(len(periods) - 4):
            orbit = self._orbits[min(self._orbits, key=lambda tick: abs(tick * turns - k))]
            for shift in range(len(orbit)):
                errors = periods[k : k + 5] - orbit.take(range(shift, shift + 5), axis=0, mode="wrap")
                on[k : k + 5] |= np.sqrt((errors**2).mean(axis=1)).max() < ON_TARGET * orbit.std()
        return float(on.mean())


@dataclass(frozen=True)
class Witness:
    port: str
    record: Path

    def seen(self) -> list[dict[str, Any]]:
        """One entry for each time that it was armed. Judging a long one takes the device a while."""
        while self.record.with_suffix(".busy").exists():
            time.sleep(0.1)
        return [json.loads(line) for line in self.record.read_text().splitlines()]

    def motion(self) -> Array:
        """[forcing period, phase]: the true displacement in metres while it was last armed, at a steady frequency."""
        self.seen()
        return np.asarray(np.load(self.record.with_suffix(".npy")))


def device(rig: Rig, seed: int, guarded: int = 0, seconds: float | None = None) -> AbstractContextManager[Witness]:
    """After `seconds` its stop is pressed."""
    return serving(lambda record: Watched(rig, seed, record, guarded, seconds))


@contextlib.contextmanager
def serving(make: Callable[[Path], Device]) -> Iterator[Witness]:
    """On a pseudo-terminal, in lockstep. The block runs in an empty folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        witness = Witness(f"{folder}/port", Path(folder, "witness"))
        witness.record.touch()
        simulated = make(witness.record)
        transport = listen(witness.port, BAUD, Keys())

        def serve() -> None:
            with on_interrupt(lambda: os._exit(0)):
                simulated.serve(transport)

        process = multiprocessing.get_context("fork").Process(target=serve)
        process.start()
        try:
            yield witness
        finally:
            process.terminate()
            process.join()
            transport.close()


def truly_coexist(rig: Rig, seed: int, periods: set[int]) -> bool:
    """A scan of the true physics from random starts, over the forcings near the paper's that `identify` looks at."""
    physics, random = Physics(rig, describe(rig, True), seed), np.random.default_rng(0)
    truth, rate = physics.truth, rig.link.rate_hz
    for omega in rig.parameters["omega"] * np.array([1, 0.98, 1.02, 0.96, 1.04, 0.94, 1.06]):
        hertz = omega * truth["natural_frequency_hz"]
        ratio = hertz / truth["table_hz"]
        gain = truth["forcing_gain"] / abs(1 - ratio**2 + 2j * truth["table_damping"] * ratio)
        for share in sorted(np.arange(0.85, 1.2, 0.005), key=lambda share: abs(share - 1)):
            found = set[int]()
            amplitude = share * rig.parameters["a"] * truth["e"] / rig.parameters["e"] / gain * rig.scale.si("m")
            for _ in range(6):
                physics.kick(100 * random.uniform())
                x = physics.left_forced(0, hertz / rate, amplitude, 200)
                physics.mechanics.y[:] = 0
                if (found := found | {least_period(by_period(x, 0, hertz / rate))}) >= periods:
                    return True
    return False


def true_ends(rig: Rig, seed: int, fitted: Rig, period: int) -> list[float]:
    """How far down and up the true physics keeps this period, as shares of `fitted`'s forcing, in steps of 0.1%."""
    physics, random = Physics(rig, describe(rig, True), seed), np.random.default_rng(0)
    turns, amplitude, turn = spec.forcing_hz(fitted) / rig.link.rate_hz, spec.forcing_amplitude(fitted), 0.0

    def keeps_period(share: float, periods: int) -> bool:
        nonlocal turn
        x, start = physics.left_forced(turn, turns, share * amplitude, periods, for_good=True), turn
        turn = (turn + len(x) * turns) % 1
        return least_period(by_period(x, start + turns, turns)) == period

    ends = []
    for way in (-0.001, 0.001):
        for _ in range(1000):
            physics.kick(100 * random.uniform())
            if keeps_period(1, 150) and keeps_period(1, LEFT_PERIODS):
                break
        ends.append(next(share for k in range(1000) if not keeps_period(share := 1 + k * way, LEFT_PERIODS)) - way / 2)
    return ends
