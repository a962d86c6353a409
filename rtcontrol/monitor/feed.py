"""What the window draws from: a run's rows, as the columns in SHOWN, and its events."""

from abc import ABC, abstractmethod

import numpy as np

from rtcontrol.logs.header import SHOWN, Event, Header
from rtcontrol.models.jit import Array

TAU, X, V, X_DESIRED, V_DESIRED = map(SHOWN.index, ("tau", "x", "v", "x_desired", "v_desired"))
U, DISTANCE, WAKE_US, WORK_US, SENSOR = map(SHOWN.index, ("u", "distance", "wake_us", "work_us", "sensor"))
PHASE, LEVEL, HZ, AMPLITUDE, DRIVE = map(SHOWN.index, ("phase", "level", "forcing_hz", "forcing_amplitude", "drive"))
NOTHING = np.zeros((len(SHOWN), 0))


class Feed(ABC):
    header: Header | None = None  # a new one means a new run
    orbits: dict[str, list[list[float]]]
    events: list[Event]

    def poll(self) -> None:  # noqa: B027
        """Take in what is new, without waiting."""

    @abstractmethod
    def extent(self) -> tuple[float, float]:
        """The first and last tau that it has."""

    @abstractmethod
    def between(self, start: float, end: float) -> Array:
        """As [column, row]. A long stretch may come as rows of least and greatest values."""

    def gaps(self, start: float, end: float) -> Array:
        """Where samples are missing, as rows of the tau before and the tau after."""
        assert self.header
        return gaps_in(self.between(start, end), self.header.step)

    def sample_at(self, tau: float) -> Array | None:
        """The nearest, if one is there. Beyond the end, that is the last."""
        assert self.header
        tau = min(tau, self.extent()[1])
        near = self.between(tau - self.header.step, tau + self.header.step)
        return near[:, np.abs(near[TAU] - tau).argmin()] if near.shape[1] else None

    @abstractmethod
    def health(self) -> str:
        """One line on the link."""

    def staleness(self) -> str | None:
        """Why what it has is not the present, if it should be."""
        return None


def cut(columns: Array, start: float, end: float) -> Array:
    return columns[:, np.searchsorted(columns[TAU], start) : np.searchsorted(columns[TAU], end, "right")]


def gaps_in(columns: Array, step: float) -> Array:
    tau = columns[TAU]
    before = np.flatnonzero(np.diff(tau) > 1.5 * step)
    return np.column_stack([tau[before], tau[before + 1]])


def broken(columns: Array, gaps: Array, least: float = 0.0) -> Array:
    """With a row of NaN in each gap that is longer than `least`, so that no line is drawn across it."""
    middles = gaps[gaps[:, 1] - gaps[:, 0] > least].mean(axis=1)
    blanks = np.full((len(columns), len(middles)), np.nan)
    blanks[TAU] = middles
    return np.insert(columns, np.searchsorted(columns[TAU], middles), blanks, axis=1)


def decimate(columns: Array, buckets: int) -> Array:
    """Each bucket becomes its least and its greatest value, so no peak is lost."""
    tau = columns[TAU]
    if len(tau) <= 2 * buckets or not tau[-1] > tau[0]:
        return columns
    # Buckets are fixed in time and not in the window, or a scrolling curve would shimmer.
    width = 2.0 ** (np.ceil(4 * np.log2((tau[-1] - tau[0]) / buckets)) / 4)
    edges = np.arange(np.floor(tau[0] / width), np.floor(tau[-1] / width) + 1) * width
    starts = np.unique(np.minimum(np.searchsorted(tau, edges), len(tau) - 1))
    least, greatest = np.fmin.reduceat(columns, starts, axis=1), np.fmax.reduceat(columns, starts, axis=1)
    falling = columns[:, starts] > columns[:, np.append(starts[1:], len(tau)) - 1]
    pairs = np.stack([np.where(falling, greatest, least), np.where(falling, least, greatest)], axis=2)
    return pairs.reshape(len(columns), -1)


def poincare_points(columns: Array, step: float) -> Array:
    """x and v at each forcing phase 0 that lies between two neighbouring samples."""
    phase = columns[PHASE]
    before = np.flatnonzero((np.diff(phase) < -0.5) & (np.diff(columns[TAU]) < 1.5 * step))
    share = (1 - phase[before]) / (1 + phase[before + 1] - phase[before])
    return np.asarray(columns[X : V + 1, before] * (1 - share) + columns[X : V + 1, before + 1] * share)


def describe_ticks(late: int, uncovered: int, lost: int) -> str:
    return f"Ticks: {late} late but covered, {uncovered} uncovered, {lost} lost"
