"""Both device cores behind one interface: serial bytes in, a tick, and serial bytes and the real outputs back."""

import ctypes
import subprocess
from pathlib import Path

import firmware_sim
from firmware_sim.core import Core, Outputs, ShakerLimits
from rtcontrol.link import messages as m
from rtcontrol.link.framing import Deframer, frame

SOURCES = Path(firmware_sim.__file__).parent / "c"
REACH, SPEED = 0.375e-3, 0.37
# The forcing is 0.68 mm and u reaches 0.3 mm, so max_forcing is in the way of a switch on the amplitude.
INFO = m.Info(
    "Python core", 1000, 100, True, 4.5e-3, 0.9e-3, "m",
    [("amplitude", "m", REACH, SPEED), ("gap", "m", REACH, SPEED)], [("x", "m")],
)  # fmt: skip
SHAKER = ShakerLimits(max_trip_ramp_ms=200, min_ramp_up_ms=300, min_hz=2, max_hz=32)


class PythonBoard:
    def __init__(self) -> None:
        self.boot()

    def boot(self, first_index: int = 0) -> None:
        self._core, self._deframer = Core(INFO, SHAKER, first_index), Deframer()

    def step(self, data: bytes, reading: float, stop: bool) -> tuple[bytes, Outputs]:
        core = self._core
        messages = (m.decode(packet) for packet in self._deframer.feed(data) if len(packet) <= m.MAX_PACKET)
        replies = [reply for message in messages if message and (reply := core.receive(message))]
        sent = core.outgoing(core.tick([reading], stop))
        return b"".join(frame(m.encode(*reply)) for reply in (*replies, sent) if reply), core.outputs()


class CBoard:
    def __init__(self, library: Path) -> None:
        self._library = ctypes.CDLL(str(library))
        self._library.step.argtypes = ctypes.c_char_p, ctypes.c_int, ctypes.c_float, ctypes.c_bool
        self._library.boot.restype = ctypes.c_bool
        self._sent = (ctypes.c_char * 4096).in_dll(self._library, "sent")
        self._written = (ctypes.c_float * 6).in_dll(self._library, "written")
        self.boot()

    def boot(self, first_index: int = 0) -> None:
        values = INFO.rate_hz, INFO.watchdog_ms, INFO.travel, INFO.max_forcing, REACH, SPEED, *SHAKER
        assert self._library.boot((ctypes.c_float * len(values))(*values), ctypes.c_uint32(first_index))

    def step(self, data: bytes, reading: float, stop: bool) -> tuple[bytes, Outputs]:
        count = self._library.step(data, len(data), reading, stop)
        active, forcing, carrier, channel, u, shaker = self._written
        return ctypes.string_at(self._sent, count), Outputs(bool(active), forcing, carrier, int(channel), u, shaker)


def build_library(folder: Path) -> Path:
    library, sources = folder / "core.so", (Path(__file__).with_name("board.c"), SOURCES / "rtc_wire.c")
    subprocess.run(["cc", "-std=c99", "-O2", "-shared", "-fPIC", f"-I{SOURCES}", *sources, "-o", library], check=True)
    return library
