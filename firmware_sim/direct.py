"""The simulated device in the controller's own process, in lockstep. The same packets pass, with no wire between."""

from firmware_sim.device import Device
from firmware_sim.faults import Faults
from rtcontrol.link.transport import Transport
from rtcontrol.rig.rig import Rig

Packets = list[tuple[bytes, bytes]]


class DevicesEnd(Transport):
    def __init__(self) -> None:
        self.sent: Packets = []

    def send(self, packet: bytes, peer: bytes = b"") -> None:
        self.sent.append((peer, packet))

    def receive(self, timeout: float) -> Packets:
        return []

    def close(self) -> None:
        pass


class Direct(Transport):
    """The controller's end. The device runs only while the controller waits for it."""

    def __init__(self, rig: Rig, seed: int) -> None:
        self._device, self._end = Device(rig, Faults(), lockstep=True, seed=seed), DevicesEnd()
        self._device.transport = self._end
        self._coming: Packets = []

    def send(self, packet: bytes, peer: bytes = b"") -> None:
        self._coming.append((peer, packet))

    def receive(self, timeout: float) -> Packets:
        coming, self._coming = self._coming, []
        self._device.take_turn(coming)
        sent, self._end.sent = self._end.sent, []
        return sent

    def close(self) -> None:
        self.receive(0)
