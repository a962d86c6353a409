"""`shaker-any` behind a sound card's sockets, as a JACK client with one input and one output. Linux only.

    python tools/jack_rig.py SEED DELAY_MS FOLDER

Its name as a sound card is "shaker". On SIGUSR1 it writes its true motion to FOLDER/witness.npz.
"""

import contextlib
import dataclasses
import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import rtcontrol
from firmware_sim.any_rig.parts import draw_parts
from firmware_sim.any_rig.physics import AnyPhysics, describe_any
from rtcontrol.models.jit import Array
from rtcontrol.rig.any_rig import draw_outline

FRAME_RATE, BUFFER, NAME = 48_000, 256, "shaker"
COUPLING_HZ = 2.0  # of the card's output and, where the manual allows that, of its input
HEADROOM = 1.5  # the output's full scale over the greatest forcing
KEPT_SECONDS, EVERY = 8, 8  # of the true motion, and of which frames


class Sockets:
    """All between the frames that a card plays and those that it hears."""

    def __init__(self, seed: int, delay_ms: float) -> None:
        rig, parts, self.sheet = rtcontrol.load_rig("shaker-any", seed=seed), draw_parts(seed), draw_outline(seed).sheet
        finer, info = FRAME_RATE / self.sheet.rate_hz, describe_any(rig, parts, False)[0]
        quicker = {"tick": parts.tick / finer, "delay_steps": round(parts.delay_steps * finer / parts.steps)}
        self.parts = dataclasses.replace(parts, steps=1, noise=parts.noise * math.sqrt(finer), **quicker)  # type: ignore[arg-type]
        self._physics = AnyPhysics(rig, self.parts, dataclasses.replace(info, rate_hz=FRAME_RATE), seed)
        self.full_scale, self.volts = info.travel / 0.95, HEADROOM * self.sheet.max_forcing
        further = max(round(delay_ms * 1e-3 * FRAME_RATE) - BUFFER, 0)  # JACK's loop has one buffer of its own
        self._line, self._couplings = np.zeros(further), [np.zeros(1), np.zeros(1)]
        self.seen = np.zeros((KEPT_SECONDS * FRAME_RATE // EVERY, 2))  # a ring of volts played, and true positions
        self.frames, self.reach, self._travel = 0, 0.0, 1e-3 * self.sheet.travel_mm

    def facts(self) -> list[str]:
        """For `rtcontrol init`."""
        sheet = self.sheet
        limits = "--band-hz", *sheet.band_hz, "--travel-mm", sheet.travel_mm, "--max-forcing", sheet.max_forcing
        scales = "--sensor-full-scale", self.full_scale, "--output-full-scale-v", self.volts
        return list(map(str, (*limits, "--sensor", sheet.measures, *scales)))

    def _coupled(self, place: int, frames: Array) -> Array:
        fading = math.exp(-2 * math.pi * COUPLING_HZ / FRAME_RATE)
        passed, self._couplings[place] = lfilter([1, -1], [1, -fading], frames, zi=self._couplings[place])
        return np.asarray(passed)

    def answer(self, played: Array) -> Array:
        line, drives = np.concatenate([self._line, self.volts * played]), np.zeros((len(played), 5))
        drives[:, 4], self._line = self._coupled(0, line[: len(played)]), line[len(played) :]
        positions, readings, _ = self._physics.run(drives)
        places = np.arange(self.frames, self.frames + len(played), EVERY) // EVERY % len(self.seen)
        self.seen[places, 0], self.seen[places, 1] = self.volts * played[::EVERY], positions[::EVERY]
        self.frames, self.reach = (
            self.frames + len(played),
            max(self.reach, float(np.abs(positions).max()) / self._travel),
        )
        heard = readings[:, 0] / self.full_scale
        needs_dc = not self.parts.derivative or self.parts.oscillator == "wells"
        return (heard if needs_dc else self._coupled(1, heard)).clip(-1, 1)

    def latest(self) -> Array:
        return np.roll(self.seen, -(self.frames // EVERY), axis=0)


def main() -> None:
    import jack

    sockets, folder = Sockets(int(sys.argv[1]), float(sys.argv[2])), Path(sys.argv[3])
    client, ending = jack.Client(NAME, no_start_server=True), threading.Event()
    amplifier, sensor = client.inports.register("amplifier"), client.outports.register("sensor")

    def process(frames: int) -> None:
        sensor.get_array()[:] = sockets.answer(amplifier.get_array().astype(float))

    def tell(*_: object) -> None:
        np.savez(folder / "draft.npz", seen=sockets.latest(), reach=sockets.reach)
        (folder / "draft.npz").replace(folder / "witness.npz")

    client.set_process_callback(process)
    signal.signal(signal.SIGUSR1, tell)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    sockets.answer(np.zeros(128))
    with client:
        print(json.dumps(sockets.facts()), flush=True)
        ending.wait()


@dataclasses.dataclass
class Lab:
    facts: list[str]
    server: "subprocess.Popen[bytes]"
    rig: "subprocess.Popen[bytes]"
    folder: Path

    def witness(self) -> tuple[Array, Array, float]:
        """The volts that were played and the true displacement, over the last seconds. Then the furthest so far,
        as a share of the travel.
        """
        (file := self.folder / "witness.npz").unlink(missing_ok=True)
        self.rig.send_signal(signal.SIGUSR1)
        while not file.exists() and self.rig.poll() is None:
            time.sleep(0.01)
        with np.load(file) as saved:
            return saved["seen"][:, 0], saved["seen"][:, 1], float(saved["reach"])


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(3)
    process.kill()


@contextlib.contextmanager
def lab(seed: int, delay_ms: float, folder: Path) -> Iterator[Lab]:
    """A JACK server of its own, with the rig on it. Within the block, commands reach no other server."""
    name, before = f"rtcontrol-{os.getpid()}", dict(os.environ)
    os.environ.update(JACK_DEFAULT_SERVER=name, JACK_NO_START_SERVER="1", JACK_NO_AUDIO_RESERVATION="1")
    os.environ.update(XDG_STATE_HOME=str(folder / "state"))
    serve = [
        "jackd",
        "-n",
        name,
        "-S",
        "-R",
        "-P",
        "80",
        "-t",
        "5000",
        "-d",
        "dummy",
        "-r",
        str(FRAME_RATE),
        "-p",
        str(BUFFER),
    ]
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: (os.environ.clear(), os.environ.update(before)))  # type: ignore[func-returns-value]
        for is_last_try in (False, True):  # a server can fail to start, if another was killed or starts with it
            server = stack.enter_context(subprocess.Popen(serve, **quiet))
            stack.callback(_end, server)
            if not subprocess.run(["jack_wait", "--wait", "--timeout", "30"], check=is_last_try, **quiet).returncode:
                break
            _end(server)
        command = [sys.executable, __file__, str(seed), str(delay_ms), str(folder)]
        rig = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(_end, rig)
        assert rig.stdout
        yield Lab(json.loads(rig.stdout.readline()), server, rig, folder)


if __name__ == "__main__":
    main()
