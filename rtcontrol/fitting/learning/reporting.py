"""A learned model for the user: its figures, what it holds, and why it may be poor."""

import numpy as np

from rtcontrol.fitting.learning import Learning
from rtcontrol.fitting.learning.balance import SIDES

DOUBTFUL = 0.25  # of the drive's effect. If more is left unexplained, one mode is not the whole of the rig.


def learned_in_si(learning: Learning) -> dict[str, float]:
    """With two wells, the frequency and the damping are those of the first."""
    scale, numbers = learning.guess.scale, learning.balance.numbers
    found = {"natural_frequency_hz": learning.natural_hz, "damping_ratio": learning.at_rest(learning.wells[0])[1]}
    found |= dict(zip(("lowest_m", "highest_m"), np.multiply(learning.rig.known_range, scale.si("m")), strict=True))
    if len(learning.wells) > 1:
        found |= {f"well_{k}_m": well * scale.si("m") for k, well in enumerate(learning.wells, 1)}
    for side in (side for side in SIDES if f"edge_{side}" in numbers):
        found[f"stop_{side}_m"] = (numbers[f"edge_{side}"][0] - learning.zero) * scale.si("m")
    return {name: float(value) for name, value in found.items()}


def describe_learning(learning: Learning) -> list[str]:
    numbers, (low, high) = (
        learning.balance.numbers,
        np.multiply(learning.rig.known_range, learning.guess.scale.length_mm),
    )
    pieces, delay_ms = len(numbers["force"]) - 3, numbers["delay"][0] * learning.guess.scale.si("s") * 1e3
    parts = [f"a force of {pieces} cubic piece{'s' * (pieces > 1)}"]
    parts += [f"{len(learning.wells)} wells"] * (len(learning.wells) > 1)
    parts += [f"a stop {side}" for side in SIDES if f"stop_{side}" in numbers]
    parts += ["friction"] * ("joint" in numbers)
    parts += ["damping that changes with speed"] * (len(numbers["damping"]) > 1)
    return [
        *learning.data.notes,
        f"The model has {', '.join(parts)}. It is known from {low:.3g} to {high:.3g} mm, and is a guess beyond that.",
        *[f"The delay through the sound card and the amplifier is {delay_ms:.3g} ms."]
        * bool(learning.guess.keys.audio),
        "Its frequency and damping are those of the oscillator and the shaker together, since one sensor cannot tell "
        "them apart. The shaker may give most of the damping.",
    ]


def diagnose_learning(learning: Learning) -> list[str]:
    if learning.is_too_steady:
        return [
            "The input is absent, or is one steady sine, so the shaker's force cannot be told from the rig's own. "
            "Give a sweep, a trace or a random input."
        ]
    if learning.unexplained < DOUBTFUL and not learning.is_poor:
        return list(learning.data.flaws)
    return learning.data.flaws or [
        f"One mode does not explain this rig: what is left over is {learning.unexplained:.0%} of the drive's effect. "
        f"Most of it lies near {learning.unexplained_hz():.3g} Hz. Look there for another mode, a rattle or hum, "
        "and check that the input is the one that drove the rig."
    ]
