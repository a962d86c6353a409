"""A command out and a sample back, with the device armed and moving, beside a bare echo of the same message."""

import contextlib
import functools
import multiprocessing
import os
import time
import tty
from collections.abc import Callable

import msgpack
import numpy as np
import zmq

import rtcontrol
from benchmarks import Rows
from rtcontrol.plants.linked import LinkedPlant
from rtcontrol.runtime.helpers import simulated_device

MESSAGE = [3, 2**31, 2**20, bytes(48)]
Ends = tuple[Callable[[bytes], object], Callable[[], bytes]]  # send, receive


def _socket(stack: contextlib.ExitStack, kind: int) -> "zmq.Socket[bytes]":
    return stack.enter_context(stack.enter_context(zmq.Context()).socket(kind))


def _terminal(descriptor: int) -> Ends:
    return functools.partial(os.write, descriptor), functools.partial(os.read, descriptor, 4096)


def _serve(where: int | str) -> None:
    with contextlib.ExitStack() as stack:
        if isinstance(where, str):
            (socket := _socket(stack, zmq.PAIR)).connect(where)
        send, receive = _terminal(where) if isinstance(where, int) else (socket.send, socket.recv)
        while True:
            send(msgpack.packb(msgpack.unpackb(receive())))


def _echo(stack: contextlib.ExitStack, transport: str) -> Callable[[], object]:
    if transport == "zmq":
        socket = _socket(stack, zmq.PAIR)
        where: int | str = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        ends: Ends = socket.send, socket.recv
    else:
        where, slave = os.openpty()
        tty.setraw(slave)
        ends = _terminal(slave)
    (process := multiprocessing.get_context("fork").Process(target=_serve, args=(where,))).start()
    stack.callback(process.kill)
    send, receive = ends
    return lambda: (send(msgpack.packb(MESSAGE)), msgpack.unpackb(receive()))


def _exchange(stack: contextlib.ExitStack, transport: str) -> Callable[[], object]:
    rig = rtcontrol.load_rig(f"shaker-{transport}")
    plant = LinkedPlant(rig, stack.enter_context(simulated_device(rig, 0, "--lockstep")))
    plant.open()
    stack.callback(plant.close)
    plant.arm()
    inputs, samples = np.zeros(plant.timing.horizon), plant.read()

    def exchange() -> None:
        nonlocal samples
        plant.apply(samples[-1].index + plant.timing.lead, inputs)
        samples = plant.read()

    for _ in range(1500):
        exchange()
    assert samples[-1].level == 1
    return exchange


def round_trip() -> Rows:
    for transport, name, most in (("zmq", "ZeroMQ TCP", 1.5), ("serial", "a pseudo-terminal", 2)):
        with contextlib.ExitStack() as stack:
            times: dict[Callable[[], object], list[float]] = {_echo(stack, transport): []}
            times[_exchange(stack, transport)] = []
            for _ in range(25):
                for trip, taken in times.items():
                    for _ in range(200):
                        began = time.perf_counter()
                        trip()
                        taken.append(time.perf_counter() - began)
        echo, here = 1e6 * np.median(list(times.values()), axis=1)
        baseline = f"bare echo: {echo:.0f} µs ({here / echo:.2f}×)"
        yield f"Lockstep round trip over {name}", f"{here:.0f} µs", baseline, f"within {most}×", here / echo <= most
