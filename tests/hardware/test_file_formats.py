"""A file is read, with what is wrong with it said, or its refusal names the true cause."""

import os
import sys
import warnings

import eeglabio.epochs
import eeglabio.raw
import mne
import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.formats import is_brain_file
from dyadlink.hardware.files.mne_file import MneFile
from rig import ctf
from rig import vendor_files as files
from rig.vendor_files import played, ramp

DATA = ramp(300)
SIGNALS = [(name, "uV", 100, row) for name, row in zip(files.NAMES, DATA, strict=True)]


def edf(folder):
    return files.edf(folder / "a.edf", SIGNALS)


def bdf(folder):
    return files.edf(folder / "a.bdf", SIGNALS)


def gdf(folder):
    return files.gdf(folder / "a.gdf", [(name, 4275, rate, row) for name, _, rate, row in SIGNALS])


def fif(folder, name="a.fif"):
    return files.raw_array(DATA).save(folder / name, buffer_size_sec=1, verbose="error")[0]


def fif_gz(folder):
    return fif(folder, "a.fif.gz")


def eeglab(folder):
    return files.eeglab(folder / "a.set", DATA, data_file="a.fdt")


def eeglab_v73(folder):
    eeglabio.raw.export_set(folder / "a.set", DATA * 1e-6, 100, files.NAMES, fmt="v7.3")
    return folder / "a.set"


def neuroscan(folder):
    return files.neuroscan(folder / "a.cnt", DATA)


def ant(folder):
    """Only its first bytes."""
    (folder / "a.cnt").write_bytes(b"RIFF\0\0\0\0CNT ")
    return folder / "a.cnt"


def egi(folder):
    return files.egi(folder / "a.raw", DATA)


def persyst_samples(folder):
    return files.persyst(folder / "a.lay", DATA).with_suffix(".dat")


def brainvision_samples_of_another_name(folder):
    header = files.brainvision(folder)
    header.rename(folder / "anna.vhdr")
    return header.with_suffix(".eeg")


def assert_whole(path):
    assert is_brain_file(path)
    source = MneFile(path)
    np.testing.assert_allclose(played(source), DATA, atol=0.02)
    assert source.layout.sfreq == 100
    return source


