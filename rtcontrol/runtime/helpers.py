"""The processes that a run can start for itself: a simulated device and a monitor."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from rtcontrol.errors import RigFault
from rtcontrol.models.model import BUILT_IN
from rtcontrol.rig.rig import Rig


@contextlib.contextmanager
def simulated_device(rig: Rig, lockstep: bool, seed: int) -> Iterator[str]:
    """Yield the address of a device that lasts as long as this block, or this process."""
    with tempfile.TemporaryDirectory(prefix="rtcontrol-") as folder:
        keys = rig.keys.model_dump(exclude_none=True, exclude={"access"})
        if keys["model"] not in BUILT_IN:
            keys["model"] = rig.model.file
        file = Path(folder, "rig.toml")
        file.write_text(tomli_w.dumps(keys), encoding="utf-8")
        port = (
            f"{folder}/port" if rig.link.transport == "serial" and os.name == "posix" else "tcp://127.0.0.1:*"
        )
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


def start_monitor(address: str, rig: Rig) -> "subprocess.Popen[bytes]":
    """It reports its own troubles on standard error, and outlives the run so that the end can be seen."""
    command = [sys.executable, "-P", "-m", "rtcontrol", "monitor", address.replace("0.0.0.0", "127.0.0.1")]
    access = rig.keys.access
    if access.allowed_clients and access.key_file:
        command += [
            "--key",
            str(rig.folder / access.key_file),
            "--server-key",
            str(rig.folder / access.key_file),
        ]
    return subprocess.Popen(
        command + ["--insecure"] * access.insecure,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
