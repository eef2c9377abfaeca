"""`read_recording` on a planted session."""

import mne
import numpy as np
import pytest

import dyadlink
from rig.exporting import TWO, clockwork, errors_ms, export, plant_a, spans
from rig.planted import FAR, PlantedSite, layout, sample_times


def sound_at(times_s):
    return 0.5 * np.sin(2 * np.pi * 20 * times_s)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recording")
    plant_a(folder, 12)
    with PlantedSite(folder, "b", 12, **FAR) as site:
        site.probes()
        times_s = np.concatenate([sample_times(0, 5, 250.2), sample_times(6, 12, 250.2)])
        site.amplifier(layout(250, **TWO), times_s, clockwork)
        site.sound("spoken by p2", 16_000.0, [sample_times(0, 12, 16_002)], sound_at)
        site.marker(2, "Ωmega & co")
        site.marker(3, "badger")
    return folder


def test_brains_sounds_and_markers_come_on_one_clock(folder):
    recording = dyadlink.read_recording(str(folder))
    assert (recording.participants, recording.sounds) == (["p1", "p2"], ["spoken by p2"])
    assert [(round(m.time_s, 3), m.text) for m in recording.markers] == [
        (2, "Ωmega & co"),
        (3, "badger"),
    ]
    raws = [recording.raw(name) for name in recording.participants]
    for raw in raws:
        assert (raw.info["sfreq"], raw.n_times, raw.preload) == (500, 6000, False)
        assert np.nanmedian(abs(errors_ms(raw))) < 0.1
        assert list(raw.annotations.description[:2]) == ["Ωmega & co", "marker badger"]
    assert spans(raws[1], "BAD_gap")[0] == pytest.approx([5, 6], abs=0.01)
    sound, sfreq = recording.sound("spoken by p2")
    assert abs(sound - sound_at(np.arange(192_000) / sfreq))[500:-500].max() < 0.01
    with pytest.raises(dyadlink.DyadlinkError, match='Did you mean "spoken by p2"'):
        recording.sound("spoken by p1")


def test_a_raw_that_is_not_loaded_is_cropped_picked_and_projected_as_the_exported_file(folder):
    def use(raw):
        picked = raw.copy().crop(1, 3).pick("Cos").get_data()
        raw.set_eeg_reference(projection=True).apply_proj()
        return np.vstack([picked, raw.get_data("Sin", 500, 1501)])

    with mne.use_log_level("error"):
        ours = use(dyadlink.read_recording(folder).raw("p2"))
        theirs = use(export(folder)[0]["p2"])
    assert abs(ours - theirs).max() < 1e-5 * abs(theirs).max()
