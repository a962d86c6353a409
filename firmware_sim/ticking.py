"""What the device does in each tick: the trips, the horizon, the ramps and the limits. `core.py` has the messages."""

import math
from typing import Annotated

import numpy as np

from rtcontrol.link import messages as m
from rtcontrol.models.jit import Array, Record, Struct, inner, tick_kernel

FULL_LEVEL = 1 << 24  # the forcing's envelope is an integer, so that a ramp ends on the same tick everywhere
OWN_ACTUATOR, AMPLITUDE, DRIVE = range(3)  # where u goes
# The columns of a tick's row. First comes what drives the rig, and then what a sample reports.
TURN, TURNS, FORCING, CHANNEL, U, INDEX, CYCLE, PHASE, STATE, TRIP, FLAGS, LEVEL, COLUMNS = range(13)


class Board(Struct):
    state: int
    trip: int
    session: int  # of the owner, or 0
    block: int  # samples
    index: int  # of the latest sample
    cycle: int
    phase: int
    phase_step: int
    channel: int
    route: int
    amplitude: float
    level: int
    u: float
    # The limits in force. Times are in ticks, and rates for each tick.
    unit: float
    max_input: float
    max_change: float
    trip_change: float
    max_forcing: float
    travel: float
    watchdog: int
    lease: int
    shortest_ramp: int
    rise: int
    fall: int
    trip_fall: int
    # Ticks since then.
    since_message: int
    since_command: int
    state_age: int
    # A change of the forcing.
    has_change: bool
    is_changing: bool  # it has begun
    change_start: int
    change_end: int
    new_step: int
    new_amplitude: float
    # The horizons.
    first: int  # where the first since arming starts, or -1
    newest: int
    is_playing: bool  # the first has begun
    stored: int
    taken: int
    inputs: Annotated[Array, ("<i2", m.MAX_LEAD[2] + m.MAX_HORIZON[2])]


@inner
def _single(value: float) -> float:
    """u is kept as a 32-bit float, as on a board, so that a ramp reaches zero on the same tick there."""
    return float(np.float64(np.float32(value)))


@inner
def _ahead(index: int, of: int) -> int:
    return (index - of + 0x8000_0000) % m.WRAP - 0x8000_0000


@inner
def _supervise(board: Board, readings: Array, stop_pressed: bool) -> None:
    cause = m.EMERGENCY_STOP if stop_pressed else m.NO_TRIP
    if not stop_pressed and (board.state == m.ARMED or board.state == m.STOPPING):
        board.since_command += 1
        if board.state == m.ARMED and board.since_command > board.watchdog:
            cause = m.SILENCE
        if abs(readings[0]) > board.travel:
            cause = m.OVER_TRAVEL
        for k in range(len(readings)):
            if not math.isfinite(readings[k]):
                cause = m.NON_FINITE
    if cause:
        board.trip = board.trip if board.state == m.TRIPPED else cause
        board.state, board.state_age = m.TRIPPED, 0


@inner
def _next_input(board: Board) -> tuple[float, int]:
    """The input stored for this sample, or 0, and the sample's flags."""
    if board.state != m.ARMED:
        return 0.0, 0
    # Latched, because counters that are 2³¹ apart cannot be compared.
    board.is_playing = board.is_playing or (board.first >= 0 and _ahead(board.index, board.first) >= 0)
    if board.taken < board.stored:
        counts = board.inputs[board.taken]
        board.taken += 1
        if counts >= -m.FULL_SCALE:
            return counts * board.unit, m.LATE if _ahead(board.index, board.newest) >= board.block else 0
    return 0.0, m.UNCOVERED if board.is_playing else 0


