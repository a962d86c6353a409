"""The device's logic, with no I/O: ownership, horizons, limits, the watchdog and the latch.

c/rtc_core.c is the same logic for real boards, and tests hold the two equal.
"""

import ctypes
import math
import struct

from rtcontrol.link import messages as m
from rtcontrol.link.messages import Info, Message, ahead

FULL_LEVEL = 1 << 24  # the forcing's envelope is an integer, so that a ramp ends on the same tick everywhere
LEASE_MS = 1000
NO_INPUT = struct.pack("<h", -32768)
_counts_at = struct.Struct("<h").unpack_from


def _single(value: float) -> float:
    """u is kept as a 32-bit float, as on a board, so that a ramp reaches zero on the same tick there."""
    return ctypes.c_float(value).value


class Core:
    def __init__(self, info: Info, first_index: int = 0) -> None:
        self.info = info
        self.state, self.trip = m.DISARMED, m.NO_TRIP
        self.session = 0  # of the owner, or 0
        self.index = (first_index - 1) % m.WRAP  # of the latest sample
        self.cycle, self.phase, self.phase_step = first_index, 0, 0
        self.channel, self.amplitude, self.level, self.u = 0, 0.0, 0, 0.0
        self._unit = self._max_input = self._max_change = self._travel = 0.0
        self._watchdog = self._rise = self._fall = 0
        self._unheard = self._unfed = self._state_age = 0  # ticks
        self._inputs = b""  # packed counts, from the next sample on
        self._first: int | None = None  # where the first horizon since arming starts
        self._newest = self.index  # and the newest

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
        if kind > m.BYE:
            return None
        session = message[1]
        if not session or session != self.session:
            return self._refuse(session, m.NOT_OWNER)
        self._unheard = 0
        reason = 0
        if kind == m.COMMAND:
            self._store(message[2], message[3])
        elif kind == m.PING:
            return [m.PONG, session, message[2]]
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
        if version != m.VERSION:
            return self._refuse(session, m.BAD_VERSION)
        if not session or phase_step > m.WRAP // 4:
            return self._refuse(session, m.BAD_SETTING)
        if session != self.session:
            if self.session or not self.at_rest:
                return self._refuse(session, m.BUSY)
            self.session, self.phase_step = session, phase_step
        self._unheard = 0
        return self.info.message(session)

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
        self.channel, self.amplitude, self._unit = channel, amplitude, unit
        self._max_input = _single(min(max_input, info.channels[channel][2]))
        self._max_change = _single(_single(min(max_rate, info.channels[channel][3])) / info.rate_hz)
        self._travel = min(travel, info.travel)
        self._watchdog = self._ticks(min(times[0], info.watchdog_ms))
        self._rise, self._fall = (-(-FULL_LEVEL // self._ticks(ms)) for ms in times[1:])
        self._inputs, self._first, self._newest, self._unfed = b"", None, self.index, 0
        self._enter(m.ARMED)
        return 0

    def _ticks(self, ms: int) -> int:
        return max(ms * self.info.rate_hz // 1000, 1)

    def _store(self, start: int, packed: bytes) -> None:
        count, lead = len(packed) // 2, ahead(start, self.index)
        usable = len(packed) % 2 == 0 and 0 < count <= m.MAX_HORIZON and lead <= m.MAX_LEAD and lead + count > 1
        if self.state != m.ARMED or not usable or ahead(start, self._newest) <= 0:
            return
        before = 2 * (lead - 1)  # bytes
        self._inputs = packed[-before:] if before < 0 else (self._inputs + NO_INPUT * lead)[:before] + packed
        if self._first is None:
            self._first = start
        self._newest, self._unfed = start, 0

    def _enter(self, state: int) -> None:
        self.state, self._state_age = state, 0

    def _trip(self, cause: int) -> None:
        if self.state != m.TRIPPED:
            self.trip = cause
        self._enter(m.TRIPPED)

    def tick(self, readings: list[float], stop_pressed: bool = False, flags: int = 0) -> Message:
        """Take one sample and set `level` and `u` for the interval that follows. Returns the sample."""
        self.index = index = (self.index + 1) % m.WRAP
        wrapped, self.phase = divmod(self.phase + self.phase_step, m.WRAP)
        self.cycle = (self.cycle + wrapped) % m.WRAP
        if stop_pressed:
            self._trip(m.EMERGENCY_STOP)
        elif self.state in (m.ARMED, m.STOPPING):
            self._unfed += 1
            if not all(map(math.isfinite, readings)):
                self._trip(m.NON_FINITE)
            elif abs(readings[0]) > self._travel:
                self._trip(m.OVER_TRAVEL)
            elif self.state == m.ARMED and self._unfed > self._watchdog:
                self._trip(m.SILENCE)

        wanted = 0.0
        if self.state == m.ARMED:
            if self.level < FULL_LEVEL:
                self.level = min(self.level + self._rise, FULL_LEVEL)
            (counts,), self._inputs = _counts_at(self._inputs or NO_INPUT), self._inputs[2:]
            if counts >= -m.FULL_SCALE:
                wanted = counts * self._unit
                if abs(wanted) > self._max_input:
                    wanted = math.copysign(self._max_input, wanted)
                if ahead(index, self._newest) > 0:
                    flags |= m.LATE
            elif self._first is not None and ahead(index, self._first) >= 0:
                flags |= m.UNCOVERED
        else:
            self.level = max(self.level - self._fall, 0)
        if wanted != self.u:
            self.u = _single(min(max(wanted, self.u - self._max_change), self.u + self._max_change))
        if self.state == m.STOPPING and self.at_rest:
            self._enter(m.DISARMED)

        self._state_age += 1
        self._unheard += 1
        if self.state != m.ARMED and self._unheard > self.info.rate_hz * LEASE_MS // 1000:
            self.session = 0
        return [
            m.SAMPLE,
            index,
            self.cycle,
            self.phase,
            self.state,
            self.trip,
            flags,
            self.level / FULL_LEVEL,
            self.u,
            readings,
        ]
