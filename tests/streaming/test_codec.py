"""The bytes on the wire, against MessagePack that is written out here."""

import pytest

from dyadlink.streaming import bulk, messages
from dyadlink.streaming.codec import OtherProtocolError

ACK = b"\x83\xa4type\xa7Receipt\xa3run\xa1a\xa4stop\x07"
WIRE = [
    (messages.CODEC, messages.Ack("a", 7), b"\x01" + ACK),
    (
        messages.CODEC,
        messages.EventBatch("a", 2, 3, []),
        b"\x01\x85\xa4type\xa7Entries\xa3run\xa1a\xa6oldest\x02\xa5first\x03\xa5items\x90",
    ),
    (bulk.CODEC, bulk.BulkAck("a", 7, 2.0), b"\x94\xa5taken\xa1a\x07\xcb\x40" + bytes(7)),
]


@pytest.mark.parametrize(("codec", "message", "payload"), WIRE)
def test_a_message_has_the_bytes_of_protocol_1(codec, message, payload):
    assert codec.encode(message) == payload
    assert codec.decode(payload) == message


@pytest.mark.parametrize(("codec", "message", "payload"), WIRE)
def test_a_message_that_is_cut_short_is_invalid_and_not_of_another_protocol(
    codec, message, payload
):
    for length in range(len(payload)):
        with pytest.raises(ValueError) as refusal:  # noqa: PT011
            codec.decode(payload[:length])
        assert not isinstance(refusal.value, OtherProtocolError)


def test_another_protocol_is_named_by_its_number():
    with pytest.raises(OtherProtocolError) as refusal:
        messages.decode(b"\x02" + ACK)
    assert refusal.value.args == (2,)
