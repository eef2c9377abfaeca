"""An amplifier's description and trigger codes, from the source to what a recording gives back."""

import uuid
import zlib

import mne
import msgspec
import numpy as np
import pylsl
import pytest
import pyxdf
from mne.rank import _get_rank_sss
from mne.utils import object_diff
from mne_lsl.lsl import StreamInfo

from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.lsl.description import read_channels
from dyadlink.hardware.lsl.mne_info import read_info
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.recording.events import AmplifierEvent
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import Block, Layout
from rig.sources import open_keys
from rig.waiting import wait_for

MEG = "vendor/sample_audvis_trunc_raw_sss.fif"
FILES = [MEG, "vendor/test_move_anon_erm_raw.fif", "vendor/141027_cropped_90Hz_raw.fif"]
FILES += ["vendor/test.sqd", "vendor/test.vhdr", "vendor/test.bdf", "vendor/test_raw.set"]


def stored(info):
    text = msgspec.json.encode(amplifier_event("meg", "a meg", 0.0, info))
    return msgspec.json.decode(text, type=AmplifierEvent)


def assert_same_sensors(got, info):
    assert got.ch_names == info.ch_names
    for key in ("kind", "coil_type"):
        assert [c[key] for c in got["chs"]] == [c[key] for c in info["chs"]]
    for at in mne.pick_types(info, meg=True, eeg=True, exclude=()):
        assert got["chs"][at]["coord_frame"] == info["chs"][at]["coord_frame"]
    for ours, theirs in zip(got["chs"], info["chs"], strict=True):
        np.testing.assert_allclose(*map(np.nan_to_num, (ours["loc"], theirs["loc"])), atol=1e-6)
    for ours, theirs in zip(got["dig"] or [], info["dig"] or [], strict=True):
        assert (ours["kind"], ours["ident"]) == (theirs["kind"], theirs["ident"])
        np.testing.assert_allclose(ours["r"], theirs["r"], atol=1e-6)
    for ours, theirs in zip(got["projs"], info["projs"], strict=True):
        assert ours["data"]["col_names"] == theirs["data"]["col_names"]
        np.testing.assert_allclose(ours["data"]["data"], theirs["data"]["data"], atol=1e-6)
    for key in ("highpass", "lowpass"):
        assert got[key] == pytest.approx(info[key])


@pytest.mark.parametrize("name", FILES)
def test_a_files_sensors_come_back_as_mne_read_them(data, name):
    info = MneFile(data / name).info
    got = stored(info).info()
    assert_same_sensors(got, info)
    for key in ("bads", "comps", "line_freq", "dev_head_t"):
        assert object_diff(got[key], info[key], allclose=True) == ""
    assert bool(got.get("maxshield")) == bool(info.get("maxshield"))
    if name == MEG:
        ranks = [_get_rank_sss(one) for one in (got, info)]
        assert ranks[0] == ranks[1] < 100


def test_nothing_says_who_was_measured_or_where(data):
    info = MneFile(data / MEG).info
    info["subject_info"] = {"first_name": "Secret", "his_id": "Secret"}
    info["experimenter"] = info["description"] = info["proj_name"] = "Secret"
    info["device_info"] = {"type": "TRIUX", "serial": "Secret", "site": "Secret"}
    info["proc_history"][0]["experimenter"] = "Secret"
    event = stored(info)
    fif = zlib.decompress(event.info_fif)
    assert b"Secret" not in fif
    assert fif[20:28] == bytes(8)
    assert event.info()["meas_date"] is None


def described_by_mne_lsl(info):
    description = StreamInfo("meg", "MEG", info["nchan"], info["sfreq"], "float32", "meg")
    description.set_channel_info(info)
    channels = read_channels(description.as_xml, info["nchan"], "MEG").channels
    return description.as_xml, Layout(info["sfreq"], channels)


def test_what_mne_lsl_says_about_a_stream_is_kept(data):
    raw = mne.io.read_raw(data / MEG, verbose="error").del_proj()
    raw.set_eeg_reference(projection=True, verbose="error")
    assert raw.info["dig"]
    assert_same_sensors(stored(read_info(*described_by_mne_lsl(raw.info))).info(), raw.info)


def test_a_damaged_description_is_refused_and_a_plain_one_gives_no_info():
    xml, layout = described_by_mne_lsl(mne.create_info(["Cz"], 100, "eeg"))
    assert read_info(xml.replace("coord_frame", "other"), layout) is None
    with pytest.raises(DyadlinkError, match="sensors in its LSL description"):
        read_info(xml.replace("<lowpass>", "<lowpass>x"), layout)


def test_trigger_codes_above_24_bits_pass_exactly_from_a_file_through_lsl_to_xdf(tmp_path):
    codes = np.array([0, 1, 2**24 + 1, 2**31 - 1, -32765, 0])
    info = mne.create_info(["Cz", "STI101"], 100, ["eeg", "stim"])
    raw = mne.io.RawArray([0 * codes, codes], info, verbose="error")
    raw.save(tmp_path / "codes_raw.fif", fmt="int", verbose="error")
    file, name = MneFile(tmp_path / "codes_raw.fif"), uuid.uuid4().hex
    outlet, amplifier = AmplifierOutlet(name, file.layout), open_keys(driver="lsl", name=name)

    def sent_and_received():
        outlet.push(Block(file.read(0, 6), pylsl.local_clock() + np.arange(6) / 100))
        reading = amplifier.poll()
        return reading if reading and len(reading.times_s) >= 6 else None

    reading = wait_for(sent_and_received, "samples")
    block = Block(reading.data, reading.times_s)
    amplifier.close()
    writer = XdfWriter(tmp_path / "codes.xdf")
    writer.write_numbers(Stream("eeg", "EEG", amplifier.layout), block)
    writer.close()
    read = pyxdf.load_xdf(tmp_path / "codes.xdf")[0][0]["time_series"][:, 1]
    assert set(read.tolist()) == set(codes.tolist())
