"""The host's heaviest tick: steering by Algorithm 2 down a whole horizon. The wire is a list, and is not timed."""

import math
import struct
import time
import zlib

import msgpack
import numpy as np
from cobs import cobs

import rtcontrol
from benchmarks import Rows
from benchmarks.plain import Plain
from firmware_sim.core import Core
from firmware_sim.physics import Physics
from firmware_sim.truth import describe
from rtcontrol.control.controller import Controller
from rtcontrol.control.requests import Engage, Goal, PredictedState
from rtcontrol.control.setup import Features
from rtcontrol.control.supervisor import STEERING
from rtcontrol.link import messages as m
from rtcontrol.link import spec
from rtcontrol.link.client import Client
from rtcontrol.link.framing import Deframer, frame
from rtcontrol.link.serial_port import Stream
from rtcontrol.models.jit import Array
from rtcontrol.orbits.table import Table
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.loop import Loop
from rtcontrol.runtime.recorder import Recorder

SETTLING, TICKS = 1500, 4000


class Wire(Stream):
    """The serial transport, with the simulated device in place of the port."""

    def __init__(self, rig: Rig) -> None:
        super().__init__("wire", -1, lambda: None)
        self.core, self.sent, self.arrived = Core(describe(rig, False)), b"", b""
        self.physics, self.frames = Physics(rig, self.core.info, 0), Deframer()

    def _write(self, data: bytes) -> int:
        self.sent += data
        return len(data)

    def _read(self, timeout: float) -> bytes:
        if not self.arrived:
            self.serve()
        data, self.arrived = self.arrived, b""
        return data

    def serve(self) -> None:
        core, packets, self.sent = self.core, self.frames.feed(self.sent), b""
        replies = [reply for packet in packets if (got := m.decode(packet)) and (reply := core.receive(got))]
        self.arrived = b"".join(frame(m.encode(*reply)) for reply in (*replies, core.tick(self.physics.read())))
        turn, turns, forcing, channel, u = core.row[0, :5].tolist()
        self.physics.step(turn, turns, forcing, int(channel), u)


class PlainTick(Plain):
    """The same steps as the controller's, but with no supervisor and no locating of contacts."""

    def __init__(self, rig: Rig, target: Table) -> None:
        super().__init__(rig, target)
        self.delay, self.lead, self.horizon = rig.keys.sensor.delay_samples, rig.link.lead_samples, spec.horizon(rig)
        self.metre, self.lag = rig.scale.si("m"), rig.keys.actuator.lag_ms * 1e-3 / rig.scale.si("s")
        self.noise = (rig.keys.sensor.noise_um * 1e-6 / self.metre) ** 2
        self.disturbance = rig.keys.estimator.disturbance**2 * np.diag([self.h**3 / 3, self.h])
        self.y, self.actuator, self.covariance = np.zeros(2), 0.0, np.eye(2)
        self.inputs, self.rows = np.zeros(1024), list[bytes]()

    def move(self, tau: float, y: Array, actuator: float, u: float) -> tuple[Array, float]:
        decay = math.exp(-self.h / self.lag)
        return self.step(tau, y, u + (actuator - u) * (1 - decay) * self.lag / self.h), u + (actuator - u) * decay

    def __call__(self, data: bytes) -> tuple[bytes, Array]:
        packet, h, inputs = cobs.decode(data[:-1]), self.h, self.inputs
        assert zlib.crc32(packet[:-4]) == int.from_bytes(packet[-4:], "little")
        _, index, cycle, phase, _, _, _, _, u, (x,) = msgpack.unpackb(packet[:-4])
        tau, inputs[index % 1024] = (cycle + phase / m.WRAP) * self.period, u / self.metre
        then, u = tau - (self.delay + 1) * h, inputs[(index - self.delay - 1) % 1024]
        y, actuator = self.move(then, self.y, self.actuator, u)
        a = (
            np.transpose([self.move(then, self.y + nudge, self.actuator, u)[0] - y for nudge in 1e-6 * np.eye(2)])
            / 1e-6
        )
        p = a @ self.covariance @ a.T + self.disturbance
        gain = p[:, 0] / (p[0, 0] + self.noise)
        self.y = now = y = y + gain * (x / self.metre - y[0])
        self.actuator, self.covariance = actuator, p - np.outer(gain, p[0])
        for k in range(-self.delay, self.lead + self.horizon):
            now = y if k == 0 else now
            u = inputs[(index + k) % 1024] = (
                inputs[(index + k) % 1024] if k < self.lead else self.law(tau + k * h, y, u)
            )
            y, actuator = self.move(tau + k * h, y, actuator, u)
        command = inputs.take(index + self.lead + np.arange(self.horizon), mode="wrap")
        counts = np.rint(command / self.bounds.max_input * m.FULL_SCALE).astype("<i2")
        body = msgpack.packb([m.COMMAND, 1, index + self.lead, counts.tobytes()])
        self.rows.append(np.concatenate([[index, tau, x], now, command]).tobytes())
        return cobs.encode(body + struct.pack("<I", zlib.crc32(body))) + b"\0", now


def tick() -> Rows:
    rig = rtcontrol.load_rig("shaker-serial", {"control.law": "paper", "channels.amplitude.max_input": 0.01})
    table, wire, plant = rtcontrol.find_attractors(rig)["period-5"].table, Wire(rig), LinkedPlant(rig, "wire")
    plant.client, controller = (
        Client(wire, "wire", spec.phase_step(rig)),
        Controller(rig, [table], plant.timing, Features()),
    )
    loop, plain = Loop(controller, plant, Recorder([], controller.tau)), PlainTick(rig, table)
    plant.arm()
    for _ in range(SETTLING):
        loop.tick()
    loop.request(Engage("paper", Goal(0, 0, 1 << 40), PredictedState(loop.sample.index, 0, 0.0, [])))
    ours, theirs, errors = [], [], []
    for _ in range(TICKS // 200):  # in turns, so that both meet the same machine
        block = []
        for _ in range(200):
            wire.serve()
            data, began = wire.arrived, time.perf_counter()
            loop.tick()
            ours.append(time.perf_counter() - began)
            block.append((data, controller.row[controller.layout.estimate :][:2].copy()))
        for data, estimate in block:
            began = time.perf_counter()
            _, found = plain(data)
            theirs.append(time.perf_counter() - began)
            errors.append(np.abs(found - estimate).max())
    assert controller.state == STEERING and np.median(errors) < 1e-3, "the two ticks differ"
    here, baseline = 1e6 * np.median([ours, theirs], axis=1)
    yield "One live tick, median", f"{here:.1f} µs", "", "under 30 µs", here < 30
    yield "The same", f"{baseline / here:.0f}× as fast", f"plain numpy: {baseline:.0f} µs", "5×", baseline / here >= 5
