"""What both transports offer, and opening the right one for an address."""

from abc import ABC, abstractmethod

from rtcontrol.link.access import Keys


class Transport(ABC):
    """Carries whole packets. No call blocks beyond its timeout, and a dead link raises `RigFault`."""

    advice = ""  # something that the user should know about this link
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

    def refusal(self) -> str | None:
        """Why the far end will not talk, if the transport can tell."""
        return None


def is_zmq(address: str) -> bool:
    return address.startswith(("tcp://", "ipc://"))


def connect(address: str, baud: int, keys: Keys) -> Transport:
    """The controller's end."""
    from rtcontrol.link import serial_port, zeromq

    return zeromq.Client(address, keys) if is_zmq(address) else serial_port.open_port(address, baud)


def listen(address: str, baud: int, keys: Keys) -> Transport:
    """The device's end."""
    from rtcontrol.link import serial_port, zeromq

    return zeromq.Server(address, keys) if is_zmq(address) else serial_port.serve_port(address, baud)
