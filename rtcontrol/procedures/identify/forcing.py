"""Choosing the forcing at which a learned model is switched, and the settings that suit it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtcontrol.control.margins import MARGIN
from rtcontrol.fitting.learning import Learning, rounded
from rtcontrol.link.spec import spelled
from rtcontrol.models.flow import FINE, make_flow
from rtcontrol.orbits.attractors import find_attractors, name_orbits
from rtcontrol.orbits.coexistence import Cell, map_coexistence
from rtcontrol.orbits.search import stable_orbit
from rtcontrol.orbits.table import Table, size
from rtcontrol.progress import Progress
from rtcontrol.rig.loading import load_rig
from rtcontrol.rig.rig import Rig

OF_MAX_FORCING = 0.6  # that a proposal may use, which leaves the rest for steering
INSIDE = 0.03  # of the measured range: a motion stays this far from its ends, so that a plan can reach it
# Accelerations are shares of half the range, times the motion's frequency squared.
FORCINGS = 0.003, 0.5  # that are mapped
STEERING = 0.14  # the bound on u. Steering harder would be quicker, and lean more on the model.
SLEW = 2.0  # u can change as fast as a sine of that size at this many times the forcing's frequency
AUTHORITY = 0.65  # of the bounds for a plan, which leaves the rest to make up for the model
TOLERANCE = 0.04  # of the smallest motion
SEARCH_STARTS = 120

Forcing = tuple[float, float]  # hertz, and the amplitude in the device's unit


@dataclass(frozen=True)
class Proposal:
    forcing: Forcing
    rig: Rig
    tables: list[Table]  # of the motions to steer to
    account: str


def at_forcing(learning: Learning, forcing: Forcing) -> Rig:
    changes = {"forcing_hz": forcing[0], "forcing_amplitude": forcing[1], "search.starts": SEARCH_STARTS}
    return load_rig(learning.rig, changes)


def set_for_switching(learning: Learning, forcing: Forcing, tables: Sequence[Table]) -> Rig:
    """The rig file's own bounds are never widened."""
    rig = at_forcing(learning, forcing)
    omega, bounds, modulated = rig.parameters["omega"], rig.bounds, 2 if rig.channel == "amplitude" else 1
    wanted = modulated * STEERING * np.ptp(rig.known_range) / 2 * omega**2 / abs(learning.response(omega))
    assert rig.keys.shaker
    most = min(wanted, bounds.max_input, (rig.keys.shaker.max_forcing - forcing[1]) / rig.command_per_forcing())
    changes: dict[str, Any] = {
        f"channels.{rig.channel}.max_input": rounded(0.99 * most, 3),
        f"channels.{rig.channel}.max_rate": rounded(0.99 * min(SLEW * omega * most, bounds.max_rate), 3),
        "control.law": "planned",
        "control.tolerance": rounded(TOLERANCE * min(map(size, tables)), 2),
        "planned.authority": AUTHORITY,
    }
    return load_rig(rig, changes)


class Chooser:
    """It proposes the rig file's own forcing if that works, and then the best that have not been tried."""

    def __init__(self, learning: Learning, wanted: list[str], progress: Progress) -> None:
        rig, omega, self._wanted = learning.rig, learning.data.omega, wanted
        assert rig.keys.shaker
        (low, high), room = rig.known_range, 0.95 * MARGIN * rig.travel
        inset = INSIDE * (high - low)
        self._ends = max(low + inset, -room - rig.offset), min(high - inset, room - rig.offset)
        least, most = np.multiply(FORCINGS, (high - low) / 2 * omega**2 / abs(learning.response(omega)))
        most = min(most, OF_MAX_FORCING * rig.keys.shaker.max_forcing / rig.command_per_forcing())
        self.map = map_coexistence(rig, self._ends, learning.wells, (min(least, most / 10), most), progress)
        self._rig, self._tried, self._own = rig, list[Cell](), rig.has_amplitude

    def propose(self, learning: Learning) -> Proposal | None:
        rig = learning.rig
        if self._own and (proposal := self._own_forcing(learning)):
            return proposal
        while cell := self.map.proposal(self._tried):
            self._tried.append(cell)
            hz = self.map.omegas[cell[0]] * rig.scale.natural_frequency_hz
            forcing = rounded(hz, 4), rounded(self.map.amplitudes[cell[1]] * rig.command_per_forcing(), 3)
            forced = at_forcing(learning, forcing)
            flow = make_flow(forced.model, forced.parameters, accuracy=FINE)
            found = (stable_orbit(flow, orbit.start, 1) for orbit in self.map.orbits[cell])
            orbits = name_orbits(forced, flow, [(points[0], 1, 0.0) for points in found if points is not None], "")
            if len(tables := [orbit.table for orbit in orbits if not orbit.guessed]) == len(self.map.orbits[cell]):
                return Proposal(
                    forcing, set_for_switching(learning, forcing, tables), tables, self._account(cell, forcing)
                )
        return None

    def _own_forcing(self, learning: Learning) -> Proposal | None:
        rig, self._own = learning.rig, False
        hz, amplitude = rig.parameters["omega"] * rig.scale.natural_frequency_hz, rig.parameters["amplitude"]
        forcing = rounded(hz), rounded(amplitude * rig.command_per_forcing())
        found = [attractor.table for attractor in find_attractors(at_forcing(learning, forcing))]
        tables = [t for t in found if self._ends[0] < t.states[:, 0].min() and t.states[:, 0].max() < self._ends[1]]
        tables = [table for table in tables if table.name in self._wanted or not self._wanted]
        if len(tables) < max(len(self._wanted), 2 - bool(self._wanted)):
            return None
        account = f"Motions coexist at the rig file's own forcing, {self._spelled(forcing)}."
        return Proposal(forcing, set_for_switching(learning, forcing, tables), tables, account)

    def _spelled(self, forcing: Forcing) -> str:
        return f"{spelled(forcing[1], self._rig.forcing_unit())} at {forcing[0]:.5g} Hz"

    def _account(self, cell: Cell, forcing: Forcing) -> str:
        rig, (omegas, amplitudes) = self._rig, self.map.spans(cell)
        slowest, fastest = omegas * rig.scale.natural_frequency_hz
        least, most = (spelled(value * rig.command_per_forcing(), rig.forcing_unit()) for value in amplitudes)
        return (
            f"The forcing is to be {self._spelled(forcing)}. In the model, motions coexist there at least from "
            f"{slowest:.4g} to {fastest:.4g} Hz, and from {least} to {most}."
        )

    def lack(self) -> str:
        """What to say if there is no proposal."""
        rig = self._rig
        (low, high), (first, last) = np.multiply(rig.band, rig.scale.natural_frequency_hz), self._ends
        most = spelled(self.map.amplitudes[-1] * rig.command_per_forcing(), rig.forcing_unit())
        return (
            f"Nothing coexists within these limits: from {low:.4g} to {high:.4g} Hz, with up to {most}, for motions "
            f"between {first * rig.scale.length_mm:.3g} and {last * rig.scale.length_mm:.3g} mm."
        )
