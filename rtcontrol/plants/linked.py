"""A device at the far end of a serial or ZeroMQ link. SI on the wire becomes model units here."""

import contextlib
import operator
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtcontrol.control.rows import Sample
from rtcontrol.control.setup import Timing
from rtcontrol.errors import InputError, RigFault
from rtcontrol.link import messages, spec
from rtcontrol.link.access import load_keys
from rtcontrol.link.addresses import connect, is_serial
from rtcontrol.link.client import Client
from rtcontrol.link.messages import ARM, CLEAR, COMMAND, DISARM, SAMPLE, STOP, WRAP, Message, ahead, encode
from rtcontrol.models.jit import Array, tick_kernel
from rtcontrol.models.units import UNITS
from rtcontrol.plants.blocks import Blocks
from rtcontrol.plants.plant import Plant
from rtcontrol.rig.rig import Rig

POLL = 0.05  # seconds between asking a quiet device whether it still knows us
PATIENCE = 1.0  # seconds of silence, beyond its watchdog, after which a device counts as gone
LOCKSTEP_PATIENCE = 5.0  # a simulation has no clock to keep, and a busy machine can hold it up
REPEAT = 10  # samples between repeats of a request that the device has not yet obeyed

_CAUSES = {
    "silence": "no command came for safety.watchdog_ms. The controller stalled, was killed or was cut off.",
    "over-travel": "the sensor's reading went beyond its limit, which follows from safety.travel_mm. Lower the forcing "
    "or the bounds, and check the sensor's zero.",
    "non-finite": "its sensor gave NaN or infinity. Check the sensor.",
    "emergency-stop": "the emergency stop was pressed.",
    "controller-fault": "a controller met a fault and stopped it. That run's log has the cause.",
    "dropout": "the sound card lost frames too often, or in one direction only, which shifts the phase. Close other "
    "programs, or set a longer audio.buffer_ms.",
    "clipped-input": "the sensor's signal reached the sound card's full scale. Turn the input's gain down, and give "
    "the new audio.sensor_full_scale.",
    "card-gone": "the sound card stopped. Check its cable.",
}


def trip_fault(code: int) -> RigFault:
    name = messages.TRIPS[code] if code < len(messages.TRIPS) else f"trip-{code}"
    cause = _CAUSES.get(name, "see its firmware's manual.")
    remedy = "When it is safe, clear it in the monitor or with `rtcontrol clear`."
    return RigFault(name, f"the device tripped: {cause} {remedy}")


@tick_kernel
def _pack_counts(inputs: Array, resolution: float, packed: Any) -> None:
    for k in range(len(inputs)):
        # A count that overflowed would change sign, and push the rig the other way.
        counts = min(max(round(inputs[k] / resolution), -messages.FULL_SCALE), messages.FULL_SCALE)
        packed[2 * k], packed[2 * k + 1] = counts & 0xFF, counts >> 8 & 0xFF


def open_client(rig: Rig, address: str, version: int = 1) -> Client:
    keys = load_keys(rig.keys.access, rig.folder)
    return Client(connect(address, rig.link.baud, keys), address, spec.phase_step(rig), max(version, spec.version(rig)))


