"""A rig of `shaker-any` behind a port of this process, whose sensor and amplifier a test can spoil."""

from pathlib import Path

import rtcontrol
from firmware_sim.direct import Direct
from rtcontrol.link.addresses import in_this_process
from rtcontrol.link.messages import ARMED
from rtcontrol.procedures.init.device import start_from_device
from rtcontrol.rig.schema import Access


class Lab:
    """`spoil(lab, reading)` gives what the sensor reads. `x` and `reach` are true, as shares of the travel."""

    port = "lockstep:lab"

    def __init__(self, seed, spoil=lambda lab, reading: reading):
        self.rig = rtcontrol.load_rig("shaker-any", seed=seed)
        in_this_process[self.port] = direct = Direct(self.rig, seed)
        self.device, self.physics, self.spoil = direct._device, direct._device.physics, spoil
        self.travel, self.x, self.reach, self.most_u = self.rig.safety.travel_mm * 1e-3, 0.0, 0.0, 0.0
        self._amplifier, read = float(self.physics.equations.gain), self.physics.read
        self.physics.FEW = 10**9  # so that every sample is read by itself
        self.physics.read = lambda: [self._sense(read()[0])]

    def _sense(self, reading):
        self.x = self.physics.position / self.travel
        self.reach = max(self.reach, abs(self.x))
        self.most_u = max(self.most_u, abs(self.device.core.row[0, 4]))
        return self.spoil(self, reading)

    @property
    def armed(self):
        return self.device.core.board.state == ARMED

    def turn_amplifier(self, gain):
        self.physics.equations.gain = gain * self._amplifier

    def init(self):
        """The file that the README's first command writes."""
        shaker, file = self.rig.keys.shaker, Path("lab.toml")
        start_from_device(file, self.port, shaker.band_hz, 1e3 * self.travel, shaker.max_forcing, Access(), None)
        return file
