"""A sensor's noise, from readings that may also hold smooth motion."""

import math

import numpy as np

from rtcontrol.models.jit import Array

NEGLIGIBLE = 1e-5


def noise_of(readings: Array) -> float:
    """The rms of the white part. Fourth differences remove the motion, and clipping removes contacts."""
    differences = np.abs(np.diff(readings, 4))
    if not len(differences) or not np.isfinite(differences).all():
        return 0.0
    typical = np.partition(differences, len(differences) * 3 // 4)[len(differences) * 3 // 4]
    noise = math.sqrt(np.mean(np.minimum(differences, 3 * typical) ** 2) / 70)  # 70 = 1² + 4² + 6² + 4² + 1²
    return noise if noise > NEGLIGIBLE else 0.0
