import json
import threading

import pytest

from dyadlink.config import parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.replaying.run import replay
from dyadlink.replaying.session_file import from_session

SESSION = """
session.name = "x"
simulation.seed = {seed}
sites.a.audio.simulated = true
sites.b.amplifiers.eeg = {{ driver = "simulated", n_channels = {n_channels}, sfreq = 128 }}
participants = {{ reader = {{ site = "a" }}, listener = {{ site = "b", amplifier = "eeg" }} }}
[analysis.trf]
{keys}
"""


def scores(folder, name, seconds, keys, seed=0, n_channels=4):
    text = SESSION.format(keys=keys, seed=seed, n_channels=n_channels)
    source = from_session(parse_session(text, folder / "session.toml"), seconds)
    results, *_ = replay(source, folder / name, lambda _: None, print, threading.Event())
    return json.loads((results / "summary.json").read_text())["trf"]["listener"]


def test_one_runs_trfs_predict_another_conversation_from_its_start(tmp_path):
    first = scores(tmp_path, "first", 24, "mel = true\nlength_s = 0.25")
    keys = "mel = true\nlength_s = 0.25\nstart_from = 'first'"
    second = scores(tmp_path, "second", 4, keys, seed=1)
    for key in ("always", "always-mel"):
        assert (first[key]["had_start"], second[key]["had_start"]) == (False, True)
        assert first[key]["seconds"] < 24 - 3.25
        assert second[key]["seconds"] == pytest.approx(4 - 1.25, abs=0.13)
        assert second[key]["r"] > 0.1
    with pytest.raises(DyadlinkError, match='Participant listener has the eeg channel "EEG005"'):
        scores(tmp_path, "third", 4, keys, n_channels=5)
    assert not (tmp_path / "third").exists()
