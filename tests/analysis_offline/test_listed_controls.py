"""What a study's table may ask for on purpose, and what looks alike but is a mistake."""

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.errors import DyadlinkError
from rig.lab_recorder import stream, write
from rig.vendor_files import SFREQ, brainvision, edf, ramp

SECONDS = 4


def opened(folder, *rows):
    """Each row has a participant's file and their other cells. All hear the same silence."""
    heard = folder / "talk.wav"
    soundfile.write(heard, np.zeros(1000 * SECONDS), 1000)
    entries = [
        ParticipantEntry(name, brain, heard=heard, **cells)
        for name, (brain, cells) in zip("AB", rows, strict=False)
    ]
    return ListedSession("d", tuple(entries)).open(SFREQ)


def first_channel(dyad, name):
    """In microvolts."""
    return 1e6 * dyad.participants[name].track.read(0, SECONDS * SFREQ)[0]


def test_a_study_takes_rates_above_the_limit_of_a_site(tmp_path):
    slow = ramp(SECONDS * SFREQ)[0]
    signals = [("Cz", "uV", SFREQ, slow), ("Mic", "uV", 22050, np.zeros(SECONDS * 22050))]
    dyad = opened(tmp_path, (edf(tmp_path / "a.edf", signals), {}))
    assert dyad.participants["A"].info.ch_names == ["Cz", "Mic"]
    np.testing.assert_allclose(first_channel(dyad, "A")[100:300], slow[100:300], atol=0.2)


def saved(folder, types, data):
    info = mne.create_info(len(types), SFREQ, types)
    mne.io.RawArray(data, info, verbose="error").save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif"


def test_one_brain_for_two_people_is_a_control_only_if_it_is_shifted(tmp_path):
    brain = brainvision(tmp_path, data=ramp(8 * SFREQ))
    cells = [{"channels": ("Fz",), "offset_s": offset_s} for offset_s in (0, 3)]
    dyad = opened(tmp_path, (brain, cells[0]), (brain, cells[1]))
    assert round(first_channel(dyad, "B")[50] - first_channel(dyad, "A")[50]) == 3 * SFREQ
    assert any("3 s apart" in warning for warning in dyad.warnings)
    with pytest.raises(DyadlinkError, match='share channel "Fz"'):
        opened(tmp_path, (brain, cells[1]), (brain, cells[1]))


@pytest.fixture
def two_clocks(tmp_path):
    """One stream is timestamped in LSL's clock, and the other in Unix time."""
    times_s = np.arange(8 * SFREQ) / SFREQ
    values = ramp(8 * SFREQ).T
    return write(
        tmp_path / "both.xdf",
        stream(1, "left", 900 + times_s, values, SFREQ, [(900, 0), (905, 0)]),
        stream(2, "right", 1.7e9 + times_s, values, SFREQ, [(900, 0), (905, 0)]),
    )


@pytest.mark.parametrize("offset_s", [None, 1])
def test_one_offset_is_refused_for_streams_in_two_clocks(tmp_path, two_clocks, offset_s):
    left = (two_clocks, {"stream": 1, "offset_s": 1})
    with pytest.raises(DyadlinkError, match="two clocks"):
        opened(tmp_path, left, (two_clocks, {"stream": 2, "offset_s": offset_s}))
    assert opened(tmp_path, left, (two_clocks, {"stream": 2, "offset_s": 2.5})).participants


def test_one_stream_is_refused_for_two_people_by_any_of_its_names(tmp_path, two_clocks):
    rows = [(two_clocks, {"stream": name, "offset_s": 1}) for name in (1, "left")]
    with pytest.raises(DyadlinkError, match="share channel"):
        opened(tmp_path, *rows)


def test_a_file_that_was_cut_at_its_first_trigger_keeps_that_turn(tmp_path):
    data = np.zeros((2, SECONDS * SFREQ))
    data[1, :5] = data[1, 200:205] = 7
    data[1, 100:105] = 8
    brain = saved(tmp_path, ["eeg", "stim"], data)
    for code, starts_s, n_warnings in [("7", [0, 2], 1), ("8", [1], 0)]:
        dyad = opened(tmp_path, (brain, {"turn_marker": (code,)}))
        assert [block.spans[0][0] for block in dyad.blocks] == starts_s
        assert len(dyad.warnings) == n_warnings


def test_a_montage_in_a_row_of_meg_is_passed_over_and_named(tmp_path):
    brain = saved(tmp_path, ["mag"], np.zeros((1, SECONDS * SFREQ)))
    dyad = opened(tmp_path, (brain, {"montage": "biosemi64"}))
    assert "Passed over: the montage" in dyad.descriptions[0]


@pytest.mark.parametrize(
    ("row", "n_warnings"), [("#2,A,b.edf", 1), ("# 2,A,b.edf", 1), ("# the pilot, unused", 0)]
)
def test_a_whole_row_that_is_taken_for_a_comment_is_named(tmp_path, row, n_warnings):
    (tmp_path / "study.csv").write_text(f"dyad,participant,brain\n1,A,a.edf\n{row}\n")
    study = find_study(tmp_path, lambda *_: None)
    assert [source.name for source in study.sources] == ["1"]
    assert ["line 3" in warning for warning in study.warnings] == [True] * n_warnings
