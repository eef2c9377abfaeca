"""An annotation that calls one channel bad does not cost the others."""

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.api.whole_signals import open_signal
from dyadlink.signals import Signal

SFREQ = 100
NAMES = ["Fz_1", "Cz_1", "EOG_1", "Fz_2", "Cz_2"]


def annotated(folder, ch_name, seconds):
    info = mne.create_info(NAMES, SFREQ, "eeg")
    raw = mne.io.RawArray(np.zeros((len(NAMES), 20 * SFREQ)), info, verbose="error")
    raw.set_annotations(mne.Annotations([5], [seconds], ["BAD_x"], ch_names=[[ch_name]]))
    raw.save(folder / "a_raw.fif", verbose="error")
    return raw, folder / "a_raw.fif"


def test_python_rejects_it_in_that_channel_alone(tmp_path):
    for given in annotated(tmp_path, "Cz_1", 10):
        data = open_signal(Signal("brain", "A"), given, True).read(0, 20 * SFREQ)
        assert np.isnan(data).sum(axis=1).tolist() == [0, 10 * SFREQ, 0, 0, 0]


@pytest.mark.parametrize(
    ("ch_name", "seconds", "bads", "lost_s"),
    [
        ("Cz_2", 10, [[], ["Cz"]], [0, 0]),
        ("Cz_2", 2, [[], []], [0, 2]),
        ("EOG_1", 2, [[], []], [0, 0]),
    ],
)
def test_a_study_gives_up_the_channel_or_the_time(tmp_path, ch_name, seconds, bads, lost_s):
    _, brain = annotated(tmp_path, ch_name, seconds)
    soundfile.write(tmp_path / "talk.wav", np.zeros(20_000), 1000)
    entries = [
        ParticipantEntry(name, brain, (channels,), heard=tmp_path / "talk.wav")
        for name, channels in (("A", "Fz_1..EOG_1"), ("B", "Fz_2..Cz_2"))
    ]
    dyad = ListedSession("d", tuple(entries)).open(SFREQ)
    participants = dyad.participants.values()
    assert [one.info["bads"] for one in participants] == bads
    assert [round(20 * dyad.mask(one.bad_spans).mean()) for one in participants] == lost_s
