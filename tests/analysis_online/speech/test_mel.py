import librosa
import numba
import numpy as np
import pytest
import soundfile
from scipy import signal

from dyadlink.analysis_online.speech.envelope import Envelope, audio_channels
from dyadlink.analysis_online.speech.mel import mixed_db
from rig.engine_driver import VOICE_A, cuts, gridded
from rig.talking import features


@pytest.fixture(scope="module", autouse=True)
def _without_compiling():
    """On import librosa would spend half a minute compiling functions that are not used here."""
    with pytest.MonkeyPatch.context() as patch:
        for decorator in ("vectorize", "guvectorize"):
            patch.setattr(numba, decorator, lambda *_, **__: lambda function: function)
        assert librosa.feature.melspectrogram


def by_librosa(sound):
    """librosa centres frame k on sample 125 k, which is grid point k."""
    power = librosa.feature.melspectrogram(y=sound, sr=16_000, n_fft=125, hop_length=125, n_mels=16)
    return librosa.power_to_db(power, top_db=None)


@pytest.fixture(scope="module")
def speech(data):
    return soundfile.read(data / "speech" / "reader-female.flac", frames=128_000)[0]


def test_the_mel_bands_of_real_speech_are_librosas(speech):
    rows = features(speech, mel=True)
    assert np.array_equal(rows[:1], features(speech))
    assert abs(rows[1:] - by_librosa(speech)).max() < 1e-4
    centres_hz = librosa.mel_frequencies(18, fmax=8000)[1:-1]
    names = ["envelope", *(f"mel {hz:.0f} Hz" for hz in centres_hz)]
    assert [channel.name for channel in audio_channels(mel=True)] == names


@pytest.mark.parametrize("sfreq", [44_100, 48_000])
def test_an_audio_interfaces_blocks_give_the_same_bands_up_to_the_resamplers_edge(speech, sfreq):
    sound = signal.resample(speech, 8 * sfreq)
    times_s = 1000 + np.arange(len(sound)) / sfreq
    ranges = cuts(len(sound), 9000, seed=1)
    rows = gridded(Envelope(VOICE_A, sfreq, mel=True), sound, times_s, ranges).data
    errors_db = abs(rows[1:] - by_librosa(speech))[:, 4:-4]
    assert np.percentile(errors_db[:15], 99) < 0.05
    assert np.median(errors_db[15]) < 0.2


def test_a_sound_is_in_no_mel_frame_that_is_timestamped_more_than_half_a_frame_before_it():
    sound = np.zeros(16_000)
    sound[64 * 125 + 63 :] = np.random.default_rng(1).normal(0, 0.1, 16_000 - 64 * 125 - 63)
    bands = features(sound, mel=True)[1:]
    assert (bands[:, :65] == -100).all()
    assert bands[:, 65:].min() > -70


def test_the_bands_of_two_voices_add_as_their_sounds_do(speech):
    other = np.roll(speech, 50_000)
    errors_db = mixed_db([by_librosa(speech), by_librosa(other)]) - by_librosa(speech + other)
    assert np.median(abs(errors_db)) < 0.7
