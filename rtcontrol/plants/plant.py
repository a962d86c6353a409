"""The interface between the loop and whatever it drives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from rtcontrol.control.rows import Sample
from rtcontrol.control.setup import Timing
from rtcontrol.errors import RigFault
from rtcontrol.models.jit import Array


class Plant(ABC):
    """Write `read` and `apply`. The other methods suit a plant that is always running.

    Only `open`, `read` and `close` may block. A failure is a `RigFault`. If `read` stays blocked, `trip` and `close`
    are called, from another thread if need be.
    """

    timing = Timing()
    real_time = True  # False if the plant waits for each command, as a simulation can
    status = "disarmed"  # or "armed", "stopping" or "tripped"
    identity: str | None = None  # what the plant calls itself, for the log
    exciter_sensors: Sequence[tuple[str, str]] = ()  # name and SI unit of each that follows the rig's own, once open
    block = 1  # samples that come at once
    advice: Sequence[str] = ()  # for the user, once the plant is open

    def open(self) -> None:  # noqa: B027
        """Connect. Nothing may move yet."""

    @abstractmethod
    def read(self) -> Sequence[Sample]:
        """Wait for a sample, and return all that came since the last call, oldest first."""

    @abstractmethod
    def apply(self, start: int, inputs: Array) -> None:
        """Use `inputs[k]` from sample `start + k` to the next. The array is reused: copy it to keep it."""

    def arm(self) -> None:
        """Start the forcing. The loop waits for the status "armed" and a sample with level 1."""
        self.status = "armed"

    def set_forcing(self, share: float) -> None:
        """From the next arming on, force with this share of the rig file's amplitude. A sample's level counts it in."""
        raise NotImplementedError

    def disarm(self) -> None:
        """Ramp down. The loop goes on until `at_rest`."""
        self.status = "disarmed"

    def trip(self, emergency: bool) -> None:
        """Ramp down and stay down until `clear`."""
        self.status = "tripped"

    def trip_cause(self) -> RigFault:
        """Why the status is "tripped"."""
        return RigFault("tripped", "the plant tripped. Remove the cause and clear it.")

    def clear(self) -> None:
        self.status = "disarmed"

    def at_rest(self) -> bool:
        return self.status in ("disarmed", "tripped")

    def known_start(self) -> list[float] | None:
        """The exact state at sample 0, for a simulation that is given one."""
        return None

    def wait(self) -> None:  # noqa: B027
        """Called now and then while a plant that is not `real_time` is kept waiting."""

    def close(self) -> None:  # noqa: B027
        """Let go. It is called however the run ends, once `open` has succeeded."""
