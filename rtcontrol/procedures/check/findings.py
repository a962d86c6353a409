"""Whether this host, link and rig can do the job. Nothing is armed, so nothing moves."""

import contextlib
import math
import time
from dataclasses import dataclass, field

import numpy as np

from rtcontrol.analysis.noise import noise_of
from rtcontrol.control.guard.state import room
from rtcontrol.control.setup import NOISE_RADIUS
from rtcontrol.errors import InputError
from rtcontrol.link import messages, spec
from rtcontrol.link.addresses import is_serial
from rtcontrol.link.bench import Bench
from rtcontrol.models.jit import Array
from rtcontrol.orbits.branches import follow
from rtcontrol.orbits.motions import Attractor, Attractors
from rtcontrol.orbits.table import Table, hold_radius
from rtcontrol.plants.linked import open_client, trip_fault
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import MAX_PACE_HZ, MAX_RATE_HZ
from rtcontrol.rig.sheet import suited_block
from rtcontrol.runtime.warm_up import tick_time
from rtcontrol.timing import Pacer, real_time

OK, WARNING, PROBLEM = "ok", "warning", "problem"
SECONDS = 2.0  # of each measurement
BUSY_SHARE = 0.7  # of a tick that the host may spend working
PING_EVERY = 4  # blocks
# Shares of a parameter: how far to look for the loss of an attractor, and how near is too near.
OF_FORCING, OF_OMEGA = (0.5, 0.01), (0.1, 0.002)


@dataclass(frozen=True)
class Finding:
    name: str
    verdict: str
    text: str


