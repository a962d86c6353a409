"""What all commands share: the terminal and the exit codes."""

import contextlib
import io
import json
import os
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

import typer

from rtcontrol.errors import InputError, RigFault, printable
from rtcontrol.signals import SIGNALS, exit_at_once

if TYPE_CHECKING:
    from rtcontrol.procedures.attractors import Found
    from rtcontrol.rig.rig import Rig

NOT_ACHIEVED, BAD_INPUT, FAULT, INTERRUPTED = 1, 2, 3, 130


def _write(stream: TextIO | None, text: str) -> None:
    """A stream that fails is replaced, so that it can hide no fault and change no exit code."""
    if stream is None:
        return
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        rescued = stream is sys.stdout and not isinstance(error, BrokenPipeError)
        if rescued:
            say(f"Standard output failed ({error.strerror}), so the results go to standard error.")
        with contextlib.suppress(OSError):
            os.dup2(2 if rescued else os.open(os.devnull, os.O_WRONLY), stream.fileno())
            stream.flush()


def say(text: str) -> None:
    """A message, on standard error."""
    _write(sys.stderr, printable(text))


def show(text: str) -> None:
    """A result, on standard output."""
    _write(sys.stdout, printable(text))


def answer(result: Any, as_json: bool, table: Callable[[Any], None] | None = None, lines: Iterable[str] = ()) -> None:
    """A result as JSON or else as its table, and then these lines, which must not get into the JSON."""
    if as_json:
        show(json.dumps(result.summary(), allow_nan=False))
    elif table:
        table(result)
    for line in lines:
        (say if as_json else show)(line)


def finish(achieved: bool, notes: Iterable[str] = (), wrote: Path | None = None, drew: Path | None = None) -> NoReturn:
    for line in (*notes, *[f"Wrote {wrote}."] * bool(wrote), *[f"Drew {drew}."] * bool(drew)):
        say(line)
    raise typer.Exit(0 if achieved else NOT_ACHIEVED)


def show_table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    if not rows:
        return
    columns = (Column(head, overflow="fold") for head in heads)  # a name that is cut short could not be typed again
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    width = shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else 200
    Console(file=(text := io.StringIO()), width=width, color_system=None).print(table)
    show(text.getvalue().rstrip("\n"))


class Bar:
    """Takes the fraction done. Nothing is shown until it is called."""

    def __init__(self, label: str, stack: contextlib.ExitStack) -> None:
        self._label, self._stack, self._shown = label, stack, ""
        self._display: Any = None

    def __call__(self, fraction: float, label: str = "") -> None:
        if self._display is None:
            from rich.console import Console
            from rich.progress import Progress

            hidden = not (sys.stderr and sys.stderr.isatty())
            display = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False, disable=hidden)
            self._display, self._task = self._stack.enter_context(display), display.add_task("", total=1)
        if (label := label or self._label) != self._shown:
            self._shown = label
            self._display.reset(self._task, description=label)
            if self._display.disable:
                say(f"{label}...")
        self._display.update(self._task, completed=fraction)

    def stage(self, label: str) -> Callable[[float], None]:
        return lambda fraction: self(fraction, label)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Bar]:
    with contextlib.ExitStack() as stack:
        yield Bar(label, stack)


def search(rig: "Rig", unstable: int = 0) -> "Found":
    """With a progress bar. The library then finds the result in its cache."""
    from rtcontrol.orbits.attractors import SEARCHING
    from rtcontrol.procedures.attractors import find_attractors

    with computing(SEARCHING) as update:
        return find_attractors(rig, update, unstable=unstable)


def computing(label: str) -> contextlib.AbstractContextManager[Bar]:
    """A progress bar for work that may have to compile."""
    from rtcontrol.models.jit import announce_compiling

    announce_compiling(say)
    return progress(label)


def new_app() -> typer.Typer:
    """Plain help: importing rich for it would double the time that `--help` takes."""
    return typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )


def _interrupt(*_: object) -> None:
    """Ctrl-C or its like, while nothing can be armed: a run has handlers of its own.

    The compiler would swallow a KeyboardInterrupt, or finish first in another thread. Its cache is never left torn.
    """
    calls = (call for frame in sys._current_frames().values() for call, _ in traceback.walk_stack(frame))
    if any(call.f_globals.get("__name__", "").startswith(("numba.", "llvmlite.")) for call in calls):
        show_the_cursor = "\x1b[?25h"  # a progress bar hides it
        _write(sys.stderr, show_the_cursor if sys.stderr and sys.stderr.isatty() else "")
        exit_at_once(INTERRUPTED)
    raise KeyboardInterrupt


def run_app(app: typer.Typer) -> None:
    # The matrices here are tiny, and idle BLAS threads spin against the loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:  # or a log or a port would become a closed standard stream
        os.set_inheritable(spare, True)
    os.close(spare)
    if sys.stderr is None:  # some libraries use it as they are imported
        sys.stderr = os.fdopen(2, "w", closefd=False)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    in_main = threading.current_thread() is threading.main_thread()
    for number in SIGNALS if in_main else ():
        if signal.getsignal(number) in (signal.default_int_handler, signal.SIG_DFL):
            signal.signal(number, _interrupt)
    try:
        app()
    except InputError as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except RigFault as fault:
        say(f"fault: {fault}")
        sys.exit(FAULT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
