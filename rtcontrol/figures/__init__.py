"""Pictures, drawn with matplotlib: it needs neither a display nor system libraries."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtcontrol.errors import InputError
from rtcontrol.figures.signing import SUFFIXES, is_signed
from rtcontrol.files import check_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    Figure = Any  # matplotlib is slow to import, so that waits until something is drawn

# Okabe and Ito's palette, which colour-blind eyes can tell apart. The monitor uses it too.
PALETTE = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW = PALETTE


def check_picture(path: str | Path | None) -> None:
    """A picture may replace one that rtcontrol drew, but nothing else."""
    if path is None:
        return
    path = Path(path)
    check_output(path, SUFFIXES, replace=True)
    if path.is_file() and path.stat().st_size and not (os.access(path, os.R_OK) and is_signed(path)):
        problem = "is not a picture as rtcontrol drew it, so it will not be overwritten"
        raise InputError(f"{path} {problem}. Choose another name.")
