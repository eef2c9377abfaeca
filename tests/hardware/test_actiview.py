import mne
import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.tcp.actiview_decoder import ActiviewDecoder
from rig import tcp
from rig.tcp import Script, decode, gathered

REAL = {"sfreq": 2048, "cap": "BioSemi 64", "externals": 8}


def packed(words):
    """Takes (samples, channels)."""
    return b"".join((int(word) % 2**24).to_bytes(3, "little") for word in np.ravel(words))


@pytest.fixture(scope="module")
def bdf(data):
    """ActiView's own recording as MNE reads it, and its bytes in the order of the TCP stream."""
    path = data / "vendor/test.bdf"
    values = np.fromfile(path, "u1", offset=256 * 74).reshape(73, 2048, 3)
    return tcp.read_raw(path), values.transpose(1, 0, 2)


def served(stream, n_samples, **keys):
    with (
        tcp.serving(Script(stream)) as address,
        tcp.open_driver("actiview", address, **keys) as a,
    ):
        readings = tcp.poll_for(a, n_samples)
    return a, gathered(readings)[0], {text for reading in readings for text in reading.problems}


def test_the_worked_examples_of_the_scale():
    stream = b"".join(bytes.fromhex("010000 ffffff ffff7f 000080") for _ in range(32))
    (reading,) = decode(ActiviewDecoder(4, 256, has_status=False), stream)
    expected_uv = [0.03125, -0.03125, 262_143.96875, -262_144]
    np.testing.assert_allclose(reading.data[:, 0] * 1e6, expected_uv, rtol=2e-7)


def test_the_bytes_of_a_real_recording_give_what_mne_reads_from_it(bdf):
    raw, values = bdf
    actiview, samples, problems = served(values.tobytes(), 2048, **REAL)
    channels = actiview.layout.channels
    assert [channel.name for channel in channels[:64]] == raw.ch_names[:64]
    assert [(c.name, c.type, c.unit) for c in channels[63:65] + channels[-1:]] == [
        ("O2", "eeg", "volts"),
        ("EXG1", "misc", "volts"),
        ("Status", "stim", "none"),
    ]
    # The header of a BDF rounds the range to whole microvolts.
    np.testing.assert_allclose(samples[:72], raw.get_data()[:72], rtol=3e-6, atol=0.6e-6)
    np.testing.assert_array_equal(samples[72], raw.get_data()[72])
    assert samples[72].max() == 128
    assert not problems
    placed = raw.copy().pick(range(64)).set_montage("biosemi64")
    np.testing.assert_allclose(channels[47].loc[:3], placed.info["chs"][47]["loc"][:3])


@pytest.mark.parametrize(
    ("keys", "mnes"),
    [
        ({"reference": "Average"}, None),
        ({"reference": "CZ"}, ["Cz"]),
        ({"reference": ["exg6", "EXG7"]}, ["M2", "M1"]),
        ({"reference": ["M1", "M2"], "ch_names": {"EXG6": "M2", "EXG7": "M1"}}, ["M2", "M1"]),
    ],
)
def test_referencing_agrees_with_mnes_and_spares_the_status(bdf, keys, mnes):
    raw, values = bdf
    _, samples, _ = served(values.tobytes(), 2048, **REAL, **keys)
    expected, _ = mne.set_eeg_reference(
        raw.copy().load_data(verbose="error"), mnes or raw.ch_names[:64], verbose="error"
    )
    np.testing.assert_allclose(samples, expected.get_data(), rtol=3e-6, atol=1e-9)


def test_a_reference_that_is_no_electrode_is_refused_before_connecting():
    with tcp.closed_port() as address, pytest.raises(DyadlinkError, match='holds "Status"'):
        tcp.open_driver("actiview", address, **REAL, reference="Status")


@pytest.mark.parametrize(
    ("sent", "keys"),
    [
        (73, {"cap": 64}),
        (73, {"cap": 64, "externals": 8, "status": False}),
        (73, {"cap": 128, "externals": 8}),
        (72, {"cap": 64, "externals": 8}),
        (64, {"cap": 32, "externals": 8, "status": False}),
    ],
)
def test_a_wrong_count_of_channels_is_refused_with_the_right_one(bdf, sent, keys):
    with pytest.raises(DyadlinkError, match=f"seems to send {sent} channels"):
        served(bdf[1][:, :sent].tobytes(), 1, sfreq=2048, **keys)


def test_an_electrode_is_not_taken_for_the_status(bdf):
    with pytest.raises(DyadlinkError, match="last of ActiView's 65 channels is not Status"):
        served(bdf[1][:, :65].tobytes(), 1, sfreq=2048, cap=64)


def test_a_stream_that_slips_is_not_read_on(bdf):
    decoder = ActiviewDecoder(73, 2048, has_status=True)
    assert decode(decoder, bdf[1][:1000].tobytes())
    with pytest.raises(DyadlinkError, match="no longer in its place"):
        decode(decoder, bdf[1][1000:].tobytes()[3:])


def test_all_trigger_lines_are_kept_and_the_flags_become_problems_that_end():
    decoder = ActiviewDecoder(2, 256, has_status=True)
    told = []
    for status in (0x98FFFF, 0x898001, 0xD80000, 0x980000, 0x980000):
        decoder.feed(packed([[-5, status]] * 256))
        reading = decoder.next_reading()
        told.append((int(reading.data[1, 0]), [text.split(".")[0] for text in reading.problems]))
    assert told == [
        (0xFFFF, []),
        (0x18001, ["CMS is out of range"]),
        (0, ["CMS is out of range", "Its battery is low"]),
        (0, ["Its battery is low"]),
        (0, []),
    ]


def test_a_cap_given_as_a_number_has_activiews_names():
    actiview, *_ = served(bytes(3 * 35 * 64), 64, sfreq=256, cap=34, others=1, status=False)
    assert [c.name for c in actiview.layout.channels][30:] == ["A31", "A32", "B1", "B2", "AUX1"]
