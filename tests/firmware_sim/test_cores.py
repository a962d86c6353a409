"""The Python core and the C core, on the same bytes. The C runs under sanitizers."""

import gzip
import json
import math
import random
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from cores import CHANNELS, INFO, SOURCES, STRICT, C, PythonBoard, play_c, tool
from support import FIXTURES, ROOT

from rtcontrol.link import messages as m
from rtcontrol.link.framing import Deframer, frame

CORTEX = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]


def vectors(version):
    """A conversation in docs/protocol.md, as (who, value, frame)."""
    text = (ROOT / "docs" / "protocol.md").read_text(encoding="utf-8").split("```vectors\n")[version].split("```")[0]
    for who, value, digits in re.findall(r"^(\w+) +(.+)\n((?: +[0-9a-f ]+\n)*)", text, re.M):
        value = json.loads(value)
        if who == "host" and value[0] == m.COMMAND:
            value[3] = struct.pack(f"<{len(value[3])}h", *value[3])
        if who == "device" and value[0] == m.BLOCK:
            value[-1] = b"".join(struct.pack("<I3f", *record) for record in value[-1])
        yield who, value, bytes.fromhex(digits)


def conversation(name):
    """The script, and the frames that the device must send. The stored one is the first released core's."""
    if name == "stored":
        steps = json.loads(gzip.decompress((FIXTURES / "protocol-1" / "conversation.json.gz").read_bytes()))
        script = [bytes.fromhex(step) if isinstance(step, str) else tuple(step) for step, _ in steps]
        return script, [bytes.fromhex(wire) for _, sent in steps for wire in sent]
    script = [wire if who == "host" else (value, False) for who, value, wire in vectors(name) if who != "device"]
    return script, [wire for who, _, wire in vectors(name) if who == "device"]


def test_the_vectors_encode_and_decode_and_cover_every_message():
    messages = [(value, wire) for version in (1, 2) for who, value, wire in vectors(version) if who != "tick"]
    assert {value[0] for value, _ in messages} == set(m.FIELDS)
    for value, wire in messages:
        assert frame(m.encode(*value)) == wire
        assert [m.decode(packet) for packet in Deframer().feed(wire)] == [value]


@pytest.mark.posix
@pytest.mark.parametrize("name", [1, 2, "stored"])
def test_both_cores_hold_the_conversation(harness, name):
    (script, replies), board = conversation(name), PythonBoard()
    assert [wire for step in script for wire in board.play(step)[0]] == replies
    assert [wire for sent, _ in play_c(harness, script) for wire in sent] == replies


def plausible(draw, core, version):
    """A message that mostly suits the core's state, with now and then a field that does not."""

    def mostly(usual, *others):
        return draw.choice(others) if draw.random() < 0.04 else usual

    session, now = mostly(core.board.session or 7, 0, 9), (core.board.index - mostly(0, 1, 3, 150, -2)) % m.WRAP
    counts = [
        mostly(draw.randint(-32767, 32767), -32768, 0)
        for _ in range(mostly(draw.randint(1, 30), 0, 128, 129, 1024, 1025))
    ]
    start = (core.board.index + mostly(draw.randint(1, 3), 0, -5, -40, 64, 65, 1000, 1001, 2**31)) % m.WRAP
    packed = struct.pack(f"<{len(counts)}h", *counts) + mostly(b"", b"x")
    sizes = [draw.uniform(0, 1e-3), draw.uniform(1e-9, 3e-8), draw.uniform(1e-4, 1e-3), draw.uniform(0.01, 0.4), 5e-3]
    sizes = [mostly(size, 0.0, -1.0, math.nan, math.inf, 1e29, 1e-30) for size in sizes]
    times = [mostly(draw.randint(5, 150), 0, 1, 60_001) for _ in range(3)]
    choices = [
        ([m.HELLO, mostly(version, 3 - version, 3), mostly(7, 0, 9), mostly(draw.randrange(2**28), 2**30, 2**31)], 2),
        ([m.ARM, session, now, mostly(draw.randrange(2), 2, 256), *sizes, *times], 4),
        ([m.COMMAND, session, start, packed], 80),
        ([m.CLEAR, session, now], 4),
        ([m.PACE, session, mostly(draw.choice((1, 3, 17, 61)), 0, 62)], 0.5),
        (
            [
                m.FORCING,
                session,
                start,
                mostly(draw.randint(1, 60), 0, 2**30),
                mostly(draw.randrange(2**28), 2**31),
                sizes[0],
            ],
            3,
        ),
        ([m.PING, session, draw.randrange(m.WRAP)], 1),
        (draw.choice([[m.DISARM, session], [m.BYE, session], [m.STOP, draw.randrange(7)], [m.PONG, session, 1]]), 0.6),
    ]
    return draw.choices(*zip(*choices, strict=True))[0]


def story(seed, mangle=lambda draw, packet: frame(packet)):
    """A script, and what the Python core makes of it."""
    draw, board, script, results = random.Random(seed), PythonBoard(), [], []
    for _ in range(2500):
        steps = [mangle(draw, m.encode(*plausible(draw, board.core, 1 + seed % 2)))]
        for _ in range(draw.choices((0, 1, 2, 20, 160, 1100), (10, 80, 8, 1, 0.2, 0.03))[0]):
            reading = draw.choices((draw.uniform(-3e-3, 3e-3), 0.1, -0.1, math.nan, math.inf), (4000, 1, 1, 1, 1))[0]
            steps.append((reading, draw.random() < 3e-4))
        script += steps
        results += [board.play(step) for step in steps]
    return script, results


