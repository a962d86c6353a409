"""How much detail a learned model gets. Each part is kept only if it helps on the data that is held out."""

import functools
import math

import numpy as np

from rtcontrol.fitting.learning.balance import Balance, Numbers, Part
from rtcontrol.fitting.learning.modes import MODES
from rtcontrol.fitting.learning.parts import OF_ONE_MODE, STOPS
from rtcontrol.fitting.learning.solving import improve, screen
from rtcontrol.fitting.learning.stretches import Stretches
from rtcontrol.models.jit import Array
from rtcontrol.progress import Progress

PIECES = (1, 2, 4, 6, 9, 13, 18, 24, 32)
PRICE = 0.01  # of a number: the share by which it must lower the held-out error
UNDRIVEN = 0.3  # and that for a whole part in a ring-down, which passes each amplitude only once
LONGEST_DELAY = 1.5  # periods


def choose_model(data: Stretches, progress: Progress, start: Balance | None = None) -> Balance:
    """Parts are added one by one. Each must then earn its place again, against the best spline without it."""
    best = start or min((_first_model(data, drift) for drift in data.drift_guesses()), key=Balance.cost)
    best = improve(best.regridded(6), 1, ())
    if data.further:
        best = _with_part(best, MODES[0])
    progress(0.3)
    best = _with_all_but_modes(best)
    for mode in MODES:
        progress(0.6)
        if mode not in best.parts and mode in (best := _with_part(best, mode)).parts:
            # What was found before it may only have stood in for it.
            best = _with_all_but_modes(improve(functools.reduce(Balance.without, OF_ONE_MODE, best), 6))
    progress(0.8)
    for part in best.parts[::-1]:
        plain = _with_best_pieces(best.without(part))
        best = min(best, plain, key=_priced) if part.is_physical(best) else improve(plain, 2)
    return improve(_with_best_pieces(best), 4)


def _with_all_but_modes(balance: Balance) -> Balance:
    for part in OF_ONE_MODE:
        if part is not STOPS[1]:  # the two stops are looked for together
            balance = _with_part(balance, part)
    balance = improve(_with_best_pieces(balance), 2)
    # The first search for stops had a rougher model.
    return min(balance, _with_best_pieces(STOPS[0].added(balance)), key=_priced)


def _with_part(balance: Balance, part: Part) -> Balance:
    return balance if part in balance.parts else min(balance, part.added(balance), key=_priced)


def _priced(balance: Balance) -> float:
    """The logarithm of the held-out error, with the price of the model's detail."""
    numbers = len(balance.numbers["force"]) + sum(len(balance.numbers[n]) for part in balance.parts for n in part.names)
    of_parts = 0.0 if balance.data.is_driven else UNDRIVEN * len(balance.parts)
    return math.log(balance.cost(held_out=True) + 1e-300) + PRICE * numbers + of_parts


def extend_model(earlier: Balance, data: Stretches) -> Balance:
    """To data that has more stretches, with the same parts."""
    numbers = dict(earlier.numbers)
    if "hum" in numbers:
        numbers["hum"] = np.pad(numbers["hum"], (0, data.hum.shape[1] - len(numbers["hum"])))
    drifts = [numbers["drift"]]
    for number in range(len(earlier.data.parts), len(data.parts) * bool(data.order)):
        drifts.append(_likeliest_drift(numbers, earlier.parts, data, np.concatenate(drifts), number))
    moved = improve(
        Balance(data, numbers | {"drift": np.concatenate(drifts)}, earlier.parts), 2 * bool(data.order), ["drift"]
    )
    return improve(_with_best_pieces(moved), 3)


def _likeliest_drift(numbers: Numbers, parts: tuple[Part, ...], data: Stretches, known: Array, number: int) -> Array:
    """An integral does not show where a stretch lies, and so which well it is in. The model does."""
    own = (data.ends[number - 1] <= data.rows) & (data.rows < data.ends[number])
    first = Balance(data, numbers | {"drift": np.zeros(data.drift.shape[1])}, parts)

    def cost(drift: Array) -> float:
        whole = np.pad(np.append(known, drift), (0, data.drift.shape[1] - len(known) - len(drift)))
        return float(np.sqrt(np.abs(first.changed(drift=whole).errors[own])).mean())

    low, high = numbers["range"]
    places = np.linspace(low, high, 17)[2:-2] if data.order == 1 else [np.median(numbers["drift"])]
    drifts = [guess + place for guess in data.parts[number].guesses for place in places]
    return np.asarray(min(drifts, key=cost))


def _first_model(data: Stretches, drift: Array) -> Balance:
    """With no guess: the delay is the best of a grid."""
    numbers: Numbers = {"range": np.array([0.0, 1.0]), "force": np.zeros(4), "damping": np.zeros(1), "drift": drift}
    numbers |= {"poles": np.log([0.4 * data.omega, 1.5 * data.omega, 0.7]), "delay": np.zeros(1), "push": np.zeros(4)}
    numbers |= {"hum": np.zeros(data.hum.shape[1])} if data.hum.shape[1] else {}
    numbers |= {"coupling": np.array(data.couplings[:1])} if data.order == 2 else {}
    balance = improve(Balance(data, numbers).regridded(6), 1, ())
    balance = improve(balance, 5 * bool(data.order), ["drift", "coupling"], 0.03)
    period = 2 * math.pi / data.omega
    delays = np.arange(0, LONGEST_DELAY * period + data.hidden_delay, 0.1 * period)
    tried = np.array([balance.changed(delay=[delay]).effects("push") for delay in delays])
    undriven = balance.errors - tried[0] @ balance.numbers["push"]
    delay = delays[np.argmin(screen(balance, ["force", "damping"], tried, [[k] for k in range(len(delays))], undriven))]
    return improve(improve(balance.changed(delay=[delay]), 1, ()).regridded(6), 4, enough=0.02)


def _with_best_pieces(balance: Balance) -> Balance:
    return min((improve(balance.regridded(pieces), 1, ()) for pieces in PIECES), key=_priced)