def in_capitals(path):
    for file in list(path.parent.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    return path.with_name(path.name.upper())


@pytest.mark.parametrize(
    "write", [files.brainvision, edf, bdf, gdf, fif, fif_gz, eeglab_v73, neuroscan, egi]
)
def test_a_format_is_read_with_no_remark_whatever_the_case_of_its_names(tmp_path, write):
    path = write(tmp_path)
    assert assert_whole(path).remarks == assert_whole(in_capitals(path)).remarks == []


@pytest.mark.parametrize("data_file", ["a.fdt", None])
def test_a_dataset_in_capitals_keeps_its_samples_and_pauses(tmp_path, data_file):
    path = files.eeglab(tmp_path / "a.set", DATA, [("boundary", 100.5, 50)], data_file)
    source = MneFile(in_capitals(path))
    assert files.missing(source) == list(range(100, 150))
    np.testing.assert_allclose(played(source)[:, 150:], DATA[:, 100:], atol=0.02)


def test_a_format_that_mne_reads_only_in_lower_case_says_so(tmp_path):
    path = files.persyst(tmp_path / "a.lay", DATA)
    assert assert_whole(path).remarks == []
    with pytest.raises(DyadlinkError, match="in lower case"):
        MneFile(in_capitals(path))


@pytest.mark.parametrize("write", [persyst_samples, brainvision_samples_of_another_name])
def test_a_file_of_samples_finds_its_header(tmp_path, write):
    assert_whole(write(tmp_path))


@pytest.mark.parametrize(("write", "name"), [(bdf, "b.edf"), (edf, "b.bdf"), (edf, "b.rec")])
def test_edf_and_bdf_are_told_by_their_content(tmp_path, write, name):
    assert assert_whole(write(tmp_path).rename(tmp_path / name)).remarks == []


def test_a_folder_is_read_if_it_is_a_recording(tmp_path):
    path, _ = ctf.write_dataset(tmp_path)
    assert [MneFile(one).n_samples for one in (path, path / "run.meg4")] == [600, 600]
    assert [is_brain_file(one) for one in (path, tmp_path)] == [True, False]
    with pytest.raises(DyadlinkError, match="is a folder"):
        MneFile(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.eeg", bytes(4000), r"Put a\.vhdr beside it"),
        ("a.vmrk", b"Brain Vision", r"Put a\.vhdr beside it"),
        ("a.eeg", b"Version 3.0", "Neuroscan's epochs"),
        ("a.dat", bytes(4000), "no header"),
        ("a.fdt", bytes(4000), r"Put a\.set beside it"),
        ("a.raw", b"\xff" * 4000, "not EGI's simple binary"),
        ("a.raw", b"\0\0\0\5", "cut into segments"),
        ("a.bin", bytes(4000), "FIL OPM"),
        ("a.mat", b"MATLAB 5.0", "MATLAB file"),
        ("a.cnt", b"\xff" * 4000, "neither Neuroscan's nor ANT's"),
        ("a.edf.gz", b"\x1f\x8b", "Unpack it"),
        ("a.edf", b"", "is empty"),
        ("a.bdf", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_true_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    assert is_brain_file(tmp_path / name)
    with pytest.raises(DyadlinkError, match=cause):
        MneFile(tmp_path / name)


def test_a_link_whose_data_were_not_fetched_is_named_as_that(tmp_path):
    (tmp_path / "a.edf").symlink_to(tmp_path / "annex")
    with pytest.raises(DyadlinkError, match="link to no file"):
        MneFile(tmp_path / "a.edf")


def test_a_neuroscan_file_that_is_ambiguous_is_refused_as_that(tmp_path):
    with pytest.raises(DyadlinkError, match="16 bits or 32"):
        MneFile(files.neuroscan(tmp_path / "a.cnt", DATA, n_stated=0))


@pytest.mark.parametrize("write", [neuroscan, egi])
def test_a_file_that_cannot_be_read_without_its_end_is_refused_as_cut_short(tmp_path, write):
    path = write(tmp_path)
    os.truncate(path, 1500)
    with pytest.raises(DyadlinkError, match="cut short"):
        MneFile(path)


def test_an_eeglab_dataset_of_epochs_is_refused_as_that(tmp_path):
    events = np.array([[0, 0, 1], [400, 0, 1], [900, 0, 1]])
    epochs = np.zeros((3, 2, 100))
    eeglabio.epochs.export_set(str(tmp_path / "a.set"), epochs, 100, events, 0, 0.99, files.NAMES)
    with pytest.raises(DyadlinkError, match="holds 3 epochs"):
        MneFile(tmp_path / "a.set")


@pytest.mark.parametrize(("write", "package"), [(eeglab_v73, "pymatreader"), (ant, "antio")])
def test_a_package_that_a_format_needs_is_named(tmp_path, monkeypatch, write, package):
    path = write(tmp_path)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(DyadlinkError, match=rf"{package}.*pip|pip.*{package}"):
        MneFile(path)


@pytest.mark.parametrize(
    ("write", "name", "n_lost", "n_left", "cause"),
    [
        (files.brainvision, "a.eeg", 803, 199, "ends within a sample"),
        (eeglab, "a.fdt", 803, 199, "2.0 s of the 3.0 s"),
        (edf, "a.edf", 100, 200, "file size"),
        (bdf, "a.bdf", 100, 200, "file size"),
        (gdf, "a.gdf", 100, 200, "2.0 s of the 3.0 s"),
        (fif, "a.fif", 400, 200, "cut short"),
    ],
)
def test_a_file_that_was_cut_short_plays_what_is_there_and_says_so(
    tmp_path, write, name, n_lost, n_left, cause
):
    path = write(tmp_path)
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - n_lost)
    source = MneFile(path)
    np.testing.assert_allclose(played(source), DATA[:, :n_left], atol=0.02)
    assert cause in source.remarks[0]


def test_markers_that_are_lost_are_counted(tmp_path):
    markers = ["Stimulus,S  1,11,1,0", "Stimulus,S  2,9000,1,0", "Stimulus,S  "]
    source = MneFile(files.brainvision(tmp_path, markers=markers))
    assert source.markers == [(10, "Stimulus/S  1")]
    assert "1 marker with no position" in source.remarks[0]
    assert "Omitted 1 annotation" in source.remarks[1]


@pytest.mark.parametrize(
    ("field", "text", "cause"),
    [
        (slice(244, 252), b"0", "record length"),
        (slice(464, 472), b"1000", "Physical range is not defined"),
        (slice(496, 504), b"32767", "Scaling factor will not be defined"),
        (slice(272, 288), b"Fz", "not unique"),
    ],
)
def test_a_header_that_mne_had_to_guess_at_is_not_passed_over(tmp_path, field, text, cause):
    path = edf(tmp_path)
    content = bytearray(path.read_bytes())
    content[field] = text.ljust(field.stop - field.start)
    path.write_bytes(content)
    assert cause in MneFile(path).remarks[0]


def test_a_warning_that_nobody_has_listed_is_passed_on_even_if_mne_is_told_to_be_quiet(
    tmp_path, monkeypatch
):
    read_raw_egi = mne.io.read_raw_egi

    def warning_reader(*arguments, **options):
        warnings.warn("Half of it is upside down", RuntimeWarning, stacklevel=1)
        warnings.warn("Call another function", DeprecationWarning, stacklevel=1)
        return read_raw_egi(*arguments, **options)

    monkeypatch.setattr(mne.io, "read_raw_egi", warning_reader)
    with mne.use_log_level("error"):
        assert MneFile(egi(tmp_path)).remarks == ["MNE says of a.raw: Half of it is upside down."]


def test_no_real_recording_has_anything_to_remark_on(data):
    paths = [path for path in (data / "vendor").iterdir() if is_brain_file(path)]
    assert len(paths) == 13
    assert [remark for path in paths for remark in MneFile(path).remarks] == []


def test_the_tables_beside_a_bids_recording_are_named_as_not_read(tmp_path):
    path = files.brainvision(tmp_path, "sub-1_task-a_eeg")
    assert MneFile(path).interpretation.is_plain
    (tmp_path / "sub-1_task-a_channels.tsv").write_text("name\tstatus\nFz\tbad\nCz\tgood\n")
    (phrase,) = MneFile(path).interpretation.passed_over
    assert "sub-1_task-a_channels.tsv" in phrase
