"""The ZeroMQ transport: a ROUTER that serves, and a DEALER for each client."""

import contextlib
import math
import socket
import sys
import threading
from pathlib import Path

import zmq
from zmq.utils import z85

from rtcontrol.errors import InputError
from rtcontrol.link.access import Keys, permitted
from rtcontrol.link.messages import MAX_PACKET, MAX_REPLY
from rtcontrol.link.transport import Transport
from rtcontrol.timing import URGENT_THREADS, BusyPoll

MAX_BACKLOG = 4096  # packets taken in one call, so that a flood cannot hold the caller
# Bytes. A packet that is merely too long is dropped here, because ZeroMQ would close the link, and never connect again.
ABSURD = 1 << 27
GREETING_TIME = 0.3  # seconds in which a ZeroMQ socket greets whoever connects
# Plain integers: arithmetic on pyzmq's enums costs more than the calls themselves.
_NOW, _MORE, _EVENTS, _READABLE = (int(zmq.DONTWAIT), int(zmq.SNDMORE | zmq.DONTWAIT), int(zmq.EVENTS), int(zmq.POLLIN))
_recv, _send, _get = zmq.backend.Socket.recv, zmq.backend.Socket.send, zmq.backend.Socket.get


class _Endpoint(Transport):
    def __init__(self, kind: int, max_bytes: int, queue: int, is_urgent: bool) -> None:
        """If it `is_urgent`, its thread follows the loop to real-time priority."""
        self.context, self._max_bytes = zmq.Context(), max_bytes
        if is_urgent:
            self.context.set(zmq.THREAD_NAME_PREFIX, URGENT_THREADS)
        self.socket = self.context.socket(kind)
        self.socket.linger = 200  # long enough for a last stop to leave, and no hang at exit
        self.socket.maxmsgsize, self.socket.sndhwm = ABSURD, queue
        self._timeout, self._busy_poll = math.nan, BusyPoll(self._readable)

    def _first(self, timeout: float) -> bytes | None:
        if timeout != self._timeout:
            self._timeout, self.socket.rcvtimeo = timeout, math.ceil(timeout * 1000)
        if self.takes_turns:
            self._busy_poll.wait()
        try:
            return _recv(self.socket) if timeout or self._readable() else None
        except zmq.Again:
            return None

    def _readable(self) -> bool:
        return bool(_get(self.socket, _EVENTS) & _READABLE)  # type: ignore[operator]

    def close(self) -> None:
        self.socket.close()
        self.context.term()


class Client(_Endpoint):
    def __init__(self, address: str, keys: Keys, max_bytes: int = MAX_REPLY, is_urgent: bool = True) -> None:
        """`is_urgent` is for a link to a device. What is sent while that is away waits, and its last words are kept.

        Otherwise nothing waits, so that no stop that was meant for one run can reach the next.
        """
        remedy = "--key and --server-key"
        address = permitted(address, encrypted=bool(keys.server), insecure=keys.insecure, remedy=remedy)
        super().__init__(zmq.DEALER, max_bytes, 64, is_urgent)
        self.socket.immediate, self.socket.ipv6 = not is_urgent, "[" in address
        self._address, self._encrypted = address, bool(keys.server)
        if keys.secret and keys.server:
            self.socket.curve_secretkey, self.socket.curve_publickey = (keys.secret, zmq.curve_public(keys.secret))
            self.socket.curve_serverkey = keys.server
        self._failures = self.socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        )
        try:
            self.socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"{address}: cannot connect ({error.strerror}). Check the address.") from None

    def send(self, packet: bytes, peer: bytes = b"") -> None:
        try:
            _send(self.socket, packet, _NOW)
        except zmq.Again:
            self.unsent += 1

    def receive(self, timeout: float) -> list[tuple[bytes, bytes]]:
        first = self._first(timeout)
        packets = [] if first is None else [(b"", first)]
        while not self.takes_turns and len(packets) < MAX_BACKLOG and self._readable():
            packets.append((b"", _recv(self.socket)))
        return [packet for packet in packets if len(packet[1]) <= self._max_bytes]

    def refusal(self) -> str | None:
        event = None
        while self._failures.poll(0):
            event = int.from_bytes(self._failures.recv_multipart()[0][:2], sys.byteorder)  # as in zmq_socket_monitor(3)
        if event is None or (event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL and _closes_unspoken(self._address)):
            return None
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return "our key is not among its allowed clients. Add our .key file there with --allow."
        if self._encrypted:
            return "the server key is wrong, or it uses no keys. Give its own .key file with --server-key."
        return "it needs CURVE keys, or is not ZeroMQ. Give --key and --server-key."

    def close(self) -> None:
        self.socket.disable_monitor()
        self._failures.close(0)
        super().close()


