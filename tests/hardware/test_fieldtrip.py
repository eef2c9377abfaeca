import struct
import threading
from dataclasses import dataclass, field

import mne
import numpy as np
import pytest

from dyadlink.acquisition.reader import DeviceReader
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators import served
from dyadlink.hardware.simulators.fieldtrip import FieldtripSimulator
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.fieldtrip_decoder import FieldtripDecoder, ask_header, safe_begin
from dyadlink.hardware.tcp.fieldtrip_header import describe
from dyadlink.notices import Notices
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.runtime.clock import now
from dyadlink.signals import Channel, Layout
from rig import ctf, tcp
from rig.waiting import wait_for

NEUROMAG = [
    "sample_audvis_trunc_raw_sss.fif",
    "141027_cropped_90Hz_raw.fif",
    "test_elekta_3ch_raw.fif",
    "test_move_anon_erm_raw.fif",
]


def header(names, dtype="<f4", chunks=None, n_channels=None):
    labels = {1: "".join(f"{name}\0" for name in names).encode()} if names else {}
    return ft.FieldtripHeader(
        n_channels or len(names), 1000.0, np.dtype(dtype), labels | (chunks or {})
    )


@dataclass
class Turned:
    """The simulated buffer with no socket, and with as many samples as the test says."""

    buffer: FieldtripSimulator
    written: int = 0
    asked: list = field(default_factory=list)

    def __call__(self, request):
        self.asked.append(request.encode())
        return self.buffer.answer(request, self.written)

    def decoder(self):
        return FieldtripDecoder(ask_header(self), self)


@pytest.fixture
def eeglab(data):
    return served.load_recording(data / "vendor/test_raw.set")


@pytest.mark.parametrize("name", NEUROMAG)
def test_a_real_neuromag_header_gives_the_sensors_that_mne_reads(data, name):
    """The chunk is the file's own first bytes, up to where its samples begin."""
    raw = tcp.read_raw(data / "vendor" / name)
    fif = (data / "vendor" / name).read_bytes()
    chunk = fif[: raw._raw_extras[0]["ent"][0].pos]
    layout, info, scales = describe(header(raw.ch_names, chunks={8: chunk}))
    assert [c.type for c in layout.channels] == raw.get_channel_types()
    assert (scales == 1).all()
    for ours, theirs in zip(info["chs"], raw.info["chs"], strict=True):
        np.testing.assert_array_equal(ours["loc"], theirs["loc"])
        assert [ours[key] == theirs[key] for key in ("coil_type", "unit", "coord_frame")] == [
            True
        ] * 3
    for key in ("bads", "lowpass", "highpass", "line_freq", "dev_head_t"):
        assert info[key] == raw.info[key], key
    assert [p["r"].tolist() for p in info["dig"] or ()] == [
        p["r"].tolist() for p in raw.info["dig"] or ()
    ]
    for ours, theirs in zip(info["projs"], raw.info["projs"], strict=True):
        assert [ours[key] for key in ("desc", "active")] == [theirs["desc"], theirs["active"]]
        np.testing.assert_array_equal(ours["data"]["data"], theirs["data"]["data"])
    assert amplifier_event("meg", "meg", 0, info).info().ch_names == raw.ch_names

    # Counts, unlike neuromag2ft's floats, are yet to be calibrated; and a buffer may hold a few.
    few = [len(raw.ch_names) - 1, 0]
    layout, _, scales = describe(header([raw.ch_names[at] for at in few], "<i2", {8: chunk}))
    assert [c.type for c in layout.channels] == raw.get_channel_types(few)
    np.testing.assert_allclose(scales, raw._cals[few], rtol=1e-7)


