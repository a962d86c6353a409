"""Opening a card through PortAudio, and noticing when it loses frames or goes away."""

import math
import threading
import time
from typing import Any

from firmware_sim.sound_card.device import BOTH_WAYS, ONE_WAY, WHOLE, Settings, SoundDevice
from rtcontrol.errors import InputError, RigFault
from rtcontrol.link.cards import Card, load_sounddevice

FRAME_RATES = (48_000, 44_100, 96_000)  # that are tried, in this order
TICKS_PER_PERIOD, LEAST_RATE = 32, 1000  # at the band's upper end; in a second
GONE_AFTER = 0.5  # seconds with no buffer
WINDOW, LEAST_SLIP = 0.5, 0.002  # seconds


class Slips:
    """Some systems report no dropout. One shows as frames that fall behind the computer's clock, and stay behind."""

    def __init__(self, frame_rate: int) -> None:
        self._rate, self._frames, self._longest = frame_rate, 0, 0
        self._end, self._least, self._before = 0.0, math.inf, math.inf  # the lag, in this window and the last

    def has_slipped(self, now: float, frames: int) -> bool:
        self._frames, self._longest = self._frames + frames, max(self._longest, frames)
        self._least = min(self._least, now - self._frames / self._rate)
        if now < self._end:
            return False
        slip = self._least - self._before
        self._end, self._before, self._least = now + WINDOW, self._least, math.inf
        return slip > max(0.8 * self._longest / self._rate, LEAST_SLIP)

    def forget(self) -> None:
        """After a dropout that was reported."""
        self._least = self._before = math.inf


def _exclusive(card: Card) -> Any:
    """ASIO and ALSA's own devices need no asking."""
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
    """It plays silence until it is given a `device`, and again once that is taken away."""

    def __init__(self, card: Card, settings: Settings) -> None:
        library, problem = load_sounddevice(), "no rate that it has is a multiple of link.rate_hz"
        self.device: SoundDevice | None = None
        self.lock, self.failure, self._called = threading.Lock(), "", time.perf_counter()
        # Two outputs, with the second silent: some systems would copy a single one to both.
        channels = 1, min(card.output["max_output_channels"], 2)
        opening: dict[str, Any] = {
            "device": (card.input["index"], card.output["index"]),
            "channels": channels,
            "dtype": "float32",
        }
        opening |= {
            "latency": "low",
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
                self._stream.start()
                return
        if "unavailable" in problem.lower():
            raise RigFault("busy", f"another program has the sound card '{card.name}'. Close it first.")
        raise InputError(f"The sound card '{card.name}' cannot be opened: {problem}. Run `rtcontrol init` for it.")

    def _exchange(self, heard: Any, played: Any, frames: int, _: Any, status: Any) -> None:
        played[:] = 0
        self._called = now = time.perf_counter()
        ways = (status.input_overflow or status.input_underflow) + (status.output_underflow or status.output_overflow)
        if ways:
            self._slips.forget()
        dropout = ONE_WAY if ways == 1 else BOTH_WAYS if self._slips.has_slipped(now, frames) or ways else WHOLE
        with self.lock:
            try:
                if self.device:
                    played[:, 0] = self.device.exchange(heard[:, 0], dropout)
            except Exception as error:  # it cannot pass through PortAudio
                self.device, self.failure = None, repr(error)

    @property
    def is_gone(self) -> bool:
        return bool(self.failure) or time.perf_counter() - self._called > GONE_AFTER

    def close(self) -> None:
        """It first plays what it has buffered."""
        with self.lock:
            self.device = None
        self._stream.stop()
        self._stream.close()
