"""The device's logic, with no I/O: ownership, arming, the latch and the messages. `ticking.py` has the tick.

c/rtc_core.c is the same logic for real boards, and tests hold the two equal.
"""

import ctypes
import dataclasses
import math
import struct
from typing import NamedTuple

import numpy as np

from firmware_sim import ticking as t
from firmware_sim.ticking import FULL_LEVEL, Board, run_board
from rtcontrol.link import messages as m
from rtcontrol.link.messages import Info, Message, ahead
from rtcontrol.models.jit import Array, compile_for, holder, quick_view

LEASE_MS = 1000
NO_INPUT = struct.pack("<h", -32768)
ROUTES = {"amplitude": t.AMPLITUDE, "drive": t.DRIVE}


def _single(value: float) -> float:
    return ctypes.c_float(value).value


class ShakerLimits(NamedTuple):
    """What the shaker can bear. No controller can widen these."""

    max_trip_ramp_ms: int = 200
    min_ramp_up_ms: int = 1
    min_hz: float = 0.0
    max_hz: float = 1e9


class Outputs(NamedTuple):
    """What the actuators hold until the next tick, as rtc_outputs in the C core."""

    active: bool
    forcing: float
    carrier: float
    channel: int
    u: float
    shaker: float


class Core:
    def __init__(self, info: Info, shaker: ShakerLimits | None = None, first_index: int = 0) -> None:
        self.info, self.shaker = info, shaker or ShakerLimits()
        self._held = holder(record := Board.new(block=1, first=-1, max_forcing=info.max_forcing))
        self.board = board = quick_view(record)
        board.index = board.newest = (first_index - 1) % m.WRAP
        board.cycle, board.lease = first_index, info.rate_hz * LEASE_MS // 1000
        board.shortest_ramp = self._ticks(self.shaker.min_ramp_up_ms)
        self.version, self._greeted_step = 1, 0  # that the owner speaks, and asked for
        self._records, self._head = b"", (0, 0)  # of the block so far, with its first index and cycle
        self._record = m.record_format(len(info.sensors))
        self._inputs, self._slots = b"", self._held["inputs"][0].view(np.uint8).data
        self._readings, self.row = np.zeros((1, len(info.sensors))), np.zeros((1, t.COLUMNS))  # of the latest `tick`
        self._read = struct.Struct(f"{len(info.sensors)}d").pack_into
        records = np.zeros((1, 1), "<f4")
        compile_for(run_board, self._held, self._readings, False, 0, self.row)
        compile_for(t.would_trip, self._readings, 0.0)
        compile_for(t.pack_records, self.row, self._readings, records, records.view("<u4"))

    @property
    def at_rest(self) -> bool:
        return self.board.state != m.ARMED and self.board.level == 0 and self.board.u == 0

    def receive(self, message: Message) -> Message | None:
        """Obey a message, and return the reply if it has one."""
        kind, board = message[0], self.board
        if kind == m.STOP:
            self.trip(m.CONTROLLER_FAULT if message[1] == m.CONTROLLER_FAULT else m.EMERGENCY_STOP)
            return None
        if kind == m.HELLO:
            return self._hello(*message[1:])
        if kind > (m.FORCING if self.version == 2 else m.BYE):
            return None
        session = message[1]
        if not session or session != board.session:
            return self._refuse(session, m.NOT_OWNER)
        board.since_message = reason = 0
        if kind == m.COMMAND:
            self._store(message[2], message[3])
        elif kind == m.PING:
            return [m.PONG, session, message[2]]
        elif kind == m.PACE:
            reason = 0 if 1 <= message[2] <= self._max_block else m.BAD_SETTING
            board.block = board.block if reason else message[2]
        elif kind == m.FORCING:
            reason = self._change_forcing(*message[2:])
        elif kind == m.ARM:
            reason = self._unready(m.DISARMED, message[2]) or self._arm(*message[3:])
        elif kind == m.CLEAR:
            reason = self._unready(m.TRIPPED, message[2])
            if not reason:
                board.trip = m.NO_TRIP
                self._enter(m.DISARMED)
        else:
            if board.state != m.TRIPPED:  # also when disarmed, which outdates an ARM still on its way
                self._enter(m.DISARMED if board.state == m.DISARMED else m.STOPPING)
            if kind == m.BYE:
                board.session = 0
        return self._refuse(session, reason) if reason else None

    def _refuse(self, session: int, reason: int) -> Message:
        return [m.REFUSED, session, reason, self.board.state, self.board.trip]

    def _hello(self, version: int, session: int, phase_step: int) -> Message:
        board = self.board
        if version not in (1, 2):
            return self._refuse(session, m.BAD_VERSION)
        if not session or not self._is_in_range(phase_step):
            return self._refuse(session, m.BAD_SETTING)
        if session != board.session:
            if board.session or not self.at_rest:
                return self._refuse(session, m.BUSY)
            board.session, board.phase_step, self._greeted_step = session, phase_step, phase_step
            self.version, board.block, self._records = version, 1, b""
        board.since_message, own = 0, self.shaker
        limits = m.Limits(
            float(own.min_hz), float(own.max_hz), own.min_ramp_up_ms, own.max_trip_ramp_ms, self._max_block
        )
        return dataclasses.replace(self.info, limits=limits if self.version == 2 else None).message(session)

    @property
    def _max_block(self) -> int:
        return m.BLOCK_BYTES // self._record.size

    def _is_in_range(self, phase_step: int) -> bool:
        hertz = phase_step / m.WRAP * self.info.rate_hz
        return phase_step <= m.WRAP // 4 and self.shaker.min_hz <= hertz <= self.shaker.max_hz

    def _change_forcing(self, start: int, ticks: int, phase_step: int, amplitude: float) -> int:
        """It must start soon, and after every earlier one, so a delayed or repeated one is void."""
        board = self.board
        if board.state != m.ARMED:
            return m.BAD_STATE
        if not (self._is_in_range(phase_step) and 0 <= amplitude <= self.info.max_forcing and 0 < ticks < 1 << 30):
            return m.BAD_SETTING
        newest = board.change_start if board.has_change and not board.is_changing else board.index
        if ahead(start, newest) <= 0 or not 0 < ahead(start, board.index) <= m.MAX_LEAD[2]:
            return m.STALE
        board.change_start, board.change_end = start, (start + ticks) % m.WRAP
        board.new_step, board.new_amplitude = phase_step, amplitude
        board.has_change, board.is_changing = True, False
        return 0

    def _unready(self, state: int, seen: int) -> int:
        """ARM and CLEAR must answer a recent sample that shows the present state, so a delayed one is void."""
        if self.board.state != state or not self.at_rest:
            return m.BAD_STATE
        age = ahead(self.board.index, seen)
        return 0 if 0 <= age < min(self.board.state_age, self._ticks(self.info.watchdog_ms)) else m.STALE

    def _arm(
        self, channel: int, amplitude: float, unit: float, max_input: float, max_rate: float, travel: float, *times: int
    ) -> int:
        info, board = self.info, self.board
        sizes_are_sound = all(0 < value < 1e30 for value in (unit, max_input, max_rate, travel))
        if not (
            channel < len(info.channels)
            and 0 <= amplitude <= info.max_forcing
            and sizes_are_sound
            and all(0 < ms <= 60_000 for ms in times)
        ):
            return m.BAD_SETTING
        name, _, own_input, own_rate = info.channels[channel]
        watchdog_ms, up_ms, down_ms = times
        board.channel, board.amplitude, board.unit = channel, amplitude, unit
        board.route = ROUTES.get(name, t.OWN_ACTUATOR)
        board.max_input = _single(min(max_input, own_input))
        board.max_change = _single(_single(min(max_rate, own_rate)) / info.rate_hz)
        in_time = _single(board.max_input / self._ticks(self.shaker.max_trip_ramp_ms))
        board.trip_change = min(max(in_time, board.max_change), _single(_single(own_rate) / info.rate_hz))
        board.travel = min(travel, info.travel)
        board.watchdog = self._ticks(min(watchdog_ms, info.watchdog_ms))
        board.rise = self._ramp_step(max(up_ms, self.shaker.min_ramp_up_ms))
        board.fall = self._ramp_step(down_ms)
        board.trip_fall = self._ramp_step(min(down_ms, self.shaker.max_trip_ramp_ms))
        self._inputs, board.stored, board.first, board.newest = b"", 0, -1, board.index
        board.is_playing, board.since_command = False, 0
        board.phase_step, board.has_change = self._greeted_step, False
        self._enter(m.ARMED)
        return 0

    def _ramp_step(self, ms: int) -> int:
        return -(-FULL_LEVEL // self._ticks(ms))

    def _ticks(self, ms: int) -> int:
        return max(ms * self.info.rate_hz // 1000, 1)

    def _store(self, start: int, packed: bytes) -> None:
        board = self.board
        count, lead = len(packed) // 2, ahead(start, board.index)
        fits = 0 < count <= m.MAX_HORIZON[self.version] and lead <= m.MAX_LEAD[self.version]
        usable = len(packed) % 2 == 0 and fits and lead + count > 1
        if board.state != m.ARMED or not usable or ahead(start, board.newest) <= 0:
            return
        before, left = 2 * (lead - 1), self._inputs[2 * board.taken :]  # bytes
        self._inputs = inputs = packed[-before:] if before < 0 else (left + NO_INPUT * lead)[:before] + packed
        self._slots[: len(inputs)] = inputs
        board.stored, board.taken = len(inputs) // 2, 0
        if board.first < 0:
            board.first = start
        board.newest, board.since_command = start, 0

    def _enter(self, state: int) -> None:
        self.board.state, self.board.state_age = state, 0

    def trip(self, cause: int) -> None:
        """The first cause is the one that is kept."""
        if self.board.state != m.TRIPPED:
            self.board.trip = cause
        self._enter(m.TRIPPED)

    @property
    def ticks_to_send(self) -> int:
        """Until the next message goes."""
        return max(self.board.block - len(self._records) // self._record.size, 1) if self.board.session else 1

    def outputs(self) -> Outputs:
        """A held value lags by half a tick, so the sine is taken half a tick on."""
        board = self.board
        carrier = math.sin(2 * math.pi * (board.phase + board.phase_step // 2) / m.WRAP)
        forcing = board.amplitude * board.level / FULL_LEVEL * carrier
        added = {t.AMPLITUDE: board.u * carrier, t.DRIVE: board.u, t.OWN_ACTUATOR: 0.0}[board.route]
        return Outputs(not self.at_rest, forcing, carrier, board.channel, board.u, forcing + added)

    def tick(self, readings: list[float], stop_pressed: bool = False, flags: int = 0) -> Message:
        """Take one sample and set the outputs for the interval that follows. Returns the sample."""
        self._read(self._readings.data, 0, *readings)
        run_board(self._held, self._readings, stop_pressed, flags, self.row)
        b, flags = self.board, int(self.row.item(t.FLAGS))
        return [m.SAMPLE, b.index, b.cycle, b.phase, b.state, b.trip, flags, b.level / FULL_LEVEL, b.u, readings]

    def outgoing(self, sample: Message) -> Message | None:
        """What to send after the tick that gave this sample: the sample, a block that it completes, or nothing."""
        if not self.board.session or self.version == 1:
            return sample if self.board.session else None
        _, index, cycle, phase, _, _, flags, level, u, readings = sample
        return self._add(index, cycle, self._record.pack(phase & ~m.FLAG_BITS | flags, level, u, *readings))

    def _add(self, index: int, cycle: int, records: bytes) -> Message | None:
        board = self.board
        if not self._records:
            self._head = index, cycle
        self._records += records
        if len(self._records) < board.block * self._record.size:
            return None
        records, self._records = self._records, b""
        return [m.BLOCK, *self._head, board.state, board.trip, board.phase_step, board.amplitude, records]

    def tick_blindly(self, count: int, stop_pressed: bool, flags: int) -> Array:
        """Up to `ticks_to_send` ticks before their readings are known, as rows. `accept` must follow."""
        self._before, rows = (self.board.state, bytes(self.board)), np.empty((count, t.COLUMNS))  # type: ignore[call-overload]
        run_board(self._held, np.zeros((count, 1)), stop_pressed, flags, rows)
        return rows

    def accept(self, readings: Array) -> bool:
        """If one of these would have tripped it, the ticks are taken back and this is false."""
        state, saved = self._before
        if state in (m.ARMED, m.STOPPING) and t.would_trip(readings, self.board.travel):
            ctypes.memmove(self._held.ctypes.data, saved, len(saved))
            return False
        return True

    def outgoing_block(self, rows: Array, readings: Array) -> Message | None:
        """As `outgoing`, for several ticks."""
        if not self.board.session:
            return None
        records = np.empty((len(rows), self._record.size // 4), "<f4")
        t.pack_records(rows, readings, records, records.view("<u4"))
        return self._add(int(rows.item(t.INDEX)), int(rows.item(t.CYCLE)), records.tobytes())
