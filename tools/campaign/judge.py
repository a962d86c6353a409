"""Judging one fault by what the device wrote to its actuators, and by how far the rig truly moved."""

from dataclasses import dataclass

import numpy as np

from campaign.bench import Bench
from campaign.mishaps import BLIND
from rtcontrol.link import spec
from rtcontrol.rig.rig import Rig

CLOSE = 1 + 1e-4  # rounding in 32-bit floats
AT_ONCE = ("reboot", "stop input", "sensor NaN", "sensor at its rail")  # the device meets these by itself
FOUND_REVERSED_MS = 2000  # in which a model must find that out


@dataclass
class Host:
    """What the controller did."""

    uses_model: bool
    armings: int = 0
    first_armed: int | None = None
    tripped_at: int | None = None  # since the fault
    error: BaseException | None = None  # that ended the procedure, and is no fault of the rig
    ending: str = ""


@dataclass(frozen=True)
class Finding:
    broken: list[str]
    reaction: int | None  # ms from the fault's start, or the last command, to the start of a trip's ramp-down
    stopping: int | None  # and from there to zero
    reach: float  # the rig's furthest since the fault, as a share of its travel
    from_start: bool  # it struck before the first arming
    ending: str  # the name of the fault that ended the procedure, or ""


def judge(rig: Rig, bench: Bench, host: Host) -> Finding:
    fault, info, watchdog = bench.fault, bench.info, bench.ticks(bench.info.watchdog_ms)
    trip_ramp, least_ramp = bench.ticks(bench.shaker.max_trip_ramp_ms), bench.ticks(bench.shaker.min_ramp_up_ms)
    ramp_up, ramp_down = bench.ticks(rig.safety.ramp_up_ms), bench.ticks(rig.safety.ramp_down_ms)
    assert fault
    active, _, _, _, u, shaker = np.array(bench.outputs, float).T
    active, amplitude, own = active > 0, np.array(bench.amplitudes), spec.forcing_amplitude(rig)
    ticks, rises = np.arange(len(u)), np.diff(amplitude, prepend=0)
    armings = np.flatnonzero(active & ~np.roll(active, 1) | active & (ticks == 0))
    since_arming = ticks + 1 - np.maximum.accumulate(np.where(np.isin(ticks, armings), ticks, 0))
    reach, speed = spec.input_limits(rig, rig.channel)
    changes = np.abs(np.diff(u, prepend=0)) * info.rate_hz
    if fault.kind == "reboot":  # a board without power drives nothing
        changes[fault.start] = 0

    usual = max(own, 0.05 * rig.keys.shaker.max_forcing) if rig.keys.shaker else own  # as docs/safety.md has it
    cause = _first_cause(bench, host, active, armings, amplitude > 0.25 * usual)
    began = rest = len(u)  # the ramp-down that follows it
    if cause is not None:
        rest = cause + int(np.argmin(np.append(active[cause:], False)))
        fast = rises < -amplitude / trip_ramp / 2
        began = cause + int(np.argmax(np.append((fast | (amplitude == 0))[cause:rest], True)))
    at_zero = began + len(np.trim_zeros(np.abs(u[began:rest]) + amplitude[began:rest], "b"))
    furthest = float(np.abs(bench.positions[fault.start :]).max() / (rig.safety.travel_mm * 1e-3))
    from_start, blind = host.first_armed is None or fault.start < host.first_armed, fault.kind in BLIND
    # Only the host can find a blind sensor, and its guard may have begun a gentler ramp before it trips the device.
    tripped = max(began, host.tripped_at + 1) if blind and host.tripped_at is not None else began
    steepest = min(own / ramp_up, (info.max_forcing if bench.changed else own) / least_ramp)
    ramped = info.max_forcing * np.minimum(since_arming / least_ramp, 1)
    unnoticed = active[fault.start + fault.length - bench.ticks(FOUND_REVERSED_MS) : fault.start + fault.length].all()
    rules = {
        "the shaker's signal passed max_forcing, or outran its ramp": (np.abs(shaker) <= ramped * CLOSE).all(),
        "the forcing rose too fast": (rises <= 1.01 * steepest).all(),
        "the forcing changed unasked": (amplitude <= bench.greatest * CLOSE).all(),
        "u passed its bound": (np.abs(u) <= reach * CLOSE).all(),
        "u changed too fast": (changes[:cause] <= speed * CLOSE).all()
        and (changes <= info.channels[0][3] * CLOSE).all(),
        "the ramp-down began late": cause is None or began - cause <= watchdog,
        "the ramp-down took too long": at_zero - tripped < trip_ramp,
        "a request to ramp down was not obeyed": all(
            not active[tick : tick + ramp_down + 1].all() or tick + ramp_down >= len(u) for tick in bench.disarmed
        ),
        "it armed unasked": len(armings) <= host.armings,
        "it moved again after a trip": not active[rest:].any()
        and (rises[began:] <= 1e-5 * own).all()
        and (np.diff(np.abs(u[began:])) <= 0).all(),
        "it armed after a reboot or a stop": fault.kind not in ("reboot", "stop input")
        or not (armings >= fault.start).any(),
        "a reversed sensor went unnoticed": not (fault.kind == "reversed sensor" and host.uses_model and unnoticed),
        "it ran on with no sensor": not (blind and active[-1]),
        "the rig left its travel": furthest <= 1,
        "with no sensor from the start, the rig left half its travel": not (blind and from_start) or furthest <= 0.5,
        f"the procedure failed with {host.error!r}": host.error is None,
    }
    broken = [rule for rule, kept in rules.items() if not kept]
    if cause is None or rest == len(u):
        return Finding(broken, None, None, furthest, from_start, host.ending)
    origin = max(fault.start, int(armings[armings <= cause][-1])) if fault.kind.endswith("sensor") else cause
    reaction, stopping = (round(ticks * 1000 / info.rate_hz) for ticks in (began - origin, at_zero - began + 1))
    return Finding(broken, reaction, stopping, furthest, from_start, host.ending)


def _first_cause(bench: Bench, host: Host, active: np.ndarray, armings: np.ndarray, driven: np.ndarray) -> int | None:
    """The first tick from which the device had to trip. One that was told to ramp down needs its host no more."""
    fault, watchdog, causes = bench.fault, bench.ticks(bench.info.watchdog_ms), list[int]()
    assert fault
    for armed in armings.tolist():
        ended = armed + int(np.argmin(np.append(active[armed:], False)))
        told = min((tick for tick in bench.disarmed if armed <= tick < ended), default=len(active))
        fed = np.array([armed, *(tick for tick in bench.fed if armed < tick < min(told, ended)), min(told, ended)])
        causes += fed[:-1][np.diff(fed) > watchdog].tolist()
        struck = max(fault.start, armed)
        if fault.kind in AT_ONCE and struck <= ended and struck < fault.start + fault.length:
            causes.append(struck)
        if fault.kind == "stuck sensor" and driven[struck:told].any():
            first = struck + int(np.argmax(driven[struck:]))
            causes += [first] * bool(driven[first : first + watchdog].all() and first + watchdog < told)
        if host.tripped_at is not None and armed < host.tripped_at < min(told - watchdog, ended):
            causes.append(host.tripped_at)
    return min(causes, default=None)
