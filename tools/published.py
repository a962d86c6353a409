"""Numbers from Zhang et al., Physica D 431, 133134. They are expectations, and nothing computes from them."""

from typing import NamedTuple


class Switch(NamedTuple):
    rig: str
    channel: str
    source: str
    target: str
    time: float
    phases: tuple[int, int | None] = (0, None)  # of the source and the target, where the paper's plot shows them


SWITCHES = (
    Switch("impact", "force", "period-5", "period-2", 58.6, (3, 1)),
    Switch("impact", "force", "period-2", "period-5", 60.5, (1, 3)),
    Switch("impact", "amplitude", "period-5", "period-2", 49.3, (3, 1)),
    Switch("impact", "amplitude", "period-2", "period-5", 97.7, (1, 3)),
    Switch("impact", "gap", "period-5", "period-2", 68.2, (3, 1)),
    Switch("impact", "gap", "period-2", "period-5", 112.4, (1, 3)),
    Switch("impact-three", "amplitude", "period-7-large", "period-7-small", 173.8),
    Switch("impact-three", "amplitude", "period-7-small", "period-3", 68.1),
    Switch("impact-three", "amplitude", "period-3", "period-7-large", 77.0),
    Switch("duffing", "stiffness", "period-1-large", "period-1-small", 20.1),
    Switch("duffing", "stiffness", "period-1-small", "period-1-large", 21.4),
)
FIRST_FORCE_PEAK, GREATEST_GAP_INPUT, DUFFING_START_DISTANCE = 0.832, 0.21, 1.338

BIFURCATIONS = (
    ("impact", "period-2", "period-doubling", 0.63111),
    ("impact", "period-2", "grazing", 1.54462),
    ("impact", "period-2", "fold", 1.54486),
    ("impact", "period-5", "period-doubling", 0.64564),
    ("impact", "period-5", "grazing", 0.71258),
    ("duffing", "period-1-small", "fold", 0.69494),
    ("duffing", "period-1-large", "fold", 0.90352),
)
CUSP = (1.14902, 1.51194)  # (p1, p2)
COEXISTING = ((0.68, 1.26), (1.1, 2.05), (1.5, 2.8))  # (a, e)
