"""What all commands share: the terminal, exit codes and loading a rig."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from rtcontrol.errors import InputError, RigFault, printable

if TYPE_CHECKING:
    from rtcontrol.orbits.attractors import Attractors
    from rtcontrol.rig.rig import Rig

NOT_ACHIEVED, BAD_INPUT, FAULT, INTERRUPTED = 1, 2, 3, 130


def say(text: str) -> None:
    """A message, on standard error."""
    with contextlib.suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """A result, on standard output."""
    print(printable(text))


def show_json(value: Mapping[str, Any]) -> None:
    print(json.dumps(value, allow_nan=False))


def show_table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*heads, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done. Nothing is shown unless it is called."""
    with contextlib.ExitStack() as stack:
        bar: list[Any] = []

        def update(fraction: float) -> None:
            if not bar:
                from rich.console import Console
                from rich.progress import Progress

                display = Progress(
                    console=Console(stderr=True), transient=True, redirect_stdout=False, disable=not sys.stderr.isatty()
                )
                bar.extend((stack.enter_context(display), display.add_task(label, total=1)))
                if display.disable:
                    say(f"{label}...")
            bar[0].update(bar[1], completed=fraction)

        yield update


def load(rig: str, settings: list[str] | None, flags: Mapping[str, Any] | None = None) -> "Rig":
    """`flags` are overrides that have flags of their own. Those that are None were not given."""
    from rtcontrol.rig.loading import load_rig, parse_settings

    given = {key: value for key, value in (flags or {}).items() if value is not None}
    return load_rig(rig, parse_settings(settings or []) | given)


def access(**options: Any) -> dict[str, Any]:
    from rtcontrol.rig.loading import access_overrides

    return access_overrides(**options)


def search(rig: "Rig") -> "Attractors":
    """With a progress bar. The library then finds the result in its cache."""
    from rtcontrol.models.jit import announce_compiling
    from rtcontrol.orbits.attractors import find_attractors

    announce_compiling(say)
    with progress("Searching for attractors") as update:
        return find_attractors(rig, update)


def default_file(given: Path | None, name: str) -> Path:
    from rtcontrol.files import free_name

    return given or free_name(Path(name))


def new_app() -> typer.Typer:
    """Plain help: importing rich for it would double the time that `--help` takes."""
    return typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )


def run_app(app: typer.Typer) -> None:
    # The matrices here are tiny, and idle BLAS threads spin against the loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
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
