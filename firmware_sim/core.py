"""The device's logic, with no I/O: ownership, horizons, limits, the watchdog and the latch.

c/rtc_core.c is the same logic for real boards, and tests hold the two equal.
"""

import ctypes
import dataclasses
import math
import struct
from typing import NamedTuple

import numpy as np

from rtcontrol.link import messages as m
from rtcontrol.link.messages import Info, Message, ahead
from rtcontrol.models.jit import Array
from rtcontrol.models.model import SHAKER_CHANNELS

FULL_LEVEL = 1 << 24  # the forcing's envelope is an integer, so that a ramp ends on the same tick everywhere
LEASE_MS = 1000
NO_INPUT = struct.pack("<h", -32768)
_counts_at = struct.Struct("<h").unpack_from


def _single(value: float) -> float:
    """u is kept as a 32-bit float, as on a board, so that a ramp reaches zero on the same tick there."""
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
        self.state, self.trip = m.DISARMED, m.NO_TRIP
        self.session = 0  # of the owner, or 0
        self.version, self.block = 1, 1  # that the owner speaks, and the samples in a block
        self._records, self._head = b"", (0, 0)  # of the block so far, with its first index and cycle
        self._record = m.record_format(len(info.sensors))
        self._greeted_step = 0
        self._change: tuple[int, int, int, float] | None = None  # of the forcing: start, end, phase step, amplitude
        self._changing = False  # it has begun
        self.index = (first_index - 1) % m.WRAP  # of the latest sample
        self.cycle, self.phase, self.phase_step = first_index, 0, 0
        self.channel, self.amplitude, self.level, self.u = 0, 0.0, 0, 0.0
        self._unit = self._max_input = self._max_change = self._trip_change = self._travel = 0.0
        self._watchdog = self._rise = self._fall = self._trip_fall = 0
        self._route = ""  # the channel's name, if its u goes to the shaker
        self._since_message = self._since_command = self._state_age = 0  # ticks
        self._inputs = b""  # packed counts, from the next sample on
        self._first: int | None = None  # where the first horizon since arming starts
        self._newest = self.index  # and the newest
        self._playing = False  # the first horizon has begun

    @property
    def at_rest(self) -> bool:
        return self.state != m.ARMED and self.level == 0 and self.u == 0

    def receive(self, message: Message) -> Message | None:
        """Obey a message, and return the reply if it has one."""
        kind = message[0]
        if kind == m.STOP:
            self._trip(m.CONTROLLER_FAULT if message[1] == m.CONTROLLER_FAULT else m.EMERGENCY_STOP)
            return None
        if kind == m.HELLO:
            return self._hello(*message[1:])
        if kind > (m.FORCING if self.version == 2 else m.BYE):
            return None
        session = message[1]
        if not session or session != self.session:
            return self._refuse(session, m.NOT_OWNER)
        self._since_message = 0
        reason = 0
        if kind == m.COMMAND:
            self._store(message[2], message[3])
        elif kind == m.PING:
            return [m.PONG, session, message[2]]
        elif kind == m.PACE:
            reason = 0 if 1 <= message[2] <= self._max_block else m.BAD_SETTING
            self.block = self.block if reason else message[2]
        elif kind == m.FORCING:
            reason = self._change_forcing(*message[2:])
        elif kind == m.ARM:
            reason = self._unready(m.DISARMED, message[2]) or self._arm(*message[3:])
        elif kind == m.CLEAR:
            reason = self._unready(m.TRIPPED, message[2])
            if not reason:
                self.trip = m.NO_TRIP
                self._enter(m.DISARMED)
        else:
            if self.state != m.TRIPPED:  # also when disarmed, which outdates an ARM still on its way
                self._enter(m.DISARMED if self.state == m.DISARMED else m.STOPPING)
            if kind == m.BYE:
                self.session = 0
        return self._refuse(session, reason) if reason else None

    def _refuse(self, session: int, reason: int) -> Message:
        return [m.REFUSED, session, reason, self.state, self.trip]

    def _hello(self, version: int, session: int, phase_step: int) -> Message:
        if version not in (1, 2):
            return self._refuse(session, m.BAD_VERSION)
        if not session or not self._is_in_range(phase_step):
            return self._refuse(session, m.BAD_SETTING)
        if session != self.session:
            if self.session or not self.at_rest:
                return self._refuse(session, m.BUSY)
            self.session, self.phase_step, self._greeted_step = session, phase_step, phase_step
            self.version, self.block, self._records = version, 1, b""
        self._since_message, own = 0, self.shaker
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
        if self.state != m.ARMED:
            return m.BAD_STATE
        if not (self._is_in_range(phase_step) and 0 <= amplitude <= self.info.max_forcing and 0 < ticks < 1 << 30):
            return m.BAD_SETTING
        newest = self._change[0] if self._change and not self._changing else self.index
        if ahead(start, newest) <= 0 or not 0 < ahead(start, self.index) <= m.MAX_LEAD[2]:
            return m.STALE
        self._change, self._changing = (start, (start + ticks) % m.WRAP, phase_step, amplitude), False
        return 0

    def _unready(self, state: int, seen: int) -> int:
        """ARM and CLEAR must answer a recent sample that shows the present state, so a delayed one is void."""
        if self.state != state or not self.at_rest:
            return m.BAD_STATE
        age = ahead(self.index, seen)
        return 0 if 0 <= age < min(self._state_age, self._ticks(self.info.watchdog_ms)) else m.STALE

    def _arm(
        self, channel: int, amplitude: float, unit: float, max_input: float, max_rate: float, travel: float, *times: int
    ) -> int:
        info = self.info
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
        self.channel, self.amplitude, self._unit = channel, amplitude, unit
        self._route = name if name in SHAKER_CHANNELS else ""
        self._max_input = _single(min(max_input, own_input))
        self._max_change = _single(_single(min(max_rate, own_rate)) / info.rate_hz)
        in_time = _single(self._max_input / self._ticks(self.shaker.max_trip_ramp_ms))
        self._trip_change = min(max(in_time, self._max_change), _single(_single(own_rate) / info.rate_hz))
        self._travel = min(travel, info.travel)
        self._watchdog = self._ticks(min(watchdog_ms, info.watchdog_ms))
        self._rise = self._ramp_step(max(up_ms, self.shaker.min_ramp_up_ms))
        self._fall = self._ramp_step(down_ms)
        self._trip_fall = self._ramp_step(min(down_ms, self.shaker.max_trip_ramp_ms))
        self._inputs, self._first, self._newest = b"", None, self.index
        self._playing, self._since_command = False, 0
        self.phase_step, self._change = self._greeted_step, None
        self._enter(m.ARMED)
        return 0

    def _ramp_step(self, ms: int) -> int:
        return -(-FULL_LEVEL // self._ticks(ms))

    def _ticks(self, ms: int) -> int:
        return max(ms * self.info.rate_hz // 1000, 1)

    def _store(self, start: int, packed: bytes) -> None:
        count, lead = len(packed) // 2, ahead(start, self.index)
        fits = 0 < count <= m.MAX_HORIZON[self.version] and lead <= m.MAX_LEAD[self.version]
        usable = len(packed) % 2 == 0 and fits and lead + count > 1
        if self.state != m.ARMED or not usable or ahead(start, self._newest) <= 0:
            return
        before = 2 * (lead - 1)  # bytes
        self._inputs = packed[-before:] if before < 0 else (self._inputs + NO_INPUT * lead)[:before] + packed
        if self._first is None:
            self._first = start
        self._newest, self._since_command = start, 0

    def _enter(self, state: int) -> None:
        self.state, self._state_age = state, 0

    def _trip(self, cause: int) -> None:
        if self.state != m.TRIPPED:
            self.trip = cause
        self._enter(m.TRIPPED)

    def _supervise(self, readings: list[float], stop_pressed: bool) -> None:
        if stop_pressed:
            self._trip(m.EMERGENCY_STOP)
        elif self.state in (m.ARMED, m.STOPPING):
            self._since_command += 1
            if not all(map(math.isfinite, readings)):
                self._trip(m.NON_FINITE)
            elif abs(readings[0]) > self._travel:
                self._trip(m.OVER_TRAVEL)
            elif self.state == m.ARMED and self._since_command > self._watchdog:
                self._trip(m.SILENCE)

    def _next_input(self) -> tuple[float, int]:
        """The input stored for this sample, or 0, and the sample's flags."""
        if self.state != m.ARMED:
            return 0.0, 0
        (counts,), self._inputs = _counts_at(self._inputs or NO_INPUT), self._inputs[2:]
        # Latched, because counters that are 2³¹ apart cannot be compared.
        self._playing = self._playing or (self._first is not None and ahead(self.index, self._first) >= 0)
        if counts < -m.FULL_SCALE:
            return 0.0, m.UNCOVERED if self._playing else 0
        return counts * self._unit, m.LATE if ahead(self.index, self._newest) >= self.block else 0

    def _limit_output(self, wanted: float) -> None:
        """All that reaches an actuator is decided here.

        While armed the level only rises, and the amplitude only as far as u leaves room. So u stays within its range,
        and the rate limit cannot carry it out. Otherwise both move only towards 0.
        """
        tripped = self.state == m.TRIPPED
        if self.state == m.ARMED:
            self.level = min(self.level + self._rise, FULL_LEVEL)
        else:
            self.level = max(self.level - (self._trip_fall if tripped else self._fall), 0)
        highest = self._move_forcing() if self._change else self.amplitude
        if wanted == self.u == 0:
            return
        u = min(max(wanted, -self._max_input), self._max_input)
        if self._route:  # the forcing and u together stay within the ramped max_forcing
            level, most = self.level / FULL_LEVEL, self.info.max_forcing
            room = level * _single(most - highest)
            u = min(u, room)
            u = max(u, -room if self._route == "drive" else -level * most)
        change = self._trip_change if tripped else self._max_change
        self.u = _single(min(max(u, self.u - change), self.u + change))

    def _move_forcing(self) -> float:
        """One tick towards the new forcing, within the shortest ramp's slope. Returns the highest amplitude to come."""
        assert self._change
        start, end, step, amplitude = self._change
        if self.state != m.ARMED:
            self._change = None
            return self.amplitude
        self._changing = self._changing or self.index == start
        if self._changing:
            left, ramp = max(ahead(end, self.index), 1), self._ticks(self.shaker.min_ramp_up_ms)
            most, way = max(self.phase_step // ramp, 1), step - self.phase_step
            self.phase_step += min(abs(way) // left, most) * (1 if way > 0 else -1)
            slope, rest = _single(self.info.max_forcing / ramp), _single(amplitude - self.amplitude)
            moved = _single(self.amplitude + min(max(_single(rest / left), -slope), slope))
            moved = amplitude if left == 1 and abs(rest) <= slope else min(max(moved, 0.0), self.info.max_forcing)
            pushing = {"amplitude": self.u, "drive": abs(self.u), "": 0.0}[self._route]
            if moved <= self.amplitude or pushing <= _single(
                self.level / FULL_LEVEL * _single(self.info.max_forcing - moved)
            ):
                self.amplitude = moved
            if (self.phase_step, self.amplitude) == (step, amplitude):
                self._change = None
        return max(self.amplitude, amplitude)

    def outgoing(self, sample: Message) -> Message | None:
        """What to send after the tick that gave this sample: the sample, a block that it completes, or nothing."""
        if not self.session or self.version == 1:
            return sample if self.session else None
        _, index, cycle, phase, state, trip, flags, level, u, readings = sample
        if not self._records:
            self._head = index, cycle
        self._records += self._record.pack(phase & ~m.FLAG_BITS | flags, level, u, *readings)
        if len(self._records) < self.block * self._record.size:
            return None
        records, self._records = self._records, b""
        return [m.BLOCK, *self._head, state, trip, self.phase_step, self.amplitude, records]

    @property
    def ticks_to_send(self) -> int:
        """Until the next message goes."""
        return max(self.block - len(self._records) // self._record.size, 1) if self.session else 1

    def would_trip(self, readings: Array) -> bool:
        """On any of these, as rows, if it is armed or stopping."""
        return not (np.isfinite(readings).all() and np.abs(readings[:, 0]).max() <= self._travel)

    def outputs(self) -> Outputs:
        """A held value lags by half a tick, so the sine is taken half a tick on."""
        carrier = math.sin(2 * math.pi * (self.phase + self.phase_step // 2) / m.WRAP)
        forcing = self.amplitude * self.level / FULL_LEVEL * carrier
        added = {"amplitude": self.u * carrier, "drive": self.u, "": 0.0}[self._route]
        return Outputs(not self.at_rest, forcing, carrier, self.channel, self.u, forcing + added)

    def tick(self, readings: list[float], stop_pressed: bool = False, flags: int = 0) -> Message:
        """Take one sample and set `level` and `u` for the interval that follows. Returns the sample."""
        self.index = (self.index + 1) % m.WRAP
        wrapped, self.phase = divmod(self.phase + self.phase_step, m.WRAP)
        self.cycle = (self.cycle + wrapped) % m.WRAP
        self._supervise(readings, stop_pressed)
        wanted, input_flags = self._next_input()
        self._limit_output(wanted)
        if self.state == m.STOPPING and self.at_rest:
            self._enter(m.DISARMED)

        self._state_age += 1
        self._since_message += 1
        if self.state != m.ARMED and self._since_message > self.info.rate_hz * LEASE_MS // 1000:
            self.session = 0
        return [
            m.SAMPLE,
            self.index,
            self.cycle,
            self.phase,
            self.state,
            self.trip,
            flags | input_flags,
            self.level / FULL_LEVEL,
            self.u,
            readings,
        ]
