"""Trigger codes that a writer has scaled like a voltage come back as they were planted."""

import edfio
import mne
import numpy as np
import pytest

from dyadlink.hardware.files.mne_file import MneFile

CODES = [1, 2, 3, 4, 5, 10, 11, 20, 100, 255]
PLANTED = np.column_stack([np.zeros(10), CODES]).ravel().repeat(5)


def write(path, name, physical_range, eeg_sfreq=100):
    kinds = {".edf": (edfio.Edf, edfio.EdfSignal), ".bdf": (edfio.Bdf, edfio.BdfSignal)}
    file, signal = kinds[path.suffix]
    eeg = signal(np.arange(float(eeg_sfreq)), eeg_sfreq, label="Cz", physical_dimension="uV")
    trigger = signal(
        PLANTED, 100, label=name, physical_dimension="uV", physical_range=physical_range
    )
    file([eeg, trigger]).write(path)
    return path


def codes(source):
    return np.rint(source.read(0, source.n_samples)[1]).tolist()


@pytest.mark.parametrize("eeg_sfreq", [100, 200])
@pytest.mark.parametrize("physical_range", [(-3200, 3200), (0, 300)])
@pytest.mark.parametrize("name", ["Trigger", "Status", "MARKER"])
@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_scaled_codes_are_whole_under_any_name(tmp_path, suffix, name, physical_range, eeg_sfreq):
    source = MneFile(write(tmp_path / f"a{suffix}", name, physical_range, eeg_sfreq))
    assert codes(source) == PLANTED.repeat(eeg_sfreq // 100).tolist()


def test_a_raw_is_read_right_and_left_alone_or_said_to_be_loaded_wrong(tmp_path):
    raw = mne.io.read_raw(write(tmp_path / "a.edf", "Trigger", (-3200, 3200)), verbose="error")
    as_mne_reads = raw.get_data()[1].tolist()
    source = MneFile(raw)
    assert (codes(source), source.remarks) == (PLANTED.tolist(), [])
    assert raw.get_data()[1].tolist() == as_mne_reads != PLANTED.tolist()
    assert "not preloaded" in MneFile(raw.load_data(verbose="error")).remarks[0]


@pytest.mark.parametrize("stated", [b"262144  ", b"3200    "])
def test_bits_in_a_bdf_file_stay_bits_whatever_scale_it_states(tmp_path, stated):
    path = write(tmp_path / "a.bdf", "Status", (-(2**23), 2**23 - 1))
    content = bytearray(path.read_bytes())
    minimum_at = 256 + 2 * 104 + 8
    content[minimum_at : minimum_at + 8] = b"-" + stated[:7]
    content[minimum_at + 16 : minimum_at + 24] = stated
    path.write_bytes(content)
    assert codes(MneFile(path)) == PLANTED.tolist()
