"""The conformance run and a whole switch, against the Python device and the C core as processes."""

import signal

import pytest
from cores import SOURCES, build_host
from support import PATIENT, PROGRAM, cli, port_for

CONFORM = ("--conformance", "--amplifier-off", "--json")


@pytest.fixture(scope="module")
def shaker(tmp_path_factory):
    return build_host(tmp_path_factory.mktemp("c") / "shaker")


def start(processes, program, *words):
    device = processes.start(program, "port", *words)
    device.wait_to_say("ready at")
    return device


def conform_altered(processes, folder, sound, altered):
    source = SOURCES[0].read_text()
    assert source.count(sound) == 1
    (folder / "core.c").write_text(source.replace(sound, altered))
    start(processes, build_host(folder / "altered", folder / "core.c"), "--lockstep", "--amplifier-off")
    return cli("check", "shaker-serial", "--port", "port", *CONFORM)


def failures(outcome):
    assert len(outcome.json["findings"]) == 10, outcome.out
    return {item["name"]: item["text"] for item in outcome.json["findings"] if item["verdict"] != "ok"}


@pytest.mark.posix
def test_the_controller_switches_through_the_c_core(processes, shaker):
    device = start(processes, shaker, "--lockstep")
    outcome = cli("run", "shaker-serial", "--port", "port", "--from", "period-5", "--to", "period-2", "--json")
    assert outcome.code == 0 and outcome.json["switched"] and outcome.json["max_u"] > 0.1, outcome.err
    assert "On period-5" in outcome.err
    device.popen.terminate()
    device.finish()


def test_the_c_core_conforms(processes, shaker):
    start(processes, shaker, "--lockstep", "--amplifier-off")
    outcome = cli("check", "shaker-serial", "--port", "port", *CONFORM)
    assert not failures(outcome) and outcome.code == 0


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize(("transport", "pace"), [("serial", ["--lockstep"]), ("zmq", PATIENT)])
def test_the_python_device_conforms(processes, transport, pace):
    rig = f"shaker-{transport}"
    device = processes.device(rig, port_for(transport), "--set", "simulation.amplifier_on=false", *pace)
    outcome = cli("check", rig, "--port", device.port, "--channel", "gap", *CONFORM)
    assert not failures(outcome) and outcome.code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "sound", "broken"),
    [
        ("watchdog", "trip(SILENCE);", ""),
        (
            "watchdog",
            "    core.since_message = 0;\n    if (type",
            "    core.since_message = core.since_command = 0;\n    if (type",
        ),
        ("clamps", "clamp(wanted, -core.max_input, core.max_input)", "wanted"),
        ("clamps", "clamp(u, now->u - change, now->u + change)", "u + 0 * change"),
        ("clamps", "least(max_input, own->max_input)", "max_input"),
        ("horizons", " || ahead(start, core.newest) <= 0", ""),
        ("horizons", " || k < outdated", " || k < 0 * outdated"),
        ("latch", "if (core.now.state != TRIPPED) enter(core", "enter(core"),
        ("travel", "trip(OVER_TRAVEL);", ""),
        ("handshake", "if (core.session || !at_rest()) return BUSY;", ""),
    ],
)
def test_a_broken_core_fails_by_name(processes, tmp_path, case, sound, broken):
    outcome = conform_altered(processes, tmp_path, sound, broken)
    assert outcome.code == 1 and case in failures(outcome)


@pytest.mark.parametrize(
    ("case", "sound", "old"),
    [("clamps", "if (u > room) u = room;", ""), ("latch", "tripped ? core.trip_fall : core.fall", "core.fall")],
)
def test_a_core_that_lacks_a_limit_of_the_shaker_fails_and_is_told_to_update(processes, tmp_path, case, sound, old):
    outcome = conform_altered(processes, tmp_path, sound, old)
    assert outcome.code == 1 and "Update its core" in failures(outcome)[case] and len(failures(outcome)) == 1


@pytest.mark.posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_during_the_conformance_run_leaves_the_device_disarmed(processes, name):
    device = processes.device(
        "shaker-serial", port_for("serial"), "--lockstep", "--set=simulation.min_ramp_up_ms=50000"
    )
    check = processes.start(*PROGRAM, "check", "shaker-serial", "--port", device.port, *CONFORM)
    device.wait_to_say("device: armed")
    check.popen.send_signal(signal.Signals[name])
    check.finish(130)
    device.wait_to_say("disarmed, outputs at zero")
    assert "tripped" not in device.err


@pytest.mark.posix
def test_nothing_is_sent_without_confirmation(processes):
    device = processes.device("shaker-serial", port_for("serial"), "--lockstep")
    outcome = cli("check", "shaker-serial", "--port", device.port, "--conformance")
    assert outcome.code == 2 and "--amplifier-off" in outcome.err and "armed" not in device.err


@pytest.mark.posix
def test_an_amplifier_that_was_left_on_ends_the_run(processes):
    device = processes.device("shaker-serial", "port", "--lockstep")
    outcome = cli("check", "shaker-serial", "--port", "port", *CONFORM)
    assert outcome.code == 2 and "Switch the amplifier off" in outcome.err
    device.popen.terminate(), device.finish()
    assert abs(device.trace()["x_true"]).max() < 0.5 * 4.5e-3 and "tripped" not in device.err
