"""What goes wrong in a lab besides the rig: names, streams, ports, clocks and signals."""

import errno
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import serial
import serial.rfc2217
import zmq
from support import DEADLINE, PATIENT, PROGRAM, ROOT, cli, port_for, wait_for

import rtcontrol
from rtcontrol.link import serial_port, zeromq
from rtcontrol.link.access import Keys
from rtcontrol.runtime.health import Lateness

SWITCH = ("--from", "period-5", "--to", "period-2")


@pytest.mark.slow
@pytest.mark.posix
def test_a_folder_with_a_latin_1_name():
    folder = Path(os.fsdecode(b"Pr\xfcfstand")).absolute()
    folder.mkdir()
    shutil.copy(ROOT / "rtcontrol" / "models" / "impact.py", folder / "mine.py")
    rig, log = folder / os.fsdecode(b"gr\xfcn.toml"), folder / os.fsdecode(b"\xe4.rtlog")
    rig.write_text((ROOT / "rigs" / "shaker-serial.toml").read_text().replace('"impact"', '"mine.py"'))
    outcome = cli("run", rig, *SWITCH, "--lockstep", "--log", log, "--plot", folder / "a.png", "--json")
    assert outcome.code == 0 and not outcome.json["log_problem"], outcome.err
    assert rtcontrol.read_log(log).complete and rtcontrol.read_log(log).samples == outcome.json["steps"]
    assert cli("replay", log, "--verify", "--rig", rig).code == 0
    for suffix in (".csv", ".mat", ".mcap", ".npz"):
        assert cli("export", log, log.with_suffix(suffix), "--units", "si").code == 0
        assert cli("import", log.with_suffix(suffix)).code == 0
    assert cli("identify", rig, log, "--out", folder / "new.toml").code == 0
    assert cli("device", rig, "--port", f"ipc://{folder}/socket").code == 2


def test_greek_and_awkward_state_names_are_exported():
    def rhs(tau, y, u, p):
        return y[1], np.sin(p.omega * tau) - y[0] - 0.5 * y[1] + u.force, -y[2], -y[3]

    bounds = {"force": {"max_input": 1, "max_rate": 1}}
    rig = rtcontrol.make_rig(
        rhs, {"omega": 2}, bounds, states=("θ", "ω", "theta", "allow_pickle"), control={"law": "paper"}
    )
    rtcontrol.run(rig, "period-1", "period-1", log="run.rtlog")
    columns = rtcontrol.read_log("run.rtlog").columns()
    assert "θ is called theta_ in it." in rtcontrol.export("run.rtlog", "run.mat").notes
    saved = scipy.io.loadmat("run.mat", squeeze_me=True)
    assert all(np.array_equal(saved[a], columns[b]) for a, b in (("theta_", "θ"), ("omega", "ω"), ("theta", "theta")))
    rtcontrol.export("run.rtlog", "run.npz")
    assert list(np.load("run.npz")) == [*columns, "events", "settings"]


@pytest.mark.posix
@pytest.mark.parametrize("redirection", ["> /dev/full", ">&-", "| true", "> /dev/full 2>&-"])
def test_a_dead_standard_output_hides_no_fault(redirection):
    words = ("run", "impact", *SWITCH, "--set", "safety.travel_mm=0.5")
    line = ["bash", "-o", "pipefail", "-c", f'"$@" {redirection}', "-", *PROGRAM, *words]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 3 and "Traceback" not in done.stderr and "Exception" not in done.stderr
    assert "2>&-" in redirection or "fault: over-travel" in done.stderr


@pytest.mark.slow
@pytest.mark.posix
def test_a_port_that_another_program_reads_is_not_blamed_on_the_cable(processes):
    device = processes.device("shaker-serial", port_for("serial"), *PATIENT)
    reading = "import os, sys; port = os.open(sys.argv[1], os.O_NOCTTY)\nwhile True: os.read(port, 4096)"
    thief = processes.start(sys.executable, "-c", reading, device.port)
    held = Path(f"/proc/{thief.popen.pid}/fd/3")
    wait_for(lambda: os.path.realpath(held) == os.path.realpath(device.port), "it to open the port")
    outcome = cli("run", "shaker-serial", "--port", device.port, *SWITCH, *PATIENT)
    assert f", process {thief.popen.pid}" in outcome.err


