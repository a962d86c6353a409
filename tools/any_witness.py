"""A `shaker-any` device with a witness that sees its true motion. The controller never does."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from firmware_sim.any_rig.equations import HISTORY, Equations
from firmware_sim.any_rig.physics import AnyPhysics
from firmware_sim.device import Device
from firmware_sim.faults import Faults
from rtcontrol.link import messages as m
from rtcontrol.models.jit import Array, holder
from rtcontrol.rig.rig import Rig

LEFT_PERIODS = 1500  # for which the rig is left forced, to see where it ends up
JUDGED, PHASES = 48, 128
REPEATS = 0.004  # rms, as a share of the motion's


def _stop_drifting(rig: Equations) -> None:
    ticks = int(rig.ticks)
    rig.ticks += HISTORY << 30  # so much later, the same drift has come so slowly that it stands still
    rig.drift *= ticks / rig.ticks


def ends_up(physics: AnyPhysics, turn: float, turns: float, amplitude: float) -> dict[str, float]:
    """If it were left forced, and drifted no further. A period of 0 means none."""
    rig = physics.equations
    ticks, drift = int(rig.ticks), float(rig.drift)
    _stop_drifting(rig)
    x = physics.left_forced(turn, turns, amplitude, LEFT_PERIODS)[-round((JUDGED + 1) / turns) :]
    rig.ticks, rig.drift = ticks, drift
    waves = CubicSpline(np.arange(len(x)) * turns, x)(np.arange(JUDGED * PHASES) / PHASES).reshape(JUDGED, PHASES)
    period = next((p for p in range(1, 17) if np.std(waves[p:] - waves[:-p]) < REPEATS * np.std(waves)), 0)
    return {"period": period, "peak_to_peak_mm": 1e3 * float(np.ptp(waves)), "mean_mm": 1e3 * float(waves.mean())}


def size_elsewhere(rig: Rig, left: list[Any], hz: float, amplitude: float) -> float:
    """Peak to peak in mm, after a slow change of the forcing from where a witness saw the rig `left`."""
    physics, (state, turn, turns, first) = Device(rig, Faults(), lockstep=True, seed=0).physics, left
    assert isinstance(physics, AnyPhysics)
    holder(physics.equations).view(np.uint8)[:] = np.frombuffer(bytes.fromhex(state), np.uint8)
    _stop_drifting(physics.equations)
    drives = np.zeros((round(LEFT_PERIODS / turns), 5))
    drives[:, 1] = np.linspace(turns, hz / rig.link.rate_hz, len(drives))
    drives[:, 0] = turn + np.cumsum(drives[:, 1]) - drives[:, 1]
    drives[:, 2] = np.linspace(first, amplitude, len(drives))
    physics.run(drives)
    return ends_up(physics, drives[-1, 0] + drives[-1, 1], drives[-1, 1], amplitude)["peak_to_peak_mm"]


class AnyWatched(Device):
    """It adds a line to `record` when it stops being armed and, if it `judges_steps`, before each change of forcing."""

    def __init__(self, rig: Rig, record: Path, judges_steps: bool) -> None:
        super().__init__(rig, Faults(), lockstep=True, seed=0)
        self._record, self._judges_steps, self._travel = record, judges_steps, rig.safety.travel_mm * 1e-3
        self._reach, self._was, self._since = 0.0, (m.DISARMED, -1), 0
        self.witness = self._watch

    def _watch(self, rows: Array, positions: list[float]) -> None:
        self._reach = max(self._reach, max(map(abs, positions)) / self._travel)

    def _tick(self, flags: int) -> None:
        core, (state, change) = self.core.board, self._was
        stopping, changing = state == m.ARMED != core.state, core.has_change and core.change_start != change
        if stopping or (changing and self._judges_steps and (core.index - self._since) * core.phase_step > 15 * m.WRAP):
            self._note()
        self._since = core.index if core.has_change else self._since
        self._was = core.state, core.change_start
        super()._tick(flags)

    def _note(self) -> None:
        assert isinstance(self.physics, AnyPhysics)
        core, busy = self.core.board, self._record.with_suffix(".busy")
        busy.touch()
        forcing = (core.phase + core.phase_step) / m.WRAP, core.phase_step / m.WRAP, core.amplitude
        end, left = ends_up(self.physics, *forcing), [holder(self.physics.equations).tobytes().hex(), *forcing]
        with self._record.open("a") as file:
            print(json.dumps(end | {"reach": self._reach, "time_s": core.index / self._rate, "left": left}), file=file)
        busy.unlink()
