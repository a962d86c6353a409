"""A learned model for the user: its figures, what it holds, and why it may be poor."""

import numpy as np

from rtcontrol.fitting.learning import Learning
from rtcontrol.fitting.learning.parts import STOPS


def learned_in_si(learning: Learning) -> dict[str, float]:
    """With two wells, the frequency and the damping are those of the first."""
    scale, numbers = learning.guess.scale, learning.balance.numbers
    found = {"natural_frequency_hz": learning.natural_hz, "damping_ratio": learning.at_rest(learning.wells[0])[1]}
    found |= dict(zip(("lowest_m", "highest_m"), np.multiply(learning.rig.known_range, scale.si("m")), strict=True))
    if len(learning.wells) > 1:
        found |= {f"well_{k}_m": well * scale.si("m") for k, well in enumerate(learning.wells, 1)}
    for number, (omega, ratio) in enumerate(learning.resonances(learning.wells[0])[1:], 2):
        found |= {
            f"mode_{number}_frequency_hz": omega * scale.natural_frequency_hz,
            f"mode_{number}_damping_ratio": ratio,
        }
    for stop in (stop for stop in STOPS if stop in learning.balance.parts):
        found[f"stop_{stop.side}_m"] = (stop.edge(numbers) - learning.frame.zero) * scale.si("m")
    return {name: float(value) for name, value in found.items()}


def describe_learning(learning: Learning) -> list[str]:
    scale, (_, ratio) = learning.guess.scale, learning.at_rest(learning.wells[0])
    low, high = np.multiply(learning.rig.known_range, scale.length_mm)
    parts = [f"{len(learning.wells)} wells"] if len(learning.wells) > 1 else []
    for omega, _ in learning.resonances(learning.wells[0])[1:]:
        parts.append(f"a further mode at {omega * scale.natural_frequency_hz:.3g} Hz")
    parts += [part.words for part in learning.balance.parts if part.words]
    has = f" It has {', '.join(parts)}." if parts else ""
    lines = [
        f"The model resonates at {learning.natural_hz:.4g} Hz, with a damping ratio of {ratio:.2g}, and is known from "
        f"{low:.3g} to {high:.3g} mm.{has}"
    ]
    if learning.guess.keys.audio:
        delay_ms = learning.balance.numbers["delay"][0] * scale.si("s") * 1e3
        lines.append(f"The delay through the sound card and the amplifier is {delay_ms:.3g} ms.")
    return lines


def learning_details(learning: Learning) -> list[str]:
    pieces = len(learning.balance.numbers["force"]) - 3
    return [
        f"The force is a spline of {pieces} cubic piece{'s' if pieces > 1 else ''}, and a guess beyond what is known.",
        "The frequency and the damping are those of the oscillator and the shaker together, since one sensor cannot "
        "tell them apart. The shaker may give most of the damping.",
    ]


def diagnose_learning(learning: Learning) -> list[str]:
    """The likely causes, if the model is poor."""
    if not learning.data.is_driven:
        return ["With no input, it cannot tell how a shaker drives the rig. Give a sweep, a trace or a random input."]
    if learning.is_too_steady:
        return [
            "The input is too near one steady sine, so the shaker's force cannot be told from the rig's own. "
            "Give a sweep, a trace or a random input."
        ]
    return learning.data.flaws or [
        f"What the model leaves unexplained is {learning.unexplained:.0%} of the drive's effect, and lies mostly near "
        f"{learning.unexplained_hz():.3g} Hz. Look there for a rattle or hum, and check that the input drove the rig."
    ]
