"""Both device cores behind one interface: serial bytes in, a tick, and serial bytes and the real outputs back."""

import ctypes
import subprocess
from pathlib import Path

import firmware_sim
from firmware_sim.core import Core, Outputs, ShakerLimits
from rtcontrol.link import messages as m
from rtcontrol.link.framing import Deframer, frame

SOURCES = Path(firmware_sim.__file__).parent / "c"
SHAKER = ShakerLimits(max_trip_ramp_ms=200, min_ramp_up_ms=300, min_hz=2, max_hz=64)


class PythonBoard:
    def __init__(self, info: m.Info, shaker: ShakerLimits) -> None:
        self.info, self.shaker = info, shaker
        self.boot()

    def boot(self, first_index: int = 0) -> None:
        self._core, self._deframer = Core(self.info, self.shaker, first_index), Deframer()

    def step(self, data: bytes, reading: float, stop: bool) -> tuple[bytes, Outputs]:
        core = self._core
        messages = (m.decode(packet) for packet in self._deframer.feed(data) if len(packet) <= m.MAX_PACKET)
        replies = [reply for message in messages if message and (reply := core.receive(message))]
        sent = core.outgoing(core.tick([reading], stop))
        return b"".join(frame(m.encode(*reply)) for reply in (*replies, sent) if reply), core.outputs()

    @property
    def phases(self) -> tuple[int, int]:
        """The forcing's phase, and its step."""
        return self._core.board.phase, self._core.board.phase_step


class CBoard:
    def __init__(self, info: m.Info, shaker: ShakerLimits, library: Path) -> None:
        """It has one channel."""
        self.info, self.shaker, self._library = info, shaker, ctypes.CDLL(str(library))
        self._library.step.argtypes = ctypes.c_char_p, ctypes.c_int, ctypes.c_float, ctypes.c_bool
        self._library.boot.restype = ctypes.c_bool
        self._sent = (ctypes.c_char * 4096).in_dll(self._library, "sent")
        self._written = (ctypes.c_float * 6).in_dll(self._library, "written")
        self.phases = (ctypes.c_uint32 * 2).in_dll(self._library, "phases")
        self.boot()

    def boot(self, first_index: int = 0) -> None:
        info, (name, unit, reach, speed) = self.info, self.info.channels[0]
        names = (ctypes.c_char_p * 3)(name.encode(), unit.encode(), info.forcing_unit.encode())
        values = info.rate_hz, info.watchdog_ms, info.travel, info.max_forcing, reach, speed, *self.shaker
        assert self._library.boot(names, (ctypes.c_float * len(values))(*values), ctypes.c_uint32(first_index))

    def step(self, data: bytes, reading: float, stop: bool) -> tuple[bytes, Outputs]:
        count = self._library.step(data, len(data), reading, stop)
        active, forcing, carrier, channel, u, shaker = self._written
        return ctypes.string_at(self._sent, count), Outputs(bool(active), forcing, carrier, int(channel), u, shaker)


def build_library(folder: Path) -> Path:
    library, sources = folder / "core.so", (Path(__file__).with_name("board.c"), SOURCES / "rtc_wire.c")
    subprocess.run(["cc", "-std=c99", "-O2", "-shared", "-fPIC", f"-I{SOURCES}", *sources, "-o", library], check=True)
    return library
