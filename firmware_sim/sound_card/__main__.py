"""The process that a command starts for `--port audio:NAME`. It lasts until its standard input closes.

Its argument is `Settings` as JSON, and its input starts with the secret key that its one client must have. It prints
one line of JSON: its address, or why it has none.
"""

import contextlib
import json
import math
import os
import sys
import threading
import time
import zlib
from pathlib import Path

import platformdirs

from firmware_sim.sound_card.device import Settings, SoundDevice
from firmware_sim.sound_card.stream import Stream
from rtcontrol.errors import InputError, RigFault
from rtcontrol.link import messages as m
from rtcontrol.link.access import keys_of_one
from rtcontrol.link.cards import Card, find_card
from rtcontrol.link.zeromq import Server
from rtcontrol.locks import claim
from rtcontrol.signals import on_interrupt
from rtcontrol.timing import real_time

POLL = 0.02  # seconds
HANDOVER = 2.0  # seconds in which an earlier command's process has surely ramped down and ended
KEY_BYTES = 40
SILENCE = 0.1  # seconds that are played before closing


class Latch:
    """A board keeps its trip while it has power. This process ends with each command, so a file keeps it."""

    def __init__(self, card: Card) -> None:
        folder = platformdirs.user_state_path("rtcontrol", ensure_exists=True)
        end = time.perf_counter() + HANDOVER
        while not claim(card.hardware, folder):
            if time.perf_counter() > end:
                raise RigFault("busy", f"another controller has the sound card '{card.name}'. Stop that one first.")
            time.sleep(POLL)
        self._file, self.trip = Path(folder, f"trip-{zlib.crc32(card.hardware.encode()):08x}"), m.NO_TRIP
        if self._file.exists():
            name = self._file.read_text(errors="replace")
            self.trip = m.TRIPS.index(name) if name in m.TRIPS[1:] else m.CONTROLLER_FAULT

    def keep(self, trip: int) -> None:
        if trip != self.trip:
            with contextlib.suppress(OSError):
                self._file.write_text(m.TRIPS[trip]) if trip else self._file.unlink()
            self.trip = trip


def _serve(stream: Stream, device: SoundDevice, latch: Latch, ending: threading.Event) -> None:
    """If the controller has died, the watchdog trips the core, as it would on a board."""
    core = device.core
    while not (ending.is_set() and core.at_rest):
        time.sleep(POLL)
        if failure := stream.failure():  # the controller must still hear of it
            with stream.lock:
                stream.device = None
                device.take_messages()
                core.trip(failure)
                for _ in range(math.ceil(POLL * core.info.rate_hz)):
                    device.tick(0.0)
        latch.keep(core.board.trip)
    latch.keep(core.board.trip)


def _open(settings: Settings) -> tuple[Card, Latch, Stream]:
    card = find_card(settings.card)
    if card.is_default and not settings.allow_default_output:
        raise InputError(
            f"'{card.name}' is a default output, so this computer's own sounds could reach the shaker. Make another "
            "card the default. To insist, give `init` --allow-default-output, or set audio.allow_default_output = true."
        )
    latch = Latch(card)
    return card, latch, Stream(card, settings)


def main() -> None:
    settings, ending = Settings(**json.loads(sys.argv[1])), threading.Event()
    keys = keys_of_one(os.read(0, KEY_BYTES))
    try:
        card, latch, stream = _open(settings._replace(sensor=(settings.sensor[0], settings.sensor[1])))
    except (InputError, RigFault, OSError) as error:
        fault = error.name if isinstance(error, RigFault) else None
        print(json.dumps({"fault": fault, "text": str(error).removeprefix(f"{fault}: ")}), flush=True)
        return
    server = Server("tcp://127.0.0.1:*", keys)
    device = SoundDevice(card.name, settings, stream.frame_rate, stream.rate_hz, server)
    if latch.trip:
        device.core.trip(latch.trip)

    def follow_parent() -> None:
        while os.read(0, 1):
            pass
        ending.set()

    def interrupt() -> None:
        with stream.lock:
            device.core.trip(m.EMERGENCY_STOP)
        ending.set()

    threading.Thread(target=follow_parent, daemon=True).start()
    with on_interrupt(lambda: threading.Thread(target=interrupt).start()), real_time(settings.priority):
        stream.start(device)
        print(json.dumps({"address": server.address}), flush=True)
        _serve(stream, device, latch, ending)
    # PortAudio can hang as it lets go of a card that has gone. But a JACK server stalls if a client just vanishes.
    giving_up = threading.Timer(HANDOVER, os._exit, [0])
    giving_up.daemon = True
    giving_up.start()
    time.sleep(SILENCE)
    stream.close()
    server.close()


if __name__ == "__main__":
    main()