class LinkedPlant(Plant):
    client: Client

    def __init__(self, rig: Rig, address: str, version: int = 1) -> None:
        """It asks for this version of the protocol, or a later one if the rig file needs that."""
        spec.check_link(rig, serial=is_serial(address))
        rig.refuse(spec.actuator_shortfalls(rig, rig.channel, *rig.actuator_limits(rig.channel)))
        self._rig, self._address, self._version, self.block = rig, address, version, rig.link.block_samples
        self.blocks = Blocks(rig)
        resolution = rig.bounds.max_input / messages.FULL_SCALE
        self.timing = Timing(rig.link.lead_samples, spec.horizon(rig), resolution)
        self._input_si = spec.drive_si(rig, rig.channel)
        self._sensor_si = [rig.keys.sensor.sign * rig.scale.si(unit) for unit in rig.sensor_units()]
        self._lead = round(rig.forcing_lead * WRAP)
        self._share = 1.0  # of the rig file's forcing
        self._offset = rig.keys.sensor.offset_mm * 1e-3  # of the first sensor
        self._packed = bytearray(2 * self.timing.horizon)
        self._bytes = np.frombuffer(self._packed, np.uint8)
        _pack_counts(np.zeros(self.timing.horizon), resolution, self._bytes)  # compiles
        self._latest: Sample | None = None
        self._state, self._trip = messages.DISARMED, messages.NO_TRIP
        self._pending: int | None = None  # the request to repeat until the device's state shows it
        self._pending_due = 0
        self._stop_cause = messages.EMERGENCY_STOP
        self._told = [0, 0]  # the counts that `mishaps` last gave

    def connect(self) -> None:
        self.client = open_client(self._rig, self._address, self._version)
        self.client.transport.unsent = 0  # greetings that found no device yet are no mishap
        if self.block > 1 and self.client.info.limits and not self.client.info.lockstep:
            self.client.send(messages.PACE, self.block)  # at once, or single samples would flood a fast link
        self.exciter_sensors = self.client.info.sensors[len(self._rig.measured) :]
        self._sensor_si += [self._rig.scale.si(unit) if unit in UNITS else 1.0 for _, unit in self.exciter_sensors]
        self.blocks.connect(self._sensor_si)

    def open(self) -> None:
        self.connect()
        problems, identified = spec.mismatches(self._rig, self.client.info), self._rig.keys.identified
        if identified and identified.simulated and not spec.is_simulated(self.client.info.name):
            problems.append(
                "identified.simulated says that its model is of a simulated device, and this is another. "
                "Run `rtcontrol identify` with this --port."
            )
        if problems:
            self.client.close()
            self._rig.refuse(problems)
        self.real_time, self.identity = not self.client.info.lockstep, self.client.info.name
        self.client.transport.takes_turns = not self.real_time
        self.advice = [*self.client.transport.advice, *spec.cautions(self._rig, self.client.info)]

    def read(self) -> Sequence[Sample]:
        """In version 2 this gives only the newest sample. `blocks.rows` then has them all."""
        samples: list[Sample] = []
        quiet, began, pinged = 0, 0.0, 0.0
        self.blocks.count = 0
        while True:
            received = self.client.receive(POLL)
            for message in received:
                if message[0] == SAMPLE:
                    self._take(message, samples)
                elif message[0] == messages.BLOCK:
                    self._take_block(message, samples)
                elif message[:2] == [messages.REFUSED, self.client.session]:
                    self._refused(bool(samples), *message[2:])
            if samples:
                return samples
            now = time.perf_counter()
            began, quiet = began or now, quiet + 1
            # Both tests, so that neither a frozen host nor a burst of garbage passes for a silent device.
            patience = LOCKSTEP_PATIENCE if self.client.info.lockstep else PATIENCE
            if quiet > 3 and now - began > patience + self.client.info.watchdog_ms * 1e-3:
                if rival := self.client.transport.rival():
                    raise RigFault("busy", rival)
                remedy = "Check the device and the cable. If it is alive, its watchdog has ramped it down."
                raise RigFault("link-silent", f"no sample has come from {self._address}. {remedy}")
            if now - max(began, pinged) >= POLL:  # a ping for each reply, or piece of a frame, would flood the link
                pinged = now
                self.wait()

    def _take(self, message: Message, samples: list[Sample]) -> None:
        _, index, cycle, phase, state, trip, flags, level, u, readings = message
        if self._lead:  # the model's phase, which is a device's less this
            turns, phase = divmod(phase + WRAP - self._lead, WRAP)
            cycle += turns
        if latest := self._latest:
            if (step := ahead(index, latest.index)) <= 0:
                return
            index = latest.index + step
            cycle = latest.cycle + (cycle - latest.cycle) % WRAP
        try:
            if len(readings) != len(self._sensor_si):
                raise ValueError
            readings[0] -= self._offset
            measured = tuple(map(operator.truediv, readings, self._sensor_si))
            self.status = messages.STATES[state]
        except (TypeError, ValueError, IndexError):
            self.client.damaged += 1
            return
        self._state, self._trip, level = state, trip, level * self._share
        self._latest = tuple.__new__(Sample, (index, cycle, phase / WRAP, u / self._input_si, measured, level, flags))
        samples.append(self._latest)

    def _take_block(self, message: Message, samples: list[Sample]) -> None:
        count = self.blocks.take(message) if message[3] < len(messages.STATES) else -1
        self.client.damaged += count < 0
        if count > 0:
            self._state, self._trip, self.status = message[3], message[4], messages.STATES[message[3]]
            self._latest = self.blocks.newest()
            samples[:] = [self._latest]
            if count != self.block and self.blocks.count == count:  # not for each of a backlog
                self.client.send(messages.PACE, self.block)

    def check_forcing(self, omega: float, level: float, armed: bool) -> None:
        """Refuse a forcing that the device would. `level` is its amplitude over the rig file's."""
        rig, info, hertz = self._rig, self.client.info, omega * self._rig.scale.natural_frequency_hz
        if not info.limits and (armed or omega != rig.parameters["omega"]):
            raise InputError("Changing the forcing needs version 2 of the protocol. Update the device from version 1.")
        least, most = (info.limits.min_hz, min(info.limits.max_hz, info.rate_hz / 8)) if info.limits else (hertz, hertz)
        if not least <= hertz <= most:
            allowed = f"{least:.4g} to {most:.4g} Hz"
            raise InputError(f"The forcing cannot be at {hertz:.4g} Hz, because the device allows {allowed}.")
        rig.check_guarded(omega)
        amplitude, most = level * spec.forcing_amplitude(rig, omega), spec.max_forcing(rig, info)
        if not 0 <= amplitude <= most * (1 + 1e-9):
            asked, allowed = (spec.spelled(value, info.forcing_unit) for value in (amplitude, most))
            limit = "the device" if most == info.max_forcing else "shaker.max_forcing"
            in_model = f", which is {rig.model.forcing} = {most / rig.command_per_forcing(omega):.4g}"
            in_model *= rig.model.written
            raise InputError(f"The forcing's amplitude cannot be {asked}: {limit} allows 0 to {allowed}{in_model}.")

    def change_forcing(self, omega: float, level: float, start: int, samples: int) -> None:
        self.client.send(messages.FORCING, start % WRAP, samples, *self.blocks.setting(omega, level))

    def _refused(self, with_samples: bool, reason: int, state: int, trip: int) -> None:
        if reason == messages.NOT_OWNER and not with_samples:
            reset = "the device has rebooted or dropped the session, and is disarmed. Check its power supply."
            raise trip_fault(trip) if trip else RigFault("device-reset", reset)
        if reason == messages.BAD_SETTING:
            raise RigFault("refused", "the device would not take these settings. Run `rtcontrol check`.")

    def apply(self, start: int, inputs: Array) -> None:
        if self._pending is not None:
            self._repeat_pending(start - self.timing.lead)
        _pack_counts(inputs, self.timing.resolution, self._bytes)
        client = self.client
        client.transport.send(encode(COMMAND, client.session, start % WRAP, self._packed))

    def _repeat_pending(self, seen: int) -> None:
        request, state = self._pending, self._state
        done = {
            ARM: state != messages.DISARMED,
            DISARM: state != messages.ARMED and self._pending_due > 0,
            STOP: state == messages.TRIPPED,
            CLEAR: state != messages.TRIPPED,
        }
        if request is None or done[request]:
            self._pending = None
        elif seen >= self._pending_due:
            self._pending_due = seen + REPEAT
            if request == STOP:
                self.client.stop(self._stop_cause)
            else:
                fields = {ARM: (seen % WRAP, *self._settings()), DISARM: (), CLEAR: (seen % WRAP,)}
                self.client.send(request, *fields[request])

    def _settings(self) -> Message:
        rig, safety = self._rig, self._rig.safety
        reach, speed = spec.input_limits(rig, rig.channel)
        return [
            [name for name, *_ in self.client.info.channels].index(rig.channel),
            spec.forcing_amplitude(rig) * self._share,
            self.timing.resolution * self._input_si,
            reach * spec.INSIDE,
            speed * spec.INSIDE,
            spec.max_reading(rig),
            *(round(ms) for ms in (safety.watchdog_ms, safety.ramp_up_ms * max(self._share, 1), safety.ramp_down_ms)),
        ]

    def _request(self, request: int) -> None:
        self._pending, self._pending_due = request, 0

    def arm(self) -> None:
        self.blocks.setting(self._rig.parameters["omega"], self._share)
        self._request(ARM)

    def set_forcing(self, share: float) -> None:
        self._share = share

    def disarm(self) -> None:
        self._request(DISARM)

    def clear(self) -> None:
        self._request(CLEAR)

    def trip(self, emergency: bool) -> None:
        self._stop_cause = messages.EMERGENCY_STOP if emergency else messages.CONTROLLER_FAULT
        self._request(STOP)
        with contextlib.suppress(RigFault):  # a dead link is the watchdog's business
            self.client.stop(self._stop_cause)

    def trip_cause(self) -> RigFault:
        return trip_fault(self._trip)

    def at_rest(self) -> bool:
        latest = self._latest
        return super().at_rest() and self._pending is None and latest is not None and latest.level == latest.u == 0

    def mishaps(self, counts: Mapping[str, int]) -> list[str]:
        """What the user should hear of, if it has grown since the last call. `counts` are those of `Health`."""
        dropouts = counts["device_late"] * bool(self._rig.keys.audio)
        now = dropouts, self.client.transport.unsent
        sentences = (
            "The sound card has dropped out, so the forcing's phase may have jumped. Dropouts so far: {}.",
            "The link was too busy to take a packet. Packets not sent so far: {}.",
        )
        news = [k for k, count in enumerate(now) if count > 2 * self._told[k]]  # ever more seldom
        for k in news:
            self._told[k] = now[k]
        return [sentences[k].format(now[k]) for k in news]

    def wait(self) -> None:
        self.client.send(messages.PING, 0)

    def close(self) -> None:
        self.client.close()
