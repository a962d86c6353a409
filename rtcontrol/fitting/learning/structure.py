"""How much detail a learned model gets. Each part is kept only if it helps on the data that is held out."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import linalg

from rtcontrol.fitting.learning.balance import SIDES, Balance, Numbers, improve, robust_weights, solve, spline
from rtcontrol.fitting.learning.stretches import Stretches, bsplines
from rtcontrol.models.jit import Array
from rtcontrol.progress import Progress

PIECES, FIRST_PIECES = (1, 2, 4, 6, 9, 13, 18, 24, 32), 2
BETTER, BETTER_PIECES = 0.97, 0.985  # a part must bring the held-out error down to this share
UNDRIVEN = 0.7  # and to this share of that in a ring-down, which passes each amplitude only once
EDGES = 30  # that are tried for a stop on each side
SLIPS = (0.004, 0.01, 0.025)  # that are tried for a joint, as shares of the range
OPTIONAL = (*SIDES, "shift", "joint", "slip")  # how the names of those numbers end
LONGEST_DELAY = 1.5  # periods


def choose_model(data: Stretches, progress: Progress, start: Balance | None = None) -> Balance:
    """`start` lends only what every model has."""
    if start:
        plain = {name: values for name, values in start.numbers.items() if not name.endswith(OPTIONAL)}
        best = improve(_regridded(Balance(data, plain | {"damping": plain["damping"][:1]}), 6), 2)
    else:
        guesses = zip(*(part.guesses or [np.zeros(0)] for part in data.parts), strict=True)
        best = min((_first_model(data, np.concatenate(guess)) for guess in guesses), key=Balance.cost)
    progress(0.2)
    for _ in SIDES:
        if (kept := _better(best, _with_stop(best))) is best:
            break
        best = kept
    progress(0.4)
    best = improve(_with_best_pieces(best), 3)
    best = _better(best, improve(_with(best, shift=np.zeros(3)), 4))
    progress(0.6)
    best = _better(best, _with_joint(best))
    best = _better(best, improve(_with(best, damping=np.pad(best.numbers["damping"], (0, 2))), 1, ()))
    progress(0.8)
    for side in SIDES:  # it may only have stood in for a part that came later
        if f"stop_{side}" in best.numbers:
            plain = {name: values for name, values in best.numbers.items() if not name.endswith(side)}
            best = _better(_with_best_pieces(Balance(data, plain, best)), best)
    return improve(_with_best_pieces(best), 4)


def extend_model(earlier: Balance, data: Stretches) -> Balance:
    """To data that has more stretches, with the same parts."""
    if "hum" in earlier.numbers:
        hum = earlier.numbers["hum"]
        earlier = Balance(earlier.data, earlier.numbers | {"hum": np.pad(hum, (0, data.hum.shape[1] - len(hum)))})
    drifts = [earlier.numbers["drift"]]
    for number in range(len(earlier.data.parts), len(data.parts) * bool(data.order)):
        drifts.append(_likeliest_drift(earlier, data, np.concatenate(drifts), number))
    moved = improve(Balance(data, earlier.numbers | {"drift": np.concatenate(drifts)}), 2 * bool(data.order), ["drift"])
    return improve(_with_best_pieces(moved), 3)


def _likeliest_drift(earlier: Balance, data: Stretches, known: Array, number: int) -> Array:
    """An integral does not show where a stretch lies, and so which well it is in. The model does."""
    own = (data.ends[number - 1] <= data.rows) & (data.rows < data.ends[number])

    def cost(drift: Array) -> float:
        whole = np.pad(np.append(known, drift), (0, data.drift.shape[1] - len(known) - len(drift)))
        return float(np.sqrt(np.abs(Balance(data, earlier.numbers | {"drift": whole}, first).errors[own])).mean())

    first = Balance(data, earlier.numbers | {"drift": np.zeros(data.drift.shape[1])})
    low, high = earlier.numbers["range"]
    places = np.linspace(low, high, 17)[2:-2] if data.order == 1 else [np.median(earlier.numbers["drift"])]
    drifts = [guess + place for guess in data.parts[number].guesses for place in places]
    return np.asarray(min(drifts, key=cost))


def _with(balance: Balance, **numbers: Array) -> Balance:
    return Balance(balance.data, balance.numbers | numbers, balance)


def _better(plain: Balance, detailed: Balance, share: float = BETTER) -> Balance:
    share *= 1 if plain.data.is_driven else UNDRIVEN
    return detailed if detailed.cost(held_out=True) < share * plain.cost(held_out=True) else plain


def _first_model(data: Stretches, drift: Array) -> Balance:
    """With no guess: the delay is the best of a grid."""
    numbers: Numbers = {"range": np.array([0.0, 1.0]), "force": np.zeros(4), "damping": np.zeros(1), "drift": drift}
    numbers |= {"poles": np.log([0.4 * data.omega, 1.5 * data.omega, 0.7]), "delay": np.zeros(1), "push": np.zeros(4)}
    numbers |= {"hum": np.zeros(data.hum.shape[1])} if data.hum.shape[1] else {}
    numbers |= {"coupling": np.array(data.couplings[:1])} if data.order == 2 else {}
    balance = improve(_regridded(Balance(data, numbers), 6), 1, ())
    balance = improve(balance, 5 * bool(data.order), ["drift", "coupling"], 0.03)
    delays = (
        np.arange(0, LONGEST_DELAY + data.hidden_delay * data.omega / (2 * math.pi), 0.1) * 2 * math.pi / data.omega
    )
    tried = [Balance(data, balance.numbers | {"delay": np.array([delay])}).effects("push") for delay in delays]
    delay = delays[
        np.argmin(_gains(balance, ["force", "damping"], tried, balance.errors - tried[0] @ balance.numbers["push"]))
    ]
    balance = improve(Balance(data, balance.numbers | {"delay": np.array([delay])}), 1, ())
    return improve(_regridded(balance, 6), 4, enough=0.02)


def _gains(balance: Balance, free: Iterable[str], candidates: Iterable[Array], errors: Array | None = None) -> Array:
    """The sum of squares that each candidate's effects would leave, with the `free` numbers fitted too."""
    weights = robust_weights(balance)[:, None]
    effects = np.hstack([balance.effects(name) for name in free if len(balance.numbers.get(name, ()))]) * weights
    basis = linalg.qr(effects, mode="economic", check_finite=False)[0]
    left = (balance.errors if errors is None else errors)[:, None] * weights
    left -= basis @ (basis.T @ left)
    squares = []
    for candidate in candidates:
        own = candidate * weights
        own -= basis @ (basis.T @ own)
        right = own.T @ left[:, 0]
        squares.append(float(np.sum(left**2) - right @ solve(own.T @ own, right, 1e-8)))
    return np.array(squares)


