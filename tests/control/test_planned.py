import numpy as np
import pytest
from published import SWITCHES
from support import solve_with_input

import rtcontrol
from rtcontrol.plants.simulated import SimulatedPlant


def planned(name, source, target, overrides=None, **more):
    return rtcontrol.run(rtcontrol.load_rig(name, overrides), source, target, law="planned", **more)


@pytest.mark.parametrize("step", [0.002, 0.059])
def test_all_eleven_switches_from_every_phase(step):
    gains = []
    for s in SWITCHES:
        results = [
            planned(s.rig, s.source, s.target, {"control.step": step}, channel=s.channel, from_phase=phase)
            for phase in range(int(s.source.split("-")[1]))
        ]
        assert all(r.switched and r.reach_time is not None for r in results), s
        worst = max(r.release_time for r in results)
        assert worst <= (s.time if s.rig == "duffing" else 15), s
        gains += [s.time / worst] * (s.rig != "duffing")
    assert np.exp(np.mean(np.log(gains))) >= 10


@pytest.mark.parametrize("channel", ["force", "amplitude", "gap"])
def test_scipy_lands_on_the_target_with_the_planned_input(channel):
    rig = rtcontrol.load_rig("impact", {"control.step": 0.02, "a": 1.1, "e": 2.05})
    r = rtcontrol.run(rig, "period-5", "period-2", law="planned", channel=channel)
    end = round(r.release_time / rig.step) + 2
    landed = solve_with_input(rig, channel, r.tau[:end], r.u[:end], [r.x[0], r.v[0]])
    assert landed == pytest.approx([r.x_desired[end - 1], r.v_desired[end - 1]], abs=1e-3)
    assert r.max_u <= 0.85 * rig.keys.channels[channel].max_input + 1e-3  # the rest is left for feedback


@pytest.mark.parametrize("channel", ["force", "amplitude", "gap"])
def test_the_two_mass_example(channel):
    assert planned("two-mass", "period-5", "period-2", channel=channel).switched


def test_less_authority_is_slower_and_gentler():
    fast, gentle = (
        planned("impact", "period-5", "period-2", {"planned.authority": a}, channel="amplitude") for a in (0.85, 0.2)
    )
    assert gentle.switched and gentle.release_time > fast.release_time and gentle.effort < fast.effort / 2


def test_a_chosen_target_phase_is_kept():
    table = rtcontrol.find_attractors(rtcontrol.load_rig("impact"))["period-5"].table
    r = planned("impact", "period-2", "period-5", to_phase=3)
    assert r.switched and [r.x_desired[0], r.v_desired[0]] == pytest.approx(table.points[3])


def test_with_no_plan_it_says_so_and_no_other_law_takes_over():
    said, weak = [], {"channels.force.max_input": 1e-4, "control.timeout": 20}
    r = planned("impact", "period-5", "period-2", weak, say=said.append)
    assert any("no plan leads there" in line for line in said)
    assert not r.switched and not r.u.any()


class Knocked(SimulatedPlant):
    def __init__(self, rig, state, at, blow):
        super().__init__(rig, state)
        self._at, self._blow = at, blow

    def apply(self, start, inputs):
        self.oscillator.y[1] += self._blow * (start == self._at)
        super().apply(start, inputs)


@pytest.mark.parametrize(("blow", "orders"), [(0.03, 1), (0.8, 2)])
def test_feedback_absorbs_a_tap_and_a_blow_is_planned_for_again(blow, orders):
    rig = rtcontrol.load_rig("impact", {"control.step": 0.02, "control.channel": "amplitude", "planned.authority": 0.6})
    start = rtcontrol.find_attractors(rig)["period-5"].points[0]
    r = rtcontrol.run(rig, "period-5", "period-2", law="planned", plant=Knocked(rig, start, 20, blow), log="run.rtlog")
    assert r.switched
    assert r.distance[round(r.release_time / rig.step)] < 0.01
    assert sum(event.get("request") == "order" for event in rtcontrol.read_log("run.rtlog").events) == orders


def test_it_starts_from_chaos():
    rig = rtcontrol.load_rig("impact", {"control.step": 0.02, "control.channel": "amplitude"})
    for seed in range(10):  # the transients here are chaotic
        plant = SimulatedPlant(rig, np.random.default_rng(seed).uniform(-2, 1.5, 2))
        assert rtcontrol.run(rig, None, "period-5", law="planned", plant=plant).switched