def assert_within_limits(results):
    active, _, _, channel, u, shaker = np.array([output for _, outputs in results for output in outputs]).T
    reach, speed = np.array([limits[2:] for limits in CHANNELS])[channel.astype(int)].T
    assert (np.abs(shaker) <= INFO.max_forcing * (1 + 1e-5)).all() and (np.abs(u) <= reach * (1 + 1e-8)).all()
    assert (np.abs(np.diff(u)) <= speed[1:] / INFO.rate_hz * (1 + 1e-5)).all()
    assert not (u[active == 0].any() or shaker[active == 0].any()) and np.count_nonzero(u) > 100


def assert_alike(found, expected):
    assert [sent for sent, _ in found] == [sent for sent, _ in expected]
    outputs = [np.array([output for _, outputs in results for output in outputs]) for results in (found, expected)]
    assert (np.abs(outputs[0] - outputs[1]) <= [0, 2e-9, 1e-6, 0, 1e-12, 3e-9]).all()


@pytest.mark.posix
def test_seeded_command_streams_give_the_same_bytes_and_outputs(harness):
    seen = set()
    for seed in range(6):
        script, expected = story(seed)
        assert_alike(play_c(harness, script), expected)
        assert_within_limits(expected)
        for packet in Deframer().feed(b"".join(wire for sent, _ in expected for wire in sent)):
            kind, *fields = m.decode(packet)
            seen |= {("trip", fields[4]), ("flags", fields[5])} if kind == m.SAMPLE else set()
            seen |= {("refusal", fields[1])} if kind == m.REFUSED else set()
    every = {"trip": range(6), "flags": range(3), "refusal": range(1, 7)}
    assert seen == {(name, code) for name, codes in every.items() for code in codes}


def mutate(draw, data):
    data = bytearray(data)
    for _ in range(draw.randint(1, 3)):
        place = draw.randrange(len(data) + 1)
        data[place : place + draw.randint(0, 2)] = draw.randbytes(draw.choice((0, 1, 1, 2, 400)))
    return bytes(data)


@pytest.mark.posix
@pytest.mark.parametrize("seed", range(3))
def test_damaged_and_random_streams_act_alike(harness, seed):
    def mangle(draw, packet):
        junk = draw.choice((mutate(draw, frame(packet)), draw.randbytes(draw.randrange(900)), b"\xff" * 700))
        return frame(packet) if draw.random() < 0.7 else junk

    script, expected = story(seed, mangle)
    assert_alike(play_c(harness, script), expected)


@pytest.mark.posix
@pytest.mark.parametrize("seed", range(3))
def test_nonsense_with_a_good_checksum_and_restless_interrupts_stay_within_limits(harness, seed):
    def mangle(draw, packet):
        body = packet[:-4] if draw.random() < 0.6 else mutate(draw, packet[:-4])
        return frame(body + zlib.crc32(body).to_bytes(4, "little"))

    results = play_c(harness, story(seed, mangle)[0], "restless")
    assert_within_limits(results)
    assert all(map(m.decode, Deframer().feed(b"".join(wire for sent, _ in results for wire in sent))))


def test_the_core_fits_a_cortex_m4_and_needs_no_library():
    tool("arm-none-eabi-gcc", "-std=c99", *CORTEX, *STRICT, "-Wdouble-promotion", "-fstack-usage", "-c", *SOURCES)
    tool("arm-none-eabi-ld", "-r", "rtc_core.o", "rtc_wire.o", "-o", "core.o")
    text, data, bss = map(int, tool("arm-none-eabi-size", "core.o").splitlines()[1].split()[:3])
    # No function recurses, so all their frames together bound the stack, interrupt included.
    stack = sum(int(line.split()[1]) for path in Path().glob("*.su") for line in path.read_text().splitlines())
    print(f"flash {text + data}, RAM {data + bss}, stack {stack}")
    assert text + data < 16 * 1024 and data + bss + stack < 14 * 1024
    needed = set(tool("arm-none-eabi-nm", "-uj", "core.o").split())
    assert all(name.startswith("rtc_board_") for name in needed - {"memcpy", "memset"})  # which gcc itself may call


def test_the_arduino_sketch_compiles_and_supplies_every_board_function():
    sketch = C / "arduino" / "shaker" / "shaker.ino"
    tool("arm-none-eabi-g++", *CORTEX, *STRICT, f"-I{Path(__file__).parent}", "-x", "c++", "-c", sketch, "-o", "ino.o")
    tool("arm-none-eabi-gcc", *CORTEX, "-c", *SOURCES)
    tool("arm-none-eabi-ld", "-r", "ino.o", "rtc_core.o", "rtc_wire.o", "-o", "all.o")
    needed = tool("arm-none-eabi-nm", "-uj", "all.o")
    assert "analogRead" in needed and "rtc_" not in needed
