"""What a run can start for itself: a simulated device, a sound card's process and a monitor."""

import contextlib
import importlib
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tomlkit
import zmq

from rtcontrol.errors import InputError, RigFault
from rtcontrol.link.access import is_local, keys_of_one, users_key_file
from rtcontrol.link.addresses import SOUND_CARD, in_this_process, own_processes
from rtcontrol.link.cards import list_cards
from rtcontrol.rig.rig import Rig

MONITOR_START_TIME, CARD_CLOSING_TIME = 15.0, 20.0  # seconds
PYTHON = sys.executable, "-P", "-m"  # with -P, no file in the working folder can pass for a module
# So that Ctrl-C reaches only the controller, which then ramps the device down.
APART: dict[str, Any] = {"start_new_session": True, "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}


@contextlib.contextmanager
def device_in_lockstep(rig: Rig, seed: int) -> Iterator[str]:
    """It only takes turns with the controller, and a process of its own would make each turn several times as long."""
    transport = importlib.import_module("firmware_sim.direct").Direct(rig, seed)
    address = f"lockstep:{id(transport):x}"
    in_this_process[address] = transport
    try:
        yield address
    finally:
        del in_this_process[address]


@contextlib.contextmanager
def simulated_device(rig: Rig, seed: int, *options: str) -> Iterator[str]:
    """Yield the address of a device that lasts as long as this block, or this process."""
    with tempfile.TemporaryDirectory(prefix="rtcontrol-") as folder:
        keys = rig.keys.model_dump(exclude_none=True, exclude={"access"})
        if rig.functions:
            raise rig.error("model", "has no file, and a simulated device needs one. Write one, or give a port")
        if keys["model"].endswith(".py"):
            keys["model"] = _as_text(Path(rig.oscillator.file).absolute(), Path(folder))
        file = Path(folder, "rig.toml")
        file.write_text(tomlkit.dumps(keys), encoding="utf-8")
        port = f"{folder}/port" if rig.link.transport == "serial" and os.name == "posix" else "tcp://127.0.0.1:*"
        command = [*PYTHON, "firmware_sim", str(file), "--port", port, "--seed", str(seed), "--with-parent", *options]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "errors": "surrogateescape"}
        said = Path(folder, "messages")
        with said.open("wb") as messages, subprocess.Popen(command, stderr=messages, **pipes, **APART) as process:
            assert process.stdout
            if not (address := process.stdout.readline().strip()):
                why = said.read_text(encoding="utf-8", errors="replace").strip()
                raise RigFault("no-device", f"the simulated device did not start. {why}")
            yield address


@contextlib.contextmanager
def reached(rig: Rig, address: str, any_rate: bool = False) -> Iterator[str]:
    """Yield the address to connect to. For a sound card, that of a process which lasts as long as this block."""
    if not address.startswith(SOUND_CARD):
        yield address
        return
    if not ((audio := rig.keys.audio) and (shaker := rig.keys.shaker)):
        remedy = f"Write a rig file with `rtcontrol init --port {SOUND_CARD}NAME`. {list_cards().removesuffix('.')}"
        raise rig.error("audio" if rig.keys.shaker else "shaker", f"is missing, and a sound card needs it. {remedy}")
    settings = audio.model_dump() | {
        "card": address.removeprefix(SOUND_CARD).strip(),
        "rate_hz": None if any_rate else rig.link.rate_hz,
        "band_hz": shaker.band_hz,
        "sensor": rig.sensors()[0],
        "max_forcing": shaker.max_forcing,
        "watchdog_ms": math.ceil(rig.safety.watchdog_ms),
        "priority": rig.keys.host.priority and rig.keys.host.priority + 1,
    }
    command, pipe = [*PYTHON, "firmware_sim.sound_card", json.dumps(settings)], subprocess.PIPE
    with (
        tempfile.TemporaryFile() as said,  # ALSA prints much, even when all is well
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=said, **APART) as process,
        contextlib.ExitStack() as stack,
    ):
        assert process.stdin and process.stdout
        stack.callback(_let_end, process)
        secret = zmq.curve_keypair()[1]  # so that nobody else can connect. Any user could read it in a command line.
        os.write(process.stdin.fileno(), secret)
        answer = next((json.loads(line) for line in process.stdout if line.startswith(b"{")), None)
        if not answer:
            said.seek(0)
            why = said.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise RigFault("no-device", f"the sound card's process did not start. {why}")
        if "address" not in answer:
            raise RigFault(answer["fault"], answer["text"]) if answer["fault"] else InputError(answer["text"])
        own_processes[answer["address"]] = keys_of_one(secret)
        stack.callback(own_processes.pop, answer["address"])
        yield answer["address"]


def _let_end(process: "subprocess.Popen[bytes]") -> None:
    """It ramps down once its input closes. A card's driver may hang, however."""
    assert process.stdin
    process.stdin.close()
    try:
        process.wait(CARD_CLOSING_TIME)
    except subprocess.TimeoutExpired:
        process.kill()


def _as_text(file: Path, scratch: Path) -> str:
    """TOML cannot hold a path that is not UTF-8, so such a file is named through a link."""
    if str(file).isprintable():
        return str(file)
    (scratch / "model").symlink_to(file.parent)
    return f"model/{file.name}"


def start_monitor(address: str, rig: Rig, knocking: Callable[[], bool]) -> None:
    """Wait until it is up or has failed. It reports its own troubles, and outlives the run to show the end."""
    command = [*PYTHON, "rtcontrol", "monitor", re.sub(r"//(0\.0\.0\.0|\[::]):", "//127.0.0.1:", address)]
    access = rig.keys.access
    if access.allowed_clients and access.key_file:
        command += ["--key", str(rig.folder / access.key_file), "--server-key", str(rig.folder / access.key_file)]
    elif not is_local(address):
        command.append("--insecure")
    elif not users_key_file().is_file():
        raise InputError(f"A monitor needs {users_key_file()}, which cannot be written. Make that folder writable.")
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, **APART)
    deadline = time.monotonic() + MONITOR_START_TIME
    while process.poll() is None and time.monotonic() < deadline and not knocking():
        pass
