"""The main job on real input: people listening to a story."""

import mne
import numpy as np
import pytest

from rig.lab import read_summary, read_table

PARTICIPANTS = """
[participants]
reader = { site = "a" }
listener = { site = "b", amplifier = "eeg" }
"""


def story(lab, data, eeg):
    microphone = f"audio = {{ file = '{data / 'story/story.flac'}' }}"
    return lab.session(
        microphone, f"amplifiers.eeg = {{ driver = 'file', path = '{eeg}' }}", PARTICIPANTS
    )


def replay(lab, session, *options):
    lab.dyadlink("replay", session, "--output", lab.folder, *options)
    return read_summary(lab.folder / "results")["trf"]["listener"]["always"]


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


def test_the_same_files_give_the_same_numbers_through_two_live_sites(lab, data):
    session = story(lab, data, data / "story/listener-1_raw.fif")
    for site in [lab.run(session, name, 15) for name in "ab"]:
        site.wait_to_end()
    offline = replay(lab, session, "--duration", 15)
    for name in "ab":
        results = lab.folder / name / "results"
        live = read_summary(results)["trf"]["listener"]["always"]
        assert live["r"] == pytest.approx(offline["r"], abs=1e-3)
        for key, (_, values) in read_table(lab.folder / "results").items():
            assert np.isfinite(values[16:]).all()
            np.testing.assert_allclose(read_table(results)[key][1], values, atol=1e-3)
