"""Recordings of several files, after people have renamed them or saved the header again."""

import os
import shutil

import mne
import numpy as np
import pytest

from dyadlink.analysis_offline.cache import fingerprint
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.mne_readers import files_read
from rig import vendor_files as files
from rig.vendor_files import played, ramp

OWN = ramp(300)
PARTNERS = ramp(300, 500)


def brainvision(folder, stem, data):
    return files.brainvision(folder, stem, data, [f"Comment,from {data[0, 0]:g},11,1,0"])


def eeglab(folder, stem, data):
    return files.eeglab(folder / f"{stem}.set", data, data_file=f"{stem}.fdt")


def split_fif(folder, stem, data, naming="neuromag"):
    """In three parts, of a second each."""
    raw = files.raw_array(data)
    options = {"split_size": 2**20 + 2000, "split_naming": naming, "verbose": "error"}
    parts = raw.save(folder / f"{stem}_eeg.fif", buffer_size_sec=1, **options)
    assert len(parts) == 3
    return parts[0]


def split_bids(folder, stem, data):
    return split_fif(folder, stem, data, "bids")


def rename(path, old, new):
    for file in list(path.parent.glob(f"{old}*")):
        file.rename(file.with_name(file.name.replace(old, new)))
    return path.with_name(path.name.replace(old, new))


WRITERS = [brainvision, eeglab, split_fif, split_bids]


@pytest.mark.parametrize("has_partner", [True, False])
@pytest.mark.parametrize("write", WRITERS)
def test_a_renamed_recording_reads_its_own_samples_and_says_so(tmp_path, write, has_partner):
    path = rename(write(tmp_path, "sub-01", OWN), "sub-01", "sub-02")
    own_files = set(tmp_path.iterdir())
    if has_partner:
        partner = MneFile(write(tmp_path, "sub-01", PARTNERS))
        np.testing.assert_allclose(played(partner), PARTNERS, atol=1e-3)
        assert partner.remarks == []
    source = MneFile(path)
    np.testing.assert_allclose(played(source), OWN, atol=1e-3)
    assert [text for _, text in source.markers] == ["Comment/from 0"] * (write is brainvision)
    assert "sub-01" in source.remarks[0]
    assert set(files_read(path)) == own_files


@pytest.mark.parametrize("write", WRITERS)
def test_a_header_that_reads_another_recordings_samples_says_so(tmp_path, write):
    partner = write(tmp_path, "sub-01", PARTNERS)
    partners_files = set(tmp_path.iterdir())
    path = shutil.copy(partner, partner.with_name(partner.name.replace("sub-01", "sub-02")))
    assert f"belongs to {partner.name}" in MneFile(path).remarks[0]
    assert set(files_read(path)) == partners_files - {partner} | {path}


@pytest.mark.parametrize("write", WRITERS)
def test_a_header_that_alone_was_renamed_is_read_as_before(tmp_path, write):
    old = write(tmp_path, "sub-01", OWN)
    source = MneFile(old.rename(old.with_name(f"anna{old.suffix}")))
    np.testing.assert_allclose(played(source), OWN, atol=1e-3)
    assert source.remarks == []


def test_the_partners_markers_are_not_taken_for_a_lost_marker_file(tmp_path):
    path = rename(brainvision(tmp_path, "sub-01", OWN), "sub-01", "sub-02")
    path.with_suffix(".vmrk").unlink()
    brainvision(tmp_path, "sub-01", PARTNERS)
    source = MneFile(path)
    assert source.markers == []
    assert "Put sub-02.vmrk beside it" in source.remarks[1]


@pytest.mark.parametrize(
    ("write", "lost"), [(brainvision, "a.eeg"), (eeglab, "a.fdt"), (split_fif, "a_eeg-2.fif")]
)
def test_a_missing_part_is_named(tmp_path, write, lost):
    path = write(tmp_path, "a", OWN)
    (tmp_path / lost).unlink()
    with pytest.raises(DyadlinkError, match=lost):
        MneFile(path)
    assert path in files_read(path)


def test_a_later_part_of_a_split_recording_says_that_it_is_not_the_start(tmp_path):
    split_fif(tmp_path, "a", OWN)
    source = MneFile(tmp_path / "a_eeg-1.fif")
    np.testing.assert_allclose(played(source), OWN[:, 100:], atol=1e-3)
    assert "continues a_eeg.fif" in source.remarks[0]


def test_a_renamed_persyst_recording_is_refused_with_the_cause(tmp_path):
    path = rename(files.persyst(tmp_path / "sub-01.lay", OWN), "sub-01", "sub-02")
    files.persyst(tmp_path / "sub-01.lay", PARTNERS)
    with pytest.raises(DyadlinkError, match=r"names sub-01\.dat inside"):
        MneFile(path)


def test_the_cache_tells_two_files_of_one_size_and_time_that_swapped_names(tmp_path):
    path = brainvision(tmp_path, "a", OWN)
    brainvision(tmp_path, "b", PARTNERS)
    for file in tmp_path.iterdir():
        os.utime(file, (1e9, 1e9))
    before = fingerprint(tuple(files_read(path)))
    (tmp_path / "b.eeg").replace(tmp_path / "a.eeg")
    assert fingerprint(tuple(files_read(path))) != before