def test_digitiser_points_and_head_position_come_big_endian_beside_a_little_endian_header():
    def tag(order, kind, layout, *values):
        data = struct.pack(order + layout, *values)
        return struct.pack(f"{order}4i", kind, 0, len(data), 0) + data

    channel = 1, 1, 1, 1.0, 1e-9, 3012, *range(12), 201, 0, b"MEG0112"
    chunks = {
        8: tag("<", 100, "5i", *range(5)) + tag("<", 203, "3i2fi12f2i16s", *channel),
        9: tag(">", 104, "i", 107) + tag(">", 213, "2i3f", 1, 2, 0, 0.125, 0),
        10: tag(">", 104, "i", 109)
        + tag(">", 213, "2i3f", 2, 1, 9, 9, 9)
        + tag(">", 222, "2i24f", 1, 4, *np.eye(3).ravel(), 0, 0, 0.25, *range(12)),
    }
    layout, info, _ = describe(header(None, chunks=chunks, n_channels=1))
    assert [(c.name, c.type, c.unit) for c in layout.channels] == [
        ("MEG0112", "grad", "tesla per metre")
    ]
    assert [point["r"].tolist() for point in info["dig"]] == [[0, 0.125, 0]]
    assert info["dev_head_t"]["trans"][:3, 3].tolist() == [0, 0, 0.25]


def test_ctf_counts_become_what_mne_reads_from_the_data_set(tmp_path):
    path, counts = ctf.write_dataset(tmp_path)
    raw = mne.io.read_raw_ctf(path, clean_names=True, verbose="error")
    turned = Turned(FieldtripSimulator(served.load_recording(path)))
    decoder = turned.decoder()
    turned.written = 600
    samples = decoder.next_reading().data
    assert turned(ft.FieldtripMessage(ft.GET_DAT)).body[16:] == counts.T.astype("<i4").tobytes()
    assert [c.name for c in decoder.layout.channels] == raw.ch_names
    assert [c.type for c in decoder.layout.channels] == raw.get_channel_types()
    np.testing.assert_allclose(samples, raw.get_data(), rtol=1e-12)
    assert samples[-1, 300] == 2**30 + 1
    for ours, theirs in zip(decoder.info["chs"][1:6], raw.info["chs"][1:6], strict=True):
        assert ours["coil_type"] == theirs["coil_type"]
        # A round coil's own x and y are anybody's choice.
        fixed = slice(None) if ours["ch_name"] == "G12" else [0, 1, 2, 9, 10, 11]
        np.testing.assert_allclose(ours["loc"][fixed], theirs["loc"][fixed], atol=1e-12)
    assert amplifier_event("meg", "meg", 0, decoder.info).info().ch_names == raw.ch_names

    layout, _, scales = describe(header(["UPPT001", "MLC11"], "<f4", {7: ctf.res4()}))
    assert ([c.type for c in layout.channels], scales.tolist()) == (["stim", "mag"], [1, 1])


def test_without_a_scanners_header_no_unit_is_guessed_but_for_a_scanners_names():
    def described(*arguments):
        layout, _, scales = describe(header(*arguments))
        return [(c.type, c.unit, s) for c, s in zip(layout.channels, scales, strict=True)]

    assert described(["Cz", "Status"], "<i4", {3: struct.pack("<2d", 0.5, 0.5)}) == [
        ("eeg", "unknown", 0.5),
        ("stim", "none", 1),
    ]
    assert described(["MEG0111", "MEG 0113", "EOG061", "STI101", "SYS201"]) == [
        ("mag", "tesla", 1),
        ("grad", "tesla per metre", 1),
        ("eog", "volts", 1),
        ("stim", "none", 1),
        ("misc", "none", 1),
    ]
    with pytest.raises(DyadlinkError, match=r"without their gains\. Give ctf2ft the flag R"):
        described(["MLC11"], "<i4")


def test_the_requests_are_those_of_the_protocols_worked_examples(eeglab):
    turned = Turned(FieldtripSimulator(eeglab), 1000)
    decoder = turned.decoder()
    turned.written = 1028
    decoder.next_reading()
    assert bytes.fromhex("01000202 08000000 e8030000 03040000") in turned.asked
    assert turned.asked[1][:12] == bytes.fromhex("01000204 0c000000 e8030000")


