import itertools

from rtcontrol.control import supervisor as s

MOVES = {
    (s.WAITING, s.START): s.STEERING,
    (s.STEERING, s.ARRIVE): s.RELEASING,
    (s.RELEASING, s.AT_ZERO): s.WATCHING,
    (s.WATCHING, s.WATCHED): s.HOLDING,
    **{(state, s.STRAY): s.LOST for state in (s.STEERING, s.WATCHING, s.HOLDING)},
    **{(state, s.TIME_OUT): s.FAILED for state in (s.WAITING, s.STEERING, s.LOST)},
}


def test_every_state_meets_every_event():
    for state, event in itertools.product(range(len(s.STATE_NAMES)), s.EVENTS):
        if state == s.STOPPED:
            expected = s.IDLE if event == s.CLEAR else s.STOPPED
        else:
            expected = {s.STOP: s.STOPPED, s.ENGAGE: s.WAITING, s.RELEASE: s.IDLE}.get(
                event, MOVES.get((state, event), state)
            )
        assert s.transition(state, event) == expected, (s.STATE_NAMES[state], event)
