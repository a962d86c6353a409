"""Where pyserial and ZeroMQ do otherwise than one would think."""

import contextlib
import os
import socket
import threading
from pathlib import Path

import pytest
import serial
import zmq
from support import cli, wait_for

import rtcontrol
from rtcontrol.link import serial_port, zeromq
from rtcontrol.link.access import Keys
from rtcontrol.timing import _prioritise_zeromq


def next_packets(end):
    return wait_for(lambda: end.receive(0.05), "a packet")


@pytest.fixture
def ends():
    server = zeromq.Server("tcp://127.0.0.1:*", Keys())
    client = zeromq.Client(server.address, Keys())
    yield server, client
    client.close()
    server.close()


def test_a_packet_that_is_too_long_is_dropped_and_the_link_lives_on(ends):
    server, client = ends
    client.send(bytes(1_000_000))
    client.send(b"short")
    ((peer, packet),) = next_packets(server)
    server.send(bytes(1_000_000), peer)
    server.send(b"answer", peer)
    assert packet == b"short" and next_packets(client) == [(b"", b"answer")]


def test_a_devices_last_words_are_read_after_it_has_gone(ends):
    server, client = ends
    client.socket.disable_monitor()  # a socket has only one
    gone = client.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED, "inproc://gone")
    client.send(b"hello")
    server.send(b"tripped", next_packets(server)[0][0])
    server.close()
    assert gone.poll(60_000)
    gone.close()
    client.send(b"are you there")
    assert next_packets(client) == [(b"", b"tripped")]


def test_a_tunnel_with_nothing_behind_it_is_no_wrong_key():
    with socket.create_server(("127.0.0.1", 0)) as tunnel:

        def hang_up():
            with contextlib.suppress(OSError):
                while True:
                    tunnel.accept()[0].close()

        threading.Thread(target=hang_up, daemon=True).start()
        outcome = cli("clear", "shaker-zmq", "--port", f"tcp://127.0.0.1:{tunnel.getsockname()[1]}")
    assert outcome.code == 3 and "no-device" in outcome.err


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it needs Linux")
def test_only_our_own_links_threads_get_priority_and_give_it_back(monkeypatch):
    def threads():
        return {int(task.name) for task in Path("/proc/self/task").iterdir()}

    asked = []
    monkeypatch.setattr(os, "sched_setscheduler", lambda thread, policy, _: asked.append((thread, policy)))
    with zmq.Context() as foreign, foreign.socket(zmq.PUB):
        before = threads()
        ours = zeromq.Server("tcp://127.0.0.1:*", Keys())
        started = threads() - before
        with contextlib.ExitStack() as undo:
            wait_for(lambda: _prioritise_zeromq(undo, 10) or any(thread in started for thread, _ in asked), "a name")
        ours.close()
    raised, lowered = ({thread for thread, given in asked if given == p} for p in (os.SCHED_FIFO, os.SCHED_OTHER))
    assert raised == lowered and not any(name(thread).startswith(b"ZMQbg") for thread in raised & before)


def name(thread):
    return Path(f"/proc/self/task/{thread}/comm").read_bytes()


def test_a_serial_link_over_a_socket_does_not_wait_to_fill_its_packets():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = serial_port.open_port(f"socket://127.0.0.1:{listener.getsockname()[1]}", 921_600)
        assert port._port._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        port.close()


@pytest.mark.posix
def test_a_baud_rate_that_the_system_refuses_is_named_with_one_that_it_takes(monkeypatch):
    import termios

    def refuse(*_, **__):
        raise termios.error(22, "Invalid argument")

    ends = os.openpty()
    monkeypatch.setattr(serial_port, "_PSEUDO_TERMINAL", lambda path: False)
    monkeypatch.setattr(serial.Serial, "_reconfigure_port", refuse)
    with pytest.raises(rtcontrol.InputError, match=r"refuses link.baud = 1234567.*1500000"):
        serial_port.open_port(os.ttyname(ends[1]), 1_234_567)
    for end in ends:
        os.close(end)
