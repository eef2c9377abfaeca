"""`analyze` says once what holds for many, and keeps what differs in sight."""

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter

from rig.commands import run_dyadlink
from rig.vendor_files import SFREQ, brainvision

SECONDS = 14
N_DYADS = 7
CHECK = ["--recipe", "suppression", "--conditions", "always", "--check", "--jobs", 1]


def test_files_that_were_read_alike_get_one_line_and_the_odd_one_its_own(tmp_path):
    rng = np.random.default_rng(0)
    soundfile.write(tmp_path / "story.wav", rng.normal(0, 0.05, 2000 * SECONDS), 2000)
    rows = ["dyad,participant,brain,heard,turn_marker,units"]
    for number in range(N_DYADS):
        n_markers = 2 if number == 3 else 3
        markers = [f"Stimulus,S  1,{1 + index * SFREQ},1,0" for index in range(n_markers)]
        # Volts of white noise would be loose electrodes, and no wrong unit.
        eeg = lfilter([1], [1, -0.9], rng.normal(0, 5, (2, SECONDS * SFREQ)))
        brainvision(tmp_path, f"d{number}", eeg, markers)
        rows.append(f"d{number},A,d{number}.vhdr,story.wav,1,{'V' if number == 0 else ''}")
    (tmp_path / "study.csv").write_text("\n".join(rows))
    said = run_dyadlink("analyze", tmp_path, *CHECK)
    assert said.count("brain data: 2 eeg") == 1
    assert "7 participants in 7 sessions: Of 2 channels" in said
    assert "6 participants in 6 sessions (not d3): turn_marker matches 3 markers." in said
    assert "d3: For A: turn_marker matches 2 markers." in said
    assert said.count("Verdict: usable") == 1
    assert said.index("In the column units") > said.index("matches 2 markers")


def checked_dyad(folder, is_copy=False, late_s=0):
    rng = np.random.default_rng(0)
    soundfile.write(folder / "story.wav", rng.normal(0, 0.05, 2000 * SECONDS), 2000)
    eeg = rng.normal(0, 10, (2, 2, SECONDS * SFREQ))
    for stem, data, first_s in [("a", eeg[0], 1), ("b", eeg[0 if is_copy else 1], 1 + late_s)]:
        markers = [f"Stimulus,S  1,{1 + (first_s + at_s) * SFREQ},1,0" for at_s in (0, 2, 7)]
        brainvision(folder, stem, data, markers)
    table = "dyad,participant,brain,heard\nd,A,a.vhdr,story.wav\nd,B,b.vhdr,story.wav\n"
    (folder / "study.csv").write_text(table)
    return run_dyadlink("analyze", folder, *CHECK, code=int(is_copy))


def test_a_copy_is_told_once_for_each_participant(tmp_path):
    assert checked_dyad(tmp_path, is_copy=True).count("has the same samples") == 2


@pytest.mark.parametrize(("late_s", "verdict"), [(0, "usable"), (1, "check")])
def test_files_that_contradict_each_other_are_not_called_usable(tmp_path, late_s, verdict):
    said = checked_dyad(tmp_path, late_s=late_s)
    assert f"d: Verdict: {verdict}" in said
    assert said.count("seem not to be aligned") == late_s