@dataclass
class Checkup:
    rig: Rig
    findings: list[Finding] = field(default_factory=list)
    measured: dict[str, float] = field(default_factory=dict)

    def add(self, name: str, text: str, *complaints: tuple[bool, str, str]) -> None:
        """Each complaint is whether it applies, its verdict and its remedy. The first that applies is given."""
        verdict, remedy = next((rest for applies, *rest in complaints if applies), (OK, ""))
        self.findings.append(Finding(name, verdict, f"{text} {remedy}".strip()))

    def host(self) -> None:
        rig, keys = self.rig, self.rig.keys
        interval = max(min(rig.interval * (keys.link.block_samples if keys.link else 1), 0.01), 1 / MAX_PACE_HZ)
        with real_time(keys.host.priority, keys.host.cpu, keys.host.lock_memory) as refused:
            pacer = Pacer(interval, time.perf_counter())
            late = 1e3 * np.array([pacer.wait() for _ in range(round(SECONDS / interval))])
        usual, worst = float(np.percentile(late, 99)), float(late.max())
        self.measured |= {"wake_99_ms": usual, "wake_worst_ms": worst}
        cover = 1e3 * spec.horizon(rig) / rig.link.rate_hz if keys.link else math.inf
        watchdog = rig.safety.watchdog_ms if keys.link else math.inf
        self.add(
            "host timing",
            f"At {1 / interval:.0f} Hz, 99% of wake-ups are under {usual:.3g} ms late, and the worst {worst:.3g} ms.",
            (worst > watchdog, PROBLEM, "That would trip the watchdog. Free the host of other work, or use another."),
            (worst > cover, WARNING, f"The horizon covers {cover:g} ms. Lengthen link.horizon_ms."),
        )
        self.findings += [Finding("host", WARNING, remedy) for remedy in refused]

    def actuators(self) -> None:
        """An actuator that is not in use can only earn a warning."""
        rig = self.rig
        for name in rig.keys.channels if rig.keys.scale else ():
            unit, limits = rig.model.channels[name], rig.actuator_limits(name)
            reach, speed = spec.input_limits(rig, name)
            needs = f"M1 and M2 mean {spec.spelled(reach, unit)} and {spec.spelled(speed, f'{unit}/s')}."
            shortfalls = spec.actuator_shortfalls(rig, name, *limits)
            if not shortfalls and unit in ("m", "N"):
                key = f"channels.{name}.actuator_max_{'mm' if unit == 'm' else 'n'}"
                given = "Its data sheet's limits allow that."
                needs += f" {given}" if any(limits) else f" To compare a data sheet, give {key} and its _per_s."
            verdict = PROBLEM if name == rig.channel else WARNING
            self.add(f"{name} actuator", needs, (bool(shortfalls), verdict, " ".join(shortfalls)))

    def wire(self, address: str | None) -> bool:
        """False if the link cannot carry the rig file's rate at all."""
        try:
            spec.check_link(self.rig, serial=is_serial(address) if address else self.rig.link.transport == "serial")
        except InputError as error:
            self.findings.append(Finding("link", PROBLEM, str(error).removeprefix(f"{self.rig.name}: ")))
            return False
        return True

    def device(self, address: str, tables: list[Table]) -> None:
        """Commands go to and fro as in a run. They are all zero, and a disarmed device ignores them."""
        rig, host = self.rig, self.rig.keys.host
        tick_seconds = tick_time(rig)
        client = open_client(rig, address, messages.VERSION)
        with contextlib.closing(client), real_time(host.priority, host.cpu):
            bench, pings = Bench(client, rig.link.lead_samples, spec.horizon(rig), rig.link.block_samples), {}
            marks = []
            while len(bench.readings) < max(SECONDS * rig.link.rate_hz, 200):
                pings[bench.ping()] = bench.latest.number, time.perf_counter()
                bench.run(PING_EVERY * bench.block, 0)
                count = messages.ahead(bench.latest.number, bench.readings[0].number)
                marks.append((count, time.perf_counter(), time.process_time()))
            bench.settle(0)
        info, problems = client.info, spec.mismatches(rig, client.info)
        advice = [*client.transport.advice, *spec.cautions(rig, info)]
        steps = np.diff(marks, axis=0)
        interval, work = np.median(steps[:, 1:] / np.maximum(steps[:, :1], 1), axis=0).tolist()  # past any stalls
        rate = info.rate_hz if info.lockstep else 1 / interval
        pace = "waits for each command" if info.lockstep else f"samples at about {rate:.0f} Hz"
        self.add(
            "device",
            f"{info.name} speaks version {info.version}, and {pace}.",
            (bool(problems), PROBLEM, " ".join(problems)),
            (bench.latest.state == messages.TRIPPED, PROBLEM, str(trip_fault(bench.latest.trip))),
            (abs(rate / info.rate_hz - 1) > 0.05, WARNING, f"It claims {info.rate_hz} Hz. Check its timer."),
            (bool(advice), WARNING, " ".join(advice)),
        )
        self._link(bench, pings)
        self._sensor(bench, tables)
        self._highest_rate(tick_seconds + work / bench.block, info, serial=is_serial(address))
        if not rig.keys.audio:  # its samples come a buffer at a time, whatever the blocks
            self._blocks(info)

    def _link(self, bench: Bench, pings: dict[int, tuple[int, float]]) -> None:
        """A reply comes just before the first sample that a command sent with its ping could have reached."""
        link, readings, trips, leads = self.rig.link, bench.readings, [], []
        for before, when, reply in bench.replies:
            if reply[0] == messages.PONG and (sent := pings.get(reply[2])):
                trips.append(1e3 * (when - sent[1]))
                leads.append(messages.ahead(readings[before - 1].number, sent[0]) + 1)
        lost = 100 * (1 - len(readings) / (messages.ahead(readings[-1].number, readings[0].number) + 1))
        unanswered = 100 * (1 - len(trips) / len(pings))
        self.measured |= {"lost_percent": lost, "unanswered_percent": unanswered}
        self.add(
            "loss",
            f"{lost:.2g}% of samples are lost or damaged, and {unanswered:.2g}% of pings go unanswered.",
            (lost > link.max_lost_percent or not trips, PROBLEM, "Check the cable, its screen and link.baud."),
            (max(lost, unanswered / 2) > 0.5, WARNING, "The horizon covers that, but check the cable and link.baud."),
        )
        if trips:
            (median, slow), lead = np.percentile(trips, (50, 99)), round(float(np.percentile(leads, 75)))
            late = 100 * float(np.mean(np.array(leads) > link.lead_samples))
            self.measured |= {"round_trip_ms": float(median), "round_trip_99_ms": float(slow), "late_percent": late}
            remedy = f"Set link.lead_samples = {lead}, or shorten the round trip."
            self.add(
                "round trip",
                f"{median:.3g} ms, and 99% under {slow:.3g} ms, with the wait for the device to look. "
                f"{late:.0f}% of commands would come after their first sample.",
                (late > link.max_late_percent, PROBLEM, remedy),
                (lead > link.lead_samples, WARNING, remedy),
            )

    def _sensor(self, bench: Bench, tables: list[Table]) -> None:
        rig, values = self.rig, np.array([reading.sensors[:1] or [math.nan] for reading in bench.readings], float)
        if not np.isfinite(values).all():
            self.findings.append(Finding("sensor", PROBLEM, "It gives NaN or infinity. Check it and its cable."))
            return
        if rig.derivative:
            self._rate_sensor(values.ravel(), bench.info.travel)
            return
        to_um, x = rig.scale.length_mm * 1e3, values.ravel() / rig.scale.si("m")
        noise, swing, rest = noise_of(x) * to_um, float(x.std()) * to_um, float(x.mean()) * rig.scale.length_mm
        rest = round(rest, 3) + 0.0
        sensor = rig.keys.sensor
        radius = min((hold_radius(table, tables) for table in tables), default=math.inf) * to_um
        most = radius / NOISE_RADIUS
        moving, shifted = swing > 3 * noise + 0.005 * to_um, abs(rest - sensor.offset_mm) > 0.02 * rig.scale.length_mm
        if not rig.model.written:  # any position may be the one at which it rests, and a learned model has it
            moving, shifted = swing > 3 * noise + 2 * rig.safety.travel_mm, False
        self.measured |= {"noise_um": noise, "rest_mm": rest}
        self.add(
            "sensor",
            f"Its noise is {noise:.3g} µm rms, about a rest position of {rest:.3f} mm.",
            (noise > radius, PROBLEM, f"A switch is judged to {radius:.0f} µm. Screen or change the sensor."),
            (noise > most, WARNING, f"Over {most:.2g} µm, a switch is judged more loosely. Screen the sensor's cable."),
            (abs(rest) > room(rig) * rig.scale.length_mm, PROBLEM, "That leaves no travel. Centre the sensor."),
            (moving, WARNING, f"It also swings by {swing:.3g} µm rms. Let the rig come to rest, or look for hum."),
            (shifted, WARNING, f"Set sensor.offset_mm = {rest:.3f} if the rig rests at x = 0."),
            (not np.ptp(x) and sensor.noise_um > 0, WARNING, "The reading never changes. Check that it is connected."),
        )

    def _rate_sensor(self, readings: Array, own_limit: float) -> None:
        """Its noise is also given as the displacement that would read the same in the middle of the band."""
        rig, (name, unit) = self.rig, self.rig.sensors()[0]
        to_um, si = rig.scale.length_mm * 1e3, rig.scale.si(unit)
        noise, swing, limit = noise_of(readings / si), float(readings.std()) / si, min(spec.max_reading(rig), own_limit)
        self.measured |= {"noise_um": noise * to_um, "offset": float(readings.mean()), "max_reading": limit}
        self.add(
            "sensor",
            f"It measures {name}, with {spec.spelled(noise * si, unit)} rms of noise, "
            f"which is like {noise * to_um:.3g} µm, and an offset of {spec.spelled(readings.mean(), unit)}. "
            f"The device trips at {spec.spelled(limit, unit)}. "
            "It cannot see where the rig rests, so the travel counts from the middle of the motion.",
            (
                abs(readings.mean()) > room(rig) / rig.travel * limit,
                PROBLEM,
                "The offset would trip it. Remove that, or raise safety.max_reading.",
            ),
            (
                swing > 3 * noise + 0.002 * rig.travel,
                WARNING,
                "It also swings. Let the rig come to rest, or look for hum.",
            ),
        )

    def _blocks(self, info: messages.Info) -> None:
        """The host should wake no more than once a millisecond, and a command should come before its first sample."""
        rig, link = self.rig, self.rig.link
        most = info.limits.max_block if info.limits else 1
        block = min(suited_block(link.rate_hz, rig.keys.shaker.band_hz[1] if rig.keys.shaker else math.inf), most)
        round_trip = math.ceil(self.measured.get("round_trip_99_ms", 1) * 1e-3 * link.rate_hz)
        lead = min(round_trip + block, messages.MAX_LEAD[info.version])
        single, blocked = (spec.fastest_on_wire(_with_link(rig, block_samples=size)) for size in (1, most))
        self.measured |= {"block_samples": block, "lead_samples": lead, "uart_rate_hz": blocked}
        uart = f" At {link.baud} baud and this horizon, a UART carries up to {single} Hz with a packet for each sample"
        self.add(
            "blocks",
            f"This link suits link.block_samples = {block} and link.lead_samples = {lead}.{uart}"
            + (f", and {blocked} Hz in blocks of {most}." if info.limits else ". Blocks need version 2."),
            (block > 2 * link.block_samples, WARNING, "Set those."),
        )

    def _highest_rate(self, work: float, info: messages.Info, serial: bool) -> None:
        stall = max(self.measured["wake_worst_ms"] + self.measured.get("round_trip_99_ms", 0), 1e-3)
        limits = {
            "the protocol": float(MAX_RATE_HZ if info.limits else spec.FIRST_MAX_HZ),
            f"the host's {work * 1e6:.0f} µs of work for each sample": BUSY_SHARE / work,
            f"the longest horizon, which must cover {stall:.3g} ms": messages.MAX_HORIZON[info.version] / stall * 1e3,
            "link.baud": spec.fastest_on_wire(self.rig) if serial else math.inf,
        }
        cause = min(limits, key=limits.__getitem__)
        self.measured["highest_rate_hz"] = highest = math.floor(limits[cause])
        too_high = highest < self.rig.link.rate_hz, PROBLEM, "Lower link.rate_hz, on the device too."
        self.add("highest safe rate", f"{highest} Hz, set by {cause}.", too_high)

    def orbits(self, attractors: Attractors) -> None:
        rig = self.rig
        if len(attractors) < 2:
            found = f"Only {attractors.found[0].name} is" if attractors else "No periodic attractor is"
            remedy = "Look for coexistence with `rtcontrol continue`."
            self.findings.append(Finding("attractors", PROBLEM, f"{found} found at these parameters. {remedy}"))
        for attractor in attractors:
            looks = {rig.model.forcing: OF_FORCING, "omega": OF_OMEGA}
            margins = [self._margin(attractor, name, *shares) for name, shares in looks.items() if name]
            reach = float(np.abs(attractor.table.states[:, 0]).max())
            used = reach * rig.scale.length_mm / rig.safety.travel_mm if rig.keys.link else 0.0
            self.add(
                attractor.name,
                " ".join(text for text, _ in margins) + f" It uses {used:.0%} of the travel." * bool(used),
                (used >= 1, PROBLEM, "Lower the forcing and the gap together."),
                (reach > room(rig), WARNING, "A switch needs more room. Lower the forcing and the gap together."),
                (any(near for _, near in margins), WARNING, "Drift could lose it. Move to the middle of that range."),
            )

    def _margin(self, attractor: Attractor, name: str, far: float, near: float) -> tuple[str, bool]:
        if not (here := self.rig.parameters[name]):
            return f"{name} is 0.", False
        try:
            ends = follow(self.rig, attractor, name, here - far * abs(here), here + far * abs(here), True).stable_span()
        except InputError:
            return f"It is at a bifurcation in {name}.", True
        shares = [(end.value - here) / abs(here) for end in ends]
        key = f"{attractor.name}.{name}"
        self.measured |= {f"{key}_least": ends[0].value, f"{key}_greatest": ends[1].value}
        low, high = (f"{ends[k].value:.5g} ({shares[k]:+.1%}, {ends[k].kind or 'or further'})" for k in (0, 1))
        return f"It lasts for {name} from {low} to {high}.", min(map(abs, shares)) < near


def _with_link(rig: Rig, **changes: int) -> Rig:
    """Unchecked, for working out what a link could carry."""
    return rig.with_keys(link=rig.link.model_copy(update=changes))
