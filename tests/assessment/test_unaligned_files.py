"""No verdict vouches for the alignment of a file that does not say how long it was paused."""

import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.replaying.assessing import ReplayAssessors
from dyadlink.replaying.plain_files import session_to_replay
from dyadlink.replaying.session_file import from_session
from rig.studies import assessed
from rig.vendor_files import SFREQ, brainvision, timed_edf

SECONDS = 6


def microvolts(seed):
    return np.random.default_rng(seed).normal(0, 20, (2, SECONDS * SFREQ))


def edf_of(folder, times_s):
    signals = [
        (name, "uV", SFREQ, row) for name, row in zip(["Fz", "Cz"], microvolts(1), strict=True)
    ]
    return timed_edf(folder / "b.edf", signals, [(time_s,) for time_s in times_s])


def paused(folder):
    return brainvision(folder, "b", microvolts(1), [f"New Segment,,{3 * SFREQ},1,0"], ["Fz", "Cz"])


@pytest.mark.parametrize(
    ("write", "is_doubted"),
    [
        (lambda folder: edf_of(folder, range(SECONDS)), False),
        (lambda folder: edf_of(folder, [""] * SECONDS), True),
        (paused, True),
    ],
    ids=["timed", "no record times", "unknown length"],
)
def test_a_replay_and_a_study_doubt_the_timing(tmp_path, write, is_doubted):
    file = write(tmp_path)
    whole = brainvision(tmp_path, "a", microvolts(0), [], ["Fz", "Cz"])
    session, _ = session_to_replay([whole, file])
    assessors = ReplayAssessors(session)
    source = from_session(session, None, assessors)
    for stream in source.streams:
        list(stream)
    found = [(one.code, one.participant) for one in assessors.finish(SECONDS).problems]
    assert found == [("timing_doubted", list(session.participants)[1])] * is_doubted

    soundfile.write(tmp_path / "talk.wav", np.zeros(1000 * SECONDS), 1000)
    entry = ParticipantEntry("A", file, heard=tmp_path / "talk.wav")
    problems = assessed(ListedSession("d", (entry,))).assessment.problems
    assert [(one.code, one.participant) for one in problems] == [
        ("timing_doubted", "A")
    ] * is_doubted
