"""Trying a device against docs/protocol.md. It is armed and driven to its limits, so its amplifier must be off.

Everything is judged by the device's own samples, so a late host cannot make a sound device fail.
"""

import contextlib
import math
import random
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from rtcontrol.errors import RigFault
from rtcontrol.link import messages as m
from rtcontrol.link.bench import Bench, Reading
from rtcontrol.link.messages import Message, ahead, encode
from rtcontrol.link.spec import REHEARSAL
from rtcontrol.models.model import SHAKER_CHANNELS
from rtcontrol.signals import on_interrupt

RAMP_MS = 40
SLOW_RAMP_MS = 2000  # no stop button should take this long
CLOSE = 1e-4  # relative: rounding in 32-bit floats
TRIES = 4
HUGE = 1e9
AT_REST_MS, STILL = (
    300,
    0.05,
)  # the sensor is watched for so long, and may then go beyond that by this share of its limit


class Failure(Exception):
    """The device did not do as the protocol says."""


class Disturbed(Exception):
    """The host was too late to tell."""


def expect(holds: Any, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


class Conformance:
    def __init__(self, bench: Bench, channel: str, phase_step: int) -> None:
        self.bench, self.client, self.info, self.phase_step = bench, bench.client, bench.info, phase_step
        self.channel = [name for name, *_ in self.info.channels].index(channel)
        self.reach, self.speed = self.info.channels[self.channel][2:]
        self.on_shaker = channel in SHAKER_CHANNELS
        self.ramp_down_ms = RAMP_MS  # that was last asked for
        self.watchdog = bench.ticks(self.info.watchdog_ms)
        self.swing = math.ceil(2 * self.reach / self.speed * self.info.rate_hz)  # ticks from limit to limit
        self.stranger = self.client.session % (m.WRAP - 1) + 1

    def results(self) -> list[tuple[str, Failure | None]]:
        """Each case's name, and what failed in it. However the run ends, the device is ramped down."""
        cases = (self.handshake, self.arming, self.clamps, self.horizons, self.watchdog_, self.latch, self.travel)
        newer = (self.blocks, self.forcing) if self.info.limits else ()
        at_rest = [reading.sensors[0] for reading in self.bench.run(self.bench.ticks(AT_REST_MS))]
        allowed = STILL * self.info.travel + 2 * (max(at_rest) - min(at_rest))
        if self.info.name != REHEARSAL:  # which drives no pin, and whose simulated amplifier has no switch
            self.bench.still = min(at_rest) - allowed, max(at_rest) + allowed
        with on_interrupt(lambda: setattr(self.bench, "interrupted", True)):
            try:
                found = [(case.__name__.rstrip("_"), self._attempt(case)) for case in (*cases, *newer, self.garbage)]
                self._attempt(lambda: None)
            except BaseException:
                self.bench.still = -math.inf, math.inf
                with contextlib.suppress(Failure, RigFault):
                    self._disarm()
                raise
        return found

    def _attempt(self, case: Callable[[], None]) -> Failure | None:
        for _ in range(TRIES):
            try:
                self._reset()
                case()
                return None
            except Disturbed:
                continue
            except Failure as failure:
                return failure
            except RigFault as fault:
                return Failure(str(fault))
        return Failure("the host or the link was always late, so it could not be tried. Free the host of other work.")

    def _disarm(self) -> None:
        self.client.send(m.DISARM)
        self.bench.settle()
        self._ramps_down("DISARM")

    def _reset(self) -> None:
        bench = self.bench
        self.client.transport.send(encode(m.HELLO, self.info.version, self.client.session, self.phase_step))
        self._disarm()
        for _ in range(TRIES if bench.latest.state == m.TRIPPED else 0):
            self.client.send(m.CLEAR, bench.latest.number)
            bench.settle()
        expect(bench.latest.state == m.DISARMED, "DISARM and CLEAR do not bring it back to disarmed.")

    def _ramps_down(self, cause: str) -> None:
        bench = self.bench

        def resting() -> bool:
            return bench.latest.state in (m.DISARMED, m.TRIPPED) and bench.latest.level == bench.latest.u == 0

        bench.run(bench.ticks(self.ramp_down_ms) + self.swing + 2, None, resting)
        expect(resting(), f"the forcing and u do not ramp to zero after {cause}.")

    def _settings(self, ramp_down_ms: int = RAMP_MS, /, **changes: float) -> list[float]:
        """No forcing, and no limits but the device's own. A full-scale command asks for twice what it allows."""
        sizes = {"amplitude": 0.0, "unit": 2 * self.reach / m.FULL_SCALE, "reach": HUGE, "speed": HUGE, "travel": HUGE}
        return [self.channel, *(sizes | changes).values(), 60_000, RAMP_MS, ramp_down_ms]

    def _arm(self, ramp_down_ms: int = RAMP_MS, /, **changes: float) -> None:
        self.ramp_down_ms = ramp_down_ms
        self.client.send(m.ARM, self.bench.latest.number, *self._settings(ramp_down_ms, **changes))
        if _refusals(self.bench.settle(0)) == [m.STALE]:
            raise Disturbed
        expect(self.bench.latest.state != m.DISARMED, "it does not arm.")

    def _fed(self, ticks: int, counts: int) -> list[Reading]:
        readings = self.bench.run(ticks, counts)
        self._still_armed()
        return readings

    def _ramp_up(self, counts: int = 0) -> list[Reading]:
        """The device may take longer than it was asked to."""
        bench, longest = self.bench, m.LONGEST_RAMP * self.info.rate_hz
        readings = bench.run(longest, counts, lambda: bench.latest.level == 1 or bench.latest.trip)
        self._still_armed()
        expect(self.bench.latest.level == 1, "its forcing does not ramp up.")
        return readings

    def _still_armed(self) -> None:
        latest = self.bench.latest
        if latest.trip == m.SILENCE:
            raise Disturbed
        expect(latest.state == m.ARMED, f"it left the armed state unasked, with trip code {latest.trip}.")

    def _refuses(self, reason: int, what: str, *message: Any) -> None:
        state = self.bench.latest.state
        self.client.transport.send(encode(*message))
        refusals = _refusals(self.bench.settle())
        expect(self.bench.latest.state == state, f"it obeys {what}.")
        if refusals == [m.STALE] != [reason]:
            raise Disturbed
        expect(refusals == [reason], f"it does not refuse {what} with reason {reason}.")

    def handshake(self) -> None:
        bench = self.bench
        expect(any(reply[0] == m.PONG for reply in bench.settle()), "it does not answer PING.")
        self._refuses(m.BAD_VERSION, "an unknown version", m.HELLO, 9999, self.stranger, self.phase_step)
        self._refuses(m.BUSY, "a second controller", m.HELLO, self.info.version, self.stranger, self.phase_step)
        readings = bench.run(300, m.FULL_SCALE)
        expect(not any(r.u or r.level for r in readings), "its outputs are not zero while it is disarmed.")
        expect(all(len(r.sensors) == len(self.info.sensors) for r in readings), "its samples lack a sensor.")
        for a, b in pairwise(readings):
            steps = ahead(b.number, a.number)
            turned = ahead(b.cycle, a.cycle) * m.WRAP + b.phase - a.phase
            counts = abs(turned - steps * self.phase_step) <= m.FLAG_BITS * (self.info.version - 1)
            expect(steps > 0 and counts, "its index, cycle and phase do not count as asked.")

    def arming(self) -> None:
        bench, session = self.bench, self.client.session
        self._refuses(m.NOT_OWNER, "a stranger's ARM", m.ARM, self.stranger, bench.latest.number, *self._settings())
        stale = (bench.latest.number - 2 * self.watchdog) % m.WRAP
        self._refuses(m.STALE, "a stale ARM", m.ARM, session, stale, *self._settings())
        too_strong = {"amplitude": 2 * self.info.max_forcing}
        for what, change in (("too strong a forcing", too_strong), ("a limit that is NaN", {"reach": math.nan})):
            self._refuses(m.BAD_SETTING, what, m.ARM, session, bench.latest.number, *self._settings(**change))
        first = len(bench.readings)
        self._arm()
        self._ramp_up()
        self.client.send(m.DISARM)
        bench.settle(0)
        self._ramps_down("DISARM")
        levels = _steepest(bench.readings[first:], lambda r: r.level)
        expect(levels < 1.01 / bench.ticks(RAMP_MS), "its forcing jumps, and does not ramp.")

    def clamps(self) -> None:
        for share, whose in ((1.0, "its own"), (0.5, "the controller's")):
            self._reset()
            first, speed = len(self.bench.readings), share * self.speed
            reach = share * (min(self.reach, self.info.max_forcing) if self.on_shaker else self.reach)
            self._arm(**({"reach": reach, "speed": speed} if share < 1 else {}))
            self._ramp_up()
            for counts in (m.FULL_SCALE, -m.FULL_SCALE):
                self._fed(self.swing + self.bench.lead + self.bench.horizon, counts)
            readings = self.bench.readings[first:]
            inputs, rate = [r.u for r in readings], _steepest(readings, lambda r: r.u) * self.info.rate_hz
            most, allowed = max(map(abs, inputs)), share * self.reach * (1 + CLOSE)
            expect(most <= allowed, f"u reaches {most:.4g}, beyond {whose} limit of {reach:.4g}.")
            allowed = speed * (1 + CLOSE) + 2e-7 * reach * self.info.rate_hz
            expect(rate <= allowed, f"u changes at {rate:.4g} a second, beyond {whose} limit of {speed:.4g}.")
            if min(max(inputs), -min(inputs)) < reach * (1 - CLOSE):
                if any(r.flags & m.UNCOVERED for r in readings):
                    raise Disturbed
                raise Failure(f"u does not reach {whose} limit on both sides.")
        if self.on_shaker:
            self._whole_output()

    def _whole_output(self) -> None:
        self._reset()
        most = self.info.max_forcing
        amplitude = most - min(self.reach, most) / 4
        self._arm(amplitude=amplitude)
        readings = self._ramp_up(m.FULL_SCALE) + self._fed(self.swing + self.bench.lead, m.FULL_SCALE)
        if any(r.level * amplitude + r.u > r.level * most * (1 + CLOSE) for r in readings):
            raise Failure("the forcing and u together go beyond its ramped max_forcing. Update its core.")

    def horizons(self) -> None:
        """A long horizon, a newer and shorter one inside it, and an older one that comes too late."""
        bench, unit = self.bench, min(self.reach, self.speed / self.info.rate_hz) / 100
        lead, length = min(m.MAX_LEAD[self.info.version] - 8, self.watchdog // 2), max(min(self.watchdog // 16, 8), 2)
        self._arm(unit=unit)
        self._ramp_up()
        bench.settle()
        start, first = bench.latest.number + lead, len(bench.readings)
        long, short = list(range(1, 3 * length + 1)), list(range(-1, -length - 1, -1))
        bench.command(start, long)
        bench.command(start + length, short)
        bench.command(start + 1, [50] * length)
        bench.settle()
        if ahead(bench.latest.number, start) >= 0:
            raise Disturbed
        bench.run(lead + 3 * length, None, lambda: ahead(bench.latest.number, start) >= 3 * length)
        wanted = [*long[:length], *short, *[0] * length]
        played = {k: r for r in bench.readings[first:] if 0 <= (k := ahead(r.number, start)) < len(wanted)}
        if len(played) < length:
            raise Disturbed
        for k, reading in played.items():
            counts, flags = reading.u / unit, reading.flags & (m.LATE | m.UNCOVERED)
            expect(abs(counts - wanted[k]) < 0.1, f"{k} samples into a horizon it plays {counts:.4g}, not {wanted[k]}.")
            since = k - length  # the newest command's start
            due = m.UNCOVERED if k >= 2 * length else m.LATE if since >= bench.block else 0
            expect(flags == due, f"{k} samples into a horizon its flags are {flags}, not {due}.")

    def watchdog_(self) -> None:
        """Pings go on meanwhile, and must not feed it."""
        bench = self.bench
        self._arm()
        self._fed(self.swing + self.watchdog + 2, m.FULL_SCALE)
        bench.settle()
        first = len(bench.readings)
        bench.run(self.watchdog + 2, None, lambda: bench.latest.state != m.ARMED)
        tripped = (bench.latest.state, bench.latest.trip) == (m.TRIPPED, m.SILENCE)
        expect(tripped, f"it does not trip after {self.info.watchdog_ms} ms without a command.")
        self._ramps_down("silence")
        levels = _steepest(bench.readings[first - 1 :], lambda r: r.level)
        expect(levels < 1 or bench.ticks(RAMP_MS) == 1, "on a trip its forcing jumps, and does not ramp.")

    def latch(self) -> None:
        bench, session = self.bench, self.client.session
        self._arm()
        self._fed(self.swing, m.FULL_SCALE)
        before = bench.latest.number
        self.client.stop(m.EMERGENCY_STOP)
        bench.settle(m.FULL_SCALE)
        expect(bench.latest.state == m.TRIPPED, "STOP does not trip it.")
        self._ramps_down("STOP")
        self.client.send(m.DISARM)
        readings = bench.run(2 * self.watchdog, m.FULL_SCALE)
        expect(all((r.state, r.level, r.u) == (m.TRIPPED, 0, 0) for r in readings), "a trip does not stay latched.")
        self._refuses(m.BAD_STATE, "ARM while tripped", m.ARM, session, bench.latest.number, *self._settings())
        self._refuses(m.STALE, "a CLEAR from before the trip", m.CLEAR, session, before)
        self.client.send(m.CLEAR, bench.latest.number)
        if _refusals(bench.settle(m.FULL_SCALE)) == [m.STALE]:
            raise Disturbed
        readings = bench.run(20, m.FULL_SCALE)
        expect(all((r.state, r.trip, r.u) == (m.DISARMED, 0, 0) for r in readings), "CLEAR does not leave it disarmed.")
        self._stopping_time()

    def _stopping_time(self) -> None:
        bench = self.bench
        self._arm(SLOW_RAMP_MS)
        self._ramp_up()
        self.client.stop(m.EMERGENCY_STOP)
        first = len(bench.readings)
        bench.settle()
        self._ramps_down("STOP")
        if _steepest(bench.readings[first - 1 :], lambda r: r.level) < 1.01 / bench.ticks(SLOW_RAMP_MS):
            raise Failure(f"a controller can stretch its ramp after a trip to {SLOW_RAMP_MS} ms. Update its core.")

    def travel(self) -> None:
        """With a limit so small that the sensor's noise or offset is beyond it."""
        self._arm(travel=1e-20)
        readings = self.bench.run(100, 0)
        tripped = self.bench.latest.trip == m.OVER_TRAVEL
        expect(tripped or not any(r.sensors[0] for r in readings), "it does not trip beyond the travel limit.")

    def blocks(self) -> None:
        bench, limits, usual = self.bench, self.info.limits, self.bench.block
        assert limits
        self._refuses(m.BAD_SETTING, "too large a block", m.PACE, self.client.session, limits.max_block + 1)
        try:
            bench.block = limits.max_block
            bench.run(bench.ticks(100) + 3 * bench.block)
            readings = bench.run(4 * bench.block)
            expect(len(readings) % bench.block == 0, f"it does not send blocks of {bench.block} when asked.")
            in_order = all(ahead(b.number, a.number) % bench.block == 1 % bench.block for a, b in pairwise(readings))
            expect(in_order, "its blocks do not follow on from each other.")
        finally:
            bench.block = usual
            bench.run(3 * limits.max_block)

    def forcing(self) -> None:
        """A change that is asked for at once must still come at the device's own slope."""
        bench, limits, amplitude = self.bench, self.info.limits, self.info.max_forcing / 2
        assert limits
        per_hz, lead = m.WRAP / self.info.rate_hz, min(self.watchdog, m.MAX_LEAD[2])
        step = round(min(1.1 * self.phase_step, (self.phase_step + limits.max_hz * per_hz) / 2, m.WRAP // 4))

        def refuses(reason: int, what: str, start: int, step: int, amplitude: float) -> None:
            self.client.send(m.FORCING, (bench.latest.number + start) % m.WRAP, 1, step, amplitude)
            expect(_refusals(bench.settle(0)) == [reason], f"it does not refuse {what} with reason {reason}.")

        refuses(m.BAD_STATE, "a change of forcing while disarmed", lead, step, amplitude)
        self._arm()
        self._ramp_up()
        try:
            refuses(m.STALE, "a change of forcing that comes late", -1, step, amplitude)
            refuses(m.BAD_SETTING, "too strong a forcing", lead, step, 4 * amplitude)
            refuses(m.BAD_SETTING, "too high a frequency", lead, m.WRAP // 2, amplitude)
        finally:
            self._still_armed()
        start, first = (bench.latest.number + lead) % m.WRAP, len(bench.readings)
        ramp = bench.ticks(limits.min_ramp_up_ms)
        self.client.send(m.FORCING, start, 1, step, amplitude)
        if _refusals(bench.settle(0)) == [m.STALE]:
            raise Disturbed
        bench.run(lead + 2 * ramp + bench.block, 0, lambda: bench.forcing[1] >= amplitude * (1 - CLOSE))
        expect(ahead(bench.latest.number, start) >= ramp // 2 - 2, "its amplitude changes too soon, or too fast.")
        self._fed(ramp + bench.block, 0)
        has_changed = bench.forcing[0] == step and math.isclose(bench.forcing[1], amplitude, rel_tol=CLOSE)
        expect(has_changed, "its forcing does not change as asked.")
        pairs = [(a, b) for a, b in pairwise(bench.readings[first:]) if ahead(b.number, a.number) == 1]
        smooth = all(self.phase_step - 8 <= (b.phase - a.phase) % m.WRAP <= step + 8 for a, b in pairs)
        expect(smooth, "its phase jumps when the forcing changes.")

    def garbage(self) -> None:
        bench, transport, noise = self.bench, self.client.transport, random.Random(0)
        stop = encode(m.STOP, m.EMERGENCY_STOP)
        damaged = [stop[:-1] + bytes([stop[-1] ^ 1]), stop[:-2], encode(m.STOP), encode(m.STOP, "x"), encode(99, 1)]
        self._arm()
        for packet in damaged:
            transport.send(packet)
            self._fed(5, 0)
        for junk in (*(noise.randbytes(90) for _ in range(8)), bytes(50), b"\xff" * 400, b"\x01" * 700):
            transport.babble(junk)
            self._fed(bench.ticks(15), 0)
        expect(any(reply[0] == m.PONG for reply in bench.settle(0)), "it does not answer after garbage.")
        expect(any(r.u for r in self._fed(bench.ticks(50), 1000)), "it takes no commands after garbage.")


def _refusals(replies: list[Message]) -> list[int]:
    return [reply[2] for reply in replies if reply[0] == m.REFUSED]


def _steepest(readings: list[Reading], value: Callable[[Reading], float]) -> float:
    """The greatest change in one tick."""
    return max(abs(value(b) - value(a)) / max(ahead(b.number, a.number), 1) for a, b in pairwise(readings))
