"""The main job on real input: people listening to a story."""

import mne
import pytest

from rig.story import replay, story

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["listener-1", "listener-2"])
def test_a_listener_follows_the_story_with_a_fronto_central_peak(lab, data, name):
    score = replay(lab, story(lab, data, data / f"story/{name}_raw.fif"))
    assert score["r"] >= 0.04
    assert score["seconds"] > 490
    (trf,) = mne.read_evokeds(lab.folder / "results/trf-listener-always-ave.fif", verbose="error")
    assert 0.100 <= trf.times[trf.get_data("FCz").argmax()] <= 0.160
    strongest, _ = trf.get_peak(tmin=0.1, tmax=0.16, mode="pos")
    assert strongest.rstrip("z0123456789") in ("F", "FC", "C")
    peak = trf.copy().crop(0.1, 0.16)
    assert peak.get_data(["Fz", "FCz", "Cz"]).mean() > 0 > peak.get_data(["POz", "Oz"]).mean()


def test_a_listener_shifted_by_17_s_does_not(lab, data):
    raw = mne.io.read_raw(data / "story/listener-1_raw.fif", verbose="error")
    raw.crop(tmin=17).save(lab.folder / "shifted_raw.fif", verbose="error")
    assert abs(replay(lab, story(lab, data, lab.folder / "shifted_raw.fif"))["r"]) < 0.012
