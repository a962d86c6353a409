"""Learning a model of a rig that has no equations, from its measured motion."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import find_peaks, welch

from rtcontrol.analysis.noise import noise_of
from rtcontrol.fitting.dataset import Dataset
from rtcontrol.fitting.learning.balance import Balance, Frame, Numbers
from rtcontrol.fitting.learning.modes import MODES
from rtcontrol.fitting.learning.stretches import Stretches
from rtcontrol.fitting.learning.structure import choose_model, extend_model
from rtcontrol.fitting.revision import recording_keys
from rtcontrol.models.jit import Array
from rtcontrol.models.learned import DAMPING, FREQUENCY, PUSH, SHIFT, SOURCES, pushes
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import MOTION_UNITS, Rig
from rtcontrol.rig.schema import LEARNED

POOR_SHARE = 0.7  # of `unexplained`, beyond which a model does not describe its data
STEADY_SHARE = 0.1  # of the drive's effect, that must be its own
DISTURBANCE = 0.003  # of the range, for the Kalman filter
WELL_DEPTH = 0.002  # of the greatest energy. A shallower dip is no well.


@dataclass(frozen=True, eq=False)
class Learning:
    guess: Rig  # with no model
    datasets: Sequence[Dataset]
    balance: Balance
    band_hz: Sequence[float] | None = None  # to which recordings were kept

    @property
    def data(self) -> Stretches:
        return self.balance.data

    @property
    def modes(self) -> list[Array]:
        """Those besides the first, as `models/learned.py` has them."""
        return [
            mode.stored(self.balance.numbers, Frame(self.data.omega)) for mode in MODES if mode in self.balance.parts
        ]

    def _at_rest(self, x: Any) -> tuple[Any, Any]:
        """The spring's stretch, and the further modes' push, where the sensor rests at x."""
        stretch = 1 - sum(mode[SHIFT] * mode[SOURCES] for mode in self.modes)
        return stretch * x, sum(mode[PUSH] * mode[SOURCES] for mode in self.modes) * x

    def mean_stiffness(self, x: Array) -> float:
        """Over these displacements, which count from `zero`."""
        q = x + self._at_rest(self.zero)[0]
        return float(np.mean(self.balance.spring(q + 1e-4) - self.balance.spring(q - 1e-4)) / 2e-4)

    @functools.cached_property
    def _rests(self) -> list[float]:
        stretch = self._at_rest(1.0)[0]
        low, high = np.sort(self.balance.numbers["range"] / stretch)
        x = np.linspace(low, high, 4001)
        q, pushed = self._at_rest(x)
        energy = np.cumsum(self.balance.spring(q) + pushed) * np.sign(stretch)
        lowest = find_peaks(-energy, prominence=WELL_DEPTH * np.ptp(energy))[0]
        return x[lowest].tolist() or [float(np.median(self.balance.x))]

    @property
    def zero(self) -> float:
        """Only a device's displacement has one. Otherwise x counts from the rest position, or between the wells."""
        return 0.0 if self.is_of_the_link and not self.data.order else (self._rests[0] + self._rests[-1]) / 2

    @property
    def wells(self) -> list[float]:
        """The positions of rest."""
        return [rest - self.zero for rest in self._rests]

    @property
    def is_of_the_link(self) -> bool:
        """A recording may have come through other electronics than the rig's device."""
        return self.datasets[0].turns is not None

    def resonances(self, well: float, size: float | None = None) -> list[tuple[float, float]]:
        """The omega and the damping ratio of each mode, starting with the one that the data shows most of.

        They are for motion about that position: of this amplitude, or else a tenth of the range.
        """
        balance, size = self.balance, size or float(np.ptp(self.balance.numbers["range"])) / 20
        angles = np.linspace(0, 2 * math.pi, 64, endpoint=False)
        q = self._at_rest(self.zero + well)[0] + size * np.sin(angles)
        stiffness = 2 * float(np.mean(balance.spring(q) * np.sin(angles))) / size
        v = math.sqrt(abs(stiffness)) * size * np.cos(angles)
        damping = balance.numbers["damping"][0] + sum(part.damping(balance.numbers, q, v) for part in balance.parts)

        s = np.polynomial.Polynomial([0, 1])
        spring = stiffness + damping * s
        equation, divisor = s * s + spring, s**0  # the characteristic one, as a fraction
        for mode in self.modes:
            ratio, (of_x, of_v, of_a) = s / mode[FREQUENCY], mode[SOURCES : SOURCES + 3]
            own = 1 + ratio * (ratio + 2 * mode[DAMPING])
            acting = (mode[PUSH] + mode[PUSH + 1] * ratio - mode[SHIFT] * spring) * (of_x + s * (of_v + s * of_a))
            equation, divisor = equation * own + acting * divisor, divisor * own
        roots = [root for root in equation.roots().astype(complex) if root.imag > 0] or [1e-6j]
        roots.sort(key=lambda root: abs(math.log(abs(root) / self.data.omega)))
        return [(abs(root), -root.real / abs(root)) for root in roots]

    def at_rest(self, well: float, size: float | None = None) -> tuple[float, float]:
        return self.resonances(well, size)[0]

    @property
    def natural_hz(self) -> float:
        return self.at_rest(self.wells[0])[0] * self.guess.scale.natural_frequency_hz

    def response(self, omega: float) -> complex:
        """The acceleration that a unit of drive amounts to, as a phasor with no delay."""
        return sum(self._pushes(omega))

    def carried(self, omega: float) -> float:
        """The share of that which a moving base gives through the spring."""
        return float(np.clip((self._pushes(omega)[1] / self.response(omega)).real, 0, 1))

    def _pushes(self, omega: float) -> tuple[complex, complex]:
        numbers = self.balance.numbers
        return pushes(np.exp(numbers["poles"]), numbers["push"], numbers.get("shift", np.zeros(3)), self.modes, omega)

    @functools.cached_property
    def frame(self) -> Frame:
        stretch, pushed = self._at_rest(self.zero)
        return Frame(self.data.omega, stretch, abs(self.response(self.data.omega)) or 1.0, pushed)

    @functools.cached_property
    def _fastest(self) -> float:
        return float(np.abs(self.balance.v[self.data.rows]).max())

    def keys(self, numbers: Numbers) -> dict[str, Any]:
        """Those of [learned] that the equations have, for these numbers, which are near the model's own."""
        frame = self.frame
        keys: dict[str, Any] = {"range": numbers["range"] - frame.zero, "max_speed": self._fastest}
        keys |= {"force": numbers["force"] + frame.offset, "damping": numbers["damping"]}
        keys["delay_ms"] = numbers["delay"][0] * self.guess.scale.si("s") * 1e3
        keys |= {"exciter": np.append(frame.gain, np.exp(numbers["poles"])), "push": numbers["push"] / frame.gain}
        for part in self.balance.parts:
            part.store(numbers, keys, frame)
        return keys

    @functools.cached_property
    def rig(self) -> Rig:
        """With the learned model, and the forcing as it was."""
        numbers, scale, omega, fastest = self.balance.numbers, self.guess.scale, self.data.omega, self._fastest
        learned = self.keys(numbers)
        ends = learned["range"]
        if self.modes:
            ends = learned["reach"] = self.data.range_of(self.balance.x) - self.zero
        readings = self.datasets[0].readings / scale.si(MOTION_UNITS[self.datasets[0].order])
        learned["noise"] = noise_of(readings[np.isfinite(readings)])
        changes: dict[str, Any] = {
            "model": LEARNED,
            "learned": {name: rounded(values) for name, values in learned.items()},
            "search.ranges": {"x": rounded(ends, 3), "v": rounded([-0.8 * fastest, 0.8 * fastest], 3)},
            "estimator.disturbance": rounded(DISTURBANCE * np.ptp(ends) * omega**1.5, 2),
        }
        coupling = rounded(numbers.get("coupling", [0.0])[0] * scale.natural_frequency_hz, 3)
        if not self.is_of_the_link:
            sensor, first = self.guess.keys.sensor, self.datasets[0]
            offset_mm = rounded(sensor.offset_mm + sensor.sign * self.zero * scale.length_mm, 9)
            own = {"sign": sensor.sign, "offset_mm": None if first.order else offset_mm, "coupling_hz": coupling}
            changes["recording"] = recording_keys(first, self.band_hz) | own
        elif self.guess.derivative == 2:
            changes["sensor.coupling_hz"] = coupling
        return load_rig(self.guess, changes)

    @functools.cached_property
    def _drive_effects(self) -> tuple[float, float]:
        """On the errors: in all, and that part which no other spring or damping could have had instead."""
        balance = self.balance
        idle = {name: 0 * balance.numbers[name] for name in ("push", "shift") if name in balance.numbers}
        effect = balance.changed(**idle).errors - balance.errors
        others = np.hstack([balance.effects("force"), balance.effects("damping")])
        own = effect - others @ np.linalg.lstsq(others, effect, rcond=None)[0]
        return float(np.abs(effect).mean()), float(np.abs(own).mean())

    @property
    def is_too_steady(self) -> bool:
        """Under one steady sine, or under no input, the drive cannot be told from the rig's own forces."""
        whole, own = self._drive_effects
        return own <= STEADY_SHARE * whole

    @property
    def unexplained(self) -> float:
        """The force that the model leaves unexplained, as a share of the drive's. Chaos does not swell this one."""
        return min(float(np.abs(self.balance.errors).mean() / (self._drive_effects[1] + 1e-300)), 1e3)

    @property
    def is_poor(self) -> bool:
        """Too poor to steer a rig by, even for a trial."""
        is_sound = self.unexplained < POOR_SHARE and self.at_rest(self.wells[0])[1] > 0
        return self.is_too_steady or not is_sound

    def unexplained_hz(self) -> float:
        """Where most of what the model leaves unexplained lies."""
        data, first = self.data, self.data.rows[0]
        unbalanced = self.balance.unbalanced[first : data.ends[0] - 8]
        cycles, power = welch(unbalanced, 1 / data.h, nperseg=min(round(32 * data.per_period), len(unbalanced)))
        omegas = 2 * math.pi * cycles
        return float(
            omegas[np.argmax(power / (omegas**2 + data.omega**2) ** 2)] * self.guess.scale.natural_frequency_hz
        )


def rounded(values: Any, digits: int = 6) -> Any:
    """A number or a list, as a file will have it."""
    return [rounded(value, digits) for value in values] if np.ndim(values) else float(f"{values:.{digits}g}")


def learn(rig: Rig, datasets: Sequence[Dataset], progress: Progress, further: float = 0.0) -> Learning:
    return Learning(rig, datasets, choose_model(Stretches(rig, datasets, further=further), progress))


def learn_more(earlier: Learning, datasets: Sequence[Dataset], progress: Progress | None = None) -> Learning:
    """From further data too. With `progress`, the model's parts are chosen afresh.

    Data that would spoil the model, as a knock can, is left out.
    """
    datasets = [*earlier.datasets, *datasets]
    balance = extend_model(
        earlier.balance, Stretches(earlier.guess, datasets, earlier.data.omega, earlier.data.further)
    )
    later = Learning(earlier.guess, datasets, choose_model(balance.data, progress, balance) if progress else balance)
    return later if later.unexplained < 2 * earlier.unexplained + 0.03 and not later.is_poor else earlier
