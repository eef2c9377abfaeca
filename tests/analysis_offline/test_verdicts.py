"""A study tells each session's verdict, and its check leaves out what its analysis would."""

import json
import shutil

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.recording.bad_marks import ChannelMarked
from rig.commands import run_dyadlink
from rig.page import Page
from rig.planted import PlantedSite, layout, sample_times
from tests.formats.make import STORED

SECONDS = 30
SFREQ = 250
NAMES = ["Fz", "Cz", "Pz", "Oz", "C3", "C4"]
SESSION = """
[session]
name = "planted"
[sites.a]
amplifiers.eeg = { driver = "lsl", name = "left" }
audio = { file = "a.wav" }
[sites.b]
amplifiers.eeg = { driver = "lsl", name = "right" }
audio = { file = "b.wav" }
[participants]
p1 = { site = "a", amplifier = "eeg" }
p2 = { site = "b", amplifier = "eeg" }
"""
ALWAYS = ["--recipe", "suppression", "--conditions", "always"]
ENTRAINMENT = ["--recipe", "entrainment"]


def plant(folder, is_lost=lambda times_s: times_s < 0, marked=()):
    """Each speaks in two turns of 6 s. Site a loses samples, and marks channels of p1 as bad."""
    rng = np.random.default_rng(0)
    own = layout(SFREQ, **dict.fromkeys(NAMES, "eeg"))
    times_s = sample_times(0, SECONDS, SFREQ)
    options = {"session": SESSION, "session_id": folder.name}
    with (
        PlantedSite(folder, "a", SECONDS, **options) as a,
        PlantedSite(folder, "b", SECONDS, **options) as b,
    ):
        b.probes()
        for site, name, kept_s in [(a, "p1", times_s[~is_lost(times_s)]), (b, "p2", times_s)]:
            site.amplifier(own, kept_s, lambda at_s: rng.normal(0, 2e-5, (len(NAMES), len(at_s))))
            site.sound(
                f"spoken by {name}",
                4000.0,
                [sample_times(0, SECONDS, 4000)],
                lambda at_s: rng.normal(0, 0.05, len(at_s)) * (1.01 + np.sin(20 * at_s)),
            )
        for turn, (speaker, listener) in enumerate(2 * [("p1", "p2"), ("p2", "p1")]):
            a.marker(6 * turn, f"block/turn{turn}/{speaker}=speaker/{listener}=listener")
        a.marker(24, "block end")
        for channel in marked:
            a.event(ChannelMarked("p1", channel, True), 1)
    return folder


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    plant(folder / "sound")
    plant(folder / "cut", lambda times_s: times_s > 21)
    plant(folder / "marked", marked=NAMES[:2])
    plant(folder / "lossy", lambda times_s: times_s % 2.5 > 2.4)
    return folder


def analyze(path, *options, code=0):
    return run_dyadlink("analyze", path, "--jobs", 1, *options, code=code)


def left_out(said):
    return [line for line in said.splitlines() if " is left out. " in line]


