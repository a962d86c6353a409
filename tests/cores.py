"""Building the C core, and playing one script to it and to the Python core.

A script is a list of steps: bytes that arrive, or a tick as (reading, stop pressed).
"""

import shutil
import struct
import subprocess

import pytest
from support import ROOT

from firmware_sim.core import Core
from rtcontrol.link import messages as m
from rtcontrol.link.framing import Deframer, frame

C = ROOT / "firmware_sim" / "c"
SOURCES = [C / "rtc_core.c", C / "rtc_wire.c"]
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow", f"-I{C}"]
CHANNELS = [("amplitude", "m", 2**-11, 0.25), ("gap", "m", 2**-12, 0.125)]
INFO = m.Info("rig", 1000, 100, False, 2**-8, 2**-10, "m", CHANNELS, [("x", "m")])  # as in harness.c
JUMP = object()  # a step that stands for 2³¹ ticks of being fed


def tool(name, *words):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed, and the C core's tests need it")
    done = subprocess.run([name, *map(str, words)], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout


def build_host(path, core=SOURCES[0]):
    tool("cc", "-std=c99", "-O2", *STRICT, core, SOURCES[1], C / "host" / "board.c", "-lm", "-o", path)
    return path


def build_harness(path):
    sanitizers = ["-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    tool("cc", "-std=c99", *STRICT, *sanitizers, SOURCES[1], ROOT / "tests" / "firmware_sim" / "harness.c", "-o", path)
    return path


def _scripted(step):
    if step is JUMP:
        return b"J"
    return b"B" + struct.pack("=H", len(step)) + step if isinstance(step, bytes) else b"T" + struct.pack("=f?", *step)


def play_c(harness, script, *words):
    """For each step, the frames sent and the outputs written: (active, forcing, carrier, channel, u, shaker)."""
    data = b"".join(map(_scripted, script))
    done = subprocess.run(
        [harness, *words], input=data, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"}, check=False
    )
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()
    steps = [([], [])]
    for line in done.stdout.decode().splitlines():
        if line == ".":
            steps.append(([], []))
        elif line.startswith("S"):
            steps[-1][0].append(bytes.fromhex(line[2:]).removeprefix(b"\0"))
        else:
            steps[-1][1].append(tuple(map(float, line.split()[1:])))
    return steps[:-1]


class PythonBoard:
    def __init__(self, shaker=None, info=INFO):
        self.core, self._deframer = Core(info, shaker), Deframer()

    def play(self, step):
        core = self.core
        if step is JUMP:
            board = core.board
            board.index, board.newest = (board.index + 2**31) % m.WRAP, (board.newest + 2**31) % m.WRAP
            return [], []
        if isinstance(step, bytes):
            messages = [m.decode(packet) for packet in self._deframer.feed(step) if len(packet) <= m.MAX_PACKET]
            return [frame(m.encode(*reply)) for got in messages if got and (reply := core.receive(got))], []
        sample = core.tick(list(struct.unpack("f", struct.pack("f", step[0]))), step[1])
        return [frame(m.encode(*message)) for message in [core.outgoing(sample)] if message], [core.outputs()]
