"""What a sound card's delay and AC coupling allow. Neither can be measured while nothing moves."""

from rtcontrol.link.cards import DELAY_TICKS
from rtcontrol.procedures.check.findings import WARNING, Checkup
from rtcontrol.rig.rig import LONGEST_CARD_DELAY_MS

USUAL_DELAY_MS = 5, 20  # of a card's own buffers and converters
MOST_PERIODS = 1.5  # of delay, with which rigs have been traced and switched
CLEAR_OF_CORNER = 5  # a size is then understated by 2%


def check_delay(checkup: Checkup) -> None:
    rig = checkup.rig
    ms = 1e3 / rig.link.rate_hz
    lead, filters = rig.link.lead_samples * ms, DELAY_TICKS * ms
    text = f"The lead adds {lead:.3g} ms to the loop's delay, and the resampling {filters:.3g} ms. "
    if rig.keys.learned:
        whole = checkup.measured["loop_delay_ms"] = lead + rig.keys.learned.delay_ms
        text += f"With the card and the amplifier, `identify` measured {whole:.3g} ms in all. "
    else:
        whole = lead + filters + USUAL_DELAY_MS[1]
        text += "A card adds {} to {} ms more, which `trace` and `identify` measure through the rig. ".format(
            *USUAL_DELAY_MS
        )
    highest = checkup.measured["highest_resonance_hz"] = MOST_PERIODS / whole * 1e3
    checkup.add(
        "delay",
        f"{text}With {whole:.3g} ms, feedback suits a resonance of up to about {highest:.0f} Hz.",
        (
            whole - lead > LONGEST_CARD_DELAY_MS,
            WARNING,
            "That is longer than is allowed for. Set a shorter audio.buffer_ms.",
        ),
        (rig.scale.natural_frequency_hz > highest, WARNING, "The band lies higher, so keep the card's buffer short."),
    )


def check_coupling(checkup: Checkup) -> None:
    rig = checkup.rig
    corner = rig.assumed_coupling_hz
    lowest, low = CLEAR_OF_CORNER * corner, rig.band[0] * rig.scale.natural_frequency_hz
    is_corrected = bool(rig.keys.sensor.coupling_hz)
    checkup.add(
        "AC coupling",
        f"Most cards pass no steady voltage. With a corner at {corner:g} Hz, sizes are right within 2% "
        f"from {lowest:g} Hz up. A rig with two wells needs an input that is DC coupled.",
        (
            not rig.derivative,
            WARNING,
            "Unless this card's input is DC coupled, it hides the mean displacement. The travel then counts from the "
            "middle of the motion, and a rig with two wells or one stop cannot be learned.",
        ),
        (
            low < lowest and not is_corrected,
            WARNING,
            "The band starts lower, so give the corner as sensor.coupling_hz.",
        ),
    )
