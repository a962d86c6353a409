"""The simulated device's loop: the core between a transport and the physics."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from firmware_sim import ticking as t
from firmware_sim.core import Core
from firmware_sim.faults import Faults, Wire
from firmware_sim.physics import Physics
from firmware_sim.truth import describe, shaker_limits
from rtcontrol.link import messages as m
from rtcontrol.link.messages import decode, encode
from rtcontrol.link.transport import Transport
from rtcontrol.models.jit import Array
from rtcontrol.rig.rig import Rig
from rtcontrol.timing import Pacer

if TYPE_CHECKING:
    from firmware_sim.any_rig.physics import AnyPhysics

LATE_AFTER = 1e-3  # seconds, for a block
LOCKSTEP_PATIENCE = 3.0  # seconds; after this a lockstep device runs on by itself, and so trips
_COMMAND = bytes([m.COMMAND])  # a packet's second byte is its type
TRACE_COLUMNS = "index,state,trip,flags,level,u,x_true"


class Device:
    def __init__(self, rig: Rig, faults: Faults, *, lockstep: bool, seed: int, first_index: int = 0) -> None:
        self._faults, self._lockstep, self._simulation = faults, lockstep, rig.keys.simulation
        self.physics: Physics | AnyPhysics
        if (drawn := rig.keys.simulation.any_rig) is None:
            self.core = Core(describe(rig, lockstep), shaker_limits(rig), first_index)
            self.physics = Physics(rig, self.core.info, seed)
        else:
            from firmware_sim.any_rig import physics  # these import scipy's solvers, which is slow
            from firmware_sim.any_rig.parts import draw_parts

            parts = draw_parts(drawn, rig.keys.simulation.second_mode)
            self.core = Core(*physics.describe_any(rig, parts, lockstep), first_index)
            self.physics = physics.AnyPhysics(rig, parts, self.core.info, drawn)
        self._rate = self.core.info.rate_hz
        self._wire = Wire(faults, self._rate, seed)
        self._owner = b""
        self._awaited = b""  # in lockstep, the sample that a controller is about to answer
        self._ticks = 0
        self._armed_at: int | None = None
        self._readings = self.physics.read()  # for the next tick: taken early, while the controller is thinking
        self._rebooted = self._abandoned = False
        self.transport: Transport
        self.late_ticks = 0
        self.quitting = False  # once set, the loop ramps down and ends
        self.report: Callable[[str], None] = lambda text: None  # neither may block
        self.witness: Callable[[Array, list[float]], None] | None = None  # gets ticks' rows, and the true positions

    def serve(self, transport: Transport) -> None:
        self.transport = transport
        self._babble()
        shown, pacer = (m.DISARMED, True), Pacer(1 / self._rate, time.perf_counter())
        while not (self.quitting and self.core.at_rest):
            flags, transport.takes_turns = 0, bool(self._awaited) and not self._abandoned and not self.quitting
            if self.quitting and self.core.board.state == m.ARMED:
                self.core.receive([m.DISARM, self.core.board.session])
            if self._lockstep and not self.quitting and not self._abandoned and self.core.board.session:
                if self._awaited:
                    self._await_command()
            elif self._lockstep and self.core.at_rest and not self.core.board.session:
                self._abandoned, self._awaited = False, b""
                self._take(transport.receive(0.1))
                if not self.core.board.session:
                    self._ticks += round(0.1 * self._rate) * (not self._wire.perfect)  # lets delayed packets in
                    continue
            else:
                ticks = self.core.ticks_to_send if self.core.board.session else math.ceil(self._rate / 1000)
                if pacer.wait(ticks) > max(ticks / self._rate, LATE_AFTER * (ticks > 1)) and not self._lockstep:
                    flags, self.late_ticks = m.DEVICE_LATE, self.late_ticks + 1
                if self._take(transport.receive(0)):
                    self._abandoned = False
            self._tick(flags)
            if shown != (now := (self.core.board.state, self.core.at_rest)):
                shown = now
                cause = f" ({m.TRIPS[self.core.board.trip]})" if self.core.board.trip else ""
                self.report(
                    f"{m.STATES[self.core.board.state]}{cause}{', outputs at zero' if self.core.at_rest else ''}"
                )

    def take_turn(self, packets: list[tuple[bytes, bytes]]) -> None:
        """In place of `serve`, for a controller that calls this whenever it waits. With no owner, it ramps down."""
        if (self._take(packets) or not self._awaited) and self.core.board.session:
            self._tick(0)
        while not self.core.board.session and not self.core.at_rest:
            self._tick(0)
        if not self.core.board.session:
            self._awaited = b""

    def _babble(self) -> None:
        if self._faults.boot_garbage:
            for junk in self._wire.garbage():
                self.transport.send(junk, self._owner)

    def _await_command(self) -> None:
        quiet = 0
        while self.core.board.session and not self.quitting and not self._abandoned:
            packets = self.transport.receive(LOCKSTEP_PATIENCE / 30)
            if self._take(packets):
                return
            quiet = 0 if any(peer == self._owner for peer, _ in packets) else quiet + 1
            self._abandoned = quiet >= 30

    def _take(self, packets: list[tuple[bytes, bytes]]) -> bool:
        """Deliver what has come. True if the owner sent a command, even one that the wire then lost."""
        answered = False
        for peer, packet in packets:
            answered = answered or (packet[1:2] == _COMMAND and peer == self._owner)
        if not self._wire.perfect:
            for peer, packet in packets:
                self._wire.put(self._ticks, peer, packet)
            packets = self._wire.due(self._ticks)
        for peer, packet in packets:
            if len(packet) <= m.MAX_PACKET and (message := decode(packet)) and (reply := self.core.receive(message)):
                if reply[0] == m.INFO:
                    self._owner = peer
                    self._babble()  # opening a port resets many boards
                self._send(encode(*reply), peer)
                if reply[0] == m.INFO and self._awaited:  # the greeting was repeated, so this went unread
                    self.transport.send(self._awaited, peer)
        return answered

    def _send(self, packet: bytes, peer: bytes) -> bool:
        """True if the packet left intact."""
        leaving = packet if self._wire.perfect else self._wire.mangle(packet)
        if leaving is not None:
            self.transport.send(leaving, peer)
        return leaving is packet

    def _tick(self, flags: int) -> None:
        """Every tick up to the next message: one, or a block of them. A fault begins at the first of those."""
        core, faults = self.core, self._faults
        count = core.ticks_to_send if core.board.session else math.ceil(self._rate / 1000)
        if self._armed_at is None and core.board.state == m.ARMED:
            self._armed_at = self._ticks + 1
        now = -math.inf if self._armed_at is None else (self._ticks + 1 - self._armed_at) / self._rate
        self._ticks += count
        if faults.reboot_at is not None and now >= faults.reboot_at and not self._rebooted:
            self._rebooted, self.core = True, Core(core.info, core.shaker, self._wire.any_index())
            self._babble()
        pressed = faults.stop_at is not None and faults.stop_at <= now < faults.stop_at + 0.1
        stuck, is_nan = (at is not None and now >= at for at in (faults.stuck_at, faults.nan_at))
        self._awaited = b""
        if not (count > self.physics.FEW and not (stuck or is_nan) and self._at_once(count, pressed, flags)):
            for _ in range(count):
                core = self.core
                sample = core.tick([math.nan] * len(self._readings) if is_nan else self._readings, pressed, flags)
                self._report(core.outgoing(sample))  # first, so that the controller thinks while the rig moves
                if self.witness:
                    self.witness(core.row, [self.physics.position])
                turn, turns, forcing, channel, u = core.row[0, :5].tolist()
                self.physics.step(turn, turns, forcing, int(channel), u)
                self._readings = self._readings if stuck else self.physics.read()
        if self._simulation.kick_mm_per_s and self.core.board.state == m.ARMED and now > 0:
            every = max(round(self._simulation.kick_every_s * self._rate), 1)
            if round(now * self._rate) % every < count:
                self.physics.kick(self._simulation.kick_mm_per_s)

    def _report(self, message: m.Message | None) -> None:
        if message and self._send(packet := encode(*message), self._owner) and self._lockstep:
            self._awaited = packet

    def _at_once(self, count: int, pressed: bool, flags: int) -> bool:
        """Outputs depend on readings only through a trip. So tick first, and then move the rig in compiled code.

        If a reading would have tripped it, all is put back and this is false.
        """
        rows, position = self.core.tick_blindly(count, pressed, flags), self.physics.position
        positions, later, undo = self.physics.run(rows)
        readings = np.empty(later.shape)
        readings[0], readings[1:] = self._readings, later[:-1]
        if not self.core.accept(readings):
            undo()
            return False
        self._report(self.core.outgoing_block(rows, readings))
        self._readings = later[-1].tolist()
        if self.witness:
            self.witness(rows, [position, *positions[:-1].tolist()])
        return True


def trace_lines(rows: Array, positions: list[float]) -> str:
    """Under `TRACE_COLUMNS`."""
    lines = zip(rows[:, [t.INDEX, t.STATE, t.TRIP, t.FLAGS, t.LEVEL, t.U]].tolist(), positions, strict=True)
    return "".join("{:.0f},{:.0f},{:.0f},{:.0f},{!r},{!r},{!r}\n".format(*row, x) for row, x in lines)
