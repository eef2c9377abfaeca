"""What a study's table may ask for on purpose, and what looks alike but is a mistake."""

import numpy as np
import soundfile

from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from rig.vendor_files import SFREQ, edf, ramp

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
