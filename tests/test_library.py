"""The public names behave as Python users expect, and as their commands do."""

import copy
import json
import logging
import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import FIXTURES, cli, rhs_of, solve

import rtcontrol

LOG = FIXTURES / "version-1" / "run.rtlog"


def test_attractors_are_a_sequence_with_names():
    rig = rtcontrol.load_rig("impact", {"control.step": 0.02})
    found = rtcontrol.find_attractors(rig)
    assert "period-2" in found and "period-3" not in found and found[0] in found and 0 not in found
    assert found[0] is found["period-2"] and found[-1].name == "period-5" and len(found[:1]) == 1
    result = rtcontrol.run(rig, found[1], found[0], law="planned")
    assert result.switched and result.simulated and result.target.name == "period-2"
    assert repr(result).startswith("<Result: Switched to period-2 in simulation") and isinstance(result.plot(), Figure)
    with pytest.raises(rtcontrol.InputError, match="the table is for a = "):
        rtcontrol.run(rtcontrol.load_rig(rig, {"a": 0.68}), "period-5", found[0])


def test_a_rig_cannot_be_changed_in_place_and_says_what_to_do():
    rig = rtcontrol.load_rig("impact")
    changes = [
        "rig.parameters['a'] = 1",
        "rig.parameters.update(a=1)",
        "rig.parameters = {}",
        "del rig.parameters['a']",
    ]
    for change in changes:
        with pytest.raises(TypeError, match=r"load_rig\(rig"):
            exec(change)
    for copied in (rig.parameters.copy(), copy.deepcopy(rig.parameters), rig.parameters | {}):
        copied["a"] = 1
    assert json.loads(json.dumps(rig.parameters))["a"] == 0.7 and rtcontrol.load_rig(rig, {"a": 1}).parameters["a"] == 1


@pytest.mark.slow
def test_a_linked_rig_with_no_port_says_that_it_is_simulated(caplog, processes):
    with caplog.at_level(logging.WARNING):
        assert rtcontrol.run("shaker-zmq", None, "period-2", lockstep=True).simulated
    assert "No real rig will move" in caplog.text
    device = processes.device("shaker-zmq", "tcp://127.0.0.1:*", "--lockstep")
    assert not rtcontrol.run("shaker-zmq", None, "period-2", port=device.port).simulated


def test_simulate_agrees_with_scipy_and_stays_on_an_attractor():
    rig = rtcontrol.load_rig("impact", {"control.step": 0.05})
    free = rtcontrol.simulate(rig, [0.5, -1], 3)
    assert [free.x[-1], free.v[-1]] == pytest.approx(solve(rhs_of(rig), 0, free.tau[-1], [0.5, -1]), abs=1e-5)
    assert 0 <= free.tau[-1] - 3 * rig.period < 0.05 and not free.u.any() and np.isnan(free.distance).all()
    assert rtcontrol.simulate(rig, "period-5", 20).distance.max() < 1e-4 and isinstance(free.plot("free.png"), Figure)
    for start, periods in (([1], 1), ([1, math.nan], 1), ([0, 0], 0), ([0, 0], 1e12), ("period-9", 1)):
        with pytest.raises(rtcontrol.InputError):
            rtcontrol.simulate(rig, start, periods)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("attractors duffing", lambda: rtcontrol.find_attractors(rtcontrol.load_rig("duffing"))),
        ("basins duffing --size 20 --x-range -1 1", lambda: rtcontrol.find_basins("duffing", size=20, x_range=(-1, 1))),
        (
            "continue duffing --from period-1-large --parameter p1 --range 0.8 1",
            lambda: rtcontrol.continue_orbit("duffing", "period-1-large", "p1", (0.8, 1)),
        ),
        ("import run.csv --rate-hz 1000", lambda: rtcontrol.read_recording("run.csv", rate_hz=1000)),
        ("replay LOG --tolerance 1e-4", lambda: rtcontrol.verify(LOG, tolerance=1e-4)),
        ("capture shaker-zmq LOG", lambda: rtcontrol.capture("shaker-zmq", rtcontrol.read_log(LOG))),
        ("identify shaker-zmq LOG", lambda: rtcontrol.identify("shaker-zmq", LOG)),
    ],
)
def test_a_result_has_its_commands_keys_and_writes_nothing(words, call):
    assert rtcontrol.export(LOG, "run.csv").samples == 5410
    result = call()
    assert [path.name for path in Path().iterdir()] == ["run.csv"] and len(repr(result)) < 300
    printed, summary = cli(*(LOG if word == "LOG" else word for word in words.split()), "--json").json, result.summary()
    assert all(hasattr(result, key) for key in printed)
    files = {"table": None, "rig_file": None}
    assert json.loads(json.dumps(summary)) | files == printed | files
    if words.split()[0] in ("basins", "continue", "identify"):
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_check_will_not_drive_a_device_unless_told_that_the_amplifier_is_off():
    with pytest.raises(rtcontrol.InputError, match="amplifier"):
        rtcontrol.check("shaker-serial", port="nowhere", conformance=True)


STIFFNESS = 1.0


def spring(x):
    return STIFFNESS * x


def linear(damping):
    def rhs(tau, y, u, p):
        return y[1], p.f * math.sin(p.omega * tau) - damping * y[1] - spring(y[0]) + u.force

    return rtcontrol.make_rig(rhs, {"f": np.float64(1), "omega": 2}, {"force": {"max_input": 1, "max_rate": 1}})


def test_a_model_of_functions_follows_its_closure_and_its_globals(monkeypatch):
    rigs = {(0.5, 1.0): linear(0.5), (1.0, 1.0): linear(1.0)}
    monkeypatch.setitem(globals(), "STIFFNESS", 3.0)
    rigs[1.0, 3.0] = linear(1.0)
    for (damping, stiffness), rig in rigs.items():
        (orbit,) = rtcontrol.find_attractors(rig)
        assert orbit.peak_to_peak == pytest.approx(2 / math.hypot(stiffness - 4, 2 * damping), rel=1e-4)
    assert rtcontrol.run(rig, "period-1", "period-1", log="run.rtlog").switched
    assert rtcontrol.verify("run.rtlog", rig=rig).identical
    with pytest.raises(rtcontrol.InputError, match="model of its own"):
        rtcontrol.verify("run.rtlog")