def resave(path, encoding="utf-8", replacements=()):
    for file in (path, path.with_suffix(".vmrk")):
        text = file.read_text("utf-8")
        for old, new in replacements:
            text = text.replace(old, new)
        file.write_bytes(text.encode(encoding))


@pytest.mark.parametrize(
    ("encoding", "replacements"),
    [
        ("utf-8-sig", [("\n", "\r\n")]),
        ("utf-16", [("\n", "\r\n")]),
        ("cp1252", []),
        ("cp1252", [("Codepage=UTF-8", "Codepage=ANSI")]),
        ("utf-8", [("Codepage=UTF-8", "Codepage=ANSI")]),
        ("utf-8", [("\n", "\r")]),
        ("utf-8", [("\u00b5V", "\u03bcV")]),
        ("utf-8", [("\u00b5V", "\ufffdV")]),
        ("utf-8", [(" Infos]", " infos]"), ("MULTIPLEXED", "multiplexed"), ("Mk", "mk")]),
        ("utf-8", [(".eeg", ".EEG"), ("File=ä", "File=Ä")]),
        ("utf-8", [("File=ä", "File=C:\\Vision\\Raw Files\\ä")]),
        ("utf-8", [("File=ä", "File=$b")]),
        ("utf-8", [("MarkerFile=ä.vmrk", "")]),
        ("utf-8", [("10000.0", "10000,0"), ("\nCh2", "\n  Ch2")]),
    ],
)
def test_a_header_is_read_however_it_was_saved(tmp_path, encoding, replacements):
    markers = ["Comment,Tür\\1 zu,11,1,0"]
    path = files.brainvision(tmp_path, "ä", markers=markers, names=["Fz", "Öz"])
    resave(path, encoding, replacements)
    source = MneFile(path)
    np.testing.assert_allclose(played(source), OWN, atol=1e-3)
    assert [(c.name, c.type) for c in source.layout.channels] == [("Fz", "eeg"), ("Öz", "eeg")]
    assert (source.markers, source.remarks) == ([(10, "Comment/Tür, zu")], [])
    assert source.info["meas_date"] == files.START


def test_a_real_header_gives_what_mne_reads_from_it(data):
    raw = mne.io.read_raw(data / "vendor/test.vhdr", verbose="error")
    source = MneFile(data / "vendor/test.vhdr")
    assert mne.utils.object_diff(source.info, raw.info) == ""
    assert [text for _, text in source.markers] == list(raw.annotations.description)


def test_a_real_header_is_read_after_its_comment_was_cut_or_a_channel_renamed(data, tmp_path):
    for file in (data / "vendor").glob("test.[ev][ehm]*"):
        shutil.copyfile(file, tmp_path / file.name)
    text = (tmp_path / "test.vhdr").read_text("utf-8").replace("Ch1=FP1,", "Ch1=left front,")
    (tmp_path / "test.vhdr").write_text(text[: text.index("\n5     C3")], "utf-8")
    source = MneFile(tmp_path / "test.vhdr")
    assert source.layout.channels[0].name == "left front"
    assert np.array_equal(source.read(0, 99), MneFile(data / "vendor/test.vhdr").read(0, 99))


def test_channels_with_no_place_on_the_head_bring_no_remark(tmp_path):
    path = files.brainvision(tmp_path, names=["Fz", "HEOGL"])
    resave(path, replacements=[("[Comment]", "[Coordinates]\nCh1=1,45,90\nCh2=0,0,0\n[Comment]")])
    source = MneFile(path)
    assert source.layout.channels[0].loc[:3] == pytest.approx((0, 0.067, 0.067), abs=1e-3)
    assert source.remarks == []


@pytest.mark.parametrize(
    "replacement",
    [
        ("IEEE_FLOAT_32", "INT_32\nUseBigEndianOrder=YES"),
        ("IEEE_FLOAT_32", "IEEE_FLOAT_32\nDataOffset=16"),
        ("MULTIPLEXED", "MULTIPLEXED\nDataType=FREQUENCYDOMAIN"),
    ],
)
def test_a_setting_that_would_be_misread_is_refused(tmp_path, replacement):
    path = files.brainvision(tmp_path)
    resave(path, replacements=[replacement])
    with pytest.raises(DyadlinkError, match=replacement[1].split("\n")[1]):
        MneFile(path)


def test_channels_that_are_stored_one_after_another_need_the_whole_file(tmp_path):
    path = files.brainvision(tmp_path)
    resave(path, replacements=[("=MULTIPLEXED", "=VECTORIZED\nDataPoints=300")])
    (10 * OWN).astype("<f4").tofile(tmp_path / "a.eeg")
    np.testing.assert_allclose(played(MneFile(path)), OWN, atol=1e-3)
    os.truncate(tmp_path / "a.eeg", 1600)
    with pytest.raises(DyadlinkError, match=r"200 samples, but a\.vhdr says 300"):
        MneFile(path)
