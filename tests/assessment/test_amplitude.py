"""Numbers that are not in their stated unit get a word, wherever they are read."""

import mne
import numpy as np
import pytest

from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.analysis_offline.sources.cap import CapChannels
from dyadlink.assessment.amplitude import UnitCheck
from dyadlink.notices import Code, Notices
from dyadlink.replaying.brain_file import BrainFile
from dyadlink.signals import Block, Channel
from rig.sources import open_keys, session_of

SFREQ = 100
TIMES_S = np.arange(8 * SFREQ) / SFREQ
# An RMS of 10 microvolts, beside an electrode's offset.
VOLTS = np.tile(1e-5 * np.sqrt(2) * np.sin(2 * np.pi * 10 * TIMES_S) + 0.02, (2, 1))


@pytest.mark.parametrize(("unit", "n_told"), [("V", 0), ("uV", 1), ("mV", 1), ("1e6 V", 1)])
def test_a_session_and_a_study_warn_of_a_wrong_unit(tmp_path, unit, n_told):
    raw = mne.io.RawArray(VOLTS, mne.create_info(2, SFREQ, "eeg"), verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    keys = {"driver": "file", "path": tmp_path / "a_raw.fif", "units": unit}
    session = session_of(eeg=keys)
    source = open_keys(**keys)
    notices = Notices()
    grid = open_site_grid(session, "lab", {"eeg": source.layout}, [], notices)
    for start in range(0, len(TIMES_S), 40):
        grid.push_brain("eeg", Block(source.read(start, start + 40), TIMES_S[start : start + 40]))
    assert [notice.code for notice in notices.drain()].count(Code.AMPLITUDE_IMPLAUSIBLE) == n_told

    file = BrainFile(session.sites["lab"].amplifiers["eeg"])
    assert len(CapChannels(file, [0, 1], None).remarks) == n_told


@pytest.mark.parametrize(
    ("unit", "scale", "n_told"), [("volts", 1, 0), ("volts", 1e6, 1), ("unknown", 1e6, 0)]
)
def test_a_gap_and_a_settling_amplifier_decide_nothing_nor_does_a_unit_not_stated(
    unit, scale, n_told
):
    data = scale * VOLTS
    data[:, :150] = np.nan
    data[:, 200:300] *= 1e4
    assert len(UnitCheck([Channel(name, "eeg", unit) for name in "ab"], SFREQ).push(data)) == n_told
