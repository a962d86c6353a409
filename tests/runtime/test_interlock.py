import itertools

import pytest

import rtcontrol
from rtcontrol.runtime.interlock import Event, Interlock, State, transition

MOVES = {
    "DISARMED ARM": "ARMING",
    "ARMING PLANT_ARMED": "RAMPING_UP",
    "RAMPING_UP FULL_FORCING": "ARMED",
    **{f"{state} DISARM": "DISARMING" for state in ("ARMING", "RAMPING_UP", "ARMED")},
    "DISARMING PLANT_AT_REST": "DISARMED",
    "TRIPPED CLEAR": "CLEARING",
    "CLEARING PLANT_AT_REST": "DISARMED",
}


def test_every_state_meets_every_event():
    for state, event in itertools.product(State, Event):
        expected = MOVES.get(f"{state.name} {event.name}", "TRIPPED" if event is Event.FAULT else state.name)
        if state is State.DISCONNECTED or event is Event.DISCONNECT:
            expected = "DISCONNECTED"
        assert transition(state, event).name == expected, (state, event)


class Idle(rtcontrol.Plant):
    read = apply = None


def sample(level):
    return rtcontrol.Sample(0, 0, 0.0, 0.0, (0.0,), level)


def faults(interlock, ticks, level=1.0):
    return [(k, fault.name) for k in range(ticks) if (fault := interlock.update(sample(level)))][:1]


@pytest.mark.parametrize(("status", "level", "ticks"), [("disarmed", 0.0, 24), ("armed", 0.5, 624)])
def test_a_plant_that_does_not_arm_or_ramp_up_in_time_is_a_fault(status, level, ticks):
    interlock = Interlock(plant := Idle(), 0.1)
    interlock.arm()
    plant.status = status
    assert faults(interlock, 1000, level) == [(pytest.approx(ticks, abs=1), "refused")]


@pytest.mark.parametrize("status", ["disarmed", "tripped"])
def test_a_plant_that_stops_by_itself_is_a_fault(status):
    interlock = Interlock(plant := Idle(), 0.1)
    interlock.arm()
    assert not faults(interlock, 1000) and interlock.state is State.ARMED
    plant.status = status
    assert faults(interlock, 1) == [(0, status)]


def test_a_trip_holds_until_the_plant_has_cleared_it():
    interlock, first = Interlock(plant := Idle(), 0.1), rtcontrol.RigFault("first", "")
    interlock.trip(first)
    interlock.trip(rtcontrol.RigFault("second", ""))
    interlock.arm()
    assert plant.status == "tripped" and interlock.fault is first
    interlock.clear()
    plant.status = "tripped"
    assert faults(interlock, 100) == [(6, "first")]
    plant.status = "disarmed"
    assert not faults(interlock, 1) and interlock.fault is None and interlock.state is State.DISARMED