@inner
def _move_forcing(board: Board) -> float:
    """One tick towards the new forcing, within the shortest ramp's slope. Returns the highest amplitude to come."""
    if board.state != m.ARMED:
        board.has_change = False
        return board.amplitude
    board.is_changing = board.is_changing or board.index == board.change_start
    if board.is_changing:
        left = max(_ahead(board.change_end, board.index), 1)
        most, way = max(board.phase_step // board.shortest_ramp, 1), board.new_step - board.phase_step
        board.phase_step += min(abs(way) // left, most) * (1 if way > 0 else -1)
        slope, rest = _single(board.max_forcing / board.shortest_ramp), _single(board.new_amplitude - board.amplitude)
        moved = _single(board.amplitude + min(max(_single(rest / left), -slope), slope))
        moved = board.new_amplitude if left == 1 and abs(rest) <= slope else min(max(moved, 0.0), board.max_forcing)
        pushing = board.u if board.route == AMPLITUDE else abs(board.u) if board.route == DRIVE else 0.0
        room = _single(board.level / FULL_LEVEL * _single(board.max_forcing - moved))
        if moved <= board.amplitude or pushing <= room:
            board.amplitude = moved
        board.has_change = board.phase_step != board.new_step or board.amplitude != board.new_amplitude
    return max(board.amplitude, board.new_amplitude)


@inner
def _limit_output(board: Board, wanted: float) -> None:
    """All that reaches an actuator is decided here.

    While armed the level only rises, and the amplitude only as far as u leaves room. So u stays within its range,
    and the rate limit cannot carry it out. Otherwise both move only towards 0.
    """
    tripped = board.state == m.TRIPPED
    if board.state == m.ARMED:
        board.level = min(board.level + board.rise, FULL_LEVEL)
    else:
        board.level = max(board.level - (board.trip_fall if tripped else board.fall), 0)
    highest = _move_forcing(board) if board.has_change else board.amplitude
    if wanted == 0 and board.u == 0:
        return
    u = min(max(wanted, -board.max_input), board.max_input)
    if board.route != OWN_ACTUATOR:  # the forcing and u together stay within the ramped max_forcing
        level = board.level / FULL_LEVEL
        room = level * _single(board.max_forcing - highest)
        u = max(min(u, room), -room if board.route == DRIVE else -level * board.max_forcing)
    change = board.trip_change if tripped else board.max_change
    board.u = _single(min(max(u, board.u - change), board.u + change))


@tick_kernel
def run_board(held: Record, readings: Array, stop_pressed: bool, flags: int, rows: Array) -> None:
    """A tick for each row of readings. Each sets `level` and `u` for the interval that follows."""
    board = held[0]
    for k in range(len(readings)):
        board.index = (board.index + 1) % m.WRAP
        board.cycle = (board.cycle + (board.phase + board.phase_step) // m.WRAP) % m.WRAP
        board.phase = (board.phase + board.phase_step) % m.WRAP
        _supervise(board, readings[k], stop_pressed)
        wanted, input_flags = _next_input(board)
        _limit_output(board, wanted)
        if board.state == m.STOPPING and board.level == 0 and board.u == 0:
            board.state, board.state_age = m.DISARMED, 0
        board.state_age += 1
        board.since_message += 1
        if board.state != m.ARMED and board.since_message > board.lease:
            board.session = 0

        rows[k, TURN], rows[k, TURNS] = board.phase / m.WRAP, board.phase_step / m.WRAP
        rows[k, FORCING] = board.amplitude * board.level / FULL_LEVEL
        rows[k, CHANNEL], rows[k, U], rows[k, LEVEL] = board.channel, board.u, board.level / FULL_LEVEL
        rows[k, INDEX], rows[k, CYCLE], rows[k, PHASE] = board.index, board.cycle, board.phase
        rows[k, STATE], rows[k, TRIP], rows[k, FLAGS] = board.state, board.trip, flags | input_flags


@tick_kernel
def would_trip(readings: Array, travel: float) -> bool:
    for k in range(len(readings)):
        for sensor in range(readings.shape[1]):
            if not math.isfinite(readings[k, sensor]) or abs(readings[k, 0]) > travel:
                return True
    return False


@tick_kernel
def pack_records(rows: Array, readings: Array, values: Array, words: Array) -> None:
    """`values` and `words` are the same records of a block."""
    for k in range(len(rows)):
        words[k, 0] = int(rows[k, PHASE]) & ~m.FLAG_BITS | int(rows[k, FLAGS])
        values[k, 1], values[k, 2] = rows[k, LEVEL], rows[k, U]
        for sensor in range(readings.shape[1]):
            values[k, 3 + sensor] = readings[k, sensor]
