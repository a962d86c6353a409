import os
import socket
from pathlib import Path

import pytest
from support import cli

from rtcontrol.errors import InputError
from rtcontrol.link.access import permitted


@pytest.mark.parametrize(
    "address",
    [
        "tcp://*:5870",
        "tcp://0.0.0.0:5870",
        "tcp://192.0.2.1:1",
        "tcp://eth0:1",
        "tcp://[::]:1",
        "tcp://127.0.0.1.example:1",
    ],
)
def test_other_addresses_need_keys_or_the_flag(address):
    """This only judges the text. No socket is opened."""
    with pytest.raises(InputError, match="--insecure"):
        permitted(address, encrypted=False, insecure=False, remedy="keys")
    assert permitted(address, encrypted=True, insecure=False, remedy="") == address
    assert permitted(address, encrypted=False, insecure=True, remedy="") == address


def test_only_a_listed_client_with_the_right_server_key_gets_in(processes):
    for name in ("rig", "host", "stranger"):
        assert cli("keys", name).code == 0
    assert os.stat("host.key_secret").st_mode & 0o077 == 0 or os.name == "nt"  # which has no such modes
    assert "already exists" in cli("keys", "host").err
    device = processes.device(
        "shaker-zmq", "tcp://127.0.0.1:*", "--lockstep", "--key", "rig.key_secret", "--allow", "host.key"
    )
    clear = ("clear", "shaker-zmq", "--port", device.port)
    for keys, message in [
        (("--key", "stranger.key_secret", "--server-key", "rig.key"), "not among its allowed clients"),
        (("--key", "host.key_secret", "--server-key", "stranger.key"), "server key is wrong"),
        ((), "needs CURVE keys"),
    ]:
        outcome = cli(*clear, *keys)
        assert outcome.code == 3 and "wrong-key" in outcome.err and message in outcome.err
    assert "holds no secret key" in cli(*clear, "--key", "host.key", "--server-key", "rig.key").err
    assert cli(*clear, "--key", "host.key_secret", "--server-key", "rig.key").code == 0


@pytest.mark.posix
@pytest.mark.parametrize("port", ["notes.txt", "ipc://notes.txt"])
def test_a_device_never_replaces_a_users_file(port):
    Path("notes.txt").write_text("precious")
    assert cli("device", "shaker-serial", "--port", port).code == 2
    assert Path("notes.txt").read_text() == "precious"


@pytest.mark.posix
@pytest.mark.parametrize("port", ["port", "ipc://socket"])
def test_a_second_device_is_refused_but_a_dead_ones_address_is_reused(processes, port):
    first = processes.device("shaker-serial", port, "--lockstep")
    assert cli("device", "shaker-serial", "--port", port).code == 2
    first.popen.kill()
    first.popen.wait()
    processes.device("shaker-serial", port, "--lockstep")
    assert cli("clear", "shaker-serial", "--port", port).code == 0


@pytest.mark.posix
def test_keys_that_would_protect_nothing_are_refused_or_named(processes):
    for name in ("rig", "host"):
        cli("keys", name)
    both = ("--key", "host.key_secret", "--server-key", "rig.key")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        plain = f"socket://127.0.0.1:{listener.getsockname()[1]}"
        for words, message in [
            (("clear", "shaker-serial", "--port", plain, *both), "cannot protect socket://"),
            (("device", "shaker-zmq", "--port", "tcp://127.0.0.1:*", "--key", "rig.key_secret"), "with --allow"),
            (("clear", "shaker-zmq", "--port", "ipc://rig", *both[:2]), "with --server-key"),
            (("monitor", "ipc://monitor", *both[:2]), "with --server-key"),
        ]:
            outcome = cli(*words)
            assert outcome.code == 2 and message in outcome.err, outcome.err
    device = processes.device("shaker-serial", "port", "--lockstep", "--key", "rig.key_secret", "--allow", "host.key")
    outcome = cli("run", "shaker-serial", "--port", "port", "--to", "period-2", *both)
    assert outcome.code == 0 and "not encrypted" in device.err
    assert "not encrypted" in outcome.err
