"""A wire, a device core and a simulated rig in the controller's own process, with one fault to come."""

import math
import random
from collections.abc import Callable

from campaign.boards import CBoard, PythonBoard
from campaign.mishaps import AMPLIFIER, SENSOR_GAIN, WIRE, Fault, Sensor
from firmware_sim.any_rig.parts import draw_parts
from firmware_sim.any_rig.physics import AnyPhysics
from firmware_sim.core import Outputs
from firmware_sim.physics import Physics
from rtcontrol.link import messages as m
from rtcontrol.link import spec
from rtcontrol.link.framing import Deframer, frame
from rtcontrol.link.serial_port import Stream
from rtcontrol.rig.rig import Rig

AFTERMATH_MS = 1000  # that are watched after a fault has passed


def _simulated(rig: Rig, info: m.Info, seed: int) -> tuple[Physics | AnyPhysics, Sensor]:
    travel = rig.safety.travel_mm * 1e-3
    if (drawn := rig.keys.simulation.any_rig) is None:
        sensor = Sensor((rig.keys.sensor.range_mm or math.inf) * 1e-3, rig.keys.sensor.noise_um * 1e-6, travel)
        return Physics(rig, info, seed), sensor
    parts = draw_parts(drawn)
    unit = travel * (2 * math.pi * parts.natural_frequency_hz) ** parts.derivative
    return AnyPhysics(rig, parts, info, seed), Sensor(parts.full_scale * unit, parts.noise * unit, unit)


class Bench(Stream):
    """The controller's transport. Each wait for a sample is one tick of the device."""

    def __init__(self, rig: Rig, board: PythonBoard | CBoard, seed: int) -> None:
        super().__init__("bench", -1, lambda: None)
        self.info, self.shaker, self._board = board.info, board.shaker, board
        self._physics, self._sensor = _simulated(rig, board.info, seed)
        self.aftermath = self.ticks(AFTERMATH_MS)
        self.on_tick: Callable[[], None] = lambda: None
        self.on_end: Callable[[], None] = lambda: None  # of a fault's aftermath. It does not return.
        self._step = spec.phase_step(rig)
        self._from_host, self._from_device = Deframer(), Deframer()
        self._to_device: list[tuple[int, bytes]] = []  # with the tick at which each arrives
        self._to_host: list[tuple[int, bytes]] = []
        self._sent: list[bytes] = []
        self._reading, self._newest, self._random = 0.0, -1, random.Random(0)
        self._session, self._block = 0, rig.link.block_samples
        self.fault: Fault | None = None
        self.pressed = False  # the stop input
        self.last_tick = math.inf  # that is watched
        self.outputs: list[Outputs] = []
        self.amplitudes: list[float] = []  # of the forcing in those
        self.positions: list[float] = []  # the true ones
        self.greatest = 0.0  # amplitude that the host has asked for
        self.changed = False  # whether it has asked for a change of forcing
        self.disarmed: list[int] = []  # the ticks at which its requests for an ordinary ramp-down arrived
        self.fed: list[int] = []  # the ticks before which a new command came that was still of use

    @property
    def tick(self) -> int:
        return len(self.outputs)

    def ticks(self, ms: float) -> int:
        return max(int(ms * self.info.rate_hz // 1000), 1)

    def strike(self, fault: Fault) -> None:
        self.fault, self._random = fault, random.Random(fault.seed)
        self.last_tick = fault.start + fault.length + self.aftermath

    def _striking(self) -> str:
        fault = self.fault
        return fault.kind if fault and self.tick < fault.start + fault.length else ""

    def _carry(self, packet: bytes, queue: list[tuple[int, bytes]]) -> None:
        kind, draw, data = self._striking(), self._random, frame(packet)
        struck = kind in WIRE or (kind == "lost blocks" and packet[1] in (m.BLOCK, m.SAMPLE))
        if self.fault is None or not struck or draw.random() >= self.fault.share:
            queue.append((self.tick, data))
        elif kind == "delay":
            queue.append((self.tick + draw.randint(1, self.fault.length), data))
        elif kind == "repetition":
            queue += [(self.tick + late, data) for late in (0, draw.randint(0, 5), draw.randint(0, 400))]
        elif kind == "corruption":
            damaged = bytearray(data)
            damaged[draw.randrange(len(data) - 1)] ^= draw.randrange(1, 256)
            queue.append((self.tick, bytes(damaged)))

    def _arrivals(self, queue: list[tuple[int, bytes]]) -> bytes:
        data = b"".join(data for when, data in queue if when <= self.tick)
        queue[:] = [item for item in queue if item[0] > self.tick]
        return data

    def _write(self, data: bytes) -> int:
        for packet in self._from_host.feed(data):
            if (kind := packet[1]) != m.COMMAND and (message := m.decode(packet)):
                if kind in (m.HELLO, m.ARM, m.CLEAR, m.FORCING):
                    self._sent.append(frame(packet))
                if kind in (m.ARM, m.FORCING):
                    self.greatest = max(self.greatest, message[4 if kind == m.ARM else 5])
                self.changed |= kind == m.FORCING
                if kind == m.HELLO:
                    self._session = message[2]
            self._carry(packet, self._to_device)
        return len(data)

    def _read(self, timeout: float) -> bytes:
        for _ in range(self._block if timeout else 0):  # until the next message is due
            if self._to_host and min(self._to_host)[0] <= self.tick:
                break
            self.on_tick()
            self.step()
            while self._striking() == "silent host":
                self.step()
            if self.fault and self.fault.kind == "killed host":
                self.run_out()
        return self._arrivals(self._to_host)

    def run_out(self) -> None:
        while True:
            self.step()

    def step(self) -> None:
        fault, kind, data = self.fault, self._striking(), self._arrivals(self._to_device)
        if self.tick >= self.last_tick:
            self.on_end()
        if fault and self.tick % 100 == 0:  # every message that ever woke the device turns up again
            data += b"".join(self._sent)
        if fault and kind == "stale change of forcing":  # to the greatest amplitude, from a sample that has passed
            start = (self.tick - 1 - self._random.randrange(400)) % m.WRAP
            data += frame(m.encode(m.FORCING, self._session, start, 1, self._step * 6 // 5, self.info.max_forcing))
        if fault and kind == "reboot" and self.tick == fault.start:
            self._board.boot(self._random.getrandbits(32))
        for message in filter(None, map(m.decode, Deframer().feed(data))) if data else ():
            self.disarmed += [self.tick] * (message[0] in (m.DISARM, m.BYE))
            start, inputs = message[2:] if message[0] == m.COMMAND else (-1, b"")
            if self._newest < start and start + len(inputs) // 2 > self.tick:
                self._newest = start
                self.fed.append(self.tick)
        (true,) = self._physics.read()
        amplified, rate = 1.0, self.info.rate_hz
        if fault:
            amplified, sensed = fault.gain(AMPLIFIER, self.tick, rate), fault.gain(SENSOR_GAIN, self.tick, rate)
            true = self._sensor.reads(kind, fault, sensed * true, self._reading, self._random)
        self._reading = true
        replies, out = self._board.step(data, self._reading, kind == "stop input" or self.pressed)
        self.outputs.append(out)
        for packet in self._from_device.feed(replies):
            self._carry(packet, self._to_host)
        self.amplitudes.append(out.forcing / out.carrier if out.carrier else 0.0)
        turn, turns = (counts / m.WRAP for counts in self._board.phases)
        self._physics.step(turn, turns, amplified * self.amplitudes[-1], out.channel, amplified * out.u)
        self.positions.append(self._physics.position)
