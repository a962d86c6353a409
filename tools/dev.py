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
# Each task, with the extra of pyproject.toml that it needs.
EXTRAS = {"demo": None, "windows": None, "bench": "bench"}
EXTRAS |= dict.fromkeys(("test", "lint", "wheel", "lowest", "setup"), "dev")


def python(*arguments: str | Path, program: Path = PYTHON) -> None:
    if code := subprocess.run([program, *arguments], cwd=ROOT, check=False).returncode:
        sys.exit(code)


def set_up(extra: str | None) -> None:
    """Install the package, with one of its extras if that is given."""
    wanted = hashlib.sha256(PINS.read_bytes() + (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamps = [VENV / "installed", *[VENV / f"installed-{extra}"] * bool(extra)]
    if stamps[-1].is_file() and stamps[-1].read_text() == wanted:
        return
    print("Setting up .venv. This takes a minute or two, once.", flush=True)
    try:
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Cannot create {VENV} ({error}). On Debian or Ubuntu, install python3-venv.")
    python("-m", "pip", "install", "--quiet", "--constraint", PINS, "--editable", f".[{extra}]" if extra else ".")
    for stamp in stamps:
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
    parser.add_argument("task", choices=EXTRAS)
    parser.add_argument(
        "extra", nargs=argparse.REMAINDER, help="passed on to the tool. `test --all` adds the slow tests."
    )
    arguments = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036 - this file may be run by any Python
        sys.exit("rtcontrol needs Python 3.11 or later.")
    set_up(EXTRAS[arguments.task])
    if arguments.task == "demo":
        python("tools/demo.py")
    elif arguments.task == "test":
        chosen = () if "--all" in arguments.extra else ("-m", "not slow")
        others = (word for word in arguments.extra if word != "--all")
        python("-m", "pytest", "--numprocesses=2", "--dist=worksteal", *chosen, *others)
    elif arguments.task == "windows":
        python("tools/windows.py", *arguments.extra)
    elif arguments.task == "lint":
        python("-m", "ruff", "check", ".")
        python("-m", "ruff", "format", "--check", ".")
        python("-m", "mypy")
    elif arguments.task == "wheel":
        python("tools/check_wheel.py", *arguments.extra)
    elif arguments.task == "lowest":
        try_lowest()
    elif arguments.task == "bench":
        python("tools/benchmark.py", *arguments.extra)


if __name__ == "__main__":
    main()
