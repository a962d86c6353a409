"""Choosing the forcing at which a learned model is switched, and the settings that suit it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtcontrol.control.guard.state import room
from rtcontrol.fitting.learning import Learning, rounded
from rtcontrol.link import spec
from rtcontrol.models.flow import FINE, make_flow
from rtcontrol.orbits.attractors import find_attractors, name_orbits
from rtcontrol.orbits.coexistence import map_coexistence
from rtcontrol.orbits.search import stable_orbit
from rtcontrol.orbits.subharmonics import Place, likely_places
from rtcontrol.orbits.table import Table, hold_radius
from rtcontrol.orbits.window import find_window, periods_of
from rtcontrol.procedures.identify.headroom import Headroom, prefer_headroom
from rtcontrol.procedures.identify.trying import Proposal, Spans
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig

OF_MAX_FORCING = 0.6  # that a proposal may use, which leaves the rest for steering
OF_ROOM = 0.95  # of the guard's room, within which a proposed motion stays, so that it can be measured too
INSIDE = 0.02  # of the measured range: a motion stays this far from its ends, so that a plan can reach it
# Accelerations are shares of half the range, times the motion's frequency squared.
FORCINGS = 0.003, 0.5  # that are mapped
STEERING = 0.14  # the bound on u. Steering harder would be quicker, and lean more on the model.
SLEW = 2.0  # u can change as fast as a sine of that size at this many times the forcing's frequency
AUTHORITY = 0.65  # of the bounds for a plan, which leaves the rest to make up for the model
OF_HARMLESS = 0.5  # for the paper's law, which pushes at its bound throughout, and may overshoot the target
TOLERANCE = 0.4  # of the smallest radius within which the rig counts as on a motion
MOST_CELLS = 40  # of the map, that are looked at
LOOKS = 3  # forcings in a window that are checked on the model
SEARCH_STARTS = 120
DOUBTFUL = 0.25  # of the drive's effect. A model that leaves more unexplained cannot rule coexistence out.

Forcing = tuple[float, float]  # hertz, and the amplitude in the device's unit


def lab_forcing(rig: Rig) -> Forcing:
    return rounded(spec.forcing_hz(rig), 5), rounded(spec.forcing_amplitude(rig), 4)


def at_forcing(learning: Learning, forcing: Forcing) -> Rig:
    changes = {"forcing_hz": forcing[0], "forcing_amplitude": forcing[1], "search.starts": SEARCH_STARTS}
    return load_rig(learning.rig, changes)


def set_for_switching(learning: Learning, forcing: Forcing, tables: Sequence[Table]) -> Rig:
    rig = at_forcing(learning, forcing)
    changes = switching_keys(rig, learning, tables, abs(learning.response(rig.parameters["omega"])))
    changes["learned.first_bounds"] = [rig.bounds.max_input, rig.bounds.max_rate]
    changes["learned.narrowed_bounds"] = [changes[f"channels.{rig.channel}.max_{key}"] for key in ("input", "rate")]
    return load_rig(rig, changes)


def switching_keys(rig: Rig, learning: Learning, tables: Sequence[Table], push: float) -> dict[str, Any]:
    """`push` is the acceleration for a unit of forcing. The rig file's own bounds are never widened."""
    omega, bounds, modulated = rig.parameters["omega"], rig.bounds, 2 if rig.channel == "amplitude" else 1
    wanted = modulated * STEERING * np.ptp(learning.rig.known_range) / 2 * omega**2 / push
    assert rig.keys.shaker
    amplitude, headroom = abs(rig.parameters[str(rig.model.forcing)]), Headroom(rig)
    left = rig.keys.shaker.max_forcing / rig.command_per_forcing() - amplitude
    harmless = min(headroom.most_input(table.states[:, 0], amplitude * push) for table in tables) / push
    most = min(wanted, bounds.max_input, left, harmless)
    changes: dict[str, Any] = {
        f"channels.{rig.channel}.max_input": rounded(0.99 * most, 3),
        f"channels.{rig.channel}.max_rate": rounded(0.99 * min(SLEW * omega * most, bounds.max_rate), 3),
        "control.law": "paper" if rig.names_its_law and rig.keys.control.law == "paper" else "planned",
        "control.tolerance": rounded(TOLERANCE * min(hold_radius(table, list(tables)) for table in tables), 2),
        "planned.authority": AUTHORITY,
        "paper.authority": rounded(min(OF_HARMLESS * harmless / most, 1.0), 2),
    }
    if rig.derivative == 2:
        least = min(learning.mean_stiffness(table.states[:, 0]) for table in tables)
        changes["estimator.least_stiffness"] = rounded(min(max(least, 0.2 * omega**2), 1.0), 2)
    return changes


def amplitudes_to_map(learning: Learning, push: float, most: float) -> tuple[float, float]:
    """The least and the greatest, which is at most `most`. `push` is the acceleration for a unit of forcing."""
    size = np.ptp(learning.rig.known_range) / 2
    low, high = np.multiply(FORCINGS, size * learning.data.omega**2 / push)
    high = min(high, most)
    return min(low, high / 10), high


