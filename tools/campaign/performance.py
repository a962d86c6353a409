"""One scene, on one core. The process forks at each fault's moment, and the copy meets that fault."""

import collections
import concurrent.futures
import dataclasses
import json
import math
import os
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from campaign.bench import Bench
from campaign.boards import SHAKER, CBoard, PythonBoard
from campaign.judge import Host, judge
from campaign.mishaps import BLIND, SENSOR, SUBTLE, Fault
from campaign.scenes import Scene
from firmware_sim.any_rig.parts import draw_parts
from firmware_sim.any_rig.physics import describe_any
from firmware_sim.truth import describe
from rtcontrol import Experiment, RigFault, load_rig
from rtcontrol.link import spec
from rtcontrol.link.client import Client
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.runtime import monitor_requests
from rtcontrol.runtime.interlock import State
from rtcontrol.runtime.launch import choose_features, make_controller
from rtcontrol.runtime.loop import Loop
from rtcontrol.runtime.recorder import Recorder, make_header
from rtcontrol.runtime.session import Session
from rtcontrol.signals import Stop

CLEAR_AT, SWITCH_AT = 20, 100  # ticks, at which the user at the monitor asks
LARGE = 0.5  # of the travel

Phase = tuple[State, bool, bool]  # of a scene: the interlock's state, whether u is on, and whether the rig is far out


class Inline(concurrent.futures.Executor):
    """A fork keeps no threads."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **_: Any) -> concurrent.futures.Future[Any]:
        future = concurrent.futures.Future[Any]()
        future.set_result(work(*arguments))
        return future


class Performance:
    def __init__(self, scene: Scene, library: Path | None, block: int | None, seed: int) -> None:
        """With a `library`, on the C core. Blocks, and changes of the forcing, need version 2 of the protocol.

        With no `block`, the link is the rig file's.
        """
        link = {"link.block_samples": block, "link.lead_samples": block + 1} if block else {}
        self._scene, self._rig = scene, (rig := load_rig(scene.rig, scene.settings | link))
        self._procedure, needs = scene.prepare(rig)
        if (drawn := rig.keys.simulation.any_rig) is None:
            info, shaker = describe(rig, lockstep=True), SHAKER
        else:
            info, shaker = describe_any(rig, draw_parts(drawn), lockstep=True)
        info = dataclasses.replace(info, channels=[c for c in info.channels if c[0] == rig.channel])
        self._bench = bench = Bench(rig, CBoard(info, shaker, library) if library else PythonBoard(info, shaker), seed)
        self.version, bench.pressed = 2 if needs.changes else spec.version(rig), scene.watched
        plant = LinkedPlant(rig, "bench")
        plant.client, plant.real_time = Client(bench, "bench", spec.phase_step(rig), self.version), False
        plant.blocks.connect([rig.keys.sensor.sign * rig.scale.si(rig.sensor_units()[0])])
        features = choose_features(rig, plant, list(needs.tables), None)
        features = dataclasses.replace(features, steady="frequency" not in needs.changes)
        controller = make_controller(rig, list(needs.tables), plant, features, None)
        self._session = Session(Loop(controller, plant, Recorder([], controller.tau)), Inline(), Stop())
        self._session.watched = lambda: scene.watched
        header = make_header(controller, "bench", needs.accepts)
        self._experiment = Experiment(self._session, header, needs.holds, True, None, lambda done: None)
        self._host, self._state = Host(uses_model=features.model), State.DISARMED
        bench.on_tick, bench.on_end, bench.pressed = self._on_tick, self._judge, False
        self.moments: dict[Phase, list[int]] = {}  # ticks
        self.known_from = 0 if scene.has_reference else math.inf  # the tick from which the sensor's gain is known
        self.rate_hz, self.furthest = info.rate_hz, 0.0
        self.trouble: BaseException | None = None

    def play(self, faults: list[Fault], out: Path) -> None:
        """Adds a line to `out` for each fault. `trouble` and `furthest` then say how it went with none."""
        session, bench = self._session, self._bench
        self._faults, self._out = collections.deque(sorted(faults, key=lambda fault: fault.start)), out
        session.conduct(lambda: self._procedure(self._experiment))
        session.plant.close()
        if bench.fault:
            self._watch_no_longer()
            bench.run_out()
        self.trouble = session.stop.error or session.interlock.fault
        self.furthest = max(map(abs, bench.positions)) / (self._rig.safety.travel_mm * 1e-3)
        assert not self._faults

    def _on_tick(self) -> None:
        session, bench, host, state = self._session, self._bench, self._host, self._session.interlock.state
        if state is State.ARMING and self._state is not state:
            host.armings, host.first_armed = host.armings + 1, host.first_armed or bench.tick
        self._state = state
        if bench.tick >= self._scene.ticks and not (bench.fault and bench.fault.kind in SENSOR):
            session.stop.interrupt()
        if bench.fault:
            if session.interlock.fault and host.tripped_at is None:
                host.tripped_at = bench.tick
                self._watch_no_longer()
            return
        if self._scene.watched and bench.tick <= SWITCH_AT:
            if action := {CLEAR_AT: "clear", SWITCH_AT: "switch"}.get(bench.tick):
                monitor_requests.submit(session, ["switch"], {"action": action, "target": "period-5"}, math.inf)
            return
        is_large = bench.tick and abs(bench.positions[-1]) > LARGE * self._rig.safety.travel_mm * 1e-3
        self.moments.setdefault((state, bool(session.controller.core.u), bool(is_large)), []).append(bench.tick)
        if self.known_from == math.inf and session.controller.core.guard.witness.has_taps:
            self.known_from = bench.tick
        while self._faults and self._faults[0].start == bench.tick:
            fault = self._faults.popleft()
            if not (child := os.fork()):
                bench.strike(fault)
                return
            assert os.waitpid(child, 0)[1] == 0, fault

    def _watch_no_longer(self) -> None:
        """Than the aftermath, if the fault is one that would never end."""
        if (bench := self._bench).fault and bench.fault.kind in (*BLIND, *SUBTLE):
            bench.last_tick = min(bench.last_tick, bench.tick + bench.aftermath)

    def _judge(self) -> NoReturn:
        try:
            error = self._session.stop.error
            self._host.error = None if isinstance(error, RigFault) else error
            fault = self._session.interlock.fault or error
            self._host.ending = fault.name if isinstance(fault, RigFault) else ""
            finding = judge(self._rig, self._bench, self._host)
            with self._out.open("a") as file:
                print(json.dumps([vars(self._bench.fault), vars(finding)]), file=file)
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
