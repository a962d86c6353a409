"""The last stage of learning: the model is run, and fitted by how well it predicts the sensor's readings.

A balance of forces needs no first guess. But noise biases it, and it hardly shows how lightly a further mode is damped.
"""

import dataclasses

import numpy as np
import scipy

from rtcontrol.fitting.free_run import Played
from rtcontrol.fitting.learning import Learning
from rtcontrol.fitting.learning.solving import ROBUST
from rtcontrol.fitting.preparation import prepare
from rtcontrol.fitting.saved import play_saved
from rtcontrol.models.jit import Array, copy_record
from rtcontrol.models.learned import constants_of

OF_THE_DATA = ("range", "drift", "hum", "coupling", "warming")  # numbers that the equations do not have
AHEAD = 2  # periods over which it predicts
STRIDE = 3  # ticks between the errors that count
STEPS, ENOUGH = 12, 0.02  # the most, and the share of the squares that one must gain for another to follow


def refined(learning: Learning) -> Learning:
    balance, rig = learning.balance, learning.rig
    prepared = prepare(rig, learning.datasets)
    played = play_saved(rig, prepared.datasets)
    if any(each.is_too_stiff for each in played):
        return learning
    tunings = [each.tuned(prepared.noise) for each in played]
    played, gains = [each for each, *_ in tunings], [each.gains(*tuning) for each, *tuning in tunings]
    names = [name for name in balance.numbers if name not in OF_THE_DATA]
    effects = np.hstack([balance.effects(name) for name in names])
    sizes = 0.1 * balance.x.std() / (effects.std(axis=0) + 1e-9)

    def play(point: Array) -> list[Played]:
        numbers = balance.numbers | balance.stepped(names, point * sizes)
        constants, later = (
            constants_of(learning.keys(numbers) | {"delay": 0.0}),
            numbers["delay"][0] - rig.exciter_delay,
        )
        moved = []
        for each in played:
            flow = copy_record(each.flow)
            flow.p[2 : 2 + len(constants)] = list(constants.values())
            wiring = copy_record(each.wiring, input_delay=each.wiring.input_delay + later / each.wiring.h)
            moved.append(dataclasses.replace(each, flow=flow, wiring=wiring))
        return moved

    def errors(point: Array) -> Array:
        found = [each.errors_ahead(own, AHEAD)[::STRIDE] for each, own in zip(play(point), gains, strict=True)]
        return np.concatenate([each[np.isfinite(each)] for each in found])

    ones = np.ones(len(sizes))  # the solver's steps and differences are relative, so it starts from these
    typical = np.abs(errors(0 * ones)).mean()

    def residuals(point: Array) -> Array:
        """The second part holds the numbers that the data hardly fixes."""
        return np.append(errors(point - 1) / typical, point - 1)

    fit = scipy.optimize.least_squares(
        residuals, ones, loss="soft_l1", f_scale=ROBUST, diff_step=1e-5 * ones, ftol=ENOUGH, max_nfev=STEPS
    )
    point = fit.x - 1
    return dataclasses.replace(learning, balance=balance.changed(**balance.stepped(names, point * sizes)))
