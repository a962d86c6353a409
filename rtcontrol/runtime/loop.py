"""The loop: read, step, apply, record. A simulation that runs flat out does the same in compiled code."""

import threading
import time
from collections.abc import Mapping

import numpy as np

from rtcontrol.control.controller import Controller
from rtcontrol.control.recognition import Recogniser, describe_orbits
from rtcontrol.control.requests import Adapt, Forcing, Request, Retarget, Signal, Tune, pack_request
from rtcontrol.control.rows import ACTED, WAKE_US, WORK_US, Sample, sample_in
from rtcontrol.control.supervisor import HOLDING, STATE_NAMES, WATCHING
from rtcontrol.control.watch import Watch
from rtcontrol.models.jit import Array
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.plants.plant import Plant
from rtcontrol.plants.simulated import SimulatedPlant
from rtcontrol.runtime.health import Health, Lateness
from rtcontrol.runtime.recorder import Recorder

FLUSH_INTERVAL = 0.02  # seconds
FUSED_ROWS = 4096


class Loop:
    def __init__(
        self, controller: Controller, plant: Plant, recorder: Recorder, aperiodic: Mapping[str, Array] | None = None
    ) -> None:
        self.controller, self.plant, self.recorder = controller, plant, recorder
        rig = controller.rig
        self.health = Health(rig.keys.link if plant.timing.lead else None)
        self.recogniser = Recogniser(controller.tables, controller.core, aperiodic)
        self.cycle = -1  # of the forcing
        self._watch: Watch | None = None
        self.sample = Sample(-1, -1, 0.0, 0.0, (), 0.0)  # the newest
        self._lead = plant.timing.lead
        self._lateness = Lateness(rig.interval if plant.real_time else 0.0, bool(self._lead)).measure
        self._flush_at = 0.0
        self._state, self._status, self._recognised = controller.state, "", ""
        self._rows = np.zeros((FUSED_ROWS, controller.layout.width))
        self.advance = self._run_fused if type(plant) is SimulatedPlant and not plant.real_time else self.tick
        self._blocks = plant.blocks if isinstance(plant, LinkedPlant) and plant.client.info.limits else None
        if self._blocks:
            self._blocks.widen(controller.layout.width)
        self.reading = False  # these two are shared with the watchdog's thread
        self.blocked: BaseException | None = None
        self._closed = threading.Lock()

    def tick(self) -> None:
        try:
            self.reading = True
            *backlog, sample = self.plant.read()
        finally:
            self.reading = False
            if self.blocked:  # whatever it then returned or raised, the plant has been given up
                raise self.blocked
        woke = time.perf_counter()
        if self._blocks:
            self._answer_block(self._blocks.rows[: self._blocks.count], sample, woke)
        else:
            self._answer(backlog, sample, woke)
        self.sample = sample
        if self.controller.state != self._state or self.plant.status != self._status:
            self._note_changes()
        if sample.cycle != self.cycle:
            self._judge_period()
        if woke >= self._flush_at:
            self._flush_at = woke + FLUSH_INTERVAL
            self.recorder.flush()

    def _answer_block(self, rows: Array, sample: Sample, woke: float) -> None:
        rows[-1, ACTED], rows[-1, WAKE_US] = 1, self._lateness(sample, woke)
        self.plant.apply(sample.index + self._lead, self.controller.step_rows(rows))
        rows[-1, WORK_US] = round((time.perf_counter() - woke) * 1e6)
        self.recorder.add(rows, len(rows), sample.index)
        self.health.count_rows(rows)

    def _answer(self, backlog: list[Sample], sample: Sample, woke: float) -> None:
        controller, recorder, row = self.controller, self.recorder, self.controller.row
        for missed in backlog:  # these inform the estimate and the log, but get no answer
            self.health.count(missed)
            controller.step(missed, False, self._lateness(missed, woke))
            recorder.add(row, 1, missed.index)
        command = controller.step(sample, True, self._lateness(sample, woke))
        self.plant.apply(sample.index + self._lead, command)
        row[WORK_US] = round((time.perf_counter() - woke) * 1e6)
        recorder.add(row, 1, sample.index)
        self.health.count(sample)

    def _run_fused(self) -> None:
        """Many ticks of a simulated plant at once."""
        controller = self.controller
        assert isinstance(self.plant, SimulatedPlant)
        count = controller.step_flat_out(self._rows, *self.plant.addresses)
        self.sample = sample_in(self._rows[count - 1, : controller.layout.estimate])
        self.recorder.add(self._rows[:count], count, self.sample.index)
        self._note_changes()
        if controller.core.cycle != self.cycle:
            self._judge_period()
        self.recorder.flush()

    def request(self, request: Request) -> None:
        self.controller.request(request)
        self.recorder.event("request", **pack_request(request))
        if isinstance(request, Retarget):
            self.recogniser = Recogniser(self.controller.tables, self.controller.core)
        if isinstance(request, Tune | Adapt | Forcing | Retarget):
            noise, floor = self.controller.settings()["noise"], float(self.controller.core.checks.open_loop.floor)
            self.recogniser.orbits = describe_orbits(self.controller.tables, noise, floor)
        self._note_changes()

    def close(self) -> None:
        """Close the plant, once."""
        if self._closed.acquire(blocking=False):
            self.plant.close()

    def _judge_period(self) -> None:
        self.cycle = int(self.controller.core.cycle)
        if not self.controller.in_use:  # so that no period counts as free
            self.controller.core.disturbed = self.cycle
        self.recogniser.update(self.controller.core)
        if (name := self.recogniser.name or "") != self._recognised:
            self._recognised = name
            self.recorder.event("recognised", name=name or None)
        for text in self.plant.mishaps(self.health.counts) if isinstance(self.plant, LinkedPlant) else ():
            self.recorder.event("note", text=text)
        if self._watch and (verdict := self._watch.verdict()):
            self.request(Signal(verdict))

    def _note_changes(self) -> None:
        controller = self.controller
        if controller.state != self._state:
            self._state, target = controller.state, controller.target
            if self._state == WATCHING and target is not None:
                periods = controller.rig.keys.control.watch_periods
                self._watch = Watch(self.recogniser, target, int(controller.core.offset), periods)
            elif self._state != HOLDING:
                self._watch = None
            self.recorder.event("state", name=STATE_NAMES[self._state])
        if self.plant.status != self._status:
            self._status = self.plant.status
            self.recorder.event("plant", name=self._status)
