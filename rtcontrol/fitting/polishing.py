"""The last stage of a fit to recordings: the model is run freely, and fitted to what the sensor itself read.

The filter's predictions find the way from afar. But noise biases them, and they see only an acceleration's integral.
"""

import math
from collections.abc import Sequence

import numpy as np

from rtcontrol.fitting.free_run import Played, Solution, fit_runs, short_runs
from rtcontrol.fitting.problem import Problem, Tuning, Values
from rtcontrol.fitting.uncertainty import deviations
from rtcontrol.models.jit import Array

LENGTHS = (4, 16, 64, math.inf)  # of the runs, in natural periods
MOST_GROWTH = 30.0  # of a small error within one run
STEPS = 8


def polish(problem: Problem, values: Values, names: Sequence[str], tuning: Tuning) -> tuple[Values, dict[str, float]]:
    """Returns the values, and one standard deviation of each that was varied."""
    sizes = np.array([problem.size(name, values) for name in names])

    def values_at(point: Array) -> Values:
        return problem.bounded(problem.moved(values, names, point))

    def play(point: Array) -> list[Played]:
        return problem.played(values_at(point))

    played = problem.place(values)
    states, growths = zip(*(each.estimates(tuning.noise, tuning.disturbance) for each in played), strict=True)
    runs = [short_runs(each, own, 1) for each, own in zip(played, states, strict=True)]
    runs = fit_runs(lambda point: played, np.zeros(0), runs, 2).runs
    solutions = [Solution(np.zeros(len(names)), runs, np.zeros(0), np.zeros(0))]
    for periods in LENGTHS:
        point, shorter = solutions[-1][:2]
        runs = [
            own.joined(growth, MOST_GROWTH, periods * each.per_period * 1.1)
            for own, growth, each in zip(shorter, growths, played, strict=True)
        ]
        if len(solutions) == 1 or sum(len(own.edges) for own in runs) < sum(len(own.edges) for own in shorter):
            solutions.append(fit_runs(play, point, runs, STEPS))
    early, last = solutions[min(2, len(solutions) - 1)], solutions[-1]
    # What the model lacks pulls a long run's values away from a short one's, by more than noise would.
    disagreement = np.abs(last.point - early.point) - 3 * deviations(early.misses, early.effects)
    sigmas = np.maximum(deviations(last.misses, last.effects), disagreement / 2) * sizes
    return values_at(last.point), dict(zip(names, sigmas.tolist(), strict=True))
