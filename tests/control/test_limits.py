import functools
import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import rtcontrol
from rtcontrol.control.controller import Controller
from rtcontrol.control.limits import limit
from rtcontrol.control.requests import Engage, Goal, PredictedState, Signal
from rtcontrol.control.setup import Features, Timing
from rtcontrol.control.tracking import plan_width

ANY = st.floats()
BOUND = st.floats(1e-6, 1e3)


@given(st.lists(ANY, min_size=1, max_size=60), BOUND, BOUND, st.sampled_from([0, 32767, 100]))
def test_no_input_passes_the_limiter_outside_the_bounds(wishes, max_input, max_change, counts):
    u = 0.0
    for wish in wishes:
        previous, u = u, limit(u, wish, max_input, max_change, max_input / counts if counts else 0.0)
        assert abs(u) <= max_input
        assert abs(u - previous) <= max_change


@given(st.floats(-5, 5), st.floats(0.01, 1), st.sampled_from([0.0, math.nan, math.inf]))
def test_a_release_ends_at_exactly_zero_as_soon_as_it_can(u, max_change, wish):
    for _ in range(math.ceil(abs(u) / max_change * (1 + 1e-9)) + 1):
        u = limit(u, wish, 5.0, max_change, 0.0)
    assert math.copysign(1, u) == 1 and u == 0


def test_an_input_that_is_not_finite_counts_as_zero():
    assert limit(math.nan, 1.0, 5.0, 0.5, 0.0) == 0.5
    assert limit(1.0, math.inf, 5.0, 0.5, 0.0) == 0.5


def test_a_resolution_rounds_inwards_at_both_bounds():
    assert limit(0.0, 1.0, 5.0, 0.9, 0.25) == 0.75
    assert limit(0.75, 1.0, 0.9, 0.5, 0.25) == 0.75
    assert limit(0.0, 0.3, 5.0, 0.9, 0.25) == 0.25


def test_the_rate_bound_wins_over_the_resolution_and_over_rounding():
    assert 0 < limit(0.1, 1.0, 5.0, 0.01, 0.25) - 0.1 <= 0.01
    assert 0.1 + 0.2 - 0.1 > 0.2 >= limit(0.1, 1.0, 5.0, 0.2, 0.0) - 0.1


def test_tightened_bounds_are_reached_by_a_ramp():
    assert limit(1.0, 1.0, 0.25, 0.5, 0.0) == 0.5
    assert limit(0.5, 1.0, 0.25, 0.5, 0.0) == 0.25


@functools.cache
def setting(channel):
    rig = rtcontrol.load_rig("impact", {"control.channel": channel, "control.step": 0.02})
    return rig, [a.table for a in rtcontrol.find_attractors(rig)]


@settings(max_examples=150)
@given(
    st.sampled_from(["force", "amplitude", "gap"]),
    st.sampled_from(["paper", "planned", "probe", "custom"]),
    st.sampled_from([Timing(), Timing(2, 8)]),
    st.lists(st.tuples(st.floats(-2, 2), st.floats(-2, 2)), min_size=20, max_size=40),
    st.lists(st.tuples(ANY, ANY) | st.sampled_from(["release", "stop", "clear"]), max_size=20),
    st.lists(ANY, min_size=1, max_size=9),
)
def test_the_whole_controller_keeps_the_bounds_for_any_input(channel, law, timing, sane, wild, numbers):
    rig, tables = setting(channel)
    custom = (lambda tau, y, desired, u, rig: numbers[int(tau * 50) % len(numbers)]) if law == "custom" else None
    controller = Controller(rig, tables, timing, Features(watched_sensors=0), custom)
    controller.radii[0] = 1e300  # so that no plan is given up
    plan = np.resize(numbers, (50, plan_width(2)) if law == "planned" else 50)
    controller.request(Engage(law, Goal(0, None, 45), PredictedState(0, 0, 0.0, []), 0, plan))
    inputs, k = {}, 0
    for item in [*sane, *wild, *[(0.0, 0.0)] * 100]:
        if isinstance(item, str):
            controller.request(Signal(item))
            continue
        sample = rtcontrol.Sample(k, 0, k * rig.step / rig.period, inputs.get(k if timing.lead else k - 1, 0.0), item)
        inputs.update(enumerate(controller.step(sample).tolist(), k + timing.lead))
        u = np.array([0.0, *(inputs.get(i, 0.0) for i in range(max(inputs) + 1))])
        assert np.abs(u).max() <= rig.bounds.max_input
        assert np.abs(np.diff(u)).max() <= rig.step * rig.bounds.max_rate
        k += 1
    assert inputs[k - 1] == 0
