"""Build the wheel, install it in a clean environment outside the checkout, and switch a simulated and a linked rig.

Give a requirement, such as git+file:///path/to/checkout, to install that instead.
"""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from dev import PINS, PYTHON, ROOT, VENV


def files(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"}


def check(folder: Path, requirement: str | None) -> None:
    def call(*words: str | Path) -> bytes:
        settings = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        settings["RTCONTROL_CACHE"] = str(folder / "cache")
        return subprocess.run(words, cwd=folder, env=settings, stdout=subprocess.PIPE, check=True).stdout

    if not requirement:
        call(PYTHON, "-m", "build", "--wheel", "--outdir", folder, ROOT)
    home = folder / "environment"
    venv.create(home, symlinks=os.name != "nt")
    python, wanted = home / PYTHON.relative_to(VENV), requirement or next(folder.glob("*.whl"))
    call(PYTHON, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile", "--constraint", PINS, wanted)
    installed = files(home)
    for rig in (["impact"], ["shaker-zmq", "--lockstep"]):
        summary = call(python.with_name("rtcontrol"), "run", *rig, "--from", "period-5", "--to", "period-2", "--json")
        if not json.loads(summary)["switched"]:
            sys.exit(f"The installed program did not switch {rig[0]}.")
    if files(home) != installed:
        sys.exit("The program wrote into its own installation, which may be read-only.")
    print("The installed program switches both rigs, and leaves its installation as it was.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch), sys.argv[1] if sys.argv[1:] else None)