def _closes_unspoken(address: str) -> bool:
    """Whether it closes a connection with no greeting, as a tunnel with nothing behind it does."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not address.startswith("tcp://"):
        return False
    try:
        with socket.create_connection((host.strip("[]"), int(port)), GREETING_TIME) as plain:
            return not plain.recv(1)
    except OSError:
        return True


def _authenticate(asked: "zmq.Socket[bytes]", allowed: frozenset[bytes]) -> None:
    """Answer ZeroMQ's questions (RFC 27) until its context ends. pyzmq's own way needs tornado on Windows."""
    with asked, contextlib.suppress(zmq.ContextTerminated):
        while True:
            version, number, _, _, _, mechanism, *credentials = asked.recv_multipart()
            known = mechanism == b"CURVE" and z85.encode(credentials[0]) in allowed
            asked.send_multipart([version, number, b"200" if known else b"400", b"", b"", b""])


class Server(_Endpoint):
    def __init__(
        self, address: str, keys: Keys, max_bytes: int = MAX_PACKET, queue: int = 2000, is_urgent: bool = True
    ) -> None:
        address = permitted(address, encrypted=bool(keys.allowed), insecure=keys.insecure, remedy="--key and --allow")
        _check_socket_file(address)
        super().__init__(zmq.ROUTER, max_bytes, queue, is_urgent)
        self.socket.ipv6 = "[" in address
        if keys.secret and keys.allowed:
            # Without an authenticator, CURVE lets in anyone who knows the server's public key.
            asked = self.context.socket(zmq.REP)
            asked.linger = 0
            asked.bind("inproc://zeromq.zap.01")
            threading.Thread(target=_authenticate, args=(asked, keys.allowed), daemon=True).start()
            self.socket.curve_secretkey, self.socket.curve_server = keys.secret, True
            self.socket.zap_domain = b"rtcontrol"
        try:
            self.socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"{address}: cannot listen there ({error.strerror}). Choose another address.") from None
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, packet: bytes, peer: bytes = b"") -> None:
        """A ROUTER drops what it cannot deliver, and never blocks."""
        _send(self.socket, peer, _MORE)
        _send(self.socket, packet, _NOW)

    def receive(self, timeout: float) -> list[tuple[bytes, bytes]]:
        packets = []
        peer = self._first(timeout)
        while peer is not None:
            part = _recv(self.socket, 0, False)
            if len(part) <= self._max_bytes:
                packets.append((peer, part.bytes))
            while part.more:  # not ours: discard the extra parts
                part = _recv(self.socket, 0, False)
            more = not self.takes_turns and len(packets) < MAX_BACKLOG and self._readable()
            peer = _recv(self.socket) if more else None
        return packets


def _check_socket_file(address: str) -> None:
    """ZeroMQ deletes whatever is at an ipc path, be it a user's file or a live socket."""
    path = Path(address.removeprefix("ipc://"))
    if not address.startswith("ipc://") or not path.exists():
        return
    if not path.is_socket():
        raise InputError(f"{address}: {path} exists and is not a socket. Choose another path.")
    with socket.socket(socket.AF_UNIX) as probe, contextlib.suppress(OSError):
        probe.connect(str(path))
        raise InputError(f"{address}: something is already listening there. Choose another path.")
