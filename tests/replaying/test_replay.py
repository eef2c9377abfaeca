"""Replays of session files."""

import threading
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import soundfile

from dyadlink.config import parse_session
from dyadlink.demo import two_sites
from dyadlink.notices import Code
from dyadlink.replaying.run import replay
from dyadlink.replaying.session_file import from_session
from dyadlink.streaming.transport.keys import new_keys
from rig.notices import codes, only


def grid(keys):
    text = (
        f'[session]\nname = "x"\n[sites.a.amplifiers.eeg]\ndriver = "simulated"\n{keys}\n'
        '[participants.p1]\nsite = "a"\namplifier = "eeg"\n'
    )
    (blocks,) = from_session(parse_session(text, Path("session.toml")), 4).streams
    return np.hstack([block.data for block in blocks])[:, 100:400]


def test_a_replayed_session_file_has_each_amplifiers_known_delay_taken_off():
    prompt = grid("")
    assert abs(grid("hidden_delay_ms = 22") - prompt).max() > prompt.std()
    assert abs(grid("hidden_delay_ms = 22\ndelay_ms = 22") - prompt).max() < 1e-3 * prompt.std()


WITH_SOUND = """
[session]
name = "x"
[sites.a]
audio = { file = "voices.wav" }
amplifiers.eeg = { driver = "file", path = "two_raw.fif" }
[participants]
p1 = { site = "a", amplifier = "eeg", channels = ["0"], microphone = 1 }
p2 = { site = "a", amplifier = "eeg", channels = ["1"], microphone = 2 }
"""


@pytest.mark.parametrize(("duration_s", "n_notices"), [(None, 2), (4.5, 1)])
def test_a_short_file_and_a_silent_microphone_are_named(tmp_path, duration_s, n_notices):
    rng = np.random.default_rng(0)
    info = mne.create_info(2, 128, "eeg")
    raw = mne.io.RawArray(rng.normal(0, 1e-5, (2, 30 * 128)), info, verbose="error")
    raw.save(tmp_path / "two_raw.fif", verbose="error")
    voices = np.column_stack([rng.normal(0, 0.1, 80_000), np.full(80_000, 0.01)])
    soundfile.write(tmp_path / "voices.wav", voices, 16_000)
    source = from_session(parse_session(WITH_SOUND, tmp_path / "s.toml"), duration_s)
    notices = []
    replay(source, tmp_path, lambda _: None, notices.append, threading.Event())
    notices.remove(only(notices, Code.AMPLIFIER_READ))
    assert len(notices) == n_notices
    assert (notices[-1].code, notices[-1].participant) == (Code.MICROPHONE_SILENT, "p2")
    assert "Channel 2 of the audio file at a, the microphone of p2, is silent" in notices[-1].text
    if duration_s is None:
        assert notices[0].code is Code.REPLAY_SHORTENED
        assert (
            "after 5 s, with the file of the audio at a. The longest file has 30 s"
            in notices[0].text
        )


THREE = """
[session]
name = "x"
[sites.a.amplifiers.eeg]
driver = "file"
path = "three_raw.fif"
[participants]
p1 = { site = "a", amplifier = "eeg", channels = ["A1", "A2"] }
p2 = { site = "a", amplifier = "eeg", channels = ["B1", "B2", "B3"] }
p3 = { site = "a", amplifier = "eeg", channels = ["C1", "C2"] }
[analysis.blocks]
apart = { start = 10, end = 12 }
together = { start = 11, end = 12 }
"""


def test_a_pair_coupled_in_one_block_shows_in_that_blocks_means_alone(tmp_path):
    names = ["A1", "A2", "B1", "B2", "B3", "C1", "C2", "STI101"]
    data = np.random.default_rng(0).normal(0, 1e-5, (8, 34 * 256))
    data[6, 20 * 256 :] = data[4, 20 * 256 :]
    data[7] = 0
    for at_s, code in [(3, 10), (19, 12), (22, 11), (32, 12)]:
        data[7, at_s * 256 :][:9] = code
    info = mne.create_info(names, 256, ["eeg"] * 7 + ["stim"])
    raw = mne.io.RawArray(data, info, verbose="error")
    raw.save(tmp_path / "three_raw.fif", verbose="error")

    source = from_session(parse_session(THREE, tmp_path / "session.toml"), None)
    notices = []
    folder, *_ = replay(source, tmp_path, lambda _: None, notices.append, threading.Event())
    assert codes(notices) == [Code.AMPLIFIER_READ]
    markers = pd.read_csv(folder / "markers.tsv", sep="\t")
    assert list(markers.time) == [3, 19, 22, 32]
    with np.load(folder / "pair-means/block-2-together.npz") as pairs:
        assert pairs["interbrain p2 p3"][:, 2, 1].min() > 0.99
        assert sum((pairs[key] > 0.7).sum() for key in pairs if "interbrain" in key) == 4
    with np.load(folder / "pair-means/block-1-apart.npz") as pairs:
        assert pairs["interbrain p2 p3"].max() < 0.5

    table = pd.read_csv(folder / "synchrony.tsv", sep="\t")
    inside = table[table.time.isin(range(26, 33))].groupby(["source", "target", "band"]).plv.mean()
    means = pd.read_csv(folder / "means.tsv", sep="\t").query("name == 'together'")
    assert len(inside) == 3 * 4
    assert dict(means.set_index(["source", "target", "band"]).value) == pytest.approx(
        dict(inside), abs=2e-6
    )


def test_the_demo_with_shared_speech_tells_speech_from_coupling(tmp_path):
    keys = {"espoo": new_keys().public, "helsinki": new_keys().public}
    text = (two_sites.SESSION + two_sites.SHARED_SPEECH).format(port=7400, **keys)
    source = from_session(parse_session(text, tmp_path / "demo.toml"), 20)
    folder, *_ = replay(source, tmp_path, lambda _: None, print, threading.Event())
    table = pd.read_csv(folder / "synchrony.tsv", sep="\t").query("time >= 16")
    plv = table.groupby(["measure", "band"]).plv.mean()
    chance = table.query("measure == 'interbrain'").groupby("band").chance.mean()
    assert (
        plv["interbrain", "theta"] > 2 * chance["theta"] > 1.6 * plv["interbrain_partial", "theta"]
    )
    assert plv["interbrain_partial", "alpha"] > 2 * chance["alpha"]
