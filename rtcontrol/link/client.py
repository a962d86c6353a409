"""The controller's side of a conversation with a device: the handshake and the session."""

import contextlib
import secrets
import time
from typing import Any

from rtcontrol.errors import InputError, RigFault
from rtcontrol.link import messages
from rtcontrol.link.messages import Info, Message, decode, encode
from rtcontrol.link.transport import Transport

BOOT_TIME = 5.0  # seconds: opening a port resets many boards
LEASE_TIME = 1.5  # seconds: a dead controller's hold on a device lapses within this
ANY_STEPS = [round(messages.WRAP / 64 * 1.2**k) for k in sorted(range(-50, 16), key=abs)]
TOO_NEW = "the device speaks neither version 1 of the protocol nor version 2. Update rtcontrol."


class Client:
    def __init__(self, transport: Transport, address: str, phase_step: int | None, version: int = 1) -> None:
        """Take ownership of the device, in this version of the protocol or else in the first. Nothing moves.

        With no `phase_step`, it looks for one that the device takes: only INFO tells the rate that it depends on.
        """
        self.transport, self.address = transport, address
        self.session = secrets.randbelow(messages.WRAP - 1) + 1
        self.damaged = 0  # packets that failed their checks
        self._early: list[Message] = []
        try:
            self.info = self._greet(list(ANY_STEPS) if phase_step is None else [phase_step], version)
        except BaseException:
            transport.close()
            raise

    def send(self, kind: int, *fields: Any) -> None:
        self.transport.send(encode(kind, self.session, *fields))

    def stop(self, trip: int) -> None:
        self.transport.send(encode(messages.STOP, trip))

    def receive(self, timeout: float) -> list[Message]:
        received, self._early = self._early, []
        for _, packet in self.transport.receive(0 if received else timeout):
            if message := decode(packet):
                received.append(message)
            else:
                self.damaged += 1
        return received

    def close(self) -> None:
        with contextlib.closing(self.transport), contextlib.suppress(RigFault):
            self.send(messages.BYE)

    def _greet(self, phase_steps: list[int], version: int) -> Info:
        began = asked = time.perf_counter() - 1
        busy, refused = False, 0.0  # when the newer version was, whose refusals may still be on their way
        while (now := time.perf_counter()) < began + 1 + (LEASE_TIME if busy else BOOT_TIME):
            if now - asked > 0.05:
                self.transport.send(encode(messages.HELLO, version, self.session, phase_steps[0]))
                asked = now
            received = self.receive(0.05)
            for position, message in enumerate(received):
                if message[0] == messages.INFO and message[2] == self.session:
                    info = Info.parse(message)
                    if info is None or info.version > version:
                        raise RigFault("wrong-version", TOO_NEW)
                    self._early, self.damaged = received[position + 1 :], 0
                    return info
                if message[:3] == [messages.REFUSED, self.session, messages.BAD_VERSION]:
                    if version == 1 and now - refused > 0.5:
                        raise RigFault("wrong-version", TOO_NEW)
                    version, refused = 1, now if version > 1 else refused
                if message[:3] == [messages.REFUSED, self.session, messages.BAD_SETTING]:
                    if phase_steps := phase_steps[1:]:
                        self.session = self.session % (messages.WRAP - 1) + 1  # outdates further refusals
                        asked = began
                        continue
                    raise InputError(
                        f"The device at {self.address} refuses the forcing's frequency as outside its range. "
                        "Check forcing_hz, which is parameters.omega times scale.natural_frequency_hz."
                    )
                busy = busy or message[:3] == [messages.REFUSED, self.session, messages.BUSY]
            if reason := self.transport.refusal():
                raise RigFault("wrong-key", f"{self.address} refused the connection: {reason}")
        if busy:
            raise RigFault("busy", f"another controller owns the device at {self.address}. Stop that one first.")
        if rival := self.transport.rival():
            raise RigFault("busy", rival)
        remedy = "Only garbage came: check link.baud" if self.damaged else "Check that it is on, and the address"
        raise RigFault("no-device", f"no device answered at {self.address}. {remedy}.")
