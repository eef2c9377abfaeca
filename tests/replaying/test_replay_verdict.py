"""A replay assesses what it reads, and the report on its folder has that verdict."""

import json
import shutil
import threading

import mne
import numpy as np
import pytest
import soundfile

from rig.commands import run_dyadlink
from rig.page import Page
from tests.formats.make import STORED

SECONDS = 12
SFREQ = 100


@pytest.fixture(autouse=True)
def leave_signal_handlers(monkeypatch):
    monkeypatch.setattr("dyadlink.cli.replay.stop_on_signals", threading.Event)


def saved(path, seed, flat_from_s=SECONDS):
    eeg = np.random.default_rng(seed).normal(0, 2e-5, (3, SECONDS * SFREQ))
    eeg[:, flat_from_s * SFREQ :] = 0
    info = mne.create_info(["Fz", "Cz", "Pz"], SFREQ, "eeg")
    mne.io.RawArray(eeg, info, verbose="error").save(path, verbose="error")
    return path


def reported(folder):
    run_dyadlink("report", folder)
    return json.loads((folder / "report.json").read_text())


def problems(said):
    return [line.split()[-1] for line in said.splitlines() if line.startswith(("  w", "  f"))]


@pytest.mark.parametrize(
    ("seed", "flat_from_s", "loudness", "options", "verdict", "codes"),
    [
        (2, SECONDS, 0.05, [], "usable", []),
        (1, SECONDS, 0.05, [], "unusable", ["[duplicate]"]),
        (2, 10, 0.05, [], "check", ["[flat]"]),
        (2, 10, 0.05, ["--duration", 6], "usable", []),
        (2, SECONDS, 0, [], "unusable", ["[silent]"]),
    ],
    ids=["sound", "copy", "flat", "flat after the end", "silent"],
)
def test_a_replay_of_files_prints_their_verdict(
    tmp_path, seed, flat_from_s, loudness, options, verdict, codes
):
    files = [saved(tmp_path / "a_raw.fif", 1), saved(tmp_path / "b_raw.fif", seed, flat_from_s)]
    voice = loudness * np.random.default_rng(0).normal(size=4000 * SECONDS)
    voice *= 1.01 + np.sin(np.arange(len(voice)) / 200)
    soundfile.write(tmp_path / "a.wav", voice, 4000)
    said = run_dyadlink("replay", *files, tmp_path / "a.wav", "--output", tmp_path, *options)
    assert f"Verdict: {verdict}\n" in said
    assert problems(said) == codes
    assert "[timing_unchecked]" in said


def test_voices_that_were_edited_to_take_turns_are_not_dead_microphones(tmp_path):
    voices = np.random.default_rng(0).normal(0, 0.05, (2, 4000 * SECONDS))
    voices *= 1.01 + np.sin(np.arange(voices.shape[1]) / 200)
    voices[0, : 2000 * SECONDS] = 0
    voices[1, 2000 * SECONDS :] = 0
    paths = [tmp_path / "a.wav", tmp_path / "b.wav"]
    for path, voice in zip(paths, voices, strict=True):
        soundfile.write(path, voice, 4000)
    said = run_dyadlink("replay", saved(tmp_path / "a_raw.fif", 1), *paths, "--output", tmp_path)
    assert "Verdict: usable\n" in said
    assert said.count("is guessed to be a noise gate's") == 2


@pytest.mark.slow
def test_the_report_has_the_replays_verdict_and_none_if_that_is_damaged(tmp_path):
    files = [saved(tmp_path / "a_raw.fif", 1), saved(tmp_path / "b_raw.fif", 2, flat_from_s=8)]
    run_dyadlink("replay", *files, "--output", tmp_path / "out")
    damaged = shutil.copytree(tmp_path / "out", tmp_path / "damaged")
    report = reported(tmp_path / "out")
    worst = report["findings"][0]
    assert (report["verdict"], worst["code"], worst["start"]) == ("unusable", "flat", 8)
    page = Page(tmp_path / "out/report.html")
    assert worst["text"] in page.text
    assert page.after("p2", "EEG or MEG")[0][2] == "8.0"

    (damaged / "results/assessment.json").write_text('{"format_version": 1, "verdict": "usable"')
    assert [one["code"] for one in reported(damaged)["findings"]] == ["no_data"]
    assert "assessment.json is damaged" in Page(damaged / "report.html").text


@pytest.mark.slow
def test_a_replay_of_recordings_has_their_reports_verdict(tmp_path):
    folder = shutil.copytree(STORED / "0.1.0/a", tmp_path / "a")
    assert "[site_unknown]" in run_dyadlink("replay", folder, "--output", tmp_path / "whole")
    assert reported(tmp_path / "whole") == reported(folder)
    said = run_dyadlink("replay", folder, "--duration", 1, "--output", tmp_path / "part")
    assert "gets no verdict" in said


@pytest.mark.slow
def test_results_that_were_stored_with_no_assessment_are_not_vouched_for(tmp_path):
    report = reported(shutil.copytree(STORED / "0.1.0/a/results", tmp_path / "results"))
    assert (report["verdict"], report["findings"][0]["code"]) == ("check", "no_data")
