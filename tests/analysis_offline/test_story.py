"""The suppression recipe on real EEG of people listening to speech, listed in a table."""

import re

import pandas as pd
import pytest

from rig.commands import run_dyadlink
from rig.page import Page

pytestmark = pytest.mark.slow

FRONTO_CENTRAL = ["Fz", "F1", "F2", "FC1", "FCz", "FC2", "FC3", "FC4", "Cz"]
PEOPLE = ("listener-1", "listener-2", "unresponsive")


def test_the_listeners_pass_circular_shifts_fronto_centrally_and_the_third_does_not(data, lab):
    rows = [f"story;{p};{data}/story/{p}_raw.fif;{data}/story/story.flac" for p in PEOPLE]
    rows += [f"typo;x;{data}/story/nobody_raw.fif;{data}/story/story.flac"]
    (lab.folder / "Study.csv").write_text("\n".join(["Dyad;Participant;Brain;Heard", *rows]))
    options = ["--recipe", "suppression", "--no-clean", "--conditions", "always", "--jobs", 1]
    options += ["--bands", "broad", "--features", "envelope", "--permutations", 100]
    said = run_dyadlink("analyze", lab.folder, *options, "--output", lab.folder / "out")
    assert "typo is left out. There is no file" in said
    assert re.search(r"r = 0\.\d+ over the whole session\.", said)
    assert "simulated" not in said + Page(lab.folder / "out/report.html").text
    tests = pd.read_csv(lab.folder / "out/significance.tsv", sep="\t")
    passed = tests[tests.p_shifted_corrected < 0.05]
    counts = [passed[passed.participant == f"story {p}"].channel for p in PEOPLE]
    assert min(own.isin(FRONTO_CENTRAL).sum() for own in counts[:2]) >= 2
    assert min(map(len, counts[:2])) >= 15
    # C5 may pass: this recording, too, has something that repeats with the story's 50 s.
    assert len(counts[2]) <= 2
    assert not counts[2].isin(FRONTO_CENTRAL).any()
