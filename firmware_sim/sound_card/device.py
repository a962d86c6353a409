"""The core between a transport and a card's buffers. Nothing here knows PortAudio, or waits."""

import collections
import math
from typing import NamedTuple

import numpy as np

from firmware_sim.core import Core, ShakerLimits
from firmware_sim.sound_card.resampling import Resampler
from rtcontrol.link import messages as m
from rtcontrol.link.cards import CLIPPED
from rtcontrol.link.transport import Transport
from rtcontrol.models.jit import Array

CLIPPED_FRAMES = 3  # in one buffer. Fewer may be a spark.
DROPOUT_SECONDS = 10  # over which dropouts are counted
MIN_RAMP_UP_MS, MIN_HZ = 40, 1.0
WHOLE, BOTH_WAYS, ONE_WAY = range(3)  # whether the stream has lost frames since the last buffer


class Settings(NamedTuple):
    """In SI, and from the rig file."""

    card: str  # a part of its name
    rate_hz: int | None  # of the ticks. With none, one is chosen that suits the band.
    band_hz: tuple[float, float]
    sensor: tuple[str, str]  # name and unit
    sensor_full_scale: float
    output_full_scale_v: float
    max_forcing: float
    watchdog_ms: int
    max_dropouts: int
    allow_default_output: bool
    priority: int
    buffer_ms: float | None = None  # or the shortest that the system suggests


class SoundDevice:
    def __init__(self, name: str, settings: Settings, frame_rate: int, rate_hz: int, transport: Transport) -> None:
        most = min(settings.max_forcing, settings.output_full_scale_v)
        channels = [("drive", "V", most, 2 * most * rate_hz)]
        limits = CLIPPED * settings.sensor_full_scale, most, "V"
        info = m.Info(name[:60], rate_hz, settings.watchdog_ms, False, *limits, channels, [settings.sensor])
        shaker = ShakerLimits(min_ramp_up_ms=MIN_RAMP_UP_MS, min_hz=MIN_HZ, max_hz=rate_hz / 8)
        self.core = Core(info, shaker, first_index=int(np.random.default_rng().integers(m.WRAP)))
        self._settings, self._transport, self._resampler = settings, transport, Resampler(frame_rate // rate_hz)
        self._owner, self._ticks, self._flags = b"", 0, 0
        self._dropouts = collections.deque[int](maxlen=settings.max_dropouts + 1)  # the ticks of the latest

    def exchange(self, heard: Array, dropout: int = WHOLE) -> Array:
        """The frames to play for those that were heard, both as shares of full scale."""
        self.take_messages()
        core, settings, outputs = self.core, self._settings, []
        if dropout:
            self._count_dropout(dropout)
        if core.board.state == m.ARMED and np.count_nonzero(np.abs(heard) > CLIPPED) >= CLIPPED_FRAMES:
            core.trip(m.CLIPPED_INPUT)
        for reading in self._resampler.to_ticks(heard):
            self.tick(reading * settings.sensor_full_scale)
            outputs.append(core.outputs().shaker / settings.output_full_scale_v)
        return self._resampler.to_frames(outputs, len(heard))

    def _count_dropout(self, dropout: int) -> None:
        """One that strikes only the input or only the output may have moved the one against the other for good."""
        self._flags = m.DEVICE_LATE
        if self.core.board.state == m.ARMED:
            self._dropouts.append(self._ticks)
            is_full = len(self._dropouts) == self._dropouts.maxlen
            span = self._ticks - self._dropouts[0] if is_full else math.inf
            if dropout == ONE_WAY or span < DROPOUT_SECONDS * self.core.info.rate_hz:
                self.core.trip(m.DROPOUT)

    def take_messages(self) -> None:
        for peer, packet in self._transport.receive(0):
            if (message := m.decode(packet)) and (reply := self.core.receive(message)):
                self._owner = peer if reply[0] == m.INFO else self._owner
                self._transport.send(m.encode(*reply), peer)

    def tick(self, reading: float) -> None:
        """The first after a dropout is flagged as late."""
        sample = self.core.tick([reading], False, self._flags)
        self._ticks, self._flags = self._ticks + 1, 0
        if message := self.core.outgoing(sample):
            self._transport.send(m.encode(*message), self._owner)
