"""No bytes make a decoder hang, crash or take memory past the limits.

Random bytes rarely get past the first check, so most cases are a true stream with damage in it.
"""

import contextlib
import functools
import os
import struct
import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators import served
from dyadlink.hardware.simulators.fieldtrip import FieldtripSimulator
from dyadlink.hardware.simulators.rda import RdaSimulator
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.actiview_decoder import ActiviewDecoder
from dyadlink.hardware.tcp.fieldtrip_decoder import FieldtripDecoder, ask_header
from dyadlink.hardware.tcp.fieldtrip_header import describe
from dyadlink.hardware.tcp.rda_decoder import RdaDecoder
from dyadlink.hardware.tcp.rda_timecode import TimecodeLine
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ, to_info
from rig import ctf, tcp

EXAMPLES = settings(max_examples=int(os.environ.get("DYADLINK_EXAMPLES", 100)))
# Far above what these few kilobytes need, and far below what a believed length would take.
MOST_BYTES = 4_000_000
NUMBERS = [0, 1, 2, 3, 24, 255, 1024, 1025, 2**16, 2**24, 2**31 - 1, 2**31, 2**32 - 1]
FLOATS = [0.0, -1.0, 1e-300, 1e300, np.inf, np.nan]
WORDS = [struct.pack(order + "I", number) for number in NUMBERS for order in "<>"]
WORDS += [struct.pack(order + "d", number) for number in FLOATS for order in "<>"]
WORDS += [struct.pack("<f", number) for number in (np.inf, np.nan)]
# Each is a seed for where, how many bytes to take out, and what to put in.
DAMAGE = st.lists(
    st.tuples(
        st.integers(0, 2**32), st.none() | st.integers(0, 40), st.sampled_from(WORDS) | st.binary()
    ),
    max_size=6,
)


def damaged(data, damage, places=None):
    data = bytearray(data)
    for seed, out, word in damage:
        at = int(np.random.default_rng(seed).choice(places or len(data) + 1))
        data[at : at + (len(word) if out is None else out)] = word
    return bytes(data)


@contextlib.contextmanager
def refusal_or_nothing():
    tracemalloc.start()
    try:
        with contextlib.suppress(DyadlinkError):
            yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


def assert_usable(layout, readings=()):
    names = {channel.name for channel in layout.channels}
    assert 0 < len(names) == len(layout.channels) <= MAX_CHANNELS
    assert all(0 < len(name) <= 256 and name.isprintable() for name in names)
    assert 0 < layout.sfreq <= MAX_SFREQ
    for reading in readings:
        assert (len(reading.data), reading.lost >= 0) == (len(names), True)


@functools.cache
def heads():
    source = served.SimulatedParticipants([0], 100.0, 3)
    source.markers = [(1, "Stimulus/S129"), (5, "é")]
    return served.ServedRecording(source)


@functools.cache
def rda_stream():
    recorder = RdaSimulator(heads())
    return recorder.encode_start() + b"".join(recorder.encode_block(at, at + 2) for at in (0, 2, 4))


@EXAMPLES
@given(DAMAGE, st.integers(0, 99))
def test_rda(damage, seed):
    decoder = RdaDecoder()
    line = TimecodeLine(7)
    stream = damaged(rda_stream(), damage)
    with refusal_or_nothing():
        readings = tcp.decode(decoder, stream, seed)
        assert damage or [len(line.add_to(r).markers) for r in readings] == [1, 0, 1]
        if decoder.layout:
            assert_usable(decoder.layout, readings)
            assert all(len(line.add_to(r).data) == len(r.data) + 1 for r in readings)


