"""Telling a caller how far some work has come."""

from collections.abc import Callable

Progress = Callable[[float], None]  # takes the share that is done


def stage(progress: Progress | None, label: str) -> Progress | None:
    """For work that comes before the main one. Only a progress bar that can name its stages hears of it."""
    named: Callable[[str], Progress] | None = getattr(progress, "stage", None)
    return named(label) if named else None