def measured_range(balance: Balance) -> Array:
    return np.percentile(balance.q[np.unique(balance.data.summing.indices[::3])], (0.01, 99.99))


def _regridded(balance: Balance, pieces: int) -> Balance:
    """About the same force, as a spline of so many pieces across the motion as it now lies."""
    low, high = measured_range(balance)
    places = np.linspace(low, high, 4 * pieces + 4)
    wanted = spline(balance.numbers)(np.clip(places, *balance.numbers["range"]))
    force = np.linalg.lstsq(bsplines(places, low, high, pieces).toarray(), wanted, rcond=None)[0]
    return _with(balance, range=np.array([low, high]), force=force)


def _with_best_pieces(balance: Balance) -> Balance:
    best = improve(_regridded(balance, PIECES[0]), 1, ())
    for pieces in PIECES[1:]:
        best = _better(best, improve(_regridded(balance, pieces), 1, ()), BETTER_PIECES)
    return best


def _with_stop(balance: Balance) -> Balance:
    """At the best edge of a grid. The spline is made stiff for the search, or it would take the stop's place."""
    stiff, data = improve(_regridded(balance, FIRST_PIECES), 1, ()), balance.data
    low, high = stiff.numbers["range"]
    edges = np.linspace(low, high, 2 * EDGES + 2)[1:-1]
    middle = float(np.median(stiff.q))
    places = [(side, edge) for side, sign in SIDES.items() for edge in edges if sign * (edge - middle) > 0]
    places = [(side, edge) for side, edge in places if f"stop_{side}" not in stiff.numbers]
    if not places:
        return balance

    def effects(side: str, edge: float) -> Array:
        depths = np.maximum(SIDES[side] * (stiff.q - edge), 0)
        return np.asarray(data.summing @ np.transpose([depths, depths * np.sqrt(depths)]))

    free = ["force", "damping", "push", "stop_above", "stop_below"]
    side, edge = places[int(np.argmin(_gains(stiff, free, (effects(*place) for place in places))))]
    added = improve(_with(stiff, **{f"stop_{side}": np.zeros(4), f"edge_{side}": np.array([edge])}), 1, ())
    added = improve(added, 3, ["edge_above", "edge_below", "drift", "coupling"], 0.02)
    return improve(_regridded(added, 6), 3, enough=0.02)


def _with_joint(balance: Balance) -> Balance:
    slips = np.log(np.multiply(SLIPS, np.ptp(balance.numbers["range"])))
    tried = [improve(_with(balance, joint=np.zeros(1), slip=np.array([slip])), 1, ()) for slip in slips]
    best = min(tried, key=Balance.cost)
    best = improve(best, 2, ["slip"]) if best.cost() < BETTER * balance.cost() else best
    return best if best.numbers["joint"][0] > 0 else balance
