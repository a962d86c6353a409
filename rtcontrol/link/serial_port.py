"""The serial transport, on a real port, a pyserial URL or a pseudo-terminal."""

import contextlib
import errno
import os
import queue
import re
import select
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path

import serial

from rtcontrol.errors import InputError, RigFault
from rtcontrol.link.framing import Deframer, frame
from rtcontrol.link.rivals import find_rival
from rtcontrol.link.transport import Transport
from rtcontrol.timing import BusyPoll

CHUNK = 4096
SELECT_LIMIT = 1024  # on the number of a descriptor
MAX_WAITING, CLOSING_TIME = 64, 0.3  # frames that wait to be written; seconds
_PSEUDO_TERMINAL = re.compile(r"/dev/(pts/|ttys)\d+").fullmatch
MAX_CHUNKS = 64  # taken in one call, so that a flood cannot hold the caller


def _host_fault(error: Exception) -> RigFault | None:
    number, cause = getattr(error, "errno", None), str(error) or type(error).__name__
    if isinstance(error, MemoryError) or number in (errno.ENOMEM, errno.ENOBUFS):
        return RigFault("host-fault", f"this computer is out of memory ({cause}). Close other programs.")
    if number in (errno.EMFILE, errno.ENFILE) or "out of range in select" in cause:
        return RigFault("host-fault", f"too many files are open on this computer ({cause}). Close some.")
    return None


class Stream(Transport):
    """Frames over a non-blocking file descriptor."""

    def __init__(self, name: str, descriptor: int, close: Callable[[], None]) -> None:
        self._name, self._descriptor, self._close = name, descriptor, close
        self._deframer, self._busy_poll = Deframer(), BusyPoll(self._readable)
        self._prefix = b"\0"  # ends whatever half frame the far end holds

    def _readable(self, timeout: float = 0) -> bool:
        if self._descriptor >= SELECT_LIMIT:  # below that, select is finer in time, and works for terminals on macOS
            poll = select.poll()
            poll.register(self._descriptor, select.POLLIN)
            return bool(poll.poll(timeout * 1e3))
        return bool(select.select((self._descriptor,), (), (), timeout)[0])

    def _read(self, timeout: float) -> bytes:
        if not ((self.takes_turns and self._busy_poll.wait()) or self._readable(timeout)):
            return b""
        try:
            data = os.read(self._descriptor, CHUNK)
        except BlockingIOError:
            return b""
        if not data:
            raise OSError(errno.EIO, "it reports data but has none")
        return data

    def _write(self, data: bytes) -> int:
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            return 0

    def send(self, packet: bytes, peer: bytes = b"") -> None:
        data = self._prefix + frame(packet)
        try:
            self._prefix = b"" if self._write(data) == len(data) else b"\0"
            self.unsent += len(self._prefix)
        except Exception as error:
            raise self._gone(error) from error

    def babble(self, junk: bytes) -> None:
        self._prefix = junk + b"\0"
        self.send(b"")

    def receive(self, timeout: float) -> list[tuple[bytes, bytes]]:
        packets: list[bytes] = []
        try:
            data = self._read(timeout)
            packets = self._deframer.feed(data)
            if len(data) > CHUNK // 4:  # a backlog: the newest sample is at its end
                for _ in range(MAX_CHUNKS):
                    if not (data := self._read(0)):
                        break
                    packets += self._deframer.feed(data)
        except Exception as error:  # unplugging raises OSError, termios.error, TypeError and more
            if not packets:
                raise self._gone(error) from error
        return [(b"", packets[0])] if len(packets) == 1 else [(b"", packet) for packet in packets]

    def rival(self) -> str | None:
        return find_rival(self._name)

    def _gone(self, error: Exception) -> RigFault:
        if fault := _host_fault(error):
            return fault
        if rival := self.rival():
            return RigFault("busy", rival)
        return RigFault("port-gone", f"{self._name} failed ({error}). Check the cable and the device's power.")

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._close()


