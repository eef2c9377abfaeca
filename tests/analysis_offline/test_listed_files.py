"""Other people's files become a session: lined up, with turns, and cleaned."""

from dataclasses import replace

import mne
import numpy as np
import pytest
import soundfile
import soxr

from dyadlink.analysis_offline.cache import Cache
from dyadlink.analysis_offline.cleaning import clean
from dyadlink.analysis_offline.entrainment.cases import PREPARATION
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudyCleaning, StudySettings
from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.errors import DyadlinkError

pytestmark = pytest.mark.filterwarnings("ignore")  # as in a job


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("error"):
        yield


def save(path, data, names, sfreq, types="eeg", marks=()):
    raw = mne.io.RawArray(data, mne.create_info(names, sfreq, types), first_samp=777)
    raw.set_annotations(mne.Annotations([s for s, _ in marks], 0, [text for _, text in marks]))
    raw.save(path)
    return path


def silence(path, seconds):
    soundfile.write(path, np.zeros(round(1000 * seconds)), 1000)
    return path


def test_an_audio_copy_finds_a_start_of_17_s_and_a_drift_of_80_ppm(data, tmp_path):
    speech = np.concatenate([soundfile.read(path)[0] for path in sorted(data.glob("speech/read*"))])
    speech = np.concatenate([speech, speech[::-1]])[: 16_000 * 70]
    soundfile.write(tmp_path / "talk.wav", speech, 16_000)
    copy = np.pad(soxr.resample(speech, 16_000, 1024 * (1 + 80e-6)), (17 * 1024 + 300, 2000))
    true_s = (np.arange(len(copy)) - 17 * 1024 - 300) / 1024 / (1 + 80e-6)
    noisy = -copy + np.random.default_rng(0).normal(0, copy.std() / 3, len(copy))
    brain = save(tmp_path / "a_raw.fif", [np.sin(20 * true_s), noisy], ["Cz", "Erg1"], 1024)
    entry = ParticipantEntry("p", brain, heard=tmp_path / "talk.wav", audio_copy="erg1")
    dyad = ListedSession("d", (entry,)).open(128)
    (cz,) = dyad.participants["p"].track.read(0, dyad.n_points)
    # A fifth of a millisecond.
    assert abs(cz - np.sin(20 * np.arange(len(cz)) / 128)).max() < 20 * 0.0002

    soundfile.write(entry.heard, np.random.default_rng(0).normal(0, 0.1, 16_000 * 30), 16_000)
    with pytest.raises(DyadlinkError, match="does not align the audio"):
        ListedSession("d", (entry,)).open(128)


def test_two_caps_in_one_file_get_their_turns_from_its_markers(tmp_path):
    marks = [
        (3, "Stimulus/S  1"),
        (10, "Stimulus/S  2"),
        (16, "Stimulus/S 11"),
        (24, "Stimulus/S  9"),
    ]
    names = ["Fz_1", "Cz_1", "Fz_2", "Cz_2"]
    brain = save(tmp_path / "both_raw.fif", np.ones((4, 4000)), names, 100, marks=marks)
    shared = {"sound": silence(tmp_path / "room.wav", 30), "offset_s": 2, "turn_s": 6.5}
    entries = (
        ParticipantEntry(
            "a", brain, ("Fz_1..Cz_1",), turn_marker=("S 1", "11"), rest_marker=("S9",), **shared
        ),
        ParticipantEntry("b", brain, ("fz_2", "Cz_2"), turn_marker=("2",), **shared),
    )
    dyad = ListedSession("d", entries).open(128)
    assert [participant.info.ch_names for participant in dyad.participants.values()] == [
        ["Fz", "Cz"]
    ] * 2
    found = sorted((*np.round(spans[0], 3), label.roles["a"]) for label, spans, _ in dyad.blocks)
    assert found == [
        (1, 7.5, "speaker"),
        (8, 14, "listener"),
        (14, 20.5, "speaker"),
        (22, 28.5, "rest"),
    ]

    copied = replace(entries[1], turn_marker=entries[0].turn_marker)
    with pytest.raises(DyadlinkError, match="begin at the same times"):
        ListedSession("d", (entries[0], copied)).open(128)


