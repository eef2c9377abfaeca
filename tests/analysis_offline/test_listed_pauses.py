"""A listed file that was paused stays aligned with the audio, or else the user is told."""

import json

import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from rig.commands import run_dyadlink
from rig.vendor_files import SFREQ, START, brainvision, ramp

# The file holds 20 s, and was paused for 7 s after the first 8.
DATED = f"New Segment,,{8 * SFREQ + 1},1,0,{START:%Y%m%d%H%M}{START.second + 15:02d}000000"
UNDATED = f"New Segment,,{8 * SFREQ + 1},1,0"
GO = f"Stimulus,S  1,{12 * SFREQ + 1},1,0"


def opened(folder, pause, audio_s, offset_s):
    """Each sample's value is its number in the file, in microvolts."""
    brain = brainvision(folder, data=ramp(20 * SFREQ), markers=[pause, GO])
    soundfile.write(folder / "talk.wav", np.zeros(1000 * audio_s), 1000)
    entry = ParticipantEntry(
        "A", brain, heard=folder / "talk.wav", offset_s=offset_s, turn_marker=("1",)
    )
    return ListedSession("d", (entry,)).open(SFREQ)


@pytest.mark.parametrize(
    ("pause", "audio_s", "offset_s", "stored_s", "go_s", "n_warnings"),
    [
        (DATED, 24, 2, {1: 3, 9: None, 14: 9}, 17, 0),
        (DATED, 27, None, {1: 1, 9: None, 16: 9}, 19, 0),
        (DATED, 9, 10, {1: 11, 8: 18}, 2, 1),
        (DATED, 9, 7.99, {1: 8.99}, 4.01, 1),
        (DATED, 20, None, {1: 1, 9: 9, 19: 19}, 12, 1),
        (UNDATED, 24, 2, {1: 3, 7: None, 14: None}, 10, 2),
        (UNDATED, 9, 10, {1: 11}, 2, 1),
        (UNDATED, 20, None, {1: 1, 12: 12}, 12, 1),
    ],
    ids=[
        f"{length}, {when}"
        for length, whens in [
            ("known", ["during", "no offset", "before", "just before", "audio too"]),
            ("unknown", ["during", "before", "audio too"]),
        ]
        for when in whens
    ],
)
def test_each_time_of_the_audio_gets_its_own_sample_or_none(
    tmp_path, pause, audio_s, offset_s, stored_s, go_s, n_warnings
):
    dyad = opened(tmp_path, pause, audio_s, offset_s)
    participant = dyad.participants["A"]
    values = 1e6 * participant.track.read(0, audio_s * SFREQ)[0]
    for at_s, truth_s in stored_s.items():
        value = values[at_s * SFREQ]
        is_bad = any(start_s <= at_s < stop_s for start_s, stop_s in participant.bad_spans)
        found_s = None if is_bad or np.isnan(value) else round(value / SFREQ, 2)
        assert found_s == truth_s
    assert dyad.blocks[0].spans[0][0] == pytest.approx(go_s)
    assert len(dyad.warnings) == n_warnings


@pytest.mark.slow
def test_analyze_says_what_it_read_in_the_terminal_and_in_its_files(tmp_path):
    rng = np.random.default_rng(0)
    names = ["Fz", "Cz", "AUX1"]
    marks = [f"Stimulus,S  {1 + n % 2},{5 * n * SFREQ + 1},1,0" for n in range(4)]
    pause = f"New Segment,,{22 * SFREQ + 1},1,0"
    for stem, markers in (("a", marks), ("b", [*marks, pause])):
        brainvision(tmp_path, stem, rng.normal(0, 10, (3, 30 * SFREQ)), markers, names)
    soundfile.write(tmp_path / "talk.wav", rng.normal(0, 0.1, (24 * 8000, 2)), 8000)
    (tmp_path / "study.csv").write_text(
        "dyad,participant,brain,sound,sound_channel,offset_s,turn_marker\n"
        "1,A,a.vhdr,talk.wav,1,0,1\n1,B,b.vhdr,talk.wav,2,0,2\n"
    )
    options = ["--recipe", "entrainment", "--no-clean", "--permutations", 5, "--jobs", 1]
    said = run_dyadlink("analyze", tmp_path, *options, "--output", tmp_path / "out")
    written = json.loads((tmp_path / "out/analysis.json").read_text(encoding="utf-8"))
    (described,) = [note for note in written["notes"] if note.startswith("1: B is b.vhdr")]
    for part in ("brain data: 2 eeg", "AUX1 (misc, guessed by name)", "at 22.0 s (length unknown)"):
        assert part in described
    assert any("all after that is left out" in warning for warning in written["warnings"])
    assert all(text in said for text in [described, *written["warnings"]])
