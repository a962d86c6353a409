"""`init --like`: a new rig file, from another one and the values on a data sheet."""

import math
from pathlib import Path
from typing import NamedTuple

from rtcontrol.errors import InputError
from rtcontrol.files import atomic_write, check_output
from rtcontrol.rig.loading import find_rig, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.saving import rig_text
from rtcontrol.rig.sheet import UART_MS, USB_MS


class DataSheet(NamedTuple):
    """What is None stays as it is in model units."""

    natural_frequency_hz: float | None = None
    gap_mm: float | None = None
    stiffness_ratio: float | None = None
    damping_ratio: float | None = None
    forcing_hz: float | None = None
    forcing_mm: float | None = None


def start_rig(file: Path, like: str, sheet: DataSheet) -> tuple[Rig, list[Path]]:
    """Returns the rig and the files written: the rig file, and a copy of any model file beside it."""
    rig = load_rig(like)
    contents = {file: find_rig(like).read_bytes()}
    changes = {key: float(f"{value:.7g}") for key, value in _keys(rig, sheet).items()}
    if (link := rig.keys.link) and link.transport == "serial" and rig.keys.simulation.any_rig is None:
        # The copy is meant for a real board, whose USB is slower than the pseudo-terminal of a bundled rig.
        lead = link.block_samples + math.ceil((USB_MS + UART_MS) * 1e-3 * link.rate_hz)
        changes |= {"link.lead_samples": lead} if link.lead_samples < lead else {}
    if changes:
        rig = load_rig(rig, changes)
        contents[file] = rig_text(rig, rig.as_tree()).encode()
    if rig.keys.model.endswith(".py") and not Path(rig.keys.model).is_absolute():
        contents[file.parent / rig.keys.model] = Path(rig.model.file).read_bytes()
    for path in contents:
        check_output(path)
    for path, content in contents.items():
        with atomic_write(path) as draft:
            draft.write_bytes(content)
    return rig, list(contents)


def _keys(rig: Rig, sheet: DataSheet) -> dict[str, float]:
    given, values = {name: value for name, value in sheet._asdict().items() if value is not None}, rig.parameters
    allowed = {"impact": set(given), "duffing": {"damping_ratio"}}.get(rig.keys.model, set())
    for name, value in given.items():
        flag = f"--{name.replace('_', '-')}"
        if name not in allowed and not name.endswith("_hz"):
            raise InputError(f"{flag} is for the impact oscillator. Leave it out, and edit the file's parameters.")
        if not value > 0 or (name == "damping_ratio" and value >= 1):
            example = ", such as 0.01 for 1%" if name == "damping_ratio" else ""
            raise InputError(f"{flag} is {value:g}. Give a number above 0{example}.")
    keys, scale = dict[str, float](), rig.keys.scale
    if any(name.endswith(("_hz", "_mm")) for name in given):
        if not (hertz := sheet.natural_frequency_hz or (scale and scale.natural_frequency_hz)):
            raise InputError("Hertz and millimetres need a scale. Give --natural-frequency-hz too.")
        # The model scales with its gap, so this keeps the bounds and the tolerance in proportion.
        length = sheet.gap_mm / values["e"] if sheet.gap_mm else scale.length_mm if scale else 1.0
        keys = {"scale.natural_frequency_hz": hertz, "scale.length_mm": length}
        keys |= {"omega": sheet.forcing_hz / hertz} if sheet.forcing_hz else {}
        keys |= {"a": sheet.forcing_mm / length} if sheet.forcing_mm else {}
    keys |= {"beta": sheet.stiffness_ratio} if sheet.stiffness_ratio else {}
    if ratio := sheet.damping_ratio:
        keys |= {"zeta": ratio} if "zeta" in values else {"p1": 2 * ratio * math.sqrt(abs(values["k"]))}
    return keys
