import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadlink.streaming.audio.packet import HEADER, MAX_FRAMES, Packet, decode, encode, peek
from dyadlink.streaming.audio.playout import PlayoutBuffer

SOUND = np.random.default_rng(0).uniform(-0.99, 0.99, (128, 2)).astype(np.float32).T
PACKET = Packet(2**32 - 1, 2**40, 48_000, 1e6 + 1e-6, 1 / 48_004.8, SOUND)
PAYLOAD = encode(PACKET)

DAMAGE = st.dictionaries(st.integers(0, HEADER.size - 1), st.integers(0, 255), max_size=4)


def damaged(changes):
    return bytes(changes.get(at, byte) for at, byte in enumerate(PAYLOAD))


def test_a_packet_crosses_with_exact_times_and_16_bit_sound():
    packet = decode(PAYLOAD, 2)
    assert packet[:5] == PACKET[:5]
    assert peek(PAYLOAD) == PACKET[:2]
    assert abs(packet.audio - SOUND).max() <= 2**-16
    assert len(PAYLOAD) == 33 + 2 * SOUND.size


def test_sound_beyond_full_scale_is_clipped_and_does_not_wrap():
    sound = np.array([[1, 7, math.inf, -1, -7]], dtype=np.float32)
    heard = decode(encode(PACKET._replace(audio=sound)), 1).audio
    assert heard[0] == pytest.approx([1, 1, 1, -1, -1], abs=2**-15)


@pytest.mark.parametrize(
    "payload",
    [
        pytest.param(b"", id="empty"),
        pytest.param(PAYLOAD[: HEADER.size], id="no samples"),
        pytest.param(PAYLOAD[:-1], id="half a sample"),
        pytest.param(PAYLOAD[:-2], id="half a frame"),
        pytest.param(damaged({0: 255}), id="version"),
        *(
            pytest.param(encode(PACKET._replace(**{field: value})), id=field)
            for field, value in [
                ("first_frame", 2**63),
                ("sfreq", 0),
                ("time_s", math.nan),
                ("period_s", 0.0),
                ("period_s", math.inf),
                ("audio", np.zeros((2, MAX_FRAMES + 1))),
            ]
        ),
    ],
)
def test_a_packet_that_cannot_be_right_is_refused(payload):
    with pytest.raises(ValueError, match=r"."):
        decode(payload, 2)


@settings(max_examples=500)
@given(payload=st.binary(max_size=80) | DAMAGE.map(damaged), n_microphones=st.integers(0, 3))
def test_any_bytes_give_a_packet_or_a_value_error(payload, n_microphones):
    try:
        packet = decode(payload, n_microphones)
    except ValueError:
        return
    assert packet.audio.size == n_microphones * packet.audio.shape[1] == (len(payload) - 33) / 2


@given(st.lists(DAMAGE, min_size=3, max_size=12))
def test_no_header_that_is_let_in_can_break_the_playout(damages):
    playout = PlayoutBuffer(PACKET, 48_000, None)
    for at, changes in enumerate(damages):
        try:
            packet = decode(damaged(changes), 2)
        except ValueError:
            continue
        now_s = PACKET.time_s + 0.11 * at
        playout.add(packet, now_s)
        assert abs(playout.render(now_s, now_s + 0.003, 128, 1 / 48_000)).max() < 4