def test_overwritten_samples_and_events_are_counted_and_the_rest_keep_their_place(data, eeglab):
    raw = tcp.read_raw(data / "vendor/test_raw.set")
    turned = Turned(FieldtripSimulator(eeglab, ring=1000), 50)
    decoder = turned.decoder()
    turned.written = 30_000
    reading = decoder.next_reading()
    first = 50 + reading.lost
    assert 29_000 <= first <= 29_500
    np.testing.assert_allclose(reading.data, raw.get_data()[:, first:30_000], rtol=1e-7)
    events = [(first + sample, text) for sample, text in reading.markers]
    assert len(events) >= 75
    assert events == [event for event in tcp.annotations(raw) if event[0] < 30_000][-len(events) :]
    assert "dropped events" in reading.problems[0]


def test_events_of_any_type_become_text_and_may_come_after_their_sample():
    def event(sample, kind, code, values):
        fields = 0, len(kind), code, len(values), sample, 0, 0, len(kind) + values.nbytes
        return struct.pack("<IIIIiiiI", *fields) + kind + values.tobytes()

    events = event(-7, b"level", 9, np.float32([0.1, 2])) + event(3, b"STI101", 7, np.int32([5]))
    events += event(1, b"word", 0, np.frombuffer("été".encode(), "u1"))
    replies = {ft.WAIT_DAT: (ft.WAIT_OK, struct.pack("<II", 0, 3)), ft.GET_EVT: (ft.GET_OK, events)}
    decoder = FieldtripDecoder(
        header(["STI101"]), lambda r: ft.FieldtripMessage(*replies[r.command])
    )
    assert decoder.next_reading().markers == [(-7, "level/0.1 2"), (1, "word/été")]


@pytest.mark.parametrize("written", [0, 500])
def test_a_new_measurement_is_noticed_also_if_the_count_does_not_go_down(data, eeglab, written):
    turned = Turned(FieldtripSimulator(eeglab), written)
    decoder = turned.decoder()
    turned.buffer = FieldtripSimulator(served.load_recording(data / "vendor/test.vhdr"))
    turned.written = 20
    with pytest.raises(DyadlinkError, match="has begun a new measurement"):
        decoder.next_reading()


def test_no_request_begins_where_fieldtrips_own_server_reads_outside_its_ring():
    few = header(["Cz"])
    assert safe_begin(16_799_999, few) == 16_799_998
    assert [safe_begin(first, few) for first in (599_999, 16_800_000)] == [599_999, 16_800_000]


def test_long_names_and_accents_reach_the_recording():
    names = ["Öhr links", "a name of more than fifteen letters"]
    source = served.SimulatedParticipants([0], 100.0, 2)
    source.layout = Layout(100.0, tuple(Channel(name, "eeg", "volts") for name in names))
    decoder = Turned(FieldtripSimulator(served.ServedRecording(source))).decoder()
    assert [channel.name for channel in decoder.layout.channels] == names
    assert amplifier_event("eeg", "eeg", 0, decoder.info).info().ch_names == names


def test_samples_are_timestamped_by_the_reply_that_announces_them(eeglab):
    """The buffer holds back its samples, as Nagle's algorithm does, until the test has the time."""
    asked = threading.Event()
    released = threading.Event()

    class Withholding(FieldtripSimulator):
        def answer(self, request, n_written):
            if request.command == ft.GET_DAT:
                asked.set()
                released.wait(30)
            return super().answer(request, n_written)

    with (
        tcp.serving(Withholding(eeglab)) as address,
        tcp.open_driver("fieldtrip", address) as device,
    ):
        opened_s = now()
        with DeviceReader("meg", device, None, Notices()) as reader:
            assert asked.wait(30)
            withheld_s = now()
            released.set()
            reading = wait_for(reader.poll, "samples")
    # Later replies can be joined to the first, whose last sample ends the first regular run.
    is_irregular = abs(np.diff(reading.times_s, append=np.inf) * device.layout.sfreq - 1) > 1e-6
    assert opened_s < reading.times_s[is_irregular.argmax()] < withheld_s
