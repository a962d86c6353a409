"""The processes that a run can start for itself: a simulated device and a monitor."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import tomlkit

from rtcontrol.errors import RigFault
from rtcontrol.models.model import BUILT_IN
from rtcontrol.rig.rig import Rig

MONITOR_START_TIME = 15.0  # seconds


@contextlib.contextmanager
def simulated_device(rig: Rig, lockstep: bool, seed: int) -> Iterator[str]:
    """Yield the address of a device that lasts as long as this block, or this process."""
    with tempfile.TemporaryDirectory(prefix="rtcontrol-") as folder:
        keys = rig.keys.model_dump(exclude_none=True, exclude={"access"})
        if rig.functions:
            raise rig.error(
                "model", "has no file, and a simulated device needs one. Write a model file, or give a port"
            )
        if keys["model"] not in BUILT_IN:
            keys["model"] = rig.oscillator.file
        file = Path(folder, "rig.toml")
        file.write_text(tomlkit.dumps(keys), encoding="utf-8")
        port = f"{folder}/port" if rig.link.transport == "serial" and os.name == "posix" else "tcp://127.0.0.1:*"
        command = [
            sys.executable,
            "-P",
            "-m",
            "firmware_sim",
            str(file),
            "--port",
            port,
            "--seed",
            str(seed),
            "--with-parent",
        ]
        with (
            Path(folder, "messages").open("w+", encoding="utf-8") as messages,
            # In a session of its own, so that Ctrl-C reaches only the controller, which then ramps it down.
            subprocess.Popen(
                command + ["--lockstep"] * lockstep,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=messages,
                text=True,
                start_new_session=True,
            ) as process,
        ):
            assert process.stdout
            if not (address := process.stdout.readline().strip()):
                messages.seek(0)
                raise RigFault("no-device", f"the simulated device did not start. {messages.read().strip()}")
            yield address


def start_monitor(address: str, rig: Rig, knocking: Callable[[], bool]) -> None:
    """Wait until it is up or has failed. It reports its own troubles, and outlives the run to show the end."""
    command = [
        sys.executable,
        "-P",
        "-m",
        "rtcontrol",
        "monitor",
        re.sub(r"//(0\.0\.0\.0|\[::]):", "//127.0.0.1:", address),
    ]
    access = rig.keys.access
    if access.allowed_clients and access.key_file:
        command += ["--key", str(rig.folder / access.key_file), "--server-key", str(rig.folder / access.key_file)]
    command += ["--insecure"] * access.insecure
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True)
    deadline = time.monotonic() + MONITOR_START_TIME
    while process.poll() is None and time.monotonic() < deadline and not knocking():
        pass
