"""What both transports offer."""

from abc import ABC, abstractmethod


class Transport(ABC):
    """Carries whole packets. No call blocks beyond its timeout, and a dead link raises `RigFault`."""

    advice: tuple[str, ...] = ()  # what the user should know about this link
    unsent = 0  # packets that could not be sent
    takes_turns = False  # True in lockstep, where a reply comes at once and no backlog can build up

    @abstractmethod
    def send(self, packet: bytes, peer: bytes = b"") -> None:
        """A packet that cannot go at once is dropped, and counted in `unsent`."""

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
