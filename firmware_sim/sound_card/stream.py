"""Opening a card through PortAudio, and noticing when it loses frames or goes away."""

import math
import threading
import time
import traceback
from typing import Any

from firmware_sim.sound_card.device import BOTH_WAYS, ONE_WAY, WHOLE, Settings, SoundDevice
from rtcontrol.errors import InputError, RigFault
from rtcontrol.link.cards import Card, load_sounddevice
from rtcontrol.link.messages import CARD_GONE, CONTROLLER_FAULT, NO_TRIP

FRAME_RATES = (48_000, 44_100, 96_000)  # that are tried, in this order
TICKS_PER_PERIOD, LEAST_RATE = 32, 1000  # at the band's upper end; in a second
GONE_AFTER, STARTING = 0.5, 2.0  # seconds with no buffer, and more before the first
WINDOW, LEAST_SLIP = 0.5, 0.002  # seconds


class Slips:
    """Some systems report no dropout. One shows as frames that fall behind the computer's clock, and stay behind."""

    def __init__(self, frame_rate: int) -> None:
        self._rate, self._frames = frame_rate, 0
        self._end, self._least, self._before = 0.0, math.inf, math.inf  # the lag, in this window and the last

    def has_slipped(self, now: float, frames: int) -> bool:
        """The least lag in a window is hardly moved by late callbacks."""
        self._frames += frames
        self._least = min(self._least, now - self._frames / self._rate)
        if now < self._end:
            return False
        slip = self._least - self._before
        self._end, self._before, self._least = now + WINDOW, self._least, math.inf
        return LEAST_SLIP < abs(slip) < math.inf

    def forget(self) -> None:
        """After a dropout that was reported."""
        self._least = self._before = math.inf


def kind_of_dropout(status: Any, has_slipped: bool) -> int:
    ways = (status.input_overflow or status.input_underflow) + (status.output_underflow or status.output_overflow)
    return ONE_WAY if ways == 1 else BOTH_WAYS if ways or has_slipped else WHOLE


def _exclusive(card: Card) -> Any:
    """ASIO and ALSA's own devices need no asking. On macOS a card stays shared, and this only sets its rate."""
    library = load_sounddevice()
    if "WASAPI" in card.system:
        return library.WasapiSettings(exclusive=True)
    if "Core Audio" in card.system:
        return library.CoreAudioSettings(change_device_parameters=True, fail_if_conversion_required=True)
    return None


def tick_rate(frame_rate: int, settings: Settings) -> int | None:
    """A whole number of frames must make a tick."""
    if settings.rate_hz:
        return None if frame_rate % settings.rate_hz else settings.rate_hz
    least = max(math.ceil(TICKS_PER_PERIOD * settings.band_hz[1]), LEAST_RATE)
    return next((rate for rate in range(least, frame_rate // 4) if frame_rate % rate == 0), None)


class Stream:
    """It plays silence while its device is at rest, and once that is taken away."""

    def __init__(self, card: Card, settings: Settings) -> None:
        library, problem = load_sounddevice(), "no rate that it has is a multiple of link.rate_hz"
        self.device: SoundDevice | None = None
        self.lock, self._trip, self._called = threading.Lock(), NO_TRIP, math.inf
        # Two outputs, with the second silent: some systems would copy a single one to both.
        channels = 1, min(card.output["max_output_channels"], 2)
        opening: dict[str, Any] = {
            "device": (card.input["index"], card.output["index"]),
            "channels": channels,
            "dtype": "float32",
            "latency": settings.buffer_ms * 1e-3 if settings.buffer_ms else "low",
            "extra_settings": _exclusive(card),
            "dither_off": True,
            "callback": self._exchange,
        }
        for rate in dict.fromkeys((*FRAME_RATES, round(card.output["default_samplerate"]))):
            if ticks := tick_rate(rate, settings):
                try:
                    self._stream = library.Stream(rate, **opening)
                except library.PortAudioError as error:
                    problem = str(error) if rate == FRAME_RATES[0] or "link" in problem else problem
                    continue
                self.frame_rate, self.rate_hz, self._slips = rate, ticks, Slips(rate)
                return
        if "unavailable" in problem.lower():
            raise RigFault("busy", f"another program has the sound card '{card.name}'. Close it first.")
        raise InputError(f"The sound card '{card.name}' cannot be opened: {problem}. Run `rtcontrol init` for it.")

    def _exchange(self, heard: Any, played: Any, frames: int, _: Any, status: Any) -> None:
        played[:] = 0
        self._called = now = time.perf_counter()
        if status:
            self._slips.forget()
        dropout = kind_of_dropout(status, self._slips.has_slipped(now, frames))
        with self.lock:
            try:
                if self.device:
                    played[:, 0] = self.device.exchange(heard[:, 0], dropout)
            except Exception:  # it cannot pass through PortAudio
                self.device, self._trip = None, CONTROLLER_FAULT
                traceback.print_exc()

    def start(self, device: SoundDevice) -> None:
        """The thread that calls back is made here, and so has this one's priority."""
        self.device, self._called = device, time.perf_counter() + STARTING
        self._stream.start()

    def failure(self) -> int:
        """The trip that has ended it, if any. It stays ended, even if the card comes back."""
        if not self._trip and time.perf_counter() - self._called > GONE_AFTER:
            self._trip = CARD_GONE
        return self._trip

    def close(self) -> None:
        """It first plays what it has buffered."""
        with self.lock:
            self.device = None
        self._stream.stop()
        self._stream.close()
