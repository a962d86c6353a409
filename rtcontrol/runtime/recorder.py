"""Collecting rows and events in the tick, and passing them on in batches."""

import collections
import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import rtcontrol
from rtcontrol.control.controller import Controller
from rtcontrol.link import spec
from rtcontrol.logs.header import Batch, Event, Header
from rtcontrol.models.contact import contact_boundary
from rtcontrol.models.jit import Array
from rtcontrol.models.probing import responses
from rtcontrol.rig.rig import Rig

Sink = Callable[[Batch], None]  # must not block


class Recorder:
    def __init__(self, sinks: list[Sink], tau: Callable[[], float]) -> None:
        self.sinks, self._tau = sinks, tau
        self.rows = self._flushed = 0
        self.index = -1  # of the latest sample
        self._data: list[bytes] = []
        self._events: list[Event] = []

    def add(self, rows: Array, count: int, index: int) -> None:
        self._data.append(rows.tobytes())
        self.rows += count
        self.index = index

    def event(self, kind: str, **fields: Any) -> None:
        self._events.append({"kind": kind, "row": self.rows, "index": self.index, "tau": self._tau(), **fields})

    def flush(self) -> None:
        if self._data or self._events:
            batch = Batch(self._flushed, b"".join(self._data), self._events)
            self._data, self._events, self._flushed = [], [], self.rows
            for sink in self.sinks:
                sink(batch)


class History:
    """A sink that keeps at least the latest `capacity` rows."""

    def __init__(self, width: int) -> None:
        self._width, self._parts = width, collections.deque[bytes]()
        self._bytes = self.capacity = 0

    def __call__(self, batch: Batch) -> None:
        self._parts.append(batch.data)
        self._bytes += len(batch.data)
        while self._bytes - len(self._parts[0]) > 8 * self._width * self.capacity:
            self._bytes -= len(self._parts.popleft())

    def latest(self, count: int) -> Callable[[], Array]:
        """Joining them takes time, so that is left to a function that the worker can call."""
        parts = list(self._parts)
        return lambda: np.frombuffer(b"".join(parts)).reshape(-1, self._width)[-count:]


class Keeper:
    """A sink that keeps the first rows that it gets, for a result's arrays."""

    MAX_BYTES = 1 << 30
    # A simulation that runs flat out spends half its time on getting memory, if it asks for that in small pages.
    # numpy asks for large pages for an array of this size. One of those can take too long for a tick.
    SLAB_BYTES = 1 << 24

    def __init__(self, header: Header, flat_out: bool = False) -> None:
        self._header, self._parts, self._room = header, list[Any](), self.MAX_BYTES
        self._flat_out, self._free = flat_out, np.empty(0, np.uint8)
        self.dropped = 0

    def _in_slab(self, data: bytes) -> Any:
        if len(data) > len(self._free):
            self._free = np.empty(max(len(data), self.SLAB_BYTES), np.uint8)
        kept, self._free = self._free[: len(data)], self._free[len(data) :]
        kept[:] = np.frombuffer(data, np.uint8)
        return kept

    def __call__(self, batch: Batch) -> None:
        self._room -= len(batch.data)
        if self._room >= 0:
            self._parts.append(self._in_slab(batch.data) if self._flat_out else batch.data)
        else:
            self.dropped += len(self._header.rows(batch.data))

    def columns(self) -> dict[str, Array]:
        parts = [self._header.rows(part) for part in self._parts]
        return self._header.named(parts, sum(map(len, parts)))


def make_header(controller: Controller, device: str | None, requests: Sequence[str], **about: Any) -> Header:
    """`about` has the run's `command`, `label` and `series`."""
    rig, layout, units = controller.rig, controller.layout, {}
    if rig.keys.scale:
        unit_of = {"tau": "s", "u": rig.model.channels[rig.channel], "u_sampled": rig.model.channels[rig.channel]}
        for position, name in (*enumerate("xv"), *enumerate(layout.states)):
            unit = rig.model.units[min(position, len(layout.states) - 1)]
            unit_of |= dict.fromkeys((name, f"{name}_desired", f"{name}_measured"), unit)
        unit_of |= {f"{name}_measured": unit for name, unit in rig.sensors()}
        unit_of |= {f"exciter_{k}_measured": unit for k, (_, unit) in enumerate(controller.features.exciter_sensors, 1)}
        unit_of["distance"] = unit_of["x"]
        units = {name: (unit, rig.scale.si(unit)) for name, unit in unit_of.items()}
    return Header(
        software=rtcontrol.__version__,
        started=datetime.datetime.now().astimezone().isoformat(timespec="milliseconds"),
        rig_name=rig.name,
        rig=rig.keys.model_dump(exclude_none=True),
        forcing=(rig.forcing_unit(), spec.forcing_amplitude(rig)) if rig.keys.scale and rig.model.forcing else None,
        model_digest=rig.model.digest,
        model_responses=responses(rig.oscillator, rig.parameters, dict.fromkeys(rig.oscillator.channels, 0.1)).tolist(),
        angles=rig.model.angles,
        custom_law=controller.custom_law is not None,
        device=device,
        states=list(layout.states),
        sensors=list(layout.sensors),
        columns=layout.names,
        **vars(controller.timing),
        step=rig.step,
        period=rig.period,
        boundary=contact_boundary(rig.model, rig.parameters),
        units=units,
        tables=[table.name for table in controller.tables],
        features=vars(controller.features),
        shaker_gain=rig.shaker_gain,
        requests=list(requests),
        forcing_lead=rig.forcing_lead if rig.keys.link else 0.0,
        amplitudes=_amplitudes(rig) if rig.keys.link and rig.keys.exciter and not controller.features.steady else None,
        **about,
    )


def _amplitudes(rig: Rig) -> tuple[list[float], list[float]]:
    omegas = (rig.parameters["omega"] * np.geomspace(1 / 20, 20, 601)).tolist()
    return [omega * rig.scale.natural_frequency_hz for omega in omegas], [
        spec.forcing_amplitude(rig, w) for w in omegas
    ]
