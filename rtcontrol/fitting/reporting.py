"""A fit for the user: its values, what it found, and why it may be poor."""

import math

import numpy as np

from rtcontrol.fitting import problem as p
from rtcontrol.fitting.fit import Fit, is_damping
from rtcontrol.fitting.physical import in_si
from rtcontrol.fitting.problem import FREQUENCY, GAIN, SENSOR_SIGN
from rtcontrol.fitting.revision import recorded_gain_unit, static_gain
from rtcontrol.rig.rig import Rig


def fitted_parameters(rig: Rig, fit: Fit) -> dict[str, dict[str, float]]:
    """Those that the data fixes. A recording's gain is in m/s² for each unit of its input."""
    stretch, found = fit.problem.stretches[0], {}
    factors = {p.INPUT_OFFSET: stretch.dataset.input_size, p.DELAY: 1 / stretch.dataset.ticks_per_sample}
    for name, sigma in fit.uncertainties.items():
        value = fit.values[name]
        if name == GAIN:
            factor = recorded_gain_unit(rig, fit) if stretch.recorded else static_gain(rig, fit) / value
            value, sigma = value * factor, sigma * abs(factor)
        value, sigma = value * factors.get(name, 1), sigma * factors.get(name, 1)
        if sigma < math.inf and not (name == p.OFFSET and fit.problem.by_velocity):
            found[name.removeprefix("forces.")] = {"value": value, "uncertainty": sigma}
    return found


def fixed_in_si(fitted: Rig, fit: Fit) -> dict[str, float]:
    """Without what follows from a parameter that the data does not fix."""
    found, loose = in_si(fitted), [name for name in fit.unfixed if name in fitted.parameters]
    left_out = ["damping"] * any(is_damping(fitted, name) for name in loose)
    left_out += ["natural", "stiffness", "damping"] * (FREQUENCY in fit.unfixed)
    for name in loose:
        moved = in_si(fitted.with_keys(parameters=fitted.parameters | {name: 1.5 * fitted.parameters[name] or 0.1}))
        left_out += [key for key, value in found.items() if not math.isclose(moved.get(key, 0), value, rel_tol=1e-3)]
    return {key: value for key, value in found.items() if not any(word in key for word in left_out)}


def describe_unfixed(fit: Fit) -> list[str]:
    """One line for each cause."""
    lines = []
    for why in dict.fromkeys(fit.unfixed.values()):
        names = [name for name, own in fit.unfixed.items() if own == why]
        listed = f"{', '.join(names[:-1])} and {names[-1]} are" if names[1:] else f"{names[0]} is"
        rough = [f"{name} = {fit.values[name]:.3g}" for name in names if name not in fit.kept]
        saved = f"The new file has only a rough {' and '.join(rough)}." if rough else "The rig file's values are kept."
        is_in_the_file = any(name not in (GAIN, p.DELAY, p.OFFSET) for name in names)
        lines.append(
            f"{listed} not fixed by this data{'.' if fit.flaws else f': {why}'}" + f" {saved}" * is_in_the_file
        )
    return lines


def describe_fit(fit: Fit) -> list[str]:
    values, lines = fit.values, list(fit.notes)
    if fit.moves_base:
        lines.append("The input fits best as the displacement of the base, so its acceleration drives the model.")
    if fit.absolute:
        lines.append("The response fits best as absolute motion, so that of the base is taken from it.")
    if fit.exciter:
        what = "a base that moves" if fit.exciter == "base" else "a force"
        lines.append(f"The exciter acts as {what}, with a resonance of its own at {values[p.EXCITER_HZ]:.3g} Hz.")
        if fit.problem.datasets[0].excitation is not None:
            lines.append(f"The device's {'accelerometer' if fit.exciter == 'base' else 'force sensor'} was fitted too.")
    if values[SENSOR_SIGN] < 0:
        lines.append("The sensor counts away from the contact, so its sign is reversed.")
    return lines


def diagnose(rig: Rig, fit: Fit) -> list[str]:
    """The likely causes of a poor fit, each with its remedy."""
    causes, stretch = list(fit.flaws), fit.problem.stretches[0]
    x = stretch.signals.readings
    known = np.flatnonzero(np.isfinite(x))
    x = np.interp(np.arange(len(x)), known, x[known])
    x -= x.mean()
    _, turns, amplitudes, inputs = stretch.signals
    drive = inputs if stretch.recorded else amplitudes * np.sin(2 * np.pi * (turns + rig.forcing_lead))
    if fit.tuning.noise > 0.1 * x.std():
        causes.append("The readings are rough beside the motion. Look for noise, hum or a loose sensor.")
    if drive.any():
        from scipy.signal import coherence

        size = min(len(x) // 8, round(16 * stretch.per_period))
        power = np.abs(np.fft.rfft(drive[: len(drive) // size * size].reshape(-1, size))).mean(axis=0)[1:] ** 2
        if np.average(np.nan_to_num(coherence(drive, x, nperseg=size)[1][1:]), weights=power) < 0.4:
            causes.append("The motion hardly follows the input. Check that they are the right columns, or the cables.")
    if not 0.7 < fit.values[FREQUENCY] / rig.scale.natural_frequency_hz < 1.4:
        causes.append("The natural frequency is far from the rig file's. Check the time unit, and try a ring-down.")
    return causes or [
        "Something that the model lacks moves the rig, such as a second contact, a rattle or another mode. "
        "Check the sensor's scale, and look at the error in the picture. To keep to one mode, give --band-hz."
    ]
