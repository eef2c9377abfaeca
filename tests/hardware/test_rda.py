import struct

import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.tcp.rda_decoder import RdaDecoder
from dyadlink.sync.triggers.timecode import TrainPayload
from dyadlink.sync.triggers.timecode_reader import TrainReader
from rig import tcp
from rig.tcp import GUID, Script, decode, gathered, rda_block, rda_message, rda_start

START = rda_start(["Cz", "Pz"], [0.1, 0.5])
TEN = np.ones((10, 2), np.float32)


def test_the_worked_example_of_the_protocol():
    start = """3a000000 01000000 02000000 0000000000409f40 9a9999999999b93f 000000000000e03f
               437a00 507a00"""
    block = """4a000000 04000000 07000000 01000000 01000000 0000c842 0000a0c1
               1e000000 00000000 01000000 ffffffff 5374696d756c757300 5320203100"""
    decoder = RdaDecoder()
    (reading,) = decode(decoder, GUID + bytes.fromhex(start) + GUID + bytes.fromhex(block))
    assert decoder.layout.sfreq == 500
    assert [(c.name, c.type, c.unit) for c in decoder.layout.channels] == [
        ("Cz", "eeg", "volts"),
        ("Pz", "eeg", "volts"),
    ]
    np.testing.assert_allclose(reading.data, [[10e-6], [-10e-6]], rtol=1e-7)
    assert reading.markers == [(0, "Stimulus/S  1")]


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_the_bytes_of_a_real_recording_give_what_mne_reads_from_it(data, dtype):
    """The stream is made from the three files by hand, with none of the simulator's code."""
    path = data / "vendor/test.vhdr"
    lines = (path.read_text("utf-8") + path.with_suffix(".vmrk").read_text("utf-8")).splitlines()
    entries = {
        key: [
            line.partition("=")[2].split(",") for line in lines if line[:2] == key and "," in line
        ]
        for key in ("Ch", "Mk")
    }
    names, _, resolutions, units = zip(*([*entry, ""][:4] for entry in entries["Ch"]), strict=True)
    numbers = struct.pack("<dId32d", 2.0, 32, 1000.0, *map(float, resolutions))
    stream = rda_message(100_000, b"unknown") + rda_message(10_000)
    stream += rda_message(9, numbers + "\0".join([*names, *units, ""]).encode("utf-16-le"))
    stream += rda_start(names, map(float, resolutions))
    counts = np.fromfile(path.with_suffix(".eeg"), "<i2").reshape(-1, 32).astype(dtype)
    markers = [(int(at) - 1, f"{kind}\0{text}\0") for kind, text, at, *_ in entries["Mk"][1:]]
    for first in range(0, len(counts), 20):
        inside = [(at - first, text) for at, text in markers if 0 <= at - first < 20]
        stream += rda_block(41 + first // 20, counts[first : first + 20], inside)

    raw = tcp.read_raw(path)
    with tcp.serving(Script(stream)) as address, tcp.open_driver("rda", address) as rda:
        samples, events = gathered(tcp.poll_for(rda, raw.n_times))
    assert [channel.name for channel in rda.layout.channels] == raw.ch_names
    assert [channel.type for channel in rda.layout.channels] == raw.get_channel_types()
    np.testing.assert_allclose(samples, raw.get_data(), rtol=1e-7)
    assert events == tcp.annotations(raw)
    assert len(events) == 13


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_names_are_read_in_either_encoding_and_a_second_caps_are_told_apart(encoding):
    decoder = RdaDecoder()
    names = ["Cz", "Öhr", "", "Cz", "Öhr", "Cz_2"]
    decode(decoder, rda_start(names, [1] * 6, encoding=encoding))
    assert [c.name for c in decoder.layout.channels] == ["Cz", "Öhr", "3", "Cz_3", "Öhr_2", "Cz_2"]


def test_missed_blocks_are_counted_also_where_their_number_wraps():
    numbers = [2**32 - 5, 2**32 - 4, 2**32 - 2, 2, 3]
    readings = decode(RdaDecoder(), START + b"".join(rda_block(n, TEN) for n in numbers))
    assert [reading.lost for reading in readings] == [0, 0, 10, 30, 0]


def test_markers_may_lie_outside_their_block_and_lack_a_description():
    markers = [(-3, "Comment\0é/ü\0"), (14, "stim:5\0"), (0, "New Segment\0\0")]
    (reading,) = decode(RdaDecoder(), START + rda_block(1, TEN, markers))
    assert reading.markers == [(-3, "Comment/é/ü"), (14, "stim:5"), (0, "New Segment")]


@pytest.mark.parametrize(
    ("then", "said"),
    [
        (rda_message(3), "has stopped monitoring"),
        (rda_start(["Cz"], [1]), "has stopped monitoring"),
        (rda_block(1, TEN), "count its blocks anew"),
        (rda_message(4, struct.pack("<III", 8, 2**31, 0)), "damaged message of type 4"),
        (GUID + struct.pack("<II", 2**32 - 1, 4), "a message of 4294967295 bytes"),
        (b"HTTP/1.1", "not Recorder's Remote Data Access"),
        (b"", "closed the connection"),
    ],
)
def test_what_ends_a_run_is_named_after_its_last_block_was_given(then, said):
    script = Script(START + rda_block(6, TEN) + rda_block(7, TEN) + then)
    with tcp.serving(script) as address, tcp.open_driver("rda", address) as rda:
        assert len(tcp.poll_for(rda, 20)) == 2
        with pytest.raises(DyadlinkError, match=said):
            tcp.poll_for(rda, 1)


@pytest.mark.parametrize(("count", "interval_us"), [(1025, 1000), (32, 10), (0, 1000), (2, 0)])
def test_a_set_up_past_the_limits_is_refused_at_once(count, interval_us):
    with pytest.raises(DyadlinkError, match="limit of 1024 channels and 20000 Hz"):
        decode(RdaDecoder(), rda_message(1, struct.pack("<Id", count, interval_us)))


def test_a_timecode_is_read_from_the_markers_and_taken_out_of_them():
    code = TrainPayload(1_700_000_000_123)
    edges = 99 + np.cumsum([0, *(60 if bit else 30 for bit in code.bits())])
    markers = dict.fromkeys(edges, "Stimulus\x00S128\x00") | {edges[3]: "Stimulus\0S133\0"}
    markers |= {7: "Stimulus\0S  9\0", 8: "Response\0R128\0"}
    stream = START
    for first in range(0, 3000, 10):
        inside = [(at - first, text) for at, text in markers.items() if 0 <= at - first < 10]
        stream += rda_block(first // 10, TEN, inside)
    timecode = {"channel": "Timecode", "bit": 7}
    with (
        tcp.serving(Script(stream)) as address,
        tcp.open_driver("rda", address, timecode=timecode) as rda,
    ):
        samples, events = gathered(tcp.poll_for(rda, 3000))
    assert (rda.layout.channels[-1].name, rda.layout.channels[-1].type) == ("Timecode", "stim")
    (train,) = TrainReader(1000, 7).add(samples[-1], np.arange(3000) / 1000)
    assert train.code == code
    np.testing.assert_allclose(train.edges_s * 1000, edges - 0.5)
    assert events == [(7, "Stimulus/S  9"), (8, "Response/R128"), (edges[3], "Stimulus/S  5")]


def test_channels_are_typed_by_name_and_a_trigger_channel_is_not_scaled():
    stream = rda_start(["Cz", "AUX1", "Trigger"], [1] * 3) + rda_block(0, np.ones((10, 3), "f4"))
    with tcp.serving(Script(stream)) as address, tcp.open_driver("rda", address) as rda:
        samples, _ = gathered(tcp.poll_for(rda, 10))
    assert [channel.type for channel in rda.layout.channels] == ["eeg", "misc", "stim"]
    assert rda.interpretation.typed_by_name == ["AUX1", "Trigger"]
    np.testing.assert_allclose(samples[:, 0], [1e-6, 1e-6, 1], rtol=1e-6)
