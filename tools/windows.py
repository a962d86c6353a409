"""Run a simulated switch, one over TCP, its replay, the monitor and the portable tests on Windows's Python, under Wine.

It needs Linux on x86-64, with Debian's wine and wine64, and micromamba, which fetches that Python from conda-forge.
All that it sets up goes into `.wine` in the checkout. Further arguments go to pytest.
"""

import contextlib
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
HOME = ROOT / ".wine"
PYTHON, VERSION = HOME / "python", "3.12"
TESTING = "pytest", "pytest-qt", "pytest-xdist", "hypothesis", "jsonschema", "colorama"
# Later versions need bcryptprimitives.dll or icuuc.dll, which Wine 8 lacks. The others are as pinned for Linux.
OLDER = {"pydantic": "2.7.0", "pydantic_core": "2.18.1", "rpds-py": "0.18.0", "jsonschema": "4.23.0"}
OLDER |= dict.fromkeys(("PySide6_Essentials", "shiboken6"), "6.7.3")
NO_WMI = 'import sys\n\nsys.modules["_wmi"] = None  # it calls a function that Wine 8 lacks\n'
MONITOR = """
import sys
from PySide6.QtWidgets import QApplication
from rtcontrol import read_log
from rtcontrol.monitor.logged import LogFeed
from rtcontrol.monitor.player import Player
application = QApplication([])
window = Player(LogFeed(read_log("switch.rtlog")))
window.show()
application.processEvents()
sys.exit(not window.grab().save(sys.argv[1]))
"""


def _on_windows(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")


ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "CI"} | {
    "WINEPREFIX": str(HOME / "prefix"),
    "WINEDEBUG": "-all",
    "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe=d",  # numpy needs Microsoft's own C library
    "WINEPATH": ";".join(map(_on_windows, (PYTHON, PYTHON / "Library" / "bin"))),
    "PYTHONPATH": _on_windows(ROOT),
    "RTCONTROL_CACHE": _on_windows(HOME / "cache"),
    "WINEQT_QPA_PLATFORM": "offscreen",  # Wine passes on a variable of Qt's only under such a name
    "WINEQT_QPA_FONTDIR": _on_windows(PYTHON / "Lib/site-packages/matplotlib/mpl-data/fonts/ttf"),
}


def set_up() -> None:
    needs = [*tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"], *TESTING]
    pinned = dict(word.split("==") for word in (ROOT / "tools/requirements.txt").read_text().split() if "==" in word)
    pins = "".join(f"{name}=={version}\n" for name, version in (pinned | OLDER).items())
    wanted, stamp = hashlib.sha256(f"{needs}{pins}".encode()).hexdigest(), HOME / "installed"
    if stamp.is_file() and stamp.read_text() == wanted:
        return
    print(f"Setting up {HOME}. This takes a few minutes, once.", flush=True)
    shutil.rmtree(HOME, ignore_errors=True)
    HOME.mkdir()
    create = "micromamba", "create", "--yes", "--quiet", "--platform", "win-64", "--channel", "conda-forge"
    subprocess.run([*create, "--prefix", PYTHON, f"python={VERSION}"], check=True)
    shutil.rmtree(PYTHON / "lib", ignore_errors=True)  # Windows could not tell it from Lib
    (HOME / "pins.txt").write_text(pins)
    packages = PYTHON / "Lib" / "site-packages"
    install = sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--only-binary=:all:"
    platform = "--platform", "win_amd64", "--python-version", VERSION
    subprocess.run([*install, *platform, "--target", packages, "--constraint", HOME / "pins.txt", *needs], check=True)
    (packages / "sitecustomize.py").write_text(NO_WMI)
    subprocess.run(["wine", "winecfg", "-v", "win10"], env=ENVIRONMENT, capture_output=True, check=True)
    stamp.write_text(wanted)


def start(folder: Path, *arguments: str) -> "subprocess.Popen[str]":
    """Under Wine, Python starts only if its standard streams are pipes."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command = ["wine", str(PYTHON / "python.exe"), *arguments]
    return subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, errors="replace", **pipes)


def python(folder: Path, *arguments: str) -> None:
    with start(folder, *arguments) as run:
        for line in run.stdout or ():
            print(line, end="", flush=True)
    if run.returncode:
        sys.exit(f"Under Wine, `python {' '.join(arguments)}` exited with {run.returncode}.")


@contextlib.contextmanager
def device(folder: Path) -> Iterator[str]:
    """Yield its address. It is in lockstep, since Wine on a busy machine can stall for seconds."""
    words = "shaker-zmq", "--port", "tcp://127.0.0.1:*", "--lockstep", "--with-parent"
    with start(folder, "-m", "rtcontrol", "device", *words) as served:
        address = next((line.strip() for line in served.stdout or () if line.startswith("tcp://")), None)
        yield address or sys.exit("Under Wine, the simulated device did not start.")


def main() -> None:
    if missing := [name for name in ("wine", "micromamba") if not shutil.which(name)]:
        sys.exit(f"This needs {' and '.join(missing)}. Debian's packages for Wine are wine and wine64.")
    set_up()
    (out := ROOT / "out").mkdir(exist_ok=True)
    switch = "-m", "rtcontrol", "run", "--from", "period-5", "--to", "period-2"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        python(folder, *switch, "impact", "--plot", _on_windows(out / "windows-demo.png"))
        with device(folder) as address:
            python(folder, *switch, "shaker-zmq", "--port", address, "--log", "switch.rtlog")
        python(folder, "-m", "rtcontrol", "replay", "switch.rtlog", "--verify")
        python(folder, "-c", MONITOR, _on_windows(out / "windows-monitor.png"))
    python(ROOT, "-m", "pytest", "--numprocesses=2", "-m", "not slow", "-p", "no:cacheprovider", *sys.argv[1:])


if __name__ == "__main__":
    main()
