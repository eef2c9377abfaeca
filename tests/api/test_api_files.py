"""Python takes the files that the commands take, reads them alike, and says what it guessed."""

import mne
import numpy as np
import pytest
import soundfile

import dyadlink
from rig.commands import run_dyadlink
from rig.vendor_files import SFREQ, START, brainvision

NAMES = ["Fz", "AUX1"]
PAUSE = f"New Segment,,{2 * SFREQ + 1},1,0,{START:%Y%m%d%H%M}{START.second + 3:02d}000000"
DESCRIBED = ("brain data: 1 eeg", "AUX1 (misc, guessed by name)", "at 2.0 s (a gap of 1 s)")


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """Both share a chirp, which a shift would unlock. The second was paused from 2 to 3 s."""
    folder = tmp_path_factory.mktemp("paused")
    rng = np.random.default_rng(0)
    chirp = 20 * np.sin(2 * np.pi * np.cumsum(np.linspace(9, 12, 12 * SFREQ)) / SFREQ)
    one, other = (chirp + rng.normal(0, 3, (2, 12 * SFREQ)) for _ in range(2))
    paused = np.delete(other, range(2 * SFREQ, 3 * SFREQ), axis=1)
    return brainvision(folder, "a", one, [], NAMES), brainvision(
        folder, "b", paused, [PAUSE], NAMES
    )


WAYS = {
    "replay": lambda one, other: dyadlink.replay(one, other),
    "paths": lambda one, other: dyadlink.run_engine({"p1": one, "p2": str(other)}),
    "raws": lambda one, other: dyadlink.run_engine(
        {"p1": mne.io.read_raw(one, verbose="error"), "p2": mne.io.read_raw(other, verbose="error")}
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_paused_file_stays_aligned_and_the_notes_say_what_was_guessed(paths, way):
    results = WAYS[way](*paths)
    assert results.ch_names == {"p1": ["Fz"], "p2": ["Fz"]}
    assert results.times_s[-1] == 12
    assert results.get("interbrain", "p1", "p2", "alpha").value[-8] > 0.95
    assert any(all(part in note for part in DESCRIBED) for note in results.notes)


def test_the_command_says_the_same(paths, tmp_path):
    said = run_dyadlink("replay", *paths, "--output", tmp_path)
    assert any(all(part in line for part in DESCRIBED) for line in said.splitlines())


def test_an_engine_says_which_types_it_guessed_and_otherwise_nothing():
    infos = {"p1": mne.create_info(NAMES, 128, "eeg"), "p2": mne.create_info(2, 128, "eeg")}
    (note,) = dyadlink.Engine(infos).notes
    assert note.startswith('brains["p1"]')
    assert DESCRIBED[1] in note


@pytest.mark.parametrize("way", ["replay", "path", "raw"])
@pytest.mark.parametrize(("audio_s", "is_cut_alike"), [(11, True), (12, False)])
def test_a_pause_is_put_back_unless_the_audio_lacks_it_too(
    paths, tmp_path, way, audio_s, is_cut_alike
):
    audio = np.random.default_rng(1).normal(0, 0.1, 8000 * audio_s)
    if way == "replay":
        soundfile.write(tmp_path / "talk.wav", audio, 8000)
        results = dyadlink.replay(paths[1], tmp_path / "talk.wav")
    else:
        brain = paths[1] if way == "path" else mne.io.read_raw(paths[1], verbose="error")
        results = dyadlink.run_engine({"p1": brain}, {"p2": (audio, 8000)})
    assert any("cut alike" in note for note in results.notes) == is_cut_alike
    assert any(DESCRIBED[2] in note for note in results.notes) != is_cut_alike