@EXAMPLES
@given(st.integers(1, 6), st.booleans(), DAMAGE, st.integers(0, 99))
def test_actiview_gives_the_same_however_the_stream_is_cut(n_channels, has_status, damage, seed):
    stream = damaged(bytes.fromhex("000098") * 64 * n_channels, damage)

    def decoder():
        return ActiviewDecoder(n_channels, 256, has_status, n_channels - has_status, [0])

    with refusal_or_nothing():
        whole = decoder()
        whole.feed(stream)
        if reading := whole.next_reading():
            assert reading.data.shape == (n_channels, len(stream) // 3 // n_channels)
            parts, _ = tcp.gathered(tcp.decode(decoder(), stream, seed))
            np.testing.assert_array_equal(parts, reading.data)


@functools.cache
def fieldtrip_replies():
    buffer = FieldtripSimulator(heads())
    replies = []

    def ask(request):
        reply = buffer.answer(request, 2 * len(replies))
        if request.command == ft.GET_HDR:  # the sensors are damaged in a test of their own
            reply = ft.FieldtripMessage(
                ft.GET_OK, reply.body[:24] + struct.pack("<II", 1, 6) + b"a\0b\0c\0"
            )
        replies.append(reply.encode())
        return reply

    decoder = FieldtripDecoder(ask_header(ask), ask)
    assert sum(len(decoder.next_reading().markers) for _ in range(2)) == 2
    return b"".join(replies)


@EXAMPLES
@given(DAMAGE, st.integers(0, 99))
def test_fieldtrip(damage, seed):
    pieces = tcp.fragments(damaged(fieldtrip_replies(), damage), seed)
    replies = ft.MessageDecoder()

    def ask(_):
        while (reply := replies.next_message()) is None:
            if (piece := next(pieces, None)) is None:
                raise DyadlinkError
            replies.feed(piece)
        return reply

    with refusal_or_nothing():
        if header := ask_header(ask):
            decoder = FieldtripDecoder(header, ask)
            assert_usable(
                decoder.layout, filter(None, [decoder.next_reading(), decoder.next_reading()])
            )


def test_a_buffer_that_refuses_all_that_it_announces_is_asked_few_times():
    asked = []

    def ask(request):
        asked.append(request)
        is_wait = request.command == ft.WAIT_DAT
        return (
            ft.FieldtripMessage(ft.WAIT_OK, b"\xff" * 8)
            if is_wait
            else ft.FieldtripMessage(ft.GET_ERR)
        )

    reading = FieldtripDecoder(
        ft.FieldtripHeader(1, 100.0, np.dtype("f4"), {}, 1), ask
    ).next_reading()
    assert (reading.lost, reading.data.size) == (2**32 - 2, 0)
    assert len(asked) < 120


@functools.cache
def sensors(kind):
    """The chunk, its count of channels, and the places in it that are read."""
    if kind == ft.CTF_RES4:
        res4 = ctf.res4()
        first = ctf.res4().index(b"UPPT001") + 32
        records = (first + 1328 * number + at for number in range(8) for at in range(0, 152, 8))
        return res4, 8, (0, 1292, 1836, *range(1850, first, 8), *records)
    source = served.ServedRecording(served.SimulatedParticipants([0], 100.0, 3))
    source.info.set_montage("biosemi64", on_missing="ignore", verbose="error")
    source.info["bads"] = source.info.ch_names[:1]
    raw = mne.io.RawArray(np.zeros((3, 1)), source.info, verbose="error")
    source.info = raw.set_eeg_reference(projection=True, verbose="error").info
    with source.info._unlock():
        source.info["dig"] = source.info["dig"][:4]
        source.info["dev_head_t"] = mne.Transform("meg", "head")
    return (
        ft.read_header(
            FieldtripSimulator(source).answer(ft.FieldtripMessage(ft.GET_HDR), 0).body
        ).chunks[kind],
        3,
        None,
    )


@pytest.mark.parametrize("kind", [ft.NEUROMAG, ft.CTF_RES4])
@EXAMPLES
@given(DAMAGE)
@example(damage=[(3901, None, bytes(12))])  # a head position with no inverse
@example(damage=[(58087, None, b"`")])  # a sensor too far away for FIF
def test_a_scanners_header(kind, damage):
    chunk, count, places = sensors(kind)
    header = ft.FieldtripHeader(
        count, 100.0, np.dtype("i2"), {kind: damaged(chunk, damage, places)}
    )
    described = None
    with refusal_or_nothing():
        described = describe(header)
    assert described or damage
    if described:
        layout, info, scales = described
        assert_usable(layout)
        assert np.isfinite(scales).all()
        to_info(layout.channels, layout.sfreq)
        assert amplifier_event("meg", "meg", 0.0, info).info().ch_names == info.ch_names
