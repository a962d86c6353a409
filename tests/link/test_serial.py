"""Serial ports as other systems and USB have them."""

import sys
import threading

import pytest
import serial
from serial.urlhandler import protocol_loop
from support import DEADLINE, PATIENT, cli, port_for, wait_for

import rtcontrol
from rtcontrol.link import serial_port

SWITCH = ("--from", "period-5", "--to", "period-2")


def received(port, count):
    packets = []
    wait_for(lambda: packets.extend(packet for _, packet in port.receive(0.05)) or len(packets) >= count, "packets")
    return packets


def test_a_packet_that_takes_long_to_write_arrives_whole():
    """Like Windows, loop:// drops a write that would outlast the port's timeout. This one would take 9 ms."""
    port, packet = serial_port.open_port("loop://", 921_600), bytes(range(1, 200)) * 4
    port.send(packet)
    assert received(port, 1) == [packet] and port.unsent == 0
    port.close()


def test_a_port_that_stalls_holds_up_no_sender_and_what_gives_way_is_counted(monkeypatch):
    stalled, freed, write = threading.Event(), threading.Event(), protocol_loop.Serial.write

    def slow_write(port, data):
        stalled.set()
        freed.wait(DEADLINE)
        return write(port, data)

    monkeypatch.setattr(protocol_loop.Serial, "write", slow_write)
    port, packets = serial_port.open_port("loop://", 921_600), [b"packet %d" % k for k in range(100)]
    port.send(packets[0])
    stalled.wait(DEADLINE)
    for packet in packets[1:]:
        port.send(packet)
    freed.set()
    assert 0 < port.unsent < 50
    assert received(port, 100 - port.unsent) == [packets[0], *packets[1 + port.unsent :]]
    port.close()


@pytest.mark.posix
def test_a_pseudo_terminal_is_given_no_unusual_baud(processes, monkeypatch):
    """On macOS, it rejects the call that sets one."""

    def reject(port, baud):
        raise OSError(25, "Inappropriate ioctl for device")

    monkeypatch.setattr(serial.Serial, "_set_special_baudrate", reject)
    monkeypatch.setattr(serial.Serial, "BAUDRATE_CONSTANTS", {})
    monkeypatch.delattr(sys.modules["termios"], "B921600", raising=False)
    device = processes.device("shaker-serial", port_for("serial"), "--lockstep")
    assert cli("clear", "shaker-serial", "--port", device.port).code == 0


@pytest.mark.posix
@pytest.mark.parametrize("each_way_ms", [0.5, 1, 2])
def test_the_bundled_lead_bears_the_delay_of_usb(processes, each_way_ms):
    """The bytes themselves take a further millisecond."""
    delay = "--delay-ms", 2 * each_way_ms + 1
    device = processes.device("shaker-serial", port_for("serial"), "--lockstep", *delay)
    result = cli("run", "shaker-serial", "--port", device.port, *SWITCH, "--json").json
    assert result["switched"] and result["late_ticks"] == 0


@pytest.mark.posix
def test_a_lead_of_two_samples_does_not(processes):
    device = processes.device("shaker-serial", port_for("serial"), "--lockstep", "--delay-ms", 2)
    outcome = cli("run", "shaker-serial", "--port", device.port, *SWITCH, "--set", "link.lead_samples=2")
    assert outcome.code == 3 and "too-many-late" in outcome.err


@pytest.mark.posix
def test_init_gives_a_serial_link_a_lead_for_usb_however_quick_its_pings_are(processes):
    device = processes.device("shaker-any", port_for("serial"), "--seed", 28, *PATIENT)
    facts = "--band-hz", 6, 14, "--travel-mm", 2, "--max-forcing", 0.1
    assert cli("init", "lab.toml", "--port", device.port, *facts).code == 0
    link = rtcontrol.load_rig("lab.toml").link
    assert (link.lead_samples - link.block_samples + 1) / link.rate_hz >= 5e-3
