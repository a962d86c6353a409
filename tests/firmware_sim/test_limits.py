"""Each clause of the output limiter, in both cores, judged by what is written to the actuators."""

import dataclasses
import struct

import numpy as np
import pytest
from cores import CHANNELS, INFO, JUMP, PythonBoard, play_c

from firmware_sim.core import Outputs, ShakerLimits
from rtcontrol.link import messages as m
from rtcontrol.link.framing import Deframer, frame

LIMITS = ShakerLimits(max_trip_ramp_ms=50, min_ramp_up_ms=80, min_hz=4, max_hz=16)  # as in harness.c
LIMITED = dataclasses.replace(INFO, channels=[CHANNELS[0], ("drive", *CHANNELS[1][1:])])
AMPLITUDE, GAP, DRIVE = 0, 1, 1
MOST, TICK, STOP = INFO.max_forcing, (0.0, False), (0.0, True)
CLOSE = 1e-4


def say(*message):
    return frame(m.encode(*message))


def hello(hertz=8):
    return say(m.HELLO, 1, 7, round(hertz / 1000 * m.WRAP))


def armed(channel, amplitude=MOST / 4, reach=1.0, speed=1e3, up=1, down=1):
    return [hello(), TICK, say(m.ARM, 7, 0, channel, amplitude, 1e-6, reach, speed, 1.0, 100, up, down)]


def driven(counts, ticks, first=1):
    commands = (say(m.COMMAND, 7, (first + k) % m.WRAP, struct.pack("<h", counts)) for k in range(ticks))
    return [step for command in commands for step in (command, TICK)]


@pytest.fixture(params=["Python", "C"])
def play(request, harness):
    """Returns the outputs as arrays, and the messages."""

    def run(script, limited=False):
        board = PythonBoard(LIMITS, LIMITED) if limited else PythonBoard()
        steps = play_c(harness, script, *["limited"] * limited) if request.param == "C" else map(board.play, script)
        sent, written = (sum(part, []) for part in zip(*steps, strict=True))  # noqa: RUF017
        return Outputs(*np.array(written, float)[1:].T), [m.decode(p) for p in Deframer().feed(b"".join(sent))]

    return run


def level_of(out, amplitude=MOST / 4):
    return out.forcing / out.carrier / amplitude


@pytest.mark.posix
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("asked", [0.5, 2])
def test_u_and_its_rate_keep_to_the_smaller_of_both_limits(play, sign, asked):
    reach, speed = CHANNELS[GAP][2:]
    out, _ = play(armed(GAP, reach=asked * reach, speed=asked * speed) + driven(sign * 30_000, 20))
    assert (sign * out.u).max() == pytest.approx(min(asked, 1) * reach, rel=CLOSE)
    assert np.abs(np.diff(out.u, prepend=0)).max() == pytest.approx(min(asked, 1) * speed / 1000, rel=CLOSE)


@pytest.mark.posix
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("channel", [AMPLITUDE, DRIVE])
def test_the_whole_signal_stays_within_the_ramped_max_forcing(play, channel, sign):
    out, _ = play(armed(channel, 0.9 * MOST, up=400) + driven(sign * 30_000, 700), limited=True)
    level = level_of(out, 0.9 * MOST)
    assert (np.abs(out.shaker) <= level * MOST * (1 + CLOSE)).all() and (
        np.abs(out.u) <= level * MOST * (1 + CLOSE)
    ).all()
    assert out.shaker == pytest.approx(out.forcing + out.u * (out.carrier if channel == AMPLITUDE else 1), abs=1e-9)
    assert sign * out.u[-1] == pytest.approx(2**-11 if (channel, sign) == (AMPLITUDE, -1) else MOST / 10, rel=CLOSE)


@pytest.mark.posix
@pytest.mark.parametrize(("asked", "ticks"), [(1, 80), (150, 150)])
def test_the_ramp_up_is_no_shorter_than_the_devices_own(play, asked, ticks):
    out, _ = play(armed(AMPLITUDE, up=asked) + driven(0, 200), limited=True)
    assert level_of(out) == pytest.approx(np.minimum(np.arange(1, 201) / ticks, 1), abs=CLOSE)


@pytest.mark.posix
@pytest.mark.parametrize(("limited", "asked", "ticks"), [(False, 10_000, 200), (True, 10_000, 50), (True, 30, 30)])
def test_after_a_trip_the_forcing_is_at_zero_in_the_devices_own_time(play, limited, asked, ticks):
    out, _ = play(armed(AMPLITUDE, down=asked) + driven(0, 100) + [STOP] + [TICK] * 249, limited)
    assert level_of(out)[100:] == pytest.approx(np.maximum(1 - np.arange(1, 251) / ticks, 0), abs=CLOSE)


@pytest.mark.posix
def test_a_trip_shortens_a_slow_ramp_down_that_has_begun(play):
    out, _ = play(armed(AMPLITUDE, down=1000) + driven(0, 5) + [say(m.DISARM, 7)] + [TICK] * 300 + [STOP] * 200)
    assert level_of(out)[304] == pytest.approx(0.7, abs=CLOSE) and not out.active[305 + 140 :].any()


@pytest.mark.posix
def test_a_slow_rate_limit_cannot_hold_u_up_after_a_trip_but_holds_after_disarming(play):
    script = armed(GAP, speed=2e-4) + driven(30_000, 1300)
    tripped, disarmed = (play([*script, end, *[TICK] * 250])[0].u for end in (say(m.STOP, 4), say(m.DISARM, 7)))
    assert tripped[1299] == pytest.approx(2**-12, rel=CLOSE) and tripped[1490] > 0 and not tripped[1501:].any()
    assert np.diff(disarmed[1299:]) == pytest.approx(-2e-7, rel=1e-3)


@pytest.mark.posix
@pytest.mark.parametrize(("hertz", "taken"), [(3.9, False), (4.1, True), (15.9, True), (16.1, False), (0, False)])
def test_a_frequency_outside_its_range_is_refused(play, hertz, taken):
    reply = play([hello(hertz), TICK, TICK], limited=True)[1][0]
    assert reply[0] == m.INFO if taken else reply[:3] == [m.REFUSED, 7, m.BAD_SETTING]


@pytest.mark.posix
def test_an_uncovered_tick_is_flagged_however_long_it_has_been_armed(play):
    _, sent = play([*armed(GAP), *driven(5, 10), JUMP, *driven(5, 10, 2**31 + 11), TICK])
    assert [sample[6] for sample in sent[-3:]] == [0, 0, m.UNCOVERED]