class Chooser:
    """It proposes the rig file's own forcing if that works, and then the best that have not been tried."""

    def __init__(self, learning: Learning, wanted: list[str], progress: Progress) -> None:
        self._wanted, self._periods, self._progress = wanted, periods_of(wanted), progress
        self._own, self._forcings = learning.rig.has_amplitude, list[tuple[float, float]]()  # that have been proposed
        self.map_again(learning)

    def map_again(self, learning: Learning) -> None:
        rig, omega = learning.rig, learning.data.omega
        assert rig.keys.shaker
        (low, high), most = rig.known_range, OF_ROOM * room(rig)
        inset = INSIDE * (high - low)
        self._rig, self._ends = rig, (max(low + inset, -most - rig.offset), min(high - inset, most - rig.offset))
        allowed = OF_MAX_FORCING * rig.keys.shaker.max_forcing / rig.command_per_forcing()
        least, self._most = amplitudes_to_map(learning, abs(learning.response(omega)), allowed)
        self.map = map_coexistence(rig, self._ends, learning.wells, (least, self._most), self._progress)
        prefer_headroom(self.map, rig, lambda omega: abs(learning.response(omega)))

    def propose(self, learning: Learning) -> Proposal | None:
        if self._own:
            own, self._own = learning.rig.parameters, False
            if proposal := self._by_search(learning, own["omega"], own["amplitude"], None):
                return proposal
        return self._from_windows(learning) if max(self._periods, default=1) > 1 else self._from_the_map(learning)

    def _in_lab_units(self, omega: float, amplitude: float) -> Forcing:
        rig = self._rig
        return rounded(omega * rig.scale.natural_frequency_hz, 5), rounded(amplitude * rig.command_per_forcing(), 4)

    def _proposal(self, learning: Learning, forcing: Forcing, tables: list[Table], spans: Spans) -> Proposal:
        return Proposal(set_for_switching(learning, forcing, tables), tables, [table.name for table in tables], spans)

    def _from_the_map(self, learning: Learning) -> Proposal | None:
        for _ in range(MOST_CELLS):
            if not (cell := self.map.proposal([self.map.cell_at(*forcing) for forcing in self._forcings])):
                break
            self._forcings.append((self.map.omegas[cell[0]], self.map.amplitudes[cell[1]]))
            if len(self.map.orbits[cell]) < len(self._periods):
                continue
            forcing = self._in_lab_units(*self._forcings[-1])
            forced = at_forcing(learning, forcing)
            flow = make_flow(forced.model, forced.parameters, accuracy=FINE)
            found = (stable_orbit(flow, orbit.start, 1) for orbit in self.map.orbits[cell])
            orbits = name_orbits(forced, flow, [(points[0], 1, 0.0) for points in found if points is not None], "")
            tables = [orbit.table for orbit in orbits if not orbit.guessed]
            if len(tables) == len(self.map.orbits[cell]) and {table.name for table in tables} >= set(self._wanted):
                return self._proposal(learning, forcing, tables, self.map.spans(cell))
        return None

    @functools.cached_property
    def _places(self) -> list[Place]:
        return likely_places(self._rig, self._periods, self._ends, self._most, self._progress)

    def _from_windows(self, learning: Learning) -> Proposal | None:
        """Each is mapped afresh, since a narrow one moves when the model is corrected."""
        while self._places:
            (omega, amplitude, seeds), furthest = self._places[0], max(map(abs, self._ends))
            middle = {"omega": omega, "amplitude": amplitude}
            window = find_window(learning.rig.model, middle, self._periods, furthest, lambda omega: self._most, seeds)
            for _ in range(LOOKS):
                if not (window and (best := window.proposal(self._forcings))):
                    break
                self._forcings.append(best)
                amplitudes, omegas = window.spans(*best)
                if proposal := self._by_search(learning, *best, (list(omegas), list(amplitudes))):
                    return proposal
            del self._places[0]
        return None

    def _by_search(self, learning: Learning, omega: float, amplitude: float, spans: Spans) -> Proposal | None:
        forcing = self._in_lab_units(omega, amplitude)
        found = [attractor.table for attractor in find_attractors(at_forcing(learning, forcing))]
        tables = [t for t in found if self._ends[0] < t.states[:, 0].min() and t.states[:, 0].max() < self._ends[1]]
        tables = [table for table in tables if table.name in self._wanted or not self._wanted]
        return self._proposal(learning, forcing, tables, spans) if len(tables) >= (len(self._wanted) or 2) else None

    def lack(self, learning: Learning) -> tuple[bool, str]:
        """What to say if there is no proposal, and whether that is a good answer."""
        rig = self._rig
        (low, high), (first, last) = np.multiply(rig.band, rig.scale.natural_frequency_hz), self._ends
        most = spec.spelled(self.map.amplitudes[-1] * rig.command_per_forcing(), rig.forcing_unit())
        limits = (
            f"within these limits: from {low:.4g} to {high:.4g} Hz, with up to {most}, for motions between "
            f"{first * rig.scale.length_mm:.3g} and {last * rig.scale.length_mm:.3g} mm."
        )
        if not low < learning.natural_hz < high:
            resonates = (
                f"The rig resonates at {learning.natural_hz:.3g} Hz, outside its band of {low:.4g} to {high:.4g} Hz"
            )
            return False, f"{resonates}, and no coexistence was found in the band. Correct shaker.band_hz."
        if self._wanted:
            return False, f"No forcing was found that has {' and '.join(self._wanted)} {limits}"
        if self.map.counts.max() > 1 or learning.unexplained > DOUBTFUL:
            return False, f"It could not be told whether motions coexist {limits}"
        return True, f"Nothing coexists {limits} That is for period 1; --want period-N looks for a subharmonic."
