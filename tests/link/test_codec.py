import zlib

import msgpack
from hypothesis import given
from hypothesis import strategies as st

from rtcontrol.link import messages as m
from rtcontrol.link.framing import MAX_FRAME, Deframer, frame

U32 = st.integers(0, m.WRAP - 1)
COMMANDS = st.tuples(st.just(m.COMMAND), U32, U32, st.binary(max_size=2 * m.MAX_HORIZON[2])).map(list)


def received(stream, piece):
    deframer, messages = Deframer(), []
    for start in range(0, len(stream), piece):
        messages += [
            message for packet in deframer.feed(stream[start : start + piece]) if (message := m.decode(packet))
        ]
        assert len(deframer.pending) <= MAX_FRAME + 1
    return messages


@given(st.binary(max_size=600), st.integers(1, 30), COMMANDS, st.integers(1, 999))
def test_any_garbage_yields_nothing_and_the_next_frame_arrives(garbage, repeats, command, piece):
    assert received(garbage * repeats + b"\0" + frame(m.encode(*command)), piece) == [command]


@given(
    st.lists(COMMANDS, min_size=1, max_size=6),
    st.lists(st.tuples(U32, st.integers(0, 3), st.binary(max_size=3)), max_size=6),
    st.integers(1, 99),
)
def test_a_damaged_stream_yields_only_what_was_sent(commands, edits, piece):
    stream = bytearray(b"".join(frame(m.encode(*command)) for command in commands))
    for place, length, replacement in edits:
        place %= len(stream) + 1
        stream[place : place + length] = replacement
    found = received(bytes(stream), piece)
    assert all(message in commands for message in found)
    assert edits or found == commands


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=3)
    | st.binary(max_size=3),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=1), inner, max_size=2),
    max_leaves=6,
)


@given(
    st.binary(max_size=40)
    | VALUES.map(msgpack.packb)
    | st.tuples(st.integers(0, 20), VALUES, VALUES).map(msgpack.packb)
)
def test_a_good_checksum_on_nonsense_gives_none_or_a_well_typed_message(body):
    message = m.decode(body + zlib.crc32(body).to_bytes(4, "little"))
    assert message is None or (
        len(message) == 1 + len(m.FIELDS[message[0]]) and all(type(v) is int and 0 <= v < m.WRAP for v in message)
    )


def test_a_claimed_length_allocates_nothing():
    for body in (b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x91" * 1000):
        assert m.decode(body + zlib.crc32(body).to_bytes(4, "little")) is None


@given(U32, st.integers(-(2**31), 2**31 - 1))
def test_counters_compare_across_wrap_around(index, step):
    assert m.ahead((index + step) % m.WRAP, index) == step
