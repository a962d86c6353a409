"""The job that rtcontrol is for, on a simulated shaker rig: identify it, and switch it by the paper's law.

The rig is a process of its own, behind a ZeroMQ link. The commands are those that would drive a real one.
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

PICTURE = Path(__file__).resolve().parents[1] / "out" / "demo.png"
DEVICE = "rtcontrol device shaker-any --seed 9 --port tcp://127.0.0.1:* --lockstep"


def words_of(command: str) -> list[str]:
    return [sys.executable, "-X", "utf8", "-m", *shlex.split(command)]


@contextlib.contextmanager
def serving(command: str) -> Iterator[tuple[str, str]]:
    """Start a device. Gives its address, and what it has printed until it was ready."""
    with subprocess.Popen(words_of(command), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8") as rig:
        try:
            said = ""
            for line in rig.stdout or ():
                said += line
                if ready := re.search(r"ready at (\S+):", line):
                    yield ready[1], said
                    return
            sys.exit(f"The simulated rig did not start:\n{said}")
        finally:
            rig.kill()


def perform(command: str) -> None:
    print(f"\n$ {command}", flush=True)
    if code := subprocess.run(words_of(command), check=False).returncode:
        sys.exit(code)


def main(picture: Path = PICTURE) -> None:
    print(f"$ {DEVICE}", flush=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), serving(DEVICE) as (_, said):
        print(said, end="")
        perform(said[said.index("rtcontrol init") :].splitlines()[0].replace("lab.toml", "simulated.toml"))
        perform("rtcontrol identify simulated.toml --law paper")
        perform("rtcontrol run simulated-identified.toml --from period-1-small --to period-1-large --plot demo.png")
        picture.parent.mkdir(exist_ok=True)
        shutil.copy("demo.png", picture)
    print(f"\nThe picture is {picture}. docs/tutorial.md takes you through these commands.")


if __name__ == "__main__":
    main()
