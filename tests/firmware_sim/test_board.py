"""The Nucleo's two images, as built for flashing, in QEMU. And the Teensy sketch's sending, on a model of its USB."""

import contextlib
import math
import os
import re
import select
import shutil
import socket
import struct
import subprocess
import threading
from itertools import cycle, groupby, pairwise
from pathlib import Path

import numpy as np
import pytest
from cores import SOURCES, STRICT, C, tool
from support import DEADLINE, PROGRAM, wait_for

from rtcontrol.link import messages as m
from rtcontrol.link.bench import Reading
from rtcontrol.link.framing import Deframer, frame

tty = pytest.importorskip("tty", reason="The emulator is reached through a pseudo-terminal, which needs POSIX.")
QEMU = ("qemu-system-arm", "-M", "netduinoplus2", "-nodefaults", "-display", "none")
LOCKSTEP = ("-device", "loader,addr=0x20004000,data=0x4c4f434b,data-len=4")
# Time is counted in instructions, so that on a slow host the ticks cannot crowd out the main loop.
TRACED = ("-icount", "shift=0", "-d", "unimp", "-D", "writes.log")
SESSION, PHASE_STEP = 7, 2**32 // 125  # 8 Hz
HELLO = (m.HELLO, 1, SESSION, PHASE_STEP)
VOLTS = ["-DRIG=VOLT_SHAKER"]
# Commands are shorter, which is quicker through QEMU's serial port. In lockstep none is ever late.
BRIEF = ("--set", "link.horizon_ms=4")
# As QEMU logs the writes to what it does not model: a name and an offset. It may misname the watchdog.
DAC, DAC_CONTROL, PINS, WATCHDOG = ("DAC", 0x20), ("DAC", 0), ("GPIOA", 0x18), ("IWDG", 0)
AT_REST, ENABLE, DISABLE = 2048 << 16 | 2048, 1 << 8, 1 << 24
START, FEED = 0xCCCC, 0xAAAA
WRITE = re.compile(r"^(\w+): unimplemented device write \(size 4, offset (\w+), value (\w+)\)$", re.MULTILINE)


