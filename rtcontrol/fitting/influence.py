"""What each value does to the equations themselves, at random states as large as the measured motion.

That needs no simulation, so it holds however wrong the values still are, and however poor the data is.
"""

import math
from collections.abc import Sequence

import numpy as np

from rtcontrol.fitting.problem import FREQUENCY, GAIN, INPUT_OFFSET, OFFSET, Problem, Values, fitted_scale
from rtcontrol.fitting.uncertainty import independent
from rtcontrol.models.flow import evaluate
from rtcontrol.models.jit import Array, Record, kernel

STATES = 60
NUDGE = 1e-6
REDUNDANT = 2e-3  # the share of its effect that must be a parameter's own
NOTABLE = 0.03  # of the forces: a change that matters


@kernel
def _rates(flow: Record, forcing: int, states: Array, amplitudes: Array, inputs: Array) -> Array:
    rates = np.empty_like(states)
    for k in range(len(states)):
        flow.p[forcing] = amplitudes[k]
        evaluate(flow, flow.period / 8, states[k], inputs[k], -1, rates[k])
    return rates


def _effects(problem: Problem, values: Values, names: Sequence[str]) -> Array:
    """[rate, name]: on the oscillator's rates in real time, for a change of each value's size."""
    rig, stretch, n = problem.rig, problem.stretches[0], len(problem.rig.oscillator.states)
    random, size = np.random.default_rng(0), 2 * float(np.nanstd(stretch.positions))
    states, pushes = size * random.uniform(-1, 1, (STATES, n)), random.uniform(-1, 1, STATES)
    start, one = values | {GAIN: 0.3 * problem.motion, OFFSET: 0.0}, problem.using(problem.datasets[:1], None)

    def rates(values: Values) -> Array:
        played, scale = one.played(values)[0], fitted_scale(rig, values)
        wiring, units = played.wiring, np.array([scale.si(unit) / rig.scale.si(unit) for unit in rig.oscillator.units])
        own = states / units - np.eye(n)[0] * wiring.offset
        amplitudes = wiring.amplitude_gain * rig.scale.si(rig.forcing_unit()) * pushes
        inputs = wiring.input_gain * (pushes - wiring.input_offset) * stretch.recorded
        found = _rates(played.flow, wiring.forcing, own, amplitudes, inputs) * units * values[FREQUENCY]
        return np.asarray(np.nan_to_num(found).ravel() / (rig.scale.natural_frequency_hz * size * math.sqrt(STATES)))

    at, nudged = rates(start), (problem.moved(start, names, NUDGE * way) for way in np.eye(len(names)))
    return np.transpose([(rates(each) - at) / NUDGE for each in nudged])


def find_redundant(problem: Problem, values: Values, names: Sequence[str]) -> list[str]:
    """The oscillator's parameters and further forces that have an effect, but only one that earlier names have too."""
    effects = _effects(problem, values, names)
    lengths = np.linalg.norm(effects, axis=0)
    kept = independent(effects / np.where(lengths > 1e-9, lengths, np.inf), REDUNDANT)
    optional = *problem.rig.parameters, INPUT_OFFSET, *(name for name in names if "forces." in name)
    return [name for k, name in enumerate(names) if k not in kept and name in optional and lengths[k] > 1e-9]


def notable_changes(problem: Problem, values: Values) -> Values:
    """Of each of the oscillator's parameters that has an effect."""
    names = [name for name in problem.rig.parameters if name in values]
    lengths = np.linalg.norm(_effects(problem, values, names), axis=0).tolist()
    return {
        name: NOTABLE * problem.size(name, values) / own for name, own in zip(names, lengths, strict=True) if own > 1e-9
    }