class _Portable(Stream):
    """The same through pyserial's own calls, where there is no descriptor: Windows, and URLs.

    There a write either waits, or is cut short by its timeout. So a thread of its own writes, and may wait.
    """

    def __init__(self, name: str, port: serial.Serial) -> None:
        super().__init__(name, -1, self._end)
        self._port, self._frames = port, queue.Queue[bytes](MAX_WAITING)
        self._failure: Exception | None = None
        self._writer = threading.Thread(target=self._write_frames, daemon=True)
        self._writer.start()

    def _write_frames(self) -> None:
        try:
            while data := self._frames.get():
                self._port.write(data)
        except Exception as error:
            self._failure = error

    def _end(self) -> None:
        """A last stop gets a moment to leave."""
        with contextlib.suppress(queue.Full):
            self._frames.put(b"", timeout=CLOSING_TIME)
        self._writer.join(CLOSING_TIME)
        self._port.close()

    def _waiting(self) -> bytes:
        return self._port.read(CHUNK if self._port.timeout == 0 else min(self._port.in_waiting, CHUNK))

    def _read(self, timeout: float) -> bytes:
        # Changing pyserial's timeout reconfigures the port, so it stays as it is and the wait is a poll.
        deadline = time.perf_counter() + timeout
        while not (data := self._waiting()) and time.perf_counter() < deadline:
            time.sleep(1e-4)
        return bytes(data or b"")

    def _write(self, data: bytes) -> int:
        """If too many are waiting, the oldest gives way, since a newer command replaces it anyway."""
        if self._failure:
            raise self._failure
        if self._frames.full():
            with contextlib.suppress(queue.Empty):
                self._frames.get_nowait()
                self.unsent += 1
        self._frames.put_nowait(data)
        return len(data)


def usual_baud(least: int) -> int:
    """The next that every system takes, or else the highest."""
    return next((baud for baud in serial.SerialBase.BAUDRATES if baud >= least), serial.SerialBase.BAUDRATES[-1])


def open_port(address: str, baud: int) -> Transport:
    timeout = None if address.lower().startswith("rfc2217://") else 0  # with one, that gives a byte at a time
    if _PSEUDO_TERMINAL(os.path.realpath(address)):  # it has no baud, and on macOS it refuses an unusual one
        baud = 38_400
    try:
        port = serial.serial_for_url(address, baud, timeout=timeout, exclusive=True)
    except ValueError as error:
        if fault := _host_fault(error):
            raise fault from None
        raise InputError(f"{address}: {error}. Give a serial port, a pyserial URL, tcp:// or ipc://.") from None
    except OSError as error:
        if fault := _host_fault(error):
            raise fault from None
        # Windows gives no number, and denies access to a port that is in use.
        if error.errno in (errno.EAGAIN, errno.EBUSY) or (error.errno is None and "PermissionError" in str(error)):
            problem = find_rival(address) or f"another program has {address} open. Close it first."
            raise RigFault("busy", problem) from None
        remedy = "Check the name and the cable"
        if error.errno in (errno.EACCES, errno.EPERM):
            remedy = "Join the group that owns it (dialout)"
        elif "://" in address:
            remedy = "Check the address, and that its server is running"
        cause = os.strerror(error.errno) if error.errno else error
        raise RigFault("no-device", f"cannot open {address} ({cause}). {remedy}.") from None
    except Exception as error:  # termios.error, which is no OSError
        raise InputError(
            f"{address} refuses link.baud = {baud} ({error}). Give a usual one: {usual_baud(baud)}."
        ) from None
    if address.lower().startswith("socket://"):  # or each short frame waits for the last one's acknowledgement
        port._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[attr-defined]
    if os.name != "posix" or type(port) is not serial.Serial:
        return _Portable(address, port)
    stream = Stream(address, port.fileno(), port.close)
    stream.advice = (f"Samples may be lost, because {rival}",) if (rival := stream.rival()) else ()
    try:
        port.set_low_latency_mode(True)
    except (ValueError, NotImplementedError):
        if re.search("ttyUSB|usbserial", os.path.realpath(address)):
            stream.advice += (
                f"{address} refused low-latency mode, so its adapter may add 16 ms. Set its latency timer to 1 ms.",
            )
    return stream


def serve_port(address: str, baud: int) -> Transport:
    """A port that exists is opened. A plain path becomes a link to a new pseudo-terminal."""
    if os.name != "posix" or "://" in address:
        return open_port(address, baud)
    from rtcontrol.link import terminal

    if Path(address).is_char_device() and not terminal.is_ours(Path(address)):
        return open_port(address, baud)
    return Stream(address, *terminal.open_terminal(Path(address)))
