"""Set up .venv with pinned versions, then run the demo, tests, checks or benchmark. Needs only Python 3.11+."""

import argparse
import hashlib
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PINS = ROOT / "tools" / "requirements.txt"


def python(*arguments: str | Path, program: Path = PYTHON) -> None:
    if code := subprocess.run([program, *arguments], cwd=ROOT, check=False).returncode:
        sys.exit(code)


def set_up() -> None:
    wanted = hashlib.sha256(PINS.read_bytes() + (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = VENV / "installed"
    if stamp.is_file() and stamp.read_text() == wanted:
        return
    print("Setting up .venv. This takes a minute or two, once.", flush=True)
    try:
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Cannot create {VENV} ({error}). On Debian or Ubuntu, install python3-venv.")
    python("-m", "pip", "install", "--quiet", "--constraint", PINS, "--editable", ".[dev]")
    stamp.write_text(wanted)


def try_lowest() -> None:
    """The tests of import, export and a switch, on the lowest version of each dependency that is allowed."""
    import tomllib

    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    tests = (
        "recordings/test_recordings.py",
        "recordings/test_formats.py",
        "logs",
        "runtime/test_mishaps.py",
        "test_stored.py",
    )
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        other = Path(folder) / PYTHON.relative_to(VENV)
        helpers = ("pytest", "pytest-qt", "hypothesis", "jsonschema")
        python(
            "-m",
            "pip",
            "install",
            "--quiet",
            ".",
            *(need.replace(">=", "==").partition(",")[0] for need in needs),
            *helpers,
            program=other,
        )
        python("-m", "pytest", "--quiet", *(f"tests/{name}" for name in tests), program=other)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("demo", "test", "lint", "wheel", "lowest", "bench", "setup"))
    parser.add_argument(
        "extra", nargs=argparse.REMAINDER, help="passed on to pytest, the wheel's check or the benchmark"
    )
    arguments = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036 - this file may be run by any Python
        sys.exit("rtcontrol needs Python 3.11 or later.")
    set_up()
    if arguments.task == "demo":
        (ROOT / "out").mkdir(exist_ok=True)
        python("-m", "rtcontrol", "run", "impact", "--from", "period-5", "--to", "period-2", "--plot", "out/demo.png")
    elif arguments.task == "test":
        python("-m", "pytest", "--numprocesses=2", *arguments.extra)
    elif arguments.task == "lint":
        python("-m", "ruff", "check", ".")
        python("-m", "ruff", "format", "--check", ".")
        python("-m", "mypy")
    elif arguments.task == "wheel":
        python("tools/check_wheel.py", *arguments.extra)
    elif arguments.task == "lowest":
        try_lowest()
    elif arguments.task == "bench":
        python("-m", "pip", "install", "--quiet", "--constraint", PINS, "--editable", ".[bench]")
        python("tools/benchmark.py", *arguments.extra)


if __name__ == "__main__":
    main()