@pytest.mark.posix
def test_a_locked_port_is_busy(processes):
    import fcntl

    device = processes.device("shaker-serial", port_for("serial"), "--lockstep")
    with open(device.port, "rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert "fault: busy" in cli("clear", "shaker-serial", "--port", device.port).err


@pytest.mark.parametrize(
    ("error", "name"),
    [
        (serial.SerialException(errno.EBUSY, "busy"), "busy"),
        (
            serial.SerialException("could not open port 'COM3': PermissionError(13, 'Access is denied.', None, 5)"),
            "busy",
        ),
        (serial.SerialException(errno.EMFILE, "too many"), "host-fault"),
        (OSError(errno.ENOMEM, "no memory"), "host-fault"),
    ],
)
def test_what_the_system_refuses_is_named(error, name, monkeypatch):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    with pytest.raises(rtcontrol.RigFault) as raised:
        serial_port.open_port("port", 9600)
    assert raised.value.name == name and "cable" not in str(raised.value)


@pytest.mark.slow
@pytest.mark.posix
def test_a_switch_over_rfc_2217(processes):
    device = processes.device("shaker-serial", port_for("serial"), "--lockstep")

    def serve(listener):
        with listener.accept()[0] as link, serial.Serial(device.port, timeout=0.05) as port:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with serial.serial_for_url("loop://") as settings:  # a pseudo-terminal has no modem lines
                manager = serial.rfc2217.PortManager(settings, types.SimpleNamespace(write=link.sendall))
                while True:
                    ready = select.select([link, port], [], [])[0]
                    if port in ready:
                        link.sendall(b"".join(manager.escape(port.read(port.in_waiting))))
                    if link in ready:
                        if not (data := link.recv(4096)):
                            return
                        port.write(b"".join(manager.filter(data)))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        address = f"rfc2217://127.0.0.1:{listener.getsockname()[1]}"
        assert rtcontrol.run("shaker-serial", None, "period-5", port=address).switched


@pytest.mark.parametrize("error", [0.005, 0.0, -0.005])
def test_a_slow_clock_is_not_lateness(error):
    lateness, waits = Lateness(1e-3, True), np.random.default_rng(0).exponential(5e-5, 20_000)
    waits[15_000] = 3e-3
    samples = (rtcontrol.Sample(k, 0, 0.0, 0.0, ()) for k in range(len(waits)))
    seen = np.array([lateness.measure(s, s.index * 1e-3 * (1 + error) + waits[s.index]) for s in samples])
    assert np.abs(seen - 1e6 * waits)[3000:].max() < 100


def test_the_largest_packet_passes_under_curve_with_no_event_loop(monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq.auth.thread", None)
    (server_public, server_secret), (public, secret) = zmq.curve_keypair(), zmq.curve_keypair()
    server = zeromq.Server("tcp://127.0.0.1:*", Keys(server_secret, allowed=frozenset([public])), 1024)
    client = zeromq.Client(server.address, Keys(secret, server_public), 1024)
    try:
        peer, packet = wait_for(lambda: client.send(bytes(1024)) or server.receive(0.05), "a packet")[0]
        server.send(packet, peer)
        assert client.receive(DEADLINE)[0][1] == bytes(1024)
    finally:
        client.close(), server.close()


@pytest.mark.posix
def test_under_nohup_a_hang_up_does_not_end_the_run(processes):
    run = processes.start("nohup", *PROGRAM, "run", "shaker-zmq", "--lockstep", "--to", "period-5", "--json")
    run.wait_to_say("Arming")
    run.popen.send_signal(signal.SIGHUP)
    assert run.finish()["switched"]


@pytest.mark.posix
def test_ctrl_c_during_the_first_compile(processes, monkeypatch):
    monkeypatch.setenv("RTCONTROL_CACHE", str(Path("cache").absolute()))
    as_in_a_terminal = "import os, signal, sys; signal.signal(2, signal.SIG_DFL); os.execv(sys.argv[1], sys.argv[1:])"
    run = processes.start(sys.executable, "-c", as_in_a_terminal, *PROGRAM, "attractors", "impact")
    run.wait_to_say("Compiling")
    run.popen.send_signal(signal.SIGINT)
    run.finish(130)
    assert not list(Path("cache").glob("attractors*"))
