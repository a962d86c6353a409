import pytest
from support import PATIENT, cli, port_for


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr("rtcontrol.procedures.check.findings.SECONDS", 0.6)


def findings(outcome):
    return {item["name"]: (item["verdict"], item["text"]) for item in outcome.json["findings"]}


@pytest.mark.posix
def test_it_measures_the_faults_that_the_device_was_given_and_never_arms(processes):
    faults = ("--delay-ms", 7, "--loss", 0.05, "--set", "sensor.noise_um=6", "--set", "sensor.offset_mm=0.2")
    device = processes.device("shaker-serial", port_for("serial"), "--lockstep", *faults)
    outcome = cli("check", "shaker-serial", "--port", device.port, "--json", *PATIENT[2:4])
    measured, found = outcome.json["measured"], findings(outcome)
    assert measured["noise_um"] == pytest.approx(6, rel=0.2) and 2 < measured["lost_percent"] < 9
    assert found["round trip"][0] == "problem" and "link.lead_samples = 8" in found["round trip"][1]
    assert "sensor.offset_mm = 0.200" in found["sensor"][1] and outcome.code == 1
    assert measured["highest_rate_hz"] <= 1120
    assert (measured["period-5.a_least"], measured["period-5.a_greatest"]) == pytest.approx(
        (0.64564, 0.71258), abs=2e-5
    )
    device.popen.terminate()
    device.finish()
    assert not device.trace()["state"].any()


def test_a_stepper_stage_and_a_slow_wire_are_told_so():
    slow = ("--set", "channels.gap.actuator_max_mm_per_s=0.5", "--set", "link.baud=115200", "--set", "a=1.2")
    outcome = cli("check", "shaker-serial", "--channel", "gap", *slow, "--json", *PATIENT[2:4])
    found = findings(outcome)
    assert (
        outcome.code == 1 and found["gap actuator"][0] == "problem" and "591 times too slow" in found["gap actuator"][1]
    )
    assert found["link"][0] == "problem" and found["amplitude actuator"][0] == "ok"


def test_a_missing_device_is_a_fault_after_the_other_findings():
    outcome = cli("check", "shaker-serial", "--port", "no-such-port", "--set", "a=1", *PATIENT[2:4])
    assert outcome.code == 3 and "host timing" in outcome.out and "no-device" in outcome.out
