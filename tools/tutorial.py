"""Run the commands of docs/tutorial.md, and put their real output and pictures into the manual."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from demo import serving, words_of

import rtcontrol
from rtcontrol.figures import BLUE, ORANGE
from rtcontrol.figures.canvas import picture
from rtcontrol.rig.lab import shown_input

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE, PORT, SEED = DOCS / "tutorial.md", "tcp://127.0.0.1:5870", 9
BLOCK = re.compile(r"```console\n\$ (rtcontrol .*)\n((?s:.*?))```")  # a command, and what it prints
PASSING = re.compile(r"Compiling |To watch: |.*\.\.\.$")  # lines that depend on the cache or the terminal
PICTURES = {"lab-identified.png": "learned.png", "up.png": "switch-panels.png"}


def _shown(text: str, port: str) -> str:
    lines = text.replace(port, PORT).splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines if not PASSING.match(line))


def outputs() -> Iterator[str]:
    """What each command prints, in the working folder. The first is the device, which gets a free port."""
    serve, *commands = (command for command, _ in BLOCK.findall(PAGE.read_text(encoding="utf-8")))

    with serving(serve.replace(PORT, "tcp://127.0.0.1:*")) as (port, said):
        yield _shown(said, port)
        for command in commands:
            words = words_of(command.replace(PORT, port))
            done = subprocess.run(
                words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8", check=False
            )
            assert done.returncode == 0, done.stdout
            yield _shown(done.stdout, port)


def draw_both_ways(path: Path) -> None:
    """The README's picture: the tutorial's rig goes to its large motion and back."""
    rig = rtcontrol.load_rig("lab-identified.toml", {"link.port": None, "simulation.any_rig": SEED})
    with rtcontrol.connect(rig, lockstep=True, log="both.rtlog") as experiment:
        experiment.arm()
        experiment.record(200)
        assert all(experiment.switch(name).switched for name in ("period-1-large", "period-1-small"))
        hz, volts = experiment.forcing
    columns = rtcontrol.read_log("both.rtlog").columns()
    steered, seconds, u = np.flatnonzero(columns["u"]), columns["tau"] * rig.scale.si("s"), shown_input(rig)
    t = seconds - seconds[steered[0]] + 0.6
    shown = (t >= 0) & (t <= t[steered[-1]] + 0.7)
    with picture(path, 9, 3.6) as figure:
        motion, push = figure.subplots(2, sharex=True, height_ratios=(5, 2))
        motion.plot(t[shown], columns["x_measured"][shown] * rig.scale.length_mm, color=BLUE, linewidth=0.9)
        motion.set(ylabel="displacement (mm)", title=f"The forcing stays at {volts:.2f} V and {hz:.1f} Hz throughout")
        push.plot(t[shown], columns["u"][shown] * u.factor, color=ORANGE, linewidth=0.9)
        push.set(xlabel="time (s)", ylabel=f"steering ({u.unit})", xlim=(0, t[shown][-1]))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = iter(list(outputs()))
        page = BLOCK.sub(
            lambda block: f"```console\n$ {block[1]}\n{next(printed)}```", PAGE.read_text(encoding="utf-8")
        )
        PAGE.write_text(page, encoding="utf-8")
        for made, kept in PICTURES.items():
            shutil.copy(made, DOCS / "images" / kept)
        draw_both_ways(Path("switch.png"))
        shutil.copy("switch.png", DOCS / "images")


if __name__ == "__main__":
    main()