def need(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed, and the board's tests need it")


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    need("arm-none-eabi-gcc")
    folder = tmp_path_factory.mktemp("nucleo")
    for name, flags in (
        ("real", []),
        ("rehearsal", ["-DREHEARSAL"]),
        ("beam", ["-DREHEARSAL", *VOLTS, "-DMEASURES=VELOCITY"]),
    ):
        tool("sh", C / "nucleo" / "build.sh", folder / name, *STRICT, "-Wdouble-promotion", *flags)
    return folder


def relay(line, master):
    """QEMU writes byte by byte. The terminal gets whole frames, which wakes the controller once for each."""
    held = b""
    with contextlib.suppress(OSError):
        while True:
            ready = select.select([line, master], [], [])[0]
            if master in ready:
                line.sendall(os.read(master, 4096))
            if line in ready:
                if not (data := line.recv(4096)):
                    return
                whole, zero, held = (held + data).rpartition(b"\0")
                with contextlib.suppress(BlockingIOError):  # as on a real port, what nobody reads is lost
                    os.write(master, whole + zero)


class Board:
    """An emulator, whose USART2 is the pseudo-terminal `port`. Its own methods stand in for a controller."""

    def __init__(self, stack, processes, image, *words):
        server = stack.enter_context(socket.create_server("usart2", family=socket.AF_UNIX))
        server.settimeout(DEADLINE)
        emulator = processes.start(*QEMU, "-serial", "null", "-serial", "unix:usart2", "-kernel", image, *words)
        self._line = stack.enter_context(server.accept()[0])
        master, self._terminal = os.openpty()
        tty.setraw(self._terminal)
        for descriptor in (master, self._terminal):
            os.set_blocking(descriptor, False)
            stack.callback(os.close, descriptor)
        thread = threading.Thread(target=relay, args=(self._line, master))
        thread.start()
        stack.callback(thread.join)
        stack.callback(emulator.popen.kill)
        self.port = os.ttyname(self._terminal)
        self.samples, self.replies, self._deframer = [], [], Deframer()

    def _listen(self):
        with contextlib.suppress(BlockingIOError):
            for message in filter(None, map(m.decode, self._deframer.feed(os.read(self._terminal, 65536)))):
                if message[0] == m.SAMPLE:
                    self.samples.append(Reading(*message[1:]))
                else:
                    self.replies.append(message)

    def watch(self, condition, what):
        wait_for(lambda: self._listen() or condition(), what)

    def ask(self, *requests):
        """HELLO follows them. It wins back a session that lapsed in a stall, and its reply ends the wait."""
        self._listen()
        replies = len(self.replies)
        self._line.sendall(b"".join(b"\0" + frame(m.encode(*message)) for message in (*requests, HELLO)))
        self.watch(lambda: any(reply[0] == m.INFO for reply in self.replies[replies:]), "INFO")

    def ask_until(self, condition, what, requests=tuple):
        wait_for(lambda: self._listen() or condition() or self.ask(*requests()), what)

    def greet(self):
        """The port drops all that comes before the firmware opens it, and the timer starts after that."""
        wait_for(lambda: values(WATCHDOG).count(FEED) > 1, "the first tick")
        self.ask_until(lambda: self.samples, "a sample")
        return m.Info.parse(self.replies[0])

    def arm(self):
        """On the channel gap, with 0.8 mm of forcing, counts of 10 nm, and no limits but the board's own."""
        return m.ARM, SESSION, self.samples[-1].number, 1, 0.8e-3, 1e-8, 1.0, 1.0, 1.0, 60000, 1, 200

    def has_tripped_to_rest(self):
        return bool(self.samples) and self.samples[-1].state == m.TRIPPED and not is_driven(self.samples[-1])


def is_driven(sample):
    return bool(sample.level or sample.u)


@pytest.fixture
def boot(processes, images):
    need("qemu-system-arm")
    with contextlib.ExitStack() as stack:
        yield lambda name, *words: Board(stack, processes, images / f"{name}.bin", *words)


def writes(*registers):
    log = Path("writes.log").read_text().replace("I2S2ext", "IWDG") if Path("writes.log").exists() else ""
    found = (((name, int(offset, 16)), int(value, 16)) for name, offset, value in WRITE.findall(log))
    return [(register, value) for register, value in found if register in registers]


def values(register):
    return [value for _, value in writes(register)]


def enables():
    """The levels that the enable pin has gone through."""
    return [value for value, _ in groupby(value for value in values(PINS) if value in (ENABLE, DISABLE))]


@pytest.mark.slow
def test_the_rehearsal_conforms(boot, processes):
    words = ("--port", boot("rehearsal", *LOCKSTEP).port, "--conformance", "--amplifier-off", "--json")
    findings = processes.start(*PROGRAM, "check", "shaker-serial", *words).finish()["findings"]
    assert len(findings) == 10 and all(item["verdict"] == "ok" for item in findings), findings


@pytest.mark.slow
def test_the_rehearsal_switches_both_ways(boot, processes):
    board = boot("rehearsal", *LOCKSTEP)
    for start, target in (("period-5", "period-2"), ("period-2", "period-5")):
        run = processes.run("shaker-serial", board, "--from", start, "--to", target, *BRIEF)
        result = run.finish()
        assert result["switched"] and result["max_u"] > 0.05 and f"On {target}" in run.err, run.err


@pytest.mark.slow
def test_the_rehearsal_in_volts_is_traced_through_its_folds_from_a_data_sheet(boot, processes):
    facts = "--band-hz", 15, 30, "--travel-mm", 5, "--max-forcing", 1.4
    processes.start(*PROGRAM, "init", "lab.toml", "--port", boot("beam", *LOCKSTEP).port, *facts).finish()
    words = "--range", 20.5, 23, "--steps", 6, "--set", "forcing_amplitude=0.2", "--set", "link.horizon_ms=8"
    traced = processes.start(*PROGRAM, "trace", "lab.toml", *words, "--json").finish(deadline=3 * DEADLINE)
    # By harmonic balance, with the rehearsal's 8 m/s² for a volt behind its lag of 2 ms.
    hz, size = np.meshgrid(np.linspace(20, 25, 2000), np.linspace(1e-5, 5e-3, 2000), indexing="ij")
    needed = np.hypot(1 + 0.75 * 4e4 * size**2 - (hz / 20) ** 2, 0.03 * hz / 20) * size * (2 * np.pi * 20) ** 2
    crossings = np.count_nonzero(np.diff(needed > 0.2 * 8 / np.hypot(1, 2 * np.pi * hz * 2e-3)), axis=1)
    folds = sorted(item["forcing_hz"] for item in traced["bifurcations"] if item["kind"] == "fold")
    assert folds == pytest.approx(hz[crossings == 3, 0][[0, -1]], rel=0.005) and traced["complete"]


@pytest.mark.parametrize("measures", ["DISPLACEMENT", "VELOCITY", "ACCELERATION"])
def test_a_shaker_in_volts_takes_any_sensor(boot, images, measures):
    tool("sh", C / "nucleo" / "build.sh", images / measures, *STRICT, *VOLTS, f"-DMEASURES={measures}")
    info = boot(measures, *TRACED).greet()
    assert (info.forcing_unit, [channel[:2] for channel in info.channels]) == ("V", [("drive", "V")])
    assert info.sensors[0][1] == {"DISPLACEMENT": "m", "VELOCITY": "m/s", "ACCELERATION": "m/s^2"}[measures]
    sketch = "-fsyntax-only", "-x", "c++", C / "arduino" / "shaker" / "shaker.ino"
    tool("c++", "-Wall", "-Werror", f"-I{C}", f"-I{Path(__file__).parent}", *VOLTS, f"-DMEASURES={measures}", *sketch)


@pytest.mark.slow
def test_the_rehearsal_ramps_down_when_its_controller_is_killed(boot, processes):
    board = boot("rehearsal", *LOCKSTEP)
    run = processes.run("shaker-serial", board, "--to", "period-2", "--set", "control.watch_periods=1000", *BRIEF)
    run.wait_to_say("The rig is on")
    run.popen.kill()
    run.popen.wait()
    board.watch(board.has_tripped_to_rest, "the ramp-down")
    armed = [sample for sample in board.samples if sample.state == m.ARMED]
    ramp = [sample for sample in board.samples if sample.state == m.TRIPPED and sample.level > 0]
    assert 0 < len(armed) <= 101 and armed[-1].level == 1
    assert {sample.trip for sample in ramp} == {m.SILENCE} and len(ramp) == 199
    assert [a.level - b.level for a, b in pairwise([armed[-1], *ramp])] == pytest.approx([1 / 200] * 199, rel=1e-3)


def test_the_rehearsal_on_its_own_timer_trips_on_silence_and_never_drives_a_pin(boot):
    board = boot("rehearsal", *TRACED)
    assert not board.greet().lockstep
    board.ask_until(board.has_tripped_to_rest, "the trip", lambda: [board.arm()])
    assert board.samples[-1].trip == m.SILENCE and sum(sample.state == m.ARMED for sample in board.samples) == 100
    assert max(abs(sample.sensors[0]) for sample in board.samples) > 1e-4
    assert values(DAC) == [AT_REST] and enables() == [DISABLE]


def test_the_real_image_answers_and_stays_disarmed(boot):
    board = boot("real", *TRACED, *LOCKSTEP)
    info = board.greet()
    assert (info.name, info.rate_hz, info.lockstep, info.sensors) == ("Nucleo", 1000, False, [("x", "m")])
    assert [channel[:2] for channel in info.channels] == [("amplitude", "m"), ("gap", "m"), ("drive", "m")]
    board.ask_until(lambda: len(board.samples) > 300, "samples")
    assert {(sample.state, sample.level, sample.u) for sample in board.samples} == {(m.DISARMED, 0, 0)}
    readings = [sample.sensors[0] for sample in board.samples]  # QEMU's converter sweeps its range
    assert -5e-3 <= min(readings) < -4.5e-3 and 4.5e-3 < max(readings) <= 5e-3
    first = [(PINS, DISABLE), (DAC, AT_REST), (DAC_CONTROL, 0x10001), (WATCHDOG, START)]
    assert writes(PINS, DAC, DAC_CONTROL, WATCHDOG)[:4] == first
    assert set(values(DAC)) == {AT_REST} and enables() == [DISABLE] and values(WATCHDOG).count(FEED) >= 300


def test_the_real_image_drives_its_pins_to_scale_until_the_sensor_is_beyond_the_travel(boot):
    """QEMU's converter leaves the travel every 37 ticks, so the test clears and arms until an input gets through."""
    board, leads = boot("real", *TRACED), cycle(range(5, 100, 10))
    board.greet()

    def requests():
        seen = board.samples[-1].number
        if board.samples[-1].state == m.TRIPPED:
            return [(m.CLEAR, SESSION, seen)]
        return [board.arm(), (m.COMMAND, SESSION, (seen + next(leads)) % m.WRAP, struct.pack("<h", 20000) * 8)]

    board.ask_until(lambda: any(sample.u for sample in board.samples), "an input to be played", requests)
    board.ask_until(board.has_tripped_to_rest, "the trip")
    assert {sample.trip for sample in board.samples} == {m.NO_TRIP, m.OVER_TRAVEL}
    assert enables()[:2] == [DISABLE, ENABLE] and enables()[-1] == DISABLE and values(DAC)[-1] == AT_REST
    # Each tick writes the converters, and then the enable pin.
    enabled = [value for (_, value), following in pairwise(writes(DAC, PINS)) if following == (PINS, ENABLE)]
    driven = [sample for sample in board.samples if is_driven(sample)]
    sines = [math.sin(2 * math.pi * (sample.phase + PHASE_STEP / 2) / m.WRAP) for sample in driven]
    shaker = [2048 * (1 + 0.8e-3 * sample.level * sine / 2e-3) for sample, sine in zip(driven, sines, strict=True)]
    gap = [2048 * (1 + sample.u / 0.5e-3) for sample in driven]
    assert [both & 0xFFFF for both in enabled] == pytest.approx(shaker, abs=0.51)
    assert [both >> 16 for both in enabled] == pytest.approx(gap, abs=0.51)


@pytest.mark.parametrize("image", ["real", "rehearsal"])
def test_a_hard_fault_rests_the_outputs_and_reboots_at_another_index(boot, image):
    board = boot(image, *TRACED, "-gdb", "unix:debugger,server=on,wait=off")
    board.greet()
    first = board.samples[0].number
    with socket.socket(socket.AF_UNIX) as debugger:
        debugger.settimeout(DEADLINE)
        debugger.connect("debugger")
        debugger.sendall(b"$?#3f")  # connecting stops the processor, and the answer to this says so
        wait_for(lambda: b"$T" in debugger.recv(4096), "the processor to stop")
        before = len(writes(PINS, DAC, WATCHDOG))
        jump = b"cf0000000"  # go on from an address that can never be executed
        debugger.sendall(b"+$%s#%02x" % (jump, sum(jump) % 256))
        board.watch(lambda: values(WATCHDOG).count(START) == 2 and values(WATCHDOG)[-2:] == [FEED] * 2, "the reboot")
    rest = [(PINS, DISABLE), (DAC, AT_REST)]
    after = writes(PINS, DAC, WATCHDOG)[before:]
    start = after.index((WATCHDOG, START))
    assert after[start - 4 : start] == 2 * rest  # by the fault's handler, and again from reset
    board.ask_until(lambda: abs(m.ahead(board.samples[-1].number, first)) > 10**6, "a sample from the second boot")
    assert board.samples[-1].state == m.DISARMED


@pytest.mark.parametrize(("setting", "unsafe"), [("TRAVEL", "5e-3f"), ("MAX_FORCING", "1.9e-3f"), ("RATE_HZ", "20u")])
def test_a_setting_that_the_board_cannot_honour_fails_the_build(setting, unsafe):
    need("arm-none-eabi-gcc")
    settings = Path(shutil.copytree(C, "c")) / "nucleo" / "settings.h"
    settings.write_text(re.sub(rf"#define {setting} \S+", f"#define {setting} {unsafe}", settings.read_text()))
    Path("real.bin").touch()
    built = subprocess.run(["sh", "c/nucleo/build.sh", "real"], capture_output=True, text=True, check=False)
    assert built.returncode and re.search(f"error.*{setting}.* must", built.stderr) and not Path("real.bin").exists()


# Four buffers of 2 KB, of which the one being filled is never counted as free. The host reads after the last frame.
TEENSY_USB = r"""
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include "arduino/shaker/shaker.ino"
UsbSerial Serial;
static int unsent;
void interrupts() {}
void noInterrupts() {}
int UsbSerial::available() { return 0; }
int UsbSerial::read() { return -1; }
int UsbSerial::availableForWrite() { return (3 - unsent) * 2048; }
void UsbSerial::send_now() {}
size_t UsbSerial::write(const uint8_t *bytes, size_t count) {
    unsent += (int)((count + 2047) / 2048);
    assert(unsent <= 3);
    for (size_t i = 0; i < count; i++) printf("%d ", bytes[i]);
    return count;
}
int main(int, char **words) {
    static uint8_t frame[4096];
    for (int i = 0; i < atoi(words[1]); i++, loop()) {
        memset(frame, i, sizeof frame);
        rtc_board_send(frame, (size_t)atoi(words[2]));
    }
    for (int i = 0; i < 9; i++, loop()) unsent = 0;
}
"""


def test_the_sketch_keeps_its_frames_through_a_stall_and_drops_only_whole_ones():
    Path("usb.cpp").write_text(TEENSY_USB)
    tool("cc", "-ffunction-sections", "-c", *SOURCES)
    unused = ("-ffunction-sections", "-Wl,--gc-sections")  # the model has no pins, and nothing here calls on them
    tool("c++", f"-I{C}", f"-I{Path(__file__).parent}", *unused, "usb.cpp", "rtc_core.o", "rtc_wire.o", "-o", "usb")
    for count, size, kept in ((150, 45, 150), (20, 1000, 11), (20, 2200, 5)):
        sent = [int(byte) for byte in tool("./usb", count, size).split()]
        assert sent == [number for number in range(kept) for _ in range(size)]