def test_files_of_unlike_lengths_are_not_taken_to_begin_together(tmp_path):
    brain = save(tmp_path / "a_raw.fif", np.ones((1, 4000)), ["Cz"], 100)
    with pytest.raises(DyadlinkError, match="may not begin together"):
        ListedSession(
            "d", (ParticipantEntry("a", brain, heard=silence(tmp_path / "s.wav", 30)),)
        ).open(128)


def test_labels_say_who_speaks_in_one_microphone_and_without_them_it_is_refused(data, tmp_path):
    brain = save(tmp_path / "a_raw.fif", np.ones((1, 3000)), ["Cz"], 100)

    def session(**turns):
        sound = data / "speech/sample.wav"
        entries = (
            ParticipantEntry("speaker90", brain, sound=sound, **turns),
            ParticipantEntry("speaker91", sound=sound, **turns),
        )
        return SessionData(
            ListedSession("d", entries), StudySettings(""), PREPARATION, Cache(tmp_path)
        )

    speaking = session(turns=data / "speech/sample.rttm").speaking("speaker90")
    at = np.round(128 * np.array([3, 7, 8, 18.3])).astype(int)
    assert np.array(speaking)[:, at].T.tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]
    with pytest.raises(DyadlinkError, match="nothing says who speaks"):
        session().check_speaking("speaker90")


def cleaned(tmp_path, raw, **settings):
    raw.save(tmp_path / "real_raw.fif", overwrite=True)
    entry = ParticipantEntry(
        "p", tmp_path / "real_raw.fif", heard=silence(tmp_path / "s.wav", raw.duration)
    )
    return clean(
        ListedSession("d", (entry,)).open(128).participants["p"],
        StudyCleaning(**settings),
        PREPARATION,
        0,
    )


@pytest.mark.slow
def test_a_heartbeat_blinks_and_a_loose_electrode_in_real_eeg_are_taken_out(data, tmp_path):
    raw = mne.io.read_raw(data / "story/listener-1_raw.fif").crop(0, 150).load_data()
    truth = cleaned(tmp_path, raw.copy().filter(1, 20), is_on=False).data
    rng = np.random.default_rng(0)
    size = raw.get_data().std()
    times_s = raw.times
    front = np.array([channel["loc"][1] for channel in raw.info["chs"]])
    blinks, beats = (np.sin(np.pi * times_s / s) ** power for s, power in ((3.7, 600), (0.83, 80)))
    raw._data += 12 * size * np.outer(np.exp((front - front.max()) / 0.04), blinks)
    raw._data += 4 * size * np.outer(rng.uniform(-1, 1, 64), beats)
    raw._data[raw.ch_names.index("C3")] = rng.normal(0, 10 * size, len(times_s))
    heart = mne.io.RawArray([size * beats], mne.create_info(["ECG"], 64, "eeg"), raw.first_samp)
    found = cleaned(tmp_path, raw.add_channels([heart], force_update_info=True))
    assert "C3" in found.log.interpolated
    assert min(found.log.components["ocular"], found.log.components["cardiac"]) >= 1
    r = np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(found.data, truth, strict=True)])
    assert np.median(r) > 0.95
    assert min(r[raw.ch_names.index(name)] for name in ("Fp1", "C3")) > 0.6


def test_real_meg_loses_the_rooms_noise_alone_and_has_a_flat_sensor_made_up(data, tmp_path):
    path = data / "vendor/141027_cropped_90Hz_raw.fif"
    raw = mne.io.read_raw(path, allow_maxshield="yes").pick("mag").load_data()
    truth = cleaned(tmp_path, raw.copy().apply_proj().filter(1, 20), is_on=False).data
    raw._data[40] = 0
    found = cleaned(tmp_path, raw)
    assert (len(found.channels), found.log.interpolated) == (102, [raw.ch_names[40]])
    r = [np.corrcoef(a, b)[0, 1] for a, b in zip(found.data, truth, strict=True)]
    assert np.median(r) > 0.95
    assert r[40] > 0.8
