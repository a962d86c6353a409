"""What both transports offer, and opening the right one for an address."""

from abc import ABC, abstractmethod

from rtcontrol.errors import InputError
from rtcontrol.link.access import Keys


class Transport(ABC):
    """Carries whole packets. No call blocks beyond its timeout, and a dead link raises `RigFault`."""

    advice: tuple[str, ...] = ()  # what the user should know about this link
    takes_turns = False  # True in lockstep, where a reply comes at once and no backlog can build up

    @abstractmethod
    def send(self, packet: bytes, peer: bytes = b"") -> None:
        """A packet that cannot go at once is dropped: the far end counts it as lost."""

    @abstractmethod
    def receive(self, timeout: float) -> list[tuple[bytes, bytes]]:
        """Every (peer, packet) that has come, waiting up to `timeout` seconds if there is none."""

    @abstractmethod
    def close(self) -> None: ...

    def babble(self, junk: bytes) -> None:
        """Send bytes that are no packet, to try the far end's recovery."""
        self.send(junk)

    def rival(self) -> str | None:
        """A sentence on another program that is using this link, if the transport can tell."""
        return None

    def refusal(self) -> str | None:
        """Why the far end will not talk, if the transport can tell."""
        return None


def is_zmq(address: str) -> bool:
    return address.startswith(("tcp://", "ipc://"))


def connect(address: str, baud: int, keys: Keys) -> Transport:
    """The controller's end."""
    from rtcontrol.link import serial_port, zeromq

    unused = _unused_keys(address, keys, keys.server, "--server-key")
    transport = zeromq.Client(address, keys) if is_zmq(address) else serial_port.open_port(address, baud)
    transport.advice += unused
    return transport


def listen(address: str, baud: int, keys: Keys) -> Transport:
    """The device's end."""
    from rtcontrol.link import serial_port, zeromq

    unused = _unused_keys(address, keys, keys.allowed, "--allow")
    transport = zeromq.Server(address, keys) if is_zmq(address) else serial_port.serve_port(address, baud)
    transport.advice += unused
    return transport


def _unused_keys(address: str, keys: Keys, other_end: object, flag: str) -> tuple[str, ...]:
    """Keys that were given, but would not protect this link, are refused on a network and mentioned on a cable."""
    if not keys.secret or (is_zmq(address) and other_end):
        return ()
    for_monitors = flag == "--server-key" and keys.allowed and not keys.server
    if is_zmq(address):
        problem, remedy = f"a key protects {address} only together with {flag}", f"Give {flag} too"
    else:
        problem, remedy = f"keys cannot protect {address}, which is not ZeroMQ", "Use a tcp:// address"
    if "://" in address and not (keys.insecure or for_monitors):
        raise InputError(
            f"{problem[0].upper()}{problem[1:]}. {remedy}, leave the keys out, or accept that with --insecure."
        )
    return (f"The link is not encrypted: {problem}.",)