@pytest.mark.slow
def test_the_terminal_the_json_and_the_page_have_each_verdict(study, tmp_path):
    said = analyze(study, *ENTRAINMENT, "--no-clean", "--permutations", 10, "--output", tmp_path)
    stored = json.loads((tmp_path / "analysis.json").read_text())
    page = Page(tmp_path / "report.html")
    assert stored["analysed"] == ["cut", "marked", "sound"]
    expected = [("sound", "usable", "yes"), ("cut", "unusable", "yes"), ("marked", "check", "yes")]
    expected.append(("lossy", stored["assessments"]["lossy"]["verdict"], "no"))
    for name, verdict, is_analysed in expected:
        assert f"{name}: Verdict: {verdict}\n" in said
        assert stored["assessments"][name]["verdict"] == verdict
        assert page.after(name, verdict, is_analysed)
    (finding,) = stored["assessments"]["cut"]["findings"]
    assert (finding["code"], finding["participant"]) == ("missing", "p1")
    assert finding["seconds"] == pytest.approx(9, abs=0.01)
    for text in (said, page.text):
        assert finding["text"] in text
        assert "With data of 1 unusable session." in text

    checked = analyze(study, *ENTRAINMENT, "--no-clean", "--check", code=1)
    assert finding["text"] in checked
    assert left_out(checked) == left_out(said) == stored["left_out"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fif", "bids"])
def test_an_export_has_the_verdict_of_its_recordings_at_any_rate(study, tmp_path, kind):
    run_dyadlink("export", study / "lossy", "--format", kind, "--output", tmp_path / "out")
    recorded, exported = (
        find_study(folder, lambda *_: None).sources[0].open(128).assessment
        for folder in (study / "lossy", tmp_path / "out")
    )
    assert recorded.verdict == exported.verdict != "usable"
    assert recorded.findings == exported.findings


@pytest.mark.parametrize("recipe", [ALWAYS, ENTRAINMENT], ids=["suppression", "entrainment"])
def test_frequent_gaps_are_named_as_the_cause_by_the_check(study, recipe):
    said = analyze(study / "lossy", *recipe, "--no-clean", "--check", code=1)
    (fault,) = left_out(said)
    assert "The EEG or MEG of p1 is missing for 1.2 s" in fault
    assert "Check the audio" not in fault
    assert "--conditions" not in fault
    assert "Mark the turns" not in fault


def test_a_condition_that_never_holds_is_not_blamed_on_the_signals(study):
    options = ["--recipe", "suppression", "--conditions", "silence", "--check"]
    faults = left_out(analyze(study / "sound", *options, code=1))
    assert len(faults) == 2
    assert all("With --conditions always there are 29.4 s." in fault for fault in faults)


def test_an_unusable_session_of_which_enough_is_left_passes_the_check_with_a_warning(study):
    said = analyze(study / "cut", *ALWAYS, "--check")
    assert "Found 2 participants" in said
    assert "The analysis includes 1 session with the verdict unusable (cut)." in said
    assert "The analysis includes" not in analyze(study / "sound", *ALWAYS, "--check")


def test_the_check_knows_that_too_many_marked_channels_stop_the_cleaning(study):
    folder = study / "marked"
    said = analyze(folder, *ALWAYS, "--check", code=1)
    assert "marked p1 is left out. 2 of 6 channels are bad." in said
    assert "Found 1 participant" in said
    assert "Found 0 participants" in analyze(folder, *ENTRAINMENT, "--check", code=1)
    assert "Found 2 participants" in analyze(folder, *ALWAYS, "--no-clean", "--check")


def test_an_export_from_before_the_verdicts_is_said_to_have_none(tmp_path):
    folder = shutil.copytree(STORED / "0.1.0/fif", tmp_path / "old")
    assert "old: It has no verdict" in analyze(folder, *ALWAYS, "--check", code=1)


def test_listed_files_get_a_verdict_and_the_check_compares_their_channel_names(tmp_path):
    rng = np.random.default_rng(0)
    soundfile.write(tmp_path / "story.wav", rng.normal(0, 0.05, 2000 * SECONDS), 2000)
    rows = ["dyad,participant,brain,heard"]
    for number, channel in enumerate(["Cz", "Cz", "Cz", "E7"]):
        eeg = rng.normal(0, 2e-5, (1, 100 * SECONDS))
        eeg[:, : 900 * (number == 0)] = 0
        raw = mne.io.RawArray(eeg, mne.create_info([channel], 100, "eeg"), verbose="error")
        raw.save(tmp_path / f"{number}_raw.fif", verbose="error")
        rows.append(f"d{number},A,{number}_raw.fif,story.wav")
    (tmp_path / "study.csv").write_text("\n".join(rows))
    said = analyze(tmp_path, *ALWAYS, "--check", code=1)
    assert "d0: Verdict: unusable\n  failure: The EEG or MEG of A is flat" in said
    assert "d1: Verdict: usable\n  info: Only the signals were checked" in said
    (fault,) = left_out(said)
    assert fault.startswith("d3 A is left out. Its channel names match none")
